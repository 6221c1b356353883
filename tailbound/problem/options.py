"""The `options` of a problem document."""

from typing import Annotated, Literal

from pydantic import (
    BeforeValidator,
    Field,
    field_validator,
)

from tailbound.problem.fields import (
    ONE_NUMBER,
    Count,
    Mistake,
    NonNegative,
    Positive,
    finite,
    mistake,
    nested,
)
from tailbound.problem.section import Section
from tailbound.tables.options import Text, not_boolean


def _non_negative(value: object) -> float:
    if (number := finite(value)) < 0:
        raise Mistake(f"Must be at least 0, not {number:g}.")
    return number


PerConstraint = Annotated[
    float | list[float], BeforeValidator(lambda value: nested(_non_negative, 1, value))
]


class GivenConstants(Section):
    example = "{C_F: 1.5}"

    C_F: NonNegative | None = None
    C_G: PerConstraint | None = None
    D_G: PerConstraint | None = None
    P1: Positive | None = None


class Options(Section):
    example = "{relative_tolerance: 1e-4}"

    method: Literal["adaptive", "planned"] = "adaptive"
    tolerance: Positive | None = None
    relative_tolerance: Positive | None = None
    confidence: Annotated[float, Field(gt=0, lt=1), ONE_NUMBER] = 0.95
    chains: Count = 8
    seed: Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(not_boolean)] = 0
    time_limit: Positive = 3600
    refine: bool = True
    warm_start: Text | None = None
    holdout: Annotated[float, Field(ge=0, lt=1), ONE_NUMBER] | None = None
    iterations: Count | None = None
    gamma: Positive | None = None
    decay: Annotated[float, Field(gt=0.5, le=1), ONE_NUMBER] | None = None
    dual_update: Literal["gauss_seidel", "jacobi"] = "gauss_seidel"
    dual_bound: NonNegative | None = None
    constants: GivenConstants = GivenConstants()
    slack: Positive = 1

    @field_validator("confidence", mode="before")
    @classmethod
    def _not_in_percent(cls, value: object) -> object:
        if isinstance(value, int | float) and 50 <= value < 100:
            raise mistake(f"Write the confidence as a fraction: {value / 100:g}, not {value:g}.")
        return value

    @field_validator("holdout", mode="before")
    @classmethod
    def _a_share(cls, value: object) -> object:
        if isinstance(value, int | float) and value > 1:
            raise mistake("Write the share of the rows to hold out as a fraction, such as 0.2.")
        return value
