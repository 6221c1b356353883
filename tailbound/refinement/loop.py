"""Close the gap on a finite set of scenarios, and decide how the solve ends."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.recession import FAR, HORIZON, recedes
from tailbound.certificates.tolerances import aims_of, in_tolerances, tolerances_of
from tailbound.execution.context import Context
from tailbound.oracles.metrics import PointMetrics, spreads_of
from tailbound.oracles.scaling import Scaling
from tailbound.oracles.table import Evaluation, TableOracle
from tailbound.problem.model import Problem
from tailbound.refinement.cutting_planes import CuttingPlanes, CuttingPlaneState, new_search
from tailbound.refinement.moves import STEP_PASSES, Goal, Mover, Tactics, budget_of, first_tactics

Verdict = Literal["optimal", "infeasible", "unbounded", "stalled"]
RELAXATION_DIGITS = 2e-5


@dataclass
class RefinementState:
    search: CuttingPlaneState
    tactics: Tactics
    latest: PointMetrics  # at the search's centre
    answer: PointMetrics | None = None
    bound_only: bool = False  # the answer is the last point offered; the search only bounds it
    share: float = 1.0  # of the tolerances to reach
    noise: float = 0.0  # errors under this many standard deviations are not worth removing
    relaxation: CuttingPlaneState | None = None  # the search for the least violation, if it is on
    feasible: PointMetrics | None = None  # the first point found that meets the constraints
    verdict: Verdict | None = None
    spare_steps: int = 1  # left for turning a certified point into one that meets the aims
    best_error: float = np.inf
    best_merit: float = np.inf
    idle_passes: int = 0


def start_refinement(problem: Problem, scaling: Scaling, x: Array) -> RefinementState:
    weights, limits = np.zeros((2, problem.row_count))
    weights[0], limits[0] = 1.0, np.inf
    search = new_search(weights, limits, 0.5 * scaling.units[0] / scaling.units, x, scaling.scale)
    search.bound = float(problem.objective.node.bounds.low[0])
    return RefinementState(search, first_tactics(problem), scaling.metrics)


class Refinement:
    def __init__(
        self, context: Context, oracle: TableOracle, scaling: Scaling, state: RefinementState
    ) -> None:
        self.context, self.problem = context, context.problem
        self.oracle, self.scaling, self.state = oracle, scaling, state
        self.mover = Mover(oracle, state.tactics)
        self.aims = np.zeros(0)
        self.unsettled = False  # the last offer moved the losses too much for bands to hold

    def tolerances(self, metrics: PointMetrics, strict: bool = False) -> Array:
        allowed = (aims_of if strict else tolerances_of)(self.problem, metrics) * self.state.share
        if self.state.noise:
            return np.maximum(allowed, self.state.noise * spreads_of(self.problem, metrics.figures))
        return allowed

    def error(self, metrics: PointMetrics, strict: bool = False) -> float:
        """The largest of the gap and the violations, in tolerances: at most 1 is a certificate."""
        errors = metrics.values.copy()
        errors[0] -= self.state.search.bound
        allowed = self.tolerances(metrics, strict)
        if strict:  # a violation should not buy more than the objective's tolerance
            errors[0] = max(errors[0], self.state.search.multipliers @ errors.clip(0, 1e300))
            allowed = np.maximum(allowed, 1e-6 * self.tolerances(metrics))
        return in_tolerances(errors, allowed)

    def offer(self, x: Array, multipliers: Array) -> bool:
        """Evaluate a point and learn from it. True if it is the search's new centre."""
        state, search = self.state, self.state.search
        at = self.mover.evaluate(x)
        if at.metrics is None:
            if state.bound_only or state.answer is None:
                raise self.oracle.overflow(x)
            return False
        first = state.answer is None
        search.penalty = np.maximum(search.penalty, 2 * multipliers * np.isfinite(search.limits))
        engine = self._engine(search, at.metrics)
        spreads = spreads_of(self.problem, at.metrics.figures)
        smooth = engine.learn(at, (multipliers > 0) | (at.values > -0.25 * spreads))
        better = first or (smooth and engine.merit(at.values) < engine.merit(state.latest.values))
        if better:
            pairs = zip(at.metrics.figures, state.latest.figures, strict=True)
            self.unsettled = self.mover.banded and any(
                (a.deviation < 0.5 * b.deviation).any() for a, b in pairs
            )
            search.centre, state.latest = x, at.metrics
            state.best_merit = engine.merit(at.values)
        if first:
            search.multipliers = multipliers
        self._consider(at.metrics, offered=True)
        return better

    def step(self) -> None:
        state = self.state
        search = state.relaxation or state.search
        before = search.passes
        engine = self._engine(search, state.latest)
        if state.relaxation:
            self._relax(engine)
        else:
            reach = max(FAR, 30 * self._distance(state.latest.x))
            goal = Goal(self.aims[0], partial(self._pauses, reach), self.error)
            reached, state.latest = self.mover.move(engine, state.latest, goal)
            if reached:
                self._consider(reached, offered=False)
        state.idle_passes += max(search.passes - before, STEP_PASSES // 4)
        if not search.feasibility_phase:
            self._judge(engine.merit(state.latest.values))

    def _relax(self, engine: CuttingPlanes) -> None:
        """Ends at an infeasible problem's least violation, or goes on from a feasible point."""
        state, relaxation = self.state, engine.state
        centre = self.mover.evaluate(relaxation.centre)

        def found(at: Evaluation) -> bool:
            merit = engine.merit(at.values)
            return merit - max(relaxation.bound, 0) <= RELAXATION_DIGITS * merit

        small = RELAXATION_DIGITS * engine.merit(centre.values) / 4
        centre = engine.improve(centre, budget_of(engine, STEP_PASSES), small, found)
        state.latest = self.mover.evaluate(centre.x).metrics or self.oracle.metrics(centre.x)
        if relaxation.conflict is not None:
            state.search.conflict = relaxation.conflict
        if state.search.conflict is not None:
            state.answer = state.answer if state.bound_only else state.latest
            state.verdict = "infeasible" if found(centre) or self._idle() else None
            return
        self._consider(state.latest, offered=False)
        if state.feasible:
            state.search, state.relaxation = self._fresh_search(centre.x), None
            state.idle_passes, state.best_error, state.best_merit = 0, np.inf, np.inf
        elif self._idle():
            state.verdict = "stalled"

    def _aims(self) -> Array:
        latest = self.state.latest
        aims = np.maximum(self.tolerances(latest, True), 1e-6 * self.tolerances(latest))
        aims[0] = max(aims[0], 0.01 * self.tolerances(latest)[0])
        return aims * (0.1 if self.state.bound_only else 0.98)

    def _engine(self, search: CuttingPlaneState, metrics: PointMetrics) -> CuttingPlanes:
        """Curved rows are aimed a little inside their limits, at a small cost to the objective."""
        form, margins = self.problem.form, np.zeros(self.problem.row_count)
        if not search.feasibility_phase:
            prices = np.maximum(search.multipliers, search.least_penalty).clip(1e-300)
            active = max(1, np.count_nonzero(search.multipliers))
            with np.errstate(over="ignore"):
                affordable = self.tolerances(metrics, True)[0] / (active * prices)
            margins = 0.2 * np.minimum(self.tolerances(metrics), affordable)
            margins *= (np.diff(form.weights.indptr) > 0) * (0.1 if self.state.bound_only else 1.0)
            for function in self.problem.constraints:
                if function.mirror:
                    margins[function.rows] = margins[function.mirror] = 0.0
        self.aims = self._aims()
        return CuttingPlanes(self.context, self.oracle, search, margins)

    def _pauses(self, reach: float, x: Array, values: Array) -> bool:
        """Whether a move has met the aims, or gone so far that it may be running away."""
        search = self.state.search
        if search.bound == -np.inf:
            return self._distance(x) > reach
        gap = max(values[0] - search.bound, search.multipliers[1:] @ values[1:].clip(0))
        return bool(gap <= self.aims[0] and (values[1:] <= self.aims[1:]).all())

    def _rank(self, metrics: PointMetrics) -> tuple[int, float]:
        violation = in_tolerances(metrics.values[1:], self.tolerances(metrics)[1:])
        if violation > 1:
            return 3, violation
        grade = 0 if self.error(metrics, True) <= 1 else 1 if self.error(metrics) <= 1 else 2
        return grade, float(metrics.values[0])

    def _consider(self, metrics: PointMetrics, offered: bool) -> None:
        state = self.state
        if state.feasible is None and self._rank(metrics)[0] < 3:
            state.feasible = metrics
        if state.bound_only:
            state.answer = metrics if offered else state.answer
        elif state.answer is None or self._rank(metrics) < self._rank(state.answer):
            state.answer = metrics

    def _idle(self) -> bool:
        return self.state.idle_passes > 200 + 10 * min(self.problem.domain.size, 200)

    def _judge(self, merit: float) -> None:
        state, search = self.state, self.state.search
        assert state.answer is not None
        grade = self._rank(state.answer)[0]
        error = self.error(state.latest)
        gap = merit - search.bound if search.bound > -np.inf else self.aims[0]
        least = 1e-13 * max(abs(merit), self.scaling.metrics.measures[0])
        if error < 0.98 * state.best_error or merit < state.best_merit - max(0.1 * gap, least):
            state.best_error, state.idle_passes = min(error, state.best_error), 0
        state.best_merit = min(merit, state.best_merit)
        if grade <= 1:
            state.spare_steps -= 1
            state.verdict = (
                "optimal" if grade == 0 or state.spare_steps < 0 or state.bound_only else None
            )
        elif search.conflict is not None:
            self._start_relaxation(search)
        elif state.feasible and search.bound == -np.inf and self._recedes(state.feasible):
            state.verdict = "unbounded"
            state.answer = state.answer if state.bound_only else state.feasible
        elif state.feasible is None and (self._distance(state.latest.x) > FAR or self._idle()):
            self._start_relaxation(self._fresh_search(self.scaling.metrics.x))
        elif self._idle() or self._distance(state.latest.x) > HORIZON:
            state.verdict = "stalled"

    def _distance(self, x: Array) -> float:
        return float((np.abs(x - self.scaling.metrics.x) / self.scaling.scale).max())

    def _recedes(self, start: PointMetrics) -> bool:
        return recedes(self.oracle, start, self.state.latest.x, self.scaling.scale)

    def _fresh_search(self, x: Array) -> CuttingPlaneState:
        return start_refinement(self.problem, self.scaling, x).search

    def _start_relaxation(self, source: CuttingPlaneState) -> None:
        """Set the objective aside, and seek the point that violates least."""
        nothing = np.zeros(self.problem.row_count)
        relaxation = new_search(
            nothing, source.limits, source.least_penalty, source.centre, source.scale
        )
        relaxation.cuts.extend(source.cuts)
        self.state.relaxation, self.state.idle_passes = relaxation, 0


def certified_point(problem: Problem, state: RefinementState) -> CertifiedPoint | None:
    if (metrics := state.answer) is None:
        return None
    search, relaxation = state.search, state.relaxation
    gap = max(0.0, float(metrics.values[0]) - search.bound)
    tolerances, count = tolerances_of(problem, metrics), problem.rows.count
    found = CertifiedPoint(
        metrics, metrics.values, tolerances, search.bound, gap, search.multipliers, count
    )
    found.conflict = search.conflict
    if relaxation and search.conflict is not None:
        violation = relaxation.penalty @ metrics.values.clip(0)
        found.least_violation = bool(relaxation.bound >= 0.999 * violation)
    return found
