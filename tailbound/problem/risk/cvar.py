"""Conditional value at risk, as Rockafellar and Uryasev define it. At level δ,

CVaR(h) = min over u of u + E[h − u]⁺/(1 − δ) = max of Σ qₛ hₛ over Σ qₛ = 1, 0 ≤ qₛ ≤ pₛ/(1 − δ)
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.node import Args
from tailbound.problem.risk.measure import RiskMeasure, Weighting, checked_level
from tailbound.problem.risk.tails import tail_of

THIN_TAIL = 10  # rows; fewer are worth a warning
LOW_LEVEL = 0.1  # up to which the user has probably written the tail's probability


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    level: float

    name, title, banded = "cvar", "CVaR", True
    parameters = ("loss", "level")
    when_maximised = (
        "A CVaR cannot be maximised. For the worst gains, maximize -cvar(-gain, level)."
    )
    when_bounded_below = (
        "A CVaR cannot be bounded from below. To keep the worst gains above a floor, "
        "write cvar(-gain, level) <= -floor."
    )

    @classmethod
    def written(cls, *numbers: float) -> Self:
        return cls(checked_level(*numbers))

    @property
    def reported_level(self) -> float:
        return self.level

    @property
    def tail(self) -> float:
        return 1 - self.level

    def weigh(self, losses: Array, probabilities: Array | None, count: int) -> Weighting:
        return tail_of(losses, probabilities, count, self.tail)

    def of_standard(self, df: float) -> tuple[float, float] | None:
        """With the δ-quantile q and the density f: f(q)/(1 − δ) · (df + q²)/(df − 1)."""
        from scipy import stats  # slow to import, and tables do not need it

        if self.level == 0:
            return None  # it has no finite threshold
        law = stats.norm() if df == np.inf else stats.t(df)
        quantile = float(law.isf(self.tail))
        heaviness = (1 + quantile**2 / df) / (1 - 1 / df)
        return float(law.pdf(quantile)) / self.tail * heaviness, quantile

    def warnings(self, text: str, scenarios: float | None) -> list[str]:
        found = []
        if 0 < self.level <= LOW_LEVEL:
            found.append(
                f"'{text}' averages the worst {100 * self.tail:g}% of scenarios. "
                f"If you mean the worst {100 * self.level:g}%, write the level as {self.tail:g}."
            )
        if scenarios is not None and (size := self.tail * scenarios) < THIN_TAIL - 1e-9:
            found.append(
                f"The tail of '{text}' holds only about {size:.3g} rows of the table. The "
                "answer fits those rows; if they are a sample, use more or a lower level."
            )
        return found

    def why_not_convex(self, args: Args) -> str:
        return (
            "cvar needs a convex loss. "
            "For the lower tail of a concave gain, use -cvar(-gain, level)"
        )
