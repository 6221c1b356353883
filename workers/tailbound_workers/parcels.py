"""A problem packed for another process. Its tables travel beside it, as files where they can.

Whoever only passes a parcel on never opens it, and so never holds the problem.
"""

import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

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
    content: bytes | Path  # a pickle, or its file
    tables: tuple[Values, ...]

    @property
    def files(self) -> list[Path]:
        parts = self.content, *(table.source for table in self.tables)
        return [part for part in parts if isinstance(part, Path)]

    @property
    def size(self) -> int:
        """Bytes of the parts that are not files."""
        tables = sum(t.source.nbytes for t in self.tables if not isinstance(t.source, Path))
        return tables + (0 if isinstance(self.content, Path) else len(self.content))


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves each table's numbers out of the pickle, and writes their place in a list instead."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.left_out: list[Values] = []
        self._places: dict[int, int] = {}

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, Table) and id(value.values) not in self._places:
            self._places[id(value.values)] = len(self.left_out)
            self.left_out.append(values_of(value))
        elif id(value) in self._places:
            return table_at, (self._places[id(value)],)
        return super().reducer_override(value)


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: BinaryIO, tables: Sequence[object]) -> None:
        super().__init__(file)
        self._tables = tables

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self._tables.__getitem__ if found is table_at else found


def table_at(place: int) -> NoReturn:
    """A name in the pickle, for which `unpack` supplies the numbers."""
    raise pickle.UnpicklingError("A parcel is opened with `unpack`.")


def pack(problem: Problem) -> Parcel:
    packer = _Packer(file := io.BytesIO())
    packer.dump(problem)
    return Parcel(problem.key, file.getvalue(), tuple(packer.left_out))


def unpack(content: bytes | Path, tables: Sequence[object]) -> Problem:
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as file:
        problem: Problem = _Unpacker(file, tables).load()
    return problem


def values_of(table: Table) -> Values:
    whole = getattr(table.values, "base", None)  # which a sharded table lacks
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
