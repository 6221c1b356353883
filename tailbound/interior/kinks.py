"""Inequalities: the maximum of some rows, and rows that must not be positive.

Each has a slack s and a multiplier λ. With c the row's own compliance, linearising sλ = target
gives it the stiffness d = 1/(c + s/λ).
"""

from abc import abstractmethod

import numpy as np

from tailbound.arrays import Array, Indices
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
    """

    def __init__(self, arms: list[Rows], count: int) -> None:
        super().__init__(arms, count)
        self.room: Array = np.zeros(count)  # at the start, above its largest argument
        self._mean: Array = np.zeros(count)
        self._compliance: Array = np.zeros(count)
        self.arguments = np.zeros((self.arity, count))
        self.multipliers = np.zeros((self.arity, count))

    def place(self, first: int, own: int) -> None:
        self.span = slice(first, first + self.arity * self.count)
        self.own = slice(own, own + self.count)

    def value(self, at: Iterate, image: Image) -> Array:
        self.arguments = np.concatenate([arm.value(at, image) for arm in self.arms]).reshape(
            self.arity, self.count
        )
        return at.t[self.own]

    def excess(self, at: Iterate) -> Array:
        return np.asarray((self.arguments - at.t[self.own]).ravel())

    def settle(self, at: Iterate) -> None:
        at.t[self.own] = self.arguments.max(axis=0) + self.room

    def variation(self, moves: Array) -> Array:
        return np.asarray(moves.max(axis=0))

    def split(self, weight: Array) -> Array:
        return np.tile(weight / self.arity, self.arity)

    @property
    def passed_on(self) -> Array:
        return np.asarray(self.multipliers.sum(axis=0))

    @property
    def shares(self) -> Array:
        """Of each argument in its maximum's multiplier."""
        return np.asarray(self.multipliers / self.passed_on)


class Largest(Maximum):
    """Of any number of arguments, which are the rows of one arm."""

    def weigh(self, at: Iterate, weight: Array, gradient: Gradient) -> None:
        self.weight, self.multipliers = weight, at.duals[self.span].reshape(self.arity, -1)
        self._unshared = weight - self.multipliers.sum(axis=0)
        self.arms[0].weigh(at, at.duals[self.span], gradient)

    def stiffness(self, at: Iterate, hessian: list[Curvature]) -> Array:
        return stiffness_of(self.arms[0], at, self.span, hessian).reshape(self.arity, self.count)

    def condense(self, at: Iterate, hessian: list[Curvature]) -> Array:
        self._stiffness = self.stiffness(at, hessian)
        self._compliance = 1 / self._stiffness.sum(axis=0)
        self._shares, self._gradient = self._stiffness * self._compliance, self.arms[0].jacobian()
        hessian.append(Curvature(self._gradient, self._stiffness.ravel()))
        hessian.append(Curvature(self.jacobian(), -1 / self._compliance))
        return np.asarray(self._compliance)

    def jacobian(self) -> Jacobian:
        return self._gradient.scaled(self._shares.ravel()).gathered(self.groups, self.count)

    def up(self, sweep: Sweep) -> Array:
        self._moves = self.arms[0].up(sweep, sweep.offsets[self.span]).reshape(self.arity, -1)
        self._mean = (self._shares * self._moves).sum(axis=0)
        return np.asarray(self._mean - sweep.residuals * self._compliance * self._unshared)

    def down(self, change: Array, sweep: Sweep) -> None:
        change = change + self._unshared if sweep.residuals else change
        sweep.t[self.own] = self._mean - self._compliance * change
        duals = self._shares * change + self._stiffness * (self._moves - self._mean)
        sweep.duals[self.span] = duals.ravel()
        self.arms[0].down(sweep.duals[self.span], sweep)


class Hinge(Maximum):
    """Of two arms. Hessian += d₁d₂/(d₁ + d₂) · (G₁ − G₂)ᵀ(G₁ − G₂), with no cancelling."""

    thresholds: Indices | None = None  # in a tail: the variable that each first argument subtracts

    def place(self, first: int, own: int) -> None:
        super().place(first, own)
        self._first = slice(first, first + self.count)
        self._second = slice(self._first.stop, self.span.stop)

    def weigh(self, at: Iterate, weight: Array, gradient: Gradient) -> None:
        self.weight, self.multipliers = weight, at.duals[self.span].reshape(2, -1)
        first, second = at.duals[self._first], at.duals[self._second]
        self._unshared = weight - (first + second)
        self.arms[0].weigh(at, first, gradient)
        self.arms[1].weigh(at, second, gradient)

    def condense(self, at: Iterate, hessian: list[Curvature]) -> Array:
        first = stiffness_of(self.arms[0], at, self._first, hessian)
        second = stiffness_of(self.arms[1], at, self._second, hessian)
        self._compliance = 1 / (first + second)
        self._shares = first * self._compliance, second * self._compliance
        self._series, self._slip = first * self._shares[1], self._compliance * self._unshared
        self._gradients = one, other = self.arms[0].jacobian(), self.arms[1].jacobian()
        hessian.append(Curvature(one.plus(other.scaled(-1.0)), self._series))
        return self._compliance

    def jacobian(self) -> Jacobian:
        first, second = map(Jacobian.scaled, self._gradients, self._shares)
        return first.plus(second)

    def up(self, sweep: Sweep) -> Array:
        first = self.arms[0].up(sweep, sweep.offsets[self._first])
        second = self.arms[1].up(sweep, sweep.offsets[self._second])
        self._shift = self._series * (first - second)
        self._mean = self._shares[0] * first + self._shares[1] * second
        return self._mean - self._slip if sweep.residuals else self._mean

    def down(self, change: Array, sweep: Sweep) -> None:
        change = change + self._unshared if sweep.residuals else change
        if sweep.image is not None:
            np.subtract(self._mean, self._compliance * change, out=sweep.t[self.own])
        first, second = sweep.duals[self._first], sweep.duals[self._second]
        self.arms[0].down(np.add(self._shares[0] * change, self._shift, out=first), sweep)
        self.arms[1].down(np.subtract(self._shares[1] * change, self._shift, out=second), sweep)
