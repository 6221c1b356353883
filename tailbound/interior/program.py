"""The program that the method solves, and its Newton directions.

minimise  objective(y)   subject to   limits(y) ≤ 0,   lower ≤ y ≤ upper,   E y = e
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from tailbound.arrays import Array, Matrix
from tailbound.execution.waiting import Check, patiently
from tailbound.interior import bordered, low_rank
from tailbound.interior.dense import DenseSystem
from tailbound.interior.entropy import SoftMaximum
from tailbound.interior.jacobian import Basis, Curvature, Gradient, Image, Jacobian, Term
from tailbound.interior.kinks import Kinked, Limit, Maximum
from tailbound.interior.rows import Iterate, Rows, Sweep
from tailbound.interior.smooth import Quadratic, Smooth
from tailbound.interior.sparse_lu import Ordering

T = TypeVar("T")
ALWAYS_DENSE = 150  # variables
MOST_GAIN = 30  # of the sparse system's count, within which its fill-in could decide
LONG_PASS = 2_000_000  # inequalities, from which the longest passes take half a second
System = DenseSystem | bordered.BorderedSystem | low_rank.LowRankSystem
Factorise = Callable[[list[Curvature], Array | Matrix, Array, Check], System]
ONE = np.ones(1)


@dataclass(slots=True)
class Residuals:
    """How far a point is from the conditions of optimality, complementarity apart."""

    objective: float
    inequalities: Array
    equalities: Array
    gradient: Array  # of the Lagrangian
    gross: Callable[[], Array]  # about the size of the terms of that gradient


class Direction(NamedTuple):
    step: Iterate
    left: Residuals | None  # in the linearised equations, if that was asked for


def cheapest_system(hessian: list[Curvature], equalities: Array | Matrix) -> Factorise:
    if equalities.shape[1] <= ALWAYS_DENSE:
        return DenseSystem
    sparse, full = bordered.operations(hessian, equalities)
    few, fill = low_rank.operations(hessian, equalities)
    if sparse < min(few, full) < MOST_GAIN * sparse:
        sparse += bordered.fill_in(equalities)
    if few < sparse and few + fill < full:  # the bordered system would fill in no less
        return partial(low_rank.LowRankSystem, ordering=Ordering())
    return bordered.BorderedSystem if sparse + fill < full else DenseSystem


class LiftedProgram:
    def __init__(
        self,
        objective: Rows,
        limits: list[Limit],
        lower: Array,
        upper: Array,
        equalities: Array | Matrix,
        targets: Array,
        check: Check,
    ) -> None:
        """`check` is called for each pass through the trees, and may raise to end the solve."""
        self.check = check
        self.objective, self.lower, self.upper, self.size = objective, lower, upper, len(lower)
        self.equalities, self.transpose, self.targets = equalities, equalities.T, targets
        self._sizes = abs(self.transpose)
        low, high = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        self.bounded, self.sides = (
            np.append(low, high),
            np.repeat([-1.0, 1.0], [len(low), len(high)]),
        )
        term = Term(Basis(None, slice(0, self.size)), self.bounded, self.sides)
        self.box = Limit(
            Rows(np.append(lower[low], -upper[high]), Jacobian(len(self.sides), (term,)))
        )
        self.limits = [limit for limit in (self.box, *limits) if limit.rows.count]
        nodes = [n for rows in (objective, *(each.rows for each in limits)) for n in rows.nodes()]
        self.kinked = [node for node in nodes if isinstance(node, Kinked)]
        self.maxima = [node for node in nodes if isinstance(node, Maximum)]
        self.smooth = [node for node in nodes if isinstance(node, Smooth)]
        self.curved = [node for node in nodes if isinstance(node, Smooth | Quadratic | SoftMaximum)]
        self.beyond_quadratic = not all(isinstance(node, Quadratic) for node in self.curved)
        self.pairs = self.epigraphs = 0
        for limit in self.limits:
            limit.span = slice(self.pairs, self.pairs + limit.rows.count)
            self.pairs = limit.span.stop
        for node in self.kinked:
            node.place(self.pairs, self.epigraphs)
            self.pairs, self.epigraphs = node.span.stop, node.own.stop
        self.barrier = np.ones(self.pairs)  # ω: on the central path, sλ = ωμ
        for rows in (objective, *(each.rows for each in limits)):
            self._long_pass(partial(self._balance, rows))
        self.total_barrier = max(float(self.barrier.sum()), 1.0)
        self._roots = [(child, np.zeros(child.node.count)) for child in objective.children]
        self._kind: Factorise | None = None

    def _long_pass(self, work: Callable[[], T]) -> T:
        """It may be abandoned, and then the nodes are of no more use."""
        self.check()
        return patiently(work, self.check) if self.pairs > LONG_PASS else work()

    def _balance(self, rows: Rows) -> Array:
        """Weight the maxima in these rows, and give the number of kinks under each row.

        The barriers of m kinks under one argument of a maximum add m μ log λ to its own. Unless
        the other arguments weigh as much, the central path turns sharply wherever one takes over:

            ωᵢ = 1 + max(m) − mᵢ
        """
        total = np.zeros(rows.count)
        for child in rows.children:
            node = child.node
            below = np.concatenate(list(map(self._balance, node.arms))).reshape(-1, node.count)
            kinks = below.sum(axis=0)
            if isinstance(node, Maximum):
                self.barrier[node.span] += (below.max(axis=0) - below).ravel()
                kinks += node.arity - 1
            total += child.gathered(kinks, rows.count)
        return total

    def origin(self) -> Iterate:
        """All zeros."""
        sizes = self.size, self.epigraphs, self.pairs, self.pairs, len(self.targets)
        return Iterate(*map(np.zeros, sizes))

    def values(self, at: Iterate) -> float:
        """The objective. Every node keeps its own arguments at this point."""
        self.check()
        image = Image(at.y)
        for limit in self.limits:
            limit.values = limit.rows.value(at, image)
        return float(self.objective.value(at, image)[0])

    def residuals(self, at: Iterate, objective: float) -> Residuals:
        """At the point of the last call to `values`."""
        self.check()
        gradient, inequalities = Gradient(), at.slacks.copy()
        self.objective.weigh(at, ONE, gradient)
        for limit in self.limits:
            limit.rows.weigh(at, at.duals[limit.span], gradient)
            inequalities[limit.span] += limit.values
        for node in self.kinked:
            inequalities[node.span] += node.excess(at)
        total = gradient.total(self.size) + self.transpose @ at.prices

        def gross() -> Array:
            return np.asarray(gradient.gross(self.size) + self._sizes @ np.abs(at.prices))

        return Residuals(
            objective, inequalities, self.equalities @ at.y - self.targets, total, gross
        )

    def _condensed(self, at: Iterate) -> list[Curvature]:
        hessian: list[Curvature] = []
        self.objective.condense(at, hessian)
        for limit in self.limits:
            limit.condense(at, hessian)
        return hessian

    def factorise(self, at: Iterate, floor: Array) -> None:
        hessian = self._long_pass(partial(self._condensed, at))
        self._kind = self._kind or cheapest_system(hessian, self.equalities)
        self.system = self._kind(hessian, self.equalities, floor, self.check)
        self._softness = at.slacks / at.duals

    def direction(self, residuals: Residuals, aims: Array, checked: bool = False) -> Direction:
        """Newton's, where each slack is to change by its aim less (slack/dual) · Δdual.

        If `checked`, also what the linearised equations are left with.
        """
        offsets = aims + residuals.inequalities
        first = self._sweep(None, offsets, True, True)
        assert first.gradient is not None
        right = residuals.gradient + first.gradient.total(self.size)
        y, prices = self.system.solve(-right, -residuals.equalities)
        return self._finish(y, prices, self._sweep(y, offsets, True, checked), aims, residuals)

    def correction(self, left: Residuals) -> Direction:
        """One step of iterative refinement."""
        y, prices = self.system.solve(-left.gradient, -left.equalities)
        nothing = np.zeros(self.pairs)
        return self._finish(y, prices, self._sweep(y, nothing, False, True), nothing, left)

    def shift(self, aims: Array) -> Array:
        """The Δy that changes the slacks as aimed, and leaves all residuals as they are."""
        gradient = self._sweep(None, aims, False, True).gradient
        assert gradient is not None
        return self.system.solve(-gradient.total(self.size), 0 * self.targets)[0]

    def _finish(
        self, y: Array, prices: Array, sweep: Sweep, aims: Array, before: Residuals
    ) -> Direction:
        step = Iterate(y, sweep.t, aims - self._softness * sweep.duals, sweep.duals, prices)
        if sweep.gradient is None:
            return Direction(step, None)
        gradient = before.gradient + sweep.gradient.total(self.size) + self.transpose @ prices
        equalities = before.equalities + self.equalities @ y
        return Direction(
            step,
            Residuals(before.objective, before.inequalities, equalities, gradient, before.gross),
        )

    def _sweep(self, y: Array | None, offsets: Array, residuals: bool, collect: bool) -> Sweep:
        self.check()
        sweep = Sweep(
            image=None if y is None else Image(y),
            offsets=offsets,
            residuals=residuals,
            t=np.empty(self.epigraphs),
            duals=np.empty(self.pairs),
            gradient=Gradient() if collect else None,
        )
        for child, unchanged in self._roots:  # the objective's own multiplier does not change
            child.node.up(sweep)
            self.check()
            child.node.down(unchanged, sweep)
        for limit in self.limits:
            self.check()
            limit.solve(sweep)
        return sweep
