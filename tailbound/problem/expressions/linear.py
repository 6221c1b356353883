"""The operations that are linear in each argument: sums, products and indexing."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.expressions.curvature import Curvature
from tailbound.problem.expressions.node import Args, Decision, Node, Operation, Values
from tailbound.problem.intervals import Interval
from tailbound.problem.sets import Variable

EXACT_ROWS = 256  # rows of a matrix that are each bounded over the set itself, not its hull


class Linear(Operation):
    linear = True

    def why_not_convex(self, args: Args) -> str:
        return "it adds a convex part to a concave one. Check the signs"


@dataclass(frozen=True)
class Add(Linear):
    def value(self, args: Sequence[Array]) -> Array:
        return args[0] + args[1]

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return adjoint

    def bounds(self, args: Args) -> Interval:
        return args[0].bounds.plus(args[1].bounds)

    def curvature(self, args: Args) -> Curvature:
        return args[0].curvature.plus(args[1].curvature)


@dataclass(frozen=True)
class Sum(Linear):
    def value(self, args: Sequence[Array]) -> Array:
        return args[0] @ np.ones((args[0].shape[-1], 1))

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return np.broadcast_to(adjoint, (*adjoint.shape[:2], node.args[0].size))

    def bounds(self, args: Args) -> Interval:
        ones = Interval(*np.ones((2, args[0].size)))
        return on_set(args[0].bounds.total(), args[0], ones)

    def curvature(self, args: Args) -> Curvature:
        return args[0].curvature.summed()


@dataclass(frozen=True, eq=False)
class MatVec(Linear):
    """A constant matrix times the argument."""

    matrix: Array

    @property
    def key(self) -> Hashable:
        return MatVec, id(self.matrix)

    def value(self, args: Sequence[Array]) -> Array:
        return _product(args[0], self.matrix.T)

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return _product(adjoint, self.matrix)

    def bounds(self, args: Args) -> Interval:
        matrix, variable = self.matrix, _coupled_variable(args[0])
        bounds = args[0].bounds.through(matrix)
        if variable is None:
            return bounds
        if len(matrix) <= EXACT_ROWS:
            ends = [variable.range_of(Interval(row, row)) for row in matrix]
            return bounds.within(Interval(*map(np.concatenate, zip(*ends, strict=True))))
        if variable.total is None or not np.isfinite(variable.hull.low).all():
            return bounds
        base, rest = matrix @ variable.hull.low, variable.total - variable.hull.low.sum()
        return bounds.within(
            Interval(base + rest * matrix.min(axis=1), base + rest * matrix.max(axis=1))
        )

    def curvature(self, args: Args) -> Curvature:
        if args[0].affine.all():
            return Curvature(*np.ones((2, len(self.matrix)), bool))
        return args[0].curvature.through(self.matrix >= 0, self.matrix <= 0).summed()


@dataclass(frozen=True, eq=False)
class Take(Linear):
    indices: Indices

    @property
    def key(self) -> Hashable:
        return Take, self.indices.tobytes()

    def value(self, args: Sequence[Array]) -> Array:
        return args[0][..., self.indices]

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        share = np.zeros((*adjoint.shape[:2], node.args[0].size))
        if len(self.indices) == 1:
            share[..., self.indices] = adjoint
        else:
            np.add.at(share.T, self.indices, adjoint.T)
        return share

    def bounds(self, args: Args) -> Interval:
        return Interval(*(end[self.indices] for end in args[0].bounds))

    def curvature(self, args: Args) -> Curvature:
        return Curvature(*(part[self.indices] for part in args[0].curvature))


class Product(Linear):
    product = True

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        other = values[node.args[1 - position]]
        if not node.args[position].noise and adjoint.shape[1] == other.shape[1] > 1:
            if adjoint.shape[2] == 1:  # the sum over scenarios, as one matrix product
                return adjoint.transpose(0, 2, 1) @ other
            if other.shape[2] == 1:
                return other.transpose(0, 2, 1) @ adjoint
        return adjoint * other

    def curvature(self, args: Args) -> Curvature:
        factor, varying = factor_first(args)
        return varying.curvature.through(factor.bounds.low >= 0, factor.bounds.high <= 0)

    def why_not_convex(self, args: Args) -> str:
        return (
            "it multiplies a curved expression by weights of mixed or unknown sign. "
            "The weights must keep one sign"
        )


@dataclass(frozen=True)
class Multiply(Product):
    def value(self, args: Sequence[Array]) -> Array:
        return args[0] * args[1]

    def bounds(self, args: Args) -> Interval:
        return args[0].bounds.times(args[1].bounds)


@dataclass(frozen=True)
class Dot(Product):
    def value(self, args: Sequence[Array]) -> Array:
        a, b = args[::-1] if args[0].shape[1] == 1 else args
        if b.shape[1] == 1:
            return a @ b.transpose(0, 2, 1)
        return np.asarray(np.einsum("...i,...i", a, b)[..., None])

    def bounds(self, args: Args) -> Interval:
        a, b = args
        return on_set(on_set(a.bounds.times(b.bounds).total(), a, b.bounds), b, a.bounds)

    def curvature(self, args: Args) -> Curvature:
        return super().curvature(args).summed()


def factor_first(args: Args) -> Args:
    """A product's two arguments, with the one that varies last."""
    return args[::-1] if args[0].varies else args


def on_set(bounds: Interval, vector: Node, cost: Interval) -> Interval:
    """Bounds on `cost @ vector`, tightened where the vector has a budget or lies in a ball."""
    variable = _coupled_variable(vector)
    return bounds if variable is None else bounds.within(variable.range_of(cost))


def _coupled_variable(node: Node) -> Variable | None:
    match node.op:
        case Decision(variable) if (variable.total, variable.radius) != (None, None):
            return variable
    return None


def _product(a: Array, matrix: Array) -> Array:
    return (a.reshape(-1, a.shape[-1]) @ matrix).reshape(*a.shape[:2], -1)
