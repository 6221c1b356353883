"""Problems and tables on their way to the actors. Each is packed once, whatever its tasks."""

import threading
import time
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ray
from ray import cloudpickle

from tailbound.problem.model import Problem
from tailbound.tables.table import Table

INLINE_BYTES = 64_000  # anything larger travels through the object store
IDLE_TABLES = 32
STORED_SECONDS = 60  # how long an unused table keeps its room in the object store


@dataclass(frozen=True)
class PackedTable:
    shell: Table  # without its rows
    values: Any  # an array, a reference to one, or None where actors can map the file


@dataclass(frozen=True)
class PackedProblem:
    key: str
    content: Any  # a pickle, or a reference to one
    table: PackedTable | None


class PayloadCache:
    """What actors may keep. They drop whatever is no longer listed here."""

    def __init__(self, shared_disk: bool) -> None:
        self._shared_disk = shared_disk
        self._lock = threading.Lock()
        self._storing = threading.Lock()  # apart, since a large table takes seconds to store
        self._problems: dict[str, PackedProblem] = {}
        self._tables: dict[str, PackedTable] = {}
        self._users: Counter[str] = Counter()
        self._idle_since: dict[str, float] = {}  # of tables, oldest first

    def pack(self, problem: Problem) -> PackedProblem:
        """Each call is matched by one `release`."""
        content = pickled(problem.with_table(None))
        table = None if problem.table is None else self.pack_table(problem.table)
        packed = PackedProblem(problem.key, _sendable(content, len(content)), table)
        with self._lock:
            self._problems[packed.key] = packed
            self._users[f"problem {packed.key}"] += 1
        return packed

    def release(self, packed: PackedProblem) -> None:
        with self._lock:
            if self._last_user(f"problem {packed.key}"):
                del self._problems[packed.key]
        if packed.table is not None:
            self.release_table(packed.table.shell)

    def pack_table(self, table: Table) -> PackedTable:
        with self._lock:
            self._users[table.key] += 1
            self._idle_since.pop(table.key, None)
            if table.key in self._tables:
                return self._tables[table.key]
        shell = replace(table.for_workers(), values=np.empty((0, 0)))
        if self._shared_disk and table.path is not None:
            return self._tables.setdefault(table.key, PackedTable(shell, None))
        try:
            return self._store(table, shell)
        except BaseException:
            self.release_table(table)
            raise

    def release_table(self, table: Table) -> None:
        """A table from a file is likely to be used again, so it stays for a while."""
        with self._lock:
            if not self._last_user(table.key):
                return
            if table.path is None:
                self._tables.pop(table.key, None)
            elif table.key in self._tables:
                self._idle_since[table.key] = time.monotonic()

    def discard_table(self, key: str) -> None:
        with self._lock:
            if self._idle_since.pop(key, None) is not None:
                del self._tables[key]

    def expire(self) -> None:
        with self._lock:
            idle = list(self._idle_since.items())
        for place, (key, since) in enumerate(reversed(idle)):
            stale = not self._shared_disk and time.monotonic() - since > STORED_SECONDS
            if stale or place >= IDLE_TABLES:
                self.discard_table(key)

    def unlisted(self, problems: set[str], tables: set[str]) -> tuple[list[str], list[str]]:
        return (
            [key for key in problems if key not in self._problems],
            [key for key in tables if key not in self._tables],
        )

    def _store(self, table: Table, shell: Table) -> PackedTable:
        with self._storing:
            if table.key not in self._tables:
                values = _sendable(np.asarray(table.values), table.values.nbytes)
                self._tables[table.key] = PackedTable(shell, values)
            return self._tables[table.key]

    def _last_user(self, name: str) -> bool:
        self._users[name] -= 1
        if self._users[name]:
            return False
        del self._users[name]
        return True


def pickled(value: object) -> bytes:
    """Ray passes bytes as they are, which is much quicker than its own serialisation."""
    return bytes(cloudpickle.dumps(value))  # type: ignore[no-untyped-call]


def _sendable(value: object, size: int) -> object:
    return value if size <= INLINE_BYTES else ray.put(value)
