"""Read CSV and other delimited text, a block of lines at a time.

Polars parses each block whose numbers are plain. Any other block is split by the csv module and
goes through the full grammar of cells, so an odd row costs only its own block.
"""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from tailbound.limits import Limits
from tailbound.tables.blocks import Block, Gathered
from tailbound.tables.cells import MISSING, Kind, choose_decimal
from tailbound.tables.delimiter import ONE_COLUMN, find_delimiter, split, squeezed
from tailbound.tables.footer import TAIL_ROWS, last_row
from tailbound.tables.layout import HEAD_CELLS, HEAD_ROWS, Layout, Row, find_layout
from tailbound.tables.names import marks_rows
from tailbound.tables.options import ReadOptions
from tailbound.tables.roles import finish_sheet
from tailbound.tables.table import Table, check_size, counted, refusal
from tailbound.tables.unpack import plain_text

BLOCK_BYTES = 2**23
BYTES_PER_COLUMN = 100  # with the limit on columns, this bounds a line
NOT_A_COMMENT = re.compile(MISSING.replace(r"\p{L}", r"\w"))
DECLARED = re.compile(rb'"?sep=([,;\t |:~^!&])"?\r?\n', re.IGNORECASE)


class _Lines:
    """A UTF-8 file, cut only at line ends that are outside quotes."""

    def __init__(self, file: IO[bytes], limits: Limits) -> None:
        self.file, self.limits = file, limits
        self.size = file.seek(0, 2)
        file.seek(0)
        while file.read(3) == codecs.BOM_UTF8:
            pass
        self.start = (file.tell() - 1) // 3 * 3 if self.size else 0

    def line(self) -> bytes:
        most = max(BYTES_PER_COLUMN * self.limits.table_columns, 2**16)
        line = self.file.readline(most)
        if len(line) == most:
            raise refusal(
                f"A line is over {most:,} bytes long, too long for the "
                f"{self.limits.table_columns:,} columns of the limit table_columns."
            )
        return line

    def closed(self, lines: bytes) -> bytes:
        """The lines, and as many more as close their last quote. A stray quote never closes."""
        if b'"' not in lines or lines.count(b'"') % 2 == 0:
            return lines
        place, more = self.file.tell(), list[bytes]()
        while len(more) < 100 and (line := self.line()):
            more.append(line)
            if line.count(b'"') % 2:
                return b"".join([lines, *more])
        self.file.seek(place)
        return lines

    def head(self, skip: int) -> bytes:
        """Enough lines from the top to show the layout. The first `skip` are made blank."""
        self.file.seek(self.start)
        lines = [b"\n" for _ in range(skip) if self.line()]
        size = filled = 0
        while filled < HEAD_ROWS and (size < 10 * HEAD_CELLS or filled < 6) and size < 2**26:
            if not (line := self.line()) or len(lines) > 100_000:
                break
            lines.append(line)
            size, filled = size + len(line), filled + bool(line.strip())
        return self.closed(b"".join(lines)).rstrip(b"\x1a")

    def blocks(self, first_row: int, tail_rows: int) -> Iterator[tuple[int, bytes, bool]]:
        """Each block's first row, its lines, and whether it is the short last one."""
        self.file.seek(self.start)
        for _ in range(first_row - 1):
            self.line()
        place = self.file.tell()
        tail = self._tail_start(place, tail_rows)
        self.file.seek(place)
        while (left := tail - self.file.tell()) > 0:
            lines = self.file.read(min(left, BLOCK_BYTES))
            lines = self.closed(lines if lines.endswith(b"\n") else lines + self.line())
            yield first_row, lines, False
            first_row += int(np.count_nonzero(np.frombuffer(lines, np.uint8) == ord("\n")))
        yield first_row, self.file.read().rstrip(b"\x1a\x00"), True

    def _tail_start(self, earliest: int, rows: int) -> int:
        """Where the last `rows` lines that are not blank begin."""
        span = 2**16
        while True:
            start = max(earliest, self.size - span)
            self.file.seek(start)
            lines, place, found, quotes = self.file.read().split(b"\n"), self.size + 1, 0, 0
            for line in reversed(lines[1:]):
                place -= len(line) + 1
                found, quotes = found + bool(line.strip(b" \t\r,;|")), quotes + line.count(b'"')
                if found >= rows + (100 if quotes % 2 else 0):
                    return place
            if start == earliest:
                return earliest
            if (span >= 2**22 and found >= min(rows, 2 + rows - TAIL_ROWS)) or span >= 2**26:
                return min(place, self.size)
            if span >= 2**20 and len(lines) > 2**16:  # padding, not a footer
                return min(place, self.size)
            span *= 4


class _Reader:
    def __init__(self, lines: _Lines, options: ReadOptions, limits: Limits) -> None:
        self.lines, self.options = lines, options
        head = lines.head(options.skip_rows or 0)
        declared = DECLARED.match(head)
        head = b"\n" + head[declared.end() :] if declared else head
        widest = max(head.split(b"\n"), key=len)
        check_size(0, max(widest.count(mark) for mark in b",;\t|") + 1, limits)
        self.delimiter = options.delimiter or (
            declared[1].decode() if declared else find_delimiter(head)
        )
        rows = _sample(split(head, self.delimiter), limits)
        row_names = self.delimiter != "," or head.lstrip().startswith(b'"')
        self.layout: Layout = find_layout(rows, options, row_names=row_names)
        self.width = len(self.layout.names)
        self.started = False
        if self.layout.header:  # a quoted name may run over several lines
            later = (row.number for row in rows if row.number >= self.layout.first_row)
            self.layout.first_row = next(later, head.count(b"\n") + 2)
        self.sample = [row for row in rows if row.number >= self.layout.first_row]

    def _blocks(self) -> Iterator[tuple[int, bytes, bool]]:
        tail_rows = TAIL_ROWS + (self.options.skip_footer or 0)
        return self.lines.blocks(self.layout.first_row, tail_rows)

    def decimal(self) -> str:
        """Looks further into the file only while no cell has shown the mark."""
        if self.options.decimal is not None:
            return self.options.decimal
        marks = [mark.encode() for mark in ".," if mark != self.delimiter]
        rest = (
            list(split(lines, self.delimiter, number))
            for number, lines, _ in self._blocks()
            if (b'"' in lines if self.delimiter == "," else any(mark in lines for mark in marks))
        )
        voters = [at for at, name in enumerate(self.layout.names) if not marks_rows(name)]
        voters = voters or list(range(self.width))
        batches = (
            pl.Series(
                [cells[at] for _, cells in rows if len(cells) >= self.width for at in voters],
                dtype=pl.String,
            )
            for rows in chain([self.sample], rest)
        )
        decimal, warnings = choose_decimal(batches, self.delimiter)
        self.layout.warnings += warnings
        return decimal

    def blocks(self, decimal: str) -> Iterator[Block]:
        for number, lines, is_tail in self._blocks():
            if is_tail:
                rows = list(split(lines, self.delimiter, number))
                written = [row for row in rows if not self._is_comment(row)]
                last = last_row(written, self.layout, self.options.skip_footer)
                yield self._general([row for row in written if row.number <= last])
            elif (block := self._plain(lines, number, decimal)) is not None:
                self.started = True
                yield block
            elif lines.strip():
                rows = list(split(lines, self.delimiter, number))
                yield self._general([row for row in rows if not self._is_comment(row)])

    def _is_comment(self, row: Row) -> bool:
        first = row.cells[0].strip() if row.cells else ""
        if not first.startswith("#") or NOT_A_COMMENT.match(first):
            return False
        return self.layout.kinds[0] != Kind.WORD or len(row.cells) not in self.layout.lengths

    def _plain(self, lines: bytes, first_row: int, decimal: str) -> Block | None:
        """The block as Polars reads it, if that is sure to agree with the general way."""
        if self.delimiter == decimal or (b"#" in lines and re.search(rb"(?m)^ *#", lines)):
            return None
        lines = squeezed(lines) if self.delimiter == " " else lines
        kinds = self.layout.kinds + [Kind.BLANK] * (max(self.layout.lengths) - self.width)
        schema = {
            str(at): pl.Float64 if kind == Kind.NUMBER else pl.String
            for at, kind in enumerate(kinds)
        }
        with suppress(pl.exceptions.PolarsError):
            frame = pl.read_csv(
                lines.replace(b".", b"\x01") if decimal == "," else lines,  # or 1.234 would pass
                has_header=False,
                separator=self.delimiter,
                schema=schema,
                decimal_comma=decimal == ",",
            )
            if self._is_regular(frame, lines):
                block = Block.of_frame(frame[:, : self.width], first_row)
                block.texts = block.texts.str.replace_all("\x01", ".", literal=True)
                return block if np.isfinite(block.values).all() else None
        return None

    def _is_regular(self, frame: pl.DataFrame, lines: bytes) -> bool:
        """Whether each line gave one whole row. Polars fills a short row with nulls."""
        if b'"' in lines:
            kept_quote = frame.select(
                pl.any_horizontal(False, pl.col(pl.String).str.contains('^ +"')).any()
            )
            if lines.count(b"\n") != frame.height or kept_quote.item():
                return False
        if any(column.null_count() < frame.height for column in frame[:, self.width :]):
            return False
        complete = frame.to_series(frame.width - 1).null_count() == 0
        return complete or (
            b'"' not in lines
            and lines.count(self.delimiter.encode()) == frame.height * (frame.width - 1)
        )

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
            if not row or self._lacks_only_labels(row) or self.options.drop_incomplete:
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
    with path.open("rb") as file:
        reader = _Reader(_Lines(file, limits), options, limits)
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
