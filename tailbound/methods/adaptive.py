"""The adaptive method on a table: rounds of chains, each followed by exact passes and cuts."""

import math
from dataclasses import dataclass

from tailbound.certificates.certified import CertifiedPoint
from tailbound.execution.context import Context
from tailbound.methods.chains import ChainMeans
from tailbound.methods.method import Start, fraction_of
from tailbound.methods.rounds import Rounds
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import Scaling
from tailbound.oracles.table import TableOracle
from tailbound.refinement.loop import Refinement, RefinementState, certified_point, start_refinement
from tailbound.refinement.moves import BANDED_CELLS, MANY_VARIABLES
from tailbound.results import Status

IDLE_ROUNDS = 6  # with `refine: false`, rounds without progress before the run has stalled


@dataclass
class AdaptiveState:
    rounds: Rounds
    refinement: RefinementState
    steps_left: int = 0  # of refinement, before the next round
    chains_help: bool = True
    idle_rounds: int = 0
    first_error: float = 0.0
    best_error: float = math.inf
    stages: int = 0


def start_adaptive(context: Context, scaling: Scaling, start: Start) -> AdaptiveState:
    """Multipliers come with a warm start, from which refinement begins at once."""
    problem, multipliers = context.problem, start.multipliers
    refinement = start_refinement(problem, scaling, scaling.metrics.x)
    state = AdaptiveState(Rounds.after(scaling, start), refinement, stages=start.stages)
    state.refinement.bound_only = not problem.options.refine
    if multipliers is not None:
        state.refinement.search.multipliers = multipliers
    if multipliers is not None and problem.options.refine:
        state.steps_left = 2
    else:
        state.rounds.start(context, scaling.metrics, state.refinement.search.multipliers)
    return state


class Adaptive:
    def __init__(self, context: Context, state: AdaptiveState) -> None:
        self.context, self.state = context, state
        self.refinement = Refinement(
            context, TableOracle(context), state.rounds.scaling, state.refinement
        )

    @property
    def status(self) -> Status | None:
        return self.state.refinement.verdict

    @property
    def phase(self) -> str:
        return "chains" if self.state.rounds.current else "certificate"

    @property
    def fraction(self) -> float:
        return fraction_of(self.state.first_error, self.state.best_error)

    @property
    def samples(self) -> int:
        return self.state.rounds.samples

    @property
    def iterations(self) -> int:
        return self.chains.iterations if self.chains else 0

    @property
    def rounds(self) -> int:
        return self.state.stages

    @property
    def chains(self) -> ChainMeans | None:
        return self.state.rounds.means

    def certified(self) -> CertifiedPoint | None:
        return certified_point(self.context.problem, self.state.refinement)

    def wind_up(self) -> None:
        if self.state.refinement.answer is None:
            search = self.state.refinement.search
            self.refinement.offer(search.centre, search.multipliers)

    def step(self) -> None:
        if self.state.rounds.current:
            self._run_chains()
        else:
            with self.context.timed("certificate"):
                self.wind_up()
                self.refinement.step()
            self._after_refining()

    def _run_chains(self) -> None:
        state = self.state
        means = state.rounds.advance(self.context)
        if state.rounds.current:
            return
        with self.context.timed("certificate"):
            if means is None and state.refinement.bound_only:
                raise self.refinement.oracle.overflow(state.refinement.search.centre)
            state.chains_help = bool(
                means and self.refinement.offer(means.average, means.multipliers)
            )
        state.steps_left = 2**state.rounds.finished
        state.stages += means is not None
        state.idle_rounds += 1
        if self.refinement.unsettled and state.rounds.finished == 1 and means:
            state.rounds.start(self.context, state.refinement.latest, means.multipliers)

    def _after_refining(self) -> None:
        state, refinement = self.state, self.state.refinement
        state.stages += 1
        state.steps_left -= 1
        assert refinement.answer is not None
        error = self.refinement.error(refinement.answer)
        if not 0 < state.first_error < math.inf:
            state.first_error = 10 * error
        halved = error < 0.5 * state.best_error
        if error < 0.9 * state.best_error:
            state.best_error, state.idle_rounds = error, 0
        if refinement.relaxation or refinement.verdict not in (None, "stalled"):
            return
        due = state.steps_left <= 0 or refinement.idle_passes > 0
        if refinement.bound_only:
            self._next_unrefined_round(refinement.answer)
        elif due and not (halved or refinement.verdict) and self._chains_pay():
            state.rounds.start(self.context, refinement.latest, refinement.search.multipliers)

    def _chains_pay(self) -> bool:
        """Beside refinement, they do where a pass is dear or there are too many variables."""
        problem, state = self.context.problem, self.state
        dear = self.refinement.mover.oracle.cells > BANDED_CELLS and state.rounds.finished < 4
        return state.chains_help and (dear or problem.domain.size >= MANY_VARIABLES)

    def _next_unrefined_round(self, answer: PointMetrics) -> None:
        """The chains go on from their own average; the search has only supplied the bound."""
        state, refinement = self.state, self.state.refinement
        refinement.verdict = "stalled" if state.idle_rounds > IDLE_ROUNDS else None
        bounded = self.refinement.error(refinement.latest) <= 1
        if refinement.verdict is None and (bounded or state.steps_left <= 0):
            assert state.rounds.means is not None
            state.rounds.start(self.context, answer, state.rounds.means.multipliers)
