"""An expression multiplied out: each element as a sum of weighted products of atoms.

An atom is one element of a variable, of a random value, or of anything that is not linear.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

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
from tailbound.problem.shaping import Shaping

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

    @classmethod
    def constant(cls, values: Array) -> "Polynomial":
        return cls(len(values), np.arange(len(values)), values, np.full((len(values), 1), ONE))

    def picked(self, terms: Indices) -> "Polynomial":
        return Polynomial(self.size, self.rows[terms], self.weights[terms], self.atoms[terms])

    def merged(self) -> "Polynomial":
        """Like terms added up, and in the order of their rows and atoms."""
        atoms = np.sort(self.atoms)[:, ::-1]
        atoms = atoms[:, : max(1, atoms.any(axis=0).sum())]
        keys = np.column_stack([self.rows, atoms])
        order = np.lexsort(keys.T[::-1])
        firsts = np.diff(keys[order], axis=0, prepend=-1).any(axis=1)
        keys, index, weights = keys[order[firsts]], np.cumsum(firsts) - 1, self.weights[order]
        net, gross = (np.bincount(index, w, len(keys)) for w in (weights, abs(weights)))
        whole = Polynomial(self.size, keys[:, 0], net.astype(float), keys[:, 1:])
        return whole.picked(np.flatnonzero(abs(net) > CANCELLED * gross))

    def through(self, matrix: Array) -> "Polynomial":
        rows, terms, factors = _meetings(sparse.csr_array(matrix), self)
        picked = self.picked(terms)
        return Polynomial(matrix.shape[0], rows, factors * picked.weights, picked.atoms)

    def spread(self, size: int) -> "Polynomial":
        return self.through(np.ones((size, 1))) if self.size < size else self

    def plus(self, other: "Polynomial") -> "Polynomial":
        size = max(self.size, other.size)
        return self.spread(size).beside(other.spread(size), 0)

    def beside(self, other: "Polynomial", first: int) -> "Polynomial":
        """With the other's elements added to its own from `first` on."""
        size, both = max(self.size, first + other.size), (self, other)
        degree = max(each.atoms.shape[1] for each in both)
        atoms = [np.pad(each.atoms, [(0, 0), (0, degree - each.atoms.shape[1])]) for each in both]
        rows, weights = (
            np.append(self.rows, first + other.rows),
            np.append(self.weights, other.weights),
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
            return Polynomial.constant(node.array.ravel())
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


def node_of(graph: Shaping, atoms: Atoms, polynomial: Polynomial) -> Node:
    """Of one with no variables."""
    firsts = {graph.number(1.0): ONE} | atoms.firsts
    factors = (gathered(graph, firsts, column, lambda node: node) for column in polynomial.atoms.T)
    products = reduce(lambda a, b: graph.pair(Multiply(), a, b), factors)
    entries = polynomial.weights, (polynomial.rows, np.arange(products.size))
    matrix = sparse.csr_array(entries, (polynomial.size, products.size))
    return graph.through(matrix, products, (polynomial.size,))


def gathered(
    graph: Shaping, firsts: dict[Node, int], numbers: Indices, read: Callable[[Node], Node]
) -> Node:
    """The elements with these numbers, where each node's are numbered from its first."""
    nodes, starts = list(firsts), np.array(list(firsts.values()))
    owners = np.searchsorted(starts, numbers, side="right") - 1
    used, index = np.unique(owners, return_inverse=True)
    offsets = np.cumsum([0, *(nodes[k].size for k in used)])
    joined = graph.joined([read(nodes[k]) for k in used])
    return graph.take(joined, offsets[index] + numbers - starts[owners])


def expands(node: Node) -> bool:
    long = isinstance(op := node.op, RunningSum) and op.shape[op.axis] > LONGEST_SUM
    return bool(node.args) and node.operation.linear and not long
