"""The fast way through a block of delimited text."""

import re

import polars as pl

from tailbound.tables.blocks import Block
from tailbound.tables.cells import Kind
from tailbound.tables.delimiter import squeezed
from tailbound.tables.layout import Layout
from tailbound.tables.lines import Stretch

COMMENT = re.compile(rb'\n[ \t"]*#')


def plain_block(stretch: Stretch, layout: Layout, delimiter: str, decimal: str) -> Block | None:
    """The block as Polars reads it, if that is sure to agree with the csv module."""
    lines = squeezed(stretch.lines) if delimiter == " " else stretch.lines
    width = len(layout.names)
    kinds = layout.kinds + [Kind.BLANK] * (max(layout.lengths) - width)
    if len(lines) < stretch.line_ends * len(kinds) or (
        b"#" in lines and COMMENT.search(b"\n" + lines)
    ):
        return None
    frame = None
    if not (decimal == "," and delimiter == ","):
        frame = _typed(lines, [kind == Kind.NUMBER for kind in kinds], delimiter, decimal)
    if frame is None:
        frame = _typed(lines, [False] * len(kinds), delimiter, ".")
    if frame is None or frame.height != stretch.line_ends or not _is_whole(frame, lines, delimiter):
        return None
    if any(column.is_not_null().any() for column in frame.get_columns()[width:]):
        return None
    return Block.of_frame(frame[:, :width], stretch.first_row)


def _typed(lines: bytes, numeric: list[bool], delimiter: str, decimal: str) -> pl.DataFrame | None:
    hide_points = decimal == "," and b"." in lines  # or Polars would take 1.234 for a decimal too
    try:
        frame = pl.read_csv(
            lines.replace(b".", b"\x01") if hide_points else lines,
            has_header=False,
            separator=delimiter,
            schema={str(at): pl.Float64 if yes else pl.String for at, yes in enumerate(numeric)},
            decimal_comma=decimal == ",",
        )
    except pl.exceptions.PolarsError:
        return None
    if hide_points:
        return frame.with_columns(pl.col(pl.String).str.replace_all("\x01", ".", literal=True))
    return frame


def _is_whole(frame: pl.DataFrame, lines: bytes, delimiter: str) -> bool:
    """Whether each row had all its cells. Polars fills a short row with nulls."""
    complete = frame.to_series(frame.width - 1).null_count() == 0
    if b'"' in lines:
        stray = frame.select(pl.any_horizontal(False, pl.col(pl.String).str.contains('"')).any())
        return complete and not stray.item()
    between = frame.height * (frame.width - 1)
    return complete or (frame.width > 1 and lines.count(delimiter.encode()) == between)
