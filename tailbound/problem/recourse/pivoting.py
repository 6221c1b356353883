"""Repair known bases by a few dual simplex pivots, for a whole block in one compiled call.

A scenario's last basis stays dual feasible when the first stage moves, and is usually some ten
pivots from optimal. HiGHS spends longer setting up such a solve than pivoting, and each call to it
takes the interpreter lock. Like HiGHS's, these answers count only once they are checked, and a
scenario that is not easy is left to HiGHS.

With slacks s ≥ 0 the rows are [−W I] (y, s) = −r, and the prices are the slacks' reduced costs.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tailbound.arrays import AnyArray, Array, Indices, Mask
from tailbound.jit import inner, jit
from tailbound.problem.recourse import etas
from tailbound.problem.recourse.etas import LEAST_PIVOT, PLACE, ZERO, Inverse, Sparse
from tailbound.problem.recourse.program import SLACK, Instances, LinearProgram
from tailbound.problem.recourse.simplex import AT_LOWER, AT_UPPER, BASIC

LEAST_SIZE = 60  # rows and columns: a smaller program has few bases, which bunching tries faster
LEAST_CELLS = 20_000  # of a block: less work is not worth waiting for the compiler
MOST_ROWS = 3000  # from which HiGHS's sparser factors pay for its setting up
PRIMAL, DUAL = SLACK / 10, 1e-11  # by which a value and a reduced cost may pass their bounds
NOT_DUAL = 1e-9  # a reduced cost this far on the wrong side shows a basis from other costs
UPDATES, INVERSIONS = 50, 10  # pivots from one factorisation; and those for one scenario
FILL = 10  # times the matrix's entries, that the factors of a basis may have
PATIENCE = 8  # failures beyond the successes, after which the rest of a block is left to HiGHS
REMEMBERED = 8  # programs
SOLVED, UNFINISHED, FAILED = range(3)


@dataclass(frozen=True)
class Repaired:
    """A row for each scenario. Only those that are `solved` mean anything."""

    solved: Mask
    decisions: Array
    prices: Array
    bases: AnyArray


class _Tableau(NamedTuple):
    """The arrays have an element for each column and then each slack."""

    columns: Sparse
    rows: Sparse
    lower: Array
    upper: Array
    x: Array
    reduced: Array  # costs
    row: Array  # of the pivot, which is left zero after use
    weights: Array  # Devex's, of the rows
    listed: Indices  # scratch


def can_repair(program: LinearProgram, scenarios: int) -> bool:
    suits = program.size >= LEAST_SIZE and len(program.equal) <= MOST_ROWS
    return suits and scenarios * program.size >= LEAST_CELLS and not len(program.entry_rows)


def repair(instances: Instances, bases: AnyArray, own: Mask) -> Repaired:
    """From a basis for each scenario. One that has none of its `own` starts where the one before
    it ended."""
    program, (count, size) = instances.program, instances.rhs.shape
    columns, rows = _with_slacks(program)
    lower = np.append(instances.lower, np.zeros(size))
    upper = np.append(instances.upper, np.where(program.equal, 0.0, np.inf))
    (x, reduced, row, weights), listed = (
        np.zeros((4, program.size)),
        np.zeros(program.size, np.intp),
    )
    tableau = _Tableau(columns, rows, lower, upper, x, reduced, row, weights, listed)
    inverse = etas.new_inverse(size, FILL * len(columns.places), UPDATES)
    costs = np.hstack([instances.costs, np.zeros((len(instances.costs), size))])
    decisions, prices = np.zeros((count, len(instances.lower))), np.zeros((count, size))
    found = np.zeros(count, bool), decisions, prices, bases.copy()
    _repair_all(tableau, inverse, costs, np.ascontiguousarray(-instances.rhs), own, *found)
    return Repaired(*found)


@lru_cache(REMEMBERED)
def _with_slacks(program: LinearProgram) -> tuple[Sparse, Sparse]:
    """By columns, and by rows."""
    matrix = sparse.hstack([-program.matrix, sparse.eye_array(len(program.equal))], format="csr")
    matrix.eliminate_zeros()
    columns, rows = (
        Sparse(each.indptr.astype(PLACE), each.indices.astype(PLACE), each.data)
        for each in (matrix.tocsc(), matrix)
    )
    return columns, rows


# Numba's cache watches this file alone: touch it after a change to `etas.py`.
@partial(jit, no_cfunc_wrapper=True, _nrt=False)
def _repair_all(
    tableau: _Tableau,
    inverse: Inverse,
    costs: Array,
    rhs: Array,
    own: Mask,
    solved: Mask,
    decisions: Array,
    prices: Array,
    bases: AnyArray,
) -> None:
    credit, width = PATIENCE, decisions.shape[1]
    for s in range(len(rhs)):
        for j in range(bases.shape[1] * (s > 0 and not own[s])):
            bases[s, j] = bases[s - 1, j]
        for _ in range(INVERSIONS):
            if not _vertex(tableau, inverse, costs[s % len(costs)], rhs[s], bases[s]):
                break
            ending = _pivot(tableau, inverse, bases[s])
            solved[s] = ending == SOLVED
            if ending != UNFINISHED:
                break
        for j in range(width):
            decisions[s, j] = tableau.x[j]
        for i in range(prices.shape[1]):
            prices[s, i] = tableau.reduced[width + i]
        credit += 1 if solved[s] else -1
        if credit < 0:
            break


@inner
def _add_rows(rows: Sparse, weights: Array, total: Array) -> None:
    """And clear the weights."""
    starts, places, values = rows
    for i in range(len(weights)):
        weight, weights[i] = weights[i], 0.0
        if abs(weight) > ZERO:
            for at in range(starts[i], starts[i + 1]):
                total[places[at]] += weight * values[at]


@inner
def _vertex(
    tableau: _Tableau, inverse: Inverse, costs: Array, rhs: Array, status: AnyArray
) -> bool:
    """Factorise the basis. False if it is none, or is not dual feasible.

    x_B = B⁻¹ (b − N x_N)        d = c − Aᵀ B⁻ᵀ c_B
    """
    columns, rows, lower, upper, x, reduced, _, weights, chosen = tableau
    basis, v, basic = inverse.basis, inverse.v, 0
    for j in range(len(x)):
        x[j] = lower[j] if status[j] == AT_LOWER else upper[j] if status[j] == AT_UPPER else 0.0
        reduced[j], chosen[basic] = costs[j], j
        basic += status[j] == BASIC
    for i in range(len(v)):
        v[i], weights[i] = 0.0, 1.0
    if basic != len(v) or not etas.invert(inverse, columns, chosen):
        return False
    for i in range(len(v)):
        v[i] = rhs[i]
    for j in range(len(x)):
        if x[j] != 0.0:
            for at in range(columns.starts[j], columns.starts[j + 1]):
                v[columns.places[at]] -= x[j] * columns.values[at]
    etas.forward(inverse)
    for i in range(len(v)):
        x[basis[i]], v[i] = v[i], -costs[basis[i]]
    etas.backward(inverse)
    _add_rows(rows, v, reduced)
    for i in range(len(v)):
        reduced[basis[i]] = 0.0
    for j in range(len(x)):
        if abs(reduced[j]) > NOT_DUAL and x[j] != (lower[j] if reduced[j] > 0 else upper[j]):
            return False
    return True


@inner
def _entering(tableau: _Tableau) -> int:
    """Harris's ratio test: of the columns whose reduced costs reach zero about first, the one with
    the largest entry. It must be free to move against that entry. −1 if none is."""
    _, _, lower, upper, x, reduced, row, _, able = tableau
    count, limit = 0, np.inf
    for j in range(len(row)):
        if abs(row[j]) > LEAST_PIVOT and (x[j] < upper[j] if row[j] < 0 else x[j] > lower[j]):
            able[count], count = j, count + 1
            reach = DUAL / abs(row[j]) - reduced[j] / row[j]
            limit = reach if reach < limit else limit
    best, largest = -1, 0.0
    for k in range(count):
        j = able[k]
        if abs(row[j]) > largest and -reduced[j] / row[j] <= limit:
            best, largest = j, abs(row[j])
    return best


@inner
def _pivot(tableau: _Tableau, inverse: Inverse, status: AnyArray) -> int:
    """Dual simplex steps with Devex weights, until x is within its bounds."""
    columns, rows, lower, upper, x, reduced, row, weights, _ = tableau
    basis, v = inverse.basis, inverse.v
    for _ in range(UPDATES):
        out, worst = len(v), 0.0
        for i in range(len(v)):
            j = basis[i]
            miss = lower[j] - x[j] if x[j] < lower[j] else x[j] - upper[j]
            if miss > PRIMAL and miss * miss > worst * weights[i]:
                out, worst = i, miss * miss / weights[i]
        if out == len(v):
            return SOLVED
        leaving = basis[out]
        below = x[leaving] < lower[leaving]
        v[out] = 1.0 if below else -1.0
        etas.backward(inverse)
        _add_rows(rows, v, row)
        for i in range(len(v)):
            row[basis[i]] = 0.0
        entering = _entering(tableau)
        rise = -reduced[entering] / row[entering]
        for j in range(len(x)):
            reduced[j] += rise * row[j]
            row[j] = 0.0
        if entering < 0:
            return FAILED
        etas.load(inverse, columns, entering)
        bound = lower[leaving] if below else upper[leaving]
        step, weight = (x[leaving] - bound) / v[out], weights[out] / (v[out] * v[out])
        for i in range(len(v)):
            x[basis[i]] -= step * v[i]
            grown = v[i] * v[i] * weight
            weights[i] = grown if grown > weights[i] else weights[i]
        x[leaving], x[entering] = bound, x[entering] + step
        reduced[leaving], reduced[entering] = rise if below else -rise, 0.0
        status[leaving], status[entering] = AT_LOWER if below else AT_UPPER, BASIC
        basis[out], weights[out] = entering, weight if weight > 1.0 else 1.0
        if not etas.append(inverse, out):
            break
    return UNFINISHED
