"""Conditional drawdown at risk (Chekhlov, Uryasev and Zabarankin), over a table's rows in order.

The drawdown is the least d ≥ 0 with dₛ ≥ dₛ₋₁ + hₛ and d₀ = 0, and CDaR(h) = CVaR(d). For q ≥ 0,

    Σ qₛ hₛ  ≤  Σ qₛ (dₛ − dₛ₋₁)  ≤  Σ [qₛ − qₛ₊₁]⁺ dₛ

so q is in the dual set if those falls are within the CVaR's caps, and add up to at most 1.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.expressions.node import Args, Node
from tailbound.problem.intervals import Interval
from tailbound.problem.risk.cvar import CVaR
from tailbound.problem.risk.measure import FullMeasure, checked_level
from tailbound.problem.risk.tails import tail_of


def drawdowns(losses: Array) -> tuple[Array, Indices]:
    """And the first row of each."""
    sums = np.append(0.0, np.cumsum(losses))
    least = np.minimum.accumulate(sums)
    firsts = np.maximum.accumulate(np.arange(len(sums)) * (sums == least))
    return (sums - least)[1:], firsts[1:]


@dataclass(frozen=True)
class CDaR(FullMeasure):
    level: float

    name, title, parameters = "cdar", "CDaR", ("loss", "level")
    why_no_plan = "it depends on the order of the rows, which single samples do not show"

    @classmethod
    def written(cls, *numbers: float) -> Self:
        return cls(checked_level(*numbers))

    @property
    def reported_level(self) -> float:
        return self.level

    def caps(self, chances: Array) -> Array:
        return (chances / (1 - self.level)).clip(max=2.0)

    def attained(self, losses: Array, chances: Array) -> tuple[float, float, Array]:
        depths, firsts = drawdowns(losses)
        tail = tail_of(depths, chances, len(losses), 1 - self.level)
        starts, ends = (
            np.bincount(rows, tail.shares, len(losses) + 1)
            for rows in (firsts[tail.rows], tail.rows + 1)
        )
        return tail.value, tail.threshold, np.cumsum(starts - ends)[:-1].clip(0)

    def admitted(self, shares: Array, chances: Array) -> tuple[Array, float]:
        """qₛ = min(qₛ, qₛ₊₁ + capₛ) from the last row back, and then scaled."""
        shares, caps = shares.clip(0).tolist(), self.caps(chances).tolist()
        later = fallen = 0.0
        for row in reversed(range(len(shares))):
            shares[row] = min(shares[row], later + caps[row])
            fallen, later = fallen + max(0.0, shares[row] - later), shares[row]
        return np.array(shares) / max(1.0, fallen), 0.0

    def why_not_sampled(self, loss: Node) -> str:
        return "a drawdown needs rows in order. Give a history as the scenario table"

    def bounds(self, args: Args) -> Interval:
        return Interval(np.zeros(args[0].size), np.where(args[0].bounds.high > 0, np.inf, 0.0))

    def warnings(self, text: str, scenarios: float | None) -> list[str]:
        return CVaR(self.level).warnings(text, scenarios)
