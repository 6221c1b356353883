"""Find the header and the first row of data among the rows at the top of a file."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from tailbound.arrays import Array
from tailbound.tables.cells import Kind, parse_either, strings
from tailbound.tables.headers import RULE, UNITS_LABEL, is_unit, joined, repeats
from tailbound.tables.names import marks_rows, tidy
from tailbound.tables.options import ReadOptions
from tailbound.tables.table import listing, quoted, refusal

HEAD_ROWS, HEAD_CELLS = 400, 100_000
WORDS = (Kind.WORD, Kind.NEAR_NUMBER, Kind.DATE)
WHOLE = re.compile(r"\s*\"?[0-9]{1,18}\"?\s*")
FRACTION = re.compile(r"\s*[-+]?\d*[.,]\d")
MOST_LEVELS = 4  # rows in a header


class Row(NamedTuple):
    number: int  # from 1 at the top of the file
    cells: list[str]


class Seen(NamedTuple):
    """A row whose cells have been looked at."""

    number: int
    cells: list[str]
    kinds: list[int]
    values: Array

    def kind(self, column: int) -> int:
        return self.kinds[column] if column < len(self.kinds) else Kind.BLANK

    def filled(self) -> list[int]:
        return [at for at, kind in enumerate(self.kinds) if kind != Kind.BLANK]

    def is_comment(self) -> bool:
        return self.cells[0].lstrip().startswith("#") and self.kinds[0] != Kind.MISSING


def look_at(rows: list[Row]) -> list[Seen]:
    """The rows that are not blank."""
    values, kinds = parse_either(strings(cell for row in rows for cell in row.cells))
    seen, start = [], 0
    for number, cells in rows:
        part = slice(start, start := start + len(cells))
        if kinds[part].any():
            seen.append(Seen(number, cells, kinds[part].tolist(), values[part]))
    return seen


@dataclass
class Layout:
    names: list[str]  # blank where the header gives none
    header: bool
    first_row: int
    top_row: int  # the header's, or the first row of data
    kinds: list[int]  # what each column mostly holds, near the top
    lengths: set[int]  # how many cells a whole row has
    warnings: list[str] = field(default_factory=list)


class _Body:
    """What the data looks like, judged by the later rows that hold numbers."""

    def __init__(self, rows: list[Seen]) -> None:
        numeric = [row for row in rows if Kind.NUMBER in row.kinds]
        numeric = [row for row in numeric if not row.is_comment()] or numeric or rows
        later = numeric[len(numeric) // 2 :] if len(numeric) > 3 else numeric[1:] or numeric
        self.length = Counter(len(row.cells) for row in later + numeric).most_common(1)[0][0]
        self.rows = [row for row in later if len(row.cells) == self.length]
        self.rows = self.rows or [row for row in numeric if len(row.cells) == self.length]
        self.count = len(numeric)
        self.kinds = [_usual(kinds) for kinds in zip(*(r.kinds for r in self.rows), strict=True)]
        self.active = [at for at, kind in enumerate(self.kinds) if kind != Kind.BLANK]
        self.numeric = [at for at in self.active if self.kinds[at] == Kind.NUMBER] or self.active

    def is_comment(self, row: Seen) -> bool:
        """Among labels, #1 is one too."""
        return row.is_comment() and (self.kinds[0] != Kind.WORD or len(row.cells) != self.length)

    def covers(self, row: Seen) -> bool:
        """Whether the row spans the columns of numbers, as a header does and a title does not."""
        filled = 2 * sum(row.kind(at) != Kind.BLANK for at in self.numeric)
        reaches = row.kind(self.numeric[-1]) != Kind.BLANK
        return filled > len(self.numeric) or (filled == len(self.numeric) and reaches)

    def only_words(self, row: Seen) -> bool:
        kinds = {row.kind(at) for at in self.numeric}
        dated = any(row.kind(at) == self.kinds[at] == Kind.DATE for at in self.active)
        return Kind.NUMBER not in kinds and not dated and not kinds.isdisjoint(WORDS)

    def names_a_marker(self, row: Seen) -> bool:
        """Whether a name such as Date stands over a column, or a word over a column of dates."""
        return any(
            row.kind(at) == Kind.WORD
            and self.kinds[at] != Kind.WORD
            and (self.kinds[at] == Kind.DATE or marks_rows(tidy(row.cells[at])))
            for at in self.active[:3]
        )

    def has_fractions(self, columns: list[int]) -> bool:
        cells = [row.cells[at] for row in self.rows[:20] for at in columns[:100]]
        return (
            sum(WHOLE.fullmatch(cell.replace("-", "")) is None for cell in cells) > len(cells) / 2
        )

    def counts_rows(self, column: int) -> bool:
        steps = np.diff([row.values[column] for row in self.rows])
        return all(WHOLE.fullmatch(row.cells[column]) for row in self.rows) and all(steps > 0)


def _usual(kinds: tuple[int, ...]) -> int:
    counts = Counter(kind for kind in kinds if kind != Kind.BLANK)
    if counts[Kind.NUMBER] + counts[Kind.MISSING] >= counts.total() / 2 > 0:
        return Kind.NUMBER
    return counts.most_common(1)[0][0] if counts else Kind.BLANK


def _is_header(row: Seen, body: _Body) -> bool | None:
    """For the first row that spans the table. None where it could be either."""
    numbers = [at for at in body.numeric if row.kind(at) == Kind.NUMBER]
    words = [at for at in body.numeric if row.kind(at) in WORDS]
    typos = [at for at in words if FRACTION.match(row.cells[at])]
    if body.names_a_marker(row) or (body.only_words(row) and typos != words):
        return True
    if any(row.kind(at) == body.kinds[at] == Kind.DATE for at in body.active):
        return False
    whole = all(WHOLE.fullmatch(row.cells[at]) for at in numbers)
    if typos != words:
        return (
            True if whole and (len(words) > len(numbers) or body.has_fractions(numbers)) else None
        )
    if not numbers or typos or body.count < 2:
        return False
    first = body.active[0]
    if row.kind(first) == Kind.BLANK and (
        body.kinds[first] != Kind.NUMBER or body.counts_rows(first)
    ):
        return True  # the corner above an index
    if body.kinds[first] == Kind.WORD and row.kind(first) and marks_rows(tidy(row.cells[first])):
        return True
    return whole and _numbers_are_names(row.values[numbers].tolist(), numbers, body)


def _numbers_are_names(values: list[float], columns: list[int], body: _Body) -> bool | None:
    """pandas names columns 0, 1, 2, and people name them by hour or year."""
    fractions = body.has_fractions(columns)
    if values == list(range(len(values))) and (fractions or len(values) > 2):
        sure = len(values) > 1 and len(values) * body.count >= 20
        return True if sure and (fractions or len(values) > 5) else None
    consecutive = len(values) > 3 and set(np.diff(values)) == {1}
    distinct = len(values) > 1 and len(set(values)) == len(values)
    return None if body.count > 3 and (consecutive or (fractions and distinct)) else False


def _detect(rows: list[Seen], body: _Body) -> Seen | None:
    """The header, if there is one."""
    header, previous = None, 0
    for row in _without_metadata(rows, body):
        gap, previous = row.number > previous + 1, row.number
        if body.is_comment(row):
            continue
        if not body.covers(row) or (header is None and _overhangs(row, rows, body)):
            if header is not None and Kind.NUMBER in row.kinds and row.kinds[0] != Kind.WORD:
                break
        elif header is None:
            verdict = _is_header(row, body)
            if verdict is None:
                raise refusal(
                    f"Row {row.number} ({listing(row.cells, 5)}) may be the header or the first "
                    "row of data. Say which, with header=true or header=false."
                )
            if not verdict:
                break
            header = row
        elif body.names_a_marker(row) and not body.names_a_marker(header) and _names_rows(row):
            header = row
        elif not body.only_words(row):
            break
        elif gap or len(row.filled()) > len(header.filled()):
            header = row
    return header


def _names_rows(row: Seen) -> bool:
    return any(marks_rows(tidy(cell)) for cell in row.cells[:3])


def _overhangs(row: Seen, rows: list[Seen], body: _Body) -> bool:
    """Whether this is a title that the delimiter happens to cut, above a header that fits."""
    return len(row.cells) != body.length and any(
        below.number > row.number and len(below.cells) == body.length and body.only_words(below)
        for below in rows[:20]
    )


def _without_metadata(rows: list[Seen], body: _Body) -> list[Seen]:
    """Leave out rows such as `Scenarios,200` above a header."""
    first = body.active[0]
    lead = next((at for at, row in enumerate(rows) if row.kind(first) != Kind.WORD), 0)
    if lead and body.kinds[first] != Kind.WORD and body.only_words(rows[lead - 1]):
        return [row for row in rows[:lead] if Kind.NUMBER not in row.kinds] + rows[lead:]
    return rows


def _first_data(rows: list[Seen], body: _Body) -> int:
    """The index of the first row of a table that has no header."""
    for at, row in enumerate(rows):
        if body.is_comment(row):
            continue
        like = [row.kind(column) == body.kinds[column] != Kind.WORD for column in body.active]
        wordy = row.kind(body.active[0]) == Kind.WORD != body.kinds[body.active[0]]
        if body.covers(row) or (not wordy and (any(like) or Kind.MISSING in row.kinds)):
            return at
    return 0


def _commented_header(above: list[Seen], body: _Body) -> Seen | None:
    """NumPy writes its header as a comment."""
    if not above or not above[-1].is_comment():
        return None
    number, cells = above[-1][:2]
    bare = cells[0].strip().lstrip("#").strip()
    cells = cells[1:] if not bare and len(cells) > body.length else [bare or "#", *cells[1:]]
    found = look_at([Row(number, cells)])
    fits = found and len(cells) == body.length and _is_header(found[0], body)
    return found[0] if fits else None


def _short_header(above: list[Seen]) -> Seen | None:
    """Several names over too many columns are no title: the rows may be split wrongly."""
    if not above or above[-1].is_comment() or Kind.NUMBER in above[-1].kinds:
        return None
    return above[-1] if len(above[-1].filled()) > 1 else None


def _lacks_index_name(row: Seen, body: _Body) -> bool:
    """R writes no header cell above its row names."""
    if len(row.cells) != body.length - 1 or body.active[0] != 0 or row.is_comment():
        return False
    if body.kinds[-1] == Kind.BLANK or marks_rows(tidy(row.cells[0])):
        return False
    indexed = body.kinds[0] != Kind.NUMBER or body.counts_rows(0)
    return indexed and all(kind in WORDS for kind in row.kinds)


def find_layout(head: list[Row], options: ReadOptions, *, row_names: bool = False) -> Layout:
    """`row_names` allows a header that is one cell short, as R writes it."""
    rows = look_at([row for row in head if row.number > (options.skip_rows or 0)])
    if not rows:
        raise refusal("The table is empty: it has no rows.")
    body = _Body(rows)
    start = next((at for at, row in enumerate(rows) if Kind.NUMBER in row.kinds), 0)
    if row_names and start and _lacks_index_name(above := rows[start - 1], body):
        rows[start - 1] = look_at([Row(above.number, ["", *above.cells])])[0]
    header = None if options.header is not None else _detect(rows, body)
    first = 0 if options.skip_rows is not None else _first_data(rows, body)
    if options.header:
        header = rows[first] if options.skip_rows is None else rows[0]
    elif options.header is None and header is None:
        preamble = rows[: _first_data(rows, body)]
        header = _commented_header(preamble, body) or _short_header(preamble)
    if header is None:
        number = rows[first].number
        layout = Layout([""] * body.length, False, number, number, body.kinds, {body.length})
    else:
        layout = _below(header, rows, body)
    for row in rows:
        if row.number < layout.top_row and Kind.NUMBER in row.kinds and not row.is_comment():
            note = f"Row {row.number} ({listing(filter(None, row.cells), 3)}) was skipped"
            layout.warnings.append(f"{note}, as it stands above the table.")
            break
    return layout


def _below(header: Seen, rows: list[Seen], body: _Body) -> Layout:
    levels, corner = _header_rows(header, rows, body)
    length = max(len(row.cells) for row in levels)
    width = min(length, max(*(row.filled()[-1] for row in levels), body.active[-1]) + 1)
    kinds = (body.kinds + [Kind.BLANK] * width)[:width]
    lengths = {width, length, max(width, body.length)}
    names = _names(levels, corner, body, width)
    bottom = (corner or levels[-1]).number
    layout = Layout(names, True, bottom + 1, levels[0].number, kinds, lengths)
    after = next((row for row in rows if row.number > bottom), None)
    if after is not None and all(RULE.fullmatch(after.cells[at].strip()) for at in after.filled()):
        layout.first_row = after.number + 1
    elif after is not None and (units := _units(after, body)):
        layout.first_row = after.number + 1
        layout.warnings.append(f"Row {after.number} was skipped as units ({quoted(units[0])}).")
    return layout


def _units(row: Seen, body: _Body) -> list[str]:
    """Dashes alone are missing values in a row that has a date or a label of its own."""
    units = [row.cells[at].strip() for at in body.numeric if row.kind(at)]
    if Kind.NUMBER in row.kinds or not all(map(is_unit, units)):
        return []
    others = [at for at in body.active if at not in body.numeric and row.kind(at)]
    unlabelled = all(
        is_unit(cell := row.cells[at].strip())
        or UNITS_LABEL.fullmatch(cell)
        or row.kind(at) == Kind.WORD != body.kinds[at]
        for at in others
    )
    return units if unlabelled or body.only_words(row) else []


def _header_rows(header: Seen, rows: list[Seen], body: _Body) -> tuple[list[Seen], Seen | None]:
    """The rows of names, and the row below them in which pandas names the index alone."""
    first = body.active[0]
    above = [row for row in rows if row.number < header.number][::-1][:MOST_LEVELS]
    below = [row for row in rows if row.number > header.number][:MOST_LEVELS]

    def is_corner(row: Seen) -> bool:
        named = body.kinds[first] == Kind.DATE or marks_rows(tidy(row.cells[row.filled()[0]]))
        return (
            row.filled() == [first]
            and row.kind(first) == Kind.WORD
            and named
            and len(body.active) > 1
        )

    def is_names(row: Seen) -> bool:
        return body.only_words(row) and not row.is_comment() and not _units(row, body)

    lower = list(takewhile(lambda row: row.kind(first) in (Kind.WORD, Kind.BLANK), below))
    corner = next(filter(is_corner, lower), None)
    if corner is not None:
        lower = [row for row in lower if row.number < corner.number]
    if corner is None or not all(body.kinds[first] != Kind.WORD or is_names(row) for row in lower):
        repeated = repeats([tidy(cell) for cell in header.cells])
        corner, lower = None, list(takewhile(is_names, below)) if repeated else []
    levels = [header, *lower]
    for row in takewhile(is_names, above):
        if repeats(_names(levels, corner, body, body.length)):
            levels.insert(0, row)
    return levels, corner


def _names(levels: list[Seen], corner: Seen | None, body: _Body, width: int) -> list[str]:
    cells = [[tidy(cell) for cell in (row.cells + [""] * width)[:width]] for row in levels]
    if len(cells) == 1 and corner is None:
        return cells[0]
    first = body.active[0]
    lead = first + 1 if corner or not cells[0][first] else 0
    lead = min(max(lead, body.numeric[0]), width - 1)
    names = [next((level[at] for level in cells[::-1] if level[at]), "") for at in range(lead)]
    if corner is not None and first < lead:
        names[first] = tidy(corner.cells[first])
    return names + joined([level[lead:] for level in cells])
