"""Read tables whose columns have types: data frames and inline rows."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from tailbound.arrays import Array
from tailbound.limits import Limits
from tailbound.tables.blocks import Block, Gathered
from tailbound.tables.cells import choose_decimal, spelt_numbers, strings
from tailbound.tables.names import complete, tidy
from tailbound.tables.options import ReadOptions
from tailbound.tables.roles import finish
from tailbound.tables.table import FRAME_INDEX, LABELS, Table, Texts, check_size, refusal, table_of

SLICE_CELLS = 2**20
AS_DATA = "tailbound.data"  # in the metadata of a Parquet file: the dimensions of a `data` frame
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


def is_temporal(cells: Any) -> bool:
    if isinstance(cells, pl.Series):
        return cells.dtype.is_temporal() and cells.dtype != pl.Duration
    return getattr(getattr(cells, "dtype", None), "kind", "O") == "M"


def as_labels(cells: Any) -> pl.Series:
    """Any column or index as the text that a file would hold."""
    if is_temporal(cells):
        if not isinstance(cells, pl.Series):
            local = cells.tz_localize(None) if getattr(cells, "tz", None) else cells
            daily = getattr(cells, "tz", None) and (local == local.normalize()).all()
            cells = pl.Series(np.asarray(local if daily else cells, dtype="datetime64[us]"))
        spelt: pl.Series = cells.cast(pl.String).str.replace(r"\.0+($|[-+])", "$1")
        return spelt.str.replace(r" 00:00:00$", "")
    if isinstance(cells, pl.Series) or getattr(getattr(cells, "dtype", None), "kind", "O") == "f":
        column = _column(cells)
        return column if column.dtype == pl.String else spelt_numbers(column.to_numpy())
    return strings(
        label_of(cell) for cell in (cells.tolist() if hasattr(cells, "tolist") else cells)
    )


def label_of(cell: object) -> str:
    """pandas gives a tuple where a header or an index has several levels."""
    if isinstance(cell, tuple):
        return " ".join(filter(None, map(label_of, cell)))
    if cell is None or str(cell) in ("<NA>", "NaT") or (isinstance(cell, float) and cell != cell):
        return ""
    return str(cell).encode(errors="replace").decode().removesuffix(" 00:00:00")


def _index(source: Any, taken: Sequence[str]) -> Texts:
    """The levels of a pandas index, unless it only numbers the rows."""
    index = source.index if hasattr(source, "iloc") else None
    if index is None or is_plain_range(index):
        return {}
    names = [tidy(label_of(name)) for name in index.names]
    return {
        name if name and name not in (*taken, *names[:at]) else f"__index_level_{at}__": partial(
            lambda level: as_labels(index.get_level_values(level)), at
        )
        for at, name in enumerate(names)
    }


def is_plain_range(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and index.name is None and index.step == 1


def indexed(table: Table, index: Texts) -> Table:
    table.report.left_out |= dict.fromkeys(index, FRAME_INDEX)
    return replace(table, texts={**index, **table.texts}, index=tuple(index)) if index else table


def uniform_frame(columns: Iterable[Any]) -> pl.DataFrame:
    return pl.DataFrame({str(at): _column(cells) for at, cells in enumerate(columns)})


def read_columns(
    names: Sequence[str], columns: Sequence[Any], form: str, options: ReadOptions, limits: Limits
) -> Table:
    rows = len(columns[0]) if columns else 0

    def blocks() -> Iterator[Block]:
        step, plain = max(1, SLICE_CELLS // len(names)), all(map(_is_plain, columns))
        for start in range(0, rows, step):
            part = [cells[start : start + step] for cells in columns]
            if plain:
                yield Block.of_numbers(part, start + 1)
            else:
                yield Block.of_frame(uniform_frame(part), start + 1)

    return read_blocks(names, columns, rows, blocks, form, options, limits)


def _is_plain(cells: Any) -> bool:
    return type(cells) is np.ndarray and cells.dtype.kind == "f"


def read_blocks(
    names: Sequence[str],
    columns: Sequence[Any],
    rows: int,
    blocks: Callable[[], Iterator[Block]],
    form: str,
    options: ReadOptions,
    limits: Limits,
) -> Table:
    """`columns` show the types. Only those of dates must have all their rows."""
    check_size(rows, len(names), limits)
    if not names or not rows:
        raise refusal(f"The table is empty: it has no {'rows' if names else 'columns'}.")
    decimal: str = options.decimal or "."
    warnings: list[str] = []
    worded = (_column(cells[:1]).dtype == pl.String for cells in columns if not _is_plain(cells))
    if options.decimal is None and any(worded):
        decimal, warnings = choose_decimal((block.texts.drop_nulls() for block in blocks()), None)
    gathered = Gathered(len(names), decimal, limits, skip_blank_rows=False, rows=rows)
    for block in blocks():
        gathered.add(block)
    given = [tidy(name) for name in names]
    table = finish(gathered, given, form, options, warnings)
    if not table.texts:
        return table
    dated = zip(complete(given), columns, strict=True)
    dates = {name: partial(as_labels, cells) for name, cells in dated if is_temporal(cells)}
    return replace(table, texts={**table.texts, **dates})


def data_table(
    names: Sequence[str], columns: Sequence[Any], index: Texts, dimensions: int | None
) -> Table:
    """Columns that were given as `data`, where every one that holds numbers is meant as such."""
    if not columns or not len(columns[0]):
        raise refusal("The table is empty.")
    numbers, texts = {}, {}
    for name, cells in zip(complete([tidy(name) for name in names]), columns, strict=True):
        if (values := _numbers(cells)) is None:
            texts[name] = partial(as_labels, cells)
        else:
            numbers[name] = values
    matrix = np.array(list(numbers.values())).reshape(len(numbers), len(columns[0])).T
    table = table_of(matrix, tuple(numbers), "frame")
    table.report.left_out = dict.fromkeys(texts, LABELS)
    dimensions = None if texts else dimensions
    return indexed(replace(table, texts=texts, dimensions=dimensions), index)


def _numbers(cells: Any) -> Array | None:
    if np.iscomplexobj(cells) if not isinstance(cells, pl.Series) else False:
        raise refusal("Complex numbers cannot be data.")
    if is_temporal(cells):
        return None
    try:
        values = np.asarray(cells, dtype=float)
    except (TypeError, ValueError):
        return None
    return values if values.ndim == 1 else None


def data_frame_table(source: Any) -> Table:
    """A pandas or Polars frame or series that was given as `data`."""
    if hasattr(source, "iloc") and source.ndim == 1:
        names, columns = [label_of(source.name)], [source.array]
    else:
        names, columns = _parts(source)
    return data_table(names, columns, _index(source, names), len(source.shape))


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
        names = list(map(label_of, source.columns))
        if set(source.dtypes) == {np.dtype(float)}:
            return names, list(source.to_numpy().T)
        return names, [column.array for _, column in source.items()]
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
    names, columns = _parts(source)
    return indexed(read_columns(names, columns, form, options, limits), _index(source, names))


def write_frame(source: Any, path: Path) -> None:
    """Write a frame as a Parquet file that reads as the frame itself does."""
    names, columns = _parts(source)
    frame = uniform_frame(as_labels(cells) if is_temporal(cells) else cells for cells in columns)
    frame.columns = complete([tidy(name) for name in names])
    if names and not tidy(names[0]):
        frame = frame.rename({frame.columns[0]: ""})
    _write(frame, _index(source, frame.columns), {}, path)


def write_data(table: Table, path: Path) -> None:
    """Write a `data_table` as a Parquet file that reads as the same."""
    texts = {name: cells() for name, cells in table.texts.items() if name not in table.index}
    frame = pl.DataFrame(texts | dict(zip(table.columns, table.values.T, strict=True)))
    index = {name: table.texts[name] for name in table.index}
    _write(frame, index, {AS_DATA: str(table.dimensions or "")}, path)


def _write(frame: pl.DataFrame, index: Texts, metadata: dict[str, str], path: Path) -> None:
    frame = frame.with_columns(cells().alias(name) for name, cells in index.items())
    metadata = metadata | {"pandas": json.dumps({"index_columns": list(index)})}
    frame.write_parquet(path, compression="uncompressed", metadata=metadata)
