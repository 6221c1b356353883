"""The adaptive method on a table: rounds of chains, each followed by exact passes and cuts."""

import math
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.methods.chains import ChainMeans
from tailbound.methods.context import Context
from tailbound.methods.findings import Findings, exact_findings
from tailbound.methods.moves import BANDED_CELLS, MANY_VARIABLES
from tailbound.methods.passes import TableOracle
from tailbound.methods.refinement import Refinement, RefinementState, start_refinement
from tailbound.methods.report import Report
from tailbound.methods.rounds import Round, advance_round, average_of, start_round
from tailbound.methods.survey import Survey
from tailbound.results import Status

IDLE_ROUNDS = 6  # with `refine: false`, rounds without progress before the run has stalled


@dataclass
class Rounds:
    """The chains' part of an adaptive run."""

    survey: Survey
    current: Round | None = None
    means: ChainMeans | None = None
    finished: int = 0
    samples: int = 0

    def start(self, context: Context, at: Report, multipliers: Array) -> None:
        self.current = start_round(context.problem, self.finished, self.survey, at, multipliers)

    def advance(self, context: Context) -> ChainMeans | None:
        """Run a segment. When that ends the round, return its means, unless they overflowed."""
        assert self.current is not None
        with context.timed("chains"):
            self.samples += advance_round(context, self.current)
        if not self.current.finished:
            return None
        means = self.current.means(self.means.iterations if self.means else 0)
        self.current, self.finished = None, self.finished + 1
        if not (np.isfinite(means.average).all() and np.isfinite(means.multipliers).all()):
            return None
        means.average = average_of(context.problem, means)
        self.means = means
        return means


def fraction_of(first_error: float, error: float) -> float:
    """How much of the way to the tolerance is behind, in orders of magnitude."""
    if not 1 < first_error < math.inf:
        return 0.0
    return min(0.99, max(0.0, 1 - math.log(max(error, 1.0)) / math.log(first_error)))


@dataclass
class AdaptiveState:
    rounds: Rounds
    refinement: RefinementState
    steps_left: int = 0  # of refinement, before the next round
    chains_help: bool = True
    idle_rounds: int = 0
    first_error: float = 0.0
    best_error: float = math.inf
    looks: int = 0


def start_adaptive(context: Context, survey: Survey, multipliers: Array | None) -> AdaptiveState:
    """`multipliers` come with a warm start, from which refinement begins at once."""
    problem = context.problem
    state = AdaptiveState(Rounds(survey), start_refinement(problem, survey, survey.report.x))
    state.refinement.pinned = not problem.options.refine
    if multipliers is not None:
        state.refinement.search.multipliers = multipliers
    if multipliers is not None and problem.options.refine:
        state.steps_left = 2
    else:
        state.rounds.start(context, survey.report, state.refinement.search.multipliers)
    return state


class Adaptive:
    def __init__(self, context: Context, state: AdaptiveState) -> None:
        self.context, self.state = context, state
        self.refinement = Refinement(
            context, TableOracle(context), state.rounds.survey, state.refinement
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
        return self.state.looks

    @property
    def chains(self) -> ChainMeans | None:
        return self.state.rounds.means

    def findings(self) -> Findings | None:
        return exact_findings(self.context.problem, self.state.refinement)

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
            if means is None and state.refinement.pinned:
                raise self.refinement.oracle.overflow(state.refinement.search.centre)
            state.chains_help = bool(
                means and self.refinement.offer(means.average, means.multipliers)
            )
        state.steps_left = 2**state.rounds.finished
        state.looks += means is not None
        state.idle_rounds += 1
        if self.refinement.unsettled and state.rounds.finished == 1 and means:
            state.rounds.start(self.context, state.refinement.latest, means.multipliers)

    def _after_refining(self) -> None:
        state, refinement = self.state, self.state.refinement
        state.looks += 1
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
        if refinement.pinned:
            self._next_pinned_round(refinement.answer)
        elif due and not (halved or refinement.verdict) and self._chains_pay():
            state.rounds.start(self.context, refinement.latest, refinement.search.multipliers)

    def _chains_pay(self) -> bool:
        """Beside refinement, they do where a pass is dear or there are too many variables."""
        problem, state = self.context.problem, self.state
        dear = self.refinement.mover.oracle.cells > BANDED_CELLS and state.rounds.finished < 4
        return state.chains_help and (dear or problem.domain.size >= MANY_VARIABLES)

    def _next_pinned_round(self, answer: Report) -> None:
        """The chains go on from their own average; the search has only supplied the bound."""
        state, refinement = self.state, self.state.refinement
        refinement.verdict = "stalled" if state.idle_rounds > IDLE_ROUNDS else None
        bounded = self.refinement.error(refinement.latest) <= 1
        if refinement.verdict is None and (bounded or state.steps_left <= 0):
            assert state.rounds.means is not None
            state.rounds.start(self.context, answer, state.rounds.means.multipliers)
