"""A warm pool of actors that jobs share, and the lease through which one job uses it."""

import logging
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import ray

from tailbound.errors import SolveFailed
from tailbound.execution.pool import POLL_SECONDS
from tailbound.problem.model import Problem
from tailbound.tables.table import Table
from tailbound_workers.payloads import PackedProblem, PayloadCache, pickled
from tailbound_workers.sharing import Account, FairQueue, Task
from tailbound_workers.sizing import Elastic, Fixed
from tailbound_workers.worker import Work, Worker

T = TypeVar("T")
log = logging.getLogger(__name__)
SURVEY_SECONDS = 0.5
SILENCE_SECONDS = 5  # without word from the head, after which the pool is not ready
OUTAGE_SECONDS = 30  # without any worker, after which a job lets go of the pool
RETRY_SECONDS = 2


class NoWorkers(SolveFailed):
    """Every worker is gone, and none has come back."""


class RayPool:
    def __init__(self, sizing: Fixed | Elastic, embedded: bool) -> None:
        self.embedded = embedded
        self.losses = 0
        self.on_change: Callable[[], None] = lambda: None
        self._sizing = sizing
        self._queue: FairQueue[Work] = FairQueue()
        self._payloads = PayloadCache(shared_disk=embedded)
        self._workers: list[Worker] = []
        self._leases: set[Account] = set()
        self._changed = threading.Condition()
        self._wake = threading.Event()
        self._closed = self._demand = self._resting = False
        self._cores = 0
        self._failure: str | None = None
        self._busy_since: float | None = None
        self._used_at = self._heard_at = self._retry_at = time.monotonic()
        self._keeper = threading.Thread(target=self._keep, name="pool", daemon=True)
        self._keeper.start()

    @property
    def workers(self) -> int:
        return sum(worker.ready for worker in self._workers)

    @property
    def capacity(self) -> int:
        """The workers that a long job can expect."""
        return self._sizing.wanted(self._cores, busy=math.inf, idle=0)

    @property
    def silence(self) -> float:
        """Seconds since the head last listed this host as a live node."""
        if self.embedded and _embedded_head_has_died():
            return math.inf
        return time.monotonic() - self._heard_at

    def shortage(self) -> str | None:
        """What a new job would wait for, unless it is only that resting actors must wake."""
        if self.silence > SILENCE_SECONDS:
            return "the Ray head, which does not answer"
        if self.workers or (self._resting and self._cores):
            return None
        if self._failure is not None:
            return f"a worker: the last one could not start ({self._failure})"
        if not self._cores and not self.embedded:
            return "a worker: the Ray cluster has no node with a CPU"
        return "a worker to start"

    def demand(self, waiting: bool) -> None:
        """Say whether jobs are waiting for workers."""
        if waiting and not self._demand:
            self._wake.set()
        self._demand = waiting

    def wait_for_workers(self, timeout: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self.workers > 0, timeout)

    @contextmanager
    def lease(self, impatient: Callable[[], bool] = lambda: False) -> Iterator["Lease"]:
        """A job's share. While `impatient`, it does not wait for lost workers to come back."""
        lease = Lease(self, self._queue, self._payloads, impatient)
        self._leases.add(lease.account)
        try:
            yield lease
        finally:
            self._used_at = time.monotonic()
            self._leases.discard(lease.account)
            lease.close()

    def preload(self, table: Table) -> None:
        """Have the actors map a dataset's file before a job needs it."""
        if not self.embedded:
            return
        packed = self._payloads.pack_table(table)
        workers = [worker for worker in self._workers if worker.ready]
        for worker in workers:
            worker.preloads.append(packed)
        self._queue.wake()
        with self._changed:
            self._changed.wait_for(lambda: not any(w.ready and w.preloads for w in workers), 1)
        self._payloads.release_table(table)

    def discard(self, table_key: str) -> None:
        self._payloads.discard_table(table_key)

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._keeper.join(5)
        for worker in self._workers:
            worker.retire()
        for worker in self._workers:
            worker.join(5)

    def _announce(self) -> None:
        with self._changed:
            self._changed.notify_all()
        self._wake.set()
        self.on_change()

    def _keep(self) -> None:
        while not self._closed:
            self._wake.clear()
            try:
                if self._survey():
                    self._resize()
                self._payloads.expire()
            except Exception as error:
                log.warning("the cluster does not answer", extra={"reason": str(error)})
            self._wake.wait(SURVEY_SECONDS)

    def _survey(self) -> bool:
        nodes: list[dict[str, Any]] = ray.nodes()  # type: ignore[no-untyped-call]
        alive = {node["NodeID"]: node["Resources"] for node in nodes if node["Alive"]}
        if ray.get_runtime_context().get_node_id() not in alive:
            return False
        self._cores = sum(int(resources.get("CPU", 0)) for resources in alive.values())
        self._heard_at = time.monotonic()
        return True

    def _resize(self) -> None:
        now = time.monotonic()
        workers = sorted(self._survivors(now), key=lambda worker: not worker.ready)
        wanted = self._wanted(now)
        self._resting = wanted == 0
        while len(workers) > wanted and (self._resting or not workers[-1].ready):
            workers.pop().retire()
        self._workers = workers
        while len(workers) < wanted and now >= self._retry_at:
            workers.append(Worker(self._queue, self._payloads, self.embedded, self._announce))

    def _survivors(self, now: float) -> Iterator[Worker]:
        for worker in self._workers:
            if not worker.gone:
                self._failure = None if worker.ready else self._failure
                yield worker
            elif worker.failure is not None:
                self._failure, self._retry_at = worker.failure, now + RETRY_SECONDS
            else:
                self.losses += worker.lost

    def _wanted(self, now: float) -> int:
        if self._leases or self._demand:
            self._busy_since, self._used_at = self._busy_since or now, now
        else:
            self._busy_since = None
        busy = None if self._busy_since is None else now - self._busy_since
        return self._sizing.wanted(self._cores, busy, now - self._used_at)


def _embedded_head_has_died() -> bool:
    node: Any = ray._private.worker._global_node
    processes = {} if node is None else node.all_processes
    vital = [*processes.get("gcs_server", ()), *processes.get("raylet", ())]
    return any(each.process.poll() is not None for each in vital)


class Lease:
    """The library's `Pool`, for one job."""

    def __init__(
        self,
        pool: RayPool,
        queue: FairQueue[Work],
        payloads: PayloadCache,
        impatient: Callable[[], bool],
    ) -> None:
        self.account = Account()
        self._pool, self._queue, self._payloads, self._impatient = pool, queue, payloads, impatient
        self._packed: dict[str, PackedProblem] = {}

    @property
    def workers(self) -> int:
        return max(self._pool.workers, 1)

    def run(
        self, problem: Problem, tasks: Sequence[Callable[[Problem], T]], check: Callable[[], None]
    ) -> list[T]:
        if problem.key not in self._packed:
            self._packed[problem.key] = self._payloads.pack(problem)
        packed = self._packed[problem.key]
        queued = [Task(self.account, Work(packed, pickled(task))) for task in tasks]
        self._queue.put(queued)
        try:
            return self._collect(queued, check)
        finally:
            for task in queued:
                task.outcome.cancel()

    def close(self) -> None:
        self.account.open = False
        self._queue.wake()
        while self._packed:
            self._payloads.release(self._packed.popitem()[1])

    def _collect(self, tasks: list[Task[Work]], check: Callable[[], None]) -> list[Any]:
        answers, pending = {}, {task.outcome for task in tasks}
        staffed_at = time.monotonic()
        while pending:
            done, pending = wait(pending, POLL_SECONDS, FIRST_EXCEPTION)
            for outcome in done:
                answers[outcome], error = pickle.loads(outcome.result())
                if error is not None:
                    raise error
            if pending:
                check()
                if self._pool.workers:
                    staffed_at = time.monotonic()
                elif self._impatient() or time.monotonic() - staffed_at > OUTAGE_SECONDS:
                    raise NoWorkers("Every worker was lost, and none came back.")
        return [answers[task.outcome] for task in tasks]
