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
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tailbound.arrays import AnyArray, Array, Indices, Mask, Matrix
from tailbound.certificates.tolerances import FEASIBLE
from tailbound.csr import combined, largest_of, row_sums
from tailbound.execution.context import Context
from tailbound.oracles.cuts import BALL, Cuts
from tailbound.problem.intervals import Interval
from tailbound.problem.recourse.simplex import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    counting,
    set_basis,
)
from tailbound.problem.sets import Variable
from tailbound.refinement.cutting_planes.parts import Parts
from tailbound.refinement.cutting_planes.settings import L_SHAPED, REGION
from tailbound.refinement.cutting_planes.simplex import run_simplex, start_highs
from tailbound.refinement.goal import Goal

COST_SCALE = 1e3  # so that HiGHS's tolerance on slopes is finer than the proof's
FARTHEST = 1e15  # in local units; HiGHS takes 1e20 for infinity
LEAST_ROW_UNIT = 1e-8  # of the row's value
LEAST_PIECE_UNIT = 1e-10  # of the piece's value
TIGHT = -1  # the `idle` of a cut whose row is not basic
SHARPNESS = 100.0  # of the rows and the feasibility cuts, so that they hold more closely than cuts
SNAP = 1e-13  # of a variable and its unit: so near to zero or to a bound, it is there


class Rows(NamedTuple):
    data: Array
    columns: AnyArray
    lengths: Indices
    ends: Array  # upper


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
        self.cuts = self.cuts.only(self.cuts.idle <= REGION.most_idle)


def empty_model(size: int) -> Model:
    return Model(Cuts(size), Cuts(size), [], Cuts(size))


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
        self.base = self._rows_at(self.origin) + form.offset
        count, width = parts.matrix.shape
        self.columns, self.fixed = width + count + 1, count + len(self.domain.budgets)
        own, self.row_unit = self._own_rows()
        excess = np.full(len(model.limits), width + count)
        limits, self.limit_unit = self._cut_rows(model.limits, excess)
        cuts, self.cut_unit = self._cut_rows(model.cuts, parts.width + model.cuts.piece)
        blocks = own, *map(self._budget_row, self.domain.budgets), limits, cuts
        data, columns, lengths, self.ends = map(np.concatenate, zip(*blocks, strict=True))
        self._entries = data, columns.astype(np.int32), np.append(0, lengths.cumsum(dtype=np.int32))
        first = parts.width
        floors = _opened((parts.floors - self.origin[first:]) / self.unit[first:])
        self.lower = np.append(np.full(first, -np.inf), floors)

    @cached_property
    def matrix(self) -> Matrix:
        return sparse.csr_array(self._entries, (len(self.ends), self.columns))

    @cached_property
    def highs(self) -> Any:
        data, columns, starts = self._entries
        highs, count = start_highs(self.context, len(data)), len(self.base)
        upper, excesses = np.full(len(self.unit), np.inf), np.zeros(count + 1)
        highs.addVars(self.columns, np.append(self.lower, excesses), np.append(upper, excesses))
        lower = np.full(len(self.ends), -np.inf)
        lower[count : self.fixed] = self.ends[count : self.fixed]
        highs.addRows(len(lower), lower, self.ends, len(data), starts[:-1], columns, data)
        self._restore_basis(highs)
        return highs

    def _units(self, unit: Array) -> Array:
        """Of each column. A piece's parts and its threshold share one: the median of the changes
        that its cuts show over a unit step. A piece with no slope takes the others' median."""
        parts, cuts = self.parts, self.model.cuts
        steps, each = np.append(unit, np.zeros(len(parts.tails))), np.zeros(len(parts.whole))
        changes = largest_of(cuts.data * steps[cuts.columns], cuts.lengths)
        owners, changes = parts.owners[cuts.piece[changes > 0]], changes[changes > 0]
        counts = np.bincount(owners, minlength=len(each))
        middle = (counts.cumsum() - (counts + 1) // 2)[counts > 0]
        each[counts > 0] = changes[np.lexsort((changes, owners))][middle]
        np.maximum.at(each, parts.owners, LEAST_PIECE_UNIT * np.abs(self.origin[parts.width :]))
        if not each.all():
            each[each == 0] = np.median(each[each > 0]) if each.any() else 1.0
        return np.concatenate([unit, each[parts.tail_places], each[parts.owners]])

    def _rows_at(self, point: Array) -> Array:
        """Less their constants."""
        matrix = self.parts.matrix
        return row_sums(matrix, matrix.data * point[matrix.indices])

    def _own_rows(self) -> tuple[Rows, Array]:
        """The problem's, each less its excess. With their units."""
        matrix, count = self.parts.matrix, len(self.base)
        data, lengths = matrix.data * self.unit[matrix.indices], np.diff(matrix.indptr)
        units = (
            np.maximum(largest_of(data, lengths), LEAST_ROW_UNIT * np.abs(self.base)) / SHARPNESS
        )
        units[units == 0] = 1.0
        rows = Rows(data / units.repeat(lengths), matrix.indices, lengths, np.full(count, np.inf))
        return _less(rows, np.ones(count), len(self.unit) + np.arange(count)), units

    def _budget_row(self, variable: Variable) -> Rows:
        own, span = self.unit[variable.span], variable.span
        left = np.array([(variable.total or 0.0) - self.origin[span].sum()])
        return Rows(
            own / own.max(), counting(self.size)[span], np.array([len(own)]), left / own.max()
        )

    def _cut_rows(self, cuts: Cuts, columns: Indices) -> tuple[Rows, Array]:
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
        ends = _opened(-here / units).clip(-FARTHEST)
        rows = Rows(data / units.repeat(lengths), cuts.columns, lengths, ends)
        return _less(rows, own / units, columns), units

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

    @property
    def dear(self) -> bool:
        """Whether the last solve took more pivots than a rough solution would be worth."""
        pivots = self.highs.getInfo().simplex_iteration_count
        many = pivots > L_SHAPED.many_pivots * (self.parts.width + self.fixed)
        return bool(many and pivots * self.highs.getNumNz() > L_SHAPED.dear_work)

    def solve(self, box: Interval, goal: Goal, unserved: bool = False) -> Solution | None:
        """Rows may exceed their limits only in the feasibility phase. With `unserved`, the
        feasibility cuts may too, and only that is minimised. None if there is no minimum."""
        highs, size, count = self.highs, self.size, len(self.base)
        ends = (_opened((end - self.origin[:size]) / self.unit[:size]) for end in box)
        highs.changeColsBounds(size, counting(size), *ends)
        upper = _opened((goal.limits - self.base) / self.row_unit).clip(-FARTHEST)
        highs.changeRowsBounds(count, counting(count), np.full(count, -np.inf), upper)
        prices = np.append(
            goal.penalty * self.row_unit * goal.feasibility * (not unserved), unserved
        )
        free = np.append(np.full(count, goal.feasibility and goal.penalty.any()), unserved)
        excesses = len(self.unit) + counting(count + 1)
        highs.changeColsBounds(count + 1, excesses, 0.0 * free, np.where(free, np.inf, 0.0))
        costs = np.append(combined(goal.weights, self.parts.matrix) * self.unit, prices)
        unit = float(np.abs(costs).max() or 1.0) / COST_SCALE
        if not all(
            np.isfinite(each).all() for each in (costs / unit, self.origin, self._entries[0])
        ):
            return None  # HiGHS's ratio test never ends on what is not a number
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
            values=self.base + self._rows_at(steps),
            parts=point[self.parts.width :],
            multipliers=duals[:count] / self.row_unit,
            shares=shares / self.cut_unit,
            limit_shares=limit_shares / self.limit_unit,
        )


def _less(rows: Rows, entries: Array, columns: Indices) -> Rows:
    """Each row, less its entry times its column."""
    last = np.cumsum(rows.lengths + 1) - 1
    data, places = np.empty(len(rows.data) + len(last)), np.empty(len(rows.data) + len(last), int)
    before = np.ones(len(data), bool)
    before[last], data[last], places[last] = False, -entries, columns
    data[before], places[before] = rows.data, rows.columns
    return Rows(data, places, rows.lengths + 1, rows.ends)


def _opened(ends: Array) -> Array:
    return np.where(np.abs(ends) < FARTHEST, ends, np.copysign(np.inf, ends))
