"""The statistical certificate: confidence limits from fresh batches, for a point fixed before.

With the thresholds fixed, a batch's mean of u + [loss − u]⁺/(1 − level) is on average at least the
CVaR. With the multipliers fixed, a bound on a batch's least Lagrangian is on average at most the
optimum. Batches are independent, so Student's t gives limits on those averages.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.confidence import margin
from tailbound.certificates.tolerances import tolerances_of
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.metrics import PointMetrics, TermFigures, metrics_from, spreads_of
from tailbound.oracles.scaling import Scaling
from tailbound.oracles.table import TableOracle
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import Problem
from tailbound.refinement.cutting_planes import CuttingPlanes, new_search
from tailbound.refinement.moves import Goal, Mover, first_tactics

BATCHES = 20  # the fewest that a limit rests on
LEAST_BATCH, TAIL_DRAWS = 2048, 50
BATCH_CELLS, WAVE_CELLS = 12_000_000, 50_000_000
MOVES = 8


@dataclass
class Candidate:
    """Everything that is fixed before a stage's samples are drawn."""

    stage: int
    at: PointMetrics  # the point, with thresholds from earlier samples
    weights: Array  # of the rows in the Lagrangian; the objective's is 0 to test infeasibility
    size: int
    moves: int  # the most that a batch may spend on its bound


@dataclass
class Stage:
    candidate: Candidate
    batches: int
    values: list[Array] = field(default_factory=list)  # each batch's rows
    bounds: list[float] = field(default_factory=list)  # each batch's least Lagrangian
    figures: list[TermFigures] = field(default_factory=list)  # summed over the batches
    exceedances: Array | None = None

    @property
    def finished(self) -> bool:
        return len(self.values) >= self.batches


@dataclass(frozen=True)
class Batch:
    values: Array  # of the rows, at the candidate's thresholds
    bound: float
    metrics: PointMetrics


def least_samples(problem: Problem) -> int:
    return BATCHES * int(max(LEAST_BATCH, TAIL_DRAWS / problem.form.thinnest_tail))


def start_stage(
    problem: Problem, number: int, at: PointMetrics, weights: Array, samples: float
) -> Stage:
    most = max(LEAST_BATCH, BATCH_CELLS // (1 + evaluators_of(problem).row_cost))
    size = int(min(most, math.ceil(samples / BATCHES)))
    weights = np.append(weights[0], (weights * problem.random_rows)[1:])
    candidate = Candidate(number, at, weights, size, MOVES)
    return Stage(candidate, max(BATCHES, round(samples / size)))


def advance_stage(context: Context, scaling: Scaling, stage: Stage) -> int:
    """Run a wave of batches, and return the number of scenarios drawn."""
    task = partial(run_batch, candidate=stage.candidate, scale=scaling.scale, units=scaling.units)
    cells, first = (
        stage.candidate.size * (1 + evaluators_of(context.problem).row_cost),
        len(stage.values),
    )
    count = min(max(WAVE_CELLS // cells, 2 * context.workers), stage.batches - first)
    for batch in context.run([partial(task, index=first + k) for k in range(count)]):
        metrics = batch.metrics
        if stage.exceedances is None:
            stage.figures, stage.exceedances = metrics.figures, metrics.exceedances
        else:
            stage.figures = [a.plus(b) for a, b in zip(stage.figures, metrics.figures, strict=True)]
            stage.exceedances = stage.exceedances + metrics.exceedances
        stage.values.append(batch.values)
        stage.bounds.append(batch.bound)
    return count * stage.candidate.size


def run_batch(
    problem: Problem, *, candidate: Candidate, index: int, scale: Array, units: Array
) -> Batch:
    rows = problem.sample(problem.rng(Stream.VALIDATION, candidate.stage, index), candidate.size)
    oracle, x = TableOracle(Context(problem), rows), candidate.at.x
    mover = Mover(oracle, first_tactics(problem))
    at = mover.evaluate(x)
    if at.metrics is None:
        raise oracle.overflow(x)
    pieces = at.pieces.copy()
    for term, fixed, figures in zip(
        problem.terms, candidate.at.figures, at.metrics.figures, strict=True
    ):
        if not term.measure.additive:
            losses, span = rows.values_of(term.loss, x), problem.form.piece_of(term.node).span
            excess = term.measure.disutility(losses - fixed.threshold).mean(axis=0)
            figures.value = pieces[span] = fixed.threshold + excess / term.measure.tail
        elif term.exact:
            exact = Program([term.exact]).forward(x[None])[term.exact][0, 0]
            figures.mean = figures.value = figures.threshold = exact
    bound = _least_lagrangian(mover, at.metrics, candidate, scale, units)
    return Batch(problem.form.values(x, pieces), bound, at.metrics)


def _least_lagrangian(
    mover: Mover, at: PointMetrics, candidate: Candidate, scale: Array, units: Array
) -> float:
    """Constraints that are not random stay as they are.

    On an unbounded set the Lagrangian may have no minimum, so the random constraints stay as
    well, loosened by a whole standard deviation of their losses: dozens of standard errors.
    """
    problem, oracle = mover.problem, mover.oracle
    spreads = spreads_of(problem, candidate.at.figures)
    deviations = _deviations(problem, candidate.at)
    loose = np.where(deviations > 0, deviations, np.inf) if not problem.domain.bounded else np.inf
    limits = np.where(problem.random_rows, loose, 0.0)
    limits[0] = np.inf
    weights = candidate.weights
    if not weights.any():
        return -np.inf
    state = new_search(weights, limits, (weights @ units) / units, at.x, scale)
    wanted = (
        tolerances_of(problem, candidate.at)[0] if weights[0] else weights @ candidate.at.values
    )
    small = 0.1 * float(
        max(wanted, weights @ spreads / math.sqrt(BATCHES * candidate.size), 1e-300)
    )

    def gap(values: Array) -> float:
        return float(weights @ values + state.penalty @ (values - limits).clip(0) - state.bound)

    goal = Goal(small, lambda _, values: gap(values) <= small, lambda metrics: gap(metrics.values))
    for _ in range(candidate.moves):
        engine = CuttingPlanes(oracle.context, oracle, state, np.zeros(len(limits)))
        at = mover.move(engine, at, goal)[1]
        if goal.done(at.x, at.values):
            break
    if weights[0] and not weights[1:].any():
        return max(state.bound, float(problem.objective.node.bounds.low[0]))
    return state.bound


def _deviations(problem: Problem, at: PointMetrics) -> Array:
    """Roughly, the standard deviation of each row's value in a single scenario."""
    form, found = problem.written, np.zeros(problem.written.weights.shape[1])
    deviations = {
        term.loss: each.deviation for term, each in zip(problem.terms, at.figures, strict=True)
    }
    for piece in form.pieces:
        found[piece.span] = deviations.get(piece.node, 0.0) / math.sqrt(piece.tail)
    return np.asarray(form.weights @ found)


def samples_for(problem: Problem, at: PointMetrics, error: float) -> float:
    """About how many scenarios give every row a standard error of `error`."""
    return float(min(_deviations(problem, at).max() / error, 1e100) ** 2)


def conclude(problem: Problem, stage: Stage, risk: float, multipliers: Array) -> CertifiedPoint:
    """Limits that all hold together, except with probability `risk`."""
    candidate, values, bounds = stage.candidate, np.array(stage.values), np.array(stage.bounds)
    count = len(values)
    risk /= 2 + int(problem.random_rows[1:].sum())  # the bound, the gap and each random constraint
    metrics = metrics_from(problem, candidate.at.x, [each.over(count) for each in stage.figures])
    metrics.values = np.where(problem.random_rows, values.mean(axis=0), values[0])
    assert stage.exceedances is not None
    metrics.exceedances = stage.exceedances / count
    uppers = metrics.values + margin(values, risk) * problem.random_rows
    bound, gap = -math.inf, math.inf
    if np.isfinite(bounds).all():
        bound = float(bounds.mean() - margin(bounds, risk))
        paired = values[:, 0] - bounds
        gap = float(max(0, paired.mean() + margin(paired, risk), metrics.values[0] - bound))
    tolerances = tolerances_of(problem, metrics)
    found = CertifiedPoint(
        metrics, uppers, tolerances, bound, gap, multipliers, count * candidate.size
    )
    if not candidate.weights[0]:
        found.conflict = multipliers if bound > 0 else None
        found.bound, found.gap = -math.inf, math.inf
    return found
