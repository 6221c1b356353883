"""The master problem. With the rows g = Ax + b + V(u, θ), in the thresholds u and the parts θ:

    minimise    weights·g + penalty·e
    subject to  gᵢ − eᵢ ≤ limitᵢ                           multipliers zᵢ
                θⱼ ≥ cₖ + sₖ·(x, u)    for each cut k of j   shares λₖ
                cₖ + sₖ·x ≤ t          for each feasibility cut k
                x in the box, and on its budgets

The excesses e and t are held at zero, except to find the least violation. The program is built
anew from the model for each pass, around the centre and in units of the trust region, and starts
from the last basis. So a run that is resumed takes the same steps.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Mask, Matrix
from tailbound.certificates.tolerances import FEASIBLE
from tailbound.csr import largest_of
from tailbound.execution.context import Context
from tailbound.oracles.cuts import BALL, Cuts
from tailbound.problem.intervals import Interval
from tailbound.problem.recourse.simplex import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    counting,
    new_highs,
    set_basis,
)
from tailbound.problem.sets import Variable
from tailbound.refinement.l_shaped.parts import Parts
from tailbound.refinement.l_shaped.settings import L_SHAPED
from tailbound.refinement.master import COST_SCALE, SETTINGS, opened, piece_units, run_simplex
from tailbound.refinement.step import Goal

Block = tuple[Matrix, Array]  # rows, and their upper ends
TIGHT = -1  # the `idle` of a cut whose row is not basic
SHARPNESS = 100.0  # of the rows and the feasibility cuts, so that they hold more closely than cuts
FLAT = 1e-50  # the unit of a piece whose cuts have no slope is below this
SNAP = 1e-13  # of a variable and its unit: so near to zero or to a bound, it is there


@dataclass
class Model:
    cuts: Cuts  # numbered by their parts
    limits: Cuts  # at most zero: feasibility cuts, numbered by their reasons; and tangents to balls
    reasons: list[str]
    anchors: Cuts  # one for each threshold, for the proof
    basic: Mask = field(default_factory=lambda: np.zeros(0, bool))  # columns, and rows before cuts
    rough: bool | None = None  # true once pivots are dear, and false once a proof is wanted

    def add_limits(self, cuts: Cuts, reasons: list[str]) -> None:
        self.limits.extend(replace(cuts, piece=cuts.piece + len(self.reasons)))
        self.reasons += reasons

    def excludes(self, x: Array) -> bool:
        """By a feasibility cut."""
        slopes, offset = self.limits.slopes, self.limits.offset
        broken = offset + slopes @ x > FEASIBLE * (np.abs(offset) + abs(slopes) @ np.abs(x))
        return bool((broken & (self.limits.piece != BALL)).any())

    def count_idle(self, slack: Mask) -> None:
        """One more solve for the limits and then the cuts that are slack."""
        both = self.limits, self.cuts
        for cuts, own in zip(both, np.split(slack, [len(self.limits)]), strict=True):
            cuts.idle = np.where(own, cuts.idle.clip(0) + 1, TIGHT)

    def forget(self) -> None:
        self.cuts = self.cuts.only(self.cuts.idle <= L_SHAPED.most_idle)


@dataclass(frozen=True)
class Solution:
    x: Array
    values: Array  # of the rows, by the model
    parts: Array
    multipliers: Array
    shares: Array  # of the cuts
    limit_shares: Array


class Master:
    def __init__(
        self, context: Context, parts: Parts, model: Model, centre: Array, unit: Array
    ) -> None:
        """`centre` has the thresholds after the variables."""
        self.context, self.parts, self.model, self.size = context, parts, model, len(unit)
        self.domain, form = context.problem.domain, context.problem.form
        known = model.cuts.model(centre, parts.floors)
        self.origin = np.append(centre, np.where(known > -np.inf, known, 0.0))
        self.unit = self._units(unit)
        self.base = parts.matrix @ self.origin + form.offset
        rows, self.row_unit = self._scaled(parts.matrix, SHARPNESS)
        count, width = rows.shape
        self.columns = width + count + 1
        self.fixed = count + len(self.domain.budgets)
        own = sparse.hstack([rows, -sparse.eye_array(count, count + 1)], format="csr")
        excess = np.full(len(model.limits), width + count)
        limits, self.limit_unit = self._cut_rows(model.limits, excess)
        cuts, self.cut_unit = self._cut_rows(model.cuts, parts.width + model.cuts.piece)
        budgets = map(self._budget_row, self.domain.budgets)
        matrices, ends = zip((own, np.full(count, np.inf)), *budgets, limits, cuts, strict=True)
        self.matrix, self.ends = sparse.vstack(matrices, format="csr"), np.concatenate(ends)
        first = parts.width
        floors = opened((parts.floors - self.origin[first:]) / self.unit[first:])
        self.lower = np.append(np.full(first, -np.inf), floors)

    @cached_property
    def highs(self) -> Any:
        highs, matrix, count = new_highs(SETTINGS), self.matrix, len(self.base)
        upper, excesses = np.full(len(self.unit), np.inf), np.zeros(count + 1)
        highs.addVars(self.columns, np.append(self.lower, excesses), np.append(upper, excesses))
        lower = np.full(len(self.ends), -np.inf)
        lower[count : self.fixed] = self.ends[count : self.fixed]
        places = matrix.indptr[:-1], matrix.indices
        highs.addRows(len(lower), lower, self.ends, matrix.nnz, *places, matrix.data)
        self._restore_basis(highs)
        return highs

    def _units(self, unit: Array) -> Array:
        """Of each column. A piece's parts and its threshold share one."""
        parts, cuts = self.parts, self.model.cuts
        slopes = np.append(unit, np.zeros(len(parts.tails)))
        owned = replace(cuts, piece=parts.owners[cuts.piece])
        sizes = np.zeros(len(parts.whole))
        np.maximum.at(sizes, parts.owners, np.abs(self.origin[parts.width :]))
        each = piece_units(owned, slopes, sizes)
        each[each < FLAT] = np.median(each[each >= FLAT]) if (each >= FLAT).any() else 1.0
        return np.concatenate([unit, each[parts.tail_places], each[parts.owners]])

    def _scaled(self, matrix: Matrix, largest: float) -> tuple[Matrix, Array]:
        """In the columns' units, with each row's largest entry as given; and each row's unit."""
        lengths = np.diff(matrix.indptr)
        data = matrix.data * self.unit[matrix.indices]
        units = largest_of(data, lengths) / largest
        units[units == 0] = 1.0
        data /= np.repeat(units, lengths)
        return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape), units

    def _budget_row(self, variable: Variable) -> Block:
        own, span = self.unit[variable.span], variable.span
        left = (variable.total or 0.0) - self.origin[span].sum()
        entries = own / own.max(), counting(self.size)[span], [0, len(own)]
        return sparse.csr_array(entries, (1, self.columns)), np.array([left / own.max()])

    def _cut_rows(self, cuts: Cuts, columns: Indices) -> tuple[Block, Array]:
        """Each is at most its column. With their units."""
        hard, lengths = cuts is self.model.limits, cuts.lengths
        data = cuts.data * self.unit[cuts.columns]
        here = cuts.at(self.origin)
        units = largest_of(data, lengths)
        if hard:
            units = own = np.where(units > 0, units, np.abs(here).clip(1e-300)) / SHARPNESS
        else:
            own, here = self.unit[columns], here - self.origin[columns]
            units = np.maximum(units, own)
        ends = np.cumsum(lengths)
        data = np.insert(data / np.repeat(units, lengths), ends, -own / units)
        places = np.insert(cuts.columns, ends, columns), np.append(0, np.cumsum(lengths + 1))
        matrix = sparse.csr_array((data, *places), (len(cuts), self.columns))
        return (matrix, opened(-here / units).clip(-1e15)), units

    def _restore_basis(self, highs: Any) -> None:
        model, columns = self.model, self.columns
        if len(model.basic):
            rows = np.concatenate(
                [model.basic[columns:], model.limits.idle != TIGHT, model.cuts.idle != TIGHT]
            )
            statuses = (
                np.where(model.basic[:columns], BASIC, AT_LOWER),
                np.where(rows, BASIC, AT_UPPER),
            )
            set_basis(highs, *statuses)

    def keep_basis(self) -> None:
        """Put it into the model."""
        model, columns = self.model, self.highs.getNumCol()
        if not self.highs.getNumNz():
            return
        places, basic = (
            self.highs.getBasicVariables()[1],
            np.zeros(columns + self.highs.getNumRow(), bool),
        )
        basic[np.where(places < 0, columns - 1 - places, places)] = True
        model.basic, slack = np.split(basic, [columns + self.fixed])
        model.count_idle(slack)
        pivots = self.highs.getInfo().simplex_iteration_count
        many = pivots > L_SHAPED.many_pivots * (self.parts.width + self.fixed)
        if model.rough is None and many and pivots * self.matrix.nnz > L_SHAPED.dear_work:
            model.rough = True

    def solve(self, box: Interval, goal: Goal, unserved: bool = False) -> Solution | None:
        """Rows may exceed their limits only in the feasibility phase. With `unserved`, the
        feasibility cuts may too, and only that is minimised. None if there is no minimum."""
        highs, size, count = self.highs, self.size, len(self.base)
        ends = (opened((end - self.origin[:size]) / self.unit[:size]) for end in box)
        highs.changeColsBounds(size, counting(size), *ends)
        upper = opened((goal.limits - self.base) / self.row_unit).clip(-1e15)
        highs.changeRowsBounds(count, counting(count), np.full(count, -np.inf), upper)
        prices = np.append(
            goal.penalty * self.row_unit * goal.feasibility * (not unserved), unserved
        )
        free = np.append(np.full(count, goal.feasibility and goal.penalty.any()), unserved)
        excesses = len(self.unit) + counting(count + 1)
        highs.changeColsBounds(count + 1, excesses, 0.0 * free, np.where(free, np.inf, 0.0))
        costs = np.append((self.parts.matrix.T @ goal.weights) * self.unit, prices)
        unit = float(np.abs(costs).max() or 1.0) / COST_SCALE
        highs.changeColsCost(len(costs), counting(len(costs)), costs / unit)
        if not run_simplex(highs, self.context, size):
            return None
        found = highs.getSolution()
        steps = np.array(found.col_value)[: len(self.unit)] * self.unit
        return self.solution(steps, -unit * np.array(found.row_dual))

    def solution(self, steps: Array, duals: Array) -> Solution:
        """From the steps of the columns before the excesses, and the scaled rows' multipliers."""
        size, count, duals = self.size, len(self.base), duals.clip(0)
        point = self.origin + steps
        x, rounding = point[:size], SNAP * (np.abs(self.origin) + self.unit)[:size]
        for edge in (np.zeros(size), self.domain.lower, self.domain.upper):
            x = np.where(np.abs(x - edge) <= rounding, edge, x)
        limit_shares, shares = np.split(duals[self.fixed :], [len(self.limit_unit)])
        return Solution(
            x=x,
            values=self.base + self.parts.matrix @ steps,
            parts=point[self.parts.width :],
            multipliers=duals[:count] / self.row_unit,
            shares=shares / self.cut_unit,
            limit_shares=limit_shares / self.limit_unit,
        )
