"""Move a search's centre: by cuts or by polishing, on the whole table or on bands of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.table import Evaluation, TableOracle
from tailbound.problem.model import Problem
from tailbound.refinement.cutting_planes import CuttingPlanes
from tailbound.refinement.edges import edge_rows
from tailbound.refinement.polish import MOST_ROWS, Polish
from tailbound.refinement.working_set import WorkingSetOracle, can_band

STEP_PASSES = 40
STEP_CELLS = 2_000_000_000  # a second or two
BANDED_CELLS = 3_000_000  # from here on, passes cost more than the LP
NARROWEST, WIDEST, WHOLE_TABLE = 0.05, 2.0, 1e9  # widths of a band
SAFE_DRIFT = 0.25
SHARP = 0.3  # from this blur down, a polished point is worth an exact step
SOME_VARIABLES, MANY_VARIABLES = 10, 150
MOST_PIECES = 50_000


@dataclass
class Tactics:
    width: float  # of the bands
    polish_in: int  # moves by cuts until polishing is tried
    blur: float = 1.0
    failures: int = 0  # of polishing


def first_tactics(problem: Problem) -> Tactics:
    """On an unbounded set, a narrow band often leaves the model without a minimum."""
    domain = problem.domain
    return Tactics(0.5 if domain.bounded else 1.5, 0 if domain.size >= SOME_VARIABLES else 3)


@dataclass(frozen=True)
class Goal:
    aim: float  # the gap to reach
    done: Callable[[Array, Array], bool]  # at a point, with the rows' values there
    error: Callable[[PointMetrics], float]


def budget_of(engine: CuttingPlanes, passes: int) -> int:
    cuts = engine.state.cuts
    cells = engine.oracle.cells + 20_000 * cuts.width + 300 * len(cuts.data)
    return int(np.clip(STEP_CELLS // cells, 2, passes))


class Mover:
    def __init__(self, oracle: TableOracle, tactics: Tactics) -> None:
        self.oracle, self.problem, self.tactics = oracle, oracle.problem, tactics
        self._last: tuple[float, Evaluation] | None = None

    @property
    def banded(self) -> bool:
        large = self.oracle.cells > BANDED_CELLS and bool(self.oracle.problem.form.tails)
        return large and can_band(self.problem, self.tactics.width, self.oracle.rows.count)

    @property
    def _width(self) -> float:
        return self.tactics.width if self.banded else WHOLE_TABLE

    @property
    def _can_polish(self) -> bool:
        rows, pieces = self.problem.form.weights.shape
        small = rows <= MOST_ROWS and pieces <= MOST_PIECES
        return small and can_band(self.problem, self._width, self.oracle.rows.count)

    def evaluate(self, x: Array) -> Evaluation:
        """A full pass. The last one is reused only where it would give the same bits again."""
        wide = self.banded or (self.tactics.polish_in <= 0 and self._can_polish)
        keep = 1 + self._width if wide else 1.0
        if self._last is None or self._last[0] != keep or (self._last[1].x != x).any():
            self._last = keep, self.oracle.evaluate(x, full=True, keep=keep)
        return self._last[1]

    def move(
        self, engine: CuttingPlanes, origin: PointMetrics, goal: Goal
    ) -> tuple[PointMetrics | None, PointMetrics]:
        """The point where the move ended, and the centre after it: that point or the origin."""
        if self.tactics.polish_in <= 0 and self._can_polish:
            return self._polish(engine, origin, goal)
        return self._cut(engine, origin, goal)

    def _cut(
        self, engine: CuttingPlanes, origin: PointMetrics, goal: Goal
    ) -> tuple[PointMetrics | None, PointMetrics]:
        centre, bands = self.evaluate(origin.x), None
        if self.banded and not self.oracle.problem.form.means:
            engine.oracle = bands = WorkingSetOracle(self.oracle, centre, self._width)
            centre = bands.evaluate(origin.x)

        def done(at: Evaluation) -> bool:
            return goal.done(at.x, at.values) or bool(bands and bands.drift(at.x) > SAFE_DRIFT)

        brief = len(origin.x) >= MANY_VARIABLES and self.tactics.polish_in <= 1 and self._can_polish
        x = engine.improve(
            centre, budget_of(engine, 6 if brief else STEP_PASSES), goal.aim / 4, done
        ).x
        self.tactics.polish_in -= 1
        return self._arrive(engine, origin, x, bands, bands is None)

    def _polish(
        self, engine: CuttingPlanes, origin: PointMetrics, goal: Goal
    ) -> tuple[PointMetrics | None, PointMetrics]:
        tactics, search = self.tactics, engine.state
        bands = WorkingSetOracle(self.oracle, self.evaluate(origin.x), self._width)
        needed = (search.weights + np.maximum(search.multipliers, 1e-9)) @ self.problem.form.weights
        # Blurring by b costs the objective about b² times this.
        cost = sum(needed[b.piece.span.start + b.element] * b.excess for b in bands.every) / 8
        gap = float(np.clip(search.weights @ origin.values - search.bound, 0, 1e3 * cost))
        enough = np.sqrt(max(goal.aim, 0.02 * gap) / cost) if cost > 0 else 0.0
        tactics.blur = float(min(tactics.blur, max(enough, tactics.blur / 8), self._width))
        exact_next = self._needs_exact_step(bands, goal.aim, cost)
        cells = bands.cells + self.oracle.evaluators.fixed_cost + 1
        budget = int(np.clip(STEP_CELLS // cells, 10, STEP_PASSES if exact_next else 200))
        polish = Polish(bands, search, 0.25 * engine.margins, tactics.blur)

        def done(x: Array, values: Array) -> bool:
            return goal.done(x, values) or bands.drift(x) > SAFE_DRIFT

        error, merit, width = goal.error(origin), engine.merit(origin.values), self._width
        x = polish.run(origin.x, budget, 0.1 * max(goal.aim, cost * tactics.blur**2), done)
        if polish.cuts:
            engine.add(polish.cuts)
        search.penalty = np.maximum(search.penalty, 2 * polish.z)
        held = bands.drift(x) <= SAFE_DRIFT
        reached, centre = self._arrive(engine, origin, x, bands, polish.converged and held)
        tactics.blur /= 2 if polish.converged and held else 1
        if len(x) < MANY_VARIABLES:  # cuts are good here too, so polishing has to do well
            paid = goal.error(centre) < error / 2
        else:
            paid = (
                goal.error(centre) < 0.8 * error or merit - engine.merit(centre.values) > goal.aim
            )
            paid |= not held and self._width > width
        if polish.ran_off:
            tactics.polish_in = 10
        elif not paid:
            tactics.failures += 1
            spare = len(x) >= MANY_VARIABLES and not exact_next
            tactics.polish_in, search.edges_at = 2 ** (tactics.failures - 1) - spare, search.passes
            tactics.blur = 0.5 if tactics.failures % 3 == 0 else tactics.blur / 2
        elif held and exact_next and tactics.blur < SHARP:
            tactics.polish_in, search.edges_at = 1, search.passes
        return reached, centre

    def _needs_exact_step(self, bands: WorkingSetOracle, aim: float, cost: float) -> bool:
        """Whether the blur that the aim allows would hold too few rows to be smooth."""
        rows = edge_rows(self.oracle.context, bands.origin, len(bands.every))
        tail = min((1 / band.caps.mean() for band in bands.every), default=0.0)
        return bool(rows and tail * np.sqrt(aim) < 0.6 * rows * np.sqrt(cost))

    def _arrive(
        self,
        engine: CuttingPlanes,
        origin: PointMetrics,
        x: Array,
        bands: WorkingSetOracle | None,
        anyway: bool,
    ) -> tuple[PointMetrics | None, PointMetrics]:
        """Make a full pass at x, and stay at the origin if the bands have misled the move."""
        tactics, search = self.tactics, engine.state
        width, banded, drift = tactics.width, self.banded, bands.drift(x) if bands else 0.0
        if bands and banded:  # the next move is expected to be a third as long
            tactics.width = float(np.clip(width * np.clip(drift / 0.4, 0.5, 2), NARROWEST, WIDEST))
        at = self.evaluate(x)
        if at.metrics and (anyway or engine.merit(at.values) <= engine.merit(origin.values)):
            search.centre = x
            return at.metrics, at.metrics
        search.centre, engine.oracle = origin.x, self.oracle
        tactics.width = min(3 * width, WIDEST) if banded else width
        if at.metrics:
            engine.learn(at, search.multipliers > 0)
        if at.metrics is None or drift > SAFE_DRIFT:
            search.radius /= 2
        return at.metrics, origin
