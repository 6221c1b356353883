"""The measures that weight scenarios exponentially, at a temperature z:

    R(z) = z log E exp(h/z) = max over distributions q of Σ qₛ hₛ − z · KL(q ‖ p)

The entropic measure is R(1/aversion). The entropic value at risk (Ahmadi-Javid) at level δ is the
least of R(z) + z·c with c = −log(1 − δ), or the most of Σ qₛ hₛ over KL(q ‖ p) ≤ c.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import kl_div

from tailbound.arrays import Array
from tailbound.problem.expressions.node import Node, Refusal
from tailbound.problem.risk.mean import Mean
from tailbound.problem.risk.measure import FullMeasure, RiskMeasure, checked_level

COLDEST = 1e-18  # of the losses' range: a lower temperature is zero
COOLING = 8.0  # from one temperature to the next, while the best is being bracketed
ENTROPY_ROUNDING = 1e-15


def _tilted(below: Array, chances: Array) -> tuple[float, Array]:
    """log E exp(b) and the shares p·exp(b)/E exp(b), for b ≤ 0. Small b keep their digits."""
    weights = chances * np.exp(below)
    total = float(weights.sum())
    near_one = total > 0.5
    return math.log1p(chances @ np.expm1(below)) if near_one else math.log(total), weights / total


def _distribution(shares: Array, chances: Array) -> tuple[Array, float]:
    """The shares as a distribution, and at least its KL divergence."""
    shares = shares.clip(0) / shares.clip(0).sum()
    return shares, float(kl_div(shares, chances).sum()) * (1 + ENTROPY_ROUNDING) + ENTROPY_ROUNDING


@dataclass(frozen=True)
class Entropic(FullMeasure):
    """φ(t) = z (exp(t/z) − 1), and the best threshold is the value itself."""

    aversion: float

    name, title, parameters = "entropic", "entropic risk", ("loss", "aversion")
    when_maximised = "For a gain's certainty equivalent, maximize -entropic(-gain, aversion)."

    @classmethod
    def written(cls, *numbers: float) -> Self:
        (aversion,) = numbers
        if not 1e-300 < aversion < 1e300:
            raise Refusal(f"has aversion {aversion:g}, which must be positive. For none, use mean")
        return cls(aversion)

    @property
    def factor(self) -> float:
        return 1 / self.aversion

    def attained(self, losses: Array, chances: Array) -> tuple[float, float, Array]:
        top = float(losses.max())
        logarithm, shares = _tilted((losses - top) * self.aversion, chances)
        return (value := top + logarithm / self.aversion), value, shares

    def admitted(self, shares: Array, chances: Array) -> tuple[Array, float]:
        shares, divergence = _distribution(shares, chances)
        return shares, divergence / self.aversion

    @staticmethod
    def disutility(excess: Any, k: float) -> Any:
        return np.expm1(excess / k) * k

    @staticmethod
    def marginal(excess: Any, k: float) -> Any:
        return np.exp(excess / k)


@dataclass(frozen=True)
class EVaR(FullMeasure):
    """φ(t) = z·c + z (exp(t/z) − 1), and the best threshold is R(z)."""

    level: float

    name, title, parameters = "evar", "EVaR", ("loss", "level")
    when_maximised = "An EVaR cannot be maximised. For the worst gains, use -evar(-gain, level)."
    why_no_plan = "its subgradients on one sample have no bound as its temperature falls"

    @classmethod
    def written(cls, *numbers: float) -> RiskMeasure:
        return cls(level) if (level := checked_level(*numbers)) else Mean()

    @property
    def reported_level(self) -> float:
        return self.level

    @property
    def radius(self) -> float:
        """c."""
        return -math.log1p(-self.level)

    def attained(self, losses: Array, chances: Array) -> tuple[float, float, Array]:
        top = float(losses.max())
        width = top - float(losses.min())
        below = (losses - top) / (width or 1.0)
        if (z := self._temperature(below, chances)) == 0:
            shares = chances * (below > -COLDEST)
            return top, top, shares / shares.sum()
        logarithm, shares = _tilted(below / z, chances)
        threshold = top + width * z * logarithm
        return threshold + width * z * self.radius, threshold, shares

    def _temperature(self, below: Array, chances: Array) -> float:
        """Where KL = c, for losses in [−1, 0]. By Hoeffding's lemma KL ≤ 1/(8z²)."""
        from scipy.optimize import brentq  # slow to import, and few problems need it

        def excess(z: float) -> float:
            logarithm, shares = _tilted(below / z, chances)
            return float(shares @ below) / z - logarithm - self.radius

        if chances @ (below == 0) >= 1 - self.level:
            return 0.0
        warm = 1 / math.sqrt(4 * self.radius)
        while excess(cold := warm / COOLING) < 0:
            if (warm := cold) < COLDEST:
                return 0.0
        return float(brentq(excess, cold, warm, xtol=1e-300)) if excess(warm) < 0 else warm

    def admitted(self, shares: Array, chances: Array) -> tuple[Array, float]:
        """KL is convex, and zero at p."""
        shares, divergence = _distribution(shares, chances)
        return chances + min(1.0, self.radius / divergence) * (shares - chances), 0.0

    def above(self, excess: Array, margin: Array | float = 1.0) -> Array:
        z = np.maximum(margin, 1e-300) / self.radius
        return np.asarray(margin + z * np.expm1(excess / z))

    def why_not_sampled(self, loss: Node) -> str:
        if np.isfinite(loss.bounds.high).all():
            return ""
        return (
            "it rests on the farthest values of a loss that has no upper bound. Use cvar, or cap "
            "the random values with minimum and maximum"
        )

    def of_standard(self, df: float) -> tuple[float, float] | None:
        value = math.sqrt(2 * self.radius)
        return (value, value / 2) if df == np.inf else None
