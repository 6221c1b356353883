"""The bound on the optimum that a set of multipliers proves with some cuts.

Row i is gᵢ(x) = aᵢ·x + bᵢ + Σⱼ Wᵢⱼ fⱼ(x) with W ≥ 0, and cut k says fⱼ(x) ≥ cₖ + sₖ·x. For any
row weights z ≥ 0, and any shares λ ≥ 0 that add up to (Wᵀz)ⱼ over the cuts of each piece j,

    Σ zᵢ gᵢ(x)  ≥  z·b + λ·c + min over x in X of (Aᵀz + Sᵀλ)·x

With z₀ = 1 that is below the optimum, by weak duality. With z₀ = 0, a positive value proves that
the constraints conflict. A solver only proposes z and λ. The minimum is taken here, over the
variables' true sets, so neither a solver's tolerances nor a trust region can make it wrong.
"""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.oracles.cuts import BALL, ROUNDING, Cuts
from tailbound.oracles.scaling import typical_subgradients
from tailbound.problem.canonical import Matrix
from tailbound.problem.model import Problem

FLAT = 4e-12  # a slope this small beside its terms is zero, along an unbounded direction


@dataclass(frozen=True)
class Proof:
    bound: float  # below `weights @ rows(x)` for every x in the set
    size: float  # of the terms that make it up


def prove(problem: Problem, cuts: Cuts, weights: Array, shares: Array, near: Array) -> Proof:
    """Any non-negative row weights and cut shares give a valid bound; good ones a tight one."""
    form = problem.form
    linear, absolute, spread = problem.cached(prove, _transposes)
    needed = spread @ weights
    shares, rest = _cover(cuts, np.where(cuts.piece == BALL, 0.0, shares), needed, form.bounds.low)
    used = np.repeat(shares, cuts.lengths) * cuts.data
    cost = linear @ weights + np.bincount(cuts.columns, used, cuts.width)
    gross = absolute @ weights + np.bincount(cuts.columns, np.abs(used), cuts.width)
    floor = rest[rest > 0] * form.bounds.low[rest > 0]
    constant = weights @ form.offset + shares @ cuts.offset + floor.sum()
    size = weights @ np.abs(form.offset) + shares @ np.abs(cuts.offset) + np.abs(floor).sum()
    size += gross @ np.abs(near)
    noise = FLAT * gross
    if not problem.domain.bounded:  # a cut is itself a sum, whose terms may have cancelled
        noise += FLAT * typical_subgradients(problem, near, needed)
    with np.errstate(all="ignore"):
        bound = constant + problem.domain.lowest(cost, noise, near) - ROUNDING * size
    return Proof(float(bound) if bound < np.inf else -np.inf, float(size))


def _transposes(problem: Problem) -> tuple[Matrix, Matrix, Matrix]:
    linear = problem.form.linear.T.tocsr()
    return linear, abs(linear), problem.form.weights.T.tocsr()


def _cover(cuts: Cuts, shares: Array, needed: Array, floors: Array) -> tuple[Array, Array]:
    """Make each piece's shares add up to its weight; what is left rests on its interval bound."""
    if not len(needed):
        return shares, needed
    real = np.flatnonzero(cuts.piece != BALL)
    given = np.bincount(cuts.piece[real], shares[real], len(needed))
    on_floor = np.isfinite(floors) & (given < needed * (1 - 1e-7))
    bare = (given == 0) & (needed > 0) & ~on_floor
    if bare.any():  # a weight too small for the LP to notice: any of the piece's cuts will do
        latest = np.full(len(needed), -1)
        np.maximum.at(latest, cuts.piece[real], real)
        on_floor |= bare & (latest < 0)
        shares[latest[bare & ~on_floor]] = given[bare & ~on_floor] = 1.0
    factor = np.divide(needed, given, out=np.ones_like(needed), where=~on_floor & (given > 0))
    return shares * factor[cuts.piece], np.where(on_floor, needed - given, 0.0)
