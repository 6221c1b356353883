"""The statistical certificate: confidence limits from fresh batches, for a point fixed before.

With the thresholds fixed, a batch's mean of u + [loss − u]⁺/(1 − level) is on average at least the
CVaR. With the multipliers fixed, a bound on a batch's least Lagrangian is on average at most the
optimum. Batches are independent, so Student's t gives limits on those averages.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.special import stdtrit

from tailbound.arrays import Array
from tailbound.methods.context import Context, Stream
from tailbound.methods.findings import Findings
from tailbound.methods.moves import Goal, Mover, first_tactics
from tailbound.methods.passes import TableOracle
from tailbound.methods.report import Report, report_from, spreads_of, tolerances_of
from tailbound.methods.scan import programs_of
from tailbound.methods.search import Search, new_search
from tailbound.methods.survey import Survey
from tailbound.problem.evaluate import Program
from tailbound.problem.model import Problem

BATCHES = 20  # the fewest that a limit rests on
LEAST_BATCH, TAIL_DRAWS = 2048, 50
BATCH_CELLS, WAVE_CELLS = 12_000_000, 50_000_000
MOVES = 8


@dataclass
class Claim:
    """Everything that is fixed before a look's samples are drawn."""

    look: int
    at: Report  # the point, with thresholds from earlier samples
    weights: Array  # of the rows in the Lagrangian; the objective's is 0 to test infeasibility
    size: int
    moves: int  # the most that a batch may spend on its bound


@dataclass
class Look:
    claim: Claim
    batches: int
    values: list[Array] = field(default_factory=list)  # each batch's rows, then its bound
    figures: list[Array] = field(default_factory=list)  # summed over the batches
    exceedances: Array | None = None

    @property
    def finished(self) -> bool:
        return len(self.values) >= self.batches


def least_samples(problem: Problem) -> int:
    level = max((piece.level for piece in problem.form.pieces), default=0.0)
    return BATCHES * int(max(LEAST_BATCH, TAIL_DRAWS / (1 - level)))


def start_look(problem: Problem, number: int, at: Report, weights: Array, samples: float) -> Look:
    most = max(LEAST_BATCH, BATCH_CELLS // (1 + programs_of(problem).row_cost))
    size = int(min(most, math.ceil(samples / BATCHES)))
    weights = np.append(weights[0], (weights * problem.random_rows)[1:])
    claim = Claim(number, at, weights, size, MOVES)
    return Look(claim, max(BATCHES, round(samples / size)))


def advance_look(context: Context, survey: Survey, look: Look) -> int:
    """Run a wave of batches, and return the number of scenarios drawn."""
    task = partial(run_batch, claim=look.claim, scale=survey.scale, units=survey.units)
    cells, first = look.claim.size * (1 + programs_of(context.problem).row_cost), len(look.values)
    count = min(max(WAVE_CELLS // cells, 2 * context.workers), look.batches - first)
    for values, report in context.run([partial(task, index=first + k) for k in range(count)]):
        if look.exceedances is None:
            look.figures, look.exceedances = report.figures, report.exceedances
        else:
            look.figures = [a + b for a, b in zip(look.figures, report.figures, strict=True)]
            look.exceedances = look.exceedances + report.exceedances
        look.values.append(values)
    return count * look.claim.size


def run_batch(
    problem: Problem, *, claim: Claim, index: int, scale: Array, units: Array
) -> tuple[Array, Report]:
    rows = problem.sample(problem.rng(Stream.VALIDATION, claim.look, index), claim.size)
    oracle, x = TableOracle(Context(problem), rows), claim.at.x
    mover = Mover(oracle, first_tactics(problem))
    at = mover.evaluate(x)
    if at.report is None:
        raise oracle.overflow(x)
    pieces = at.pieces.copy()
    spans = {(piece.node, piece.level): piece.span for piece in problem.form.of_kind("cvar")}
    for term, fixed, figures in zip(
        problem.terms, claim.at.figures, at.report.figures, strict=True
    ):
        if term.level is not None:
            excess = np.maximum(rows.values_of(term.loss, x) - fixed[3], 0).mean(axis=0)
            figures[2] = pieces[spans[term.loss, term.level]] = fixed[3] + excess / (1 - term.level)
        elif term.exact:
            figures[[0, 2, 3]] = Program([term.exact]).forward(x[None])[term.exact][0, 0]
    bound = _least_lagrangian(mover, at.report, claim, scale, units)
    return np.append(problem.form.values(x, pieces), bound), at.report


def _least_lagrangian(mover: Mover, at: Report, claim: Claim, scale: Array, units: Array) -> float:
    """Constraints that are not random stay as they are.

    On an unbounded set the Lagrangian may have no minimum, so the random constraints stay as
    well, loosened by a whole standard deviation of their losses: dozens of standard errors.
    """
    problem, oracle = mover.problem, mover.oracle
    spreads = spreads_of(problem, claim.at.figures)
    deviations = _deviations(problem, claim.at)
    loose = np.where(deviations > 0, deviations, np.inf) if not problem.domain.bounded else np.inf
    limits = np.where(problem.random_rows, loose, 0.0)
    limits[0] = np.inf
    weights = claim.weights
    if not weights.any():
        return -np.inf
    state = new_search(weights, limits, (weights @ units) / units, at.x, scale)
    wanted = tolerances_of(problem, claim.at)[0] if weights[0] else weights @ claim.at.values
    small = 0.1 * float(max(wanted, weights @ spreads / math.sqrt(BATCHES * claim.size), 1e-300))

    def gap(values: Array) -> float:
        return float(weights @ values + state.penalty @ (values - limits).clip(0) - state.bound)

    goal = Goal(small, lambda _, values: gap(values) <= small, lambda report: gap(report.values))
    for _ in range(claim.moves):
        engine = Search(oracle.context, oracle, state, np.zeros(len(limits)))
        at = mover.move(engine, at, goal)[1]
        if goal.done(at.x, at.values):
            break
    if weights[0] and not weights[1:].any():
        return max(state.bound, float(problem.objective.node.bounds.low[0]))
    return state.bound


def _deviations(problem: Problem, at: Report) -> Array:
    """Roughly, the standard deviation of each row's value in a single scenario."""
    form, found = problem.written, np.zeros(problem.written.weights.shape[1])
    deviations = {term.loss: each[1] for term, each in zip(problem.terms, at.figures, strict=True)}
    for piece in form.pieces:
        found[piece.span] = deviations.get(piece.node, 0.0) / math.sqrt(1 - piece.level)
    return np.asarray(form.weights @ found)


def samples_for(problem: Problem, at: Report, error: float) -> float:
    """About how many scenarios give every row a standard error of `error`."""
    return float(min(_deviations(problem, at).max() / error, 1e100) ** 2)


def conclude(problem: Problem, look: Look, risk: float, multipliers: Array) -> Findings:
    """Limits that all hold together, except with probability `risk`."""
    claim, table = look.claim, np.array(look.values)
    count, values, bounds = len(table), table[:, :-1], table[:, -1]
    claims = 2 + int(problem.random_rows[1:].sum())
    factor = -float(stdtrit(count - 1, risk / claims)) / math.sqrt(count)
    report = report_from(problem, claim.at.x, [each / count for each in look.figures])
    report.values = np.where(problem.random_rows, values.mean(axis=0), values[0])
    assert look.exceedances is not None
    report.exceedances = look.exceedances / count
    uppers = report.values + factor * values.std(axis=0, ddof=1) * problem.random_rows
    bound, gap = -math.inf, math.inf
    if np.isfinite(bounds).all():
        bound = float(bounds.mean() - factor * bounds.std(ddof=1))
        paired = values[:, 0] - bounds
        gap = float(max(0, paired.mean() + factor * paired.std(ddof=1), report.values[0] - bound))
    tolerances = tolerances_of(problem, report)
    found = Findings(report, uppers, tolerances, bound, gap, multipliers, count * claim.size)
    if not claim.weights[0]:
        found.conflict = multipliers if bound > 0 else None
        found.bound, found.gap = -math.inf, math.inf
    return found
