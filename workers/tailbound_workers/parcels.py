"""A problem packed for another process. Its tables travel beside it, as files where they can.

Whoever only passes a parcel on never opens it, and so never holds the problem.
"""

import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from tailbound.arrays import Array
from tailbound.problem.model import Problem
from tailbound.tables.table import Table

VALUES_PER_PAGE = 512


@dataclass(frozen=True, eq=False)
class Values:
    """A table's numbers."""

    key: str  # the same key means the same numbers
    source: Path | Array  # a .npy file, or the numbers themselves
    lasting: bool = False  # a dataset's, which the next job is likely to use too


@dataclass(frozen=True, eq=False)
class Parcel:
    key: str
    content: bytes
    tables: tuple[Values, ...]


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves each table's numbers out of the pickle, as out-of-band buffers (PEP 574)."""

    def __init__(self, file: io.BytesIO) -> None:
        met: dict[int, Table] = {}
        left_out: list[Values] = []

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if table := met.get(id(memoryview(buffer).obj)):
                left_out.append(values_of(table))
            return table is None

        super().__init__(file, protocol=5, buffer_callback=stays_inside)
        self._met, self.left_out = met, left_out

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, Table) and value.values.size:
            self._met[id(value.values)] = value
        return super().reducer_override(value)


def pack(problem: Problem) -> Parcel:
    packer = _Packer(file := io.BytesIO())
    packer.dump(problem)
    return Parcel(problem.key, file.getvalue(), tuple(packer.left_out))


def unpack(content: bytes, tables: Sequence[Array]) -> Problem:
    problem: Problem = pickle.loads(content, buffers=tables)
    return problem


def values_of(table: Table) -> Values:
    whole = table.values.base
    if table.path and isinstance(whole, np.memmap) and whole.shape == table.values.shape:
        return Values(table.key, table.path, lasting=True)
    return Values(table.key, table.values)


def opened(source: Path | Array) -> Array:
    return np.asarray(np.load(source, mmap_mode="r")) if isinstance(source, Path) else source


def touch(values: Array) -> None:
    """Read a value from each page, so that the first pass meets no page fault."""
    values.reshape(-1)[::VALUES_PER_PAGE].sum()


def pickled(value: object) -> bytes:
    """Ray passes bytes as they are, which is much quicker than its own serialisation."""
    return bytes(cloudpickle.dumps(value))
