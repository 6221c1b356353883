"""The master problem of cutting planes, as a warm-started linear program.

With rows g = Ax + b + Wθ, where θⱼ stands for piece j, and cuts (cₖ, sₖ):

    minimise    weights·g + penalty·e
    subject to  gᵢ − eᵢ ≤ limitᵢ,  eᵢ ≥ 0              multipliers zᵢ
                θⱼ ≥ cₖ + sₖ·x  for each cut k of j     shares λₖ
                x in the box, and on its budgets

Its columns are the step from one point, the change in each piece and each row's excess, every one
in a unit that makes it of order 1, whatever the user's units.
"""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from tailbound.arrays import AnyArray, Array, Matrix
from tailbound.csr import largest_of, row_sums, rows_of, with_entries
from tailbound.execution.context import Context
from tailbound.oracles.cuts import BALL, Cuts
from tailbound.problem.intervals import Interval
from tailbound.problem.model import Problem
from tailbound.problem.recourse.simplex import counting, new_highs

SETTINGS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
}
COST_SCALE = 1e3  # so that HiGHS's tolerance on slopes is finer than the proof's
WATCHED_ENTRIES = 20_000  # from which a solve may be long enough to need interrupting
FARTHEST = 1e15  # in local units; HiGHS takes 1e20 for infinity
LEAST_ROW_UNIT = 1e-8  # of the row's value
STEEPEST_CUT = 1e6  # in its piece's units
HIGHEST_PRICE = 1e10  # of a violation, in the costs' units
ZERO_DUAL, ZERO_SLACK = 1e-14, 1e-8
LEAST_PIECE_UNIT = 1e-10  # of the piece's value
LEAST_PIVOTS, PIVOTS_EACH = 1000, 20  # allowed in a solve, and for each row and variable


@dataclass
class Solution:
    x: Array
    values: Array  # of the rows, by the model
    excess: Array  # over the limits, where the penalty was the cheaper way
    multipliers: Array
    shares: Array  # of the cuts


class MasterProblem:
    def __init__(self, context: Context, cuts: Cuts, x: Array, pieces: Array, unit: Array) -> None:
        self.context, self.form, self.domain = context, context.problem.form, context.problem.domain
        self.x, self.pieces, self.unit = x, pieces, unit
        self.base = self.form.values(x, pieces)
        self.piece_unit = piece_units(cuts, unit, pieces)
        self.elements = np.flatnonzero(self.piece_unit)
        self.column = np.full(len(pieces) + 1, -1)
        self.column[self.elements] = len(x) + np.arange(len(self.elements))
        joined, self.width = context.problem.cached(_joined, _joined), len(x) + len(self.elements)
        entries = joined.data * np.append(unit, self.piece_unit)[joined.indices]
        self.matrix = with_entries(joined, entries)
        self.places = np.append(np.arange(len(x)), self.column)[self.matrix.indices]  # in the LP
        self.row_unit = largest_of(self.matrix.data, np.diff(self.matrix.indptr))
        self.row_unit = np.maximum(self.row_unit, LEAST_ROW_UNIT * np.abs(self.base))
        self.row_unit[self.row_unit == 0] = 1.0
        complete = self.form.weights @ (self.piece_unit == 0) == 0
        self.rows = np.flatnonzero(complete[1:]) + 1  # the others have not been near their limits
        self.cut_unit = self.duals = np.zeros(0)
        self._limits: Array | None = None
        self._costs: Array | None = None
        self._refused = False
        self.highs = new_highs(SETTINGS)
        self._watched = False
        self._add_structure()
        self.add(cuts)

    def _add_structure(self) -> None:
        count, size = len(self.rows), len(self.x)
        floors = (self.form.bounds.low - self.pieces)[self.elements] / self.piece_unit[
            self.elements
        ]
        lower = np.concatenate([np.zeros(size), opened(floors), np.zeros(count)])
        self.highs.addVars(len(lower), lower, np.full(len(lower), np.inf))
        owners, lengths = rows_of(self.matrix), np.diff(self.matrix.indptr)[self.rows]
        held, ends = np.bincount(self.rows, minlength=len(self.base))[owners] > 0, lengths.cumsum()
        data = np.insert((self.matrix.data * (1 / self.row_unit)[owners])[held], ends, -1.0)
        places = np.insert(self.places[held], ends, self.width + np.arange(count))
        self._add_rows(np.zeros(count), ends - lengths + np.arange(count), places, data)
        for variable in self.domain.budgets:
            unit = self.unit[variable.span]
            columns = np.arange(size, dtype=np.int32)[variable.span]
            self.highs.addRow(0.0, 0.0, len(unit), columns, unit / unit.max())

    def _add_rows(self, upper: Array, starts: AnyArray, columns: AnyArray, data: Array) -> None:
        lower = np.full(len(upper), -np.inf)
        indices = starts.astype(np.int32), columns.astype(np.int32)
        status = self.highs.addRows(
            len(upper), lower, upper.clip(-FARTHEST), len(data), *indices, data
        )
        self._refused |= status == highspy.HighsStatus.kError  # numbers beyond its range

    def covers(self, cuts: Cuts) -> bool:
        """False where a piece's unit does not suit a new cut, so that a new model is needed."""
        own = np.append(self.piece_unit, np.inf)[cuts.piece]
        changes = largest_of(cuts.data * self.unit[cuts.columns], cuts.lengths)
        return bool(((own > 0) & (changes <= STEEPEST_CUT * own)).all())

    def add(self, cuts: Cuts) -> None:
        rows, real = cuts.rows, cuts.piece != BALL
        data = cuts.data * self.unit[cuts.columns]
        own = np.append(self.piece_unit, 0.0)[cuts.piece]
        unit = np.maximum(largest_of(data, cuts.lengths), own)
        unit[unit == 0] = 1.0
        here = cuts.at(self.x)
        room = np.append(self.pieces, 0.0)[cuts.piece] - here
        starts = np.cumsum(cuts.lengths) - cuts.lengths
        data = np.insert(data / unit[rows], starts[real], (-own / unit)[real])
        columns = np.insert(cuts.columns, starts[real], self.column[cuts.piece[real]])
        self._add_rows(opened(room / unit), starts + np.cumsum(real) - real, columns, data)
        self.cut_unit = np.concatenate([self.cut_unit, unit])

    def solve(
        self, box: Interval, weights: Array, limits: Array, penalty: Array
    ) -> Solution | None:
        """Minimise weights @ rows + penalty @ pos(rows − limits). None if there is no minimum."""
        if self._refused:
            return None
        highs, size = self.highs, len(self.x)
        ends = (opened((end - self.x) / self.unit) for end in box)
        highs.changeColsBounds(size, counting(size), *ends)
        if self._limits is None or (self._limits != limits).any():
            upper = opened((limits - self.base)[self.rows] / self.row_unit[self.rows])
            for row, end in enumerate(upper):
                highs.changeRowBounds(row, -np.inf, max(end, -FARTHEST))
            self._limits = limits
        terms = weights[rows_of(self.matrix)] * self.matrix.data
        costs = np.bincount(self.places, terms, self.width).astype(float)
        prices = (penalty * self.row_unit)[self.rows]
        unit = float(np.max(weights * self.row_unit) * costs.any() or prices.max(initial=0) or 1.0)
        unit /= COST_SCALE
        costs = np.concatenate([costs / unit, (prices / unit).clip(max=HIGHEST_PRICE)])
        if self._costs is None or (self._costs != costs).any():
            highs.changeColsCost(len(costs), counting(len(costs)), costs)
            self._costs = costs
        return self._solution(unit) if self._run() else None

    def _run(self) -> bool:
        self._watched = self._watched or watch(self.highs, self.context)
        return run_simplex(self.highs, self.context, len(self.x))

    def _solution(self, unit: float) -> Solution:
        found, size, count = self.highs.getSolution(), len(self.x), len(self.rows)
        columns, duals = np.array(found.col_value), -np.array(found.row_dual)
        self.duals = duals = np.where(duals > ZERO_DUAL, duals * unit, 0.0)
        excess, multipliers = np.zeros((2, len(self.base)))
        slacks = columns[self.width : self.width + count]
        excess[self.rows] = np.where(slacks > ZERO_SLACK, slacks, 0) * self.row_unit[self.rows]
        multipliers[self.rows] = duals[:count] / self.row_unit[self.rows]
        shares = duals[count + len(self.domain.budgets) :][: len(self.cut_unit)] / self.cut_unit
        x = self.x + columns[:size] * self.unit
        values = self.base + row_sums(self.matrix, self.matrix.data * columns[self.places])
        return Solution(x, values, excess, multipliers, shares)


def _joined(problem: Problem) -> Matrix:
    """[A W]"""
    return sparse.hstack([problem.form.linear, problem.form.weights], format="csr")


def watch(highs: highspy.Highs, context: Context) -> bool:
    """Let a large program be interrupted. False if it is still small."""
    if large := bool(highs.getNumNz() > WATCHED_ENTRIES):
        highs.cbSimplexInterrupt.subscribe(partial(_interrupt, context))
    return large


def run_simplex(highs: highspy.Highs, context: Context, variables: int) -> bool:
    """Whether it found the optimum."""
    status = highspy.HighsModelStatus
    for _ in range(2):
        left = min(context.deadline - time.monotonic(), 1e6)
        highs.setOptionValue("time_limit", highs.getRunTime() + max(left, 0.0) + 0.01)
        most = LEAST_PIVOTS + PIVOTS_EACH * (highs.getNumRow() + variables)
        highs.setOptionValue("simplex_iteration_limit", most)
        highs.run()
        context.check()
        if highs.getModelStatus() in (status.kOptimal, status.kUnbounded):
            break
        highs.clearSolver()  # numerical trouble: try once from a fresh basis
    return bool(highs.getModelStatus() == status.kOptimal)


def _interrupt(context: Context, event: Any) -> None:
    """Nothing may be raised through HiGHS. The check is made again when it has returned."""
    try:
        context.check()
    except Exception:
        event.interrupt()


def opened(ends: Array) -> Array:
    return np.where(np.abs(ends) < FARTHEST, ends, np.copysign(np.inf, ends))


def piece_units(cuts: Cuts, unit: Array, values: Array) -> Array:
    """How much each piece changes over a unit step, by its cuts; zero where it has none."""
    changes = largest_of(cuts.data * unit[cuts.columns], cuts.lengths)
    real, count = cuts.piece != BALL, len(values)
    sloped = real & (changes > 0)
    order = np.lexsort((changes[sloped], cuts.piece[sloped]))
    counts = np.bincount(cuts.piece[sloped], minlength=count)
    units = np.zeros(count)
    units[cuts.piece[real]] = np.finfo(float).tiny ** 0.25  # only flat cuts so far
    middle = (np.cumsum(counts) - (counts + 1) // 2)[counts > 0]
    units[counts > 0] = changes[sloped][order][middle]
    return np.where(units > 0, np.maximum(units, LEAST_PIECE_UNIT * np.abs(values)), 0.0)
