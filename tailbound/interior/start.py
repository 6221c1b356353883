"""A first iterate near the central path: each slack times its multiplier is ωμ, with one μ.

y starts at zero, which the caller has put well inside its bounds. μ spreads over all inequalities
an estimate of how much the Lagrangian can change within the variables' radii. Nothing here depends
on the units of a variable or of a row.
"""

from typing import TypeGuard

import numpy as np

from tailbound.arrays import Array
from tailbound.execution.waiting import Check
from tailbound.interior.drawdown import Drawdown
from tailbound.interior.jacobian import Gradient, Image
from tailbound.interior.kinks import Hinge, Kinked, Maximum
from tailbound.interior.program import LiftedProgram
from tailbound.interior.rows import Iterate, Node, Rows

FIRST_GAP = 0.5  # of that estimate
LEAST_VARIATION = 1e-3  # of the median of its batch, for a row that the probe happens to miss
SHRINK, SHRINKS = 0.1, 12  # the room under a smooth function, while that is outside its domain


class _Probe:
    """Walks the trees with their maxima exact, and measures how much each row varies."""

    def __init__(self, at: Iterate, radius: Array, check: Check) -> None:
        self.check = check
        self.at, self.image = at, Image(at.y)
        self.move = Image(radius * np.random.default_rng(0).normal(size=len(radius)))
        self.variations: dict[Node, Array] = {}
        self.curved: set[Maximum] = set()  # the maxima inside a smooth function

    def lift(self, rows: Rows, inside: bool = False) -> Array:
        """Set each t to its maximum and its room, from the leaves up. Gives the rows' values."""
        for child in rows.children:
            node = child.node
            for arm in node.arms:
                self.lift(arm, inside or not isinstance(node, Kinked))
            if isinstance(node, Kinked):
                node.value(self.at, self.image)
                node.settle(self.at)
            if isinstance(node, Maximum) and inside:
                self.curved.add(node)
        self.check()
        return rows.value(self.at, self.image)

    def follow(self, tails: dict[Hinge, Array]) -> None:
        """The rooms of the maxima inside a tail's loss lift it above these exact values, and with
        many of them far above. Its threshold must rise as much."""
        for node, exact in tails.items():
            assert node.thresholds is not None
            columns, which = np.unique(node.thresholds, return_inverse=True)
            weights = np.abs(node.weight).clip(1e-200)  # an unlikely row has a huge room
            rises = np.bincount(which, weights * (node.arguments[0] - exact))
            self.at.y[columns] = rises / np.bincount(which, weights)
        self.image = Image(self.at.y)

    def variation(self, rows: Rows) -> Array:
        total = np.abs(rows.affine.times(self.move, np.zeros(rows.count)))
        for child in rows.children:
            node = child.node
            below = np.concatenate([self.variation(arm) for arm in node.arms])
            own = self.variations[node] = node.variation(below.reshape(-1, node.count))
            total = total + child.gathered(np.abs(child.weight) * own, rows.count)
        self.check()
        return np.asarray(np.maximum(total, LEAST_VARIATION * np.sort(total)[len(total) // 2]))

    def share(self, rows: Rows, multipliers: Array) -> None:
        """Split each maximum's multiplier evenly, from the root down."""
        for child in rows.children:
            node, weight = child.node, np.abs(child.spread(multipliers))
            self.check()
            each = node.split(weight).ravel()
            if isinstance(node, Kinked):
                node.share_out(self.at, each)
            for arm, part in zip(node.arms, np.split(each, len(node.arms)), strict=True):
                self.share(arm, part)


def first_iterate(
    program: LiftedProgram, radius: Array, multipliers: Array
) -> tuple[Iterate, Array]:
    """`multipliers` are a positive guess for each limit's rows, the bounds apart.

    Also gives the size of the rows of every limit, by which their violation is judged.
    """
    at = program.origin()
    probe, box = _Probe(at, radius, program.check), program.box.rows.count
    limits = [limit for limit in program.limits if limit is not program.box]
    roots = [program.objective, *(limit.rows for limit in limits)]
    rows = slice(box, box + len(multipliers))
    at.duals[rows] = multipliers
    for root in roots:
        probe.lift(root)
    tails = {n: n.arguments[0] for n in program.maxima if _is_nested_tail(n)}
    variations = [probe.variation(root) for root in roots]
    for node in program.maxima:
        node.room = _positive(probe.variations[node] + np.ptp(node.arguments, axis=0))
    _fit_domains(program, probe, roots)
    probe.share(program.objective, np.ones(1))
    for limit in limits:
        probe.share(limit.rows, at.duals[limit.span])
    values = np.concatenate([np.zeros(0), *(limit.values for limit in limits)])
    variation = _positive(np.concatenate([np.zeros(0), *variations[1:]]), np.abs(values))

    gradient = Gradient()
    program.objective.weigh(at, np.ones(1), gradient)
    for limit in limits:
        limit.rows.weigh(at, at.duals[limit.span], gradient)
    slope = np.abs(gradient.total(program.size))
    change = slope @ radius + multipliers @ (variation + values.clip(0)) + variations[0][0]
    change += sum(np.abs(node.weight) @ node.room for node in program.maxima) / 2
    mu = FIRST_GAP * (change or 1.0) / program.total_barrier

    for node in program.maxima:  # on the central path a room is between μ/w and Σω · μ/w
        weights = program.barrier[node.span].reshape(node.arity, -1).sum(axis=0)
        central = (1 + weights) / 2 * mu / np.abs(node.weight).clip(1e-200)
        node.room = np.minimum(central, node.room) if node in probe.curved else central
    drawdowns = [node for node in program.kinked if isinstance(node, Drawdown)]
    for each in drawdowns:
        each.room = mu / max(abs(float(each.weight[0])), 1e-200)
    _fit_domains(program, probe, roots)
    if tails:
        probe.follow(tails)
        _fit_domains(program, probe, roots)
    for node in program.maxima:
        below = node.arguments.max(axis=0) - node.arguments
        at.slacks[node.span] = (below + node.room).ravel()
    for each in drawdowns:
        at.slacks[each.span] = (-each.excess(at)).clip(each.room)
    values = np.concatenate([np.zeros(0), *(limit.values for limit in program.limits)])
    at.slacks[:box] = -values[:box]
    at.slacks[rows] = np.maximum(-values[box:], mu / multipliers)
    at.duals = mu * program.barrier / at.slacks
    return at, np.append(radius[program.bounded], variation)


def _is_nested_tail(node: Maximum) -> TypeGuard[Hinge]:
    return isinstance(node, Hinge) and node.thresholds is not None and bool(node.arms[0].children)


def _positive(sizes: Array, fallback: Array | float = 0.0) -> Array:
    sizes = np.where(sizes > 0, sizes, fallback)
    return np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)


def _fit_domains(program: LiftedProgram, probe: _Probe, roots: list[Rows]) -> None:
    for _ in range(SHRINKS):
        for root in roots:
            probe.lift(root)
        program.values(probe.at)
        if all(node.defined for node in program.smooth):
            return
        for node in probe.curved:
            node.room = SHRINK * node.room
