"""Second stages on distributions: solve a training sample, then test its answer on fresh ones.

The limits are those of `validation.py`. Each scenario costs a linear program, so the batches start
small, and each finds its bound by the L-shaped method from the candidate. A batch that meets a
scenario with no second stage ends the test: its feasibility cuts go into all that follows.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.confidence import stage_risk
from tailbound.certificates.tolerances import relative_tolerance, tolerances_of
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.methods import sampled, validation
from tailbound.methods.method import HEAD_START, Start, fraction_of
from tailbound.methods.two_stage import first_search, next_search
from tailbound.methods.validation import BATCHES, Batch, Candidate, Stage, power_of_two
from tailbound.oracles.cuts import Cuts
from tailbound.oracles.harder import harder_cuts
from tailbound.oracles.metrics import PointMetrics, upper_spreads
from tailbound.oracles.scaling import scaling_of
from tailbound.oracles.second_stage import StageOracle
from tailbound.oracles.table import TableOracle
from tailbound.problem.model import Problem
from tailbound.problem.recourse.operations import block_of
from tailbound.problem.sampling.mixture import EIGHTHS, Proposal, stratified
from tailbound.problem.sources import Finite
from tailbound.refinement.cutting_planes.l_shaped import Search
from tailbound.refinement.cutting_planes.master import Model
from tailbound.refinement.cutting_planes.settings import L_SHAPED
from tailbound.refinement.cutting_planes.state import (
    Aim,
    SearchState,
    certified_point,
    start_search,
)
from tailbound.refinement.goal import goal_of
from tailbound.results import Status

FIRST_BATCH_CELLS = 2**16  # rows and columns of a first batch's programs
LEAST_BATCH, FIRST_BATCH, MOST_BATCH = 64, 2048, 2**16  # draws
TAIL_DRAWS = 8  # that a batch has at least in the thinnest tail, up to the size of FIRST_BATCH
TRAINING_BATCHES = 4  # times a batch's draws
MOST_TRAINING = 2**19
TRAINING_SHARE, TRAINING_PASSES = 0.02, 60  # of the tolerance; and the most for one sample
COMMON = 30  # draws in a test, from which an outcome is not rare
FIRST_LOOK = 4  # batches
TASK_CELLS = 2**18  # of a batch's programs; a larger one would be too long for one task
BATCH_PASSES = 40
MOST_GROWTH = 4.0  # of the samples, from one stage to the next
WORK_PER_CELL = 20  # of a program, in the cells of a pass over expressions


@dataclass
class SampledTwoStageState:
    search: SearchState  # on the training sample
    samples: float  # to validate the next candidate with
    number: int = 1
    stage: Stage | None = None
    found: CertifiedPoint | None = None
    drawn: int = 0
    passes: int = 0
    runaways: int = 0
    doubts: int = 0
    first_error: float = 0.0
    status: Status | None = None


def _training_aim(problem: Problem) -> Aim:
    tolerances = problem.options.tolerance or 0.0, relative_tolerance(problem)
    absolute, relative = (TRAINING_SHARE * each for each in tolerances)
    return Aim(absolute, relative, proved=False, passes=TRAINING_PASSES)


def _size(problem: Problem) -> int:
    return sum(block_of(stage).program.size for stage in problem.stages)


def start_sampled_two_stage(context: Context, start: Start) -> SampledTwoStageState:
    problem, form = context.problem, context.problem.form
    tails = [piece.tail for piece in form.pieces if form.weights[:, piece.span].nnz]
    size = max(FIRST_BATCH_CELLS / _size(problem), TAIL_DRAWS / min(tails, default=1.0))
    size = power_of_two(float(np.clip(size, LEAST_BATCH, FIRST_BATCH)))
    return SampledTwoStageState(
        first_search(problem, _training_aim(problem), start.x), BATCHES * size
    )


def run_batch(
    problem: Problem,
    *,
    candidate: Candidate,
    index: int,
    known: Model,
    context: Context | None = None,
) -> Batch | tuple[Cuts, list[str]]:
    """Or feasibility cuts that the candidate breaks. `known` holds those so far. With a
    `context`, its passes go to the pool."""
    rng, x = problem.rng(Stream.VALIDATION, candidate.stage, index), candidate.at.x
    sample = stratified(problem, rng, candidate.size, candidate.proposal)
    oracle = StageOracle(context or Context(problem), sample.rows)
    if not (found := oracle.solve(x, [])).served:
        return harder_cuts(oracle, x, found, sample.z)
    table = TableOracle(oracle.context, found.rows)
    batch = validation.measured(table, table.evaluate(x, full=True), candidate, sample)
    if candidate.moves and (lagrangian := validation.lagrangian_of(problem, candidate)):
        if not candidate.weights[0]:  # constraints in conflict cannot be held, even loosely
            lagrangian[0][problem.random_rows] = np.inf
        goal = goal_of(scaling_of(problem), candidate.weights, lagrangian[0])
        aim = Aim(lagrangian[1], 0.0, passes=candidate.moves)
        radius = L_SHAPED.warm_radius * scaling_of(problem).scale
        search = Search(oracle, state := start_search(problem, goal, aim, x, radius, known))
        search.step(found)
        while state.verdict is None:
            search.step()
        batch.bound = -np.inf if state.goal.feasibility else state.proof.bound
    return batch


def _will_just_fail(problem: Problem, stage: Stage) -> bool:
    """Whether a few batches show that the test is not worth finishing, and the next may pass.
    Giving a test up claims nothing, so the confidence stands."""
    gaps = np.array(stage.values)[:, 0] - stage.bounds
    if not (stage.candidate.weights[0] and np.isfinite(gaps).all()):
        return False
    tolerance = tolerances_of(problem, stage.candidate.at)[0]
    return bool(tolerance < gaps.min() and gaps.mean() < MOST_GROWTH * tolerance)


class SampledTwoStage:
    phase, chains = "certificate", None

    def __init__(self, context: Context, state: SampledTwoStageState) -> None:
        self.context, self.problem, self.state = context, context.problem, state
        self._search: Search | None = None

    @property
    def status(self) -> Status | None:
        return self.state.status

    @property
    def fraction(self) -> float:
        found = self.state.found
        return fraction_of(self.state.first_error, found.error) if found else 0.0

    @property
    def samples(self) -> int:
        return self.state.drawn

    @property
    def iterations(self) -> int:
        return self.state.passes

    @property
    def rounds(self) -> int:
        return self.state.number - 1

    @property
    def unserved(self) -> str:
        return self.state.search.unserved

    @property
    def no_recourse_probability(self) -> float | None:
        """A share of each batch follows almost the true law, and those n draws all miss an event
        of probability p with a chance of at most exp(−np)."""
        if not (found := self.state.found) or not found.samples:
            return None
        draws = found.samples * EIGHTHS[1] / sum(EIGHTHS)
        return min(1.0, -math.log1p(-self.problem.options.confidence) / draws)

    def certified(self) -> CertifiedPoint | None:
        return self.state.found

    def step(self) -> None:
        with self.context.timed("certificate"):
            if self.state.stage is None:
                self._train()
            else:
                self._validate(self.state.stage)

    def wind_up(self) -> None:
        """With no test behind it, the candidate has only its figures on the training sample."""
        state = self.state
        if state.found is None and (found := certified_point(self.problem, state.search, True)):
            uppers = np.where(self.problem.random_rows, np.inf, found.uppers)
            state.found = replace(
                found, uppers=uppers, bound=-math.inf, gap=math.inf, samples=0, conflict=None
            )

    def _batch_size(self) -> int:
        return power_of_two(min(MOST_BATCH, self.state.samples / BATCHES))

    def _proposal(self) -> Proposal:
        """Where no outcome is rare, draws spent on rare ones would only widen the limits."""
        least = COMMON / self.state.samples
        common = (
            isinstance(s, Finite) and s.probabilities.min() >= least for s in self.problem.sources
        )
        return Proposal(plain=all(common))

    def _train(self) -> None:
        state, problem = self.state, self.problem
        if self._search is None or self._search.state is not state.search:
            count = power_of_two(min(MOST_TRAINING, TRAINING_BATCHES * state.samples / BATCHES))
            rows = sampled.draw_training(self.context, state.number, count, self._proposal())
            self._search = Search(StageOracle(self.context, rows), state.search)
        state.drawn += self._search.oracle.rows.count * (not state.search.passes)
        self._search.step()
        state.passes += 1
        if state.search.verdict is None:
            return
        if (found := certified_point(problem, state.search, final=True)) is None:
            state.status, state.found = state.search.verdict, None
        elif found.conflict is not None and not found.conflict[problem.random_rows].any():
            self.wind_up()  # no sample is needed to see it
            state.status, state.found = (
                "infeasible",
                replace(state.found or found, conflict=found.conflict),
            )
        else:
            self._nominate(found.metrics, found.multipliers, found.conflict)

    def _nominate(self, at: PointMetrics, multipliers: Array, conflict: Array | None) -> None:
        state, problem, size = self.state, self.problem, self._batch_size()
        at = replace(at, upper_spreads=upper_spreads(problem, at.x, at.figures))
        weights = (multipliers if conflict is None else conflict) * problem.random_rows
        weights[0] = conflict is None
        state.runaways = state.runaways + 1 if state.search.verdict == "unbounded" else 0
        moves = 0 if state.runaways else BATCH_PASSES
        candidate = Candidate(state.number, at, weights, size, moves, self._proposal())
        state.stage = Stage(candidate, max(BATCHES, round(state.samples / max(size, MOST_BATCH))))

    def _validate(self, stage: Stage) -> None:
        """Batches count in their order, so that the number of workers changes nothing."""
        state, model, first = self.state, self.state.search.model, len(stage.values)
        known = Model(Cuts(0), model.limits, model.reasons, Cuts(0))
        task = partial(run_batch, candidate=stage.candidate, known=known)
        if stage.candidate.size * _size(self.problem) > TASK_CELLS:
            batches = [task(self.problem, index=first, context=self.context)]
        else:
            numbers = range(first, min(first + self.context.workers, stage.batches))
            batches = self.context.run([partial(task, index=index) for index in numbers])
        for batch in batches:
            state.drawn += stage.candidate.size
            if not isinstance(batch, Batch):
                model.add_limits(*batch)
                return self._next_stage(1.0)
            stage.add(batch)
            if len(stage.values) == FIRST_LOOK and _will_just_fail(self.problem, stage):
                return self._next_stage(MOST_GROWTH)
        if stage.finished:
            self._conclude(stage)

    def _conclude(self, stage: Stage) -> None:
        state, problem, search = self.state, self.problem, self.state.search
        risk = stage_risk(problem.options.confidence, state.number)
        duals = search.prices if search.conflict is None else search.conflict
        state.found = found = validation.conclude(problem, stage, risk, duals)
        if stage.candidate.proposal.plain:
            found.unseen_probability = -math.log1p(-problem.options.confidence) / found.samples
        trusted = not validation.lopsided(stage, found)
        found.conflict, found.growing = found.conflict if trusted else None, search.growing
        state.doubts = state.doubts + 1 if found.doubt else 0
        spent = state.drawn * _size(problem) * WORK_PER_CELL
        if found.conflict is not None:
            state.status = "infeasible"
        elif trusted and sampled.is_certified(problem, found):
            state.status = "optimal"
        elif state.runaways >= sampled.UNBOUNDED_STAGES:
            state.status = "unbounded"
        elif state.doubts >= sampled.DOUBTFUL_STAGES or sampled.out_of_reach(
            problem, found, state.number, spent
        ):
            state.status = "stalled"
        else:
            self._next_stage(
                max(sampled.LEAST_GROWTH, sampled.growth_for(problem, found, MOST_GROWTH))
            )
        if not 0 < state.first_error < math.inf:
            state.first_error = HEAD_START * found.error

    def _next_stage(self, growth: float) -> None:
        state = self.state
        state.number, state.stage, state.samples = state.number + 1, None, state.samples * growth
        state.search = next_search(self.problem, _training_aim(self.problem), state.search)
