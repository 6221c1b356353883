"""Jobs and sweeps on a server, by their ids."""

import time
from abc import ABC, abstractmethod
from functools import partial
from typing import Generic, TypeVar
from urllib.parse import quote

from tailbound.client.connection import Connection, ServiceError
from tailbound.display.progress import ProgressBar, of_sweep
from tailbound.errors import NumericalError, SolveFailed, TailboundError, invalid
from tailbound.frontier import Frontier
from tailbound.inputs import Origin
from tailbound.jobs import UNENDED, History, Job, JobList, Sweep
from tailbound.results import HistoryPoint, Progress, Result

Info = TypeVar("Info", Job, Sweep)
POLL_SECONDS = 0.5
PAGE = 100


class Handle(ABC, Generic[Info]):
    _route: str
    _model: type[Info]

    def __init__(self, connection: Connection, id: str, origin: Origin | None = None) -> None:
        if not id.strip(". "):
            raise invalid("id", "Give the id that the server answered with.")
        self.id = id
        self._connection = connection
        self._origin = origin or Origin()
        self._path = f"{self._route}/{quote(id, safe='')}"

    def __repr__(self) -> str:
        return f"<{self._model.__name__.lower()} {self.id} on {self._connection.url}>"

    def info(self, wait: float = 0) -> Info:
        """The state now, or after `wait` seconds if it has not ended by then."""
        return self._connection.fetch(self._model, "GET", self._path, params={"wait": wait})

    def cancel(self) -> None:
        """Stop, and keep the best answer so far. What has ended stays as it is."""
        try:
            self._connection.send("POST", f"{self._path}/cancel")
        except ServiceError as error:
            if error.status != 409:
                raise

    def delete(self) -> None:
        self._connection.send("DELETE", self._path)

    def _wait(self, timeout: float | None, progress: bool | None) -> Info:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        with ProgressBar(progress) as bar:
            while True:
                info = self.info(wait=max(0, min(POLL_SECONDS, deadline - time.monotonic())))
                if info.ended:
                    return info
                if time.monotonic() >= deadline:
                    raise TimeoutError(f"{self!r} is still {info.state}.")
                bar.update(self._progress(info))

    @abstractmethod
    def _progress(self, info: Info) -> Progress: ...


class JobHandle(Handle[Job]):
    _route, _model = "/v1/jobs", Job

    def result(self, timeout: float | None = None, progress: bool | None = None) -> Result:
        """Wait for the end. After a TimeoutError or Ctrl-C, the job goes on."""
        fetch = partial(self._connection.fetch, Result, "GET", f"{self._path}/result")
        started, first = time.monotonic(), POLL_SECONDS if timeout is None else timeout
        try:  # a short job then takes one request
            return fetch(params={"wait": max(0, min(POLL_SECONDS, first))})
        except ServiceError as error:
            if error.status != 409:
                raise
        job = self._wait(timeout and timeout - (time.monotonic() - started), progress)
        if job.status is None:
            with self._origin.located():
                raise _failure(job)
        return fetch()

    def history(self) -> list[HistoryPoint]:
        """The objective, bound and violation after each round so far."""
        return self._connection.fetch(History, "GET", f"{self._path}/history").points

    def _progress(self, info: Job) -> Progress:
        if info.waiting_for or info.state == "queued":
            return info.progress.model_copy(update={"phase": info.waiting_for or "queued"})
        return info.progress


def _failure(job: Job) -> TailboundError:
    message = job.error or f"The job was {job.state} before it had a result."
    if job.error_kind == "invalid_input":
        return invalid("", message)
    return NumericalError(message) if job.error_kind == "numerical" else SolveFailed(message)


class SweepHandle(Handle[Sweep]):
    _route, _model = "/v1/sweeps", Sweep

    def result(self, timeout: float | None = None, progress: bool | None = None) -> Frontier:
        """Wait for every point. After a TimeoutError or Ctrl-C, the sweep goes on."""
        sweep = self._wait(timeout, progress)
        return sweep.frontier(lambda job: JobHandle(self._connection, job).result(progress=False))

    def _progress(self, info: Sweep) -> Progress:
        done = sum(point.state not in UNENDED for point in info.points)
        return of_sweep(Progress(), min(done, len(info.points) - 1), len(info.points))


def list_jobs(connection: Connection, state: str | None, limit: int) -> list[Job]:
    jobs: list[Job] = []
    query = {"state": state} if state else {}
    while len(jobs) < limit:
        size = min(PAGE, limit - len(jobs))
        page = connection.fetch(JobList, "GET", "/v1/jobs", params={**query, "limit": size})
        jobs += page.jobs
        if page.next is None:
            break
        query["cursor"] = page.next
    return jobs
