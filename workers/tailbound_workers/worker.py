"""One actor's life, seen from the server: a thread that starts it and feeds it tasks."""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError, RayTaskError

from tailbound.errors import SolveFailed
from tailbound_workers.actor import Solver
from tailbound_workers.payloads import PackedProblem, PackedTable, PayloadCache
from tailbound_workers.sharing import Account, FairQueue, Task

log = logging.getLogger(__name__)
MAX_LOSSES = 4
PING_SECONDS = 1.0
ACTOR: dict[str, Any] = {
    "num_cpus": 1,
    "scheduling_strategy": "SPREAD",
    "enable_task_events": False,
}
RemoteSolver: Any = ray.remote(**ACTOR)(Solver)


@dataclass(frozen=True)
class Work:
    problem: PackedProblem
    call: bytes


class Worker:
    """`changed` is called when the actor becomes ready, and when it is gone."""

    def __init__(
        self,
        queue: FairQueue[Work],
        payloads: PayloadCache,
        embedded: bool,
        changed: Callable[[], None],
    ) -> None:
        self.ready = False
        self.retired = False
        self.lost = False
        self.failure: str | None = None  # why it never became ready
        self.tables: set[str] = set()
        self.preloads: deque[PackedTable] = deque()
        self._problems: set[str] = set()
        self._queue, self._payloads, self._changed = queue, payloads, changed
        self._home = os.path.expanduser("~") if embedded else None
        self._actor = RemoteSolver.remote()
        self._thread = threading.Thread(target=self._live, name="worker", daemon=True)
        self._thread.start()

    @property
    def gone(self) -> bool:
        return self.retired or self.lost or self.failure is not None

    def retire(self) -> None:
        """A task that it is running goes to another actor."""
        self.retired, self.ready = True, False
        ray.kill(self._actor)
        self._queue.wake()

    def join(self, timeout: float) -> None:
        self._thread.join(timeout)

    def _live(self) -> None:
        try:
            self._start()
            self._changed()
            self._serve()
        except Exception as error:
            self._report(error)
        self.ready = False
        if not self.retired:
            ray.kill(self._actor)
            self._changed()

    def _start(self) -> None:
        theirs, ours = ray.get(self._actor.start.remote(self._home)), version("tailbound")
        if theirs != ours:
            raise SolveFailed(f"it has Tailbound {theirs}, and the server has {ours}")
        self.ready = not self.retired

    def _report(self, error: Exception) -> None:
        if self.retired:
            return
        if self.ready:
            self.lost = True
            log.warning("worker lost", extra={"reason": str(error)})
        else:
            self.failure = str(error) if isinstance(error, SolveFailed) else "see the server's log"
            log.error("worker could not start", extra={"reason": str(error)})

    def _serve(self) -> None:
        previous: Account | None = None
        while not self.retired:
            task = self._queue.take(previous, PING_SECONDS, lambda: self.retired or self.preloads)
            previous = task.account if task else None
            if task is not None:
                self._attempt(task)
            elif self.preloads:
                with suppress(RayTaskError):  # the dataset was deleted meanwhile
                    self._hold(self.preloads[0])
                self.preloads.popleft()
                self._changed()
            else:
                ray.get(self._actor.ping.remote())
            self._drop_unlisted()

    def _attempt(self, task: Task[Work]) -> None:
        suspect = False
        try:
            if task.losses:  # an actor that was dead already must not count against the task
                ray.get(self._actor.ping.remote())
            suspect = True
            start = time.monotonic()
            answer = self._run(task.work)
            self._queue.charge(task.account, time.monotonic() - start)
            with suppress(InvalidStateError):  # its job no longer waits
                task.outcome.set_result(answer)
        except RayTaskError as error:
            _fail(task, error)
        except RayError as error:
            task.losses += suspect and not self.retired
            if task.losses < MAX_LOSSES:
                self._queue.put([task])
            else:
                _fail(task, _keeps_killing(error))
            raise
        except Exception as error:
            _fail(task, error)

    def _run(self, work: Work) -> bytes:
        problem, content, table = work.problem, None, None
        if problem.key not in self._problems:
            content = problem.content
            if problem.table is not None:
                self._hold(problem.table)
                table = problem.table.shell.key
        answer: bytes = ray.get(self._actor.run.remote(problem.key, work.call, content, table))
        self._problems.add(problem.key)
        return answer

    def _hold(self, table: PackedTable) -> None:
        if table.shell.key not in self.tables:
            ray.get(self._actor.hold.remote(table.shell, table.values))
            self.tables.add(table.shell.key)

    def _drop_unlisted(self) -> None:
        problems, tables = self._payloads.unlisted(self._problems, self.tables)
        if problems or tables:
            self._actor.drop.remote(problems, tables)
            self._problems.difference_update(problems)
            self.tables.difference_update(tables)


def _fail(task: Task[Work], error: Exception) -> None:
    with suppress(InvalidStateError):
        task.outcome.set_exception(error)


def _keeps_killing(error: RayError) -> SolveFailed:
    cause = "ran out of memory" if isinstance(error, OutOfMemoryError) else "crashed or was killed"
    return SolveFailed(
        f"The job's worker {cause} {MAX_LOSSES} times in a row on the same step, so the job was "
        "given up. Try fewer chains or a smaller table, or give the workers more memory."
    )
