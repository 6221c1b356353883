"""Build expression graphs: share equal parts, fold constants, and check every new operation."""

import math
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
from scipy import sparse

from tailbound.arrays import Array
from tailbound.budget import afford, spend
from tailbound.limits import Limits
from tailbound.problem.exact.outcomes import outcomes_of
from tailbound.problem.expressions.linear import MatVec, Take
from tailbound.problem.expressions.node import (
    Args,
    Constant,
    Decision,
    Leaf,
    Node,
    Noise,
    Operation,
    Random,
    Refusal,
    in_order,
)
from tailbound.problem.expressions.nonlinear import Elementwise
from tailbound.problem.expressions.ratio import Ratio
from tailbound.problem.intervals import Interval
from tailbound.problem.risk.measure import RiskMeasure, measure_of
from tailbound.problem.scenario_set import ScenarioSet
from tailbound.problem.sets import ROUNDING, Variable
from tailbound.problem.sources import Finite, Source

LOWERED_DEPTH = 4  # one written operation may become this many
CELL_BYTES = 9  # of a constant: its number and its curvature
ELEMENT_BYTES = 48  # of any other node: its bounds, curvature, value and derivative
ENTRY_BYTES = 16  # of a sparse matrix or a list of indices


class Graph:
    def __init__(self, sources: list[Source], rows: ScenarioSet | None, limits: Limits) -> None:
        """`rows` is the table where it is the only source, so that statistics of it are exact."""
        self.sources, self.rows, self.limits = sources, rows, limits
        self.table = rows or ScenarioSet([], 1)  # of the sources that are columns
        self.singular = False  # whether a slope is infinite somewhere on the edge of the set
        self._nodes: dict[Hashable, Node] = {}
        self._operations: list[Operation] = []  # kept alive, since a matrix's id is a key
        self._count = 0

    @classmethod
    def after(cls, sources: list[Source], nodes: list[Node]) -> Self:
        """To build a little more on the nodes of a graph that is gone."""
        graph = cls(sources, None, Limits(expression_nodes=10**9, expression_depth=10**6))
        graph._count = max(node.id for node in nodes)
        return graph

    def const(self, value: Any, key: Hashable | None = None) -> Node:
        if key not in self._nodes:
            if sparse.issparse(value) and value.ndim == 2:
                array = sparse.csr_array(value, dtype=float)
                numbers, flat = array.data, np.zeros(1)  # `dense` gives it bounds
                spend(ENTRY_BYTES * (array.nnz + array.shape[0]))
            else:
                array = np.asarray(value.toarray() if sparse.issparse(value) else value, float, "C")
                numbers = flat = array.reshape(-1)
                spend(CELL_BYTES * array.size)
            if not np.isfinite(numbers).all():
                raise Refusal("is not a finite number: it overflows, or is outside a domain")
            node = self._new(Constant(array), (), array.shape, Interval(flat, flat))
            if key is None:
                return node
            self._nodes[key] = node
        return self._nodes[key]

    def dense(self, node: Node) -> Node:
        return self.const(node.array, ("dense", node)) if node.is_sparse else node

    def number(self, value: float) -> Node:
        return self.const(value, ("number", value))

    def variable(self, variable: Variable) -> Node:
        node = self._new(Decision(variable), (), variable.shape, variable.hull)
        node.varies = True
        return node

    def random(self, index: int) -> Node:
        source = self.sources[index]
        node = self._new(Random(index), (), source.shape, source.support)
        node.noise = Noise.AFFINE
        return node

    def make(self, op: Operation, args: Args, shape: tuple[int, ...]) -> Node:
        args = tuple(map(self.dense, args))
        key = (op.key, args, shape)
        if key not in self._nodes:
            self._operations.append(op)
            with np.errstate(all="ignore"):
                self._nodes[key] = self._derive(op, args, shape)
        return self._nodes[key]

    def _derive(self, op: Operation, args: Args, shape: tuple[int, ...]) -> Node:
        if isinstance(op, RiskMeasure) and (settled := self._known_risk(op, args[0])):
            return settled
        if op.product and all(arg.varies for arg in args):
            raise Refusal(
                "is not convex: it multiplies two expressions that both hold variables. "
                "For a square, use square, sum_squares or quad_form"
            )
        if all(arg.is_constant for arg in args):
            afford(CELL_BYTES * math.prod(shape))
            value = op.value([arg.array.reshape(1, 1, -1) for arg in args])
            return self.const(value.reshape(shape))
        spend(ELEMENT_BYTES * math.prod(shape) + ENTRY_BYTES * _own_entries(op))
        if isinstance(op, Elementwise) and op.one_sided:
            self._check_domain(op, args[0])
        if op.product and not (args[0].affine.all() and args[1].affine.all()):
            self._tighten(args[1] if args[0].varies else args[0])
        node = self._applied(op, args, shape)
        if node.varies:
            node.convex, node.concave = op.curvature(args)
            if not (node.convex | node.concave).all() and not isinstance(op, Ratio):
                raise Refusal(f"is not convex or concave: {op.why_not_convex(args)}")
        return node

    def _applied(self, op: Operation, args: Args, shape: tuple[int, ...]) -> Node:
        """It is affine until its curvature is set."""
        node = self._new(op, args, shape, op.bounds(args).known())
        node.noise = _noise_of(op, args)
        node.has_risk = op.is_risk or any(arg.has_risk for arg in args)
        node.varies = node.has_risk or (any(arg.varies for arg in args) and not op.held)
        return node

    def _new(
        self, op: Leaf | Operation, args: Args, shape: tuple[int, ...], bounds: Interval
    ) -> Node:
        self._count += 1
        depth = 1 + max((arg.depth for arg in args), default=0)
        if self._count > self.limits.expression_nodes:
            raise Refusal(
                f"passes the limit of {self.limits.expression_nodes} operations (expression_nodes)"
            )
        if depth > LOWERED_DEPTH * self.limits.expression_depth:
            raise Refusal(f"is nested deeper than the limit of {self.limits.expression_depth}")
        flat = np.ones(bounds.low.shape, bool)
        return Node(self._count, op, args, shape, bounds, convex=flat, concave=flat, depth=depth)

    def outcomes(self, node: Node) -> ScenarioSet | None:
        """Scenarios over which a node's statistics are exact, if they can be listed here."""
        if self.rows is not None or not any(isinstance(each, Finite) for each in self.sources):
            return self.rows
        return outcomes_of(node, self.sources, self.table)

    def at_mean(self, root: Node) -> Node | None:
        """The expectation as a plain expression, where it is affine in values of known mean."""
        if root.noise == Noise.NONLINEAR:
            return None
        twins: dict[Node, Node] = {}
        for node in in_order([root]):
            if isinstance(node.op, Random):
                mean = self.sources[node.op.source].mean
                if mean is None:
                    return None
                twins[node] = self.const(mean.reshape(node.shape), ("mean of", node))
            elif node.noise:
                try:
                    twins[node] = self.remake(node, twins)
                except Refusal:  # rounding has changed the sign of a mean weight
                    return None
        return twins.get(root, root)

    def exact_twin(self, risk: Node) -> Node | None:
        """A risk term as a plain expression, where that needs no sample."""
        return self.at_mean(risk.args[0]) if measure_of(risk).additive else None

    def remake(self, node: Node, twins: dict[Node, Node]) -> Node:
        """The same operation, on the twins of those arguments that have one."""
        args = tuple(twins.get(arg, arg) for arg in node.args)
        twin = self.make(node.operation, args, node.shape)
        twin.origin = twin.origin or node.origin
        return twin

    def _known_risk(self, measure: RiskMeasure, loss: Node) -> Node | None:
        """A risk term that needs no variable and no sample, as a plain expression."""
        if not loss.noise:
            return loss
        if loss.varies:
            return None
        if measure.additive and (twin := self.at_mean(loss)):
            return twin
        if (rows := self.outcomes(loss)) is None:
            return None
        figures = measure.of_columns(_on_table(rows, loss), rows.weights)
        return self.const(figures.reshape(loss.shape))

    def is_nonnegative(self, node: Node) -> bool:
        self._tighten(node)
        return bool((node.bounds.low >= 0).all())

    def _tighten(self, node: Node) -> None:
        """Replace loose bounds on a function of the table alone by its true range."""
        loose = node.noise and node.args and not node.varies and (node.bounds.low < 0).any()
        if loose and (rows := self.outcomes(node)):
            values = _on_table(rows, node)
            node.bounds = Interval(values.min(axis=0), values.max(axis=0))

    def _check_domain(self, op: Elementwise, arg: Node) -> None:
        if op.parameter < 0 and op.parameter % 1 == 0 and not arg.varies:
            return  # dividing by a random value of either sign
        self._tighten(arg)
        low = arg.bounds.low
        if (low < -ROUNDING * np.nan_to_num(arg.bounds.magnitude, posinf=0.0).clip(max=1)).any():
            raise Refusal(
                f"is outside its domain on the set: its argument must not be negative, but may be "
                f"as low as {low.min():.6g}. Tighten the bounds of its variables (constraints do "
                "not count), or use a distribution that cannot go so low"
            )
        self.singular |= arg.varies and bool((low <= 0).any())


def _own_entries(op: Operation) -> int:
    """A dense matrix was charged as a constant."""
    if isinstance(op, MatVec) and sparse.issparse(op.matrix):
        return int(op.matrix.size)
    return len(op.indices) if isinstance(op, Take) else 0


def _on_table(rows: ScenarioSet, node: Node) -> Array:
    afford(CELL_BYTES * rows.count * node.size)
    values = rows.values_of(node)
    if not np.isfinite(values).all():
        row = int((~np.isfinite(values)).any(axis=1).argmax()) + 1
        raise Refusal(f"overflows or is not a number in scenario {row}")
    return values


def _noise_of(op: Operation, args: Args) -> Noise:
    noises = [arg.noise for arg in args]
    if op.is_risk or not any(noises):
        return Noise.NONE
    if not op.linear or (op.product and all(noises)):
        return Noise.NONLINEAR
    return max(noises)
