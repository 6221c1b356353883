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
from tailbound.methods.method import HEAD_START, Start, fraction_of
from tailbound.methods.rounds import Rounds
from tailbound.methods.validation import (
    Stage,
    advance_stage,
    conclude,
    effort_power,
    least_samples,
    lopsided,
    power_of_two,
    proposal_near,
    start_stage,
)
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import Scaling
from tailbound.oracles.table import TableOracle
from tailbound.problem.model import Problem
from tailbound.problem.sampling.mixture import Proposal, stratified
from tailbound.problem.scenario_set import ScenarioSet, scenarios_of
from tailbound.refinement.loop import Refinement, RefinementState, certified_point
from tailbound.results import Status

TRAINING_CELLS = 40_000_000  # the most work on one pass over a training sample
TRAINING_SIZE = 0.25  # as a share of the samples that test its answer
LEAST_TRAINING = 4096  # draws, however wide each is
LEAST_BLOCK, BLOCK_DRAWS = 2**8, 2**17  # the fewest and the most draws that are stratified together
BLOCK_VALUES = 2**21  # and the most random values among them
TRAINING_STEPS = 12  # of refinement on one sample
TRAINING_SHARE = 0.2  # of the tolerances; the rest is left for the margins
TRAINING_NOISE = 0.05  # standard deviations, over the sample's size: an error not worth removing
REFINED_ROUNDS = 3  # later stages go on from the last candidate, which the chains would not beat
UNBOUNDED_STAGES = 3  # in a row that run away, before the problem is called unbounded
DOUBTFUL_STAGES = 3  # in a row that give no limits, before the run has stalled
FIXED_STAGES = 5  # after which a problem with nothing random in it has stalled
MOST_RESERVE = 0.1  # of the tolerance, kept back since its scale is an estimate too
ZERO_STAGES = 2  # after which an optimum that cannot be told from zero may end the run
PATIENCE = 2_000_000_000  # cells of work: the most to plan for that, and the least before any
# other tolerance is called out of reach
FASTEST = 1e9  # cells a second: more than a large machine gets through
MARGIN_AIM, GAP_AIM = 0.4, 0.7  # the next stage's margins and gap, in tolerances
LEAST_GROWTH, MOST_GROWTH = 2.0, 16.0  # of the samples, from one stage to the next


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
    doubts: int = 0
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


def draw_training(context: Context, number: int, count: int, near: Array | Proposal) -> ScenarioSet:
    """About `count` scenarios, from a proposal or stratified for the losses near a point."""
    problem, blocks = context.problem, []
    size = power_of_two(min(count, BLOCK_DRAWS, max(LEAST_BLOCK, BLOCK_VALUES / problem.width)))
    proposal = near if isinstance(near, Proposal) else proposal_near(problem, number, near)
    for index in range(round(count / size)):
        context.check()
        rng = problem.rng(Stream.TRAINING, number, index)
        blocks.append(stratified(problem, rng, size, proposal).rows)
    parts = zip(*([array for array, _ in block.parts] for block in blocks), strict=True)
    weights = [block.weights / len(blocks) for block in blocks if block.weights is not None]
    return scenarios_of(
        [np.concatenate(each) for each in parts],
        sum(block.count for block in blocks),
        np.concatenate(weights) if weights else None,
    )


class Sampled:
    def __init__(self, context: Context, state: SampledState) -> None:
        self.context, self.problem, self.state = context, context.problem, state
        self._row_cost = 1 + evaluators_of(self.problem).row_cost
        self._most = max(LEAST_TRAINING, TRAINING_CELLS // self._row_cost)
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
        count = int(min(self._most, state.samples * TRAINING_SIZE))
        if state.training is None:
            bound_only, noise = not self.problem.options.refine, TRAINING_NOISE / count
            state.training, state.steps = RefinementState(bound_only, TRAINING_SHARE, noise), 0
            state.drawn += count
        if self._refinement is None or self._refinement.state is not state.training:
            rows = draw_training(self.context, state.number, count, state.at.x)
            oracle = TableOracle(self.context, rows)
            self._refinement = Refinement(oracle, scaling, state.training)
        refinement, training, means = self._refinement, state.training, state.rounds.means
        if training.answer is None:
            if means is None or (state.number > 1 and not training.bound_only):
                refinement.offer(state.at.x, state.multipliers)
            if means is not None:
                refinement.offer(means.average, means.multipliers)
        state.steps += refinement.step()
        bounded = training.bound_only and refinement.bounded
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
        trusted = not lopsided(stage, found)
        if not trusted:
            found.conflict = None
        if trained.conflict is not None and not trained.conflict[self.problem.random_rows].any():
            found.conflict = trained.conflict  # no sample is needed to see it
        state.doubts = state.doubts + 1 if found.doubt else 0
        state.found = found  # the latest, since the best of several may be the one that saw least
        found.growing = trained.growing
        state.status = self._verdict(found, trusted)
        if not 0 < state.first_error < math.inf:
            state.first_error = HEAD_START * found.error
        state.samples *= (
            LEAST_GROWTH if state.runaways or state.doubts else self._growth(found, trained)
        )
        state.number, state.training, state.stage = state.number + 1, None, None
        if not state.status and (training.bound_only or state.number <= REFINED_ROUNDS):
            means = state.rounds.means
            duals = means.multipliers if means and training.bound_only else state.multipliers
            state.rounds.start(self.context, state.at, duals)

    def _verdict(self, found: CertifiedPoint, trusted: bool) -> Status | None:
        if found.conflict is not None:
            return "infeasible"
        if trusted and is_certified(self.problem, found):
            return "optimal"
        if self.state.runaways >= UNBOUNDED_STAGES:
            return "unbounded"
        fixed = not self.problem.random_rows.any() and self.state.number >= FIXED_STAGES
        beyond = out_of_reach(self.problem, found, self.state.number, self.samples * self._row_cost)
        if fixed or self.state.doubts >= DOUBTFUL_STAGES or beyond:
            return "stalled"
        return None

    def _growth(self, found: CertifiedPoint, trained: CertifiedPoint) -> float:
        """Long stages grow slowly, to report often. No sample removes the chains' own error."""
        own, least = 0.0, LEAST_GROWTH
        if not self.problem.options.refine and trained.error > 1:
            own, least = trained.gap, 1.0
        most = min(MOST_GROWTH, 2 * LEAST_GROWTH * self._most / self.state.samples)
        return max(least, growth_for(self.problem, found, most, own))


def growth_for(problem: Problem, found: CertifiedPoint, most: float, own: float = 0.0) -> float:
    """Of the samples, to bring the margins and the gap to their aims. `own` is the part of the gap
    that no sample removes."""
    with np.errstate(all="ignore"):
        slack = -found.metrics.values[1:].clip(max=0)
        margins = (found.uppers - found.metrics.values)[1:] / (found.tolerances[1:] + slack)
        gap = (found.gap - own) / found.tolerances[0] if found.gap < np.inf else LEAST_GROWTH
        errors = np.nan_to_num(np.append(margins / MARGIN_AIM, gap / GAP_AIM))
    return float(min(most, np.clip(errors.max(), 0, most) ** effort_power(problem)))


def is_certified(problem: Problem, found: CertifiedPoint) -> bool:
    return found.error <= 1 - min(problem.options.relative_tolerance or 0.0, MOST_RESERVE)


def out_of_reach(problem: Problem, found: CertifiedPoint, number: int, spent: float) -> bool:
    """Judged by the cells of work done, and not by the clock, so that the seed decides."""
    options = problem.options
    near_zero = abs(found.metrics.values[0]) <= found.gap < math.inf
    if near_zero and options.tolerance is None and number >= ZERO_STAGES:
        return found.error > max(LEAST_GROWTH, math.sqrt(PATIENCE / spent))
    return spent >= PATIENCE and found.error > math.sqrt(FASTEST * options.time_limit / spent)
