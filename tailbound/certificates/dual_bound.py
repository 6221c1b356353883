"""The bound on the optimum that a set of multipliers proves with some cuts.

Row i is gᵢ(x) = aᵢ·x + bᵢ + Σⱼ Wᵢⱼ fⱼ(x) with W ≥ 0, and cut k says fⱼ(x) ≥ cₖ + sₖ·x. For any
row weights z ≥ 0, and any shares λ ≥ 0 that add up to (Wᵀz)ⱼ over the cuts of each piece j,

    Σ zᵢ gᵢ(x)  ≥  z·b + λ·c + min over x in X of (Aᵀz + Sᵀλ)·x

With z₀ = 1 that is below the optimum, by weak duality. With z₀ = 0, a positive value proves that
the constraints conflict. A solver only proposes z and λ. The minimum is taken here, over the
variables' true sets, so neither a solver's tolerances nor a trust region can make it wrong.
"""

from dataclasses import dataclass, replace

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.free_directions import MOST_CHANGE, lowest
from tailbound.csr import combined
from tailbound.oracles.cuts import ROUNDING
from tailbound.oracles.magnitudes import LAST_DIGIT, has_quadratic_objective, worst_magnitudes
from tailbound.oracles.minorant import Minorant
from tailbound.oracles.scaling import ADRIFT, scaling_of
from tailbound.problem.model import Problem

CLEARLY = 1e-13  # a proof of a conflict must exceed this share of its own terms
WRITTEN = 1e-15  # of a row's terms as written, constants that cancel included: their own rounding
DROWNING = 1e9  # times the objective's slope, that the constraints' may weigh


@dataclass(frozen=True)
class Proof:
    """weights @ rows is at least `bound` wherever the rows are within their limits."""

    bound: float
    multipliers: Array
    size: float = 0.0  # of the terms that make up the bound
    drift: float = 0.0  # what the slopes that it forgives are worth over each variable's size

    def or_better(self, other: "Proof") -> "Proof":
        return other if other.bound >= self.bound else self

    def beside(self, weights: Array, measures: Array) -> "Proof":
        """For rows whose terms as written have these sizes, less what rounding those could buy.
        Void, if its drift matters beside them: the optimum may lie that way."""
        void = self.drift > MOST_CHANGE * (weights + self.multipliers) @ measures
        bought = WRITTEN * float(self.multipliers @ measures)
        return replace(self, bound=-np.inf if void else self.bound - bought)

    def unless_drowned(self, weights: Array, units: Array) -> "Proof":
        """Void, if the multipliers make the objective's slope look like their own rounding. That
        matters where slopes are forgiven. `units` are the lengths of the rows' gradients."""
        drowned = self.multipliers @ units > DROWNING * (weights @ units) > 0
        return replace(self, bound=-np.inf) if drowned else self

    @property
    def by_intervals(self) -> bool:
        """Whether it is a bound that rests on no slope, and so holds however far out x is."""
        return bool(self.size == 0 and self.bound > -np.inf)

    @property
    def shows_conflict(self) -> bool:
        """For a proof with no weights."""
        return bool(self.bound > CLEARLY * self.size and self.multipliers.any())


def prove(
    problem: Problem, cut: Minorant, weights: Array, multipliers: Array, limits: Array, near: Array
) -> Proof:
    """`cut` is below the pieces, weighted as `weights + multipliers` of the rows weight them."""
    form, total = problem.form, weights + multipliers
    cost = combined(total, form.linear) + cut.slope
    gross = combined(total, form.linear, np.abs(form.linear.data)) + cut.gross
    charged = multipliers[multipliers > 0] @ limits[multipliers > 0]
    constant = total @ form.offset + cut.offset - charged
    size = float(total @ np.abs(form.offset) + cut.size + gross @ np.abs(near))
    scale = total @ np.abs(form.offset + form.compact[0] @ near) + abs(
        cut.offset + cut.slope @ near
    )
    scale += total @ np.abs(form.offset) + abs(charged)
    with np.errstate(all="ignore"):
        least, drift = lowest(problem, cost, gross, total, near, float(scale))
        bound = float(constant + least - ROUNDING * size)
    if not (np.isfinite(bound) and (multipliers >= 0).all()):
        bound = -np.inf
    elif weights[0]:
        bound = _less_rounding(problem, float(weights[0]), near, bound)
    return Proof(bound, multipliers, size, drift)


def _less_rounding(problem: Problem, weight: float, near: Array, bound: float) -> float:
    """The bound, less the rounding of the objective's quadratic forms. Void, if the objective's
    rounding at a far point is not small beside it. The functions' size is no guide there:
    multipliers that cancel, as an equality's do, can make it anything."""
    scaling, quadratic = scaling_of(problem), has_quadratic_objective(problem)
    far = scaling.distance(near) > ADRIFT
    if not (far or quadratic):
        return bound
    rounding = LAST_DIGIT * float(worst_magnitudes(problem, near)[0])
    if quadratic:
        bound -= weight * rounding
    lost = far and not rounding <= MOST_CHANGE * (abs(bound) / weight + scaling.units[0])
    return -np.inf if lost or not np.isfinite(bound) else bound
