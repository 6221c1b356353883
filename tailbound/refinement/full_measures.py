"""The measures that weight every scenario, as nodes of the interior-point method.

Each lifts `count` losses at once, or a CDaR one. Row s · count + k is loss k in scenario s.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.interior.affine import Entries
from tailbound.interior.drawdown import Drawdown
from tailbound.interior.entropy import SoftMaximum
from tailbound.interior.jacobian import Jacobian, Term
from tailbound.interior.lifting import Arm, Lifter, Unsuitable
from tailbound.interior.rows import Child, Rows
from tailbound.problem.expressions.node import Node
from tailbound.problem.intervals import Interval
from tailbound.problem.risk.drawdown import CDaR, drawdowns
from tailbound.problem.risk.entropy import Entropic, EVaR
from tailbound.problem.risk.measure import RiskMeasure
from tailbound.problem.risk.squares import RootMeanSquare

# Of the solved program: each loss's multiplier, and its shares times that multiplier.
ShareReader = Callable[[], tuple[Array, Array]]


@dataclass(frozen=True)
class Losses:
    node: Node
    arm: Arm
    values: Array  # at the centre, scenarios × count
    bounds: Interval  # of each row
    chances: Array

    @property
    def spread(self) -> Array:
        """Of each loss, and never zero."""
        mean = self.chances @ self.values
        spread = np.sqrt(self.chances @ np.square(self.values - mean))
        return np.where(spread > 0, spread, np.where(mean != 0, np.abs(mean), 1.0))


def add_measure(
    lifter: Lifter, rows: Rows, entries: Entries, measure: RiskMeasure, losses: Losses
) -> ShareReader:
    """Entry k says where the measure of loss k goes."""
    match measure:
        case RootMeanSquare():
            return _add_norm(lifter, rows, entries, losses)
        case Entropic() | EVaR():
            return _add_entropy(lifter, rows, entries, measure, losses)
        case CDaR():
            return _add_drawdown(lifter, rows, entries, measure, losses)
    raise Unsuitable


def _add_norm(lifter: Lifter, rows: Rows, entries: Entries, losses: Losses) -> ShareReader:
    """rms(h) = ‖√p · h‖."""
    roots = np.repeat(np.sqrt(losses.chances), len(entries))
    norm, slopes = lifter.length(
        losses.node, lambda w: losses.arm(w * roots), losses.bounds, len(entries)
    )
    rows.children.append(Child(norm, entries.rows, entries.weights))
    return lambda: (norm.weight, norm.weight * (roots * slopes()).reshape(losses.values.shape))


def _add_entropy(
    lifter: Lifter, rows: Rows, entries: Entries, measure: Entropic | EVaR, losses: Losses
) -> ShareReader:
    """An EVaR's temperature is a variable, and starts where a normal loss would have it."""
    arm = losses.arm(np.ones(losses.values.size))
    if isinstance(measure, EVaR):
        start = losses.spread / np.sqrt(2 * measure.radius)
        basis = lifter.affine.unknowns.add(start, -start)
        node = SoftMaximum(arm, losses.chances, measure.radius, start, basis)
    else:
        node = SoftMaximum(arm, losses.chances, 0.0, np.full(len(entries), measure.factor), None)
    rows.children.append(Child(node, entries.rows, entries.weights))
    return lambda: (node.multipliers.sum(axis=0), node.multipliers)


def _add_drawdown(
    lifter: Lifter, rows: Rows, entries: Entries, measure: CDaR, losses: Losses
) -> ShareReader:
    """u + Σ capₛ [dₛ − u]⁺, with a variable u ≥ 0."""
    depths = drawdowns(losses.values[:, 0])[0] + losses.spread
    start, every = np.quantile(depths, [measure.level]), np.zeros(len(depths), np.intp)
    basis = lifter.affine.unknowns.add(depths.mean(keepdims=True), -start)
    entries.put(rows, start)
    entries.link(rows, basis, every[:1])
    less = Rows(-start[every], Jacobian(len(every), (Term(basis, every, -np.ones(len(every))),)))
    node = Drawdown(losses.arm(np.ones(len(every))), less, measure.caps(losses.chances))
    rows.children.append(Child(node, entries.rows, entries.weights))
    return lambda: (node.weight, node.shares[:, None])
