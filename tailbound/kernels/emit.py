"""Write the Numba statements for the values and subgradients of one scenario.

Names are synthetic and every number is read from the array `p` (indices from `q`), so the source
holds no user text, and a changed number gives the same source.
"""

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices
from tailbound.kernels.writer import Writer
from tailbound.problem.expressions.linear import Add, Dot, MatVec, Multiply, RunningSum, Sum, Take
from tailbound.problem.expressions.node import Node, unknown
from tailbound.problem.expressions.nonlinear import Choice, Elementwise, QuadForm, Reduction
from tailbound.problem.risk.measure import RiskMeasure, measure_of

SUMS = Sum | Dot | QuadForm | MatVec  # each element is a sum over a whole argument


class Emitter:
    """Node k's value is `v{k}`, its adjoint `d{k}` and, if it has one, its threshold `u{k}`."""

    def __init__(self, writer: Writer, nodes: list[Node]) -> None:
        self.out = writer
        self.number = {node: k for k, node in enumerate(n for n in nodes if not n.is_constant)}
        self._constants: dict[tuple[Node, int], str] = {}
        self._entries: dict[Node, tuple[str, str, str, int]] = {}
        self._seeded: set[Node] = set()
        for node, k in self.number.items():
            writer.vector(f"v{k}", node.size)
            if node.varies:
                writer.vector(f"d{k}", node.size)
            if _has_threshold(node):
                writer.vector(f"u{k}", node.size)
                writer.vector(f"du{k}", node.size)

    def name(self, prefix: str, node: Node, index: str) -> str:
        return self.out.element(f"{prefix}{self.number[node]}", node.size, index)

    def value(self, node: Node, index: str, user: tuple[Node, int]) -> str:
        """A constant gets a slot for each use, so that equal numbers do not change the source."""
        if not node.is_constant:
            return self.name("v", node, index)
        if user not in self._constants:
            self._constants[user] = self.out.constant(node.array)
        return self.out.element(self._constants[user], node.size, index)

    def _arg(self, node: Node, position: int, index: str) -> str:
        return self.value(node.args[position], index, (node, position))

    def _data(self, node: Node) -> str:
        if (node, -1) not in self._constants:
            match node.op:
                case Take(indices):
                    name = self.out.index_list(indices)
                case MatVec(matrix):
                    name = self.out.constant(matrix)
                case (
                    Elementwise(parameter=number)
                    | Reduction(parameter=number)
                    | RiskMeasure(factor=number)
                ):
                    name = self.out.constant(number)
                case _:
                    raise unknown(node)
            self._constants[node, -1] = name
        return self._constants[node, -1]

    def _index(self, node: Node, i: str) -> str:
        return self.out.element(self._data(node), node.size, i)

    def forward(self, node: Node) -> None:
        out, op, inner = self.out, node.op, node.args[0].size
        if _has_entries(node):
            running = isinstance(op, RunningSum)
            with out.each(node.size) as i:
                out.line(f"{self.name('v', node, i)} = {self._arg(node, 0, i) if running else 0.0}")
            self._each_entry(node, forward=True)
            return
        if isinstance(op, Reduction) and inner > 1:
            whole = out.whole(f"v{self.number[node.args[0]]}", inner)
            out.line(f"{self.name('v', node, '0')} = {op.name}_loop({whole}, {self._data(node)})")
            return
        with out.each(node.size, alone=isinstance(op, MatVec | Take)) as i:
            if isinstance(op, SUMS):
                out.line("total = 0.0")
                with out.each(inner, "j") as j:
                    out.line(f"total += {self._factor(node, 0, i, j)}{self._arg(node, 0, j)}")
                out.line(f"{self.name('v', node, i)} = total")
            else:
                out.line(f"{self.name('v', node, i)} = {self._formula(node, i)}")

    def _each_entry(self, node: Node, forward: bool) -> None:
        """v[row] += entry · argument[column] or, in reverse, d[column] += entry · d[row].
        A running sum works in place, and so is its own argument."""
        out, op = self.out, node.op
        if node not in self._entries:
            rows, columns, numbers = _entries_of(node)
            lists = out.index_list(rows), out.index_list(columns), out.constant(numbers)
            self._entries[node] = *lists, len(rows)
        *names, count = self._entries[node]
        arg = node if isinstance(op, RunningSum) else node.args[0]
        with out.each(count, alone=True) as i:
            at = i if forward else f"{out.count(count)} - 1 - {i}"
            row, column, entry = (out.element(name, count, at) for name in names)
            if forward:
                out.line(f"{self.name('v', node, row)} += {entry} * {self.name('v', arg, column)}")
            else:
                out.line(f"{self.name('d', arg, column)} += {entry} * {self.name('d', node, row)}")

    def _factor(self, node: Node, position: int, i: str, j: str) -> str:
        if isinstance(node.op, MatVec):
            return (
                self.out.element(
                    self._data(node), node.op.matrix.size, f"{i} * {node.args[0].size} + {j}"
                )
                + " * "
            )
        return "" if isinstance(node.op, Sum) else f"{self._arg(node, 1 - position, j)} * "

    def _formula(self, node: Node, i: str) -> str:
        a = self._arg(node, 0, i)
        match node.op:
            case Add():
                return f"{a} + {self._arg(node, 1, i)}"
            case Multiply():
                return f"{a} * {self._arg(node, 1, i)}"
            case Take():
                return self._arg(node, 0, self._index(node, i))
            case Elementwise(name):
                return f"{name}_value({a}, {self._data(node)})"
            case Choice(name):
                return f"{name}_value({a}, {self._arg(node, 1, i)})"
            case Reduction() as op:  # of one element
                return f"abs({a})" if op.atom.even else a
            case RiskMeasure(additive=True):
                return a
            case RiskMeasure(name=name):
                u = self.name("u", node, i)
                return f"{u} + {name}_value({a} - {u}, {self._data(node)})"
        raise unknown(node)

    def clear(self, node: Node) -> None:
        """Start a node's adjoint at zero, unless it has been started."""
        if node not in self._seeded:
            self._seeded.add(node)
            with self.out.each(node.size) as i:
                self.out.line(f"{self.name('d', node, i)} = 0.0")

    def accumulate(self, node: Node, count: int, share: str) -> None:
        """Add a share, written in terms of `i`, to the adjoint, for `count` values of i."""
        assign = node not in self._seeded and count == node.size
        if not assign:
            self.clear(node)
        self._seeded.add(node)
        with self.out.each(count, alone=count != node.size) as i:
            self.out.line(f"{self.name('d', node, i)} {'=' if assign else '+='} {share}")

    def backward(self, node: Node) -> None:
        self.clear(node)
        for position, arg in enumerate(node.operation.followed(node.args) if node.args else ()):
            if not arg.varies:
                continue
            if isinstance(node.op, RunningSum):
                self._each_entry(node, forward=False)
                self.accumulate(arg, node.size, self.name("d", node, "i"))
            elif _has_entries(node):
                self.clear(arg)
                self._each_entry(node, forward=False)
            elif isinstance(node.op, SUMS | Take | Reduction):
                self._spread(node, position)
            else:
                self.accumulate(arg, node.size, self._share(node, position))
        if _has_threshold(node):
            with self.out.each(node.size) as i:
                slope = f"(1.0 - {self._marginal(node)})"
                self.out.line(f"{self.name('du', node, i)} = {self.name('d', node, i)} * {slope}")

    def _marginal(self, node: Node) -> str:
        excess = f"{self._arg(node, 0, 'i')} - {self.name('u', node, 'i')}"
        return f"{measure_of(node).name}_slope({excess}, {self._data(node)})"

    def _share(self, node: Node, position: int) -> str:
        adjoint = self.name("d", node, "i")
        match node.op:
            case Add() | RiskMeasure(additive=True):
                return adjoint
            case Multiply():
                return f"{adjoint} * {self._arg(node, 1 - position, 'i')}"
            case RiskMeasure():
                return f"{adjoint} * ({self._marginal(node)})"
            case Elementwise(name):
                return f"{adjoint} * {name}_slope({self._arg(node, 0, 'i')}, {self._data(node)})"
            case Choice(name):
                first = f"{name}_first({self._arg(node, 0, 'i')}, {self._arg(node, 1, 'i')})"
                return f"{adjoint} * {f'(1.0 - {first})' if position else first}"
        raise unknown(node)

    def _spread(self, node: Node, position: int) -> None:
        """Pass each element's adjoint to a whole vector; a zero, as outside a tail, is skipped."""
        out, op, arg = self.out, node.op, node.args[position]
        self.clear(arg)
        with out.each(node.size, alone=True) as i:
            adjoint = self.name("d", node, i)
            if isinstance(op, Take):
                out.line(f"{self.name('d', arg, self._index(node, i))} += {adjoint}")
                return
            with out.block(f"if {adjoint} != 0.0:" if arg.size > 1 else None):
                out.line(f"share = {'2.0 * ' if isinstance(op, QuadForm) else ''}{adjoint}")
                if isinstance(op, Reduction):
                    whole = self.name("v", node, i)
                    slope = (
                        f"{op.name}_slope({self._arg(node, 0, 'j')}, {whole}, {self._data(node)})"
                    )
                    if op.atom.shares:
                        out.line("total = 0.0")
                        with out.each(arg.size, "j"):
                            out.line(f"total += {slope}")
                        out.line("share /= total")
                with out.each(arg.size, "j") as j:
                    factor = (
                        f"{slope} * "
                        if isinstance(op, Reduction)
                        else self._factor(node, position, i, j)
                    )
                    out.line(f"{self.name('d', arg, j)} += {factor}share")


def _has_entries(node: Node) -> bool:
    op = node.op
    return isinstance(op, RunningSum) or (isinstance(op, MatVec) and sparse.issparse(op.matrix))


def _entries_of(node: Node) -> tuple[Indices, Indices, Array]:
    match node.op:
        case RunningSum(links=(earlier, later)):
            return later, earlier, np.ones(len(later))
        case MatVec(matrix):
            entries = sparse.coo_array(matrix)
            return entries.row, entries.col, entries.data
    raise unknown(node)


def _has_threshold(node: Node) -> bool:
    return node.is_risk and not measure_of(node).additive
