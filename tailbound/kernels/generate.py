"""Write Algorithm 1 for one problem structure, as the source of a Numba function.

    advance(state, lanes, steps, samples, p, q)

takes one iteration for each step size in `steps`, on each of `lanes` chains. A chain's slots are
x, the thresholds u, the multipliers z, and the step-weighted sums of x and z.
"""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import AnyArray, Array
from tailbound.kernels.emit import Emitter
from tailbound.kernels.streams import VECTOR_LANES
from tailbound.kernels.writer import Writer
from tailbound.problem.expressions.node import Decision, Node, Random, in_order
from tailbound.problem.model import Problem

LANES = 32  # chains in one call
SIGNATURE = "void(f8[::1], i8, f8[::1], f8[::1], f8[::1], i8[::1])"
PREAMBLE = """\
import numpy as np

from tailbound.kernels.compiled import FUNCTIONS, kernel

globals().update(FUNCTIONS)
at = np.uint64  # an unsigned index needs no check for a negative value
"""


@dataclass(frozen=True)
class Slots:
    variables: int
    thresholds: int
    multipliers: int

    @property
    def x(self) -> slice:
        return slice(0, self.variables)

    @property
    def z(self) -> slice:
        return slice(self.variables + self.thresholds, self.x_sum.start)

    @property
    def x_sum(self) -> slice:
        start = self.variables + self.thresholds + self.multipliers
        return slice(start, start + self.variables)

    @property
    def z_sum(self) -> slice:
        return slice(self.x_sum.stop, self.count)

    @property
    def count(self) -> int:
        return 2 * self.variables + self.thresholds + 2 * self.multipliers


@dataclass(frozen=True)
class Kernel:
    source: str
    numbers: Array
    indices: AnyArray
    side_by_side: bool  # the state is slots × LANES; otherwise chains × slots


def threshold_nodes(problem: Problem) -> list[Node]:
    return [term.node for term in problem.terms if not term.measure.additive]


def slots_of(problem: Problem) -> Slots:
    thresholds = sum(node.size for node in threshold_nodes(problem))
    return Slots(problem.domain.size, thresholds, problem.row_count - 1)


def draws_per_step(problem: Problem) -> int:
    return 2 if problem.constraints and problem.options.dual_update == "gauss_seidel" else 1


def is_scalar(problem: Problem) -> bool:
    return all(item.size == 1 for item in in_order(problem.roots)) and all(
        len(variable.lower) == 1 for variable in problem.domain.variables
    )


def generate(problem: Problem, clips: Array) -> Kernel:
    """`clips` bounds the size of each threshold."""
    return _Algorithm(problem, clips).write()


class _Algorithm:
    def __init__(self, problem: Problem, clips: Array) -> None:
        self.problem, self.clips, self.slots = problem, clips, slots_of(problem)
        self.nodes = in_order(problem.roots)
        self.scalar = is_scalar(problem)
        self.out = Writer()
        self.emit = Emitter(self.out, self.nodes)
        used = {
            node.op.variable: f"v{self.emit.number[node]}"
            for node in self.nodes
            if isinstance(node.op, Decision)
        }
        self.names = {v: used.get(v, f"idle{k}") for k, v in enumerate(problem.domain.variables)}
        self.held: list[tuple[str, int]] = []  # the local name and size of each run of slots
        for variable, name in self.names.items():
            self.held.append((name, len(variable.lower)))
        self.held += [
            (f"u{self.emit.number[node]}", node.size) for node in threshold_nodes(problem)
        ]
        self.held += [(f"z{k}", root.size) for k, root in enumerate(problem.roots[1:])]
        self.averaged = [pair for pair in self.held if not pair[0].startswith("u")]
        self.held += [(f"sum_{name}", size) for name, size in self.averaged]
        self.firsts = np.cumsum([0, *(size for _, size in self.held)])[:-1].tolist()
        for (name, _), first in zip(self.held, self.firsts, strict=True):
            self.out.pin(name, first)

    def write(self) -> Kernel:
        out = self.out
        steps, lanes = "for k in range(len(steps)):", "for c in range(lanes):"
        if self.scalar:  # chains innermost, and with idle ones added to fill the vector registers
            lanes = f"for c in range(lanes + (lanes > 1) * (-lanes % {VECTOR_LANES})):"
            with out.block(steps):
                out.line("step = steps[k]")
                with out.block(lanes):
                    self._transfer(load=True)
                    self._iteration()
                    self._transfer(load=False)
        else:
            with out.block(lanes):
                out.line(f"own = state[c * {self.slots.count}:]")
                self._transfer(load=True)
                with out.block(steps):
                    out.line("step = steps[k]")
                    self._iteration()
                self._transfer(load=False)
        head = [f"block = {draws_per_step(self.problem)} * len(steps) * lanes", *out.head]
        head += [] if self.scalar else [f"work = zeros(at({out.work_size}))"]
        body = "".join(f"    {line}\n" for line in head + out.lines)
        source = (
            f'{PREAMBLE}\n\n@kernel("{SIGNATURE}", reorder={not self.scalar})\n'
            f"def advance(state, lanes, steps, samples, p, q):\n{body}"
        )
        numbers = np.concatenate([np.zeros(0), *out.numbers])
        return Kernel(source, numbers, np.concatenate(out.indices).astype(np.int64), self.scalar)

    def _transfer(self, load: bool) -> None:
        """Move the scalars between the state and local names; vectors are used in place."""
        for (name, size), first in zip(self.held, self.firsts, strict=True):
            place = f"state[at({first * LANES} + c)]" if self.scalar else f"own[{first}]"
            if size == 1:
                self.out.line(f"{name} = {place}" if load else f"{place} = {name}")

    def _iteration(self) -> None:
        out, emit, (objective, *constraints) = self.out, self.emit, self.problem.roots
        out.line("# The Lagrangian's subgradient on one sample")
        self._forward(self.nodes, 0)
        seeds = [
            "1.0",
            *(self.out.element(f"z{k}", g.size, "i") for k, g in enumerate(constraints)),
        ]
        for root, seed in zip([objective, *constraints], seeds, strict=True):
            if root.varies:
                emit.accumulate(root, root.size, seed)
        for node in reversed(self.nodes):
            if node.varies:
                emit.backward(node)
        if draws_per_step(self.problem) == 1:
            self._dual_step()
        self._primal_step()
        if draws_per_step(self.problem) == 2:
            out.line("# The constraints at the new point, on a fresh sample")
            self._forward(in_order(constraints), 1)
            self._dual_step()
        for name, size in self.averaged:
            with out.each(size) as i:
                total, term = (out.element(each, size, i) for each in (f"sum_{name}", name))
                out.line(f"{total} += step * {term}")

    def _forward(self, nodes: list[Node], draw: int) -> None:
        for node in nodes:
            if isinstance(node.op, Random):
                before = sum(source.size for source in self.problem.sources[: node.op.source])
                row = f"({draws_per_step(self.problem)} * k + {draw}) * lanes + c"
                with self.out.each(node.size) as i:
                    place = f"{before} * block + ({row}) * {node.size} + {i}"
                    self.out.line(f"{self.emit.name('v', node, i)} = samples[at({place})]")
            elif node.args:
                self.emit.forward(node)

    def _primal_step(self) -> None:
        out = self.out
        out.line("# The projected primal step")
        for variable, x in self.names.items():
            size = len(variable.lower)
            if x.startswith("idle"):
                continue
            low, high = map(out.constant, variable.hull)
            coupled = size > 1 and (variable.total, variable.radius) != (None, None)
            with out.each(size) as i:
                point, slope, least, most = (
                    out.element(v, size, i) for v in (x, "d" + x[1:], low, high)
                )
                moved = f"{point} - step * {slope}"
                out.line(f"{point} = {moved if coupled else f'min(max({moved}, {least}), {most})'}")
            if coupled and variable.total is not None:
                ones, total = out.constant(np.ones(size)), out.constant(variable.total)
                vectors = ", ".join(out.whole(name, size) for name in (x, ones, low, high))
                out.line(f"onto_budget({vectors}, {total})")
            elif coupled:
                out.line(f"onto_ball({out.whole(x, size)}, {out.constant(variable.radius or 0.0)})")
        first = 0
        for node in threshold_nodes(self.problem):
            clips = out.constant(self.clips[first : first + node.size])
            with out.each(node.size) as i:
                u, clip = self.emit.name("u", node, i), self.out.element(clips, node.size, i)
                moved = f"{u} - step * {self.emit.name('du', node, i)}"
                out.line(f"{u} = min(max({moved}, -{clip}), {clip})")
            first += node.size

    def _dual_step(self) -> None:
        for k, root in enumerate(self.problem.roots[1:]):
            with self.out.each(root.size) as i:
                z, value = (
                    self.out.element(f"z{k}", root.size, i),
                    self.emit.value(root, i, (root, k)),
                )
                self.out.line(f"{z} = max({z} + step * {value}, 0.0)")
