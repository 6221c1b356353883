"""Accepted requests, each with its job or its sweep's points."""

import hashlib
import json
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sqlalchemy import Connection, RowMapping, delete, exists, func, insert, or_, select

from tailbound.errors import invalid
from tailbound.jobs import UNENDED, State, Submitted, Sweep, SweepList, SweepPoint
from tailbound.results import Plan
from tailbound_service.database import Database, new_id
from tailbound_service.errors import Conflict, NotFound, QueueFull
from tailbound_service.schema import dataset_uses, datasets, jobs, submissions
from tailbound_service.store import IS_UNENDED, SOLVED, job_of

Data = dict[str, Any]
ENDINGS = {"solved": SOLVED, "uncertified": ("time_limit", "stalled")}
HEADINGS = select(
    *(submissions.c[name] for name in ("number", "id", "name", "parameter", "created_at"))
)
SWEEPS = HEADINGS.where(submissions.c.parameter.is_not(None))
POINTS = select(
    jobs.c.id.label("job"),
    *(jobs.c[name] for name in ("value", "state", "status", "objective", "error")),
).order_by(jobs.c.position)


@dataclass(frozen=True)
class Submission:
    """A job, or with `parameter` and `values` a sweep."""

    problem: Data
    key: str | None = None
    parameter: str | None = None
    values: Sequence[float] = ()

    @cached_property
    def digest(self) -> str | None:
        if self.key is None:
            return None
        content = json.dumps(
            [self.problem, self.parameter, self.values], sort_keys=True, default=str
        )
        return hashlib.sha256(content.encode()).hexdigest()


def with_value(problem: Data, parameter: str, value: float) -> Data:
    return problem | {"data": problem["data"] | {parameter: value}}


class Submissions:
    def __init__(self, database: Database, queue_size: int) -> None:
        self._database = database
        self._queue_size = queue_size

    def earlier(self, submission: Submission) -> str | None:
        return self._database.earlier(submissions, submission.key, submission.digest)

    def add(
        self,
        submission: Submission,
        name: str | None,
        plan: Plan | None,
        warm_start: str | None,
        uses: set[str],
    ) -> tuple[str, bool]:
        """The id, and whether it is new."""
        shared = {"id": new_id(), "name": name, "created_at": time.time()}
        record = shared | {
            "parameter": submission.parameter,
            "idempotency_key": submission.key,
            "digest": submission.digest,
            "problem": json.dumps(submission.problem, default=str),
            "warm_start": warm_start,
        }
        job = shared | {"submission": shared["id"], "state": "queued"}
        rows = _points(job, submission) or [job | {"plan": plan and plan.model_dump_json()}]
        with self._database.transaction() as connection:
            if earlier := self.earlier(submission):
                return earlier, False
            self._require_places(connection, len(rows))
            connection.execute(insert(submissions), record)
            connection.execute(insert(jobs), rows)
            _use(connection, str(shared["id"]), uses)
        return str(shared["id"]), True

    def inputs(self, job: RowMapping) -> tuple[Data, str | None]:
        """A job's problem, and the result that its request asked to start from."""
        row = self._database.row(select(submissions).where(submissions.c.id == job["submission"]))
        if row is None:
            raise NotFound("job")
        problem = json.loads(row["problem"])
        if row["parameter"] is not None:
            problem = with_value(problem, row["parameter"], job["value"])
        return problem, row["warm_start"]

    def sweep(self, sweep: str) -> Sweep:
        row = self._database.row(SWEEPS.where(submissions.c.id == sweep))
        if row is None:
            raise NotFound("sweep")
        return self._sweep_of(row)

    def sweeps(self, limit: int, cursor: str | None) -> SweepList:
        rows, rest = self._database.page(SWEEPS, submissions.c.number, limit, cursor)
        return SweepList(sweeps=[self._sweep_of(row) for row in rows], next=rest)

    def page(self, search: str, ending: str | None, limit: int, cursor: str | None) -> Submitted:
        """Those with a job whose name or id holds `search`, and that ended so."""
        texts = jobs.c.name, jobs.c.id, jobs.c.submission
        wanted = [or_(*(text.icontains(search, autoescape=True) for text in texts))] * bool(search)
        if ending is not None:
            wanted.append(
                (jobs.c.state == ending) | jobs.c.status.in_(ENDINGS.get(ending, [ending]))
            )
        query = HEADINGS.where(exists().where(jobs.c.submission == submissions.c.id, *wanted))
        rows, rest = self._database.page(query, submissions.c.number, limit, cursor)
        own = self._database.rows(select(jobs).where(jobs.c.id.in_([row["id"] for row in rows])))
        single = {row["id"]: job_of(row) for row in own}
        items = [self._sweep_of(r) if r["parameter"] else single.get(r["id"]) for r in rows]
        return Submitted(items=list(filter(None, items)), next=rest)

    def remove(self, submission: str) -> None:
        busy = select(jobs.c.id).where(jobs.c.submission == submission, IS_UNENDED).limit(1)
        with self._database.transaction() as connection:
            if connection.scalar(busy):
                raise Conflict("Only what has ended can be deleted. Cancel it first.")
            connection.execute(delete(submissions).where(submissions.c.id == submission))

    def expire(self, before: float) -> int:
        """Remove the jobs and sweeps that ended before this time."""
        kept = select(jobs.c.submission).where(IS_UNENDED | (jobs.c.finished_at >= before))
        with self._database.transaction() as connection:
            removal = delete(submissions).where(submissions.c.id.not_in(kept))
            return connection.execute(removal).rowcount

    def _require_places(self, connection: Connection, count: int) -> None:
        held = connection.scalar(select(func.count()).where(IS_UNENDED)) or 0
        if held + count > self._queue_size:
            raise QueueFull(
                f"The queue holds {held:,} of at most {self._queue_size:,} jobs, and has no room "
                f"for {count:,} more. Try again when some have ended."
            )

    def _sweep_of(self, row: RowMapping) -> Sweep:
        rows = self._database.rows(POINTS.where(jobs.c.submission == row["id"]))
        points = [SweepPoint.model_validate(dict(point)) for point in rows]
        for point in points:
            point.objective = point.objective if point.status in SOLVED else None
        state = _sweep_state({point.state for point in points})
        return Sweep.model_validate({**row, "state": state, "points": points})


def _points(job: Data, submission: Submission) -> list[Data]:
    """A sweep's jobs in the order of solving: by rising value."""
    prefix = f"{job['name']}: " if job["name"] else ""
    return [
        job
        | {"id": new_id(), "position": position, "value": value}
        | {"name": f"{prefix}{submission.parameter} = {value:.10g}"}
        for position, value in sorted(enumerate(submission.values), key=lambda pair: pair[1])
    ]


def _use(connection: Connection, submission: str, uses: Iterable[str]) -> None:
    for dataset in uses:
        if not connection.scalar(select(datasets.c.id).where(datasets.c.id == dataset)):
            raise invalid("dataset", "The dataset has just been deleted. Upload it again.")
        connection.execute(insert(dataset_uses), {"submission": submission, "dataset": dataset})


def _sweep_state(states: set[State]) -> State:
    if states.intersection(UNENDED):
        return "queued" if states == {"queued"} else "running"
    if "cancelled" in states:
        return "cancelled"
    return "finished" if "finished" in states else "failed"
