"""The expectation."""

from dataclasses import dataclass
from typing import Any, Self

from tailbound.arrays import Array
from tailbound.problem.risk.measure import RiskMeasure, Weighting
from tailbound.problem.risk.tails import tail_of


@dataclass(frozen=True)
class Mean(RiskMeasure):
    name = title = "mean"
    parameters = ("value",)
    additive = True

    @classmethod
    def written(cls, *numbers: float) -> Self:
        return cls()

    @property
    def tail(self) -> float:
        return 1.0

    def weigh(self, losses: Array, probabilities: Array | None, count: int) -> Weighting:
        return tail_of(losses, probabilities, count, 0.0)

    @staticmethod
    def disutility(excess: Any) -> Any:
        return excess

    @staticmethod
    def marginal(excess: Any) -> Any:
        return 0.0 * excess + 1.0
