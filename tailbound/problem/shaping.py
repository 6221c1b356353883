"""NumPy's broadcasting, indexing and stacking, in terms of graph nodes.

A node's values are flat, row by row, whatever its shape. So all that moves elements about is a
list of indices or a sparse matrix, and nothing that works on the graph needs to know of axes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Matrix
from tailbound.budget import afford
from tailbound.problem.expressions.linear import (
    Add,
    MatVec,
    Multiply,
    RunningSum,
    Take,
    coupled_variable,
    dense,
    selection,
)
from tailbound.problem.expressions.node import Node, Operation, Refusal
from tailbound.problem.graph import CELL_BYTES, Graph

Shape = tuple[int, ...]
MATRIX_CELLS = 10**8  # of a constant
FEW_CELLS = 1024  # up to which a dense matrix is quicker than a sparse one
LONG_TRIANGLE = 40_000  # entries, from which a running sum is quicker than its matrix
MOST_TERMS = 50  # that one of its rows may add to the last, or it is no triangle
MOST_ELEMENTS = 5 * 10**6  # that broadcasting or a product may give an expression


def describe(shape: Shape) -> str:
    return str(shape) if shape else "() (a scalar)"


def check_size(shape: Shape, most: int = MOST_ELEMENTS) -> None:
    if len(shape) > 2:
        raise Refusal(f"would have shape {shape}, but a value has at most two axes")
    if math.prod(shape) > most:
        raise Refusal(f"would make a matrix of shape {shape}, which is too large")


def check_constant(shape: Shape) -> None:
    """Before one is made."""
    check_size(shape, MATRIX_CELLS)
    afford(CELL_BYTES * math.prod(shape))


def _picked_cells(shape: Shape, keys: tuple[Any, ...]) -> int:
    """At most. Lists of indices may repeat, and so give more than there was."""
    lists = {at: len(key) for at, key in enumerate(keys) if isinstance(key, list | np.ndarray)}
    others = math.prod(size for at, size in enumerate(shape) if at not in lists)
    return others * max(lists.values(), default=0)


def places_of(shape: Shape) -> Indices:
    """Where each element stands among the flat values."""
    return np.arange(math.prod(shape)).reshape(shape)


def axis_of(shape: Shape, axis: int) -> int:
    if not -len(shape) <= axis < len(shape):
        raise Refusal(f"has no axis {axis} in shape {describe(shape)}; axes start at 0")
    return axis % len(shape)


def common_shape(*nodes: Node) -> Shape:
    shapes = [node.shape for node in nodes]
    if len(distinct := {*shapes} - {()}) <= 1:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        heights = {shape[:1] for shape in shapes if shape}
        by_rows = len(heights) == 1 and {1, 2} <= set(map(len, shapes))
        mend = ". For one value in each row, write v[:, None]" * by_rows
        listed = " and ".join(map(describe, shapes))
        raise Refusal(f"has shapes that do not match: {listed}{mend}") from None


class Shaping(Graph):
    def pair(self, op: Operation, a: Node, b: Node) -> Node:
        """An elementwise operation on two arguments, which broadcast as in NumPy."""
        shape = common_shape(a, b)
        if len(shape) < 2:
            return self.make(op, (a, b), shape)
        if not (a.is_constant and b.is_constant):
            return self.make(op, (self.broadcast(a, shape), self.broadcast(b, shape)), shape)
        whole = [node.is_sparse and node.shape == shape for node in (a, b)]
        if (op == Multiply() and any(whole)) or (op == Add() and all(whole)):
            return self.const(op.value([a.matrix, b.matrix]))
        return self.folded(lambda *both: op.value(both), a, b)

    def folded(self, formula: Callable[..., Any], *args: Node) -> Node:
        """Of constants, element by element."""
        check_constant(common_shape(*args))
        with np.errstate(all="ignore"):
            return self.const(formula(*(arg.array for arg in args)))

    def add_all(self, terms: Sequence[Node]) -> Node:
        """A balanced sum, so that many terms do not make a deep graph."""
        if len(terms) == 1:
            return terms[0]
        half = (len(terms) + 1) // 2
        return self.pair(Add(), self.add_all(terms[:half]), self.add_all(terms[half:]))

    def broadcast(self, a: Node, shape: Shape) -> Node:
        """A single number needs no copies: every operation broadcasts it."""
        check_size(shape)
        if a.size in (1, math.prod(shape)):
            return a
        return self.take(a, np.broadcast_to(places_of(a.shape), shape))

    def take(self, a: Node, places: Indices) -> Node:
        """These of its flat values, in the shape of `places`."""
        flat = np.ascontiguousarray(places).reshape(-1)
        if isinstance(op := a.op, Take):
            a, flat = a.args[0], op.indices[flat]
        if a.shape == places.shape and np.array_equal(flat, np.arange(a.size)):
            return a
        return self.make(Take(flat), (a,), places.shape)

    def through(self, matrix: Array | Matrix, a: Node, shape: Shape) -> Node:
        """The matrix times its flat values."""
        return self.make(MatVec(matrix), (a,), shape)

    def reshape(self, a: Node, shape: Shape) -> Node:
        known = math.prod(size for size in shape if size != -1)
        if shape.count(-1) == 1 and known > 0 and a.size % known == 0:
            shape = tuple(a.size // known if size == -1 else size for size in shape)
        if math.prod(shape) != a.size or min(shape, default=1) < 1:
            raise Refusal(f"cannot put the {a.size} elements of {describe(a.shape)} into {shape}")
        check_size(shape, a.size)
        if shape == a.shape:
            return a
        if a.is_constant:
            return self.const(a.matrix.reshape(shape), ("reshape", a, shape))
        return self.take(a, places_of(shape))

    def flat(self, a: Node) -> Node:
        return self.reshape(a, (a.size,)) if len(a.shape) == 2 else a

    def transpose(self, a: Node) -> Node:
        if len(a.shape) < 2:
            return a
        if a.is_constant:
            return self.const(a.matrix.T, ("transpose", a))
        return self.take(a, places_of(a.shape).T)

    def index(self, a: Node, keys: tuple[Any, ...]) -> Node:
        if len(keys) > len(a.shape):
            raise Refusal(f"has too many indices for shape {describe(a.shape)}")
        afford(0 if a.is_sparse else CELL_BYTES * _picked_cells(a.shape, keys))
        try:
            picked = (a.matrix if a.is_constant else places_of(a.shape))[keys]
        except (IndexError, ValueError):
            message = f"has an index outside shape {describe(a.shape)}; indices start at 0"
            raise Refusal(message) from None
        if 0 in picked.shape:
            raise Refusal(f"selects nothing from shape {describe(a.shape)}")
        return self.const(picked) if a.is_constant else self.take(a, np.asarray(picked))

    def stack(self, items: Sequence[Node]) -> Node:
        if not items or any(item.shape != items[0].shape for item in items):
            raise Refusal("must list one or more items of one shape")
        check_constant(shape := (len(items), *items[0].shape))
        if all(item.is_constant for item in items):
            return self.const([item.array for item in items])
        return self.reshape(self.joined(items), shape)

    def joined(self, items: Sequence[Node]) -> Node:
        """Their flat values, end to end. By halves, so that each is copied only a few times."""
        if len(items) == 1:
            return self.reshape(items[0], (items[0].size,))
        check_size(shape := (sum(item.size for item in items),))
        parts, half = [], len(items) // 2
        for first, part in ((True, items[:half]), (False, items[half:])):
            node = part[0] if len(part) == 1 else self.joined(part)
            start = 0 if first else shape[0] - node.size
            placing = selection(np.arange(start, start + node.size), shape[0]).T.tocsr()
            small = node.size * shape[0] <= FEW_CELLS
            parts.append(self.through(placing.toarray() if small else placing, node, shape))
        return self.add_all(parts)

    def concatenate(self, items: Sequence[Node], axis: int) -> Node:
        """Of matrices."""
        if len({item.shape[1 - axis] for item in items}) > 1:
            listed = " and ".join(describe(item.shape) for item in items[:4])
            raise Refusal(f"needs the same number of {'rows' if axis else 'columns'}: {listed}")
        if all(item.is_constant for item in items):
            if any(item.is_sparse for item in items):
                blocks = [sparse.csr_array(item.matrix) for item in items]
                return self.const((sparse.hstack if axis else sparse.vstack)(blocks))
            check_constant((sum(item.size for item in items),))
            return self.const(np.concatenate([item.array for item in items], axis))
        joined, starts = self.joined(items), np.cumsum([0, *(item.size for item in items)])
        places = [places_of(item.shape) + start for item, start in zip(items, starts, strict=False)]
        return self.take(joined, np.concatenate(places, axis))

    def sum_along(self, a: Node, axis: int) -> Node:
        """Of a matrix."""
        if a.is_constant:
            return self.const(a.matrix.sum(axis=axis))
        groups = np.indices(a.shape)[1 - axis].reshape(-1)
        count = a.shape[1 - axis]
        return self.through(selection(groups, count).T.tocsr(), a, (count,))

    def cumsum(self, a: Node, axis: int | None = None) -> Node:
        a = self.reshape(a, (a.size,)) if axis is None else a
        axis = axis_of(a.shape, axis or 0)
        return a if a.shape[axis] == 1 else self.make(RunningSum(a.shape, axis), (a,), a.shape)

    def _times(self, matrix: Array | Matrix, vector: Node) -> Node:
        """A large matrix that only accumulates is written as the running sum that it is. A random
        vector keeps it for its closed forms, and one with a budget for its tighter bounds."""
        shape = matrix.shape[:1]
        if matrix.size > LONG_TRIANGLE and not (vector.noise or coupled_variable(vector)):
            for backward in (False, True):
                if (steps := _increments(matrix, backward)) is not None:
                    terms = self.through(steps, vector, shape)
                    return self.make(RunningSum(shape, 0, backward), (terms,), shape)
        return self.through(matrix, vector, shape)

    def matrix_product(self, a: Node, b: Node) -> Node:
        """a @ b, where at least one is a matrix. Flat, AX is (A ⊗ I) x and XB is (I ⊗ Bᵀ) x."""
        shape = (*a.shape[:-1], *b.shape[1:])
        if a.is_constant and b.is_constant:
            if not (a.is_sparse and b.is_sparse):
                check_constant(shape)
            elif np.diff(b.matrix.indptr)[a.matrix.indices].sum() > MATRIX_CELLS:
                raise Refusal(f"would make a matrix of shape {shape}, which is too large")
            with np.errstate(all="ignore"):
                return self.const(a.matrix @ b.matrix)
        if a.is_constant and len(b.shape) == 1:
            return self._times(a.matrix, b)
        if b.is_constant and len(a.shape) == 1:
            return self._times(self.transpose(b).matrix, a)
        rows, inner, columns = a.size // a.shape[-1], a.shape[-1], b.size // b.shape[0]
        if a.is_constant or b.is_constant:
            factor = sparse.csr_array(a.matrix.reshape(rows, inner) if a.is_constant else
                                      b.matrix.reshape(inner, columns).T)  # fmt: skip
            same = sparse.eye_array(columns if a.is_constant else rows)
            check_size((factor.nnz, same.shape[0]), MATRIX_CELLS // 10)
            check_size(shape)
            both = (factor, same) if a.is_constant else (same, factor)
            return self.through(sparse.kron(*both, format="csr"), b if a.is_constant else a, shape)
        check_size((rows * columns, inner))
        i, j, k = np.indices((rows, columns, inner)).reshape(3, -1, inner)
        products = self.pair(Multiply(), self.take(a, i * inner + k), self.take(b, k * columns + j))
        return self.reshape(self.sum_along(products, 1), shape)


def _increments(matrix: Array | Matrix, backward: bool) -> Matrix | None:
    """D with M = cumsum(D), if each column is zero down to some row and constant from there on.
    Then no term cancels, so the sum has the matrix's own bounds, curvature and rounding."""
    rows = matrix[::-1] if backward else matrix
    first, last = dense(rows[[0, -1]])
    for part in (rows[:2], rows):  # two rows rule out most matrices
        changes = part[1:] != part[:-1]
        if (changes.sum(axis=0) + (first != 0) > 1).any():
            return None
    starts, columns = np.zeros(len(first), np.intp), np.arange(len(first))
    before, changed = changes.nonzero()
    starts[changed] = before + 1
    starts = rows.shape[0] - 1 - starts if backward else starts
    if np.bincount(starts, last != 0).max() > MOST_TERMS:
        return None
    return sparse.csr_array((last, (starts, columns)), matrix.shape)
