"""One stretch of a job's running, from its start or its checkpoint to an ending or a pause."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from sqlalchemy import RowMapping
from sqlalchemy.exc import OperationalError

from tailbound.errors import InvalidInput, NumericalError, SolveFailed, TailboundError
from tailbound.jobs import ErrorKind, Job
from tailbound.results import HistoryPoint, Plan
from tailbound_service.clerks import Clerks
from tailbound_service.datasets import Scratch
from tailbound_service.desk import Built, Desk
from tailbound_service.errors import Crashed, DiskFull, OutOfMemory, Superseded, Unavailable
from tailbound_service.folder import Checkpoints
from tailbound_service.metrics import Metrics
from tailbound_service.store import JobStore, job_of
from tailbound_workers.lease import Lease, NoWorkers, WorkerLost
from tailbound_workers.pool import RayPool
from tailbound_workers.solving import Report, Solve, Solved

log = logging.getLogger(__name__)
MAX_ATTEMPTS = 6
RETRY_SECONDS = 1
UNWRITABLE = (DiskFull, Unavailable, OSError, OperationalError)
GIVEN_UP = (
    f"The job's worker crashed or its server went down {MAX_ATTEMPTS} times in a row before it got "
    "any further, so it was given up. It may need more memory than there is."
)
NO_MEMORY = "The job ran out of memory. Try fewer chains or a smaller table."
UNEXPECTED = "The job met an internal error. The server's log has the details, under the job's id."
Ready = tuple[Built, Scratch]


@dataclass(frozen=True)
class Parts:
    store: JobStore
    checkpoints: Checkpoints
    clerks: Clerks[Desk]
    pool: RayPool
    metrics: Metrics
    scratch: Callable[[], Scratch]
    stopping: threading.Event


class Paused(Exception):
    """The job goes back to the queue, and later resumes from its checkpoint."""


def lack(error: Exception) -> str:
    """What one of UNWRITABLE makes a job wait for."""
    return "the database" if isinstance(error, Unavailable) else "disk space"


class Run:
    """It listens to the job's driver, which is on an actor.

    Progress and history stay in memory, and are written down with each checkpoint. Every write
    carries the fencing token of this run, and is refused once another run has the job.
    """

    def __init__(self, parts: Parts, row: RowMapping, must_yield: Callable[["Run"], bool]) -> None:
        self.job = job_of(row)
        self.fence: int = row["fence"]
        self.cancelling: bool = row["cancelling"]
        self.attempts: int = row["attempts"]
        self.superseded = self.ended = False
        self.outcome: tuple[Job, str] | None = None  # the finished job and its result, once stored
        self.unsaved: list[HistoryPoint] = []
        self.started = time.monotonic()
        self._parts, self._row, self._must_yield = parts, row, must_yield
        self._resumed_from = self.job.progress
        self._lease: Lease | None = None

    @property
    def crowded(self) -> bool:
        """Whether its driver would have fewer neighbours on another actor."""
        worker = self._lease.worker if self._lease else None
        return worker is not None and self._parts.pool.crowding(worker) > 1

    def cancelled(self) -> bool:
        if self.superseded:
            raise Superseded
        if self._parts.stopping.is_set():
            raise Paused
        return self.cancelling

    def hear(self, report: Report) -> None:
        if report.progress is not None:
            fraction = max(report.progress.fraction, self._resumed_from.fraction)
            self.job.progress = report.progress.model_copy(update={"fraction": fraction})
        self.unsaved += report.history
        if report.checkpoint is not None:
            self._save(report.checkpoint)

    def execute(self, ready: Ready | None) -> None:
        """`ready` saves building the problem again, if this server accepted the job."""
        try:
            self._attempt(ready)
        except Superseded:
            log.warning("job taken over by another server", extra={"job": self.job.id})

    def _attempt(self, ready: Ready | None) -> None:
        try:
            self._finish(self._solve(ready or self._build()))
        except (Paused, NoWorkers):
            self._pause(attempts=self.attempts - 1)
        except (WorkerLost, Crashed):
            self._pause(attempts=self.attempts)
        except (DiskFull, Unavailable) as error:
            self._cannot_write(error, "it cannot be prepared")
            self._parts.stopping.wait(RETRY_SECONDS)
            self._pause(attempts=self.attempts - 1)
        except (MemoryError, OutOfMemory):
            self._fail("failed", NO_MEMORY)
        except TailboundError as error:
            self._fail(_kind_of(error), str(error))
        except Superseded:
            raise
        except Exception:
            log.exception("internal error", extra={"job": self.job.id})
            self._fail("failed", UNEXPECTED)

    def _build(self) -> Ready:
        if self.attempts > MAX_ATTEMPTS:
            raise SolveFailed(GIVEN_UP)
        parts, scratch = self._parts, self._parts.scratch()
        asked = dict(self._row), self.job.plan, parts.pool.capacity, scratch.path
        return parts.clerks.watched(self.cancelled, Desk.build, *asked), scratch

    def _solve(self, ready: Ready) -> Solved:
        parts, job, built = self._parts, self.job, ready[0]
        if job.plan is None and built.plan is not None:  # a sweep's point has none until now
            job.plan = Plan.model_validate_json(built.plan)
        checkpoint = parts.checkpoints.take_over(job.id, self.fence)
        queued = self._row["started_at"] - self._row["created_at"]
        solve = Solve(built.plan, built.warm_start, checkpoint, queued, built.known)
        log.info("job resumed" if checkpoint else "job started", extra={"job": job.id})
        if self.cancelling and (parts.pool.shortage() or not parts.pool.workers):
            return parts.clerks.watched(self.cancelled, Desk.wind_up, solve, built.parcel)
        with parts.pool.lease() as self._lease:
            return self._lease.host(solve, built.parcel, self, losses=self.attempts - 1)

    def _save(self, state: bytes) -> None:
        try:
            with self._parts.checkpoints.saving(self.job.id, self.fence, state):
                self._parts.store.record(self.job, self.fence, self.unsaved, attempts=1)
        except UNWRITABLE as error:
            self._cannot_write(error, "it runs on, but cannot save its checkpoints")
            return
        self.unsaved, self.attempts, self.job.waiting_for = [], 1, None
        self._parts.metrics.checkpoints.inc()
        if self._must_yield(self):
            raise Paused

    def _finish(self, solved: Solved) -> None:
        self.hear(solved.last)
        job, store = self.job, self._parts.store
        job.plan = solved.plan or job.plan
        fraction = job.progress.fraction if solved.status == "cancelled" else 1.0
        ending = {"fraction": fraction, "phase": solved.status, "seconds_left": None}
        job.progress = job.progress.model_copy(update=ending)
        outcome = solved.status, solved.objective, solved.result

        def write() -> None:
            self.outcome = store.finish(job, self.fence, self.unsaved, *outcome), solved.result

        if self._persist(write):
            queued = self._row["started_at"] - self._row["created_at"]
            self._parts.metrics.queue_seconds.observe(queued)
            self._ended(solved.status)

    def _fail(self, kind: ErrorKind, error: str) -> None:
        self._set_phase("failed")
        error, store = error.encode(errors="replace").decode(), self._parts.store
        if self._persist(lambda: store.fail(self.job, self.fence, self.unsaved, kind, error)):
            self._ended("failed", error=error)

    def _pause(self, attempts: int) -> None:
        self._set_phase("queued")
        store, changes = self._parts.store, {"state": "queued", "attempts": attempts}
        self._persist(lambda: store.record(self.job, self.fence, (), **changes))
        log.info("job paused", extra={"job": self.job.id})

    def _set_phase(self, phase: str) -> None:
        update = {"phase": phase, "seconds_left": None}
        self.job.progress = self.job.progress.model_copy(update=update)

    def _ended(self, status: str, **details: str) -> None:
        self.ended, seconds = True, time.time() - self._row["created_at"]
        self._parts.checkpoints.remove(self.job.id)
        self._parts.metrics.endings.labels(status).inc()
        self._parts.metrics.job_seconds.observe(seconds)
        facts = {"job": self.job.id, "status": status, "seconds": round(seconds, 3)}
        log.info("job ended", extra=facts | details)

    def _persist(self, write: Callable[[], None]) -> bool:
        """Keep trying until it is written. If the server stops first, the job runs again."""
        while True:
            try:
                self._parts.store.urgently(write) if self.cancelling else write()
            except UNWRITABLE as error:
                self._cannot_write(error, "its outcome cannot be saved")
                if self._parts.stopping.wait(RETRY_SECONDS):
                    return False
            else:
                return True

    def _cannot_write(self, error: Exception, consequence: str) -> None:
        waiting_for = f"{lack(error)}: {consequence}"
        if self.job.waiting_for != waiting_for:
            log.error("cannot write", extra={"job": self.job.id, "reason": str(error)})
        self.job.waiting_for = waiting_for


def _kind_of(error: TailboundError) -> ErrorKind:
    if isinstance(error, InvalidInput):
        return "invalid_input"
    return "numerical" if isinstance(error, NumericalError) else "failed"
