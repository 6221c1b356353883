"""The nonlinear operations: one class for each family of atoms, and the quadratic form."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions import atoms
from tailbound.problem.expressions.curvature import CONCAVE, CONVEX, Curvature
from tailbound.problem.expressions.linear import Dot, on_set
from tailbound.problem.expressions.node import Args, Node, Operation, Values
from tailbound.problem.intervals import Interval


@dataclass(frozen=True)
class Tangent:
    """intercept + Σ slope · argument: below its operation where `side` is 1, and above where −1."""

    intercept: Array | float
    slopes: list[Array]
    side: Array | float
    sums: bool = False  # over the elements

    def followed(self, args: Args) -> Args:
        return args[: len(self.slopes)]

    def value(self, args: Sequence[Array]) -> Array:
        total = np.asarray(sum(s * arg for s, arg in zip(self.slopes, args, strict=False)))
        total = total.sum(axis=-1, keepdims=True) if self.sums else total
        return np.asarray(self.intercept + total)

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        checked = np.where(adjoint * self.side < 0, np.nan, adjoint)
        return np.where(adjoint == 0, 0.0, checked * self.slopes[position])


class Nonlinear(Operation):
    @property
    def steepens(self) -> bool:
        """Whether it may grow faster than any line."""
        return False

    @abstractmethod
    def tangent(self, node: Node, args: Sequence[Array], hint: Array | None) -> Tangent:
        """At the arguments, or as the hint says where that is a number: the slope at a kink, or
        else the point to touch. Whatever the hint, the tangent holds on the variables' sets."""


def _hinted(hint: Array | None, default: Array) -> Array:
    return default if hint is None else np.where(np.isfinite(hint), hint, default)


def _wants(name: str, wanted: str) -> str:
    return f"the argument of {name} must be {wanted} here"


@dataclass(frozen=True)
class Elementwise(Nonlinear):
    name: str
    parameter: float = 0.0

    @property
    def atom(self) -> atoms.ScalarAtom:
        return atoms.ELEMENTWISE[self.name]

    @property
    def steepens(self) -> bool:
        return self.atom.bend is not None

    @property
    def one_sided(self) -> bool:
        return self.atom.one_sided(self.parameter)

    def value(self, args: Sequence[Array]) -> Array:
        return np.asarray(self.atom.value(args[0], self.parameter))

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return np.asarray(adjoint * self.atom.slope(values[node.args[0]], self.parameter))

    def bounds(self, args: Args) -> Interval:
        return self.atom.bounds(args[0].bounds, self.parameter)

    def curvature(self, args: Args) -> Curvature:
        slopes = self.atom.slopes(args[0].bounds, self.parameter)
        passed = args[0].curvature.through(slopes.low >= 0, slopes.high <= 0)
        return passed.bent(self.atom.curvature(args[0].bounds, self.parameter))

    def tangent(self, node: Node, args: Sequence[Array], hint: Array | None) -> Tangent:
        atom, p, bounds = self.atom, self.parameter, node.args[0].bounds
        side = np.where(node.convex, 1.0, -1.0)
        if atom.bend is None:
            slope = _hinted(hint, atom.slope(args[0], p))
            return Tangent(0.0, [np.clip(slope, *atom.slopes(bounds, p))], side)
        at = np.clip(_hinted(hint, args[0]), *atom.in_domain(bounds, p))
        slope = atom.slope(at, p)
        return Tangent(atom.value(at, p) - slope * at, [slope], side)

    def why_not_convex(self, args: Args) -> str:
        own = self.atom.advice(bool(args[0].convex.all()))
        return own or _wants(self.name, self.atom.takes)


@dataclass(frozen=True)
class Choice(Nonlinear):
    name: str

    @property
    def atom(self) -> atoms.ChoiceAtom:
        return atoms.CHOICES[self.name]

    def value(self, args: Sequence[Array]) -> Array:
        return np.asarray(self.atom.value(*args))

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        first = self.atom.picks_first(*(values[each] for each in node.args))
        return np.asarray(adjoint * (1.0 - first if position else first))

    def bounds(self, args: Args) -> Interval:
        return Interval(*map(self.atom.value, args[0].bounds, args[1].bounds))

    def curvature(self, args: Args) -> Curvature:
        return args[0].curvature.plus(args[1].curvature).bent(self.atom.curvature)

    def tangent(self, node: Node, args: Sequence[Array], hint: Array | None) -> Tangent:
        first = _hinted(hint, self.atom.picks_first(*args)).clip(0, 1)
        return Tangent(0.0, [first, 1 - first], self.atom.curvature)

    def why_not_convex(self, args: Args) -> str:
        return _wants(
            self.name, atoms.TAKES_CONCAVE if self.atom.curvature == CONCAVE else atoms.TAKES_CONVEX
        )


@dataclass(frozen=True)
class Reduction(Nonlinear):
    name: str
    parameter: float = 0.0

    @property
    def atom(self) -> atoms.ReductionAtom:
        return atoms.REDUCTIONS[self.name]

    def value(self, args: Sequence[Array]) -> Array:
        return self.atom.value(args[0], self.parameter)

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        slope = self.atom.slope(values[node.args[0]], values[node], self.parameter)
        if self.atom.shares:
            slope = slope / slope.sum(axis=-1, keepdims=True)
        return np.asarray(adjoint * slope)

    def bounds(self, args: Args) -> Interval:
        return self.atom.bounds(args[0].bounds, self.parameter)

    def curvature(self, args: Args) -> Curvature:
        passed = args[0].curvature.through(*self.atom.directions(args[0].bounds))
        return passed.summed().bent(CONVEX)

    def tangent(self, node: Node, args: Sequence[Array], hint: Array | None) -> Tangent:
        atom, p = self.atom, self.parameter
        homogeneous = atom.even or atom.bend is None
        at = args[0] if homogeneous else _hinted(hint, args[0])
        value = atom.value(at, p)
        slope = atom.slope(at, value, p)
        slope = _hinted(hint, slope) if homogeneous else slope
        if atom.even:  # into the ball of the dual norm
            slope = slope / atom.value(slope, p / (p - 1)).clip(1)
        else:
            slope = slope.clip(0) / slope.clip(0).sum(axis=-1, keepdims=True)
        intercept = 0.0 if homogeneous else value - (slope * at).sum(axis=-1, keepdims=True)
        return Tangent(intercept, [slope], CONVEX, sums=True)

    def why_not_convex(self, args: Args) -> str:
        return _wants(self.name, "affine" if self.atom.even else atoms.TAKES_CONVEX)


@dataclass(frozen=True)
class QuadForm(Nonlinear):
    """vᵀPv for a positive semidefinite P. Its arguments are v and P @ v."""

    @property
    def steepens(self) -> bool:
        return True

    def followed(self, args: Args) -> Args:
        return args[:1]

    def value(self, args: Sequence[Array]) -> Array:
        return Dot().value(args)

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return 2.0 * adjoint * values[node.args[1]]

    def bounds(self, args: Args) -> Interval:
        v, image = args
        bounds = on_set(v.bounds.times(image.bounds).total(), v, image.bounds)
        return bounds.within(Interval(np.zeros(1), np.full(1, np.inf)))

    def curvature(self, args: Args) -> Curvature:
        return Curvature(args[0].affine, args[0].affine).summed().bent(CONVEX)

    def tangent(self, node: Node, args: Sequence[Array], hint: Array | None) -> Tangent:
        return Tangent(-self.value(args), [2 * args[1]], CONVEX, sums=True)

    def why_not_convex(self, args: Args) -> str:
        return _wants("quad_form", "affine")
