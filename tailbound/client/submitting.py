"""Send a problem to a server, with the tables and arrays that it needs."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np
from pydantic import BaseModel

from tailbound.client.connection import Connection, ServiceError, check_header
from tailbound.client.handles import JobHandle, SweepHandle
from tailbound.client.uploads import upload
from tailbound.errors import InvalidInput, invalid, shorten
from tailbound.inputs import Inputs, sweep_values
from tailbound.jobs import Job, Sweep
from tailbound.problem.sparse_data import as_document, is_sparse
from tailbound.problem.spec import DataSource, TableSource
from tailbound.results import Decision, Evaluation, Plan, Result
from tailbound.tables.table import under

M = TypeVar("M", bound=BaseModel)
INLINE_NUMBERS = 10_000  # a larger array is uploaded


class _Submission:
    """One request and its uploads. All carry keys, so that sending any again does no harm."""

    def __init__(self, connection: Connection, inputs: Inputs, key: str | None) -> None:
        if key is not None:
            check_header("idempotency_key", key)
        self._connection, self._inputs = connection, inputs
        self._key = key or uuid4().hex
        self._datasets: list[str] = []

    def problem(self) -> dict[str, Any]:
        inputs, spec = self._inputs, self._inputs.spec
        for name in inputs.samplers:
            raise invalid(
                f"random.{name}",
                "A request never carries code. Use tailbound.solve, or name a sampler that is "
                "installed on the server.",
            )
        body = spec.model_dump(mode="json", exclude_unset=True)
        if inputs.warm_start is not None:
            _start_from(inputs.warm_start, body["variables"])
        if spec.scenarios is not None and spec.scenarios.file is not None:
            body["scenarios"] = self._uploaded("scenarios", spec.scenarios, inputs.scenarios)
        for name, source in spec.data.items():
            array = inputs.arrays.get(name)
            if isinstance(array, np.ndarray) and array.size <= INLINE_NUMBERS:
                body["data"][name] = array.tolist()
            elif is_sparse(array):
                body["data"][name] = as_document(array)
            elif isinstance(source, DataSource) and source.file is not None:
                body["data"][name] = self._uploaded(f"data.{name}", source, array)
        for name, entry in spec.random.items():
            if entry.file is not None:
                path = f"random.{name}"
                body["random"][name] = self._uploaded(path, entry, inputs.tables.get(path))
        return body

    def _uploaded(self, path: str, source: TableSource, table: Any) -> Any:
        key = sha256(f"{self._key} {path}".encode()).hexdigest()
        with under(path):
            table = self._inputs.origin.file(source.file or "") if table is None else table
            dataset = upload(self._connection, table, source.read_options(), key)
        self._datasets.append(dataset.id)
        entry = source.model_dump(mode="json", exclude_unset=True, exclude={"file"})
        return entry | {"dataset": dataset.id}

    def post(self, model: type[M], path: str, body: dict[str, Any]) -> M:
        content = json.dumps(body).encode()
        headers = {"Content-Type": "application/json", "Idempotency-Key": self._key}
        return self._connection.fetch(model, "POST", path, body=lambda: content, headers=headers)

    def discard(self) -> None:
        """The server keeps any upload that a job is using."""
        for dataset in self._datasets:
            with suppress(ServiceError):
                self._connection.send("DELETE", f"/v1/datasets/{dataset}", patience=0)


def _start_from(result: Result, variables: dict[str, Any]) -> None:
    """The server does not know a local result, so its point travels as each variable's `start`."""
    for name, variable in variables.items():
        if name not in result.variables:
            raise invalid("options.warm_start", f"That result has no variable '{shorten(name)}'.")
        variable["start"] = result.variables[name]


@contextmanager
def _submission(connection: Connection, inputs: Inputs, key: str | None) -> Iterator[_Submission]:
    submission = _Submission(connection, inputs, key)
    try:
        with inputs.origin.located():
            yield submission
    except InvalidInput:
        if key is None:  # under the caller's own key, the uploads may be an earlier job's
            submission.discard()
        raise


def request_plan(connection: Connection, inputs: Inputs) -> Plan:
    with _submission(connection, inputs, None) as submission:
        plan = submission.post(Plan, "/v1/plans", submission.problem())
    submission.discard()
    return plan


def request_evaluation(
    connection: Connection, inputs: Inputs, point: Decision, samples: int | None, rows: int | None
) -> Evaluation:
    counts = {"samples": samples, "rows": rows}
    asked = {"point": point.model_dump()} | {k: np.asarray(n).item() for k, n in counts.items()}
    with _submission(connection, inputs, None) as submission:
        body = {"problem": submission.problem(), **asked}
        evaluation = submission.post(Evaluation, "/v1/evaluations", body)
    submission.discard()
    return evaluation


def submit_job(connection: Connection, inputs: Inputs, key: str | None = None) -> JobHandle:
    with _submission(connection, inputs, key) as submission:
        job = submission.post(Job, "/v1/jobs", submission.problem())
    return JobHandle(connection, job.id, inputs.origin)


def submit_sweep(
    connection: Connection,
    inputs: Inputs,
    parameter: str,
    values: Iterable[float],
    key: str | None = None,
) -> SweepHandle:
    request = {"parameter": parameter, "values": sweep_values(inputs.spec, parameter, values)}
    with _submission(connection, inputs, key) as submission:
        sweep = submission.post(Sweep, "/v1/sweeps", {"problem": submission.problem(), **request})
    return SweepHandle(connection, sweep.id, inputs.origin)
