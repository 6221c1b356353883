"""Cuts, and the bound on the optimum that a set of multipliers proves with them.

The LP solver only proposes multipliers. The bound is worked out here, over the variables' true
sets, so neither its tolerances nor a trust region can make it wrong.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from tailbound.arrays import AnyArray, Array, Indices, Mask
from tailbound.methods.survey import typical_slopes
from tailbound.problem.form import Matrix
from tailbound.problem.model import Problem

BALL = -1  # the "piece" of a tangent to a ball, which only guides the LP
ROUNDING = 2e-15  # taken off each figure that enters a bound, relative to its terms
FLAT = 4e-12  # a slope this small beside its terms is zero, along an unbounded direction


def _no_integers() -> Indices:
    return np.zeros(0, np.intp)


@dataclass
class Cuts:
    """Cut k says that element piece[k] of the pieces is at least offset[k] + slopes[k] @ x."""

    width: int
    piece: Indices = field(default_factory=_no_integers)
    offset: Array = field(default_factory=lambda: np.zeros(0))
    idle: Indices = field(default_factory=_no_integers)  # solves since it last had a multiplier
    data: Array = field(default_factory=lambda: np.zeros(0))
    columns: AnyArray = field(default_factory=_no_integers)
    lengths: Indices = field(default_factory=_no_integers)

    def __len__(self) -> int:
        return len(self.piece)

    @property
    def rows(self) -> Indices:
        """The cut of each entry."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def slopes(self) -> Matrix:
        starts = np.concatenate([[0], np.cumsum(self.lengths)])
        return sparse.csr_array((self.data, self.columns, starts), (len(self), self.width))

    def extend(self, other: "Cuts") -> None:
        for name in ("piece", "offset", "idle", "data", "columns", "lengths"):
            setattr(self, name, np.concatenate([getattr(self, name), getattr(other, name)]))

    def only(self, kept: Mask) -> "Cuts":
        entries = np.repeat(kept, self.lengths)
        whole = self.piece[kept], self.offset[kept], self.idle[kept]
        return Cuts(
            self.width, *whole, self.data[entries], self.columns[entries], self.lengths[kept]
        )

    def model(self, x: Array, floor: Array) -> Array:
        """The most that the cuts say of each piece at x."""
        values = floor.copy()
        real = self.piece != BALL
        np.maximum.at(values, self.piece[real], (self.offset + self.slopes @ x)[real])
        return values


def cuts_at(x: Array, elements: Indices, values: Array, slopes: Matrix) -> Cuts:
    """Tangents through `values` at x, less a margin for rounding. Infinite ones are left out."""
    lengths = np.diff(slopes.indptr).astype(np.intp)
    rows = np.repeat(np.arange(len(elements)), lengths)
    with np.errstate(all="ignore"):
        terms = slopes.data * x[slopes.indices]
        size = np.abs(values) + np.bincount(rows, np.abs(terms), len(elements))
        offset = values - np.bincount(rows, terms, len(elements)) - ROUNDING * size
    idle = np.zeros(len(elements), np.intp)
    cuts = Cuts(
        len(x), elements, offset, idle, slopes.data, slopes.indices.astype(np.intp), lengths
    )
    finite = np.isfinite(offset)
    return cuts if finite.all() else cuts.only(finite)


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
        noise += FLAT * typical_slopes(problem, near, needed)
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
