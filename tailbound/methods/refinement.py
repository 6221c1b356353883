"""Close the gap on a finite set of scenarios, and decide how the solve ends."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from tailbound.arrays import Array
from tailbound.methods.context import Context
from tailbound.methods.moves import STEP_PASSES, Goal, Mover, Tactics, budget_of, first_tactics
from tailbound.methods.passes import Evaluation, TableOracle
from tailbound.methods.rays import FAR, HORIZON, runs_away
from tailbound.methods.report import Report, aims_of, in_tolerances, spreads_of, tolerances_of
from tailbound.methods.search import Search, SearchState, new_search
from tailbound.methods.survey import Survey
from tailbound.problem.model import Problem

Verdict = Literal["optimal", "infeasible", "unbounded", "stalled"]
RELAXATION_DIGITS = 2e-5


@dataclass
class RefinementState:
    search: SearchState
    tactics: Tactics
    latest: Report  # at the search's centre
    answer: Report | None = None
    pinned: bool = False  # the answer is the last point offered; the search only bounds it
    share: float = 1.0  # of the tolerances to reach
    noise: float = 0.0  # errors under this many standard deviations are not worth removing
    relaxation: SearchState | None = None  # the search for the least violation, if it is on
    feasible: Report | None = None  # the first point found that meets the constraints
    verdict: Verdict | None = None
    spare_steps: int = 1  # left for turning a certified point into one that meets the aims
    best_error: float = np.inf
    best_merit: float = np.inf
    idle_passes: int = 0


def start_refinement(problem: Problem, survey: Survey, x: Array) -> RefinementState:
    weights, limits = np.zeros((2, problem.row_count))
    weights[0], limits[0] = 1.0, np.inf
    search = new_search(weights, limits, 0.5 * survey.units[0] / survey.units, x, survey.scale)
    search.bound = float(problem.objective.node.bounds.low[0])
    return RefinementState(search, first_tactics(problem), survey.report)


class Refinement:
    def __init__(
        self, context: Context, oracle: TableOracle, survey: Survey, state: RefinementState
    ) -> None:
        self.context, self.problem = context, context.problem
        self.oracle, self.survey, self.state = oracle, survey, state
        self.mover = Mover(oracle, state.tactics)
        self.aims = np.zeros(0)
        self.unsettled = False  # the last offer moved the losses too much for bands to hold

    def tolerances(self, report: Report, strict: bool = False) -> Array:
        allowed = (aims_of if strict else tolerances_of)(self.problem, report) * self.state.share
        if self.state.noise:
            return np.maximum(allowed, self.state.noise * spreads_of(self.problem, report.figures))
        return allowed

    def error(self, report: Report, strict: bool = False) -> float:
        """The largest of the gap and the violations, in tolerances: at most 1 is a certificate."""
        errors = report.values.copy()
        errors[0] -= self.state.search.bound
        allowed = self.tolerances(report, strict)
        if strict:  # a violation should not buy more than the objective's tolerance
            errors[0] = max(errors[0], self.state.search.multipliers @ errors.clip(0, 1e300))
            allowed = np.maximum(allowed, 1e-6 * self.tolerances(report))
        return in_tolerances(errors, allowed)

    def offer(self, x: Array, multipliers: Array) -> bool:
        """Evaluate a point and learn from it. True if it is the search's new centre."""
        state, search = self.state, self.state.search
        at = self.mover.evaluate(x)
        if at.report is None:
            if state.pinned or state.answer is None:
                raise self.oracle.overflow(x)
            return False
        first = state.answer is None
        search.penalty = np.maximum(search.penalty, 2 * multipliers * np.isfinite(search.limits))
        engine = self._engine(search, at.report)
        spreads = spreads_of(self.problem, at.report.figures)
        smooth = engine.learn(at, (multipliers > 0) | (at.values > -0.25 * spreads))
        better = first or (smooth and engine.merit(at.values) < engine.merit(state.latest.values))
        if better:
            pairs = zip(at.report.figures, state.latest.figures, strict=True)
            self.unsettled = self.mover.banded and any((a[1] < 0.5 * b[1]).any() for a, b in pairs)
            search.centre, state.latest = x, at.report
            state.best_merit = engine.merit(at.values)
        if first:
            search.multipliers = multipliers
        self._consider(at.report, offered=True)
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
        if not search.elastic:
            self._judge(engine.merit(state.latest.values))

    def _relax(self, engine: Search) -> None:
        """Ends at an infeasible problem's least violation, or goes on from a feasible point."""
        state, relaxation = self.state, engine.state
        centre = self.mover.evaluate(relaxation.centre)

        def found(at: Evaluation) -> bool:
            merit = engine.merit(at.values)
            return merit - max(relaxation.bound, 0) <= RELAXATION_DIGITS * merit

        small = RELAXATION_DIGITS * engine.merit(centre.values) / 4
        centre = engine.improve(centre, budget_of(engine, STEP_PASSES), small, found)
        state.latest = self.mover.evaluate(centre.x).report or self.oracle.report(centre.x)
        if relaxation.conflict is not None:
            state.search.conflict = relaxation.conflict
        if state.search.conflict is not None:
            state.answer = state.answer if state.pinned else state.latest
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
        return aims * (0.1 if self.state.pinned else 0.98)

    def _engine(self, search: SearchState, report: Report) -> Search:
        """Curved rows are aimed a little inside their limits, at a small cost to the objective."""
        form, margins = self.problem.form, np.zeros(self.problem.row_count)
        if not search.elastic:
            prices = np.maximum(search.multipliers, search.least_penalty).clip(1e-300)
            active = max(1, np.count_nonzero(search.multipliers))
            with np.errstate(over="ignore"):
                affordable = self.tolerances(report, True)[0] / (active * prices)
            margins = 0.2 * np.minimum(self.tolerances(report), affordable)
            margins *= (np.diff(form.weights.indptr) > 0) * (0.1 if self.state.pinned else 1.0)
            for function in self.problem.constraints:
                if function.mirror:
                    margins[function.rows] = margins[function.mirror] = 0.0
        self.aims = self._aims()
        return Search(self.context, self.oracle, search, margins)

    def _pauses(self, reach: float, x: Array, values: Array) -> bool:
        """Whether a move has met the aims, or gone so far that it may be running away."""
        search = self.state.search
        if search.bound == -np.inf:
            return self._distance(x) > reach
        gap = max(values[0] - search.bound, search.multipliers[1:] @ values[1:].clip(0))
        return bool(gap <= self.aims[0] and (values[1:] <= self.aims[1:]).all())

    def _rank(self, report: Report) -> tuple[int, float]:
        violation = in_tolerances(report.values[1:], self.tolerances(report)[1:])
        if violation > 1:
            return 3, violation
        grade = 0 if self.error(report, True) <= 1 else 1 if self.error(report) <= 1 else 2
        return grade, float(report.values[0])

    def _consider(self, report: Report, offered: bool) -> None:
        state = self.state
        if state.feasible is None and self._rank(report)[0] < 3:
            state.feasible = report
        if state.pinned:
            state.answer = report if offered else state.answer
        elif state.answer is None or self._rank(report) < self._rank(state.answer):
            state.answer = report

    def _idle(self) -> bool:
        return self.state.idle_passes > 200 + 10 * min(self.problem.domain.size, 200)

    def _judge(self, merit: float) -> None:
        state, search = self.state, self.state.search
        assert state.answer is not None
        grade = self._rank(state.answer)[0]
        error = self.error(state.latest)
        gap = merit - search.bound if search.bound > -np.inf else self.aims[0]
        least = 1e-13 * max(abs(merit), self.survey.report.measures[0])
        if error < 0.98 * state.best_error or merit < state.best_merit - max(0.1 * gap, least):
            state.best_error, state.idle_passes = min(error, state.best_error), 0
        state.best_merit = min(merit, state.best_merit)
        if grade <= 1:
            state.spare_steps -= 1
            state.verdict = (
                "optimal" if grade == 0 or state.spare_steps < 0 or state.pinned else None
            )
        elif search.conflict is not None:
            self._start_relaxation(search)
        elif state.feasible and search.bound == -np.inf and self._runs_away(state.feasible):
            state.verdict = "unbounded"
            state.answer = state.answer if state.pinned else state.feasible
        elif state.feasible is None and (self._distance(state.latest.x) > FAR or self._idle()):
            self._start_relaxation(self._fresh_search(self.survey.report.x))
        elif self._idle() or self._distance(state.latest.x) > HORIZON:
            state.verdict = "stalled"

    def _distance(self, x: Array) -> float:
        return float((np.abs(x - self.survey.report.x) / self.survey.scale).max())

    def _runs_away(self, start: Report) -> bool:
        return runs_away(self.oracle, start, self.state.latest.x, self.survey.scale)

    def _fresh_search(self, x: Array) -> SearchState:
        return start_refinement(self.problem, self.survey, x).search

    def _start_relaxation(self, source: SearchState) -> None:
        """Set the objective aside, and seek the point that violates least."""
        nothing = np.zeros(self.problem.row_count)
        relaxation = new_search(
            nothing, source.limits, source.least_penalty, source.centre, source.scale
        )
        relaxation.cuts.extend(source.cuts)
        self.state.relaxation, self.state.idle_passes = relaxation, 0
