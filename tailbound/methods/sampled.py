"""The adaptive method on distributions: find a candidate on samples, then test it on fresh ones.

Each stage takes a round of chains, refines their average on a training sample, and validates the
result.
"""

import math
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.confidence import stage_risk
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.kernels.projections import project
from tailbound.methods.chains import ChainMeans
from tailbound.methods.method import Start, fraction_of
from tailbound.methods.rounds import Rounds
from tailbound.methods.validation import Stage, advance_stage, conclude, least_samples, start_stage
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import Scaling
from tailbound.oracles.table import TableOracle
from tailbound.problem.scenario_set import ScenarioSet, scenarios_of
from tailbound.refinement.loop import Refinement, RefinementState, certified_point, start_refinement
from tailbound.results import Status

TRAINING_CELLS = 40_000_000
TRAINING_STEPS = 12
REFINED_ROUNDS = 3  # later stages go on from the last candidate, which the chains would not beat
UNBOUNDED_STAGES = 3


@dataclass
class SampledState:
    rounds: Rounds
    at: PointMetrics  # the latest candidate
    multipliers: Array
    samples: float  # to validate the next candidate with
    number: int = 1
    training: RefinementState | None = None
    steps: int = 0
    stage: Stage | None = None
    averaged: int = 0  # candidates from training samples of the largest size
    runaways: int = 0
    drawn: int = 0
    found: CertifiedPoint | None = None
    first_error: float = 0.0
    status: Status | None = None


def start_sampled(context: Context, scaling: Scaling, start: Start) -> SampledState:
    problem = context.problem
    multipliers = np.zeros(problem.row_count) if start.multipliers is None else start.multipliers
    rounds, samples = Rounds.after(scaling, start), least_samples(problem)
    state = SampledState(rounds, scaling.metrics, multipliers, samples, number=start.stages + 1)
    state.rounds.start(context, scaling.metrics, multipliers)
    return state


def draw_training(context: Context, number: int, count: int) -> ScenarioSet:
    problem, parts = context.problem, []
    for index, first in enumerate(range(0, count, 2**16)):
        context.check()
        rng = problem.rng(Stream.TRAINING, number, index)
        parts.append([array for array, _ in problem.sample(rng, min(2**16, count - first)).parts])
    return scenarios_of([np.concatenate(each) for each in zip(*parts, strict=True)], count)


class Sampled:
    def __init__(self, context: Context, state: SampledState) -> None:
        self.context, self.problem, self.state = context, context.problem, state
        self._most = max(4096, TRAINING_CELLS // (1 + evaluators_of(self.problem).row_cost))
        self._refinement: Refinement | None = None

    @property
    def status(self) -> Status | None:
        return self.state.status

    @property
    def phase(self) -> str:
        return "chains" if self.state.rounds.current else "certificate"

    @property
    def fraction(self) -> float:
        return (
            fraction_of(self.state.first_error, self.state.found.error) if self.state.found else 0.0
        )

    @property
    def samples(self) -> int:
        return self.state.rounds.samples + self.state.drawn

    @property
    def iterations(self) -> int:
        return self.chains.iterations if self.chains else 0

    @property
    def rounds(self) -> int:
        return self.state.number - 1

    @property
    def chains(self) -> ChainMeans | None:
        return self.state.rounds.means

    def certified(self) -> CertifiedPoint | None:
        return self.state.found

    def wind_up(self) -> None:
        """With no stage behind it, the first candidate gets the smallest one."""
        state = self.state
        if state.found is None:
            weights = np.append(1.0, state.multipliers[1:])
            stage = start_stage(self.problem, 0, state.at, weights, least_samples(self.problem))
            stage.candidate.moves = 0
            while not stage.finished:
                state.drawn += advance_stage(self.context, state.rounds.scaling, stage)
            state.found = conclude(self.problem, stage, self._risk(), state.multipliers)

    def step(self) -> None:
        state = self.state
        if state.rounds.current:
            state.rounds.advance(self.context)
            return
        with self.context.timed("certificate"):
            if state.stage is None:
                self._train()
            else:
                state.drawn += advance_stage(self.context, state.rounds.scaling, state.stage)
                if state.stage.finished:
                    self._conclude(state.stage)

    def _risk(self) -> float:
        return stage_risk(self.problem.options.confidence, self.state.number)

    def _train(self) -> None:
        state, scaling = self.state, self.state.rounds.scaling
        count = int(min(self._most, state.samples / 2))
        if state.training is None:
            state.training, state.steps = start_refinement(self.problem, scaling, state.at.x), 0
            state.training.bound_only = not self.problem.options.refine
            state.training.share, state.training.noise = 0.2, 0.05 / math.sqrt(count)
            state.drawn += count
        if self._refinement is None or self._refinement.state is not state.training:
            oracle = TableOracle(self.context, draw_training(self.context, state.number, count))
            self._refinement = Refinement(self.context, oracle, scaling, state.training)
        refinement, training, means = self._refinement, state.training, state.rounds.means
        if state.steps == 0:
            if means is None or (state.number > 1 and not training.bound_only):
                refinement.offer(state.at.x, state.multipliers)
            if means is not None:
                refinement.offer(means.average, means.multipliers)
        refinement.step()
        state.steps += 1
        bounded = (
            training.bound_only
            and not training.relaxation
            and refinement.error(training.latest) <= 1
        )
        if training.verdict or bounded or state.steps >= TRAINING_STEPS:
            self._nominate(refinement, count)

    def _nominate(self, refinement: Refinement, count: int) -> None:
        state, training = self.state, refinement.state
        found = certified_point(self.problem, training)
        assert found is not None
        state.runaways = state.runaways + 1 if training.verdict == "unbounded" else 0
        at, multipliers = found.metrics, found.multipliers
        if count == self._most and not training.bound_only and training.verdict == "optimal":
            state.averaged += 1  # independent solutions average as a larger sample would
            x = project(self.problem.domain, state.at.x + (at.x - state.at.x) / state.averaged)
            at = refinement.oracle.metrics(x)
            multipliers = state.multipliers + (multipliers - state.multipliers) / state.averaged
        weights = np.append(1.0, multipliers[1:]) if found.conflict is None else found.conflict
        state.at, state.multipliers = (
            at,
            multipliers if found.conflict is None else state.multipliers,
        )
        state.stage = start_stage(self.problem, state.number, at, weights, state.samples)
        if state.runaways:
            state.stage.candidate.moves = 0

    def _conclude(self, stage: Stage) -> None:
        state, training = self.state, self.state.training
        assert training is not None
        trained = certified_point(self.problem, training)
        assert trained is not None
        duals = state.multipliers if trained.conflict is None else trained.conflict
        found = conclude(self.problem, stage, self._risk(), duals)
        if trained.conflict is not None and not trained.conflict[self.problem.random_rows].any():
            found.conflict = trained.conflict  # no sample is needed to see it
        state.status = self._verdict(found)
        if state.status or state.found is None or found.error <= state.found.error:
            state.found = found
        if not 0 < state.first_error < math.inf:
            state.first_error = 10 * found.error
        state.samples *= 2 if state.runaways else self._growth(found)
        state.number, state.training, state.stage = state.number + 1, None, None
        if not state.status and (training.bound_only or state.number <= REFINED_ROUNDS):
            means = state.rounds.means
            duals = means.multipliers if means and training.bound_only else state.multipliers
            state.rounds.start(self.context, state.at, duals)

    def _verdict(self, found: CertifiedPoint) -> Status | None:
        if found.conflict is not None:
            return "infeasible"
        if found.error <= 1 - min(self.problem.options.relative_tolerance or 0.0, 0.1):
            return "optimal"
        if self.state.runaways >= UNBOUNDED_STAGES:
            return "unbounded"
        exact = not self.problem.random_rows.any()
        return "stalled" if exact and self.state.number >= 5 else None

    def _growth(self, found: CertifiedPoint) -> float:
        """Errors fall as the root of the sample size. Long stages grow slowly, to report often."""
        with np.errstate(all="ignore"):
            widths = (found.uppers - found.metrics.values)[1:] / found.tolerances[1:]
            gap = found.gap / found.tolerances[0] if found.gap < np.inf else 1.5
        needed = float(np.nan_to_num(np.append(2.5 * widths, 1.4 * gap)).max().clip(max=1e3))
        most = max(2.0, 4 * self._most / self.state.samples)
        return float(np.clip(needed**2, 2.0, min(most, 100.0)))
