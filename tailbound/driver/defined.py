"""The value at the returned point of each `define` that is not random."""

from typing import Any

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.evaluation.figures import defined_figures
from tailbound.problem.exact.outcomes import outcomes_of
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.program import Program
from tailbound.problem.functions import risks_in
from tailbound.problem.model import Problem
from tailbound.problem.risk.measure import measure_of


def defined_values(problem: Problem, x: Array, found: CertifiedPoint | None) -> dict[str, Any]:
    """None stands for a risk term that the run did not measure, and that no table gives exactly."""
    if not (defined := problem.functions.defined):
        return {}
    measured = zip(problem.terms, found.metrics.figures if found else (), strict=False)
    risks = {term.node: figures.value for term, figures in measured}
    needed = risks_in([each.node for each in defined.values()])
    terms = {risk: risks[risk] if risk in risks else _measured(problem, risk, x) for risk in needed}
    return defined_figures(defined, x, {risk: value.ravel() for risk, value in terms.items()})


def _measured(problem: Problem, risk: Node, x: Array) -> Array:
    if (twin := problem.functions.exact_means.get(risk)) is not None:
        return Program([twin]).forward(x[None])[twin]
    rows = problem.rows if problem.finite else outcomes_of(risk, problem.sources, problem.rows)
    if rows is None:
        return np.full(risk.size, np.nan)
    measure = measure_of(risk)
    with np.errstate(all="ignore"):
        return measure.of_columns(rows.values_of(risk.args[0], x), rows.weights)
