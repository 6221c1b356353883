"""Whose task a free actor takes next: that of the job which has lately had the least."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

T = TypeVar("T")
HALF_LIFE = 10.0  # seconds in which past service fades by half, so that an old job never starves
PATIENCE = 0.2  # the share of a long task's time that an actor will wait for a quick job


@dataclass(eq=False)
class Account:
    """One job's use of the actors."""

    pending: deque["Task[Any]"] = field(default_factory=deque)
    open: bool = True
    last_seconds: float = 0  # how long its latest task took
    _served: float = 0
    _charged_at: float = 0

    def served(self, now: float) -> float:
        return float(self._served * 0.5 ** ((now - self._charged_at) / HALF_LIFE))

    def charge(self, seconds: float, now: float) -> None:
        self._served, self._charged_at = self.served(now) + seconds, now


@dataclass(eq=False)
class Task(Generic[T]):
    account: Account
    work: T
    outcome: Future[bytes] = field(default_factory=Future)
    losses: int = 0  # actors that died while running it


class FairQueue(Generic[T]):
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.completed = 0  # tasks
        self._clock = clock
        self._changed = threading.Condition()
        self._waiting: dict[Account, None] = {}

    def put(self, tasks: Iterable[Task[T]]) -> None:
        with self._changed:
            for task in tasks:
                task.account.pending.append(task)
                self._waiting[task.account] = None
            self._changed.notify_all()

    def charge(self, account: Account, seconds: float) -> None:
        with self._changed:
            self.completed += 1
            account.last_seconds = seconds
            account.charge(seconds, self._clock())

    def wake(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def take(
        self,
        previous: Account | None,
        timeout: float,
        interrupted: Callable[[], object],
        suits: Callable[[T], bool] = lambda _: True,
    ) -> Task[T] | None:
        """The next task for an actor that has just served `previous`, or None after `timeout`.

        Between two calls a quick job has nothing queued. An actor that always took what is there
        would make each of its calls wait for a long task, so it lingers, at the quick job's cost.
        """
        start = self._clock()
        with self._changed:
            while not interrupted() and (now := self._clock()) < start + timeout:
                task = self._next(now, suits)
                if task is None:
                    self._changed.wait(start + timeout - now)
                elif (
                    previous and (left := start + _patience(previous, task.account, now) - now) > 0
                ):
                    self._changed.wait(left)
                    previous.charge(self._clock() - now, self._clock())
                else:
                    task.account.pending.remove(task)
                    return task
        return None

    def _next(self, now: float, suits: Callable[[T], bool]) -> Task[T] | None:
        """The first suitable task of the least served job that has one."""
        for account in list(self._waiting):
            while account.pending and account.pending[0].outcome.cancelled():
                account.pending.popleft()
            if not account.pending:
                del self._waiting[account]
        accounts = sorted(self._waiting, key=lambda account: account.served(now))
        tasks = (task for account in accounts for task in account.pending)
        return next((t for t in tasks if not t.outcome.cancelled() and suits(t.work)), None)


def _patience(previous: Account, rival: Account, now: float) -> float:
    quick = previous.open and previous.last_seconds < rival.last_seconds / 2
    if quick and previous.served(now) < rival.served(now):
        return min(PATIENCE * rival.last_seconds, 0.1)
    return 0
