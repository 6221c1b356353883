"""The least Σ capₛ tₛ over drawdowns d and excesses t, as a node. Its four batches of rows are

    hₛ + dₛ₋₁ − dₛ ≤ 0        −dₛ ≤ 0        bₛ + dₛ − tₛ ≤ 0        −tₛ ≤ 0

with stiffnesses D₁ to D₄. Eliminating t, as in a hinge, leaves ω = D₃/(D₃ + D₄) and S = ωD₄. With B
the matrix of differences, d then has the tridiagonal matrix M = BᵀD₁B + D₂ + S. For g = ω · cap
and K = BᵀD₁Gₕ − S G_b,

    Ḡ = gᵀ(M⁻¹K + G_b)        c̄ = gᵀM⁻¹g + Σ cap²/(D₃ + D₄)
    Hessian += GₕᵀD₁Gₕ + G_bᵀS G_b − KᵀM⁻¹K
"""

import numpy as np
from scipy.linalg import lapack

from tailbound.arrays import Array
from tailbound.interior.jacobian import Basis, Curvature, Gradient, Image, Jacobian, Term
from tailbound.interior.kinks import Kinked, stiffness_of
from tailbound.interior.rows import Iterate, Rows, Sweep
from tailbound.problem.risk.drawdown import drawdowns

TYPICAL_SHARE = 0.1  # of the node's multiplier, that a row of the first batch has
TYPICAL_DEPTH = 0.3  # of the length of the losses' vector


class Drawdown(Kinked):
    def __init__(self, losses: Rows, offsets: Rows, caps: Array) -> None:
        """The rows h and b."""
        super().__init__([losses, offsets], 1)
        self.caps, self.room = caps, 0.0

    def place(self, first: int, own: int) -> None:
        length = len(self.caps)
        self.span, self.own = slice(first, first + 4 * length), slice(own, own + 2 * length)
        self._spans = [slice(first + k * length, first + (k + 1) * length) for k in range(4)]

    def settle(self, at: Iterate) -> None:
        """For the start: with a `room` of μ/w, each product of slack and multiplier is about μ."""
        margin, (losses, offsets) = self.room / TYPICAL_SHARE, self._arguments
        depths = drawdowns(losses + margin)[0] + margin
        at.t[self.own] = np.append(depths, (depths + offsets).clip(0) + 2 * self.room / self.caps)

    def value(self, at: Iterate, image: Image) -> Array:
        self._arguments = [arm.value(at, image) for arm in self.arms]
        return np.array([self.caps @ at.t[self.own][len(self.caps) :]])

    def excess(self, at: Iterate) -> Array:
        (losses, offsets), (d, t) = self._arguments, at.t[self.own].reshape(2, -1)
        return np.concatenate([losses - _steps(d), -d, offsets + d - t, -t])

    def weigh(self, at: Iterate, weight: Array, gradient: Gradient) -> None:
        self.weight, (self.shares, floor, above, flat) = weight, at.duals[self.span].reshape(4, -1)
        self._unmet = above - floor - _falls(self.shares), weight * self.caps - above - flat
        self.arms[0].weigh(at, self.shares, gradient)
        self.arms[1].weigh(at, above, gradient)

    def condense(self, at: Iterate, hessian: list[Curvature]) -> Array:
        (losses, offsets), (first, second, third, fourth) = self.arms, self._spans
        self._links = stiffness_of(losses, at, first, hessian)
        above = stiffness_of(offsets, at, third, hessian)
        self._floors, flat = (at.duals[span] / at.slacks[span] for span in (second, fourth))
        self._soft = 1 / (above + flat)
        self._active = above * self._soft
        self._series = self._active * flat
        self._factorise(self._floors + self._series)
        self._gradients = [losses.jacobian(), offsets.jacobian()]
        hessian.append(Curvature(self._gradients[0], self._links))
        hessian.append(Curvature(self._gradients[1], self._series))
        hessian.append(Curvature(self._reduced(), -1 / self._pivots))
        self._pull = self._active * self.caps
        self._yield = self._solved(self._pull)
        self._compliance = np.array([self._pull @ self._yield + self._soft @ self.caps**2])
        return self._compliance

    def _factorise(self, anchors: Array) -> None:
        """M = L diag(pivots) Lᵀ, by springs in series, so that nothing is subtracted."""
        later, pivots, held = np.append(self._links[1:], 0.0), [], float(self._links[0])
        for anchor, link in zip(anchors.tolist(), later.tolist(), strict=True):
            held += anchor
            pivots.append(held + link)
            held *= link / (pivots[-1] or 1.0)
        self._pivots = np.array(pivots)
        self._lower = np.array([np.ones(len(later)), -later / self._pivots])

    def _through(self, right: Array, transposed: str) -> Array:
        return np.asarray(lapack.dtbtrs(self._lower, right, "L", transposed, "U")[0])

    def _solved(self, right: Array) -> Array:
        return self._through(self._through(right, "N") / self._pivots, "T")

    def _reduced(self) -> Jacobian:
        """L⁻¹K."""
        (losses, offsets), count = self._gradients, len(self.caps)
        spans = [term.basis.columns for term in losses.terms + offsets.terms]
        columns = slice(min(span.start for span in spans), max(span.stop for span in spans))
        rows = slice(0, count)
        linked = losses.scaled(self._links).block(rows, columns)
        coupling = offsets.scaled(-self._series).block(rows, columns)
        coupling += linked
        coupling[:-1] -= linked[1:]
        reduced = Basis(self._through(coupling, "N"), columns)
        return Jacobian(count, (Term(reduced, None, np.ones(count)),))

    def jacobian(self) -> Jacobian:
        losses = self._gradients[0].scaled(self._links * _steps(self._yield))
        offsets = self._gradients[1].scaled(self._pull - self._series * self._yield)
        return losses.plus(offsets).gathered(np.zeros(len(self.caps), np.intp), 1)

    def up(self, sweep: Sweep) -> Array:
        first, floor, third, flat = sweep.offsets[self.span].reshape(4, -1)
        first, third = self.arms[0].up(sweep, first), self.arms[1].up(sweep, third)
        self._moves = first, floor, third, flat
        in_d, self._in_t = self._unmet if sweep.residuals else (0 * floor, 0 * floor)
        right = _falls(self._links * first) + self._floors * floor - self._series * (third - flat)
        self._d = self._solved(right - self._active * self._in_t - in_d)
        return np.array([self.caps @ self._t(self._d, self._in_t)])

    def _t(self, d: Array, change: Array) -> Array:
        _, _, third, flat = self._moves
        return np.asarray(flat + self._active * (third + d - flat) - self._soft * change)

    def down(self, change: Array, sweep: Sweep) -> None:
        first, floor, third, flat = self._moves
        d, change = self._d - self._yield * change, self.caps * change + self._in_t
        shares = self._links * (first - _steps(d))
        above = self._active * change + self._series * (third + d - flat)
        sweep.t[self.own] = np.append(d, self._t(d, change))
        duals = shares, self._floors * (floor - d), above, change - above
        sweep.duals[self.span] = np.concatenate(duals)
        self.arms[0].down(shares, sweep)
        self.arms[1].down(above, sweep)

    def variation(self, moves: Array) -> Array:
        return np.array([TYPICAL_DEPTH * np.linalg.norm(moves[: len(self.caps)])])

    def split(self, weight: Array) -> Array:
        links = np.full(len(self.caps), TYPICAL_SHARE)
        return np.asarray(weight * np.append(links, self.caps / self.caps.sum()))

    def share_out(self, at: Iterate, multipliers: Array) -> None:
        at.duals[self.span] = np.repeat(multipliers.reshape(2, -1), 2, axis=0).ravel()


def _steps(d: Array) -> Array:
    """Bd."""
    return np.diff(d, prepend=0.0)


def _falls(q: Array) -> Array:
    """Bᵀq."""
    return np.asarray(-np.diff(q, append=0.0))
