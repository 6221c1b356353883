"""A table of numbers, as the solver sees it."""

from dataclasses import dataclass, field
from pathlib import Path
from uuid import uuid4

import numpy as np

from tailbound.arrays import Array


@dataclass(frozen=True, eq=False)
class Table:
    values: Array  # rows × columns, C order, never written to
    columns: tuple[str, ...]
    low: Array  # each column's least, greatest and unweighted mean value
    high: Array
    mean: Array
    path: Path | None = None  # the .npy file that `values` maps, if any
    key: str = field(default_factory=lambda: uuid4().hex)  # the same key means the same values


def table_of(values: Array, columns: tuple[str, ...]) -> Table:
    values = np.ascontiguousarray(values, dtype=float)
    return Table(values, columns, values.min(axis=0), values.max(axis=0), values.mean(axis=0))
