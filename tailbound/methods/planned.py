"""The planned method: Algorithm 1 on N independent chains, then a measurement of their average."""

import math
import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.tolerances import tolerances_of
from tailbound.execution.context import Context
from tailbound.kernels.cost import seconds_per_step
from tailbound.kernels.generate import LANES, Kernel, draws_per_step, generate, slots_of
from tailbound.kernels.projections import project
from tailbound.kernels.samplers import BlockSampler
from tailbound.methods.chains import LISTED, ChainMeans, node_name
from tailbound.methods.sampled import LEAST_TRAINING, draw_training
from tailbound.methods.validation import (
    advance_stage,
    conclude,
    least_samples,
    proposal_near,
    samples_for,
    start_stage,
)
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import sample_of, scaling_of
from tailbound.oracles.table import TableOracle
from tailbound.planning.plan import first_point, threshold_clips
from tailbound.planning.schedule import Schedule
from tailbound.problem.model import Problem
from tailbound.refinement.loop import Refinement, RefinementState, certified_point
from tailbound.results import Plan, Status

SEGMENT_SECONDS = 0.25  # of one task
LONGEST_SEGMENT = 3.0  # seconds, where the state is dear to move
STATE_BYTES_A_SECOND = 2e7  # a segment is long enough to move its state at this rate
FIRST_CAUTION = 4  # a step is taken to cost this times the estimate, and to speed up no faster
GLIMPSE_FRACTION = 1e-4  # glimpse k is taken at this times k² of the run
BLOCK_VALUES = 2**15  # samples in one block: they stay in a core's cache
BOUND_STEPS = 6  # of refinement, for the bound on a table
MEASURE_CELLS = 5_000_000  # the most work on measuring the average, beyond the least samples
MEASURE_PASSES = 10  # the most that a batch's bound is expected to take
MEASURE_MOVES = 1  # that a batch may spend on its bound
STANDARD_ERRORS = 30  # that the measurement aims to fit in the tolerance


@dataclass
class PlannedState:
    gamma: float
    iterations: int
    clips: Array
    slots: Array  # chains × slots
    nodes: list[str]
    tolerance: float
    done: int = 0
    glimpse: PointMetrics | None = None  # of the running average, on a small sample
    glimpses: int = 0
    refinement: RefinementState | None = None
    steps: int = 0
    found: CertifiedPoint | None = None
    ended: bool = False


def start_planned(problem: Problem, plan: Plan, start: Array | None) -> PlannedState:
    slots = np.zeros((problem.options.chains, slots_of(problem).count))
    slots[:, slots_of(problem).x] = (
        first_point(problem) if start is None else project(problem.domain, start)
    )
    return PlannedState(
        plan.gamma, plan.iterations, threshold_clips(problem), slots, [], plan.tolerance
    )


@dataclass(frozen=True)
class Segment:
    slots: Array
    seconds: float
    loading: float  # the seconds before those, in which the kernel was compiled or fetched
    node: str


def advance_chains(
    problem: Problem, *, slots: Array, first: int, span: range, schedule: Schedule, clips: Array
) -> Segment:
    """Take the steps of `span` on the chains from `first` on."""
    from tailbound.kernels.compiled import load

    began = time.perf_counter()
    kernel = problem.cached(Kernel, lambda problem: generate(problem, clips))
    advance, draws, slots = load(kernel.source), draws_per_step(problem), slots.copy()
    start = time.perf_counter()
    for at in range(0, len(slots), LANES):
        group = slots[at : at + LANES]
        lanes = len(group)
        length = max(1, min(len(span), BLOCK_VALUES // (draws * lanes * max(problem.width, 1))))
        sampler = BlockSampler(problem, range(first + at, first + at + lanes), draws * length)
        state = np.zeros((group.shape[1], LANES)) if kernel.side_by_side else group
        view = state[:, :lanes].T if kernel.side_by_side else state
        view[:] = group
        steps, flat = np.full(length, schedule.first_step), state.reshape(-1)
        for k in range(span.start, span.stop, length):
            count = min(length, span.stop - k)
            if schedule.decay:
                steps = schedule.gamma / np.arange(k + 1.0, k + count + 1) ** schedule.decay
            samples = sampler.fill(draws * k, draws * count)
            advance(flat, lanes, steps[:count], samples, kernel.numbers, kernel.indices)
        group[:] = view
    return Segment(slots, time.perf_counter() - start, start - began, node_name())


class Planned:
    def __init__(self, context: Context, state: PlannedState) -> None:
        self.context, self.problem, self.state = context, context.problem, state
        self.schedule = Schedule(state.gamma, state.iterations, self.problem.options.decay)
        self._step_seconds: float | None = None  # of all chains; it sizes segments, nothing else

    @property
    def status(self) -> Status | None:
        return "completed" if self.state.ended else None

    @property
    def phase(self) -> str:
        return "chains" if self.state.done < self.state.iterations else "certificate"

    @property
    def fraction(self) -> float:
        return self.state.done / self.state.iterations

    @property
    def samples(self) -> int:
        drawn = self.state.done * len(self.state.slots) * draws_per_step(self.problem)
        return drawn + (
            self.state.found.samples if self.state.found and not self.problem.finite else 0
        )

    @property
    def iterations(self) -> int:
        return self.state.done

    @property
    def rounds(self) -> int:
        return self.state.glimpses + self.state.ended

    @property
    def chains(self) -> ChainMeans:
        state, slots = self.state, slots_of(self.problem)
        x, z = state.slots[:, slots.x], state.slots[:, slots.z]
        if state.done:
            weight = self.schedule.first_step * state.done
            if self.schedule.decay:
                weight = Schedule(state.gamma, state.done, self.schedule.decay).total
            x, z = state.slots[:, slots.x_sum] / weight, state.slots[:, slots.z_sum] / weight
        means = ChainMeans.of(x, np.append(0.0, z.mean(axis=0)), state.done, state.nodes)
        means.average = project(self.problem.domain, means.average)  # a long sum's rounding
        return means

    def certified(self) -> CertifiedPoint | None:
        return self.state.found

    def glimpse(self) -> PointMetrics | None:
        return self.state.glimpse

    def step(self) -> None:
        if self.state.done < self.state.iterations:
            self._run_segment()
        else:
            with self.context.timed("certificate"):
                self._measure(quickly=False)

    def wind_up(self) -> None:
        if self.state.found is None:
            self._measure(quickly=True)

    def _run_segment(self) -> None:
        state, context = self.state, self.context
        workers, chains = context.workers, len(state.slots)
        groups = min(workers, chains)
        if self._step_seconds is None:
            self._step_seconds = FIRST_CAUTION * seconds_per_step(self.problem, workers)
        seconds = min(
            LONGEST_SEGMENT, max(SEGMENT_SECONDS, state.slots.nbytes / STATE_BYTES_A_SECOND)
        )
        count = min(state.iterations - state.done, max(1, int(seconds / self._step_seconds)))
        groups = min(chains, groups * max(1, round(count * self._step_seconds / SEGMENT_SECONDS)))
        ends, span = (
            [chains * k // groups for k in range(groups + 1)],
            range(state.done, state.done + count),
        )
        with context.timed("chains"):
            answers = context.run([self._task(ends[k], ends[k + 1], span) for k in range(groups)])
        loading = max(answer.loading for answer in answers)
        context.seconds["chains"] -= loading
        context.seconds["compile"] = context.seconds.get("compile", 0.0) + loading
        slots = np.concatenate([answer.slots for answer in answers])
        if not np.isfinite(slots).all():
            raise TableOracle(context, sample_of(self.problem)).overflow(self.chains.average)
        nodes = [answer.node for answer in answers for _ in answer.slots[:LISTED]]
        state.slots, state.nodes, state.done = slots, nodes[:LISTED], span.stop
        busy = sum(answer.seconds for answer in answers) / min(workers, groups)
        self._step_seconds = max(busy / count, self._step_seconds / FIRST_CAUTION)
        if state.done < state.iterations and self.fraction >= GLIMPSE_FRACTION * state.glimpses**2:
            oracle = TableOracle(Context(self.problem), sample_of(self.problem))
            state.glimpse = oracle.evaluate(self.chains.average, full=True).metrics
            state.glimpses += 1

    def _task(self, first: int, last: int, span: range) -> "partial[Segment]":
        slots, clips = self.state.slots[first:last], self.state.clips
        return partial(
            advance_chains, slots=slots, first=first, span=span, schedule=self.schedule, clips=clips
        )

    def _measure(self, quickly: bool) -> None:
        state, means = self.state, self.chains
        if self.problem.finite:
            self._measure_on_table(means, quickly)
        else:
            state.found, state.ended = self._measure_on_samples(means, quickly), not quickly

    def _measure_on_table(self, means: ChainMeans, quickly: bool) -> None:
        state, start = self.state, scaling_of(self.problem)
        state.refinement = state.refinement or RefinementState(bound_only=True)
        refinement = Refinement(TableOracle(self.context), start, state.refinement)
        if state.refinement.answer is None:
            refinement.offer(means.average, means.multipliers)
            self._note(state.refinement, means)
        state.steps += refinement.step()
        self._note(state.refinement, means)
        settled = state.refinement.verdict or refinement.bounded
        state.ended = not quickly and bool(settled or state.steps >= BOUND_STEPS)

    def _note(self, refinement: RefinementState, means: ChainMeans) -> None:
        self.state.found = certified_point(self.problem, refinement)
        assert self.state.found is not None
        self.state.found.multipliers = means.multipliers

    def _measure_on_samples(self, means: ChainMeans, quickly: bool) -> CertifiedPoint:
        problem, context, least = self.problem, self.context, least_samples(self.problem)
        passes = min(problem.domain.size, MEASURE_PASSES)  # more with more variables
        most = MEASURE_CELLS // (passes * (1 + evaluators_of(problem).row_cost))
        proposal = proposal_near(problem, 0, means.average)
        training = draw_training(context, 0, max(LEAST_TRAINING, min(least, most) // 2), proposal)
        at = TableOracle(context, training).metrics(means.average)
        wanted = min(self.state.tolerance, tolerances_of(problem, at)[0] or math.inf)
        samples = (
            least
            if quickly
            else max(least, min(most, samples_for(problem, at, wanted / STANDARD_ERRORS)))
        )
        weights = np.append(1.0, means.multipliers[1:])
        stage = start_stage(problem, 0, at, weights, samples, proposal)
        stage.candidate.moves = 0 if quickly else MEASURE_MOVES
        while not stage.finished:
            advance_stage(context, scaling_of(problem), stage)
        return conclude(problem, stage, 1 - problem.options.confidence, means.multipliers)
