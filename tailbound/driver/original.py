"""Carry the figures of a rewritten problem's answer back to the problem as it was written."""

from dataclasses import replace

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.oracles.metrics import TermFigures
from tailbound.oracles.table import TableOracle
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import ClosedForm, Problem
from tailbound.problem.sampling.mixture import stratified

EXCEEDANCE_DRAWS = 2**14
EXCEEDANCE_CELLS = 2**21  # a wide problem takes fewer draws
FEWEST_DRAWS = 256


def as_written(problem: Problem, found: CertifiedPoint | None) -> CertifiedPoint | None:
    """With figures for the terms of `problem.as_written`. Values and bounds stay as they are."""
    if found is None or (original := problem.original) is None:
        return found
    x, exceedances = found.metrics.x, found.metrics.exceedances
    figures = [
        _figures(each, x) if isinstance(each, ClosedForm) else found.metrics.figures[each]
        for each in original.terms
    ]
    if original.integrated[1:].any():
        exceedances = np.where(original.integrated, _exceedances(original.problem, x), exceedances)
    return replace(found, metrics=replace(found.metrics, figures=figures, exceedances=exceedances))


def _figures(form: ClosedForm, x: Array) -> TermFigures:
    def at_x(node: Node) -> Array:
        return np.asarray(Program([node]).forward(x[None])[node][0, 0])

    mean = at_x(form.mean)
    threshold = mean + at_x(form.margin) if form.margin else mean
    return TermFigures(mean, np.full_like(mean, np.nan), at_x(form.value), threshold)


def _exceedances(problem: Problem, x: Array) -> Array:
    """A constraint need not have a closed form for these, so they are estimated."""
    count = min(
        EXCEEDANCE_DRAWS, max(FEWEST_DRAWS, 2 ** (EXCEEDANCE_CELLS // problem.width).bit_length())
    )
    rows = stratified(problem, problem.rng(Stream.SCALING), count).rows
    metrics = TableOracle(Context(problem), rows).evaluate(x, full=True).metrics
    return metrics.exceedances if metrics else np.full(problem.row_count, np.nan)
