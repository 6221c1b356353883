"""A client of the REST API, with the arguments, answers and errors of a local solve."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from pydantic import ValidationError

from tailbound.client.connection import Connection
from tailbound.client.handles import JobHandle, SweepHandle, list_jobs
from tailbound.client.submitting import request_evaluation, request_plan, submit_job, submit_sweep
from tailbound.client.uploads import upload
from tailbound.inputs import Origin, ProblemLike, gather
from tailbound.jobs import Dataset, Job, State
from tailbound.points import PointLike, decision_of
from tailbound.problem.document import explained
from tailbound.results import Evaluation, Plan
from tailbound.tables.options import ReadOptions


class Client:
    """`url` and `token` default to TAILBOUND_URL and TAILBOUND_TOKEN.

    While the server is restarting or busy, a request is sent again for up to `patience` seconds.
    """

    def __init__(
        self, url: str | None = None, token: str | None = None, *, patience: float = 300
    ) -> None:
        self._connection = Connection(url, token, patience)

    def __repr__(self) -> str:
        return f"Client({self._connection.url!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def submit(
        self,
        problem: ProblemLike,
        *,
        scenarios: Any = None,
        data: Mapping[str, Any] | None = None,
        random: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
        **options: Any,
    ) -> JobHandle:
        """Upload what the problem needs and queue it. The arguments are those of `solve`.

        `warm_start` takes a job, its id or a result. With your own `idempotency_key`, a script
        that is run again gets the first job back.
        """
        inputs = gather(problem, scenarios, data, random, _with_job_id(options))
        return submit_job(self._connection, inputs, idempotency_key)

    def plan(
        self,
        problem: ProblemLike,
        *,
        scenarios: Any = None,
        data: Mapping[str, Any] | None = None,
        random: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Plan:
        """The plan, with its time estimated for the server's workers."""
        inputs = gather(problem, scenarios, data, random, _with_job_id(options))
        return request_plan(self._connection, inputs)

    def evaluate(
        self,
        problem: ProblemLike,
        point: PointLike | JobHandle,
        *,
        scenarios: Any = None,
        data: Mapping[str, Any] | None = None,
        random: Mapping[str, Any] | None = None,
        samples: int | None = None,
        rows: int | None = None,
        **options: Any,
    ) -> Evaluation:
        """As `tailbound.evaluate`, on the server's workers. A job as the point is waited for."""
        inputs = gather(problem, scenarios, data, random, options)
        decision = decision_of(point.result() if isinstance(point, JobHandle) else point)
        return request_evaluation(self._connection, inputs, decision, samples, rows)

    def sweep(
        self,
        problem: ProblemLike,
        parameter: str,
        values: Iterable[float],
        *,
        scenarios: Any = None,
        data: Mapping[str, Any] | None = None,
        random: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
        **options: Any,
    ) -> SweepHandle:
        """Queue a job for each value of the `data` number `parameter`."""
        inputs = gather(problem, scenarios, data, random, _with_job_id(options))
        return submit_sweep(self._connection, inputs, parameter, values, idempotency_key)

    def upload(self, table: Any, **reading: Any) -> Dataset:
        """Store a file, frame or array, for many jobs to use. `reading` says how to read a file."""
        try:
            options = ReadOptions(**reading)
        except ValidationError as error:
            raise explained(error) from None
        if isinstance(table, str | os.PathLike):
            table = Origin().file(str(Path(table)))
        return upload(self._connection, table, options, uuid4().hex)

    def get_job(self, id: str) -> JobHandle:
        return JobHandle(self._connection, id)

    def get_sweep(self, id: str) -> SweepHandle:
        return SweepHandle(self._connection, id)

    def jobs(self, state: State | None = None, limit: int = 100) -> list[Job]:
        """The newest jobs first."""
        return list_jobs(self._connection, state, limit)


def _with_job_id(options: dict[str, Any]) -> dict[str, Any]:
    start = options.get("warm_start")
    return options | {"warm_start": start.id} if isinstance(start, JobHandle) else options
