"""The one table reader."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from tailbound.arrays import Array
from tailbound.limits import Limits
from tailbound.tables.options import ReadOptions
from tailbound.tables.table import Table, numbered, table_of


def read_table(
    path: Path,
    options: ReadOptions = ReadOptions(),
    limits: Limits = Limits(),
    *,
    name: str | None = None,
) -> Table:
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        return table_from(np.load(path))
    return table_from(pl.read_parquet(path) if start[:4] == b"PAR1" else pl.read_csv(path))


def table_from(source: Any) -> Table:
    if isinstance(source, np.ndarray):
        values = source.reshape(len(source), -1)
        return table_of(values, numbered(values.shape[1]))
    frame = pl.DataFrame(source).select(pl.selectors.numeric())
    return table_of(frame.to_numpy(), tuple(frame.columns))


def data_of(table: Table) -> Array:
    return table.values[:, 0] if len(table.columns) == 1 else table.values


def read_data(
    path: Path,
    options: ReadOptions = ReadOptions(),
    limits: Limits = Limits(),
    *,
    name: str | None = None,
) -> Array:
    return data_of(read_table(path, options, limits, name=name))
