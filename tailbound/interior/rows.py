"""Convex functions as trees, and how Newton's equations pass through them.

A batch of rows is  a = constant + J y + Σ weight · t,  where each t is the value of a node, and
belongs to one row. A node is a convex function of further rows. If λ is a row's multiplier, then
w = weight · λ is its node's. Once everything below them is eliminated, the linearised equations of
rows and of nodes have one form:

    Δa = G Δy + offset − c Δλ            Δt = Ḡ Δy + offset − c̄ Δw

G is the effective gradient and c ≥ 0 the compliance. `condense` works these out from the leaves
up, and collects each node's share of the Hessian in y. `up` and `down` then carry one right-hand
side through the tree.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.interior.jacobian import Curvature, Gradient, Image, Jacobian, sums_by


@dataclass(slots=True)
class Iterate:
    """A point of the method, or a direction from one."""

    y: Array
    t: Array  # the epigraph variables of all maxima
    slacks: Array  # of all inequalities
    duals: Array  # their multipliers
    prices: Array  # the equalities' multipliers

    def moved(self, by: "Iterate", primal: float = 1.0, dual: float = 1.0) -> "Iterate":
        return Iterate(
            self.y + primal * by.y,
            self.t + primal * by.t,
            self.slacks + primal * by.slacks,
            self.duals + dual * by.duals,
            self.prices + dual * by.prices,
        )


@dataclass(slots=True)
class Sweep:
    """One right-hand side on its way through the trees."""

    image: Image | None  # of Δy; None while that is zero
    offsets: Array  # for each inequality: its residual, and the change of slack that is aimed at
    residuals: bool  # False for a correction, which has none but in y
    t: Array  # Δt and Δλ, as they are found
    duals: Array
    gradient: Gradient | None  # collects JᵀΔλ


class Node(ABC):
    """`count` convex functions, each of `arity` rows. Row i of function k is i · count + k."""

    def __init__(self, arms: list["Rows"], count: int) -> None:
        self.arms, self.count = arms, count
        self.arity = sum(arm.count for arm in arms) // count
        self.weight = np.zeros(count)  # w, at the latest point
        self.groups = np.tile(np.arange(count), self.arity)

    @property
    def passed_on(self) -> Array:
        """The weight that its arguments feel. At a solution, that is its own."""
        return self.weight

    @abstractmethod
    def value(self, at: Iterate, image: Image) -> Array: ...

    @abstractmethod
    def weigh(self, at: Iterate, weight: Array, gradient: Gradient) -> None:
        """Pass the multipliers down, and add to the Lagrangian's gradient."""

    @abstractmethod
    def condense(self, at: Iterate, hessian: list[Curvature]) -> Array | None:
        """The compliance, or None if it is zero."""

    @abstractmethod
    def jacobian(self) -> Jacobian: ...

    @abstractmethod
    def up(self, sweep: Sweep) -> Array:
        """Δt, if w does not change."""

    @abstractmethod
    def down(self, change: Array, sweep: Sweep) -> None:
        """Given Δw."""

    @abstractmethod
    def variation(self, moves: Array) -> Array:
        """For the start: about how far the value moves when the arguments move this far."""

    @abstractmethod
    def split(self, weight: Array) -> Array:
        """For the start: the sizes of the multipliers of its rows."""


@dataclass(frozen=True)
class Child:
    node: Node
    rows: Indices | None  # the row of each of its values; None where they correspond
    weight: Array

    def gathered(self, values: Array, count: int) -> Array:
        return sums_by(self.rows, values, count)

    def spread(self, values: Array) -> Array:
        return self.weight * (
            values if self.rows is None or len(values) == 1 else values[self.rows]
        )


@dataclass
class Rows:
    constant: Array
    affine: Jacobian
    children: list[Child] = field(default_factory=list)

    @classmethod
    def zeros(cls, count: int) -> "Rows":
        return cls(np.zeros(count), Jacobian(count))

    @cached_property
    def count(self) -> int:
        return len(self.constant)

    def nodes(self) -> Iterator[Node]:
        for child in self.children:
            yield child.node
            for arm in child.node.arms:
                yield from arm.nodes()

    def value(self, at: Iterate, image: Image) -> Array:
        total = self.affine.times(image, self.constant)
        for child in self.children:
            total = total + child.gathered(child.weight * child.node.value(at, image), self.count)
        return total

    def weigh(self, at: Iterate, multipliers: Array, gradient: Gradient) -> None:
        gradient.add(self.affine, multipliers)
        for child in self.children:
            child.node.weigh(at, child.spread(multipliers), gradient)

    def condense(self, at: Iterate, hessian: list[Curvature]) -> Array | None:
        total = None
        for child in self.children:
            if (own := child.node.condense(at, hessian)) is not None:
                part = child.gathered(child.weight * child.weight * own, self.count)
                total = part if total is None else total + part
        return total

    def jacobian(self) -> Jacobian:
        total = self.affine
        for child in self.children:
            own = child.node.jacobian().scaled(child.weight)
            total = total.plus(own.gathered(child.rows, self.count))
        return total

    def up(self, sweep: Sweep, total: Array) -> Array:
        """total + Δa, if λ does not change."""
        if sweep.image is not None:
            total = self.affine.times(sweep.image, total)
        for child in self.children:
            total = total + child.gathered(child.weight * child.node.up(sweep), self.count)
        return total

    def down(self, change: Array, sweep: Sweep) -> None:
        if sweep.gradient is not None:
            sweep.gradient.add(self.affine, change)
        for child in self.children:
            child.node.down(child.spread(change), sweep)
