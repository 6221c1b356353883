"""One stretch of a job's running, from its start or its checkpoint to an ending or a pause."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sqlalchemy import RowMapping
from sqlalchemy.exc import OperationalError

from tailbound.driver import loop as driver
from tailbound.errors import InvalidInput, NumericalError, SolveFailed, TailboundError
from tailbound.execution.observer import Observer
from tailbound.execution.pool import LocalPool, Pool
from tailbound.jobs import ErrorKind
from tailbound.planning.plan import admit
from tailbound.problem.model import Problem
from tailbound.results import HistoryPoint, Progress, Result
from tailbound_service.errors import DiskFull
from tailbound_service.folder import Checkpoints
from tailbound_service.intake import Intake
from tailbound_service.metrics import Metrics
from tailbound_service.store import JobStore, job_of
from tailbound_service.submissions import Submissions
from tailbound_workers.pool import NoWorkers, RayPool

log = logging.getLogger(__name__)
MAX_ATTEMPTS = 6
RETRY_SECONDS = 1
UNWRITABLE = (DiskFull, OSError, OperationalError)
GIVEN_UP = (
    f"The server or all its workers went down {MAX_ATTEMPTS} times in a row while this job ran "
    "without getting further, so it was given up. It may need more memory than there is."
)
UNEXPECTED = "The job met an internal error. The server's log has the details, under the job's id."


@dataclass(frozen=True)
class Parts:
    store: JobStore
    submissions: Submissions
    checkpoints: Checkpoints
    intake: Intake
    pool: RayPool
    metrics: Metrics
    stopping: threading.Event


class Paused(Exception):
    """The job goes back to the queue, and later resumes from its checkpoint."""


class Run(Observer):
    """Progress and history stay in memory, and are written down with each checkpoint."""

    wants_checkpoints = True

    def __init__(self, parts: Parts, row: RowMapping, must_yield: Callable[["Run"], bool]) -> None:
        self.job = job_of(row)
        self.cancelling: bool = row["cancelling"]
        self.attempts: int = row["attempts"]
        self.unsaved: list[HistoryPoint] = []
        self.started = time.monotonic()
        self._parts, self._row, self._must_yield = parts, row, must_yield
        self._resumed_from = self.job.progress

    def cancelled(self) -> bool:
        if self._parts.stopping.is_set():
            raise Paused
        return self.cancelling

    def progress(self, progress: Progress) -> None:
        fraction = max(progress.fraction, self._resumed_from.fraction)
        self.job.progress = progress.model_copy(update={"fraction": fraction})

    def history(self, point: HistoryPoint) -> None:
        self.unsaved.append(point)

    def checkpoint(self, state: bytes) -> None:
        try:
            self._parts.store.record(self.job, self.unsaved, attempts=1)
            self._parts.checkpoints.save(self.job.id, state)
        except UNWRITABLE as error:
            self._cannot_write(error, "disk space: it runs on, but cannot save its checkpoints")
            return
        self.unsaved, self.attempts, self.job.waiting_for = [], 1, None
        self._parts.metrics.checkpoints.inc()
        if self._must_yield(self):
            raise Paused

    def execute(self, problem: Problem | None) -> None:
        """`problem` saves building it again, if the job has only just been submitted."""
        try:
            self._finish(self._solve(problem))
        except Paused:
            self._pause(attempts=self.attempts - 1)
        except NoWorkers:
            self._pause(attempts=self.attempts)
        except TailboundError as error:
            self._fail(_kind_of(error), str(error))
        except MemoryError:
            self._fail("failed", "The job ran out of memory. Try fewer chains or a smaller table.")
        except Exception:
            log.exception("internal error", extra={"job": self.job.id})
            self._fail("failed", UNEXPECTED)

    def _solve(self, problem: Problem | None) -> Result:
        if self.attempts > MAX_ATTEMPTS:
            raise SolveFailed(GIVEN_UP)
        parts, job = self._parts, self.job
        data, start = parts.submissions.inputs(self._row)
        problem = problem or parts.intake.check(data).problem
        checkpoint = parts.checkpoints.load(job.id)
        if job.sweep is not None:
            start = parts.store.neighbour(self._row) or start
            job.plan = job.plan or admit(problem, parts.pool.capacity)
        warm_start = None if start is None else Result.model_validate_json(start)
        log.info("job resumed" if checkpoint else "job started", extra={"job": job.id})
        with self._pool() as pool:
            return driver.run(
                problem, job.plan, pool, self, warm_start=warm_start, checkpoint=checkpoint
            )

    @contextmanager
    def _pool(self) -> Iterator[Pool]:
        """A cancelled job only has to value its best point, which need not wait for a worker."""
        pool, stopping = self._parts.pool, self._parts.stopping
        if self.cancelling and not pool.workers:
            with LocalPool(1) as local:
                yield local
        else:
            with pool.lease(lambda: self.cancelling or stopping.is_set()) as lease:
                yield lease

    def _finish(self, result: Result) -> None:
        job = self.job
        result.timing.queue = self._row["started_at"] - self._row["created_at"]
        result.timing.total += result.timing.queue
        job.plan = result.plan or job.plan
        fraction = job.progress.fraction if result.status == "cancelled" else 1.0
        ending = {"fraction": fraction, "phase": result.status, "seconds_left": None}
        job.progress = job.progress.model_copy(update=ending)
        if self._persist(lambda: self._parts.store.finish(job, self.unsaved, result)):
            self._parts.metrics.queue_seconds.observe(result.timing.queue)
            self._ended(result.status)

    def _fail(self, kind: ErrorKind, error: str) -> None:
        self._set_phase("failed")
        error = error.encode(errors="replace").decode()
        if self._persist(lambda: self._parts.store.fail(self.job, self.unsaved, kind, error)):
            self._ended("failed", error=error)

    def _pause(self, attempts: int) -> None:
        self._set_phase("queued")
        store = self._parts.store
        self._persist(lambda: store.record(self.job, (), state="queued", attempts=attempts))
        log.info("job paused", extra={"job": self.job.id})

    def _set_phase(self, phase: str) -> None:
        update = {"phase": phase, "seconds_left": None}
        self.job.progress = self.job.progress.model_copy(update=update)

    def _ended(self, status: str, **details: str) -> None:
        seconds = time.time() - self._row["created_at"]
        self._parts.checkpoints.remove(self.job.id)
        self._parts.metrics.endings.labels(status).inc()
        self._parts.metrics.job_seconds.observe(seconds)
        facts = {"job": self.job.id, "status": status, "seconds": round(seconds, 3)}
        log.info("job ended", extra=facts | details)

    def _persist(self, write: Callable[[], None]) -> bool:
        """Keep trying until it is written. If the server stops first, the job runs again."""
        while True:
            try:
                write()
            except UNWRITABLE as error:
                self._cannot_write(error, "disk space: its outcome cannot be saved")
                if self._parts.stopping.wait(RETRY_SECONDS):
                    return False
            else:
                return True

    def _cannot_write(self, error: Exception, waiting_for: str) -> None:
        if self.job.waiting_for != waiting_for:
            log.error("cannot write", extra={"job": self.job.id, "reason": str(error)})
        self.job.waiting_for = waiting_for


def _kind_of(error: TailboundError) -> ErrorKind:
    if isinstance(error, InvalidInput):
        return "invalid_input"
    return "numerical" if isinstance(error, NumericalError) else "failed"
