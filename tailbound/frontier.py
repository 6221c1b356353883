"""The answer to a sweep: one result for each value of a `data` number."""

from typing import Any

from tailbound.presenting import presenter
from tailbound.results import Model, Result, Shown

SOLVED = ("optimal", "completed")


class Point(Model):
    value: float
    status: str  # the result's, or `failed` or `cancelled` where there is none
    objective: float | None  # None unless the point is solved
    message: str
    result: Result | None

    @classmethod
    def of(cls, value: float, result: Result) -> "Point":
        return cls(
            value=value,
            status=result.status,
            objective=result.objective.value if result.status in SOLVED else None,
            message=result.message,
            result=result,
        )

    @classmethod
    def failed(cls, value: float, message: str) -> "Point":
        return cls(value=value, status="failed", objective=None, message=message, result=None)

    @classmethod
    def not_run(cls, value: float) -> "Point":
        message = "The sweep was stopped before this point."
        return cls(value=value, status="cancelled", objective=None, message=message, result=None)


class Frontier(Shown):
    parameter: str
    points: list[Point]

    def to_frame(self) -> Any:
        """A row for each point, with a column for each decision."""
        return presenter().frame(self)
