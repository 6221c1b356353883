"""Job records. A change of state is checked and written at once, and an ended job never changes."""

import json
import time
from collections.abc import Iterable, Sequence
from typing import Any

from sqlalchemy import Connection, RowMapping, bindparam, func, insert, select, update

from tailbound.jobs import UNENDED, ErrorKind, Job, JobList, State
from tailbound.results import HistoryPoint, Plan, Result
from tailbound_service.database import Database
from tailbound_service.errors import NotFound
from tailbound_service.schema import history, jobs, results

SOLVED = ("optimal", "completed")
IS_UNENDED = jobs.c.state.in_(UNENDED)
BY_ID = select(jobs).where(jobs.c.id == bindparam("job"))
FIRST_OF_EACH = select(func.min(jobs.c.number)).where(IS_UNENDED).group_by(jobs.c.submission)
STARTABLE = (
    select(jobs.c.id, jobs.c.cancelling, jobs.c.attempts, jobs.c.started_at)
    .where(jobs.c.state == "queued", jobs.c.number.in_(FIRST_OF_EACH))
    .order_by(jobs.c.started_at.is_not(None), jobs.c.number)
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

    def row(self, job: str) -> RowMapping:
        row = self._database.row(BY_ID.params(job=job))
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
        row = self._database.row(select(results.c.result).where(results.c.job == job))
        return None if row is None else str(row["result"])

    def neighbour(self, point: RowMapping) -> str | None:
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

    def start(self, job: str) -> RowMapping:
        self._change(
            job,
            state="running",
            started_at=func.coalesce(jobs.c.started_at, time.time()),
            attempts=jobs.c.attempts + 1,
        )
        return self.row(job)

    def record(self, job: Job, points: Iterable[HistoryPoint], **changes: Any) -> None:
        with self._database.transaction() as connection:
            _record(connection, job, points, changes)

    def mark_cancelling(self, job: str) -> None:
        self._change(job, cancelling=True)

    def cancel_unstarted(self, ids: Sequence[str]) -> None:
        ended = update(jobs).where(jobs.c.id.in_(ids), jobs.c.state == "queued")
        with self._database.transaction() as connection:
            connection.execute(ended.values(state="cancelled", finished_at=time.time()))

    def finish(self, job: Job, points: Iterable[HistoryPoint], result: Result) -> None:
        content = result.model_dump_json()
        changes = {
            "state": "cancelled" if result.status == "cancelled" else "finished",
            "finished_at": time.time(),
            "status": result.status,
            "objective": result.objective.value,
        }
        with self._database.transaction() as connection:
            if _record(connection, job, points, changes):
                connection.execute(insert(results), {"job": job.id, "result": content})

    def fail(self, job: Job, points: Iterable[HistoryPoint], kind: ErrorKind, error: str) -> None:
        self.record(
            job, points, state="failed", finished_at=time.time(), error=error, error_kind=kind
        )

    def requeue_running(self) -> None:
        """After a restart nothing runs, whatever the records say."""
        with self._database.transaction() as connection:
            connection.execute(update(jobs).where(jobs.c.state == "running").values(state="queued"))

    def _change(self, job: str, **changes: Any) -> None:
        with self._database.transaction() as connection:
            connection.execute(update(jobs).where(jobs.c.id == job, IS_UNENDED).values(changes))


def _record(
    connection: Connection, job: Job, points: Iterable[HistoryPoint], changes: dict[str, Any]
) -> bool:
    values = changes | {
        "progress": job.progress.model_dump_json(),
        "plan": job.plan and job.plan.model_dump_json(),
    }
    changed = update(jobs).where(jobs.c.id == job.id, IS_UNENDED).values(values)
    if not connection.execute(changed).rowcount:
        return False
    rows = [{"job": job.id, "round": p.index, "point": p.model_dump_json()} for p in points]
    if rows:
        connection.execute(insert(history).prefix_with("OR REPLACE"), rows)
    return True
