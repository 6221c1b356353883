"""Close the gap on a finite set of scenarios, and decide how the solve ends."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tailbound.arrays import Array
from tailbound.kernels.projections import project
from tailbound.methods.context import Context
from tailbound.methods.passes import Evaluation, TableOracle
from tailbound.methods.report import Report, aims_of, spreads_of, tolerances_of
from tailbound.methods.search import Search, SearchState, new_search
from tailbound.methods.survey import Survey
from tailbound.problem.model import Problem

Verdict = Literal["optimal", "infeasible", "unbounded", "stalled"]
STEP_PASSES = 40
STEP_CELLS = 2_000_000_000
FAR = 1e8  # scales from the start, beyond which the objective is suspected to have no minimum
RELAXATION_DIGITS = 2e-5


@dataclass
class RefinementState:
    search: SearchState
    latest: Report  # at the search's centre
    answer: Report | None = None
    pinned: bool = False  # the answer is the last point offered; the search only bounds it
    share: float = 1.0  # of the tolerances to reach
    noise: float = 0.0  # errors under this many standard deviations are not worth removing
    relaxation: SearchState | None = None  # once infeasible: the search for the least violation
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
    return RefinementState(search, survey.report)


class Refinement:
    def __init__(
        self, context: Context, oracle: TableOracle, survey: Survey, state: RefinementState
    ) -> None:
        self.context, self.problem = context, context.problem
        self.oracle, self.survey, self.state = oracle, survey, state
        self._last: Evaluation | None = None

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
        return _worst(errors, allowed)

    def offer(self, x: Array, multipliers: Array) -> bool:
        """Evaluate a point and learn from it. True if it is the search's new centre."""
        state, search = self.state, self.state.search
        at = self._evaluate(x)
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
            search.centre, state.latest = x, at.report
        if first:
            search.multipliers = multipliers
        self._consider(at.report, offered=True)
        return better

    def step(self) -> None:
        state = self.state
        search = state.relaxation or state.search
        centre, before = self._evaluate(search.centre), search.passes
        engine = self._engine(search, state.latest)
        cells = self.oracle.cells + 20_000 * len(centre.x) + 300 * len(search.cuts.data)
        budget = int(np.clip(STEP_CELLS // cells, 2, STEP_PASSES))
        if state.relaxation:
            small = RELAXATION_DIGITS * engine.merit(centre.values)
            centre = engine.improve(centre, budget, small / 4, lambda at: self._relaxed(engine, at))
        else:
            small = 0.25 * self._aims()[0]
            centre = engine.improve(centre, budget, small, self._settled)
        state.latest = self._evaluate(centre.x).report or self.oracle.report(centre.x)
        state.idle_passes += max(search.passes - before, STEP_PASSES // 4)
        if state.relaxation:
            state.answer = state.answer if state.pinned else state.latest
            if self._relaxed(engine, centre) or state.idle_passes > self._patience():
                state.verdict = "infeasible"
        else:
            self._consider(state.latest, offered=False)
            self._judge(engine.merit(state.latest.values))

    def _evaluate(self, x: Array) -> Evaluation:
        if self._last is None or (self._last.x != x).any():
            self._last = self.oracle.evaluate(x, full=True)
        return self._last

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

    def _settled(self, at: Evaluation) -> bool:
        search = self.state.search
        bought = search.multipliers[1:] @ at.values[1:].clip(0)
        gap = max(at.values[0] - search.bound, bought)
        return bool(gap <= self.aims[0] and (at.values[1:] <= self.aims[1:]).all())

    def _relaxed(self, engine: Search, at: Evaluation) -> bool:
        merit = engine.merit(at.values)
        return merit - engine.state.bound <= RELAXATION_DIGITS * merit

    def _rank(self, report: Report) -> tuple[int, float]:
        violation = _worst(report.values[1:], self.tolerances(report)[1:])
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

    def _patience(self) -> int:
        return 200 + 10 * min(self.problem.domain.size, 200)

    def _judge(self, merit: float) -> None:
        state, search = self.state, self.state.search
        assert state.answer is not None
        grade = self._rank(state.answer)[0]
        error = self.error(state.latest)
        falling = merit < state.best_merit - 0.1 * max(self.aims[0], 1e-13 * abs(merit))
        if error < 0.98 * state.best_error or (falling and error == np.inf):
            state.best_error, state.idle_passes = min(error, state.best_error), 0
        state.best_merit = merit
        if grade <= 1:
            state.spare_steps -= 1
            state.verdict = (
                "optimal" if grade == 0 or state.spare_steps < 0 or state.pinned else None
            )
        elif search.conflict is not None:
            self._start_relaxation()
        elif self._runs_away():
            state.verdict = "unbounded"
            state.answer = state.answer if state.pinned else state.feasible
        elif state.idle_passes > self._patience():
            state.verdict = "stalled"

    def _start_relaxation(self) -> None:
        state, search = self.state, self.state.search
        nothing = np.zeros(self.problem.row_count)
        relaxation = new_search(
            nothing, search.limits, search.least_penalty, search.centre, search.scale
        )
        relaxation.cuts.extend(search.cuts)
        state.relaxation, state.idle_passes = relaxation, 0

    def _runs_away(self) -> bool:
        """Whether the search has gone far out along a ray that stays feasible and keeps falling."""
        state, (low, high) = self.state, self.problem.domain.hull
        if state.feasible is None or state.search.bound > -np.inf:
            return False
        ray = state.latest.x - state.feasible.x
        ray = np.where(np.isinf(np.where(ray > 0, high, low)), ray, 0.0)
        reach = np.abs(ray) / self.survey.scale
        if reach.max() < FAR:
            return False
        rays = (np.where(reach >= least * reach.max(), ray, 0.0) for least in (0, 1e-6, 1e-2))
        return any(self._falls_along(state.feasible, each) for each in rays)

    def _falls_along(self, start: Report, ray: Array) -> bool:
        previous, drop = float(start.values[0]), 0.0
        for length in (1.0, 1e6, 1e12, 1e18, 1e24):
            x = project(self.problem.domain, start.x + length * ray)
            far = self.oracle.evaluate(x, full=True).report
            if far is None:
                return False
            sizes = np.maximum(far.measures, abs(self.problem.form.linear) @ np.abs(x))
            allowed = np.maximum(self.tolerances(start), 1e-7 * sizes)
            if (far.values > allowed)[1:].any() or not previous - far.values[0] > 0.5 * drop:
                return False
            previous, drop = float(far.values[0]), previous - far.values[0] if length > 1 else 0.0
        return True


def _worst(errors: Array, allowed: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.where(errors <= 0, 0.0, errors / allowed).max(initial=0.0))
