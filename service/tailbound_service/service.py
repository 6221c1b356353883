"""Everything that the API can ask for. Methods may block, and are safe on any thread."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

from tailbound.jobs import Dataset, History, Job, JobList, State, Submitted, Sweep
from tailbound.results import Plan
from tailbound.tables.options import ReadOptions
from tailbound_service import evaluations
from tailbound_service.clerks import Clerks, memory_bytes
from tailbound_service.database import Database
from tailbound_service.datasets import Datasets, Scratch
from tailbound_service.desk import Desk, Request
from tailbound_service.errors import Conflict, DiskFull, Unavailable, writing
from tailbound_service.folder import RESERVE_BYTES, Checkpoints, free_bytes, require_room
from tailbound_service.members import Members
from tailbound_service.metrics import Metrics
from tailbound_service.run import Parts, Run
from tailbound_service.scheduler import Scheduler
from tailbound_service.settings import Settings
from tailbound_service.store import JobStore
from tailbound_service.submissions import Data, Submissions
from tailbound_service.waiters import Waiters
from tailbound_workers.pool import RayPool

T = TypeVar("T")
log = logging.getLogger(__name__)
DAY = 86400
REQUEST_MEMORY_SHARE = 0.5


class Service:
    def __init__(self, settings: Settings, database: Database, pool: RayPool) -> None:
        self._folder = folder = settings.data_dir.resolve()
        self.settings, self.pool, self._database = settings, pool, database
        self._store = JobStore(database)
        self._members = members = Members(database, self._store)
        self._stopping = threading.Event()
        self.waiters = Waiters()
        self.metrics = Metrics(self._store, pool, folder, self.waiters)
        self.submissions = Submissions(database, settings.queue_size)
        self.datasets = Datasets(database, folder / "datasets", settings.limits)
        self._scratch = partial(Scratch, self.datasets.folder, members.me)
        self._checkpoints = Checkpoints(folder / "checkpoints")
        self._clerks = Clerks(
            partial(Desk, settings.model_copy(update={"data_dir": folder})),
            Desk.rest,
            settings.request_memory_bytes or int(REQUEST_MEMORY_SHARE * memory_bytes()),
        )
        self._parts = parts = Parts(
            self._store,
            self._checkpoints,
            self._clerks,
            pool,
            self.metrics,
            self._scratch,
            self._stopping,
        )
        self._scheduler = Scheduler(
            parts, settings.running_jobs, self._announce, members.me, database.shared
        )

    def __enter__(self) -> "Service":
        self._clerks.call(Desk.rest)  # so that one is ready
        self._members.join()
        self._tidy(self._members.live())
        self._scheduler.start()
        duties = [partial(self._database.attend, self._hear, self._stopping)]
        if self._database.shared:
            duties.append(partial(self._members.keep, self._tidy, self._stopping))
        if (days := self.settings.retention_days) is not None:
            duties.append(partial(self._retain, days * DAY))
        for duty in duties:
            threading.Thread(target=duty, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._scheduler.stop()
        self._clerks.close()
        with suppress(Unavailable, DiskFull):
            self._members.leave()

    def unready(self) -> str | None:
        """What a job submitted now would have to wait for."""
        if free_bytes(self._folder) < RESERVE_BYTES:
            return "disk space"
        return self.pool.shortage() if self._members.connected else "the database"

    def apart(self, work: Callable[..., T], *args: Any) -> T:
        """`work(*args)` in a clerk, for whatever grows with a request's size."""
        return self._clerks.call(Desk.apply, work, *args)

    @contextmanager
    def staging(self, size: int) -> Iterator[Path]:
        """A path for an upload of about this size, removed with whatever is left at it."""
        require_room(self.datasets.folder, size)
        scratch = self._scratch()
        try:
            with writing():
                scratch.path.mkdir()
                yield scratch.path / "content"
        finally:
            scratch.remove()

    def upload(self, file: Path, name: str, options: ReadOptions, key: str | None) -> Dataset:
        dataset, values = self._clerks.call(Desk.upload, file, name, options, key)
        self.pool.preload(values)
        return dataset

    def plan(self, request: Request) -> Plan:
        return self._clerks.call(Desk.plan, request, self.pool.capacity)

    def submit(self, request: Request) -> Job:
        scratch = self._scratch()
        accepted = self._clerks.call(Desk.submit, request, self.pool.capacity, scratch.path)
        if accepted.new:
            ready = (accepted.built, scratch) if accepted.built else None
            self._scheduler.submitted(accepted.id, ready)
        return self.job(accepted.id)

    def submit_sweep(self, request: Request) -> Sweep:
        accepted = self._clerks.call(Desk.submit_sweep, request, self.pool.capacity)
        if accepted.new:
            self._scheduler.wake()
        return self.submissions.sweep(accepted.id)

    def evaluate(self, request: Request, gone: Callable[[], bool]) -> str:
        """As JSON. The work ends when its caller is `gone`."""
        return evaluations.evaluate(self._parts, request, gone)

    def presented(self, kind: Literal["result", "sweep"], id: str, work: Callable[[Any], T]) -> T:
        """`work` on a job's result or a sweep's frontier, in a clerk."""
        if kind == "result":
            return self._clerks.call(Desk.present, work, self.result(id))
        if not (sweep := self.submissions.sweep(id)).ended:
            raise Conflict(f"The sweep is {sweep.state}. Wait with GET /v1/sweeps/{id}?wait=30.")
        return self._clerks.call(Desk.present, work, sweep)

    def running(self, job: str) -> Job | None:
        """A running job, from memory. This never blocks."""
        run = self.run_of(job)
        return None if run is None or run.superseded else self._explained(run.job)

    def run_of(self, job: str) -> Run | None:
        return self._scheduler.runs.get(job)

    def job(self, job: str) -> Job:
        return self.running(job) or self._explained(self._store.get(job))

    def jobs(self, state: State | None, limit: int, cursor: str | None) -> JobList:
        page = self._store.page(state, limit, cursor)
        page.jobs = list(map(self._current, page.jobs))
        return page

    def submitted(
        self, search: str, ending: str | None, limit: int, cursor: str | None
    ) -> Submitted:
        page = self.submissions.page(search, ending, limit, cursor)
        page.items = [self._current(each) if isinstance(each, Job) else each for each in page.items]
        return page

    def problem(self, job: str) -> str:
        """As JSON."""
        return self._clerks.call(Desk.problem, job)

    def draft(self, job: str, write: Callable[[Data], str]) -> tuple[str, Dataset | None]:
        """The problem as `write` gives it in a clerk, and its scenario table."""
        return self._clerks.call(Desk.draft, job, write)

    def stored_result(self, job: str) -> str | None:
        return self._store.result(job)

    def result(self, job: str) -> str:
        """The result as JSON."""
        if (result := self.stored_result(job)) is not None:
            return result
        found = self._store.get(job)
        if found.ended and (result := self.stored_result(job)) is not None:  # it ended just now
            return result
        if found.state == "failed":
            raise Conflict(f"The job failed, and has no result. {found.error}")
        if found.state == "cancelled":
            raise Conflict("The job was cancelled before it began, and has no result.")
        raise Conflict(f"The job is {found.state}. Wait for it with GET /v1/jobs/{job}?wait=30.")

    def history(self, job: str, after: int) -> History:
        run = self.run_of(job)
        unsaved = list(run.unsaved) if run else []
        stored = self._store.history(self._store.row(job)["id"], after)
        points = {point.index: point for point in stored + unsaved if point.index > after}
        return History(points=[points[index] for index in sorted(points)])

    def cancel(self, job: str) -> Job:
        if not self.job(job).ended:
            self._scheduler.cancel([job])
        return self.job(job)

    def cancel_sweep(self, sweep: str) -> Sweep:
        points = self.submissions.sweep(sweep).points
        self._scheduler.cancel([p.job for p in points if p.state in ("queued", "running")])
        return self.submissions.sweep(sweep)

    def delete(self, job: str) -> None:
        if (sweep := self._store.get(job).sweep) is not None:
            raise Conflict(f"The job is a point of sweep {sweep}. Delete the sweep instead.")
        self._database.urgently(partial(self.submissions.remove, job))

    def delete_sweep(self, sweep: str) -> None:
        self._database.urgently(partial(self.submissions.remove, self.submissions.sweep(sweep).id))

    def delete_dataset(self, dataset: str) -> None:
        self._database.urgently(partial(self.datasets.remove, dataset))

    def _current(self, job: Job) -> Job:
        return (job.state == "running" and self.running(job.id)) or self._explained(job)

    def _explained(self, job: Job) -> Job:
        if job.ended or (obstacle := self._scheduler.obstacle(job)) is None:
            return job
        progress = job.progress.model_copy(update={"phase": f"waiting for {obstacle}"})
        return job.model_copy(update={"waiting_for": obstacle, "progress": progress})

    def _announce(self, job: Job) -> None:
        self.waiters.notify(job.id)
        if job.sweep is not None:
            self.waiters.notify(job.sweep)

    def _hear(self, name: str | None) -> None:
        self.waiters.notify(name)
        if name is None or name in self._scheduler.runs:
            self._scheduler.wake()

    def _tidy(self, live: list[str]) -> None:
        """At the start, and whenever a server comes or goes."""
        if not self.pool.embedded and self._members.me in live:
            self.pool.place = live.index(self._members.me), len(live)
        self._checkpoints.keep_only(self._store.unended)
        self.datasets.remove_unrecorded(self._members.live)
        self._scheduler.wake()

    def _retain(self, seconds: float) -> None:
        while not self._stopping.wait(min(max(seconds / 10, 0.5), 60)):
            before = time.time() - seconds
            try:
                removed = [
                    self._database.urgently(partial(kind.expire, before))
                    for kind in (self.submissions, self.datasets)
                ]
            except Exception:
                log.exception("old records could not be removed")
            else:
                if any(removed):
                    log.info("expired", extra={"jobs": removed[0], "datasets": removed[1]})
