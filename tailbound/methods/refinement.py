"""Close the gap on a finite set of scenarios, and decide how the solve ends."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tailbound.arrays import Array
from tailbound.methods.bands import BandOracle, can_band
from tailbound.methods.context import Context
from tailbound.methods.edges import edge_rows
from tailbound.methods.passes import Evaluation, TableOracle
from tailbound.methods.polish import MOST_ROWS, Polish
from tailbound.methods.rays import runs_away
from tailbound.methods.report import Report, aims_of, in_tolerances, spreads_of, tolerances_of
from tailbound.methods.search import Search, SearchState, new_search
from tailbound.methods.survey import Survey
from tailbound.problem.model import Problem

Verdict = Literal["optimal", "infeasible", "unbounded", "stalled"]
STEP_PASSES = 40
STEP_CELLS = 2_000_000_000
BANDED_CELLS = 3_000_000  # from here on, passes cost more than the LP
SAFE_DRIFT = 0.25
SHARP = 0.3  # from this blur down, a polished point is worth an exact step
SOME_VARIABLES, MANY_VARIABLES = 25, 150
WIDEST, WHOLE_TABLE = 2.0, 1e9  # widths of a band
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
    width: float = 0.5  # of the bands
    blur: float = 1.0
    polish_in: int = 3  # steps of cuts until polishing is tried
    polish_failures: int = 0


def start_refinement(problem: Problem, survey: Survey, x: Array) -> RefinementState:
    weights, limits = np.zeros((2, problem.row_count))
    weights[0], limits[0] = 1.0, np.inf
    search = new_search(weights, limits, 0.5 * survey.units[0] / survey.units, x, survey.scale)
    search.bound = float(problem.objective.node.bounds.low[0])
    return RefinementState(search, survey.report, polish_in=0 if len(x) >= SOME_VARIABLES else 3)


class Refinement:
    def __init__(
        self, context: Context, oracle: TableOracle, survey: Survey, state: RefinementState
    ) -> None:
        self.context, self.problem = context, context.problem
        self.oracle, self.survey, self.state = oracle, survey, state
        self._last: tuple[float, Evaluation] | None = None
        self.aims = np.zeros(0)
        self.unsettled = (
            False  # the last offer changed the losses so much that bands would not hold
        )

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
            shrunk = (spreads < 0.5 * spreads_of(self.problem, state.latest.figures)).any()
            self.unsettled = bool(shrunk) and self._banded()
            search.centre, state.latest = x, at.report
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
        elif state.polish_in <= 0 and self._can_polish():
            self._polish(engine)
        else:
            self._cut(engine)
        state.idle_passes += max(search.passes - before, STEP_PASSES // 4)
        if not state.relaxation:
            self._judge(engine.merit(state.latest.values))

    def _budget(self, engine: Search, passes: int) -> int:
        cuts = engine.state.cuts
        cells = engine.oracle.cells + 20_000 * cuts.width + 300 * len(cuts.data)
        return int(np.clip(STEP_CELLS // cells, 2, passes))

    def _relax(self, engine: Search) -> None:
        """The problem is infeasible: look for the point that violates least."""
        state, centre = self.state, self._evaluate(engine.state.centre)

        def found(at: Evaluation) -> bool:
            merit = engine.merit(at.values)
            return merit - engine.state.bound <= RELAXATION_DIGITS * merit

        small = RELAXATION_DIGITS * engine.merit(centre.values) / 4
        centre = engine.improve(centre, self._budget(engine, STEP_PASSES), small, found)
        state.latest = self._evaluate(centre.x).report or self.oracle.report(centre.x)
        state.answer = state.answer if state.pinned else state.latest
        if found(centre) or state.idle_passes > self._patience():
            state.verdict = "infeasible"

    def _cut(self, engine: Search) -> None:
        state, origin = self.state, engine.state.centre
        centre, bands = self._evaluate(origin), None
        if self._banded() and not self.oracle.programs.means:
            engine.oracle = bands = BandOracle(self.oracle, centre, state.width)
            centre = bands.evaluate(origin)

        def done(at: Evaluation) -> bool:
            return self._settled(at.values) or bool(bands and bands.drift(at.x) > SAFE_DRIFT)

        few = len(origin) < MANY_VARIABLES or state.polish_in > 1 or not self._can_polish()
        budget = self._budget(engine, STEP_PASSES if few else 6)
        self._arrive(engine, engine.improve(centre, budget, self.aims[0] / 4, done).x, bands, False)
        state.polish_in -= 1

    def _can_polish(self) -> bool:
        problem = self.problem
        small = problem.row_count <= MOST_ROWS and problem.form.weights.shape[1] <= 50_000
        return small and can_band(problem, self._width(), self.oracle.rows.count)

    def _polish(self, engine: Search) -> None:
        state, search, form = self.state, self.state.search, self.problem.form
        bands = BandOracle(self.oracle, self._evaluate(search.centre), self._width())
        needed = (search.weights + np.maximum(search.multipliers, 1e-9)) @ form.weights
        excess = sum(needed[b.piece.span.start + b.element] * b.excess for b in bands.every)
        gap = min(max(state.latest.values[0] - search.bound, 0), 1e300)
        enough = np.sqrt(8 * max(self.aims[0], 0.02 * gap) / excess) if excess > 0 else 0.0
        state.blur = float(min(state.blur, max(enough, state.blur / 8), self._width()))
        polish = Polish(bands, search, 0.25 * engine.margins, state.blur)
        before = self.error(state.latest), engine.merit(state.latest.values)

        def done(x: Array, values: Array) -> bool:
            return self._settled(values) or bands.drift(x) > SAFE_DRIFT

        rows = edge_rows(self.context, search.centre, len(bands.every))
        tail = min((band.room / band.caps.mean() for band in bands.every), default=0.0)
        # Too few rows in the blur that the tolerance needs: an exact step has to finish.
        exact_next = rows > 0 and tail / min(1, self._width()) * np.sqrt(
            8 * self.aims[0]
        ) < 0.6 * rows * np.sqrt(excess)
        cells = bands.cells + self.oracle.programs.fixed_cost + 1
        budget = int(np.clip(STEP_CELLS // cells, 10, 40 if exact_next else 200))
        x = polish.run(
            search.centre, budget, 0.1 * max(self.aims[0], excess * state.blur**2 / 8), done
        )
        if polish.cuts:
            engine.add(polish.cuts)
        search.penalty = np.maximum(search.penalty, 2 * polish.z)
        held = self._arrive(engine, x, bands, polish.converged)
        state.blur /= 2 if polish.converged and held else 1
        gained = before[1] - engine.merit(state.latest.values)
        if held and not (self.error(state.latest) < 0.8 * before[0] or gained > self.aims[0]):
            state.polish_failures += 1
            state.polish_in = 2 ** (state.polish_failures - 1) - (not exact_next)
            state.blur = 0.5 if state.polish_failures % 3 == 0 else state.blur / 2
        elif held and exact_next and state.blur < SHARP:
            state.polish_in, search.edges_at = 1, search.passes

    def _arrive(self, engine: Search, x: Array, bands: BandOracle | None, anyway: bool) -> bool:
        """Make a full pass where a step ended. False if the bands had misled it."""
        state, search = self.state, self.state.search
        origin, drift = state.latest, bands.drift(x) if bands else 0.0
        if bands and self._banded():
            state.width = float(np.clip(state.width * np.clip(drift / 0.12, 0.5, 4), 0.05, WIDEST))
        at = self._evaluate(x)
        if at.report is None and bands is None:
            raise self.oracle.overflow(x)
        held = drift <= SAFE_DRIFT
        if at.report:
            self._consider(at.report, offered=False)
        better = at.report and engine.merit(at.values) <= engine.merit(origin.values)
        if at.report and (bands is None or better or (anyway and held)):
            search.centre, state.latest = x, at.report
            return held
        search.centre, engine.oracle = origin.x, self.oracle
        if at.report:
            engine.learn(at, search.multipliers > 0)
        search.radius /= 1 if held and at.report else 2
        return held

    def _banded(self) -> bool:
        large = self.oracle.cells > BANDED_CELLS and bool(self.oracle.programs.tails)
        return large and can_band(self.problem, self.state.width, self.oracle.rows.count)

    def _width(self) -> float:
        return self.state.width if self._banded() else WHOLE_TABLE

    def _evaluate(self, x: Array) -> Evaluation:
        """The last pass is reused only where it would give the same bits again."""
        keep = 1 + self._width() if self._banded() or self.state.polish_in <= 0 else 1.0
        if self._last is None or self._last[0] != keep or (self._last[1].x != x).any():
            self._last = keep, self.oracle.evaluate(x, full=True, keep=keep)
        return self._last[1]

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

    def _settled(self, values: Array) -> bool:
        search = self.state.search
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
        elif search.bound == -np.inf and self._runs_away():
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
        start = self.state.feasible
        if start is None:
            return False
        return runs_away(self.oracle, start, self.state.latest.x, self.survey.scale)
