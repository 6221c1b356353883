"""The Ray actor: it keeps problems and tables, runs one task at a time, and hosts routines.

Numerical libraries size their thread pools on import, so they are imported after the limits
are set.
"""

import gc
import os
import pickle
import sys
import threading
from concurrent.futures import Future, InvalidStateError, wait
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

import ray

from tailbound_workers.outcomes import attempt
from tailbound_workers.threads import ONE_THREAD

if TYPE_CHECKING:
    from tailbound.problem.model import Problem
    from tailbound_workers.link import ActorLink, Letter

SWITCH_SECONDS = 0.001  # how long a computing thread may keep another from the interpreter
HEARTBEAT_SECONDS = 1.0
LINGER_SECONDS, MOST_LINGERING = 0.2, 4  # of calls that begin a routine


class Solver:
    def __init__(self) -> None:
        self._problems: dict[str, Problem] = {}
        self._tables: dict[str, Any] = {}
        self._links: dict[int, ActorLink] = {}
        self._outbox: SimpleQueue[tuple[int, Letter]] = SimpleQueue()
        self._lingering = threading.Semaphore(MOST_LINGERING)

    def ping(self) -> None:
        pass

    def start(self, home: str | None) -> tuple[str, str]:
        """Get ready, and say which version of Tailbound this is, and on which node."""
        if home is not None:
            os.environ["HOME"] = home  # where the kernel cache is, unlike an embedded Ray's own
        os.environ.update(ONE_THREAD, POLARS_MAX_THREADS="1")
        sys.setswitchinterval(SWITCH_SECONDS)
        from threadpoolctl import threadpool_limits

        from tailbound.driver.loop import warm_up
        from tailbound_workers import link, solving  # noqa: F401

        warm_up()
        threadpool_limits(1)
        gc.freeze()
        return version("tailbound"), ray.get_runtime_context().get_node_id()

    def hold(self, key: str, source: Any) -> None:
        """Keep a table's numbers, or one shard of them."""
        import numpy as np

        from tailbound_workers.parcels import touch

        if isinstance(values := self._tables.setdefault(key, self._opened(source)), np.ndarray):
            touch(values)

    def drop(self, problems: list[str], tables: list[str]) -> None:
        for key in problems:
            self._problems.pop(key, None)
        for key in tables:
            self._tables.pop(key, None)
        if tables:
            gc.collect()  # a problem's caches refer back to it, and it keeps its table's file

    def run(self, key: str, task: bytes, problem: bytes | Path | None, tables: list[str]) -> bytes:
        """The task's outcome. `problem` comes with the first task of its key."""
        if problem is not None:
            from tailbound_workers.parcels import unpack

            self._problems[key] = unpack(problem, [self._tables[table] for table in tables])
        return attempt(lambda: pickle.loads(task)(self._problems[key]))

    def begin(self, order: bytes, stored: list[Any] | None = None) -> bytes:
        """Start a routine. Each of `stored` is a reference that stands for a None in the order.

        The answer is its first letter if that comes soon, so that a small job takes one call.
        """
        from tailbound_workers.link import ActorLink, Ending

        first: Future[Letter] = Future()

        def post(letter: "Letter") -> None:
            try:
                first.set_result(letter)
            except InvalidStateError:
                self._outbox.put((number, letter))

        number, routine, key, parts, state = pickle.loads(order)
        link = self._links[number] = ActorLink(post, key)
        link.workers, link.cancelling = state

        def work() -> object:
            problem = self._unpacked(parts, stored or [])
            return pickle.loads(routine)(problem, link)

        def live() -> None:
            post(Ending(attempt(work)))
            del self._links[number]

        threading.Thread(target=live, daemon=True).start()
        if self._lingering.acquire(blocking=False):
            wait([first], LINGER_SECONDS)
            self._lingering.release()
        return pickle.dumps(None if first.cancel() else first.result(), pickle.HIGHEST_PROTOCOL)

    def steer(self, number: int, order: bytes) -> None:
        """Tell a routine how things stand, and give it a reply if there is one."""
        if (link := self._links.get(number)) is not None:
            link.workers, cancelling, abandoned, reply = pickle.loads(order)
            link.cancelling |= cancelling  # orders may overtake each other
            link.abandoned |= abandoned
            if reply is not None:
                link.reply(*reply)

    def collect(self) -> bytes:
        """What the routines have posted. It answers even if that is nothing, to show life."""
        letters = []
        with suppress(Empty):
            letters.append(self._outbox.get(timeout=HEARTBEAT_SECONDS))
            while True:
                letters.append(self._outbox.get_nowait())
        return pickle.dumps(letters, pickle.HIGHEST_PROTOCOL)

    def _unpacked(self, parts: list[tuple[str, Any]], stored: list[Any]) -> "Problem":
        from tailbound_workers.parcels import unpack

        fetched = iter(ray.get(stored) if stored else ())
        (_, content), *tables = [(k, next(fetched) if v is None else v) for k, v in parts]
        held = dict(self._tables)
        return unpack(content, [held[k] if k in held else self._opened(v) for k, v in tables])

    def _opened(self, source: Any) -> Any:
        from tailbound_workers.parcels import opened
        from tailbound_workers.sharded import Shard, ShardedFile, ShardedRows

        if isinstance(source, ShardedFile):
            return ShardedRows(source, self._tables)
        return source.load() if isinstance(source, Shard) else opened(source)
