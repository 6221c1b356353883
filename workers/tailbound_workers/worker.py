"""One actor's life, seen from the server: a thread feeds it tasks, and one fetches its letters."""

import logging
import math
import os
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from queue import SimpleQueue
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, OutOfMemoryError, RayError, RayTaskError

from tailbound.errors import SolveFailed
from tailbound_workers.actor import HEARTBEAT_SECONDS, MOST_LINGERING, Solver
from tailbound_workers.link import Letter
from tailbound_workers.outcomes import failed
from tailbound_workers.payloads import PackedProblem, PackedTable, PayloadCache
from tailbound_workers.sharing import Account, FairQueue, Task

log = logging.getLogger(__name__)
MAX_LOSSES = 4
START_SECONDS = 300  # once it has a place
QUIET_SECONDS = 4  # without a heartbeat, after which an actor is given no new routine
FROZEN_SECONDS = 15  # and is replaced; doubled for each worker that its work has lost before
ACTOR: dict[str, Any] = {
    "num_cpus": 1,
    "scheduling_strategy": "SPREAD",
    "enable_task_events": False,
    "max_concurrency": 4 + MOST_LINGERING,  # besides: a task, the wait for letters, short calls
}
RemoteSolver: Any = ray.remote(**ACTOR)(Solver)


class Silent(RayError):
    """The actor is frozen, or has been given up."""


@dataclass(frozen=True)
class Work:
    problem: PackedProblem
    call: bytes
    shard: PackedTable | None = None  # that it reads


@dataclass(eq=False)
class Guest:
    """A routine on an actor."""

    losses: int  # of actors, under its earlier attempts
    letters: SimpleQueue[Letter | None] = field(default_factory=SimpleQueue)  # None: look up
    computing: bool = True  # rather than waiting for its tasks


class Worker:
    """`changed` is called when the actor becomes ready, and when it is gone."""

    def __init__(
        self,
        queue: FairQueue[Work],
        payloads: PayloadCache,
        embedded: bool,
        changed: Callable[[], None],
    ) -> None:
        self.ready = self.retired = self.lost = False
        self.failure: str | None = None  # why it never became ready
        self.node = ""
        self.preloads: deque[PackedTable] = deque()
        self.guests: dict[int, Guest] = {}
        self.actor = RemoteSolver.remote()
        self._task: Task[Work] | None = None
        self._silence = 0.0
        self._problems: set[str] = set()
        self._tables: set[str] = set()
        self._queue, self._payloads, self._changed = queue, payloads, changed
        self._home = os.path.expanduser("~") if embedded else None
        self._ending = threading.Lock()
        self._threads = [self._spawn(self._feed)]

    @property
    def gone(self) -> bool:
        return self.retired or self.lost or self.failure is not None

    @property
    def answering(self) -> bool:
        return self.ready and self._silence < QUIET_SECONDS

    @property
    def busy(self) -> bool:
        return self._task is not None or any(g.computing for g in list(self.guests.values()))

    def retire(self) -> None:
        """What it is running goes to another actor."""
        self._end(None)

    def join(self, timeout: float) -> None:
        for thread in self._threads:
            thread.join(timeout)

    def wait(self, reference: Any, seconds: float = math.inf) -> Any:
        """A call's answer. Time is counted in waits, since the server may be the one frozen."""
        waited = 0.0
        while not self.gone and waited < seconds:
            with suppress(GetTimeoutError):
                return ray.get(reference, timeout=HEARTBEAT_SECONDS)
            waited += HEARTBEAT_SECONDS
        raise Silent(f"it did not answer for {waited:g} s")

    def _spawn(self, work: Callable[[], None]) -> threading.Thread:
        def live() -> None:
            try:
                work()
            except Exception as error:
                self._end(error)

        thread = threading.Thread(target=live, name="worker", daemon=True)
        thread.start()
        return thread

    def _end(self, error: Exception | None) -> None:
        with self._ending:
            if self.gone:
                return
            if error is None:
                self.retired = True
            elif self.ready:
                self.lost = True
                log.warning("worker lost", extra={"reason": str(error)})
            else:
                known = isinstance(error, SolveFailed | Silent)
                self.failure = str(error) if known else "see the server's log"
                log.error("worker could not start", extra={"reason": str(error)})
            self.ready = False
        for guest in list(self.guests.values()):
            guest.letters.put(None)
        self._queue.wake()
        ray.kill(self.actor)
        self._changed()

    def _start(self) -> None:
        self.wait(self.actor.ping.remote())  # an actor that does not fit waits for a new node
        theirs, self.node = self.wait(self.actor.start.remote(self._home), START_SECONDS)
        if theirs != (ours := version("tailbound")):
            raise SolveFailed(f"it has Tailbound {theirs}, and the server has {ours}")
        with self._ending:
            self.ready = not self.gone
        self._threads.append(self._spawn(self._fetch))
        self._changed()

    def _fetch(self) -> None:
        while not self.gone:
            for number, letter in pickle.loads(self._heartbeat(self.actor.collect.remote())):
                if (guest := self.guests.get(number)) is not None:
                    guest.letters.put(letter)

    def _heartbeat(self, reference: Any) -> Any:
        while not self.gone:
            with suppress(GetTimeoutError):
                answer, self._silence = ray.get(reference, timeout=2 * HEARTBEAT_SECONDS), 0
                return answer
            self._silence += 2 * HEARTBEAT_SECONDS
            task, losses = self._task, [guest.losses for guest in list(self.guests.values())]
            if self._silence > FROZEN_SECONDS * 2 ** max([task.losses if task else 0, *losses]):
                break
        raise Silent(f"it did not answer for {self._silence:g} s")

    def _feed(self) -> None:
        self._start()
        previous: Account | None = None
        while not self.gone:
            task = self._queue.take(previous, HEARTBEAT_SECONDS, self._distracted, self._suits)
            previous = task.account if task else None
            if task is not None:
                self._attempt(task)
            elif self.preloads:
                with suppress(RayTaskError):  # the dataset was deleted meanwhile
                    self._hold(self.preloads[0])
                self.preloads.popleft()
                self._changed()
            self._drop_unlisted()

    def _distracted(self) -> bool:
        return self.gone or bool(self.preloads)

    def _suits(self, work: Work) -> bool:
        """A task goes to its shard, unless that has no keeper."""
        return work.shard is None or self._payloads.keepers.get(work.shard.key, self) is self

    def _attempt(self, task: Task[Work]) -> None:
        try:
            if task.losses or not self.answering:  # one that was dead already must not count
                self.wait(self.actor.ping.remote())
            self._task, start = task, time.monotonic()
            answer = self._run(task.work)
            self._queue.charge(task.account, time.monotonic() - start)
            _settle(task, answer)
        except RayTaskError as error:
            _settle(task, failed(error.cause))
        except RayError as error:
            task.losses += self._task is task and not self.retired
            if task.losses < MAX_LOSSES:
                self._queue.put([task])
            else:
                _settle(task, failed(_keeps_killing(error)))
            raise
        except Exception as error:
            _settle(task, failed(error))
        finally:
            self._task = None

    def _run(self, work: Work) -> bytes:
        problem, content, tables = work.problem, None, []
        if problem.key not in self._problems:
            content, tables = problem.content, [table.key for table in problem.tables]
            for table in problem.tables:
                self._hold(table)
        if work.shard is not None and self._payloads.keepers.get(work.shard.key) is self:
            self._hold(work.shard)
        answer: bytes = self.wait(self.actor.run.remote(problem.key, work.call, content, tables))
        self._problems.add(problem.key)
        return answer

    def _hold(self, table: PackedTable) -> None:
        if table.key not in self._tables:
            self.wait(self.actor.hold.remote(table.key, table.source))
            self._tables.add(table.key)

    def _drop_unlisted(self) -> None:
        problems, tables = self._payloads.unlisted(self, self._problems, self._tables)
        if problems or tables:
            self.wait(self.actor.drop.remote(problems, tables))
            self._problems.difference_update(problems)
            self._tables.difference_update(tables)


def _settle(task: Task[Work], outcome: bytes) -> None:
    with suppress(InvalidStateError):  # its job no longer waits
        task.outcome.set_result(outcome)


def _keeps_killing(error: RayError) -> SolveFailed:
    cause = "ran out of memory" if isinstance(error, OutOfMemoryError) else "crashed or was killed"
    return SolveFailed(
        f"The job's worker {cause} {MAX_LOSSES} times in a row on the same step, so the job was "
        "given up. Try fewer chains or a smaller table, or give the workers more memory."
    )
