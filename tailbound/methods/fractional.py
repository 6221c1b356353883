"""Dinkelbach's method for a ratio: the adaptive method on a few convex problems in turn.

Each level is a little below the best ratio so far. Its problem then yields a better point, or
proves that level as a bound. Where it has no minimum, the level was too high, and is lowered.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.tolerances import objective_floor, relative_tolerance
from tailbound.execution.context import Context
from tailbound.methods.adaptive import Adaptive, AdaptiveState, start_adaptive
from tailbound.methods.chains import ChainMeans
from tailbound.methods.method import Start
from tailbound.oracles.metrics import objective_sides
from tailbound.oracles.scaling import Scaling, scaling_of
from tailbound.problem.fractional import at_level, levels_of
from tailbound.results import Status

LEAD = 0.5  # of the tolerance, by which a level is below the best ratio
INNER_SHARE = 0.2  # of the tolerance, to which each level's problem is solved
FRUITLESS = 3  # levels in a row that bring neither a point nor a bound
GROWTH = 4.0  # of a level whose problem has no minimum
MOST_ENDLESS = 16  # such levels in a row, before the ratio is called unbounded
MOST_LEVELS = 100


@dataclass
class FractionalState:
    level: float
    scale: float
    inner: AdaptiveState
    best: CertifiedPoint | None = None  # its objective is the ratio
    bound: float = -math.inf
    too_high: float = math.inf  # the least level whose problem gave no bound
    levels: int = 0
    fruitless: int = 0
    endless: int = 0
    status: Status | None = None


def _inner_context(context: Context, level: float, scale: float) -> Context:
    problem, options = at_level(context.problem, level, scale), context.problem.options
    tighter = {
        "relative_tolerance": INNER_SHARE * relative_tolerance(problem) or None,
        "tolerance": options.tolerance and INNER_SHARE * options.tolerance,
    }
    return replace(context, problem=replace(problem, options=options.model_copy(update=tighter)))


def _started(context: Context, start: Start) -> AdaptiveState:
    return start_adaptive(context, scaling_of(context.problem, start.x), start)


def start_fractional(context: Context, scaling: Scaling, start: Start) -> FractionalState:
    above, below = objective_sides(context.problem, scaling.metrics)
    level = float(np.clip(above / below if below > 0 else 0.0, *levels_of(context.problem)))
    scale = abs(below) or 1.0
    return FractionalState(level, scale, _started(_inner_context(context, level, scale), start))


class Fractional:
    def __init__(self, context: Context, state: FractionalState) -> None:
        self.context, self.problem, self.state = context, context.problem, state
        self.inner = Adaptive(_inner_context(context, state.level, state.scale), state.inner)

    @property
    def status(self) -> Status | None:
        return self.state.status

    @property
    def phase(self) -> str:
        return self.inner.phase

    @property
    def fraction(self) -> float:
        return 1 - 0.5**self.state.levels

    @property
    def samples(self) -> int:
        return self.inner.samples

    @property
    def iterations(self) -> int:
        return self.inner.iterations

    @property
    def rounds(self) -> int:
        return self.state.levels

    @property
    def chains(self) -> ChainMeans | None:
        return self.inner.chains

    def certified(self) -> CertifiedPoint | None:
        state, latest = self.state, self._as_ratio(self.inner.certified())
        found = state.best if state.status else self._better(state.best, latest)
        if (found := found or latest) is None:
            return None
        gap = abs(float(found.metrics.values[0]) - state.bound)
        return replace(found, bound=state.bound, gap=gap if gap >= 0 else math.inf)

    def wind_up(self) -> None:
        own = self.inner.context
        own.observer, own.deadline = self.context.observer, self.context.deadline
        self.inner.wind_up()

    def step(self) -> None:
        self.inner.context.save_if_late = self.context.save_if_late
        self.inner.step()
        if self.inner.status is not None:
            found = self.inner.certified()
            assert found is not None
            self._conclude(found)

    def _as_ratio(self, found: CertifiedPoint | None) -> CertifiedPoint | None:
        """Its value is NaN where the denominator is not positive."""
        if found is None:
            return None
        problem, at = self.problem, found.metrics
        above, below = objective_sides(problem, at)
        values = np.append(above / below if below > 0 else math.nan, at.values[1:])
        allowed = max(
            problem.options.tolerance or 0.0,
            objective_floor(self.inner.context.problem, at) / INNER_SHARE,
            relative_tolerance(problem) * abs(values[0]),
        )
        return replace(
            found,
            metrics=replace(at, values=values),
            uppers=values,
            tolerances=np.append(allowed, found.tolerances[1:]),
            multipliers=found.multipliers * (self.state.scale / below if below > 0 else 1.0),
        )

    @staticmethod
    def _better(best: CertifiedPoint | None, new: CertifiedPoint | None) -> CertifiedPoint | None:
        if new is None or not _feasible(new) or math.isnan(new.uppers[0]):
            return best
        return new if best is None or new.uppers[0] <= best.uppers[0] else best

    def _conclude(self, found: CertifiedPoint) -> None:
        state, before = self.state, self.state.best
        state.best, state.levels = self._better(before, self._as_ratio(found)), state.levels + 1
        best, proved = state.best, found.bound >= state.level > state.bound
        gain = math.inf if not (before and best) else before.uppers[0] - best.uppers[0]
        improved = best is not None and gain > INNER_SHARE * LEAD * best.tolerances[0]
        if proved:
            state.bound = state.level
        if endless := found.bound == -math.inf and state.level < state.too_high:
            state.too_high = state.level
        state.endless = state.endless + 1 if self.inner.status == "unbounded" else 0
        state.fruitless = 0 if proved or improved or endless else state.fruitless + 1
        if self.inner.status == "infeasible":
            state.status = "infeasible"
        elif best and best.uppers[0] - state.bound <= best.tolerances[0]:
            state.status = "optimal"
        elif state.endless >= MOST_ENDLESS:
            self._end("unbounded", "", found)
        elif (
            _feasible(found) and objective_sides(self.problem, found.metrics)[1] <= 0 and not proved
        ):
            self._at_no_denominator(found)
        else:
            self._go_on(found)

    def _at_no_denominator(self, found: CertifiedPoint) -> None:
        """Between two points with A < 0, of which one has B > 0, the ratio takes every size."""
        best = self.state.best
        endless = best and max(best.uppers[0], objective_sides(self.problem, found.metrics)[0]) < 0
        doubt = "the denominator can be zero or negative, so add a constraint that prevents it"
        self._end("unbounded" if endless else "stalled", doubt, found)

    def _end(self, status: Status, doubt: str, found: CertifiedPoint) -> None:
        state = self.state
        state.status, state.best = status, state.best or self._as_ratio(found)
        assert state.best is not None
        state.best = replace(state.best, doubt=doubt, growing=found.growing)

    def _go_on(self, found: CertifiedPoint) -> None:
        state, best = self.state, self.state.best
        wanted = float(best.uppers[0] - LEAD * best.tolerances[0]) if best else math.inf
        if wanted >= state.too_high:
            wanted = self._lower_level()
        level = float(np.clip(wanted if wanted < math.inf else 0.0, *levels_of(self.problem)))
        if doubt := self._obstacle(level, wanted):
            self._end("stalled", doubt, found)
        elif state.fruitless >= FRUITLESS or state.levels >= MOST_LEVELS:
            self._end("stalled", "", found)
        else:
            at = (best or found).metrics
            state.level, state.scale = (
                level,
                abs(objective_sides(self.problem, at)[1]) or state.scale,
            )
            context, rounds = _inner_context(self.context, level, state.scale), state.inner.rounds
            start = Start(at.x, found.multipliers, rounds.means, rounds.finished, rounds.samples)
            state.inner = _started(context, start)
            self.inner = Adaptive(context, state.inner)

    def _lower_level(self) -> float:
        state = self.state
        if state.bound > -math.inf:
            return (state.bound + state.too_high) / 2
        unit = scaling_of(self.inner.context.problem).units[0]
        return float(state.too_high - (GROWTH - 1) * (abs(state.too_high) or unit))

    def _obstacle(self, level: float, wanted: float) -> str:
        state = self.state
        if state.best and state.too_high - state.bound <= state.best.tolerances[0]:
            return "the best ratio is only approached as the variables grow, so bound them"
        if level == wanted or state.best is None or (level != state.level and wanted > level):
            return ""
        if wanted > level:
            return "no decision makes the ratio better than zero, so check its signs and the limits"
        return "the ratio is not convex once its numerator changes sign, so add a limit on that"


def _feasible(found: CertifiedPoint) -> bool:
    return bool((found.uppers <= found.tolerances)[1:].all())
