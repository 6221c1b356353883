"""A routine's line to the server.

A task is short and pure. A routine is a long computation that gives out tasks, such as a job's
driver. It runs on a thread of an actor, and the server only passes its tasks on to the others.
"""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Protocol, TypeVar

from tailbound.execution.pool import POLL_SECONDS, Pool
from tailbound.execution.shards import OnRows
from tailbound.problem.model import Problem
from tailbound_workers.outcomes import answer_of
from tailbound_workers.parcels import Parcel, pack, pickled

T = TypeVar("T")


class Link(Pool, Protocol):
    """What a routine is given besides its problem: a pool, and a way to talk to its caller."""

    @property
    def cancelled(self) -> bool:
        """Whether the caller wants it to wind up. Raises if the caller no longer listens."""

    def tell(self, news: object, confirmed: bool = False) -> None:
        """With `confirmed`, wait until the caller has dealt with the news."""


Routine = Callable[[Problem, Link], T]


@dataclass(frozen=True)
class Call:
    task: bytes
    row: int | None  # the first of the table's rows that it reads, if it reads a range

    @classmethod
    def of(cls, task: Callable[[Problem], object]) -> "Call":
        return cls(pickled(task), task.rows.start if isinstance(task, OnRows) else None)


@dataclass(frozen=True)
class Wave:
    """Tasks for the pool. `parcel` comes with the first on a problem that the routine made."""

    number: int
    problem: str  # its key
    calls: list[Call]
    parcel: Parcel | None


@dataclass(frozen=True)
class Withdrawal:
    number: int


@dataclass(frozen=True)
class News:
    number: int | None  # if it is to be confirmed
    content: bytes


@dataclass(frozen=True)
class Ending:
    outcome: bytes


Letter = Wave | Withdrawal | News | Ending


class Abandoned(Exception):
    """The server no longer waits for this routine."""


class ActorLink:
    """The routine's end. The server sets `workers`, `cancelling` and `abandoned`, and replies."""

    def __init__(self, post: Callable[[Letter], None], problem: str) -> None:
        self.workers, self.cancelling, self.abandoned = 1, False, False
        self._post = post
        self._sent = {problem}
        self._numbers = itertools.count()
        self._awaited: dict[int, Future[list[bytes]]] = {}

    def reply(self, number: int, outcomes: list[bytes]) -> None:
        if (future := self._awaited.get(number)) is not None:
            future.set_result(outcomes)

    @property
    def cancelled(self) -> bool:
        if self.abandoned:
            raise Abandoned
        return self.cancelling

    def tell(self, news: object, confirmed: bool = False) -> None:
        if confirmed:
            self._ask(News(number := next(self._numbers), pickled(news)), number, lambda: None)
        else:
            self._post(News(None, pickled(news)))

    def run(
        self, problem: Problem, tasks: Sequence[Callable[[Problem], T]], check: Callable[[], None]
    ) -> list[T]:
        if not tasks:
            return []
        parcel = None if problem.key in self._sent else pack(problem)
        wave = Wave(next(self._numbers), problem.key, list(map(Call.of, tasks)), parcel)
        self._sent.add(problem.key)
        try:
            outcomes = self._ask(wave, wave.number, check)
        except BaseException:
            self._post(Withdrawal(wave.number))
            raise
        return [answer_of(outcome) for outcome in outcomes]

    def _ask(self, letter: Letter, number: int, check: Callable[[], None]) -> list[bytes]:
        future = self._awaited[number] = Future()
        try:
            self._post(letter)
            while not wait([future], POLL_SECONDS).done:
                if self.abandoned:
                    raise Abandoned
                check()
            return future.result()
        finally:
            del self._awaited[number]
