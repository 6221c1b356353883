"""Inequalities: the maximum of some rows, and rows that must not be positive.

Each has a slack s and a multiplier λ. With c the row's own compliance, linearising sλ = target
gives it the stiffness d = 1/(c + s/λ).
"""

from abc import abstractmethod

import numpy as np

from tailbound.arrays import Array
from tailbound.interior.jacobian import Curvature, Gradient, Image, Jacobian
from tailbound.interior.rows import Iterate, Node, Rows, Sweep


def stiffness_of(rows: Rows, at: Iterate, span: slice, hessian: list[Curvature]) -> Array:
    own, below = at.slacks[span] / at.duals[span], rows.condense(at, hessian)
    return 1 / (own if below is None else own + below)


class Limit:
    """a + s = 0, so that Δλ = d (G Δy + offset), and the Hessian gains Gᵀ diag(d) G."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.span = rows, slice(0)
        self.values = self._stiffness = np.zeros(0)

    def condense(self, at: Iterate, hessian: list[Curvature]) -> None:
        self._stiffness = stiffness_of(self.rows, at, self.span, hessian)
        hessian.append(Curvature(self.rows.jacobian(), self._stiffness))

    def solve(self, sweep: Sweep) -> None:
        change = self._stiffness * self.rows.up(sweep, sweep.offsets[self.span])
        sweep.duals[self.span] = change
        self.rows.down(change, sweep)


class Kinked(Node):
    """A node with variables and inequalities of its own."""

    span = own = slice(0)  # of those among all inequalities, and among all such variables

    @abstractmethod
    def place(self, first: int, own: int) -> None:
        """Start its two spans here."""

    @abstractmethod
    def excess(self, at: Iterate) -> Array:
        """Of its inequalities, at the point of the last call to `value`."""

    @abstractmethod
    def settle(self, at: Iterate) -> None:
        """For the start: put its variables a little above what its arguments need."""

    def share_out(self, at: Iterate, multipliers: Array) -> None:
        """For the start: given those of its arguments."""
        at.duals[self.span] = multipliers


class Maximum(Kinked):
    """aᵢ + sᵢ = t for each argument, and Σ λᵢ = w. With ωᵢ = dᵢ/Σd, eliminating t leaves

        Ḡ = Σ ωᵢ Gᵢ        c̄ = 1/Σd        Hessian += Σ dᵢ (Gᵢ − Ḡ)ᵀ(Gᵢ − Ḡ)

    For two arms, as in a hinge, the last is d₁d₂/(d₁ + d₂) · (G₁ − G₂)ᵀ(G₁ − G₂).
    """

    def __init__(self, arms: list[Rows], count: int) -> None:
        super().__init__(arms, count)
        self.room: Array = np.zeros(count)  # at the start, above its largest argument
        self._mean: Array = np.zeros(count)
        self._compliance: Array = np.zeros(count)
        self.arguments = np.zeros((self.arity, count))
        self.multipliers = np.zeros((self.arity, count))

    def _spans(self) -> list[slice]:
        size, first = self.arms[0].count, self.span.start
        return [slice(first + k * size, first + (k + 1) * size) for k in range(len(self.arms))]

    def place(self, first: int, own: int) -> None:
        self.span = slice(first, first + self.arity * self.count)
        self.own = slice(own, own + self.count)
        self._parts = list(zip(self.arms, self._spans(), strict=True))

    def _total(self, values: Array) -> Array:
        """Over the arguments. For two, a reduction takes several times as long."""
        return np.asarray(values[0] + values[1] if self.arity == 2 else values.sum(axis=0))

    def _joined(self, parts: list[Array]) -> Array:
        return np.concatenate(parts).reshape(self.arity, self.count)

    def value(self, at: Iterate, image: Image) -> Array:
        self.arguments = self._joined([arm.value(at, image) for arm in self.arms])
        return at.t[self.own]

    def excess(self, at: Iterate) -> Array:
        return np.asarray((self.arguments - at.t[self.own]).ravel())

    def settle(self, at: Iterate) -> None:
        at.t[self.own] = self.arguments.max(axis=0) + self.room

    def weigh(self, at: Iterate, weight: Array, gradient: Gradient) -> None:
        self.weight, self.multipliers = weight, at.duals[self.span].reshape(self.arity, -1)
        self.unshared = weight - self._total(self.multipliers)
        for arm, span in self._parts:
            arm.weigh(at, at.duals[span], gradient)

    def stiffness(self, at: Iterate, hessian: list[Curvature]) -> Array:
        return self._joined([stiffness_of(arm, at, span, hessian) for arm, span in self._parts])

    def condense(self, at: Iterate, hessian: list[Curvature]) -> Array:
        self._stiffness = d = self.stiffness(at, hessian)
        self._compliance = 1 / self._total(d)
        self._shares = d * self._compliance
        self._gradients = gradients = [arm.jacobian() for arm in self.arms]
        if len(self.arms) == 2:
            self._series = d[0] * self._shares[1]
            hessian.append(Curvature(gradients[0].plus(gradients[1].scaled(-1.0)), self._series))
        else:
            hessian.append(Curvature(gradients[0], d.ravel()))
            hessian.append(Curvature(self.jacobian(), -1 / self._compliance))
        return np.asarray(self._compliance)

    def jacobian(self) -> Jacobian:
        if len(self.arms) == 2:
            first, second = map(Jacobian.scaled, self._gradients, self._shares)
            return first.plus(second)
        return self._gradients[0].scaled(self._shares.ravel()).gathered(self.groups, self.count)

    def up(self, sweep: Sweep) -> Array:
        self._moves = self._joined(
            [arm.up(sweep, sweep.offsets[span]) for arm, span in self._parts]
        )
        self._mean = self._total(self._shares * self._moves)
        if sweep.residuals:
            return np.asarray(self._mean - self._compliance * self.unshared)
        return np.asarray(self._mean)

    def down(self, change: Array, sweep: Sweep) -> None:
        change = change + self.unshared if sweep.residuals else change
        sweep.t[self.own] = self._mean - self._compliance * change
        duals = sweep.duals[self.span].reshape(self.arity, self.count)
        np.multiply(self._shares, change, out=duals)
        if len(self.arms) == 2:  # the same as below, without its cancellation
            shift = self._series * (self._moves[0] - self._moves[1])
            duals[0] += shift
            duals[1] -= shift
        else:
            duals += self._stiffness * (self._moves - self._mean)
        for arm, span in self._parts:
            arm.down(sweep.duals[span], sweep)

    def variation(self, moves: Array) -> Array:
        return np.asarray(moves.max(axis=0))

    def split(self, weight: Array) -> Array:
        return np.tile(weight / self.arity, self.arity)

    @property
    def shares(self) -> Array:
        """Of each argument in its maximum's multiplier."""
        return np.asarray(self.multipliers / self.multipliers.sum(axis=0))
