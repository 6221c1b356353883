"""What the REST API and its client say to each other, besides problems, plans and results."""

from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from tailbound.frontier import Frontier, Point
from tailbound.results import HistoryPoint, Plan, Progress, Result, Status
from tailbound.tables.report import TableReport

State = Literal["queued", "running", "finished", "failed", "cancelled"]
ErrorKind = Literal["invalid_input", "numerical", "failed"]
UNENDED: tuple[State, ...] = ("queued", "running")


class Job(BaseModel):
    id: str
    name: str | None
    state: State
    created_at: datetime
    started_at: datetime | None = None
    finished_at: datetime | None = None
    progress: Progress
    waiting_for: str | None = Field(None, description="What holds the job up, if anything")
    plan: Plan | None = None
    status: Status | None = Field(None, description="The result's status, once there is one")
    objective: float | None = Field(None, description="The result's objective value")
    error: str | None = Field(None, description="Why the job failed")
    error_kind: ErrorKind | None = None
    sweep: str | None = Field(None, description="The sweep that this job is a point of")

    @property
    def ended(self) -> bool:
        return self.state not in UNENDED


class JobList(BaseModel):
    jobs: list[Job]
    next: str | None = Field(description="The `cursor` of the next page")


class History(BaseModel):
    points: list[HistoryPoint]


class Dataset(TableReport):
    """An uploaded table, and how it was read."""

    id: str
    name: str
    size: int = Field(description="Bytes uploaded")
    created_at: datetime


class DatasetList(BaseModel):
    datasets: list[Dataset]
    next: str | None


class SweepRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    problem: dict[str, Any] | str = Field(description="A problem, or its text in YAML")
    parameter: str = Field(description="The name of a number under `data`")
    values: list[Annotated[float, Field(allow_inf_nan=False, strict=True)]] = Field(min_length=1)


class SweepPoint(BaseModel):
    value: float
    job: str
    state: State
    status: Status | None
    objective: float | None = Field(description="None where there is no feasible point to value")
    error: str | None = None


class Sweep(BaseModel):
    """`points` are in the order of the request's values."""

    id: str
    name: str | None
    parameter: str
    state: State
    created_at: datetime
    points: list[SweepPoint]

    @property
    def ended(self) -> bool:
        return self.state not in UNENDED

    def frontier(self, result_of: Callable[[str], Result]) -> Frontier:
        """`result_of` fetches a job's result."""

        def point(each: SweepPoint) -> Point:
            if each.status is not None:
                return Point.of(each.value, result_of(each.job))
            return Point.failed(each.value, each.error) if each.error else Point.not_run(each.value)

        return Frontier(parameter=self.parameter, points=list(map(point, self.points)))


class SweepList(BaseModel):
    sweeps: list[Sweep]
    next: str | None


class Submitted(BaseModel):
    items: list[Job | Sweep]
    next: str | None


class EvaluationRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    problem: dict[str, Any] | str | None = Field(None, description="A problem, or its text in YAML")
    point: dict[str, Any] | None = Field(None, description="A result, or its `variables` alone")
    job: str | None = Field(None, description="Gives the problem and the point, where left out")
    samples: int | None = Field(None, description="To draw, where scenarios cannot be listed")
    rows: int | None = Field(None, description="The most scenarios that get a row in the answer")


class FieldError(BaseModel):
    path: str
    message: str
    line: int | None = None


class ProblemDetails(BaseModel):
    """An error, after RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[FieldError] = []
