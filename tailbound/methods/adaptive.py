"""The adaptive method on a table: a round of chains, and refinement of their average."""

import math
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.execution.context import Context
from tailbound.methods.chains import ChainMeans
from tailbound.methods.method import HEAD_START, Start, fraction_of
from tailbound.methods.rounds import Rounds
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import Scaling, sample_of
from tailbound.oracles.table import TableOracle
from tailbound.refinement.choice import Choice
from tailbound.refinement.loop import Refinement, RefinementState, certified_point
from tailbound.refinement.settings import CHOICE
from tailbound.results import Status

IDLE_ROUNDS = 6  # with `refine: false`, rounds without progress before the run has stalled
ROUND_PROGRESS = 0.9  # the error must fall to this share of its best


@dataclass
class AdaptiveState:
    rounds: Rounds
    refinement: RefinementState
    multipliers: Array  # to start with
    moves_left: int = 0  # with `refine: false`, before the next round
    idle_rounds: int = 0
    first_error: float = 0.0
    best_error: float = math.inf
    stages: int = 0


def start_adaptive(context: Context, scaling: Scaling, start: Start) -> AdaptiveState:
    """Multipliers come with a warm start, from which refinement begins at once."""
    problem, refine = context.problem, context.problem.options.refine
    multipliers = np.zeros(problem.row_count) if start.multipliers is None else start.multipliers
    rounds, refinement = Rounds.after(scaling, start), RefinementState(bound_only=not refine)
    if start.multipliers is None or not refine:
        brief = refine and Choice(TableOracle(context)).needs_no_start
        rounds.start(context, scaling.metrics, multipliers, brief)
    return AdaptiveState(rounds, refinement, multipliers, stages=start.stages)


class Adaptive:
    def __init__(self, context: Context, state: AdaptiveState) -> None:
        self.context, self.state = context, state
        self.refinement = Refinement(TableOracle(context), state.rounds.scaling, state.refinement)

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
        self._ensure_answer()
        self.refinement.wind_up()

    def _ensure_answer(self) -> None:
        if self.state.refinement.answer is None:
            self.refinement.offer(self.state.rounds.scaling.metrics.x, self.state.multipliers)

    def step(self) -> None:
        if self.state.rounds.current:
            self._run_chains()
            return
        with self.context.timed("certificate"):
            self._ensure_answer()
            moved = self.refinement.step()
        if moved:
            self._after_move()

    def _run_chains(self) -> None:
        state = self.state
        means = state.rounds.advance(self.context)
        if state.rounds.current:
            return
        optimality = state.refinement.optimality
        before = optimality.incumbent if optimality else state.rounds.scaling.metrics
        with self.context.timed("certificate"):
            if means:
                self.refinement.offer(means.average, means.multipliers)
                if self.refinement.choice.needs_no_start and self._went_astray(before):
                    self._offer_again(before, means.multipliers)
            elif state.refinement.bound_only:
                raise self.refinement.oracle.overflow(state.rounds.scaling.metrics.x)
        state.moves_left = 2**state.rounds.finished
        state.stages += means is not None
        state.idle_rounds += 1
        if means and state.refinement.optimality and not state.refinement.bound_only:
            self._run_again(state.refinement.optimality.incumbent, means.multipliers, before)

    def _went_astray(self, before: PointMetrics) -> bool:
        """A few steps may."""
        answer, limits = self.state.refinement.answer, before.values.clip(0)
        if self.state.refinement.bound_only or answer is None:
            return False
        return bool(answer.values[0] > before.values[0] or (answer.values > limits)[1:].any())

    def _offer_again(self, at: PointMetrics, multipliers: Array) -> None:
        if sample_of(self.context.problem) is None:  # it was measured on the whole table
            self.refinement.offer_measured(at, multipliers)
        else:
            self.refinement.offer(at.x, multipliers)

    def _run_again(self, at: PointMetrics, multipliers: Array, before: PointMetrics) -> None:
        """With free variables, a round may have moved the losses too far for bands to hold."""
        rounds, pairs = self.state.rounds, zip(at.figures, before.figures, strict=True)
        moved = not self.context.problem.domain.bounded and any(
            (a.deviation < CHOICE.settled_spread * b.deviation).any() for a, b in pairs
        )
        if (
            moved
            and rounds.finished < CHOICE.most_rounds
            and not self.refinement.choice.needs_no_start
        ):
            rounds.start(self.context, at, multipliers)

    def _after_move(self) -> None:
        state, refinement = self.state, self.state.refinement
        state.stages, state.moves_left = state.stages + 1, state.moves_left - 1
        assert refinement.answer is not None
        if refinement.verdict == "optimal":
            return
        error = self.refinement.termination.error(refinement.answer)
        if not 0 < state.first_error < math.inf:
            state.first_error = HEAD_START * error
        if error < ROUND_PROGRESS * state.best_error:
            state.best_error, state.idle_rounds = error, 0
        if (
            refinement.bound_only
            and not refinement.feasibility
            and refinement.verdict in (None, "stalled")
        ):
            self._next_round(refinement.answer)

    def _next_round(self, answer: PointMetrics) -> None:
        """With `refine: false` the chains go on from their own average, once it has a bound."""
        state, refinement = self.state, self.state.refinement
        refinement.verdict = "stalled" if state.idle_rounds > IDLE_ROUNDS else None
        if refinement.verdict is None and (self.refinement.bounded or state.moves_left <= 0):
            assert state.rounds.means is not None
            state.rounds.start(self.context, answer, state.rounds.means.multipliers)
