"""What the master problem's multipliers prove. They only propose: see `certificates/dual_bound.py`.

Each part's shares are made to add up to its weight. For a CVaR of weight w that leaves

    w·CVaR(h) ≥ w·u + C(x) − M·u        at its best u

where M should equal w. If M is larger the shares are scaled down. If it is smaller, they are mixed
with the anchor, w·CVaR(h) ≥ w·u + w·(E h − u)/tail, until u drops out. The feasibility cuts are at
most zero at every decision that counts, so any multiples of them may be added.

Shares and shortfalls that are only rounding are dropped. They could give a variable in surplus its
only slope, and along one with no limit that leaves no bound. For such a shortfall the shares are
scaled up, and the bound is lowered by as much.
"""

from dataclasses import replace

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.dual_bound import Proof, prove
from tailbound.csr import combined
from tailbound.oracles.cuts import BALL, Cuts
from tailbound.oracles.minorant import Minorant
from tailbound.refinement.cutting_planes.master import Model, Solution
from tailbound.refinement.cutting_planes.parts import Parts
from tailbound.refinement.goal import Goal

NOISE = 1e-12  # of a piece's weight: a smaller share or shortfall is rounding
OWN_NOISE = 1e-9  # of a part's weight, which that share must be under too
SHORTFALL = 1e-7  # of a piece's weight, from which its interval bound makes up the rest


def proof_from(parts: Parts, model: Model, goal: Goal, found: Solution, near: Array) -> Proof:
    problem, cuts, size = parts.problem, model.cuts, parts.problem.domain.size
    z = np.minimum(found.multipliers, goal.penalty if goal.feasibility else np.inf)
    weights = combined(goal.weights + z, problem.form.weights)
    own = weights[parts.owners] * parts.weights
    noise = np.minimum(NOISE * weights[parts.owners], OWN_NOISE * own)[cuts.piece]
    shares, rest = _cover(cuts, found.shares * (found.shares > noise), own, parts.floors)
    needed, masses = weights[parts.tail_places], -combined(shares, cuts.slopes)[size:]
    tails = np.array([split.piece.tail for split in parts.tails])
    short = (needed - masses) * (needed - masses > NOISE * needed)
    mixes = short > 0
    mixed = np.divide(short, needed / tails - masses, out=0 * short, where=mixes)
    factors = np.ones(len(weights))
    factors[parts.tail_places] = np.divide(needed, masses, out=1 - mixed, where=masses * ~mixes > 0)
    floors = rest[rest > 0] * parts.floors[rest > 0]
    total = Minorant(
        float(floors.sum()), np.zeros(size), float(np.abs(floors).sum()), np.zeros(size)
    )
    anchored = (mixed * needed / tails)[model.anchors.piece]
    if np.delete(short, model.anchors.piece).any():
        return Proof(-np.inf, z)
    for each, times in (
        (cuts, shares * factors[parts.owners[cuts.piece]]),
        (model.anchors, anchored),
        (model.limits, found.limit_shares * (model.limits.piece != BALL)),
    ):
        total = total.plus(_weighted(each, times, size))
    proof = prove(problem, total, goal.weights, z, goal.limits, near)
    return replace(proof, bound=proof.bound - (factors.max(initial=1.0) - 1) * proof.size)


def _weighted(cuts: Cuts, shares: Array, size: int) -> Minorant:
    """Their sum, in the variables alone."""
    used = np.repeat(shares, cuts.lengths) * cuts.data
    slope, gross = (
        np.bincount(cuts.columns, each, size)[:size].astype(float) for each in (used, np.abs(used))
    )
    return Minorant(float(shares @ cuts.offset), slope, float(shares @ np.abs(cuts.offset)), gross)


def _cover(cuts: Cuts, shares: Array, needed: Array, floors: Array) -> tuple[Array, Array]:
    """Make each piece's shares add up to its weight; what is left rests on its interval bound."""
    if not len(needed):
        return shares, needed
    given = np.bincount(cuts.piece, shares, len(needed))
    on_floor = np.isfinite(floors) & (given < needed * (1 - SHORTFALL))
    bare = (given == 0) & (needed > 0) & ~on_floor
    if bare.any():  # a weight too small for the LP to notice: any of the piece's cuts will do
        latest = np.full(len(needed), -1)
        np.maximum.at(latest, cuts.piece, np.arange(len(cuts)))
        on_floor |= bare & (latest < 0)
        shares[latest[bare & ~on_floor]] = given[bare & ~on_floor] = 1.0
    factor = np.divide(needed, given, out=np.ones_like(needed), where=~on_floor & (given > 0))
    return shares * factor[cuts.piece], np.where(on_floor, needed - given, 0.0)
