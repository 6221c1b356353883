"""Where work runs: the protocol that Ray actors implement, and threads in this process."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Protocol, TypeVar

from tailbound.problem.model import Problem

T = TypeVar("T")
POLL_SECONDS = 0.1


class Pool(Protocol):
    @property
    def workers(self) -> int:
        """How many tasks can run at once. It may change during a job."""

    def run(
        self, problem: Problem, tasks: Sequence[Callable[[Problem], T]], check: Callable[[], None]
    ) -> list[T]:
        """Call each task on the problem, and return the answers in the tasks' order.

        Tasks are pure, picklable and short, so a lost one is simply run again. `check` is called
        at least every POLL_SECONDS of waiting; what it or a task raises ends the call.
        """


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalPool:
    """Threads suffice, because kernels and NumPy release the interpreter lock."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or cores()
        self._threads = ThreadPoolExecutor(self.workers, "tailbound")

    def run(
        self, problem: Problem, tasks: Sequence[Callable[[Problem], T]], check: Callable[[], None]
    ) -> list[T]:
        futures = [self._threads.submit(task, problem) for task in tasks]
        try:
            while True:
                done, pending = wait(futures, POLL_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if not pending:
                    return [future.result() for future in futures]
                check()
        finally:
            for future in futures:
                future.cancel()

    def __enter__(self) -> "LocalPool":
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
