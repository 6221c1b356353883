"""Processes that do the server's reading and building, one call at a time each.

They are forked from a process that has loaded the library, so a new one is ready in milliseconds.
One that runs out of memory fails its own call and nothing else.
"""

import multiprocessing
import os
import pickle
import select
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing import forkserver
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import psutil

from tailbound_service.errors import Crashed, OutOfMemory
from tailbound_workers.outcomes import answer_of, attempt
from tailbound_workers.runtime import environment
from tailbound_workers.threads import ONE_THREAD

P = ParamSpec("P")
S = TypeVar("S")
T = TypeVar("T")
WATCH_SECONDS = 0.05
REST_SECONDS = 2
MOST_IDLE = 4
SWOLLEN_BYTES = 2**28  # of growth, after which a clerk is replaced
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def preload(*modules: str) -> None:
    """Start the process that clerks are forked from. It loads `modules` meanwhile."""
    multiprocessing.set_forkserver_preload(list(modules))
    with environment(ONE_THREAD | {"PYTHONSAFEPATH": "1"}):
        forkserver.ensure_running()


def memory_bytes() -> int:
    """Of the machine, or of the container."""
    sizes = [psutil.virtual_memory().total]
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return int(min(sizes))


class Clerks(Generic[S]):
    """Each clerk keeps what `setup` returns, and gives it to `rest` now and then.

    Those at work may grow by `allowance` bytes in all.
    """

    def __init__(self, setup: Callable[[], S], rest: Callable[[S], None], allowance: int) -> None:
        self._duties, self._allowance = (setup, rest), allowance
        self._lock = threading.Lock()
        self._idle: list[_Clerk] = []
        self._busy: set[_Clerk] = set()

    def call(self, work: Callable[Concatenate[S, P], T], *args: P.args, **named: P.kwargs) -> T:
        """`work(state, …)` in a clerk. The caller limits how many calls there are at once."""
        return self.watched(lambda: None, work, *args, **named)

    def watched(
        self,
        check: Callable[[], object],
        work: Callable[Concatenate[S, P], T],
        *args: P.args,
        **named: P.kwargs,
    ) -> T:
        """What `check` raises ends the call."""
        clerk, outcome = self._take(), None
        try:
            clerk.line.send((work, args, named))
            while not clerk.ready(WATCH_SECONDS):
                check()
                self._watch(clerk)
            outcome = clerk.line.recv_bytes()
        except (EOFError, OSError):
            raise Crashed from None
        finally:
            self._put_back(clerk, outcome is not None)
        try:
            answer: T = answer_of(outcome)
        except MemoryError:
            raise OutOfMemory from None
        return answer

    def close(self) -> None:
        with self._lock:
            clerks, self._idle = [*self._idle, *self._busy], []
        for clerk in clerks:
            clerk.kill()

    def _take(self) -> "_Clerk":
        with self._lock:
            while self._idle and self._idle[-1].ready(0):  # it has died
                self._idle.pop().dismiss()
            clerk = self._idle.pop() if self._idle else _Clerk(self._duties)
            self._busy.add(clerk)
        return clerk

    def _put_back(self, clerk: "_Clerk", sound: bool) -> None:
        sound = sound and clerk.measure() < SWOLLEN_BYTES
        with self._lock:
            self._busy.remove(clerk)
            if sound and len(self._idle) < MOST_IDLE:
                self._idle.append(clerk)
            else:
                clerk.dismiss()

    def _watch(self, clerk: "_Clerk") -> None:
        """Past the allowance the largest gives way, before the kernel ends a whole container."""
        own = clerk.measure()
        with self._lock:
            sizes = [each.growth for each in self._busy]
        if sum(sizes) > self._allowance and own == max(sizes):
            raise OutOfMemory


class _Clerk:
    def __init__(self, duties: tuple[object, object]) -> None:
        context = multiprocessing.get_context("forkserver")
        self.line, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, *duties), daemon=True)
        process.start()
        theirs.close()
        self._poll = select.poll()
        self._poll.register(self.line, select.POLLIN)
        self.growth = self._at_rest = 0
        self._process: psutil.Process | None = None
        with suppress(psutil.Error):
            self._process = psutil.Process(process.pid)
        self._at_rest, self.growth = self.measure(), 0

    def ready(self, seconds: float) -> bool:
        """Whether it answers or ends within this time."""
        return bool(self._poll.poll(1000 * seconds))

    def measure(self) -> int:
        """Its growth, without the pages of mapped files."""
        with suppress(psutil.Error):
            if self._process is not None:
                memory = self._process.memory_info()
                self.growth = memory.rss - getattr(memory, "shared", 0) - self._at_rest
        return self.growth

    def kill(self) -> None:
        with suppress(psutil.Error):
            if self._process is not None:
                self._process.kill()  # which checks that the id has not been reused

    def dismiss(self) -> None:
        self.kill()
        self.line.close()


def _serve(line: Connection, setup: Callable[[], S], rest: Callable[[S], None]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the server stops in order, and then we do
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")  # the kernel's first choice
    threading.Thread(target=_end_with_server, daemon=True).start()
    state = setup()

    def work(order: bytes) -> Any:
        call, args, named = pickle.loads(order)
        return call(state, *args, **named)

    with suppress(EOFError, OSError):
        while True:
            line.poll(None)
            due = time.monotonic() + REST_SECONDS
            while (left := due - time.monotonic()) > 0 and line.poll(left):
                line.send_bytes(attempt(partial(work, line.recv_bytes())))
            rest(state)


def _end_with_server() -> None:
    server = multiprocessing.parent_process()
    assert server is not None
    wait([server.sentinel])
    os._exit(0)
