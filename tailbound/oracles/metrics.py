"""The figures of one point, computed from the expressions as the user wrote them.

Verdicts rest on these, and not on the rearranged form that the cuts use.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.scan import Scan
from tailbound.problem.expressions.node import Node
from tailbound.problem.model import Problem
from tailbound.problem.risk.measure import Weighting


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
    sides: Array  # the size of each row's larger side
    measures: Array  # the largest of its sides, additive terms and standard deviations
    exceedances: Array  # NaN for a row that is not random
    figures: list[TermFigures]


def make_metrics(
    problem: Problem,
    x: Array,
    scanned: Scan,
    tails: list[list[Weighting]],
    origin: Mapping[Node, Array],
) -> PointMetrics | None:
    """None where a figure is not finite. `origin` holds the values in the first scenario."""
    evaluators = evaluators_of(problem)
    firsts = dict(zip(evaluators.arguments, scanned.first_moments, strict=True))
    seconds = dict(zip(evaluators.arguments, scanned.second_moments, strict=True))
    worst = dict(zip(problem.form.tails, tails, strict=True))
    figures = []
    with np.errstate(all="ignore"):
        for term in problem.terms:
            first, second = firsts[term.loss], seconds[term.loss]
            value = threshold = mean = origin[term.loss][0, 0] + first
            deviation = np.sqrt(np.nan_to_num(second - first * first, posinf=0.0).clip(0))
            if not term.measure.additive:
                each = worst[problem.form.piece_of(term.node)]
                value = np.array([tail.value for tail in each])
                threshold = np.array([tail.threshold for tail in each])
            figures.append(TermFigures(mean, deviation, value, threshold))
    metrics = metrics_from(problem, x, figures)
    for function, share in zip(evaluators.chances, scanned.exceedances, strict=True):
        metrics.exceedances[function.rows] = share.clip(0, 1)
    return metrics if np.isfinite(metrics.values).all() else None


def metrics_from(problem: Problem, x: Array, figures: list[TermFigures]) -> PointMetrics:
    known = {t.node: f.value.reshape(1, 1, -1) for t, f in zip(problem.terms, figures, strict=True)}
    outer = evaluators_of(problem).outer.forward(x[None], known=known)
    values = np.concatenate([outer[root][0, 0] for root in problem.roots])
    sides, measures = np.zeros((2, len(values)))

    def largest(nodes: list[Node]) -> Array:
        return np.asarray(
            np.max(np.broadcast_arrays(*(abs(outer[n][0, 0]) for n in nodes)), axis=0)
        )

    for function in (problem.objective, *problem.constraints):
        for rows in filter(None, (function.rows, function.mirror)):
            sides[rows] = largest(function.sides)
            measures[rows] = largest(function.sides + function.terms)
    measures = np.maximum(measures, spreads_of(problem, figures))
    return PointMetrics(x, values, sides, measures, np.full(len(values), np.nan), figures)


def spreads_of(problem: Problem, figures: list[TermFigures]) -> Array:
    """Each row's largest standard deviation; a term with a small weight counts for less."""
    form, spreads = problem.written, np.zeros(problem.row_count)
    found = {term.loss: each.deviation for term, each in zip(problem.terms, figures, strict=True)}
    deviations = np.zeros(form.weights.shape[1])
    for piece in form.pieces:
        deviations[piece.span] = found.get(piece.node, 0.0)
    rows = np.repeat(np.arange(len(spreads)), np.diff(form.weights.indptr))
    np.maximum.at(spreads, rows, form.weights.data.clip(max=1) * deviations[form.weights.indices])
    return spreads
