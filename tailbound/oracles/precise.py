"""Measure a point again in extended precision, where cancellation has spoilt the objective.

A slope times a time stamp, less an intercept, keeps few digits. Over a large table such errors
average out, so only a small one is measured again.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from tailbound.arrays import Array
from tailbound.oracles.magnitudes import magnitudes_of
from tailbound.oracles.metrics import PointMetrics, exact, metrics_from
from tailbound.oracles.table import LOCAL_CELLS, TableOracle
from tailbound.problem.expressions.program import Program

SPOILT = 1e-8  # of the products that the objective adds up: below it, half the digits are lost


def precisely(oracle: TableOracle, at: PointMetrics) -> PointMetrics:
    problem, rows = oracle.problem, oracle.rows
    if not exact(problem) or oracle.cells > LOCAL_CELLS:
        return at
    if abs(at.values[0]) >= SPOILT * magnitudes_of(problem, at).rows[0]:
        return at
    live, x = rows.live, cast(Array, at.x.astype(np.longdouble))
    weights, figures = rows.probabilities(live), []
    try:
        values = Program(t.loss for t in problem.terms).forward(x[None], rows.take(live[None]))
        for term, each in zip(problem.terms, at.figures, strict=True):
            losses = values[term.loss][0].astype(float)
            figures.append(replace(each, value=term.measure.of_columns(losses, weights)))
        objective = float(metrics_from(problem, x, figures).values[0])
    except TypeError:  # a function that has no such precision
        return at
    if not np.isfinite(objective):
        return at
    return replace(at, values=np.append(objective, at.values[1:]), figures=figures)
