"""One job's use of the pool: its tasks, and the routine that gives them out."""

import itertools
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from queue import Empty
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import ray
from ray.exceptions import RayError, RayTaskError

from tailbound.errors import SolveFailed
from tailbound.execution.pool import POLL_SECONDS
from tailbound.problem.model import Problem
from tailbound_workers.link import Call, Ending, Letter, News, Routine, Wave, Withdrawal
from tailbound_workers.outcomes import answer_of
from tailbound_workers.parcels import Parcel, pack, pickled
from tailbound_workers.payloads import PackedProblem, PayloadCache
from tailbound_workers.sharing import Account, FairQueue, Task
from tailbound_workers.worker import Guest, Work, Worker

if TYPE_CHECKING:
    from tailbound_workers.pool import RayPool

T = TypeVar("T")
OUTAGE_SECONDS = 30  # without any worker, after which tasks are given up
NUMBERS = itertools.count()


class NoWorkers(SolveFailed):
    """There is no actor for the work, through no fault of its own."""


class WorkerLost(SolveFailed):
    """The routine's actor died or froze, and perhaps the routine was the cause."""


class Listener(Protocol):
    """A routine's caller. What these raise abandons the routine, and reaches `Lease.host`."""

    def cancelled(self) -> bool:
        """Asked at least every POLL_SECONDS."""

    def hear(self, news: Any) -> None: ...


class Lease:
    """It is the library's `Pool` for a driver in this process, or hosts a routine on an actor."""

    def __init__(self, pool: "RayPool", queue: FairQueue[Work], payloads: PayloadCache) -> None:
        self.account = Account()
        self.worker: Worker | None = None  # where its routine is
        self._pool, self._queue, self._payloads = pool, queue, payloads
        self._packed: dict[str, PackedProblem] = {}

    @property
    def workers(self) -> int:
        return max(self._pool.workers, 1)

    def run(
        self, problem: Problem, tasks: Sequence[Callable[[Problem], T]], check: Callable[[], None]
    ) -> list[T]:
        if problem.key not in self._packed:
            self.add(pack(problem))
        outcomes = self.give_out(problem.key, list(map(Call.of, tasks)))
        try:
            return self._collect(outcomes, check)
        finally:
            _withdraw(outcomes)

    def host(self, routine: Routine[T], parcel: Parcel, listener: Listener, losses: int = 0) -> T:
        """Run `routine(problem, link)` on the least busy actor, and return what it returns.

        `losses` counts the actors that were lost under earlier attempts at the same work.
        """
        packed, number, guest = self.add(parcel), next(NUMBERS), Guest(losses)
        self.worker = worker = self._pool.lodge(number, guest)
        try:
            answer: T = _Visit(self, worker, number, listener).last(routine, packed)
            return answer
        finally:
            del worker.guests[number]

    def add(self, parcel: Parcel) -> PackedProblem:
        if parcel.key not in self._packed:
            self._packed[parcel.key] = self._payloads.pack(parcel)
            self._pool.place_shards()
        return self._packed[parcel.key]

    def give_out(self, problem: str, calls: list[Call]) -> list[Future[bytes]]:
        packed = self._packed[problem]
        tasks = [Task(self.account, Work(packed, c.task, packed.shard_at(c.row))) for c in calls]
        self._queue.put(tasks)
        return [task.outcome for task in tasks]

    def close(self) -> None:
        self.account.open = False
        if self.account.last_seconds:  # an actor may be lingering for its next task
            self._queue.wake()
        while self._packed:
            self._payloads.release(self._packed.popitem()[1])

    def _collect(self, outcomes: list[Future[bytes]], check: Callable[[], None]) -> list[Any]:
        answers: dict[Future[bytes], Any] = {}
        pending, staffed_at = set(outcomes), time.monotonic()
        while pending:
            done, pending = wait(pending, POLL_SECONDS, FIRST_COMPLETED)
            answers |= {outcome: answer_of(outcome.result()) for outcome in done}
            if pending:
                check()
                if self._pool.workers:
                    staffed_at = time.monotonic()
                elif time.monotonic() - staffed_at > OUTAGE_SECONDS:
                    raise NoWorkers("Every worker was lost, and none came back.")
        return [answers[outcome] for outcome in outcomes]


class _Visit:
    """The server's end of a routine's link."""

    def __init__(self, lease: Lease, worker: Worker, number: int, listener: Listener) -> None:
        self._lease, self._worker, self._number, self._listener = lease, worker, number, listener
        self._guest = worker.guests[number]
        self._waves: dict[int, list[Future[bytes]]] = {}
        self._lock = threading.Lock()
        self._cancelled = listener.cancelled()

    def last(self, routine: Routine[Any], packed: PackedProblem) -> Any:
        letter = self._begin(routine, packed)
        try:
            while not isinstance(letter, Ending):
                if letter is not None:
                    self._read(letter)
                letter = self._next()
        except BaseException:
            self._steer(abandoned=True)
            raise
        finally:
            for number in list(self._waves):
                self._read(Withdrawal(number))
        return answer_of(letter.outcome)

    def _begin(self, routine: Routine[Any], packed: PackedProblem) -> Letter | None:
        parts = [("", packed.content), *((table.key, table.source) for table in packed.tables)]
        stored = [part for _, part in parts if isinstance(part, ray.ObjectRef)]
        parts = [(key, None if isinstance(part, ray.ObjectRef) else part) for key, part in parts]
        state = self._lease.workers, self._cancelled
        order = _plain((self._number, pickled(routine), packed.key, parts, state))
        if (worker := self._worker).gone:
            raise NoWorkers("The worker was gone before the work began.")
        try:
            first = worker.wait(worker.actor.begin.remote(order, *[stored] * bool(stored)))
        except RayTaskError:
            raise
        except RayError as error:
            raise self._loss() from error
        letter: Letter | None = pickle.loads(first)
        return letter

    def _loss(self) -> SolveFailed:
        if self._worker.retired:
            return NoWorkers("The worker was released.")
        return WorkerLost("The worker crashed, froze or ran out of memory.")

    def _next(self) -> Letter:
        while True:
            if self._listener.cancelled() and not self._cancelled:
                self._cancelled = True
                self._steer()
            with suppress(Empty):
                if (letter := self._guest.letters.get(timeout=POLL_SECONDS)) is not None:
                    return letter
            if self._worker.gone:
                raise self._loss()

    def _read(self, letter: Wave | Withdrawal | News) -> None:
        if isinstance(letter, News):
            self._listener.hear(pickle.loads(letter.content))
            if letter.number is not None:
                self._steer((letter.number, []))
        elif isinstance(letter, Withdrawal):
            _withdraw(self._end_wave(letter.number) or [])
        else:
            self._give_out(letter)

    def _give_out(self, wave: Wave) -> None:
        """The thread that settles the last task sends the outcomes back, unread."""
        if wave.parcel is not None:
            self._lease.add(wave.parcel)
        self._guest.computing = False
        outcomes = self._waves[wave.number] = self._lease.give_out(wave.problem, wave.calls)
        settled = itertools.count(1)

        def count(_: Future[bytes]) -> None:
            if next(settled) == len(outcomes) and (done := self._end_wave(wave.number)):
                self._steer((wave.number, [outcome.result() for outcome in done]))

        for outcome in outcomes:
            outcome.add_done_callback(count)

    def _end_wave(self, number: int) -> list[Future[bytes]] | None:
        with self._lock:
            outcomes = self._waves.pop(number, None)
            self._guest.computing = not self._waves
        return outcomes

    def _steer(self, reply: tuple[int, list[bytes]] | None = None, abandoned: bool = False) -> None:
        if not self._worker.gone:
            order = self._lease.workers, self._cancelled, abandoned, reply
            self._worker.actor.steer.remote(self._number, _plain(order))


def _plain(order: object) -> bytes:
    return pickle.dumps(order, pickle.HIGHEST_PROTOCOL)


def _withdraw(outcomes: list[Future[bytes]]) -> None:
    for outcome in outcomes:
        outcome.cancel()
