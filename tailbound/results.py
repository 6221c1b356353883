"""What users get back: plans, progress and results. An unknown figure is None, never NaN."""

import os
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from tailbound.presenting import presenter

Status = Literal[
    "optimal", "completed", "infeasible", "unbounded", "time_limit", "stalled", "cancelled"
]
Basis = Literal["derived", "given", "estimated"]
Values = float | list[float] | list[list[float]]
Figures = float | list[float | None] | list[list[float | None]] | None


class Model(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Shown(Model):
    """Prints as a report in a terminal and in a notebook. The installed presenter does the work."""

    def __repr__(self) -> str:
        return presenter().text(self)

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return presenter().html(self)

    def plot(self) -> Any:
        """A Plotly figure."""
        return presenter().figure(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv, .xlsx, .html or .json file."""
        presenter().save(self, path)


class Constants(Model):
    """The paper's constants, before the reformulation; lists have one entry per constraint row."""

    C_F: float
    C_G: list[float]
    D_G: list[float]
    dual_bound: float


class TailBound(Model):
    """Pr{error ≥ threshold} ≤ probability ≤ exp(−rate · chains), for the average of the chains."""

    threshold: float
    probability: float
    rate: float
    chains_needed: int | None = Field(description="For the requested confidence")
    basis: Basis = "derived"
    note: str = Field("", description="The bound in plain words")


class Plan(Shown):
    tolerance: float
    constants: Constants
    basis: dict[str, Basis]
    P1: float
    P2: float
    P3: float
    gamma: float
    eta: float | None
    iterations: int
    step_size: float
    expected_error: float | None
    chains: int
    samples: int
    estimated_seconds: float
    violation: dict[str, TailBound]
    suboptimality: TailBound | None
    summed_violation: TailBound | None = None
    warnings: list[str] = []

    def to_frame(self) -> Any:
        """A row for each bound on the chance of missing the tolerance."""
        return presenter().frame(self)


class Objective(Model):
    value: float | None
    bound: float | None
    gap: float | None
    tolerance: float | None


class Constraint(Model):
    """For a vector constraint each figure is a list, and for a matrix a list of rows."""

    value: Figures
    upper: Figures
    tolerance: Figures
    multiplier: Figures
    exceedance: Figures = Field(
        None, description="The share of scenarios in which the loss itself breaks the limit"
    )
    labels: list[str] | None = Field(None, description="Of a vector constraint's rows")
    column_labels: list[str] | None = Field(None, description="Of a matrix constraint's columns")


class Histogram(Model):
    edges: list[float]
    probabilities: list[float]


class RiskTerm(Model):
    """One risk term at the returned point. Only a `cvar` has `cvar` and `var`."""

    expression: str
    measure: str | None = Field(None, description="Its function's name")
    level: float | None = None
    value: Figures = None
    cvar: Figures
    var: Figures
    mean: Figures
    histogram: Histogram | None = Field(None, description="Of a scalar term's argument")


class Certificate(Model):
    kind: Literal["exact", "statistical"]
    confidence: float
    samples: int
    unseen_probability: float | None = Field(
        None, description="If statistical: an event rarer than this may have been missed"
    )
    no_recourse_probability: float | None = Field(
        None,
        description="If statistical, with a second stage: the most likely that a scenario with no "
        "feasible second stage can be, at the certificate's confidence",
    )


class SecondStage(Model):
    """One `recourse` block at the returned point. The tail is the worst 1 − level of its value."""

    mean: float | None = Field(description="Of the block's optimal value")
    tail_mean: float | None
    level: float
    variables: dict[str, Figures] = Field(description="The mean of each decision")
    tail_variables: dict[str, Figures] = Field(description="The same, over the tail")
    labels: dict[str, list[str]] = {}
    column_labels: dict[str, list[str]] = {}


class Estimate(Model):
    value: float | None
    standard_error: float | None = Field(
        description="How far `value` would move on other rows or samples like these"
    )


class EvaluatedConstraint(Model):
    """As in a result, `value` is the violation, and is negative where there is room."""

    value: Figures
    standard_error: Figures
    tolerance: Figures = Field(description="What is put down to rounding")
    exceedance: Figures = None
    holds: bool = Field(description="Whether every row is within its tolerance")
    labels: list[str] | None = None
    column_labels: list[str] | None = None


class EvaluatedRiskTerm(RiskTerm):
    standard_error: Figures


class Evaluation(Shown):
    """One decision's figures on a table, or on fresh samples."""

    sense: Literal["minimize", "maximize"]
    basis: Literal["table", "outcomes", "samples"] = Field(
        description="The table's rows, all joint outcomes of several sources, or fresh samples"
    )
    count: int = Field(description="Of those scenarios")
    objective: Estimate
    constraints: dict[str, EvaluatedConstraint]
    risk_terms: list[EvaluatedRiskTerm]
    defined: dict[str, Figures]
    defined_labels: dict[str, list[str]]
    column_labels: dict[str, list[str]]
    recourse: dict[str, SecondStage] = {}
    no_recourse: dict[str, float] = Field(
        {}, description="For each block that lacks one anywhere: the chance of no second stage"
    )
    scenarios: dict[str, list[int] | list[float | None] | list[str]] = Field(
        description="Columns with a row for each scenario, or for the first of them"
    )
    warnings: list[str]

    def to_frame(
        self,
        part: Literal[
            "scenarios", "constraints", "risk_terms", "defined", "recourse"
        ] = "scenarios",
    ) -> Any:
        """A pandas frame, or a Polars frame where pandas is not installed."""
        return presenter().frame(self, part)


class Decision(Model):
    """A point to evaluate. A result is one, and so is a mapping of its variables alone."""

    variables: dict[str, Values | dict[str, float] | dict[str, dict[str, float]]]
    labels: dict[str, list[str]] = {}
    column_labels: dict[str, list[str]] = {}


class Chain(Model):
    variables: dict[str, Values]
    iterations: int
    node: str


class Timing(Model):
    queue: float = 0
    compile: float = 0
    chains: float = 0
    certificate: float = 0
    total: float = 0


class Result(Shown):
    status: Status
    message: str
    sense: Literal["minimize", "maximize"] = "minimize"
    variables: dict[str, Values]
    labels: dict[str, list[str]]
    column_labels: dict[str, list[str]] = Field(
        {}, description="Of the columns of each matrix, in `variables` or in `defined`"
    )
    objective: Objective
    constraints: dict[str, Constraint]
    defined: dict[str, Figures] = Field(
        {}, description="The value of each `define` that is not random"
    )
    defined_labels: dict[str, list[str]] = Field({}, description="Of the rows of `defined`")
    conflict: list[str] | None = None
    risk_terms: list[RiskTerm]
    recourse: dict[str, SecondStage] = Field({}, description="For each second stage")
    holdout: Evaluation | None = Field(
        None, description="On the rows that `options.holdout` kept out of the solve"
    )
    certificate: Certificate
    chains: list[Chain]
    samples: int = Field(0, description="Scenarios drawn by the chains and the certificate")
    plan: Plan | None
    options: dict[str, Any]
    warnings: list[str]
    timing: Timing

    def to_frame(
        self,
        part: Literal[
            "variables", "constraints", "risk_terms", "defined", "recourse"
        ] = "variables",
    ) -> Any:
        """A pandas frame, or a Polars frame where pandas is not installed."""
        return presenter().frame(self, part)


class Progress(Model):
    fraction: float = 0
    phase: str = "starting"
    iterations: int = 0
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    violation: float | None = None
    seconds: float = 0
    seconds_left: float | None = None


class HistoryPoint(Model):
    """One round. `index` counts from 1; a resumed run may send an index again."""

    index: int
    seconds: float
    iterations: int
    objective: float | None
    bound: float | None
    violation: float | None
