"""Read CSV and other delimited text, a block of lines at a time.

Polars splits each block whose rows are regular. Any other block is split by the csv module, so
an odd row costs only its own block.
"""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import polars as pl

from tailbound.limits import Limits
from tailbound.tables.blocks import Block, Gathered
from tailbound.tables.cells import MISSING, Kind, choose_decimal, strings
from tailbound.tables.delimiter import ONE_COLUMN, find_delimiter, split
from tailbound.tables.footer import TAIL_ROWS, last_row
from tailbound.tables.layout import HEAD_CELLS, Layout, Row, find_layout
from tailbound.tables.lines import Lines, Stretch
from tailbound.tables.names import marks_rows
from tailbound.tables.options import ReadOptions
from tailbound.tables.plain import plain_block
from tailbound.tables.roles import finish_sheet
from tailbound.tables.sections import Section, find_sections, read_one
from tailbound.tables.table import CHUNK_CELLS, Table, check_size, counted, refusal
from tailbound.tables.unpack import plain_text

MOST_PADDING = 10**6  # cells added to short rows, beyond one for each byte of the file
NOT_A_COMMENT = re.compile(MISSING.replace(r"\p{L}", r"\w"))
DECLARED = re.compile(rb'"?sep=([,;\t |:~^!&])"?\r?\n', re.IGNORECASE)


class _Reader:
    def __init__(self, lines: Lines, options: ReadOptions, limits: Limits) -> None:
        self.lines, self.options = lines, options
        head = lines.head(options.skip_rows or 0)
        declared = DECLARED.match(head)
        head = b"\n" + head[declared.end() :] if declared else head
        widest = max(head.split(b"\n"), key=len)
        spaced = 0 if options.delimiter or re.search(rb"[,;|]", widest) else len(widest.split())
        check_size(0, max(spaced, *(widest.count(mark) + 1 for mark in b",;\t|")), limits)
        self.delimiter = options.delimiter or (
            declared[1].decode() if declared else find_delimiter(head)
        )
        rows = _sample(split(head, self.delimiter), limits)
        row_names = self.delimiter != "," or head.lstrip().startswith(b'"')
        self.layout: Layout = find_layout(rows, options, row_names=row_names)
        self.width = len(self.layout.names)
        self.started = False
        self.padding_left = MOST_PADDING + lines.size
        if self.layout.header:  # a quoted name may run over several lines
            later = (row.number for row in rows if row.number >= self.layout.first_row)
            self.layout.first_row = next(later, head.count(b"\n") + 2)
        self.sample = [row for row in rows if row.number >= self.layout.first_row]

    def _blocks(self) -> Iterator[Stretch]:
        tail_rows = TAIL_ROWS + (self.options.skip_footer or 0)
        return self.lines.blocks(self.layout.first_row, tail_rows, self.width)

    def decimal(self) -> str:
        """Looks further into the file only while no cell has shown the mark."""
        if self.options.decimal is not None:
            return self.options.decimal
        marks = [mark.encode() for mark in ".," if mark != self.delimiter]
        rest = (
            list(split(lines, self.delimiter, number))
            for number, lines, *_ in self._blocks()
            if (b'"' in lines if self.delimiter == "," else any(mark in lines for mark in marks))
        )
        voters = [at for at, name in enumerate(self.layout.names) if not marks_rows(name)]
        voters = voters or list(range(self.width))
        batches = (
            pl.Series(
                [cells[at] for _, cells in rows if len(cells) >= self.width for at in voters],
                dtype=pl.String,
            )
            for rows in chain([self.sample[: 3 + 2000 // self.width], self.sample], rest)
        )
        decimal, warnings = choose_decimal(batches, self.delimiter)
        self.layout.warnings += warnings
        return decimal

    def blocks(self, decimal: str) -> Iterator[Block]:
        for stretch in self._blocks():
            block = (
                None
                if stretch.is_tail
                else plain_block(stretch, self.layout, self.delimiter, decimal)
            )
            if block is not None:
                self.started = True
                yield block
                continue
            rows = split(stretch.lines, self.delimiter, stretch.first_row)
            rows = (row for row in rows if not self._is_comment(row))
            if stretch.is_tail:
                tail = list(rows)
                last = last_row(tail, self.layout, self.options.skip_footer)
                rows = (row for row in tail if row.number <= last)
            while batch := list(islice(rows, 1 + CHUNK_CELLS // self.width)):
                yield self._general(batch)

    def _is_comment(self, row: Row) -> bool:
        first = row.cells[0].strip() if row.cells else ""
        if not first.startswith("#") or NOT_A_COMMENT.match(first):
            return False
        return self.layout.kinds[0] != Kind.WORD or len(row.cells) not in self.layout.lengths

    def _general(self, rows: list[Row]) -> Block:
        numbers, cells = [], []
        for number, row in rows:
            if len(row) != self.width:
                if self.width > 1 and not "".join(row).strip():
                    continue
                row = self._fitted(number, row)
            if self.width == 1 and not self.started and not row[0].strip():
                continue
            self.started = True
            numbers.append(number)
            cells += row
        return Block.of_texts(numbers, cells, self.width)

    def _lacks_only_labels(self, row: list[str]) -> bool:
        lacking = zip(self.layout.kinds[len(row) :], self.layout.names[len(row) :], strict=True)
        return self.delimiter != " " and all(
            kind == Kind.WORD or (kind == Kind.BLANK and marks_rows(name)) for kind, name in lacking
        )

    def _fitted(self, number: int, row: list[str]) -> list[str]:
        extra = any(cell.strip() for cell in row[self.width :])
        if len(row) in self.layout.lengths and not extra:
            return row[: self.width]
        if len(row) < self.width:
            self.padding_left -= self.width - len(row)
            excused = not row or self.options.drop_incomplete or self._lacks_only_labels(row)
            if excused and self.padding_left > 0:
                return row + [""] * (self.width - len(row))
            mend = "Complete it, or read the file with drop_incomplete=true to drop such rows."
        else:
            mend = (
                "Put quotes around a cell that holds the delimiter, or set delimiter or skip_rows."
            )
        model = (
            f"the header (row {self.layout.top_row}) has"
            if self.layout.header
            else "the others have"
        )
        raise refusal(
            f"The rows are ragged: row {number} has {counted(len(row), 'cell')}, "
            f"but {model} {self.width}. {mend}"
        )


def _sample(rows: Iterator[Row], limits: Limits) -> list[Row]:
    sample, cells = [], 0
    for row in rows:
        check_size(0, len(row.cells), limits)
        sample.append(row)
        cells += len(row.cells)
        if cells > HEAD_CELLS and sum(len(row.cells) > 1 for row in sample[-6:]) == 6:
            break
    return sample


def read_text(path: Path, options: ReadOptions, limits: Limits, scratch: Path) -> Table:
    path, encoding, warnings = plain_text(path, options.encoding, scratch / "text", limits)

    def read(options: ReadOptions, last: int | None) -> Table:
        part = path if last is None else _top(path, last, scratch / "top")
        return _read(part, encoding, warnings, options, limits)

    def survey() -> list[Section]:
        with path.open("rb") as file:
            lines = Lines(file, limits)
            delimiter = options.delimiter or find_delimiter(lines.head(options.skip_rows or 0))
            return find_sections(map(strings, lines.everything()), delimiter)

    return read_one(read, survey, options)


def _top(path: Path, rows: int, target: Path) -> Path:
    with path.open("rb") as file, target.open("wb") as copy:
        copy.writelines(islice(file, rows))
    return target


def _read(
    path: Path, encoding: str, warnings: list[str], options: ReadOptions, limits: Limits
) -> Table:
    with path.open("rb") as file:
        reader = _Reader(Lines(file, limits), options, limits)
        decimal = reader.decimal()
        # In a single column, a blank row is a blank cell.
        gathered = Gathered(reader.width, decimal, limits, skip_blank_rows=reader.width > 1)
        for block in reader.blocks(decimal):
            gathered.add(block)
    layout = reader.layout
    found = {
        "encoding": encoding,
        "delimiter": None if reader.delimiter == ONE_COLUMN else reader.delimiter,
        "decimal": decimal,
        "header": layout.header,
        "skip_rows": layout.top_row - 1 if options.skip_rows is None else options.skip_rows,
    }
    found_options = options.model_copy(update=found)
    return finish_sheet(gathered, layout.names, "text", found_options, warnings + layout.warnings)
