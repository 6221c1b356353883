"""Turn expressions into trees of rows, in steps y from a centre.

Entries say which values of a node go into which rows, with what weights. They are pushed down
through the linear operations. An affine node ends in a Jacobian, and a nonlinear one in a node of
the tree, whose arguments are lifted in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Matrix
from tailbound.execution.waiting import Check
from tailbound.interior.affine import AffineParts, Entries, Scene
from tailbound.interior.jacobian import Basis, Jacobian, Term
from tailbound.interior.kinks import Hinge, Largest, Limit
from tailbound.interior.rows import Child, Rows
from tailbound.interior.rows import Node as TreeNode
from tailbound.interior.smooth import Expansion, Length, Norm, Quadratic, Smooth, Squares
from tailbound.interior.triangle import LEAST_ROWS, triangle_of
from tailbound.problem.expressions.linear import (
    Add,
    Dot,
    MatVec,
    Multiply,
    RunningSum,
    Sum,
    Take,
    factor_first,
)
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.nonlinear import Choice, Elementwise, QuadForm, Reduction
from tailbound.problem.intervals import Interval

MOST_ENTRIES = 60_000_000
CALL_ENTRIES = 3_000  # what one more batch of rows costs, however small
LEAST_RADIUS = 1e-2  # of the largest among epigraphs that are added together
MOST_COPIES = 4  # of a function, on average, before it gets a variable of its own
ABS, SQUARE, NORM = Elementwise("abs"), Elementwise("square"), Reduction("norm", 2.0)

Arm = Callable[[Array], Rows]  # an argument's rows, times these weights
Reader = Callable[[], Array]


class Unsuitable(Exception):
    """The problem is too large for the method, or has an operation that it does not know."""


@dataclass(frozen=True)
class Reading:
    """How to get a hint for a tangent to `node` out of the solved program."""

    scene: Scene
    node: Node
    scenarios: Indices
    elements: Indices  # of the hint
    tree_node: TreeNode
    hint: Reader


@dataclass
class Lifter:
    affine: AffineParts
    check: Check
    limits: list[tuple[Limit, Array]] = field(default_factory=list)  # with their rows' sizes
    readings: list[Reading] = field(default_factory=list)
    entries: int = 0

    def spend(self, entries: int) -> None:
        self.check()
        self.entries += CALL_ENTRIES + entries
        if self.entries > MOST_ENTRIES:
            raise Unsuitable

    def rows(
        self, scene: Scene, node: Node, scenarios: Indices, elements: Indices, weights: Array
    ) -> Rows:
        """One row for each value."""
        rows = Rows.zeros(len(weights))
        if weights.any():
            self.add(rows, scene, node, Entries(None, scenarios, elements, weights))
        return rows

    def add(self, rows: Rows, scene: Scene, node: Node, entries: Entries) -> None:
        entries = entries.on(node)
        self.spend(len(entries))
        if self.affine.holds(node):
            self.affine.add(rows, scene, node, entries)
            return
        if not (entries := entries.nonzero()):
            return
        if not node.noise and self._share(rows, scene, node, entries):
            return
        match node.op:
            case Add():
                for arg in node.args:
                    self.add(rows, scene, arg, entries)
            case Take(indices):
                self.add(
                    rows, scene, node.args[0], replace(entries, elements=indices[entries.elements])
                )
            case Multiply() | Dot():
                factor, varying = factor_first(node.args)
                entries = self._spread(entries, varying.size) if node.op == Dot() else entries
                self.add(rows, scene, varying, entries.times(scene.read(factor, entries)))
            case Sum():
                self.add(rows, scene, node.args[0], self._spread(entries, node.args[0].size))
            case MatVec(matrix):
                self.add(rows, scene, node.args[0], self._through(entries, matrix))
            case RunningSum() as op if not node.noise and (node.convex.all() or node.concave.all()):
                self._run_up(rows, scene, node, op, entries)
            case RunningSum() as op:
                self.spend(node.size * op.shape[op.axis] // 2)
                self.add(rows, scene, node.args[0], self._through(entries, op.matrix()))
            case _ if node.op == SQUARE and self._sum_squares(rows, scene, node.args[0], entries):
                pass
            case _:
                signs = np.where(node.convex[entries.elements], 1.0, -1.0)
                child = self._nonlinear(scene, node, entries, signs)
                rows.children.append(Child(child, entries.rows, signs * entries.weights))

    def _sum_squares(self, rows: Rows, scene: Scene, arg: Node, entries: Entries) -> bool:
        """Add many squares of affine rows to one row, as a few. Their tangents need no hint."""
        if len(entries) < LEAST_ROWS or entries.rows is None or np.ptp(entries.rows):
            return False
        signs = np.sign(entries.weights)
        if not self.affine.holds(arg) or np.ptp(signs):
            return False
        roots = np.sqrt(signs * entries.weights)
        tall = self.rows(scene, arg, entries.scenarios, entries.elements, roots)
        if (triangle := triangle_of(tall, self.check)) is None:
            return False
        ones = np.ones(triangle.count)
        squares = Squares(triangle.rows(ones))
        rows.children.append(Child(squares, np.full(len(ones), entries.rows[0]), signs[0] * ones))
        return True

    def length(self, arg: Node, arm: Arm, bounds: Interval, count: int) -> tuple[TreeNode, Reader]:
        """The Euclidean norm of rows of `arg`, as `reduction` gives it."""
        tall = count == 1 and len(bounds.low) >= LEAST_ROWS and self.affine.holds(arg)
        if not (triangle := tall and triangle_of(arm(np.ones(len(bounds.low))), self.check)):
            return reduction(NORM, arm, bounds, count)
        norm, slopes = reduction(NORM, triangle.rows, anywhere(triangle.count), 1)
        return norm, lambda: triangle.restored(slopes())

    def _spread(self, entries: Entries, size: int) -> Entries:
        self.spend(len(entries) * size)
        return entries.spread(size)

    def _through(self, entries: Entries, matrix: Array | Matrix) -> Entries:
        matrix = sparse.csr_array(matrix)
        self.spend(int(np.diff(matrix.indptr)[entries.elements].sum()))
        return entries.through(matrix)

    def _run_up(
        self, rows: Rows, scene: Scene, node: Node, op: RunningSum, entries: Entries
    ) -> None:
        """The epigraph of a running sum of convex functions a is eₖ ≥ eₖ₋₁ + aₖ. Its elements
        that are affine may have a weight of either sign, so those are summed outright."""
        if len(plain := np.flatnonzero(node.affine[entries.elements])):
            self.spend(node.size * op.shape[op.axis] // 2)
            self.add(rows, scene, node.args[0], self._through(entries.picked(plain), op.matrix()))
            entries = entries.picked(np.flatnonzero(~node.affine[entries.elements]))
        if not len(entries):
            return
        sign, every = 1.0 if node.convex.all() else -1.0, np.arange(node.size)
        own = self.rows(scene, node.args[0], 0 * every, every, np.full(node.size, sign))
        values, (earlier, later) = sign * scene.values[node][0, 0], op.links
        basis = self.epigraph(rows, own, values, entries.times(np.full(1, sign)))
        before = Entries(later, earlier, earlier, np.ones(len(later)))
        before.put(own, values[earlier])
        before.link(own, basis, earlier)

    def _share(self, rows: Rows, scene: Scene, node: Node, entries: Entries) -> bool:
        """Stand for a function that many rows use by its epigraph."""
        if len(entries) <= MOST_COPIES:
            return False
        elements, index = np.unique(entries.elements, return_inverse=True)
        if len(entries) <= MOST_COPIES * len(elements) or node.affine[elements].any():
            return False
        signs, first = np.where(node.convex[elements], 1.0, -1.0), np.zeros(len(elements), np.intp)
        own = self.rows(scene, node, first, elements, signs)
        values = signs * scene.values[node][0, 0, elements]
        uses = replace(entries, elements=index).times(signs[index])
        change = self.affine.change(scene, node, Entries(None, first, elements, signs))
        self.epigraph(rows, own, values, uses, change)
        return True

    def epigraph(
        self, rows: Rows, own: Rows, values: Array, entries: Entries, change: Array | float = 0.0
    ) -> Basis:
        """Add variables e ≥ `own`, which start at its values, and put them into the rows. Those
        say little of how far it moves where they are zero, as a cost of trading is at first."""
        radius = np.fmax(np.abs(values), change)
        radius += (radius.max() or 1.0) * LEAST_RADIUS
        basis = self.affine.unknowns.add(radius)
        own.constant = own.constant - values
        own.affine = own.affine.plus(Jacobian(own.count, (Term(basis, None, -np.ones(own.count)),)))
        self.limits.append((Limit(own), radius))
        entries.put(rows, values[entries.elements])
        entries.link(rows, basis, entries.elements)
        return basis

    def _nonlinear(self, scene: Scene, node: Node, entries: Entries, signs: Array) -> TreeNode:
        """`signs` make it convex."""
        scenarios, elements, count = entries.scenarios, entries.elements, len(entries)
        first = node.args[0]
        if isinstance(node.op, Reduction | QuadForm):
            self.spend(count * first.size)
            scenarios, elements = (
                np.tile(scenarios, first.size),
                np.repeat(np.arange(first.size), count),
            )
        arms = [partial(self.rows, scene, arg, scenarios, elements) for arg in node.args]
        ones = np.ones(len(elements))
        bounds = Interval(*(end[elements % first.size] for end in first.bounds))
        tree: TreeNode
        match node.op:
            case Elementwise() as op:
                tree, hint = elementwise(op, arms[0], bounds, signs)
            case Choice():
                tree = largest = Hinge([arm(signs) for arm in arms], count)
                hint = lambda: largest.shares[0]  # noqa: E731
            case Reduction() if node.op == NORM:
                tree, hint = self.length(first, arms[0], bounds, count)
            case Reduction() as op:
                tree, hint = reduction(op, arms[0], bounds, count)
            case QuadForm():
                return Quadratic([arm(ones) for arm in arms], count)
            case _:
                raise Unsuitable
        self.readings.append(Reading(scene, node, scenarios, elements, tree, hint))
        return tree


def anywhere(count: int) -> Interval:
    return Interval(np.full(count, -np.inf), np.full(count, np.inf))


def elementwise(
    op: Elementwise, arm: Arm, bounds: Interval, signs: Array
) -> tuple[TreeNode, Reader]:
    """The node, and the way to its hint: a kink's slope, or a smooth function's argument."""
    atom, p, count = op.atom, op.parameter, len(signs)
    if atom.bend is None:
        low, high = atom.slopes(bounds, p)
        kink = Hinge([arm(high), arm(low)], count)
        return kink, lambda: low + (high - low) * kink.shares[0]

    def expand(a: Array) -> Expansion:
        assert atom.bend is not None
        bend = (signs * atom.bend(a, p)).clip(0)
        return Expansion(signs * atom.value(a[0], p), signs * atom.slope(a, p), bend)

    rows = arm(np.ones(count))
    smooth = Squares(rows) if op == SQUARE else Smooth(rows, count, expand, op.one_sided)
    return smooth, smooth.touching


def reduction(op: Reduction, arm: Arm, bounds: Interval, count: int) -> tuple[TreeNode, Reader]:
    atom, p, ones = op.atom, op.parameter, np.ones(len(bounds.low))
    if atom.bend is None:
        largest = Largest([arm(ones)], count)
        return largest, lambda: largest.shares.ravel()

    def expand(a: Array) -> Expansion:
        assert atom.bend is not None
        value = atom.value(a.T, p)[:, 0]
        slope = atom.slope(a, value, p)
        return Expansion(value, slope, *atom.bend(a, value, slope, p))

    if not atom.even:
        smooth = Smooth(arm(ones), count, expand, False)
        return smooth, lambda: smooth.arguments.ravel()
    sizes, signs = elementwise(ABS, arm, bounds, ones)
    assert isinstance(sizes, Hinge)
    norm = (Length if op == NORM else Norm)(sizes, count, expand)
    # Near zero its slope is erratic, while the multipliers of the sizes are what cancel.
    return norm, lambda: sizes.passed_on / norm.weight[norm.groups] * signs()
