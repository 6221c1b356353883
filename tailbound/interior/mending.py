"""Take rounding out of the linear rows, at the point itself.

A step from the centre has the centre's rounding, which wide bounds make far larger than the
point's own. A row that was left out as implied has that of all the others. And where flows vanish,
so does what their balances allow. With A the equalities and the broken rows, and e their excess:

    Δx = argmin Σ Δxⱼ²/Dⱼ   subject to   A Δx = −e

Dⱼ is a variable's size times its distance from its bounds, so one on a bound stays there.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Mask, Matrix
from tailbound.csr import row_sums
from tailbound.execution.waiting import Check
from tailbound.interior.dense import Singular
from tailbound.interior.jacobian import Basis, Curvature, Jacobian, Term
from tailbound.interior.program import cheapest_system
from tailbound.interior.redundancy import equalities_of
from tailbound.problem.model import Problem

CLEAN = 1e-14  # of a row's terms: an excess that is left alone
FLOOR = 1e-6  # of its radius, that a variable counts for among those terms at least
ROUNDING = 1e-9  # of its terms within the radii: a larger excess is no rounding
NEAR = 30.0  # times the largest such share: a variable this near its bound is put on it
ROUNDS = 4


@dataclass(frozen=True)
class _Rows:
    """matrix @ x + offset ≤ 0, or = 0 where `equal`."""

    matrix: Matrix
    offset: Array
    equal: Mask

    def excess(self, x: Array) -> Array:
        values = self.matrix @ x + self.offset
        return np.asarray(np.where(self.equal, values, values.clip(0)))

    def worst(self, x: Array, sizes: Array) -> float:
        """As a share of its row's terms, for variables of these sizes."""
        terms = row_sums(self.matrix, np.abs(self.matrix.data) * sizes[self.matrix.indices])
        shares = np.abs(self.excess(x)) / (terms + np.abs(self.offset)).clip(1e-300)
        return float(np.where(self.offset > -np.inf, shares, 0.0).max(initial=0.0))


def mended(problem: Problem, x: Array, limits: Array, radius: Array, check: Check) -> Array | None:
    """None where there is no need, or it does not help."""
    form, (low, high) = problem.form, problem.domain.hull
    if not (plain := ~form.has_pieces & (limits < np.inf)).any():
        return None
    rows = _Rows(
        form.linear, np.where(plain, form.offset - limits, -np.inf), np.zeros(len(plain), bool)
    )
    sizes, least, best = np.abs(x) + radius, rows.worst(x, np.abs(x) + FLOOR * radius), None
    if not (least > CLEAN and (worst := rows.worst(x, sizes)) < ROUNDING):
        return None
    rows = _with_equalities(problem, rows, limits)
    for ball in problem.domain.balls:
        sizes[ball.span] = 0.0
    held, near = rows.equal.copy(), NEAR * worst * sizes
    for _ in range(ROUNDS):
        x = np.where(x - low < near, low, np.where(high - x < near, high, x))
        excess = rows.excess(x)
        most = np.argsort(-excess * ~held)[: len(x)]  # more would only repeat each other
        held[most] |= excess[most] > 0
        ease = np.minimum(np.minimum(x - low, high - x), sizes) * sizes
        try:
            x = np.clip(x - _least_change(rows.matrix[held], excess[held], ease, check), low, high)
        except Singular:
            break
        if (now := rows.worst(x, np.abs(x) + FLOOR * radius)) < least:
            least, best = now, x
        if not least > CLEAN:
            break
    return best


def _with_equalities(problem: Problem, rows: _Rows, limits: Array) -> _Rows:
    """One row for each pair of mirrors, and one for each budget."""
    (first, mirrors), budgets = equalities_of(problem, limits), problem.domain.budgets
    kept, equal = rows.offset > -np.inf, rows.equal.copy()
    kept[mirrors], equal[first] = False, True
    sums = np.zeros((len(budgets), problem.domain.size))
    for row, budget in zip(sums, budgets, strict=True):
        row[budget.span] = 1.0
    return _Rows(
        sparse.vstack([rows.matrix[kept], sparse.csr_array(sums)], format="csr"),
        np.append(rows.offset[kept], [-(budget.total or 0.0) for budget in budgets]),
        np.append(equal[kept], np.ones(len(budgets), bool)),
    )


def _least_change(matrix: Matrix, excess: Array, ease: Array, check: Check) -> Array:
    free, change = np.flatnonzero(ease > 0), np.zeros(len(ease))
    matrix = matrix[:, free]
    if (live := row_sums(matrix, np.abs(matrix.data)) > 0).any():
        every = Term(Basis(None, slice(0, len(free))), None, np.ones(len(free)))
        hessian, rows = [Curvature(Jacobian(len(free), (every,)), 1 / ease[free])], matrix[live]
        system = cheapest_system(hessian, rows)(hessian, rows, np.zeros(len(free)), check)
        change[free] = system.solve(np.zeros(len(free)), excess[live])[0]
    return change
