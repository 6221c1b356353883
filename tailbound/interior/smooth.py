"""Nodes that are twice differentiable, and so need no variable of their own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.interior.jacobian import Curvature, Gradient, Image, Jacobian
from tailbound.interior.kinks import Hinge, Maximum
from tailbound.interior.rows import Child, Iterate, Node, Rows, Sweep

TOUCHING_STEPS = 8  # of Newton's method
MOST_FALL = 0.1  # of an argument that one of them would take past zero


@dataclass(frozen=True)
class Expansion:
    """A function's value, its gradient ω, and its Hessian diag(bend) − coupling · ωωᵀ.

    Where there is a coupling, the Hessian is singular: coupling · Σ ω²/bend = 1.
    """

    value: Array
    slope: Array  # arity × count
    bend: Array
    coupling: Array | None = None


@dataclass(frozen=True)
class Snapshot:
    """A smooth node before a step, to judge the step by."""

    arguments: Array
    local: Expansion
    weight: Array
    decrement: float  # w Δaᵀ ∇²f Δa for the whole step
    to_edge: float  # the length of the step that leaves the domain

    def rise(self, node: "Smooth") -> float:
        """The weighted height of the node's new values above the old tangent, less rounding."""
        linear = (self.local.slope * (node.arguments - self.arguments)).sum(axis=0)
        rounding = 1e-14 * (np.abs(self.local.value) + np.abs(linear))
        return float(self.weight @ (node.local.value - self.local.value - linear - rounding))


class Smooth(Node):
    """t = f(a) and λ = w ω, so Δλ = ω Δw + w ∇²f Δa. With d = w · bend, γ = w · coupling,
    e = 1/(1 + d c), κ = Σ c e ω² and σ = 1/(1 − γκ), the Sherman-Morrison formula gives

        Ḡ = σ Σ e ω G        c̄ = σκ        Hessian += Gᵀ diag(e d) G − (γ/σ) ḠᵀḠ
    """

    def __init__(
        self, rows: Rows, count: int, expand: Callable[[Array], Expansion], positive: bool
    ) -> None:
        """`positive` says that the function is defined only where its arguments are."""
        super().__init__([rows], count)
        self.rows, self.expand, self.positive = rows, expand, positive
        self._nothing = np.zeros(rows.count)
        self._below: Array | None = None  # the compliance of its rows
        self._change: Array = np.zeros(count)  # Δt
        self._step = np.zeros((self.arity, count))  # Δa

    def value(self, at: Iterate, image: Image) -> Array:
        self.arguments = self.rows.value(at, image).reshape(self.arity, self.count)
        self.local = self.expand(self.arguments)
        return self.local.value

    def weigh(self, at: Iterate, weight: Array, gradient: Gradient) -> None:
        self.weight = weight
        self.rows.weigh(at, (weight * self.local.slope).ravel(), gradient)

    def condense(self, at: Iterate, hessian: list[Curvature]) -> Array | None:
        local, weight, below = self.local, self.weight.clip(0), self.rows.condense(at, hessian)
        self._gradient, self._bend, self._slope = (
            self.rows.jacobian(),
            weight * local.bend,
            local.slope,
        )
        self._gain = np.ones(1)
        compliance: Array | None = None
        if below is not None:
            self._below = below = below.reshape(self._bend.shape)
            eased = 1 / (1 + self._bend * below)
            self._bend, self._slope = eased * self._bend, eased * local.slope
            if local.coupling is not None:  # 1 − γκ, as a sum of positive terms
                parts = local.coupling * local.slope * self._slope
                self._gain = 1 / (parts / local.bend.clip(1e-300)).sum(axis=0)
            compliance = self._gain * (below * self._slope * local.slope).sum(axis=0)
        hessian.append(Curvature(self._gradient, self._bend.ravel()))
        self._coupling = None if local.coupling is None else weight * local.coupling
        if self._coupling is not None:
            hessian.append(Curvature(self.jacobian(), -self._coupling / self._gain))
        return compliance

    def jacobian(self) -> Jacobian:
        scaled = self._gradient.scaled((self._gain * self._slope).ravel())
        return scaled.gathered(self.groups if self.arity > 1 else None, self.count)

    def up(self, sweep: Sweep) -> Array:
        self._moves = self.rows.up(sweep, self._nothing).reshape(self.arity, self.count)
        self._change = self._gain * (self._slope * self._moves).sum(axis=0)
        return np.asarray(self._change)

    def down(self, change: Array, sweep: Sweep) -> None:
        change = self._gain * change
        if self._coupling is not None:
            change = change - self._coupling * self._change
        duals = self._bend * self._moves + self._slope * change
        step = self._moves if self._below is None else self._moves - self._below * duals
        self._step = step if sweep.residuals else self._step + step
        self.rows.down(duals.ravel(), sweep)

    @property
    def defined(self) -> bool:
        finite = np.isfinite(
            self.local.value.sum() + self.local.slope.sum() + self.local.bend.sum()
        )
        return bool(finite and not (self.positive and self.arguments.min() <= 0))

    def touching(self) -> Array:
        """Where a function of one argument is to have its tangent.

        Under it, a kink's multipliers add up to its weight only in the limit, and what is missing
        is a slope that no free variable may have. So solve  f′(a′) = f′(a) · Σλ / w  for a′.
        """
        a, children = self.arguments, self.rows.children
        lone = len(children) == 1 and children[0].rows is None and not self.rows.affine.terms
        if lone and isinstance(kink := children[0].node, Maximum):
            slope = self.local.slope * kink.passed_on / kink.weight
            for _ in range(TOUCHING_STEPS):
                local = self.expand(a)
                moved = a + np.nan_to_num((slope - local.slope) / local.bend, posinf=0, neginf=0)
                a = np.where(moved * a > 0, moved, MOST_FALL * a)
        return np.asarray(a[0])

    def snapshot(self) -> Snapshot:
        """With the latest direction."""
        local, step, weight = self.local, self._step, self.weight.clip(0)
        squares = (local.bend * step * step).sum(axis=0)
        if local.coupling is not None:
            squares -= local.coupling * (local.slope * step).sum(axis=0) ** 2
        fall = -float((step / self.arguments).min()) if self.positive else 0.0
        to_edge = 1 / fall if fall > 0 else np.inf
        return Snapshot(self.arguments, local, weight, float(weight @ squares.clip(0)), to_edge)

    def variation(self, moves: Array) -> Array:
        local = self.local
        change = np.nan_to_num(np.abs(local.slope) * moves + local.bend * moves**2 / 2, posinf=0.0)
        return np.asarray(change.sum(axis=0) if local.coupling is None else moves.max(axis=0))

    def split(self, weight: Array) -> Array:
        return weight * np.abs(self.local.slope)


class Squares(Smooth):
    """Of each row."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows, rows.count, _square, False)

    def summed(self, weight: float = 1.0) -> Rows:
        child = Child(self, np.zeros(self.count, np.intp), np.full(self.count, weight))
        return Rows(np.zeros(1), Jacobian(1), [child])


def _square(a: Array) -> Expansion:
    return Expansion(a[0] * a[0], 2 * a, np.full(a.shape, 2.0))


class Norm(Smooth):
    """It is taken of the elements' sizes. They stay positive, and there it is smooth."""

    def __init__(self, sizes: Hinge, count: int, expand: Callable[[Array], Expansion]) -> None:
        child = Child(sizes, None, np.ones(sizes.count))
        rows = Rows(np.zeros(sizes.count), Jacobian(sizes.count), [child])
        super().__init__(rows, count, expand, True)
        self.sizes = sizes


class Length(Norm):
    """The Euclidean norm."""

    @property
    def inner(self) -> Rows:
        return self.sizes.arms[0]


class Quadratic(Node):
    """t = v·u for affine rows v and u = Pv, so the Hessian gains 2w GᵥᵀGᵤ."""

    def value(self, at: Iterate, image: Image) -> Array:
        self._v, self._u = (arm.value(at, image) for arm in self.arms)
        return self._summed(self._v * self._u)

    def _summed(self, values: Array) -> Array:
        return np.asarray(values.reshape(-1, self.count).sum(axis=0))

    def _each(self, values: Array) -> Array:
        return values[self.groups[: len(self._v)]]

    def weigh(self, at: Iterate, weight: Array, gradient: Gradient) -> None:
        self.weight = weight
        self.arms[0].weigh(at, 2 * self._each(weight) * self._u, gradient)

    def condense(self, at: Iterate, hessian: list[Curvature]) -> None:
        self._bend = 2 * self._each(self.weight.clip(0))
        hessian.append(Curvature(self.arms[0].affine, self._bend, self.arms[1].affine))

    def jacobian(self) -> Jacobian:
        scaled = self.arms[0].affine.scaled(2 * self._u)
        return scaled.gathered(self.groups[: len(self._v)], self.count)

    def up(self, sweep: Sweep) -> Array:
        self._move = self.arms[1].up(sweep, 0 * self._u)
        return 2 * self._summed(self._v * self._move)

    def down(self, change: Array, sweep: Sweep) -> None:
        self.arms[0].down(2 * self._each(change) * self._u + self._bend * self._move, sweep)

    def variation(self, moves: Array) -> Array:
        own, image = np.split(moves.ravel(), 2)
        return self._summed(own * (2 * np.abs(self._u) + image))

    def split(self, weight: Array) -> Array:
        return np.zeros(self.arity * self.count)
