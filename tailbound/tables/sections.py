"""Tell apart several tables that stand one below the other in a file or a sheet."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from tailbound.arrays import AnyArray
from tailbound.errors import InvalidInput, suggestion
from tailbound.tables.cells import CODES, DATE, MISSING
from tailbound.tables.options import ReadOptions
from tailbound.tables.table import Table, counted, quoted, refusal

BLANK, WORDS, NUMBERS, COMMENT = range(4)
FEWEST_ROWS = 2  # of numbers in a table; fewer are a note
MOST_DETAILS = 20  # rows such as `Scenarios,200` above a table
MOST_LISTED = 12
LONGEST_LINE = 2000  # characters that are kept of a line of words


@dataclass
class Section:
    title: str
    first: int  # the number of the row where its title or header begins
    last: int  # that of its last row of numbers
    rows: int


def _kinds(lines: pl.Series, delimiter: str) -> AnyArray:
    mark = r"\s" if delimiter == " " else rf"\x{ord(delimiter):02x}"
    plain = rf"[^\p{{L}}{mark}]*"
    number = rf"(?:^|{mark})(?:{plain}(?:{CODES}))?{plain}\d{plain}(?:[eEdDT]{plain}|{CODES})?"
    number += rf"{plain}(?:{mark}|$)"
    bare = lines.str.strip_chars(f' \t\r"{delimiter}')
    found = lines.str.contains(number) | bare.str.contains(DATE)
    if delimiter == " ":  # a title may hold a year
        found &= 2 * bare.str.count_matches(r"\b\p{L}{2,}") <= bare.str.count_matches(r"\S+")
    empty = bare.str.splitn(delimiter, 2).struct[0].fill_null("").str.contains(MISSING)
    tests = (bare == "", bare.str.starts_with("#"), found | empty)
    return np.select([test.to_numpy() for test in tests], [BLANK, COMMENT, NUMBERS], WORDS)


def _runs(blocks: Iterable[pl.Series], delimiter: str) -> Iterator[tuple[int, int, pl.Series]]:
    """Lines of one kind that follow each other: the kind, the last one's number, and the lines."""
    above = 0
    for lines in blocks:
        kinds = _kinds(lines, delimiter)
        ends = [0, *(np.flatnonzero(np.diff(kinds)) + 1).tolist(), len(kinds)]
        for start, stop in pairwise(ends):
            yield kinds[start], above + stop, lines.slice(start, stop - start)
        above += len(kinds)


def find_sections(blocks: Iterable[pl.Series], delimiter: str) -> list[Section]:
    """A table begins with words that follow a blank row, or with a title over a header."""
    sections = [Section("", 1, 0, 0)]
    above: list[tuple[int, str]] = []  # the last rows of words since the last row of numbers
    blank, narrow = -1, True
    for kind, last, lines in _runs(blocks, delimiter):
        if kind == BLANK:
            blank = last
        elif kind == WORDS:
            texts = lines.tail(MOST_DETAILS).str.head(LONGEST_LINE).to_list()
            above = [*above[-MOST_DETAILS:], *enumerate(texts, last + 1 - len(texts))]
        elif kind == NUMBERS:
            if above:
                _begin(sections, above, blank, delimiter)
                above = []
            if narrow and len(sections) == 1:
                rows = (_cells(line, delimiter) for line in lines.head(MOST_DETAILS))
                narrow = all(len(cells) <= 2 and cells[0][0].isalpha() for cells in rows)
            sections[-1].last, sections[-1].rows = last, sections[-1].rows + len(lines)
    found = [section for section in sections if section.rows >= FEWEST_ROWS]
    details = narrow and len(found) > 1 and found[0] is sections[0]
    return found[1:] if details and found[0].rows < min(MOST_DETAILS, found[1].rows) else found


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell for part in line.split(delimiter) if (cell := part.strip(' \t\r"'))] or [" "]


def _begin(sections: list[Section], above: list[tuple[int, str]], blank: int, mark: str) -> None:
    widths = [len(_cells(text, mark)) for _, text in above]
    titles = [text for _, text in (above if widths[-1] == 1 else above[:-1])]
    title = " ".join(" ".join(_cells(titles[-1], mark)).split()) if titles else ""
    current = sections[-1]
    if not current.rows:
        current.title = title
    elif blank >= current.last - 1 or (len(above) > 1 and widths[0] < widths[-1]):
        if blank == current.last - 1 and not titles:  # the last row was a title with a number
            current.last, current.rows = blank - 1, current.rows - 1
        first = next((number for number, _ in above if number > blank), above[-1][0])
        sections.append(Section(title, first, 0, 0))


def _listing(sections: list[Section]) -> str:
    shown = [
        f"{at}{f', {quoted(each.title)}' if each.title else ''} (to row {each.last})"
        for at, each in enumerate(sections[:MOST_LISTED], 1)
    ]
    return "; ".join(shown) + "; …" * (len(sections) > MOST_LISTED)


def _chosen(sections: list[Section], wanted: str) -> Section:
    if re.fullmatch(r"[0-9]{1,9}", wanted) and 1 <= int(wanted) <= len(sections):
        return sections[int(wanted) - 1]
    words = " ".join(wanted.replace(",", " ").casefold().split())
    titles = [(each.title.replace(",", " ").casefold(), each) for each in sections]
    found = [each for title, each in titles if title == words]
    found = found or [each for title, each in titles if words in title and not words.isdigit()]
    if len(found) == 1:
        return found[0]
    near = "" if found else suggestion(wanted, (each.title for each in sections))
    raise refusal(
        f"{'Several tables fit' if found else 'There is no table'} {quoted(wanted)}.{near} "
        f"The file holds {counted(len(sections), 'table')}: {_listing(sections)}."
    )


def read_one(
    read: Callable[[ReadOptions, int | None], Table],
    survey: Callable[[], list[Section]],
    options: ReadOptions,
) -> Table:
    """`read` takes the last row to read. A file that reads without a remark is not surveyed."""
    if options.table is not None:
        sections = survey() or [Section("", 1, 0, 0)]
        section = _chosen(sections, options.table)
        if len(sections) == 1:
            return read(options, None)
        if section.first > 1 + (options.skip_rows or 0):
            options = options.model_copy(update={"skip_rows": section.first - 1})
        table = read(options, section.last)
        table.report.options.skip_rows = None  # it follows from `table`
        return table
    try:
        table = read(options, None)
    except InvalidInput as error:
        if not re.search("of the limit|is empty", str(error)):
            _refuse_several(survey(), options, None)
        raise
    if table.report.warnings or table.stray_words:
        _refuse_several(survey(), options, table.row_number(len(table.values) - 1))
    return table


def _refuse_several(sections: list[Section], options: ReadOptions, last: int | None) -> None:
    top = options.skip_rows or 0
    if sum(each.last > top and (last is None or each.first <= last) for each in sections) > 1:
        raise refusal(
            f"The file holds {len(sections)} tables: {_listing(sections)}. Choose one by its "
            "number or its title, as in table: 1."
        ) from None
