"""Job records. A change of state is checked and written at once, and an ended job never changes."""

import json
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, RowMapping, bindparam, delete, func, insert, select, update

from tailbound.jobs import UNENDED, ErrorKind, Job, JobList, State
from tailbound.results import HistoryPoint, Plan, Status
from tailbound_service.database import Database
from tailbound_service.errors import NotFound, Superseded
from tailbound_service.schema import history, jobs, results

SOLVED = ("optimal", "completed")
IS_UNENDED = jobs.c.state.in_(UNENDED)
IS_RUNNING = jobs.c.state == "running"
BY_ID = select(jobs).where(jobs.c.id == bindparam("job"))
RESULT = select(results.c.result).where(results.c.job == bindparam("job"))
FIRST_OF_EACH = select(func.min(jobs.c.number)).where(IS_UNENDED).group_by(jobs.c.submission)
STARTABLE = (
    select(jobs.c.id, jobs.c.cancelling, jobs.c.attempts, jobs.c.started_at)
    .where(jobs.c.state == "queued", jobs.c.number.in_(FIRST_OF_EACH))
    .order_by(jobs.c.started_at.is_not(None), jobs.c.number)
)
START = (
    update(jobs)
    .where(jobs.c.id == bindparam("job"), jobs.c.state == "queued")
    .values(
        state="running",
        server=bindparam("owner"),
        fence=jobs.c.fence + 1,
        attempts=jobs.c.attempts + 1,
        started_at=func.coalesce(jobs.c.started_at, bindparam("now", type_=jobs.c.started_at.type)),
    )
    .returning(jobs)
)
FENCED = update(jobs).where(
    jobs.c.id == bindparam("job"), jobs.c.fence == bindparam("token"), IS_RUNNING
)
ADD_HISTORY, ADD_RESULT = insert(history), insert(results)
FORGET = delete(history).where(
    history.c.job == bindparam("job"), history.c.round >= bindparam("first")
)


def job_of(row: RowMapping) -> Job:
    progress, plan = row["progress"], row["plan"]
    return Job.model_validate(
        {
            **row,
            "progress": json.loads(progress) if progress else {"phase": row["state"]},
            "plan": plan and Plan.model_validate_json(plan),
            "sweep": None if row["position"] is None else row["submission"],
        }
    )


class JobStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.urgently = database.urgently

    def row(self, job: str) -> RowMapping:
        row = self._database.row(BY_ID, job=job)
        if row is None:
            raise NotFound("job")
        return row

    def get(self, job: str) -> Job:
        return job_of(self.row(job))

    def page(self, state: State | None, limit: int, cursor: str | None) -> JobList:
        query = select(jobs) if state is None else select(jobs).where(jobs.c.state == state)
        rows, rest = self._database.page(query, jobs.c.number, limit, cursor)
        return JobList(jobs=[job_of(row) for row in rows], next=rest)

    def counts(self) -> dict[str, int]:
        query = select(jobs.c.state, func.count().label("count")).group_by(jobs.c.state)
        return {row["state"]: row["count"] for row in self._database.rows(query)}

    def unended(self) -> set[str]:
        return {row["id"] for row in self._database.rows(select(jobs.c.id).where(IS_UNENDED))}

    def startable(self) -> Sequence[RowMapping]:
        """Queued jobs, those never started first. A sweep's points go one at a time."""
        return self._database.rows(STARTABLE)

    def result(self, job: str) -> str | None:
        row = self._database.row(RESULT, job=job)
        return None if row is None else str(row["result"])

    def neighbour(self, point: Mapping[str, Any]) -> str | None:
        """The result of the nearest solved point that comes before this one in its sweep."""
        earlier = self._database.row(
            select(jobs.c.id)
            .where(jobs.c.submission == point["submission"], jobs.c.number < point["number"])
            .where(jobs.c.status.in_(SOLVED))
            .order_by(jobs.c.number.desc())
            .limit(1)
        )
        return None if earlier is None else self.result(earlier["id"])

    def history(self, job: str, after: int) -> list[HistoryPoint]:
        query = select(history.c.point).where(history.c.job == job, history.c.round > after)
        rows = self._database.rows(query.order_by(history.c.round))
        return [HistoryPoint.model_validate_json(row["point"]) for row in rows]

    def start(self, job: str, server: str) -> RowMapping | None:
        """The job with a new fencing token, unless it is no longer queued."""
        with self._database.transaction() as connection:
            claim = {"job": job, "owner": server, "now": time.time()}
            return connection.execute(START, claim).mappings().first()

    def held_by(self, server: str) -> Sequence[RowMapping]:
        query = select(jobs.c.id, jobs.c.fence, jobs.c.cancelling)
        return self._database.rows(query.where(IS_RUNNING, jobs.c.server == server))

    def release(self, job: str, fence: int) -> None:
        with self._database.transaction() as connection:
            connection.execute(FENCED, {"job": job, "token": fence, "state": "queued"})

    def record(self, job: Job, fence: int, points: Iterable[HistoryPoint], **changes: Any) -> None:
        with self._database.transaction() as connection:
            self._record(connection, job, fence, points, changes)

    def finish(
        self,
        job: Job,
        fence: int,
        points: Iterable[HistoryPoint],
        status: Status,
        objective: float | None,
        result: str,
    ) -> Job:
        """The job as it is now stored."""
        changes = {
            "state": "cancelled" if status == "cancelled" else "finished",
            "finished_at": time.time(),
            "status": status,
            "objective": objective,
        }
        with self._database.transaction() as connection:
            self._record(connection, job, fence, points, changes)
            connection.execute(ADD_RESULT, {"job": job.id, "result": result})
        return Job.model_validate(vars(job) | changes | {"waiting_for": None})

    def fail(
        self, job: Job, fence: int, points: Iterable[HistoryPoint], kind: ErrorKind, error: str
    ) -> None:
        ending = {"state": "failed", "finished_at": time.time()}
        self.record(job, fence, points, **ending, error=error, error_kind=kind)

    def cancel(self, ids: Sequence[str], has_point: Callable[[str], bool]) -> list[Job]:
        """The jobs that end here. One that runs or has a point to keep is asked to wind up."""
        with self._database.transaction() as connection:
            pointless = jobs.c.id.in_([job for job in ids if not has_point(job)])
            ending = update(jobs).where(pointless, jobs.c.state == "queued").returning(jobs)
            rows = connection.execute(ending.values(state="cancelled", finished_at=time.time()))
            ended = [job_of(row) for row in rows.mappings()]
            asking = update(jobs).where(jobs.c.id.in_(ids), IS_UNENDED)
            connection.execute(asking.values(cancelling=True))
            self._publish(connection, *ids, *(job.sweep for job in ended))
        return ended

    def has_orphans(self, live: Sequence[str]) -> bool:
        return self._database.row(select(jobs.c.id).where(_orphaned(live)).limit(1)) is not None

    def requeue_orphans(self, connection: Connection, live: Sequence[str]) -> int:
        """A job whose server is gone does not run, whatever its record says."""
        orphans = update(jobs).where(_orphaned(live))
        return connection.execute(orphans.values(state="queued")).rowcount

    def _record(
        self,
        connection: Connection,
        job: Job,
        fence: int,
        points: Iterable[HistoryPoint],
        changes: dict[str, Any],
    ) -> None:
        values = changes | {
            "progress": job.progress.model_dump_json(),
            "plan": job.plan and job.plan.model_dump_json(),
        }
        if not connection.execute(FENCED, values | {"job": job.id, "token": fence}).rowcount:
            raise Superseded
        rows = [{"job": job.id, "round": p.index, "point": p.model_dump_json()} for p in points]
        if rows:  # an earlier write may have got further than its checkpoint
            connection.execute(FORGET, {"job": job.id, "first": rows[0]["round"]})
            connection.execute(ADD_HISTORY, rows)
        if "finished_at" in changes:
            self._publish(connection, job.id, job.sweep)

    def _publish(self, connection: Connection, *names: str | None) -> None:
        for name in set(filter(None, names)):
            self._database.publish(connection, name)


def _orphaned(live: Sequence[str]) -> Any:
    return IS_RUNNING & (jobs.c.server.is_(None) | jobs.c.server.not_in(live))
