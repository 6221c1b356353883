"""The operations that are linear in each argument: sums, products and indexing."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tailbound.arrays import AnyArray, Array, Indices, Matrix
from tailbound.problem.expressions.curvature import Curvature
from tailbound.problem.expressions.node import Args, Decision, Node, Operation, Values, unknown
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

    matrix: Array | Matrix

    @property
    def key(self) -> Hashable:
        return MatVec, id(self.matrix)

    @cached_property
    def transpose(self) -> Array | Matrix:
        return self.matrix.T

    def __getstate__(self) -> dict[str, object]:
        """The transpose is a view, which a pickle would copy."""
        return {"matrix": self.matrix}

    def value(self, args: Sequence[Array]) -> Array:
        return _product(args[0], self.transpose, self.matrix)

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return _product(adjoint, self.matrix, self.transpose)

    def bounds(self, args: Args) -> Interval:
        matrix, variable = self.matrix, coupled_variable(args[0])
        bounds = args[0].bounds.through(matrix)
        if variable is None:
            return bounds
        if matrix.shape[0] <= EXACT_ROWS:
            ends = [variable.range_of(Interval(row, row)) for row in map(dense, matrix)]
            return bounds.within(Interval(*map(np.concatenate, zip(*ends, strict=True))))
        if variable.total is None or not np.isfinite(variable.hull.low).all():
            return bounds
        base, rest = matrix @ variable.hull.low, variable.total - variable.hull.low.sum()
        least, most = dense(matrix.min(axis=1)), dense(matrix.max(axis=1))
        return bounds.within(Interval(base + rest * least, base + rest * most))

    def curvature(self, args: Args) -> Curvature:
        if args[0].affine.all():
            return Curvature(*np.ones((2, self.matrix.shape[0]), bool))
        rising, falling = self.matrix > 0, self.matrix < 0
        bent_down, bent_up = ~args[0].convex, ~args[0].concave
        return Curvature(
            ~(rising @ bent_down | falling @ bent_up), ~(rising @ bent_up | falling @ bent_down)
        )


@dataclass(frozen=True)
class RunningSum(Linear):
    """Along one axis of values of this shape."""

    shape: tuple[int, ...]
    axis: int
    backward: bool = False

    @property
    def transposed(self) -> "RunningSum":
        return replace(self, backward=not self.backward)

    @cached_property
    def links(self) -> tuple[Indices, Indices]:
        """Elements, and the next of each. Add each to its next, in this order, for the sums."""
        places = np.arange(np.prod(self.shape)).reshape(self.shape).swapaxes(0, self.axis)
        places = places[::-1] if self.backward else places
        return places[:-1].ravel(), places[1:].ravel()

    @cached_property
    def differences(self) -> Matrix:
        """The inverse, which is sparse."""
        (earlier, later), size = self.links, int(np.prod(self.shape))
        before = sparse.csr_array((np.ones(len(later)), (later, earlier)), (size, size))
        return sparse.eye_array(size, format="csr") - before

    def matrix(self) -> Matrix:
        """Half full along the axis, so only for a short sum."""
        lower = sparse.csr_array(np.tri(self.shape[self.axis]))
        lower, other = lower.T if self.backward else lower, np.prod(self.shape) // lower.shape[0]
        both = (sparse.eye_array(other), lower) if self.axis else (lower, sparse.eye_array(other))
        return sparse.csr_array(sparse.kron(*both, format="csr"))

    def accumulate(self, values: AnyArray, operation: np.ufunc = np.add) -> AnyArray:
        """Over the last axis, which is flat."""
        axis, shaped = self.axis - len(self.shape), values.reshape(*values.shape[:-1], *self.shape)
        if not self.backward:
            return operation.accumulate(shaped, axis).reshape(values.shape)
        sums = operation.accumulate(np.flip(shaped, axis), axis)
        return np.flip(sums, axis).reshape(values.shape)

    def value(self, args: Sequence[Array]) -> Array:
        return self.accumulate(args[0])

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return self.transposed.accumulate(adjoint)

    def bounds(self, args: Args) -> Interval:
        return Interval(*map(self.accumulate, args[0].bounds))

    def curvature(self, args: Args) -> Curvature:
        return Curvature(*(self.accumulate(part, np.logical_and) for part in args[0].curvature))


@dataclass(frozen=True, eq=False)
class Take(Linear):
    indices: Indices

    @property
    def key(self) -> Hashable:
        return Take, self.indices.tobytes()

    @cached_property
    def distinct(self) -> bool:
        return len(np.unique(self.indices)) == len(self.indices)

    def value(self, args: Sequence[Array]) -> Array:
        return args[0][..., self.indices]

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        share = np.zeros((*adjoint.shape[:2], node.args[0].size))
        if self.distinct:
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
    variable = coupled_variable(vector)
    return bounds if variable is None else bounds.within(variable.range_of(cost))


def coupled_variable(node: Node) -> Variable | None:
    match node.op:
        case Decision(variable) if (variable.total, variable.radius) != (None, None):
            return variable
    return None


def matrix_of(node: Node) -> Matrix:
    """Of a linear operation that has one argument. It is dense where the operation's own is."""
    match node.op:
        case MatVec(matrix):
            return matrix
        case Take(indices):
            return selection(indices, node.args[0].size)
        case Sum():
            return np.ones((1, node.args[0].size))
        case RunningSum() as op:
            return op.matrix()
    raise unknown(node)


def selection(indices: Indices, size: int) -> Matrix:
    """The matrix that takes these elements of a vector."""
    count = len(indices)
    return sparse.csr_array((np.ones(count), indices, np.arange(count + 1)), (count, size))


def compressed(array: Array) -> Matrix:
    """As `sparse.csr_array(array)`, but several times quicker on a small one."""
    rows, columns = np.divmod(np.flatnonzero(array != 0), array.shape[1])
    starts = np.searchsorted(rows, np.arange(len(array) + 1))
    return sparse.csr_array((array[rows, columns], columns, starts), array.shape)


def dense(matrix: Array | Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def _product(a: Array, matrix: Array | Matrix, transpose: Array | Matrix) -> Array:
    rows = a.reshape(-1, a.shape[-1])
    product = rows @ matrix if isinstance(matrix, np.ndarray) else (transpose @ rows.T).T
    return np.asarray(product).reshape(*a.shape[:2], -1)
