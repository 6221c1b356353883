"""The root of a sum of squares, which is convex though the root is concave: it is a norm."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Matrix
from tailbound.problem.expressions.linear import Add, Dot, Multiply, factor_first, matrix_of
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.nonlinear import Elementwise, QuadForm
from tailbound.problem.risk.mean import Mean
from tailbound.problem.risk.squares import RootMeanSquare, StandardDeviation
from tailbound.problem.semidefinite import factor_of

if TYPE_CHECKING:
    from tailbound.problem.language import Language


@dataclass(frozen=True)
class Squares:
    """The flat values of a node are `weights @ roots**2`, with no weight negative."""

    weights: Matrix
    roots: Node

    @classmethod
    def of(cls, roots: Node) -> "Squares":
        return cls(sparse.eye_array(roots.size, format="csr"), roots)


def as_norm(graph: "Language", node: Node) -> Node | None:
    """The root of each element. None unless each is a sum of squares."""
    if (squares := _Finder(graph).squares(node)) is None:
        return None
    weights = sparse.csr_array(squares.weights)
    weights.eliminate_zeros()
    rows = (slice(*ends) for ends in pairwise(weights.indptr))
    norms = [_norm(graph, squares.roots, weights.indices[at], weights.data[at]) for at in rows]
    return graph.reshape(graph.stack(norms) if len(norms) > 1 else norms[0], node.shape)


def _norm(graph: "Language", roots: Node, places: Indices, weights: Array) -> Node:
    if not len(places):
        return graph.number(0.0)
    roots = graph.take(roots, places.astype(np.intp))
    if (weights != 1).any():
        roots = graph.pair(Multiply(), graph.const(np.sqrt(weights)), roots)
    alone = roots.size == 1 and roots.has_risk and graph.is_nonnegative(roots)
    return graph.reshape(roots, ()) if alone else graph.norm(roots, 2.0)


class _Finder:
    def __init__(self, graph: "Language") -> None:
        self.graph = graph
        self._found: dict[Node, Squares | None] = {}

    def squares(self, node: Node) -> Squares | None:
        if node not in self._found:
            self._found[node] = self._squares(node)
        return self._found[node]

    def _squares(self, node: Node) -> Squares | None:
        graph = self.graph
        if not node.varies:
            return Squares.of(graph.unary("sqrt", node)) if graph.is_nonnegative(node) else None
        match node.op:
            case Elementwise("square"):
                return Squares.of(node.args[0])
            case Elementwise("power", p) if p > 2 and node.convex.all():
                base = graph.unary("abs", node.args[0])
                return Squares.of(graph.power(base, graph.number(p / 2)))
            case QuadForm():
                vector, image = node.args
                factor = factor_of(matrix_of(image))
                roots = graph.through(factor, vector, factor.shape[:1])
                return Squares(sparse.csr_array(np.ones((1, roots.size))), roots)
            case Mean() as mean:  # each mean of a square is the square of a root mean square
                if (inner := self.squares(node.args[0])) is None:
                    return None
                root = StandardDeviation() if mean.centred else RootMeanSquare()
                return Squares(inner.weights, graph.make(root, (inner.roots,), inner.roots.shape))
            case Add():
                first, second = (self._spread(arg, node.size) for arg in node.args)
                if first is None or second is None:
                    return None
                weights = sparse.hstack([first.weights, second.weights], format="csr")
                return Squares(weights, graph.joined([first.roots, second.roots]))
            case Multiply() | Dot():
                scaled = self._scaled(*factor_first(node.args))
                return (
                    scaled
                    if node.op == Multiply()
                    else _through(np.ones((1, node.args[0].size)), scaled)
                )
        if node.args and node.operation.linear:
            return _through(matrix_of(node), self.squares(node.args[0]))
        return None

    def _spread(self, node: Node, size: int) -> Squares | None:
        return (
            _through(np.ones((size, 1)), self.squares(node))
            if node.size < size
            else self.squares(node)
        )

    def _scaled(self, factor: Node, node: Node) -> Squares | None:
        """A random factor goes inside the squares."""
        graph, size = self.graph, max(factor.size, node.size)
        if not graph.is_nonnegative(factor) or (inner := self._spread(node, size)) is None:
            return None
        if factor.is_constant:
            return _through(sparse.diags_array(np.broadcast_to(factor.array.ravel(), size)), inner)
        entries = inner.weights.tocoo()
        rows, columns = (np.asarray(each, np.intp) for each in entries.coords)
        own = graph.take(graph.unary("sqrt", factor), rows % factor.size)
        weights = sparse.csr_array((entries.data, (rows, np.arange(len(rows)))), (size, len(rows)))
        return Squares(weights, graph.pair(Multiply(), own, graph.take(inner.roots, columns)))


def _through(matrix: Matrix, inner: Squares | None) -> Squares | None:
    matrix = sparse.csr_array(matrix)
    if inner is None or (matrix.data < 0).any():
        return None
    return Squares(matrix @ inner.weights, inner.roots)
