"""Write all functions as `linear @ x + offset + weights @ pieces(x)`, with convex pieces.

Row 0 is the objective. No weight is negative, so a cut below each piece gives a cut below each
function; and the smaller the pieces, the fewer cuts describe them.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices
from tailbound.problem.graph import Graph
from tailbound.problem.intervals import Interval
from tailbound.problem.node import Node, in_order

Matrix = Any  # a SciPy sparse array in CSR format
Kind = Literal["fixed", "mean", "cvar"]


@dataclass(frozen=True, eq=False)
class Piece:
    """`sign` times the node itself (fixed), or its mean or CVaR, element by element."""

    kind: Kind
    node: Node
    level: float
    sign: float
    span: slice  # its columns of the weights
    owners: Indices | None  # the one element that each variable affects (or −1), if so


@dataclass(frozen=True, eq=False)
class Form:
    linear: Matrix
    offset: Array
    weights: Matrix
    pieces: list[Piece]
    bounds: Interval  # of the pieces

    def values(self, x: Array, pieces: Array) -> Array:
        return np.asarray(self.linear @ x + self.offset + self.weights @ pieces)

    def of_kind(self, kind: Kind) -> list[Piece]:
        return [piece for piece in self.pieces if piece.kind == kind]


def make_form(graph: Graph, functions: list[Node], variables: int, split_means: bool) -> Form:
    """With `split_means`, a mean is taken term by term, and exactly where that is possible."""
    splitter = _Splitter(graph, sum(f.size for f in functions), variables, split_means)
    first = 0
    for function in functions:
        splitter.give(
            function, sparse.eye_array(splitter.rows, function.size, k=-first, format="csr")
        )
        first += function.size
    return splitter.finish()


class _Splitter:
    """Pushes each row's weights down through the linear operations, until they meet a piece."""

    def __init__(self, graph: Graph, rows: int, variables: int, split_means: bool) -> None:
        self.graph, self.rows, self.variables = graph, rows, variables
        self.split_means = split_means
        self.waiting: dict[Node, Matrix] = {}
        self.leaves: dict[tuple[Kind, Node, float], Matrix] = {}
        self.linear: list[tuple[Matrix, int]] = []
        self.offset = np.zeros(rows)

    def give(self, node: Node, weights: Matrix) -> None:
        if weights.shape[1] != node.size:  # the node was broadcast
            weights = sparse.csr_array(weights.sum(axis=1)[:, None])
        self.waiting[node] = self.waiting[node] + weights if node in self.waiting else weights

    def finish(self) -> Form:
        while self.waiting:  # again for the new nodes that stand for exact means
            for node in reversed(in_order(self.waiting)):
                if node in self.waiting:
                    self._push(node, self.waiting.pop(node))
        pieces: list[Piece] = []
        columns = [sparse.csr_array((self.rows, 0))]
        ends = [np.zeros((2, 0))]
        for (kind, leaf, level), signed in reversed(self.leaves.items()):
            for sign in (1.0, -1.0):
                weights = (sign * signed).maximum(0)
                if weights.count_nonzero() or (
                    kind == "cvar" and sign > 0
                ):  # each CVaR is reported
                    node, weights, owners = self._grouped(kind, leaf, weights)
                    first = pieces[-1].span.stop if pieces else 0
                    span = slice(first, first + node.size)
                    pieces.append(Piece(kind, node, level, sign, span, owners))
                    columns.append(weights)
                    ends.append(np.sort(sign * np.array(node.bounds), axis=0))
        weights = sparse.hstack(columns, format="csr")
        weights.eliminate_zeros()
        return Form(self._linear(), self.offset, weights, pieces, Interval(*np.hstack(ends)))

    def _linear(self) -> Matrix:
        total = sparse.csr_array((self.rows, self.variables))
        for part, first in self.linear:
            total += sparse.csr_array((part.data, part.indices + first, part.indptr), total.shape)
        return total

    def _push(self, node: Node, weights: Matrix) -> None:
        op, args = node.op, node.args
        factor = next((arg for arg in args if arg.op == "const"), None)
        if op == "const":
            self.offset += weights @ node.data.reshape(-1)
        elif op == "variable":
            self.linear.append((weights, node.data.span.start))
        elif op == "add" or (op == "mean" and self.split_means):
            for arg in args:
                self.give(arg, weights)
        elif op in ("mul", "dot") and factor is not None:
            other = args[1] if factor is args[0] else args[0]
            if op == "dot":
                self.give(other, weights @ sparse.csr_array(factor.data[None]))
            else:
                scaled = weights.copy()
                scaled.data *= np.broadcast_to(factor.data, node.size)[weights.indices]
                self.give(other, scaled)
        elif op == "sum":
            self.give(args[0], weights @ sparse.csr_array(np.ones((1, args[0].size))))
        elif op == "matvec":
            self.give(args[0], weights @ sparse.csr_array(node.data))
        elif op == "take":
            self.give(args[0], weights @ selection(node.data, args[0].size))
        elif op in ("cvar", "mean"):
            self._keep(("cvar" if op == "cvar" else "mean", args[0], node.data or 0.0), weights)
        elif node.noise and (twin := self.graph.at_mean(node)):
            self.give(twin, weights)
        else:
            self._keep(("mean" if node.noise else "fixed", node, 0.0), weights)

    def _keep(self, key: tuple[Kind, Node, float], weights: Matrix) -> None:
        self.leaves[key] = self.leaves[key] + weights if key in self.leaves else weights

    def _grouped(
        self, kind: Kind, node: Node, weights: Matrix
    ) -> tuple[Node, Matrix, Indices | None]:
        """Join a mean's elements row by row where each would cost a sweep over the scenarios."""
        owners = _owners(node, self.variables) if node.size > 1 and self.split_means else None
        used = np.flatnonzero(weights.sum(axis=1))
        if kind != "mean" or not self.split_means or owners is not None or len(used) >= node.size:
            return node, weights, owners
        joined = self.graph.make("matvec", (node,), (len(used),), weights[used].toarray())
        return joined, selection(used, self.rows).T.tocsr(), None


def selection(indices: Indices, size: int) -> Matrix:
    """The matrix that takes these elements of a vector."""
    count = len(indices)
    return sparse.csr_array((np.ones(count), indices, np.arange(count + 1)), (count, size))


def _owners(root: Node, variables: int) -> Indices | None:
    """Follow the least and greatest element number that each value feeds, down to the variables."""
    numbers = np.arange(root.size, dtype=float)
    feeds = {root: np.array([-numbers, numbers])}  # both rows combine by maximum
    found = np.full((2, variables), -np.inf)
    for node in reversed(in_order([root])):
        if node not in feeds:
            continue
        marks = feeds[node]
        if node.op == "variable":
            found[:, node.data.span] = marks
        for arg in (arg for arg in node.args if arg.varies):
            passed = np.full((2, arg.size), -np.inf)
            if node.op == "take":
                np.maximum.at(passed.T, node.data, marks.T)
            elif node.op == "matvec":
                passed = np.array(
                    [np.where(node.data.T, row, -np.inf).max(axis=1) for row in marks]
                )
            else:
                passed[:] = marks if arg.size == node.size else marks.max(axis=1, keepdims=True)
            feeds[arg] = np.maximum(feeds.get(arg, passed), passed)
    reached = np.isfinite(found[1])
    if (found[0] != -found[1])[reached].any():
        return None
    return np.where(reached, found[1], -1).astype(np.intp)
