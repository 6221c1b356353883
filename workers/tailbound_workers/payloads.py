"""Problems and tables on their way to the actors. Each is stored once, whatever its tasks."""

import math
import threading
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from tailbound_workers.parcels import Parcel, Values, opened
from tailbound_workers.placement import place
from tailbound_workers.sharded import Reader, Shard, ShardedFile

INLINE_BYTES = 256_000  # anything larger travels through the object store
IDLE_TABLES = 32
STORED_SECONDS = 60  # how long an unused table keeps its room in the object store
READER: dict[str, Any] = {
    "num_cpus": 0,
    "max_concurrency": 4,
    "max_restarts": -1,
    "max_task_retries": -1,
    "enable_task_events": False,
}
RemoteReader: Any = ray.remote(**READER)(Reader)


@dataclass(frozen=True)
class PackedTable:
    key: str
    source: Any  # an array, a reference to one, a file that actors can map, or a sharded one
    lasting: bool


@dataclass(frozen=True)
class PackedProblem:
    key: str
    content: Any  # a pickle, a reference to one, or a file that actors can read
    tables: list[PackedTable]  # the scenarios' first

    def shard_at(self, row: int | None) -> PackedTable | None:
        file = self.tables[0].source if self.tables else None
        if row is None or not isinstance(file, ShardedFile):
            return None
        number = file.shard_of(row)
        return PackedTable(file.name(number), Shard(file, number), lasting=False)


class PayloadCache:
    """What actors may keep. They drop whatever is no longer listed here."""

    def __init__(self, shared_disk: bool) -> None:
        self.largest_whole = math.inf  # bytes of a table; a larger one is split into shards
        self.keepers: dict[str, object] = {}  # of shards
        self._reader: Any = None
        self._shared_disk = shared_disk
        self._lock = threading.Lock()
        self._storing = threading.Lock()  # apart, since a large table takes seconds to store
        self._tables: dict[str, PackedTable] = {}
        self._problem_users: Counter[str] = Counter()
        self._table_users: Counter[str] = Counter()
        self._idle_since: dict[str, float] = {}  # of tables, oldest first

    def pack(self, parcel: Parcel) -> PackedProblem:
        """Each call is matched by one `release`."""
        packed = PackedProblem(parcel.key, self._content(parcel.content), [])
        with self._lock:
            self._problem_users[packed.key] += 1
        try:
            for values in parcel.tables:
                packed.tables.append(self.pack_table(values))
        except BaseException:
            self.release(packed)
            raise
        return packed

    def release(self, packed: PackedProblem) -> None:
        with self._lock:
            _leave(self._problem_users, packed.key)
        for table in packed.tables:
            self.release_table(table.key)

    def pack_table(self, values: Values) -> PackedTable:
        key = values.key
        with self._lock:
            self._table_users[key] += 1
            self._idle_since.pop(key, None)
            if key in self._tables:
                return self._tables[key]
        if self._shared_disk and isinstance(values.source, Path):
            return self._tables.setdefault(key, PackedTable(key, values.source, values.lasting))
        try:
            return self._store(values)
        except BaseException:
            self.release_table(key)
            raise

    def release_table(self, key: str) -> None:
        with self._lock:
            if _leave(self._table_users, key) and key in self._tables:
                if self._tables[key].lasting:
                    self._idle_since[key] = time.monotonic()
                else:
                    del self._tables[key]

    def expire(self) -> None:
        with self._lock:
            for age, (key, since) in enumerate(reversed(list(self._idle_since.items()))):
                source = self._tables[key].source
                if isinstance(source, Path):
                    stale = not source.exists()  # deleted, by whichever server
                else:
                    stale = time.monotonic() - since > STORED_SECONDS
                if stale or age >= IDLE_TABLES:
                    del self._idle_since[key], self._tables[key]

    def place_shards(self, rooms: dict[object, float]) -> bool:
        """Among actors with so many bytes for them. Says whether any shard has moved."""
        with self._lock:
            files = [
                t.source for t in list(self._tables.values()) if isinstance(t.source, ShardedFile)
            ]
            files.sort(key=lambda file: file.key in self._idle_since)  # those in use come first
            sizes = {f.name(k): f.size(k) for f in files for k in range(len(f.shards))}
            before, self.keepers = self.keepers, place(sizes, rooms, self.keepers)
            return before != self.keepers

    def unlisted(
        self, keeper: object, problems: set[str], tables: set[str]
    ) -> tuple[list[str], list[str]]:
        return (
            [key for key in problems if key not in self._problem_users],
            [
                key
                for key in tables
                if key not in self._tables and self.keepers.get(key) is not keeper
            ],
        )

    def _content(self, content: bytes | Path) -> object:
        if isinstance(content, Path):
            return content if self._shared_disk else ray.put(content.read_bytes())
        return content if len(content) <= INLINE_BYTES else ray.put(content)

    def _store(self, values: Values) -> PackedTable:
        with self._storing:
            if values.key not in self._tables:
                source = self._source(values)
                self._tables[values.key] = PackedTable(values.key, source, values.lasting)
            return self._tables[values.key]

    def _source(self, values: Values) -> Any:
        array = opened(values.source)
        if array.nbytes <= INLINE_BYTES:
            return array.copy()  # so that the file is let go
        if array.nbytes <= self.largest_whole or not isinstance(values.source, Path):
            return ray.put(array)
        if self._reader is None:
            here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), False)
            self._reader = RemoteReader.options(scheduling_strategy=here).remote()
        return ShardedFile(values.key, values.source, (len(array), array.shape[1]), self._reader)


def _leave(users: Counter[str], key: str) -> bool:
    """Whether that was the last user."""
    users[key] -= 1
    if users[key]:
        return False
    del users[key]
    return True
