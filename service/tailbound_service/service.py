"""Everything that the API can ask for. Methods may block, and are safe on any thread."""

import logging
import threading
import time

from tailbound.errors import InvalidInput, invalid
from tailbound.inputs import sweep_values
from tailbound.jobs import History, Job, JobList, State, Sweep
from tailbound.planning.plan import admit, make_plan
from tailbound.problem.document import parse_spec
from tailbound.results import Plan
from tailbound_service.database import Database
from tailbound_service.datasets import Datasets
from tailbound_service.errors import Conflict
from tailbound_service.folder import RESERVE_BYTES, Checkpoints, free_bytes, require_room
from tailbound_service.intake import Checked, Intake
from tailbound_service.metrics import Metrics
from tailbound_service.run import Parts
from tailbound_service.scheduler import Scheduler
from tailbound_service.settings import Settings
from tailbound_service.store import JobStore
from tailbound_service.submissions import Data, Submission, Submissions, with_value
from tailbound_service.waiters import Waiters
from tailbound_workers.pool import RayPool

log = logging.getLogger(__name__)
DAY = 86400


class Service:
    def __init__(self, settings: Settings, database: Database, pool: RayPool) -> None:
        self.settings, self.pool = settings, pool
        self._folder = folder = settings.data_dir.resolve()
        self._store = JobStore(database)
        self._stopping = threading.Event()
        self.waiters = Waiters()
        self.metrics = Metrics(self._store, pool, folder)
        self.submissions = Submissions(database, settings.queue_size)
        self.datasets = Datasets(database, folder / "datasets", settings.limits, pool)
        self._intake = Intake(self.datasets, self._store, settings.limits)
        self._checkpoints = Checkpoints(folder / "checkpoints")
        parts = Parts(
            self._store,
            self.submissions,
            self._checkpoints,
            self._intake,
            pool,
            self.metrics,
            self._stopping,
        )
        self._scheduler = Scheduler(parts, settings.running_jobs, self._announce)

    def __enter__(self) -> "Service":
        self._store.requeue_running()
        self._checkpoints.keep_only(self._store.unended())
        self._scheduler.start()
        if (days := self.settings.retention_days) is not None:
            threading.Thread(target=self._retain, args=(days * DAY,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._scheduler.stop()

    def unready(self) -> str | None:
        """What a job submitted now would have to wait for."""
        if free_bytes(self._folder) < RESERVE_BYTES:
            return "disk space"
        return self.pool.shortage()

    def plan(self, problem: Data) -> Plan:
        return make_plan(self._intake.check(problem).problem, self.pool.capacity)

    def submit(self, submission: Submission) -> Job:
        if earlier := self.submissions.earlier(submission):
            return self.job(earlier)
        checked = self._intake.check(submission.problem)
        plan = admit(checked.problem, self.pool.capacity)
        return self.job(self._accept(submission, checked, plan))

    def submit_sweep(self, submission: Submission) -> Sweep:
        if earlier := self.submissions.earlier(submission):
            return self.submissions.sweep(earlier)
        sweep = self._accept(submission, self._check_sweep(submission), None)
        return self.submissions.sweep(sweep)

    def running(self, job: str) -> Job | None:
        """A running job, from memory. This never blocks."""
        run = self._scheduler.runs.get(job)
        return None if run is None else self._explained(run.job)

    def job(self, job: str) -> Job:
        return self.running(job) or self._explained(self._store.get(job))

    def jobs(self, state: State | None, limit: int, cursor: str | None) -> JobList:
        page = self._store.page(state, limit, cursor)
        page.jobs = [
            (job.state == "running" and self.running(job.id)) or self._explained(job)
            for job in page.jobs
        ]
        return page

    def problem(self, job: str) -> Data:
        return self.submissions.inputs(self._store.row(job))[0]

    def result(self, job: str) -> str:
        """The result as JSON."""
        found = self._store.get(job)
        if (result := self._store.result(job)) is not None:
            return result
        if found.state == "failed":
            raise Conflict(f"The job failed, and has no result. {found.error}")
        if found.state == "cancelled":
            raise Conflict("The job was cancelled before it began, and has no result.")
        raise Conflict(f"The job is {found.state}. Wait for it with GET /v1/jobs/{job}?wait=30.")

    def history(self, job: str, after: int) -> History:
        run = self._scheduler.runs.get(job)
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
        self.submissions.remove(job)

    def delete_sweep(self, sweep: str) -> None:
        self.submissions.remove(self.submissions.sweep(sweep).id)

    def _accept(self, submission: Submission, checked: Checked, plan: Plan | None) -> str:
        warm_start = self._intake.warm_start(checked)
        require_room(self._folder)
        accepted, new = self.submissions.add(
            submission, checked.spec.name, plan, warm_start, checked.datasets
        )
        if new:
            kind = "job" if submission.parameter is None else "sweep"
            log.info(f"{kind} accepted", extra={kind: accepted})
            self._scheduler.submitted(accepted, checked.problem if kind == "job" else None)
        return accepted

    def _check_sweep(self, sweep: Submission) -> Checked:
        """A refused value fails its own point. A problem refused throughout is a mistake."""
        parameter, most = sweep.parameter or "", self.settings.queue_size
        sweep_values(parse_spec(sweep.problem, self.settings.limits), parameter, sweep.values)
        if len(sweep.values) > most:
            raise invalid("values", f"A sweep has at most {most:,} values (TAILBOUND_QUEUE_SIZE).")
        ordered, refusals = sorted(sweep.values), []
        for value in [*ordered[:: len(ordered) // 16 + 1], ordered[-1]]:
            try:
                checked = self._intake.check(with_value(sweep.problem, parameter, value))
                admit(checked.problem, self.pool.capacity)
            except InvalidInput as error:
                refusals.append(error)
            else:
                return checked
        raise refusals[0]

    def _explained(self, job: Job) -> Job:
        if job.ended or (obstacle := self._scheduler.obstacle(job)) is None:
            return job
        progress = job.progress.model_copy(update={"phase": f"waiting for {obstacle}"})
        return job.model_copy(update={"waiting_for": obstacle, "progress": progress})

    def _announce(self, job: Job) -> None:
        self.waiters.notify(job.id)
        if job.sweep is not None:
            self.waiters.notify(job.sweep)

    def _retain(self, seconds: float) -> None:
        while not self._stopping.wait(min(max(seconds / 10, 0.5), 60)):
            before = time.time() - seconds
            try:
                removed = self.submissions.expire(before), self.datasets.expire(before)
            except Exception:
                log.exception("old records could not be removed")
            else:
                if any(removed):
                    log.info("expired", extra={"jobs": removed[0], "datasets": removed[1]})
