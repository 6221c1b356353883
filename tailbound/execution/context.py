"""What every part of a run shares: the problem, the pool, the clock and the way to be stopped."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, TypeVar

from tailbound.execution.observer import Observer
from tailbound.execution.pool import Pool
from tailbound.execution.shards import OnRows
from tailbound.problem.model import Problem

T = TypeVar("T")
SHRINKING = 6  # times, from the first bundles of tasks to the last


class Interrupted(Exception):
    def __init__(self, status: Literal["time_limit", "cancelled"]) -> None:
        self.status = status


@dataclass
class Context:
    """With no pool, tasks run on the calling thread."""

    problem: Problem
    pool: Pool | None = None
    observer: Observer = field(default_factory=Observer)
    deadline: float = float("inf")  # on the monotonic clock
    seconds: dict[str, float] = field(default_factory=dict)
    save_if_late: Callable[[], None] | None = None  # the driver's, for a checkpoint within a step
    _steady: bool = False

    @property
    def workers(self) -> int:
        return max(1, self.pool.workers) if self.pool else 1

    def check(self) -> None:
        if self.observer.cancelled():
            raise Interrupted("cancelled")
        if time.monotonic() > self.deadline:
            raise Interrupted("time_limit")
        if self._steady and self.save_if_late:
            self.save_if_late()

    @contextmanager
    def steady(self) -> Iterator[None]:
        """At each check inside, the run could go on from the method's state as it is."""
        self._steady = True
        try:
            yield
        finally:
            self._steady = False

    def run(self, tasks: Sequence[Callable[[Problem], T]], here: bool = False) -> list[T]:
        """`here` is for work so small that sending it would cost more than doing it."""
        if self.pool is not None and not here:
            return self.pool.run(self.problem, tasks, self.check)
        answers = []
        for task in tasks:
            self.check()
            answers.append(task(self.problem))
        return answers

    def run_bundled(self, tasks: Sequence[Callable[[Problem], T]], most: int) -> list[T]:
        """For tasks so short that sending each would be felt. Up to `most` travel as one, and
        fewer towards the end, so that the workers finish together."""
        least = min(math.ceil(most / SHRINKING), math.ceil(len(tasks) / self.workers))
        bundles, left = [], tasks
        while left:
            count = max(1, least, min(most, math.ceil(len(left) / (2 * self.workers - 1))))
            bundles.append(_bundled(left[:count]))
            left = left[count:]
        return [answer for each in self.run(bundles, here=len(tasks) == 1) for answer in each]

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.monotonic()
        try:
            yield
        finally:
            self.seconds[phase] = self.seconds.get(phase, 0.0) + time.monotonic() - start


def _bundled(tasks: Sequence[Callable[[Problem], T]]) -> Callable[[Problem], list[T]]:
    bundle = partial(_run_each, tasks=tasks)
    return OnRows(bundle, tasks[0].rows) if isinstance(tasks[0], OnRows) else bundle


def _run_each(problem: Problem, *, tasks: Sequence[Callable[[Problem], T]]) -> list[T]:
    return [task(problem) for task in tasks]
