"""Cut a text file into blocks of whole lines."""

import codecs
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from tailbound.limits import Limits
from tailbound.tables.footer import TAIL_ROWS
from tailbound.tables.layout import HEAD_CELLS, HEAD_ROWS
from tailbound.tables.table import refusal

FENCE = re.compile(rb"^ {0,3}(?:```|~~~)[`~\w-]* *(?=\r?$)", re.MULTILINE)  # copied from Markdown
BLOCK_BYTES = 2**23
BYTES_PER_COLUMN = 100  # with the limit on columns, this bounds a line


class Stretch(NamedTuple):
    first_row: int
    lines: bytes
    line_ends: int
    is_tail: bool = False  # the last few lines, where a footer would be


class Lines:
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
            if not (line := self.line()) or len(lines) > skip + 100_000:
                break
            lines.append(line)
            size, filled = size + len(line), filled + bool(line.strip())
        return FENCE.sub(b"", self.closed(b"".join(lines)).rstrip(b"\x1a"))

    def blocks(self, first_row: int, tail_rows: int, width: int) -> Iterator[Stretch]:
        self.file.seek(self.start)
        for _ in range(first_row - 1):
            self.line()
        size = BLOCK_BYTES * min(1 + width // 250, 8)  # Polars pays for each column of each block
        place = self.file.tell()
        tail = self._tail_start(place, tail_rows)
        self.file.seek(place)
        while (left := tail - self.file.tell()) > 0:
            lines = self.file.read(min(left, size))
            lines = self.closed(lines if lines.endswith(b"\n") else lines + self.line())
            ends = int(np.count_nonzero(np.frombuffer(lines, np.uint8) == ord("\n")))
            yield Stretch(first_row, lines, ends)
            first_row += ends
        lines = FENCE.sub(b"", self.file.read().rstrip(b"\x1a\x00"))
        yield Stretch(first_row, lines, lines.count(b"\n"), is_tail=True)

    def everything(self) -> Iterator[list[str]]:
        """Each line, in blocks, with no regard to quotes."""
        self.file.seek(self.start)
        while lines := self.file.read(BLOCK_BYTES // 32):
            lines += b"" if lines.endswith(b"\n") else self.line()
            yield lines.decode(errors="replace").removesuffix("\n").split("\n")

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
