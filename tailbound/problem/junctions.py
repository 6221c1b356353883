"""The nodes that must not be multiplied out, because that would make a dense matrix.

In `x <= 0.1 * sum(x)` every row holds every variable, and in `cumsum(x) <= 1` half of them, though
both take O(n) to evaluate. The sums are junctions. Each stays whole: as a piece in the canonical
form, and as variables of its own in the interior-point step.

They are found by counting the entries that each node's Jacobian would have.
"""

from collections.abc import Iterable

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.linear import Dot, MatVec, RunningSum, Sum, Take
from tailbound.problem.expressions.node import Node, in_order
from tailbound.problem.expressions.nonlinear import QuadForm, Reduction

FEW_ENTRIES = 40_000  # a Jacobian of no more is cheap, however dense
MOST_FILL = 8  # times the entries of a node's own matrix and of its arguments' Jacobians


class Junctions:
    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.found: dict[Node, None] = {}
        self._entries: dict[Node, Array] = {}  # in each row of its Jacobian, at most
        self._reach: dict[Node, int] = {}  # the variables beneath it, at most

    def visit(self, roots: Iterable[Node]) -> None:
        nodes = [node for node in in_order(roots) if node.varies]
        if max((node.size for node in nodes), default=0) * self.variables > FEW_ENTRIES:
            for node in (node for node in nodes if node not in self._entries):
                self._visit(node)

    def add(self, node: Node) -> None:
        if node.args and node.varies and not node.has_risk:
            self.found[node] = None
            self._entries[node], self._reach[node] = np.ones(node.size), node.size

    def _visit(self, node: Node) -> None:
        args = [arg for arg in node.args if arg.varies]
        own = node.op.matrix.size if isinstance(node.op, MatVec) else node.size
        given = own + sum(self._entries[arg].sum() for arg in args)
        self._count(node, args)
        if self._entries[node].sum() > max(FEW_ENTRIES, MOST_FILL * given):
            if isinstance(node.op, RunningSum):
                self.add(node)
                return
            for arg in args:
                copied = arg.size < node.size or isinstance(node.op, MatVec | Take)
                if copied and self._entries[arg].max() > MOST_FILL:
                    self.add(arg)
            self._count(node, args)
        if args and not (node.operation.linear or node.is_risk):
            self._entries[node] = np.ones(node.size)

    def _count(self, node: Node, args: list[Node]) -> None:
        below = [self._entries[arg] for arg in args] or [np.ones(node.size)]
        reach = min(self.variables, sum(self._reach[arg] for arg in args) or node.size)
        match node.op:
            case MatVec(matrix) if not isinstance(matrix, np.ndarray):
                entries = (matrix != 0) @ below[0]
            case MatVec() | Sum() | Dot() | Reduction() | QuadForm():
                entries = np.full(node.size, below[0].sum())
            case Take() | RunningSum() as op:
                entries = op.value([below[0][None, None]])[0, 0]
            case _:
                entries = sum(below, np.zeros(node.size))
        self._entries[node], self._reach[node] = np.minimum(entries, reach), reach
