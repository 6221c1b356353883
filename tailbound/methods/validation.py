"""The statistical certificate: confidence limits from fresh batches, for a point fixed before.

With the thresholds fixed, a batch's mean of u + φ(loss − u) is on average at least the risk term.
With the multipliers fixed, a bound on a batch's least Lagrangian is on average at most the
optimum. Batches are independent, so Student's t gives limits on those averages.

Each batch is a stratified sample. What lies beyond its outermost strata is never drawn, so their
part of each value is added to the margins, and no limit is given where that part matters.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.confidence import largest_share, margin
from tailbound.certificates.moments import points_across, term_without_moment
from tailbound.certificates.tolerances import tolerances_of
from tailbound.errors import shorten
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.oracles.epigraphs import passed_on, tightened, with_fixed
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.loss import losses_of
from tailbound.oracles.metrics import PointMetrics, TermFigures, metrics_from
from tailbound.oracles.scaling import Scaling
from tailbound.oracles.table import Evaluation, TableOracle
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import Problem
from tailbound.problem.sampling.fitting import proposal_for
from tailbound.problem.sampling.mixture import Proposal, Sample, stratified, unseen_probability
from tailbound.problem.sampling.space import space_of
from tailbound.refinement.choice import Choice
from tailbound.refinement.relaxed import least_value

BATCHES = 20  # the fewest that a limit rests on
LEAST_BATCH = 2048  # draws
TAIL_DRAWS = 50  # that a batch is to have in the thinnest tail
STRATIFIED_BATCH = 8192  # has that many in any tail, since every depth gets its share
BATCH_CELLS = 12_000_000  # the most work on one pass over a batch
WAVE_CELLS = 20_000_000  # the work between two checkpoints
TASK_CELLS = 2_400_000  # the most, of the batches that share a task
MOVES = 8  # that a batch may spend on its bound
PLAIN_POWER, SOBOL_POWER = 2.0, 1.5  # errors fall as 1/√n, or between that and 1/n
BOUND_SHARE = 0.1  # of the tolerance, by which that bound may fall short
FRINGE_SHARE = 0.1  # of a row's tolerance, that its outermost strata may make
LOPSIDED_SHARE = 0.75  # of a variance; one batch that makes more is too few to go by
NEGLIGIBLE = 0.01  # of a tolerance: a margin so small may be lopsided


@dataclass
class Candidate:
    """Everything that is fixed before a stage's samples are drawn."""

    stage: int
    at: PointMetrics  # the point, with thresholds from earlier samples
    weights: Array  # of the rows in the Lagrangian; the objective's is 0 to test infeasibility
    size: int
    moves: int  # the most that a batch may spend on its bound
    proposal: Proposal  # from which the batches are drawn


@dataclass
class Stage:
    candidate: Candidate
    batches: int
    values: list[Array] = field(default_factory=list)  # each batch's rows
    bounds: list[float] = field(default_factory=list)  # each batch's least Lagrangian
    fringes: list[Array] = field(default_factory=list)  # each batch's
    figures: list[TermFigures] = field(default_factory=list)  # summed over the batches
    exceedances: Array | None = None

    @property
    def finished(self) -> bool:
        return len(self.values) >= self.batches

    def add(self, batch: "Batch") -> None:
        metrics = batch.metrics
        if self.exceedances is None:
            self.figures, self.exceedances = metrics.figures, metrics.exceedances
        else:
            self.figures = [a.plus(b) for a, b in zip(self.figures, metrics.figures, strict=True)]
            self.exceedances = self.exceedances + metrics.exceedances
        self.values.append(batch.values)
        self.bounds.append(batch.bound)
        self.fringes.append(batch.fringe)


@dataclass
class Batch:
    values: Array  # of the rows, at the candidate's thresholds
    bound: float
    fringe: Array  # the size of each row's part from the outermost strata
    metrics: PointMetrics


def least_samples(problem: Problem) -> int:
    size = max(LEAST_BATCH, TAIL_DRAWS / problem.form.thinnest_tail)
    return BATCHES * int(size if space_of(problem).opaque else min(size, STRATIFIED_BATCH))


def power_of_two(size: float) -> int:
    """The nearest, as Sobol points need."""
    return int(2 ** round(math.log2(size)))


def proposal_near(problem: Problem, number: int, x: Array) -> Proposal:
    """The bound is over the whole set, and a term that is zero at x may matter elsewhere."""
    points = np.array([x, next(points_across(problem))])
    return proposal_for(problem, problem.rng(Stream.PILOT, number), points)


def start_stage(
    problem: Problem,
    number: int,
    at: PointMetrics,
    weights: Array,
    samples: float,
    proposal: Proposal | None = None,
) -> Stage:
    most = max(LEAST_BATCH, BATCH_CELLS // (1 + evaluators_of(problem).row_cost))
    size = power_of_two(min(most, samples / BATCHES))
    weights = np.append(weights[0], (weights * problem.random_rows)[1:])
    proposal = proposal or proposal_near(problem, number, at.x)
    candidate = Candidate(number, at, weights, size, MOVES, proposal)
    return Stage(candidate, max(BATCHES, round(samples / max(size, most))))


def advance_stage(context: Context, scaling: Scaling, stage: Stage) -> int:
    """Run a wave of batches, and return the number of scenarios drawn."""
    task = partial(run_batch, candidate=stage.candidate, scaling=scaling)
    cells, first = (
        stage.candidate.size * (1 + evaluators_of(context.problem).row_cost),
        len(stage.values),
    )
    count = min(max(WAVE_CELLS // cells, 2 * context.workers), stage.batches - first)
    tasks = [partial(task, index=first + k) for k in range(count)]
    for batch in context.run_bundled(tasks, TASK_CELLS // cells):
        stage.add(batch)
    return count * stage.candidate.size


def run_batch(problem: Problem, *, candidate: Candidate, index: int, scaling: Scaling) -> Batch:
    rng = problem.rng(Stream.VALIDATION, candidate.stage, index)
    sample = stratified(problem, rng, candidate.size, candidate.proposal)
    oracle = TableOracle(Context(problem), sample.rows)
    choice = Choice(oracle, rough=True)
    batch = measured(oracle, choice.evaluate(candidate.at.x, choice.first_width), candidate, sample)
    if lagrangian := lagrangian_of(problem, candidate):
        weights, (limits, gap) = candidate.weights, lagrangian
        batch.bound = least_value(
            choice, scaling, batch.metrics, weights, limits, gap, candidate.moves
        )
    return batch


def measured(oracle: TableOracle, at: Evaluation, candidate: Candidate, sample: Sample) -> Batch:
    """The candidate on the oracle's sample, with no bound yet."""
    problem, rows, x = oracle.problem, oracle.rows, candidate.at.x
    if at.metrics is None:
        raise oracle.overflow(x)
    pieces, centres, margins = at.pieces.copy(), at.pieces.copy(), np.zeros(len(at.pieces))
    for term, fixed, figures in zip(
        problem.terms, candidate.at.figures, at.metrics.figures, strict=True
    ):
        if not term.measure.additive:
            losses, span = (
                losses_of(problem, rows, term.loss, x),
                problem.form.piece_of(term.node).span,
            )
            centres[span], margins[span] = fixed.threshold, fixed.value - fixed.threshold
            with np.errstate(over="ignore"):
                above = term.measure.above(losses - centres[span], margins[span])
            figures.value = pieces[span] = fixed.threshold + rows.probabilities() @ above
        elif term.exact:
            exact = Program([term.exact]).forward(x[None])[term.exact][0, 0]
            figures.mean = figures.value = figures.threshold = exact
    fringe = _fringe(problem, sample, x, centres, margins)
    x = tightened(problem, x, pieces)  # by Jensen's inequality, that too errs upward
    values = problem.form.values(x, with_fixed(problem, x, pieces))
    return Batch(values, -np.inf, passed_on(problem, x, fringe), at.metrics)


def _fringe(problem: Problem, sample: Sample, x: Array, centres: Array, margins: Array) -> Array:
    """Σ weight · |φ(h − u) − φ(0)| over the outermost strata, where u is a threshold or a mean."""
    parts, rows = np.zeros(len(centres)), sample.fringe
    if rows.weights is not None and rows.count:
        for piece in problem.form.means + problem.form.tails:
            excess = piece.sign * rows.values_of(piece.node, x) - centres[piece.span]
            with np.errstate(over="ignore"):
                parts[piece.span] = rows.weights @ piece.risk.effect(excess, margins[piece.span])
    return np.asarray(problem.form.weights @ parts)


def lagrangian_of(problem: Problem, candidate: Candidate) -> tuple[Array, float] | None:
    """The rows' limits for a batch's bound, and the gap by which that bound may fall short.

    Constraints that are not random stay as they are. On an unbounded set the Lagrangian may have
    no minimum, so the random constraints stay as well, loosened by a whole standard deviation of
    their losses: dozens of standard errors.
    """
    deviations = _deviations(problem, candidate.at)
    loose = np.where(deviations > 0, deviations, np.inf) if not problem.domain.bounded else np.inf
    limits = np.where(problem.random_rows, loose, 0.0)
    limits[0] = np.inf
    weights = candidate.weights
    if not weights.any():
        return None
    wanted = (
        tolerances_of(problem, candidate.at)[0] if weights[0] else weights @ candidate.at.values
    )
    noise = weights @ candidate.at.upper_spreads / candidate.size  # less than any batch's error
    return limits, BOUND_SHARE * float(max(wanted, noise, np.finfo(float).tiny))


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
    with np.errstate(over="ignore"):
        return float((_deviations(problem, at).max() / error) ** effort_power(problem))


def effort_power(problem: Problem) -> float:
    """To divide an error by c takes about c to this power times the samples."""
    return PLAIN_POWER if space_of(problem).opaque else SOBOL_POWER


def conclude(problem: Problem, stage: Stage, risk: float, multipliers: Array) -> CertifiedPoint:
    """Limits that all hold together, except with probability `risk`."""
    candidate, values, bounds = stage.candidate, np.array(stage.values), np.array(stage.bounds)
    count = len(values)
    risk /= 2 + int(problem.random_rows[1:].sum())  # the bound, the gap and each random constraint
    metrics = metrics_from(problem, candidate.at.x, [each.over(count) for each in stage.figures])
    metrics.values = np.where(problem.random_rows, values.mean(axis=0), values[0])
    metrics.upper_spreads = candidate.at.upper_spreads if problem.stages else metrics.upper_spreads
    assert stage.exceedances is not None
    metrics.exceedances = stage.exceedances / count
    fringe = np.mean(stage.fringes, axis=0)
    uppers = metrics.values + margin(values, risk) * problem.random_rows + fringe
    bound, gap = -math.inf, math.inf
    if np.isfinite(bounds).all():
        bounds = bounds - candidate.weights @ fringe
        bound = float(bounds.mean() - margin(bounds, risk))
        paired = values[:, 0] + fringe[0] - bounds
        gap = float(max(0, paired.mean() + margin(paired, risk), metrics.values[0] - bound))
    tolerances = tolerances_of(problem, metrics, multipliers)
    found = CertifiedPoint(
        metrics, uppers, tolerances, bound, gap, multipliers, count * candidate.size
    )
    found.unseen_probability = unseen_probability(problem, found.samples)
    found.doubt = _doubt(problem, found, fringe)
    if found.doubt:
        found.uppers = np.where(problem.random_rows, np.inf, uppers)
        found.bound, found.gap = -math.inf, math.inf
    elif not candidate.weights[0]:
        found.conflict = multipliers if bound > 0 else None
        found.bound, found.gap = -math.inf, math.inf
    return found


def _doubt(problem: Problem, found: CertifiedPoint, fringe: Array) -> str:
    mend = "use a lighter tail, or cap the random value with minimum and maximum"
    if term := term_without_moment(problem, found.metrics.x):
        return f"the tail of '{shorten(term.text)}' is too heavy here to have moments, so {mend}"
    # A tolerance below the margins is out of reach for another reason.
    sizes = np.maximum(found.tolerances, found.uppers - found.metrics.values - fringe)
    matters = fringe > FRINGE_SHARE * sizes
    matters[1:] &= (found.metrics.values + fringe / FRINGE_SHARE > 0)[1:]
    if matters.any():
        return f"the answer depends on events too rare to be drawn, so {mend}"
    return ""


def lopsided(stage: Stage, found: CertifiedPoint) -> bool:
    """Whether one batch makes most of a margin that matters. It has then met an event that is too
    rare in the sample for the central limit theorem."""
    batches = np.column_stack([stage.values, np.nan_to_num(stage.bounds, neginf=0.0)])
    slack = np.append(0.0, -found.uppers[1:]).clip(0)
    allowed = np.append(found.tolerances + slack, found.tolerances[0])
    matters = np.ptp(batches, axis=0) / len(batches) > NEGLIGIBLE * allowed
    return bool((matters & (largest_share(batches) > LOPSIDED_SHARE)).any())
