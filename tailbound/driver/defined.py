"""The value at the returned point of each `define` that is not random."""

from collections.abc import Iterator

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.problem.exact.outcomes import outcomes_of
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.program import Program
from tailbound.problem.functions import risks_in
from tailbound.problem.model import Problem
from tailbound.problem.risk.measure import measure_of


def defined_values(
    problem: Problem, x: Array, found: CertifiedPoint | None
) -> Iterator[tuple[str, Array]]:
    """NaN stands for a risk term that the run did not measure, and that no table gives exactly."""
    nodes = {name: each.node for name, each in problem.functions.defined.items()}
    if not nodes:
        return
    measured = zip(problem.terms, found.metrics.figures if found else (), strict=False)
    risks = {term.node: figures.value for term, figures in measured}
    roots = list(nodes.values())
    risks |= {risk: _measured(problem, risk, x) for risk in risks_in(roots) if risk not in risks}
    known = {risk: value.reshape(1, 1, -1) for risk, value in risks.items()}
    values = Program(roots).forward(x[None], (), known)
    for name, node in nodes.items():
        yield name, values[node].reshape(node.shape)


def _measured(problem: Problem, risk: Node, x: Array) -> Array:
    if (twin := problem.functions.exact_means.get(risk)) is not None:
        return Program([twin]).forward(x[None])[twin]
    rows = problem.rows if problem.finite else outcomes_of(risk, problem.sources, problem.rows)
    if rows is None:
        return np.full(risk.size, np.nan)
    measure = measure_of(risk)
    with np.errstate(all="ignore"):
        return measure.of_columns(rows.values_of(risk.args[0], x), rows.weights)
