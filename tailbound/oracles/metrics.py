"""The figures of one point, computed from the expressions as the user wrote them.

Verdicts rest on these, and not on the rearranged form that the cuts use.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from tailbound.arrays import Array
from tailbound.csr import rows_of
from tailbound.execution.streams import Stream
from tailbound.oracles.epigraphs import passed_on
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.scan import Scan
from tailbound.problem.canonical import Piece
from tailbound.problem.expressions.node import Node, Values
from tailbound.problem.model import Problem
from tailbound.problem.risk.measure import Weighting

MEDIAN_SAMPLE = 512
Medians = dict[Piece, tuple[Array, Array]]  # of each loss, and the mean of its upper half less that


@dataclass
class TermFigures:
    """Of one risk term, element by element."""

    mean: Array  # of its argument
    deviation: Array
    value: Array
    threshold: Array  # a CVaR's VaR; the mean, for a measure that has none

    def plus(self, other: "TermFigures") -> "TermFigures":
        return TermFigures(*(a + vars(other)[key] for key, a in vars(self).items()))

    def over(self, count: int) -> "TermFigures":
        return TermFigures(*(a / count for a in vars(self).values()))


@dataclass
class PointMetrics:
    x: Array
    values: Array  # of each row
    measures: Array  # the largest of each row's sides and additive terms
    upper_spreads: Array  # how far each row's tail is above its median, where that is needed
    exceedances: Array  # NaN for a row that is not random
    figures: list[TermFigures]


def make_metrics(
    problem: Problem, x: Array, scanned: Scan, tails: list[list[Weighting]]
) -> PointMetrics | None:
    """None where a figure is not finite."""
    evaluators = evaluators_of(problem)
    moments = dict(zip(evaluators.arguments, scanned.moments, strict=True))
    worst = dict(zip(problem.form.tails, tails, strict=True))
    figures = []
    with np.errstate(all="ignore"):
        for term in problem.terms:
            value = threshold = mean = moments[term.loss].mean
            squares = moments[term.loss].squares
            deviation = np.sqrt(np.where(squares < np.inf, squares, 0.0))
            if not term.measure.additive:
                each = worst[problem.form.piece_of(term.node)]
                value = np.array([tail.value for tail in each])
                threshold = np.array([tail.threshold for tail in each])
            figures.append(TermFigures(mean, deviation, value, threshold))
    metrics = metrics_from(problem, x, figures)
    for function, share in zip(evaluators.chances, scanned.exceedances, strict=True):
        metrics.exceedances[function.rows] = share.clip(0, 1)
    return metrics if np.isfinite(metrics.values).all() else None


def _outer(problem: Problem, x: Array, figures: list[TermFigures]) -> Values:
    known = {t.node: f.value.reshape(1, 1, -1) for t, f in zip(problem.terms, figures, strict=True)}
    return evaluators_of(problem).outer.forward(x[None], known=known)


def objective_sides(problem: Problem, at: PointMetrics) -> list[float]:
    outer = _outer(problem, at.x, at.figures)
    return [outer[side].item() for side in problem.objective.sides]


def metrics_from(problem: Problem, x: Array, figures: list[TermFigures]) -> PointMetrics:
    outer = _outer(problem, x, figures)
    values = np.concatenate([outer[root][0, 0] for root in problem.roots])
    measures = np.zeros(len(values))

    def largest(nodes: list[Node]) -> Array:
        return np.asarray(reduce(np.maximum, (abs(outer[n][0, 0]) for n in nodes)))

    for function in (problem.objective, *problem.constraints):
        for rows in filter(None, (function.rows, function.mirror)):
            measures[rows] = largest(function.sides + function.terms)
    spread = not exact(problem) and not problem.stages  # whose sample is too dear for every point
    return PointMetrics(
        x=x,
        values=values,
        measures=measures,
        upper_spreads=upper_spreads(problem, x, figures) if spread else 0 * measures,
        exceedances=np.full(len(values), np.nan),
        figures=figures,
    )


def exact(problem: Problem) -> bool:
    """Whether the answer is solved for, and is neither an estimate nor an average of chains."""
    options = problem.options
    return problem.finite and options.refine and options.method == "adaptive"


def upper_spreads(problem: Problem, x: Array, figures: list[TermFigures]) -> Array:
    """Each term's value less its loss's median, and at least the mean of the upper half less it.

    Neither an added constant nor a huge gain changes that. The median is that of a fixed sample.
    """
    form, known = problem.written, problem.cached(_medians, lambda _: dict[bytes, Medians]())
    if (medians := known.get(key := x.tobytes())) is None:
        known.clear()  # the batches of a certificate are all at one point
        medians = known[key] = _medians(problem, x)
    own = {(t.measure, t.loss): f for t, f in zip(problem.terms, figures, strict=True)}
    found = np.zeros(form.weights.shape[1])
    with np.errstate(all="ignore"):
        for piece, (median, upper) in medians.items():
            above = piece.sign * own[piece.risk, piece.node].value - median
            spread = np.maximum(upper, above * piece.has_threshold)
            found[piece.span] = np.where(spread > 0, spread, np.abs(above))
    return passed_on(problem, x, form.compact[1] @ np.where(found < np.inf, found, 0.0))


@np.errstate(all="ignore")
def _medians(problem: Problem, x: Array) -> Medians:
    rows = problem.cached(upper_spreads, lambda p: p.sample(p.rng(Stream.SCALING), MEDIAN_SAMPLE))
    values, found = evaluators_of(problem).full.at(x[None], rows.block(0, MEDIAN_SAMPLE)).values, {}
    for piece in (piece for piece in problem.written.pieces if piece.measure):
        losses = np.sort(piece.sign * values[piece.node][0], axis=0)
        median = (losses[(len(losses) - 1) // 2] + losses[len(losses) // 2]) / 2
        found[piece] = median, 2 * (losses - median).clip(0).mean(axis=0)
    return found


def spreads_of(problem: Problem, figures: list[TermFigures]) -> Array:
    """Each row's largest standard deviation; a term with a small weight counts for less."""
    form, spreads = problem.written, np.zeros(problem.row_count)
    found = {term.loss: each.deviation for term, each in zip(problem.terms, figures, strict=True)}
    deviations = np.zeros(form.weights.shape[1])
    for piece in form.pieces:
        deviations[piece.span] = found.get(piece.node, 0.0)
    weighted = form.weights.data.clip(max=1) * deviations[form.weights.indices]
    np.maximum.at(spreads, rows_of(form.weights), weighted)
    return spreads
