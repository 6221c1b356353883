"""The figures of one point, computed from the expressions as the user wrote them.

Verdicts rest on these, and not on the rearranged form that the cuts use.
"""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.methods.scan import Scan, programs_of
from tailbound.problem.evaluate import Values
from tailbound.problem.model import Problem
from tailbound.problem.node import Node
from tailbound.problem.rows import Tail

DEFAULT_RELATIVE = 1e-3
OBJECTIVE_FLOOR = 0.01


@dataclass
class Report:
    x: Array
    values: Array  # of each row
    sides: Array  # the size of each row's larger side
    measures: Array  # the largest of its sides, additive terms and standard deviations
    exceedances: Array  # NaN for a row that is not random
    figures: list[Array]  # for each risk term: its mean, deviation, CVaR and VaR by element


def make_report(
    problem: Problem, x: Array, scanned: Scan, tails: list[list[Tail]], origin: Values
) -> Report | None:
    """None where a figure is not finite. `origin` holds the values in the first scenario."""
    programs = programs_of(problem)
    moments = dict(zip(programs.losses, scanned.moments, strict=True))
    worst = {(p.node, p.level): each for p, each in zip(programs.tails, tails, strict=True)}
    figures = []
    with np.errstate(all="ignore"):
        for term in problem.terms:
            first, second = moments[term.loss]
            mean = origin[term.loss][0, 0] + first
            deviation = np.sqrt(np.nan_to_num(second - first * first, posinf=0.0).clip(0))
            each = None if term.level is None else worst[term.loss, term.level]
            ends = np.array([tail[:2] for tail in each]).T if each else np.array([mean, mean])
            figures.append(np.array([mean, deviation, *ends]))
    report = report_from(problem, x, figures)
    for function, share in zip(programs.chances, scanned.exceedances, strict=True):
        report.exceedances[function.rows] = share.clip(0, 1)
    return report if np.isfinite(report.values).all() else None


def report_from(problem: Problem, x: Array, figures: list[Array]) -> Report:
    known = {t.node: f[2].reshape(1, 1, -1) for t, f in zip(problem.terms, figures, strict=True)}
    outer = programs_of(problem).outer.forward(x[None], known=known)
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
    return Report(x, values, sides, measures, np.full(len(values), np.nan), figures)


def spreads_of(problem: Problem, figures: list[Array]) -> Array:
    """Each row's largest standard deviation; a term with a small weight counts for less."""
    form, spreads = problem.written, np.zeros(problem.row_count)
    found = {term.loss: each[1] for term, each in zip(problem.terms, figures, strict=True)}
    deviations = np.zeros(form.weights.shape[1])
    for piece in form.pieces:
        deviations[piece.span] = found.get(piece.node, 0.0)
    rows = np.repeat(np.arange(len(spreads)), np.diff(form.weights.indptr))
    np.maximum.at(spreads, rows, form.weights.data.clip(max=1) * deviations[form.weights.indices])
    return spreads


def tolerances_of(problem: Problem, report: Report) -> Array:
    """The allowed error of each row at this point."""
    scales = report.measures.copy()
    scales[0] = max(report.sides[0], OBJECTIVE_FLOOR * scales[0])
    return _allowed(problem, scales)


def aims_of(problem: Problem, report: Report) -> Array:
    """Stricter errors, measured against the sides alone: worth a few more passes to reach."""
    return _allowed(problem, report.sides)


def _allowed(problem: Problem, scales: Array) -> Array:
    absolute, relative = problem.options.tolerance, problem.options.relative_tolerance
    if relative is None:
        relative = 0.0 if absolute else DEFAULT_RELATIVE
    return np.maximum(absolute or 0.0, relative * scales)


def in_tolerances(errors: Array, allowed: Array) -> float:
    """The largest error as a multiple of what is allowed; at most 1 passes."""
    with np.errstate(all="ignore"):
        return float(np.where(errors <= 0, 0.0, errors / allowed).max(initial=0.0))
