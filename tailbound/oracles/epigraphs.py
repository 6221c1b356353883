"""Measure a point with each hidden variable at the risk term that it stands for."""

import numpy as np

from tailbound.arrays import Array
from tailbound.oracles.evaluators import evaluators_of
from tailbound.problem.model import Problem


def tightened(problem: Problem, x: Array, pieces: Array) -> Array:
    """It does not depend on what those variables held, so doing it twice changes nothing."""
    columns, rows, signs = problem.functions.epigraphs
    if not len(columns):
        return x
    x, (low, high) = x.copy(), problem.domain.hull
    x[columns] = 0.0
    with np.errstate(all="ignore"):
        terms = signs * problem.form.values(x, pieces)[rows]
    x[columns] = terms.clip(low[columns], high[columns])
    return x


def with_fixed(problem: Problem, x: Array, pieces: Array) -> Array:
    """The pieces, with those that are not random taken at x."""
    values, pieces = evaluators_of(problem).fixed.at(x[None], ()).values, pieces.copy()
    for piece in problem.form.fixed:
        pieces[piece.span] = piece.sign * values[piece.node][0, 0]
    return pieces


def passed_on(problem: Problem, x: Array, amounts: Array) -> Array:
    """Each row's amount, and what it moves by if the hidden variables move by their rows'."""
    columns, rows, _ = problem.functions.epigraphs
    if not len(columns):
        return amounts
    form, (low, high), values = problem.form, problem.domain.hull, []
    with np.errstate(all="ignore"):
        for way in (0.0, 1.0, -1.0):
            moved = x.copy()
            moved[columns] += way * problem.functions.epigraphs.signs * amounts[rows]
            moved = moved.clip(low, high)
            values.append(form.values(moved, with_fixed(problem, moved, 0 * form.weights.sum(0))))
        change = np.fmax(np.abs(values[1] - values[0]), np.abs(values[2] - values[0]))
    change[problem.hidden_rows] = 0.0
    return np.asarray(amounts + np.nan_to_num(change, posinf=0.0))
