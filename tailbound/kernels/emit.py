"""Write the Numba statements for the values and subgradients of one scenario.

Names are synthetic and every number is read from the array `p` (indices from `q`), so the source
holds no user text, and a changed number gives the same source.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tailbound.arrays import AnyArray, Array
from tailbound.problem.atoms import CHOICES, ELEMENTWISE, REDUCTIONS
from tailbound.problem.node import Node

UNROLLED = 4  # the length of a longer loop is hidden from LLVM, which would take long to unroll it


class Writer:
    """Indented lines, and the numbers that they refer to."""

    def __init__(self) -> None:
        self.head: list[str] = []
        self.lines: list[str] = []
        self.numbers: list[Array] = []
        self.indices: list[AnyArray] = [np.zeros(0, np.int64)]
        self._filled = 0
        self._depth = 0
        self._joinable: tuple[int, int, int, str] | None = None
        self.work_size = 0
        self._places: dict[str, tuple[str, int]] = {}
        self._counts: dict[int, str] = {}

    def line(self, text: str) -> None:
        self.lines.append("    " * self._depth + text)

    @contextmanager
    def block(self, opening: str | None) -> Iterator[None]:
        if opening:
            self.line(opening)
        self._depth += bool(opening)
        yield
        self._depth -= bool(opening)

    @contextmanager
    def each(self, size: int, index: str = "i", alone: bool = False) -> Iterator[str]:
        """A loop over elements, or none for one element.

        Compile time goes with the number of loops, and is less for `while` than for `range`. So a
        loop joins one of the same length just before it, unless either must run `alone`.
        """
        if size == 1:
            yield "0"
            return
        if size > UNROLLED and size not in self._counts:
            self._counts[size] = self.index_list(np.array([size]))
        if not alone and self._joinable == (len(self.lines), self._depth, size, index):
            self.lines.pop()
        else:
            self.line(f"{index} = 0")
            self.line(f"while {index} < {self._counts.get(size, size)}:")
        self._depth += 1
        yield index
        self.line(f"{index} += 1")
        self._depth -= 1
        self._joinable = None if alone else (len(self.lines), self._depth, size, index)

    def store(self, values: Array) -> int:
        self.numbers.append(np.ravel(values))
        self._filled += values.size
        return self._filled - values.size

    def constant(self, values: Array | float) -> str:
        """A local name for one number or for a flat array."""
        array = np.asarray(values, float)
        at = self.store(array)
        if array.size == 1:
            self.head.append(f"p{at} = p[{at}]")
        self._places[f"p{at}"] = "p", at
        return f"p{at}"

    def index_list(self, values: AnyArray) -> str:
        at = sum(map(len, self.indices))
        self.indices.append(values)
        if len(values) == 1:
            self.head.append(f"q{at} = q[{at}]")
        self._places[f"q{at}"] = "q", at
        return f"q{at}"

    def vector(self, name: str, size: int) -> None:
        """Vectors share one array: Numba's compile time grows quickly with their number."""
        if size > 1 and name not in self._places:
            self._places[name] = "work", self.work_size
            self.work_size += size

    def pin(self, name: str, first: int) -> None:
        """Keep a vector at this place in the chain's own state."""
        self._places[name] = "own", first

    def element(self, name: str, size: int, index: str) -> str:
        if size == 1:
            return name
        array, first = self._places[name]
        return f"{array}[at({first} + {index})]"

    def whole(self, name: str, size: int) -> str:
        array, first = self._places[name]
        return f"{array}[{first}:{first + size}]"


class Emitter:
    """Node k's value is `v{k}`, its adjoint `d{k}` and, for a CVaR, its threshold `u{k}`."""

    def __init__(self, writer: Writer, nodes: list[Node]) -> None:
        self.out = writer
        self.number = {node: k for k, node in enumerate(n for n in nodes if n.op != "const")}
        self._constants: dict[tuple[Node, int], str] = {}
        self._seeded: set[Node] = set()
        for node, k in self.number.items():
            writer.vector(f"v{k}", node.size)
            if node.varies:
                writer.vector(f"d{k}", node.size)
            if node.op == "cvar":
                writer.vector(f"u{k}", node.size)
                writer.vector(f"du{k}", node.size)

    def name(self, prefix: str, node: Node, index: str) -> str:
        return self.out.element(f"{prefix}{self.number[node]}", node.size, index)

    def value(self, node: Node, index: str, user: tuple[Node, int]) -> str:
        """A constant gets a slot for each use, so that equal numbers do not change the source."""
        if node.op != "const":
            return self.name("v", node, index)
        if user not in self._constants:
            self._constants[user] = self.out.constant(node.data)
        return self.out.element(self._constants[user], node.size, index)

    def _arg(self, node: Node, position: int, index: str) -> str:
        return self.value(node.args[position], index, (node, position))

    def _data(self, node: Node) -> str:
        if (node, -1) not in self._constants:
            data = 1 / (1 - node.data) if node.op == "cvar" else node.data
            make = self.out.index_list if node.op == "take" else self.out.constant
            self._constants[node, -1] = make(data)
        return self._constants[node, -1]

    def _index(self, node: Node, i: str) -> str:
        return self.out.element(self._data(node), node.size, i)

    def forward(self, node: Node) -> None:
        out, op, inner = self.out, node.op, node.args[0].size
        if op in REDUCTIONS and inner > 1:
            whole = out.whole(f"v{self.number[node.args[0]]}", inner)
            out.line(f"{self.name('v', node, '0')} = {op}_loop({whole}, {self._data(node)})")
            return
        with out.each(node.size, alone=op in ("matvec", "take")) as i:
            if op in ("sum", "dot", "quad", "matvec"):
                out.line("total = 0.0")
                with out.each(inner, "j") as j:
                    out.line(f"total += {self._factor(node, 0, i, j)}{self._arg(node, 0, j)}")
                out.line(f"{self.name('v', node, i)} = total")
            else:
                out.line(f"{self.name('v', node, i)} = {self._formula(node, i)}")

    def _factor(self, node: Node, position: int, i: str, j: str) -> str:
        if node.op == "matvec":
            return (
                self.out.element(
                    self._data(node), node.data.size, f"{i} * {node.args[0].size} + {j}"
                )
                + " * "
            )
        return "" if node.op == "sum" else f"{self._arg(node, 1 - position, j)} * "

    def _formula(self, node: Node, i: str) -> str:
        op, a = node.op, self._arg(node, 0, i)
        if op in ("add", "mul"):
            return f"{a} {'+' if op == 'add' else '*'} {self._arg(node, 1, i)}"
        if op == "take":
            return self._arg(node, 0, self._index(node, i))
        if op == "cvar":
            u = self.name("u", node, i)
            return f"{u} + max({a} - {u}, 0.0) * {self._data(node)}"
        if op in ELEMENTWISE:
            return f"{op}_value({a}, {self._data(node)})"
        if op in CHOICES:
            return f"{op}_value({a}, {self._arg(node, 1, i)})"
        return f"abs({a})" if op == "norm" else a  # a mean, or a reduction of one element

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
        for position, arg in enumerate(node.args[:1] if node.op == "quad" else node.args):
            if not arg.varies:
                continue
            if node.op in ("sum", "dot", "quad", "matvec", "take") or node.op in REDUCTIONS:
                self._spread(node, position)
            else:
                self.accumulate(arg, node.size, self._share(node, position))
        if node.op == "cvar":
            with self.out.each(node.size) as i:
                slope = f"(1.0 - {self._tail(node)})"
                self.out.line(f"{self.name('du', node, i)} = {self.name('d', node, i)} * {slope}")

    def _tail(self, node: Node) -> str:
        inside = f"{self._arg(node, 0, 'i')} >= {self.name('u', node, 'i')}"
        return f"({inside}) * {self._data(node)}"

    def _share(self, node: Node, position: int) -> str:
        op, adjoint = node.op, self.name("d", node, "i")
        if op == "mul":
            return f"{adjoint} * {self._arg(node, 1 - position, 'i')}"
        if op == "cvar":
            return f"{adjoint} * ({self._tail(node)})"
        if op in ELEMENTWISE:
            return f"{adjoint} * {op}_slope({self._arg(node, 0, 'i')}, {self._data(node)})"
        if op in CHOICES:
            first = f"{op}_first({self._arg(node, 0, 'i')}, {self._arg(node, 1, 'i')})"
            return f"{adjoint} * {f'(1.0 - {first})' if position else first}"
        return adjoint

    def _spread(self, node: Node, position: int) -> None:
        """Pass each element's adjoint to a whole vector; a zero, as outside a tail, is skipped."""
        out, op, arg = self.out, node.op, node.args[position]
        self.clear(arg)
        with out.each(node.size, alone=True) as i:
            adjoint = self.name("d", node, i)
            if op == "take":
                out.line(f"{self.name('d', arg, self._index(node, i))} += {adjoint}")
                return
            with out.block(f"if {adjoint} != 0.0:" if arg.size > 1 else None):
                out.line(f"share = {'2.0 * ' if op == 'quad' else ''}{adjoint}")
                if op in REDUCTIONS:
                    whole = self.name("v", node, i)
                    slope = f"{op}_slope({self._arg(node, 0, 'j')}, {whole}, {self._data(node)})"
                    if REDUCTIONS[op].shares:
                        out.line("total = 0.0")
                        with out.each(arg.size, "j"):
                            out.line(f"total += {slope}")
                        out.line("share /= total")
                with out.each(arg.size, "j") as j:
                    factor = (
                        f"{slope} * " if op in REDUCTIONS else self._factor(node, position, i, j)
                    )
                    out.line(f"{self.name('d', arg, j)} += {factor}share")
