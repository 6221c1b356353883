"""Read tables whose columns have types: Parquet files, data frames and inline rows."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from tailbound.limits import Limits
from tailbound.tables.blocks import Block, Gathered
from tailbound.tables.cells import choose_decimal, strings
from tailbound.tables.names import complete, tidy
from tailbound.tables.options import ReadOptions
from tailbound.tables.roles import finish
from tailbound.tables.table import Table, check_size, refusal

SLICE_CELLS = 2**22
A_DATE, A_LABEL = "2000-01-01", "label"  # stand for cells whose type says all that matters


def _uniform(column: pl.Series) -> pl.Series:
    """The column as Float64 or String."""
    dtype = column.dtype
    if dtype.is_numeric():
        return column.cast(pl.Float64)
    if dtype == pl.Duration or dtype.is_nested():
        return pl.repeat(A_LABEL, len(column), dtype=pl.String, eager=True)
    if dtype.is_temporal():
        return pl.repeat(A_DATE, len(column), dtype=pl.String, eager=True)
    if dtype in (pl.Object, pl.Binary):
        return _of_objects(column.to_list())
    return column.cast(pl.String)


def _of_objects(cells: Iterable[Any]) -> pl.Series:
    """Numbers are spelt with an exponent and no mark, so that they suit any decimal mark."""

    def spelt(cell: Any) -> str:
        if isinstance(cell, bytes):
            return cell.decode(errors="replace")
        if isinstance(cell, float | np.floating) and np.isfinite(cell):
            digits, exponent = f"{cell:.16e}".split("e")
            return f"{digits.replace('.', '')}e{int(exponent) - 16}"
        return "" if cell is None else str(cell).encode(errors="replace").decode()

    return strings(map(spelt, cells))


def _column(cells: Any) -> pl.Series:
    """A pandas or NumPy column, or a list, as a Polars one. This needs no pyarrow."""
    if isinstance(cells, pl.Series):
        return _uniform(cells)
    kind = getattr(getattr(cells, "dtype", None), "kind", "O")
    if kind in "fiu":
        if hasattr(cells, "to_numpy"):
            cells = cells.to_numpy(dtype=float, na_value=np.nan)
        return pl.Series(np.ascontiguousarray(cells, dtype=float))
    if kind in "Mm":
        return strings([A_DATE if kind == "M" else A_LABEL] * len(cells))
    if kind == "c":
        raise refusal("The table holds complex numbers. Give their real parts or their moduli.")
    cells = list(cells)
    if all(type(cell) is float for cell in cells):
        return pl.Series(cells, dtype=pl.Float64)
    return _of_objects(cells)


def _joined(columns: Iterable[Any]) -> pl.DataFrame:
    return pl.DataFrame({str(at): _column(cells) for at, cells in enumerate(columns)})


def read_columns(
    names: Sequence[str], columns: Sequence[Any], form: str, options: ReadOptions, limits: Limits
) -> Table:
    def slices(start: int, count: int) -> pl.DataFrame:
        return _joined(cells[start : start + count] for cells in columns)

    rows = len(columns[0]) if columns else 0
    check_size(rows, len(names), limits)
    if not names or not rows:
        raise refusal(f"The table is empty: it has no {'rows' if names else 'columns'}.")
    step = max(1, SLICE_CELLS // len(names))

    def blocks() -> Iterator[Block]:
        return (Block.of_frame(slices(start, step), start + 1) for start in range(0, rows, step))

    decimal: str = options.decimal or "."
    warnings: list[str] = []
    if options.decimal is None and pl.String in slices(0, 1).dtypes:
        decimal, warnings = choose_decimal((block.texts.drop_nulls() for block in blocks()), None)
    gathered = Gathered(len(names), decimal, limits, skip_blank_rows=False)
    for block in blocks():
        gathered.add(block)
    return finish(gathered, [tidy(name) for name in names], form, options, warnings)


def _name(label: object) -> str:
    """pandas gives a tuple where the header has several levels."""
    return " ".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label)


def _parts(source: Any) -> tuple[list[str], list[Any]]:
    """The names and the columns of anything that has named columns."""
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if isinstance(source, pl.Series) or (hasattr(source, "iloc") and source.ndim == 1):
        source = source.to_frame()
    if isinstance(source, pl.DataFrame):
        return source.columns, source.get_columns()
    if isinstance(source, np.ndarray):
        names = list(source.dtype.names or ())
        if source.ndim != 1 or any(source[name].ndim > 1 for name in names):
            raise refusal("An array with named fields needs one value per field and row.")
        return names, [source[name] for name in names]
    if hasattr(source, "iloc"):
        return list(map(_name, source.columns)), [column.array for _, column in source.items()]
    columns = list(source.values())
    flat = all(hasattr(cells, "__len__") and getattr(cells, "ndim", 1) == 1 for cells in columns)
    if not flat or len(set(map(len, columns))) > 1:
        raise refusal("The columns are ragged: give each name a list of the same length.")
    return list(map(str, source)), [getattr(cells, "array", cells) for cells in columns]


def has_named_columns(source: object) -> bool:
    frames = (pl.DataFrame, pl.LazyFrame, pl.Series, Mapping)
    fields = isinstance(source, np.ndarray) and source.dtype.names is not None
    return isinstance(source, frames) or hasattr(source, "iloc") or fields


def read_frame(source: Any, form: str, options: ReadOptions, limits: Limits) -> Table:
    return read_columns(*_parts(source), form, options, limits)


def write_frame(source: Any, path: Path) -> None:
    """Write a frame as a Parquet file that reads as the frame itself does."""
    names, columns = _parts(source)
    frame = _joined(columns)
    frame.columns = complete([tidy(name) for name in names])
    if names and not tidy(names[0]):
        frame = frame.rename({frame.columns[0]: ""})
    frame.write_parquet(path, compression="uncompressed")


def _pandas_index(path: Path) -> list[str]:
    with suppress(KeyError, ValueError, TypeError, RecursionError), path.open("rb") as file:
        columns = json.loads(pl.read_parquet_metadata(file)["pandas"])["index_columns"]
        return [name for name in columns if isinstance(name, str)]
    return []


def read_parquet(path: Path, options: ReadOptions, limits: Limits) -> Table:
    try:
        scan = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
        index = set(_pandas_index(path)) - set(options.include or ())
        names = [name for name in scan.collect_schema().names() if name not in index]
        rows = scan.select(pl.len()).collect().item()
        check_size(rows, len(names), limits)
        frame = scan.collect()
        table = read_columns(names, [frame[name] for name in names], "parquet", options, limits)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise refusal("The Parquet file is damaged or cut short. Save or send it again.") from None
    table.report.left_out |= dict.fromkeys(sorted(index), "the data frame's index")
    return table
