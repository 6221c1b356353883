"""Take piecewise linear expressions in the second-stage variables y apart, into

    Σⱼ coefficient(w) · yⱼ  +  rest(x, w)

Each kink gets a column t of its own, with t ≥ each of its branches (or ≤, for a minimum). The
expressions have passed the rules of convexity, so they are monotone in t, and the optimum stays.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.expressions.linear import Add, Dot, Linear, MatVec, Multiply, matrix_of
from tailbound.problem.expressions.node import Decision, Node, Refusal, in_order
from tailbound.problem.expressions.nonlinear import Choice, Elementwise, Reduction
from tailbound.problem.intervals import Interval
from tailbound.problem.language import Language
from tailbound.problem.polynomials import ONE, Atoms, Polynomial, node_of
from tailbound.problem.recourse.operations import Size
from tailbound.problem.sets import Variable, hidden_variable

NOT_LINEAR = (
    "is not linear in the second-stage variables. A second stage may use pos, abs, maximum, "
    "minimum, max, min, and the norms 1 and inf: write a curve as the maximum of its tangents"
)


@dataclass(frozen=True)
class Entries:
    """Of a matrix: the constant ones, or the places of those that a node gives in order."""

    rows: Indices
    columns: Indices
    values: Array | Node | None


class Lineariser:
    def __init__(self, graph: Language, variables: list[Node]) -> None:
        self.graph, self.atoms = graph, Atoms()
        self.columns: list[Variable] = []
        self.branches: list[Node] = []  # each is at most zero
        self._own: dict[Node, Variable] = {}
        self.holds_decisions = cache(self._holds_decisions)
        self.lifted, self.rest = cache(self._lifted), cache(self._rest)
        self.sizes, self._expand = cache(self._sizes), cache(self._expanded)
        for node in variables:
            self._declare(node)

    def _declare(self, node: Node) -> Node:
        assert isinstance(node.op, Decision)
        self._own[node] = node.op.variable
        self.columns.append(node.op.variable)
        return node

    def _holds_decisions(self, node: Node) -> bool:
        return node in self._own or any(map(self.holds_decisions, node.args))

    def _lifted(self, node: Node) -> Node:
        """With a new column in place of each kink."""
        graph = self.graph
        if not node.args or not self.holds_decisions(node):
            return node
        args = [self.lifted(arg) for arg in node.args]
        if node.operation.linear:
            return graph.remake(node, dict(zip(node.args, args, strict=True)))
        floor = -np.inf
        match node.op:
            case Elementwise("pos"):
                floor = 0.0
            case Elementwise("abs"):
                floor, args = 0.0, [args[0], graph.negate(args[0])]
            case Choice() | Reduction("max"):
                pass
            case _:
                raise Refusal(NOT_LINEAR)
        bounds = Interval(np.full(node.size, floor), np.full(node.size, np.inf))
        first = self.columns[-1].span.stop
        column = self._declare(graph.variable(hidden_variable(first, node.shape, bounds)))
        for arg in args:
            low, high = (column, arg) if node.op == Choice("minimum") else (arg, column)
            self.branches.append(graph.make(Add(), (low, graph.negate(high)), _wider(low, high)))
        return column

    def _rest(self, node: Node) -> Node | None:
        """Of a lifted node: its value where y is zero, or None if that is zero."""
        if not self.holds_decisions(node):
            return node
        rests = {arg: rest for arg in node.args if (rest := self.rest(arg)) is not None}
        if not rests or (node.operation.product and len(rests) < len({*node.args})):
            return None
        zeros = {arg: self.graph.const(np.zeros(arg.shape)) for arg in {*node.args} - {*rests}}
        return self.graph.remake(node, rests | zeros)

    def _sizes(self, node: Node) -> Node:
        """Of a rest: the sum of the sizes of its terms, which decides its rounding error."""
        op = node.op
        if not (isinstance(op, Add) or (node.varies and isinstance(op, Linear))):
            return self.graph.make(Size(), (node,), node.shape)
        op = MatVec(abs(op.matrix)) if isinstance(op, MatVec) else op
        return self.graph.make(op, tuple(map(self.sizes, node.args)), node.shape)

    def _expanded(self, node: Node) -> Polynomial:
        """Its terms in y, if it has any. Otherwise it is a factor of such terms."""
        if node.is_constant:
            return Polynomial.constant(node.array.ravel())
        if node in self._own or not self.holds_decisions(node):
            return self.atoms.of(node)
        if isinstance(node.op, Add):
            parts = [self._expand(arg) for arg in node.args if self.holds_decisions(arg)]
            return (parts[0].plus(parts[1]) if parts[1:] else parts[0]).spread(node.size).merged()
        parts = [self._expand(arg) for arg in node.args]
        if isinstance(node.op, Multiply | Dot):
            product = parts[0].times(parts[1])
            summed = isinstance(node.op, Dot)
            return product.through(np.ones((1, product.size))) if summed else product
        return parts[0].through(matrix_of(node)).merged()

    def entries(self, nodes: list[Node]) -> tuple[Entries, Entries]:
        """The constant and the random coefficients of lifted nodes, whose rows are stacked."""
        starts = np.cumsum([0, *(node.size for node in nodes)])
        terms = Polynomial.constant(np.zeros(0))
        for node, start in zip(nodes, starts, strict=False):
            if self.holds_decisions(node):
                own = self._expand(node)
                terms = terms.beside(own, int(start))
        terms = terms.merged()
        places, width = np.full(self.atoms.count, -1), self.columns[-1].span.stop
        for node in self._own.keys() & self.atoms.firsts.keys():
            places[self.atoms.of(node).atoms[:, 0]] = np.r_[self._own[node].span]
        keys = terms.rows * width + places[terms.atoms].max(axis=1)
        factors = np.where(places[terms.atoms] >= 0, ONE, terms.atoms)
        drawn = np.unique(keys[factors.any(axis=1)])
        random = np.isin(keys, drawn)
        constant = Entries(keys[~random] // width, keys[~random] % width, terms.weights[~random])
        own = Polynomial(
            len(drawn), np.searchsorted(drawn, keys[random]), terms.weights[random], factors[random]
        )
        values = node_of(self.graph, self.atoms, own.merged()) if len(drawn) else None
        return constant, Entries(drawn // width, drawn % width, values)


def _wider(a: Node, b: Node) -> tuple[int, ...]:
    return a.shape if a.size >= b.size else b.shape


def first_curve(root: Node, lineariser: Lineariser) -> Node:
    """The part that `lifted` has refused, or the nearest around it that the user wrote."""
    for node in in_order([root]):
        try:
            lineariser.lifted(node)
        except Refusal:
            if node.origin:
                return node
    return root
