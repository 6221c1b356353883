"""The largest loss over the scenarios of positive probability: a CVaR of a vanishing tail."""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.node import Node
from tailbound.problem.risk.measure import RiskMeasure, Weighting

VANISHING = 1e-100  # a rarer scenario counts in the value, but cannot make a bound tight


@dataclass(frozen=True)
class Worst(RiskMeasure):
    name, title, parameters = "worst", "worst loss", ("loss",)
    banded = True
    when_maximised = "The worst loss cannot be maximised. For the least gain, use -worst(-gain)."
    when_bounded_below = (
        "The worst loss cannot be bounded from below. To keep every gain above a floor, "
        "write worst(-gain) <= -floor."
    )
    why_no_plan = "its subgradients on one sample have no bound"

    @property
    def tail(self) -> float:
        return VANISHING

    def weigh(self, losses: Array, probabilities: Array | None, count: int) -> Weighting:
        possible = losses if probabilities is None else np.where(probabilities, losses, -np.inf)
        value = float(possible[row := possible.argmax()])
        return Weighting(value, value, np.array([row]), np.ones(1))

    def why_not_sampled(self, loss: Node) -> str:
        return (
            "no sample can show that it has met the worst case. Use cvar(loss, 0.999), or a "
            "table or a finite source"
        )
