"""The expectation."""

from dataclasses import dataclass
from typing import Any, ClassVar

from tailbound.arrays import Array
from tailbound.problem.risk.measure import RiskMeasure, Weighting
from tailbound.problem.risk.tails import tail_of


@dataclass(frozen=True)
class Mean(RiskMeasure):
    name: ClassVar[str] = "mean"
    title: ClassVar[str] = "mean"
    parameters = ("value",)
    additive = True

    def weigh(self, losses: Array, probabilities: Array | None, count: int) -> Weighting:
        return tail_of(losses, probabilities, count, 1.0)

    @staticmethod
    def disutility(excess: Any, k: float) -> Any:
        return excess

    @staticmethod
    def marginal(excess: Any, k: float) -> Any:
        return 0.0 * excess + 1.0
