"""An expression multiplied out: each element as a sum of weighted products of atoms.

An atom is one element of a variable, of a random value, or of anything that is not linear.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices
from tailbound.problem.expressions.linear import (
    Add,
    Dot,
    Multiply,
    RunningSum,
    matrix_of,
    selection,
)
from tailbound.problem.expressions.node import Node, Refusal

MOST_PRODUCTS = 5_000_000
LONGEST_SUM = 300  # a longer running sum is an atom
CANCELLED = 1e-14  # of the weights that were added up
ONE = 0  # the atom that pads a product


@dataclass(frozen=True)
class Polynomial:
    """Element rows[k] has the term weights[k] times the product of the atoms atoms[k]."""

    size: int
    rows: Indices
    weights: Array
    atoms: Indices  # terms × degree

    def picked(self, terms: Indices) -> "Polynomial":
        return Polynomial(self.size, self.rows[terms], self.weights[terms], self.atoms[terms])

    def merged(self) -> "Polynomial":
        """Like terms added up, and in the order of their rows and atoms."""
        atoms = np.sort(self.atoms)[:, ::-1]
        atoms = atoms[:, : max(1, atoms.any(axis=0).sum())]
        keys, index = np.unique(np.column_stack([self.rows, atoms]), axis=0, return_inverse=True)
        net, gross = (
            np.bincount(index.ravel(), w, len(keys)) for w in (self.weights, abs(self.weights))
        )
        whole = Polynomial(self.size, keys[:, 0], net.astype(float), keys[:, 1:])
        return whole.picked(np.flatnonzero(abs(net) > CANCELLED * gross))

    def through(self, matrix: Array) -> "Polynomial":
        rows, terms, factors = _meetings(sparse.csr_array(matrix), self)
        picked = self.picked(terms)
        return Polynomial(matrix.shape[0], rows, factors * picked.weights, picked.atoms)

    def spread(self, size: int) -> "Polynomial":
        return self.through(np.ones((size, 1))) if self.size < size else self

    def plus(self, other: "Polynomial") -> "Polynomial":
        size, degree = max(self.size, other.size), max(self.atoms.shape[1], other.atoms.shape[1])
        both = self.spread(size), other.spread(size)
        atoms = [np.pad(each.atoms, [(0, 0), (0, degree - each.atoms.shape[1])]) for each in both]
        rows, weights = (
            np.append(both[0].rows, both[1].rows),
            np.append(both[0].weights, both[1].weights),
        )
        return Polynomial(size, rows, weights, np.vstack(atoms))

    def times(self, other: "Polynomial") -> "Polynomial":
        size = max(self.size, other.size)
        first, second = self.spread(size), other.spread(size)
        left, right, _ = _meetings(selection(first.rows, size), second)
        first, second = first.picked(left), second.picked(right)
        atoms = np.hstack([first.atoms, second.atoms])
        return replace(first, weights=first.weights * second.weights, atoms=atoms)


def _meetings(matrix: sparse.csr_array, terms: Polynomial) -> tuple[Indices, Indices, Array]:
    """Each row of the matrix with each term of the elements that it has, and its entry there."""
    if np.bincount(terms.rows, minlength=terms.size)[matrix.indices].sum() > MOST_PRODUCTS:
        raise Refusal("is too large to multiply out")
    pairs = (matrix @ selection(terms.rows, terms.size).T).tocoo()
    return pairs.row.astype(np.intp), pairs.col.astype(np.intp), pairs.data


class Atoms:
    """Numbers the atoms from 1, node by node."""

    def __init__(self) -> None:
        self.firsts: dict[Node, int] = {}
        self.count = 1

    def of(self, node: Node) -> Polynomial:
        if node not in self.firsts:
            self.firsts[node], self.count = self.count, self.count + node.size
        every = np.arange(node.size)
        return Polynomial(node.size, every, np.ones(node.size), self.firsts[node] + every[:, None])

    def expander(
        self, wanted: Callable[[Node], bool] = lambda node: True
    ) -> Callable[[Node], Polynomial]:
        """A node that is not wanted counts as zero."""
        known: dict[Node, Polynomial] = {}

        def expand(node: Node) -> Polynomial:
            if node not in known:
                nothing = Polynomial(
                    node.size, np.zeros(0, np.intp), np.zeros(0), np.zeros((0, 1), np.intp)
                )
                known[node] = self._expanded(node, expand).merged() if wanted(node) else nothing
            return known[node]

        return expand

    def _expanded(self, node: Node, expand: Callable[[Node], Polynomial]) -> Polynomial:
        if node.is_constant:
            every = np.arange(node.size)
            return Polynomial(node.size, every, node.array.ravel(), np.full((node.size, 1), ONE))
        if not expands(node):
            return self.of(node)
        parts = [expand(arg) for arg in node.args]
        match node.op:
            case Add():
                return parts[0].plus(parts[1])
            case Multiply():
                return parts[0].times(parts[1])
            case Dot():
                return parts[0].times(parts[1]).through(np.ones((1, parts[0].size)))
        return parts[0].through(matrix_of(node))


def expands(node: Node) -> bool:
    long = isinstance(op := node.op, RunningSum) and op.shape[op.axis] > LONGEST_SUM
    return bool(node.args) and node.operation.linear and not long
