"""Split lines into cells, and find what separates them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from tailbound.tables.cells import Kind, parse_either, strings
from tailbound.tables.layout import Row
from tailbound.tables.table import refusal

ONE_COLUMN = "\x1f"  # a delimiter that splits nothing
# Commas and spaces also stand inside labels, dates and numbers, so they must fit better to win.
HANDICAP = {"\t": 0.0, ";": 0.01, "|": 0.02, ",": 0.05, " ": 0.25}
HEADER_BONUS = 0.5
SAMPLE_LINES, SAMPLE_CHARACTERS = 60, 100_000


def squeezed(lines: bytes) -> bytes:
    """Whitespace-separated lines with one space between cells, and none around them."""
    lines = lines.replace(b"\t", b" ").replace(b"\r", b"")
    while b"  " in lines:
        lines = lines.replace(b"  ", b" ")
    return lines.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def split(lines: bytes, delimiter: str, first_row: int = 1) -> Iterator[Row]:
    """Each row, numbered by the line that it starts on."""
    text = (squeezed(lines) if delimiter == " " else lines).decode()
    reader = csv.reader(io.StringIO(text, newline="\n"), delimiter=delimiter, skipinitialspace=True)
    number = first_row
    try:
        for cells in reader:
            if first_row + reader.line_num > number + 1 and _swallowed_rows(cells, delimiter):
                raise refusal(
                    f"A quote that opens in row {number} is not closed there. Remove or close it."
                )
            yield Row(number, cells)
            number = first_row + reader.line_num
    except csv.Error:
        raise refusal(
            f"Row {number} has a cell of over {csv.field_size_limit():,} characters. "
            "Look for a quote that is not closed, or set delimiter."
        ) from None


def _swallowed_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what looks like rows of numbers."""
    mark = re.escape(delimiter)
    numbers = re.compile(rf"(?:^|{mark}) ?[-+]?\d[\d.,eE%+-]{{0,30}}(?:{mark}|\r?$)", re.MULTILINE)
    return any("\n" in cell and len(numbers.findall(cell)) > 1 for cell in cells)


def _cells(lines: list[str], delimiter: str) -> list[list[str]]:
    limit = csv.field_size_limit()
    if delimiter == " ":
        lines = [" ".join(re.split("[ \t]+", line)) for line in lines]
    try:
        return [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines
        ]
    except csv.Error:
        return [[line[:limit]] for line in lines]


def _fit(lines: list[str], delimiter: str) -> tuple[float, int]:
    """The share of digits in numbers and dates, in rows of the usual width; and that width."""
    rows = _cells(lines, delimiter)
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    cells = strings(cell for row in rows for cell in row)
    kinds = parse_either(cells)[1]
    digits = cells.str.count_matches(r"\d").to_numpy()
    usual = np.repeat([len(row) == width for row in rows], [len(row) for row in rows])
    uncut = ~cells.str.contains(r"[;|\t]|\d,\S*,").to_numpy()
    understood = (kinds == Kind.NUMBER) | ((kinds == Kind.DATE) & uncut)
    understood &= cells.str.count_matches('"', literal=True).to_numpy() % 2 == 0
    return float((digits * understood * (1 + usual)).sum() / max(2 * digits.sum(), 1)), width


def find_delimiter(head: bytes) -> str:
    lines = [line.strip(" \r") for line in head.decode().split("\n") if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines
    data = [line for line in lines if re.search(r"\d", line)] or lines
    data = data[len(data) // 3 :][:SAMPLE_LINES] if len(data) > 2 else data[-1:]
    data = data[: max(2, SAMPLE_CHARACTERS // max(map(len, data), default=1))]
    if not data:
        return ","
    fits = {mark: _fit(data, mark) for mark in HANDICAP if any(mark in line for line in data)}
    scores = {
        mark: share
        + HEADER_BONUS * (share > 0 and _header_width(lines, mark) == width)
        - HANDICAP[mark]
        for mark, (share, width) in fits.items()
        if width > 1
    }
    if not scores:
        return _for_one_column(lines, data)
    best = max(scores, key=scores.__getitem__)
    return ONE_COLUMN if best in ", " and _is_one_column(lines, data, best) else best


def _header_width(lines: list[str], delimiter: str) -> int:
    """The cells in the last line above the first one that is mostly digits."""
    for above, line in pairwise(lines[:20]):
        if _is_mostly_digits(line):
            return 0 if _is_mostly_digits(above) else len(_cells([above], delimiter)[0])
    return 0


def _is_mostly_digits(line: str) -> bool:
    words = re.findall(r"\w+", line[:1000])
    return sum(word.isdigit() for word in words) >= len(words) / 2


def _for_one_column(lines: list[str], data: list[str]) -> str:
    """Rows that no delimiter splits are one column, or fall short of their header."""
    for mark in "\t;|,":
        if (mark in lines[0] and mark != ",") or (mark in lines[0] and '"' in "".join(data)):
            return mark
    return "," if any(line.startswith('"') for line in data) else ONE_COLUMN


def _is_one_column(lines: list[str], data: list[str], delimiter: str) -> bool:
    """Whether lines such as `1,5` or `12 %` are each one number."""
    if any('"' in line for line in data):
        return False
    if (parse_either(strings(data))[1] == Kind.NUMBER).mean() < 0.9:
        return False
    rows = _cells(data, delimiter)
    parts = strings(cell for row in rows for cell in row)
    if (parse_either(parts)[1] != Kind.NUMBER).any() and delimiter == " ":
        return True
    numbers = parse_either(strings(lines[:20]))[1] == Kind.NUMBER
    header = lines[int(numbers.argmax()) - 1] if numbers.argmax() else None
    if header is not None:  # in `Loss, EUR` over `1,5` the two commas differ
        names = _cells([header], delimiter)[0]
        if len(names) == 1 or (delimiter == "," and ", " in header and ", " not in data[0]):
            return True
    fractions = any(row[0] == "-0" or re.match(r"0\d", "".join(row[1:2])) for row in rows)
    uneven = len({len(row) for row in rows}) > 1
    return (fractions or uneven) and (header is None or delimiter == " ")
