"""The problem document. These models check its form; `build_problem` checks its meaning."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Numbers = float | list[float]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Sampler = Callable[[Any, int], Any]  # (numpy Generator, count) -> array


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid")


class VariableSpec(Section):
    size: Annotated[int, Field(ge=1)] | None = None
    like: str | None = None
    lower: Numbers | None = None
    upper: Numbers | None = None
    sum: float | None = None
    max_norm: NonNegative | None = None
    labels: list[str] | None = None
    start: Numbers | None = None


class DataSource(Section):
    file: str | None = None
    dataset: str | None = None


class ScenariosSpec(Section):
    file: str | None = None
    dataset: str | None = None
    columns: list[str] | None = None
    rows: list[list[float]] | None = None
    probability: str | None = None


class RandomSpec(BaseModel):
    """Table columns, a distribution (its parameters are the extra keys) or a named sampler."""

    model_config = ConfigDict(extra="allow")

    column: str | None = None
    columns: Literal["all"] | list[str] | None = None
    distribution: str | None = None
    sampler: str | None = None
    size: Annotated[int, Field(ge=1)] | None = None


class GivenConstants(Section):
    C_F: NonNegative | None = None
    C_G: NonNegative | list[NonNegative] | None = None
    D_G: NonNegative | list[NonNegative] | None = None
    P1: Positive | None = None


class Options(Section):
    method: Literal["adaptive", "planned"] = "adaptive"
    tolerance: Positive | None = None
    relative_tolerance: Positive | None = None
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.95
    chains: Annotated[int, Field(ge=1)] = 8
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    time_limit: Positive = 3600
    refine: bool = True
    warm_start: str | None = None
    iterations: Annotated[int, Field(ge=1)] | None = None
    gamma: Positive | None = None
    decay: Annotated[float, Field(gt=0.5, le=1)] | None = None
    dual_update: Literal["gauss_seidel", "jacobi"] = "gauss_seidel"
    dual_bound: NonNegative | None = None
    constants: GivenConstants = GivenConstants()
    slack: Positive = 1


class ProblemSpec(Section):
    name: str | None = None
    variables: dict[str, VariableSpec]
    data: dict[str, float | list[float] | list[list[float]] | DataSource] = {}
    scenarios: ScenariosSpec | None = None
    random: dict[str, RandomSpec] = {}
    define: dict[str, str] = {}
    minimize: str | None = None
    maximize: str | None = None
    subject_to: dict[str, str] = {}
    options: Options = Options()
