"""A table that is too large for one node, as an actor sees it.

The actor keeps the shards that it has been given. It asks the reader, an actor beside the
server's data folder, for any other row. So an answer never depends on where the shards are.
"""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import ray

from tailbound.arrays import Array, Indices
from tailbound.errors import SolveFailed
from tailbound.execution.shards import shards_of
from tailbound_workers.parcels import opened

PIECE_BYTES = 2**22  # of one answer from the reader


class Reader:
    """It maps the file anew for each call, and so keeps none of its pages."""

    def read(self, path: Path, rows: slice | Indices) -> Array:
        return np.array(opened(path)[rows])


@dataclass(frozen=True)
class ShardedFile:
    key: str
    path: Path
    shape: tuple[int, int]
    reader: Any

    @cached_property
    def shards(self) -> list[range]:
        return shards_of(*self.shape)

    def shard_of(self, row: int) -> int:
        return bisect_right(self.shards, row, key=lambda shard: shard.start) - 1

    def name(self, shard: int) -> str:
        return f"{self.key}#{shard}"

    def size(self, shard: int) -> int:
        return 8 * self.shape[1] * len(self.shards[shard])

    def fetch(self, rows: range | Indices) -> Array:
        found = np.empty((len(rows), self.shape[1]))
        step = max(1, PIECE_BYTES // (8 * self.shape[1]))
        for at in range(0, len(rows), step):
            part = rows[at : at + step]
            asked = slice(part.start, part.stop) if isinstance(part, range) else part
            found[at : at + step] = ray.get(self.reader.read.remote(self.path, asked))
        return found


@dataclass(frozen=True)
class Shard:
    file: ShardedFile
    number: int

    def load(self) -> Array:
        return self.file.fetch(self.file.shards[self.number])


class ShardedRows:
    """The part of an array's interface through which a `ScenarioSet` reads its rows."""

    ndim, dtype = 2, np.dtype(float)

    def __init__(self, file: ShardedFile, held: Mapping[str, Any]) -> None:
        self.shape, self.strides = file.shape, (8 * file.shape[1], 8)
        self._file, self._held = file, held

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *_: object, **__: object) -> Array:
        raise SolveFailed(
            "This job needs its whole table on one node, and no node has room for it. "
            "Give the nodes larger object stores, or use a smaller table."
        )

    def __getitem__(self, index: Any) -> Array:
        """The rows are a plain slice, perhaps after None, or an array of row numbers."""
        parts = index if isinstance(index, tuple) else (index,)
        at = int(parts[0] is None)
        place: Any
        if isinstance(rows := parts[at], slice):
            found, place = self._block(range(len(self))[rows]), np.s_[:]
        else:
            found = self.take(np.ravel(rows), 0)
            place = np.arange(len(found)).reshape(np.shape(rows))
        return np.asarray(found[*parts[:at], place, *parts[at + 1 :]])

    def take(self, rows: Indices, axis: int, out: Array | None = None, mode: str = "") -> Array:
        assert axis == 0
        wanted = np.ravel(rows)
        found, missing = np.empty((len(wanted), self.shape[1])), np.ones(len(wanted), bool)
        for number, shard in enumerate(self._file.shards):
            if (values := self._held.get(self._file.name(number))) is not None:
                inside = (shard.start <= wanted) & (wanted < shard.stop)
                found[inside], missing[inside] = values[wanted[inside] - shard.start], False
        found[missing] = self._file.fetch(wanted[missing])
        found = found.reshape(*np.shape(rows), self.shape[1])
        if out is not None:
            out[...] = found
        return found

    def _block(self, rows: range) -> Array:
        number = self._file.shard_of(rows.start)
        shard, values = self._file.shards[number], self._held.get(self._file.name(number))
        if values is None:
            return self._file.fetch(rows)
        if rows.stop > shard.stop:
            return self.take(np.arange(rows.start, rows.stop), 0)
        block: Array = values[rows.start - shard.start : rows.stop - shard.start]
        return block
