"""Newton's equations for many variables: a sparse matrix, with a dense border.

Rows with few entries go into the sparse Hessian S. The wide rows U, such as a table's scenarios,
keep unknowns of their own, v = D U Δy:

    [S  Eᵀ   Uᵀ ] [Δy]   [r]
    [E  0    0  ] [Δp] = [e]
    [U  0  −D⁻¹ ] [v ]   [0]

SuperLU factorises the sparse corner, and what is left is as small as the border. A variable that
only wide rows hold, such as a threshold, joins the border.
"""

import warnings

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve
from scipy.sparse.linalg import splu

from tailbound.arrays import Array, Mask, Matrix
from tailbound.execution.waiting import patiently
from tailbound.interior.dense import Check, Singular
from tailbound.interior.jacobian import Curvature, shifted
from tailbound.problem.expressions.linear import dense

SHIFT = 1e-13  # on the equilibrated diagonal; iterative refinement takes it out again
BARE_SHIFT = 1e-7  # for a variable that has no curvature of its own in the corner
REFINEMENTS = 2
PIVOT_THRESHOLD = 0.01  # a diagonal pivot is kept down to this share of its column's largest
SOLVED_TOGETHER = 2**18  # cells of the border
SPARSE_PENALTY = 30  # a sparse operation takes about as long as this many in a dense product


def _wide(lengths: Array, size: int) -> Mask:
    """The rows that would add more entries to S than their column of the border has."""
    return np.asarray(lengths * lengths > 10 * size)


def _lengths(part: Curvature) -> Array:
    """About how many entries each row has."""
    total = np.zeros(part.left.count)
    for term in (part.right or part.left).terms:
        matrix = term.basis.matrix
        if matrix is None or isinstance(matrix, np.ndarray):
            total += (term.scale != 0) * (1 if matrix is None else term.basis.width)
        else:
            total += (term.scale != 0) * np.diff(sparse.csr_array(matrix).indptr)[term.rows]
    return total


def pays(hessian: list[Curvature], equalities: Array | Matrix) -> bool:
    """Whether this takes fewer operations than the dense factorisation."""
    (count, size), border, entries = equalities.shape, 0, 0.0
    for part in hessian:
        lengths = _lengths(part)
        wide = _wide(lengths, size) & (part.right is None)
        border += int(wide.sum())
        entries += float(lengths[~wide] @ lengths[~wide]) if part.right is None else lengths.sum()
    entries += equalities.size + size
    own = (size + count) * 2 * border**2 + border**3 + SPARSE_PENALTY * entries * (border + 300)
    return bool(own < size**2 * (size / 3 + border + 2 * count))


class BorderedSystem:
    def __init__(
        self, hessian: list[Curvature], equalities: Array | Matrix, floor: Array, check: Check
    ) -> None:
        self.size = size = len(floor)
        equalities = sparse.csr_array(equalities)
        self.spread = _wide(np.diff(equalities.indptr), size)  # equalities that join the border
        square, rows, weights = _split(hessian, size)
        narrow = equalities[~self.spread]
        bare = square.diagonal() == 0
        self.loose = bare & (abs(narrow).sum(axis=0) == 0)
        self.loose &= self.loose.sum() <= len(rows) + self.spread.sum()
        square = square + sparse.diags_array(floor)
        diagonal = np.abs(square.diagonal()) + bare * (np.abs(weights) @ (rows * rows))
        if not np.isfinite(diagonal).all():
            raise Singular
        self.scale = 1 / np.sqrt(diagonal)
        columns = sparse.diags_array(self.scale)
        narrow = narrow @ columns
        self.row_scale = 1 / np.sqrt(narrow.power(2).sum(axis=1)).clip(1e-300)
        narrow = sparse.diags_array(self.row_scale) @ narrow
        held = columns @ square @ columns + sparse.diags_array(self.loose + SHIFT)
        self.corner = sparse.block_array([[held, narrow.T], [narrow, None]], format="csc")
        shifts = np.append(BARE_SHIFT * (bare & ~self.loose), np.full(narrow.shape[0], -SHIFT))
        self._factorise(sparse.csc_array(self.corner + sparse.diags_array(shifts)), check)

        rows = np.vstack([rows, equalities[self.spread].toarray()]) * self.scale
        free = rows[:, self.loose]
        self.border = np.zeros((len(rows) + free.shape[1], self.corner.shape[0]))
        self.border[: len(rows), :size] = rows * ~self.loose
        softness = np.append(-1 / weights, np.zeros(self.spread.sum()))
        own = (floor * self.scale**2)[self.loose] + SHIFT
        self.tip = np.block([[np.diag(softness), free], [free.T, np.diag(own)]])
        self.wide = len(weights)
        self._reduce(check)

    def _factorise(self, matrix: Matrix, check: Check) -> None:
        try:
            self.factors = patiently(
                lambda: splu(
                    matrix, "MMD_AT_PLUS_A", PIVOT_THRESHOLD, options={"SymmetricMode": True}
                ),
                check,
            )
        except RuntimeError as error:
            raise Singular from error

    def _reduce(self, check: Check) -> None:
        """Factorise the border's Schur complement."""
        self.solved = np.empty(self.border.shape)
        step = max(1, SOLVED_TOGETHER // self.border.shape[1])
        for at in range(0, len(self.border), step):
            self.solved[at : at + step] = self.factors.solve(self.border[at : at + step].T).T
            check()
        schur = self.tip - patiently(lambda: self.solved @ self.border.T, check)
        if not np.isfinite(schur).all():
            raise Singular
        self.unit = 1 / np.sqrt(np.abs(schur.diagonal()).clip(1e-300))
        self.unit[len(schur) - self.loose.sum() :] = 1.0
        schur *= self.unit * self.unit[:, None]
        np.einsum("ii->i", schur)[:] *= 1 + SHIFT
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            self.schur = patiently(lambda: lu_factor(schur, True, False), check)

    def solve(self, right: Array, excess: Array) -> tuple[Array, Array]:
        """Δy and Δp."""
        right = right * self.scale
        first = np.append(right * ~self.loose, excess[~self.spread] * self.row_scale)
        second = np.concatenate([np.zeros(self.wide), excess[self.spread], right[self.loose]])
        inner, outer = np.zeros(len(first)), np.zeros(len(second))
        unmet, unmet_outer = first, second
        for attempt in range(1 + REFINEMENTS):
            if attempt:
                unmet = first - self.corner @ inner - outer @ self.border
                unmet_outer = second - self.border @ inner - self.tip @ outer
            part = self.factors.solve(unmet)
            if len(outer):
                left = self.unit * (unmet_outer - self.border @ part)
                change = self.unit * lu_solve(self.schur, left, check_finite=False)
                outer, part = outer + change, part - change @ self.solved
            inner += part
        y, prices = inner[: self.size], np.empty(len(excess))
        prices[~self.spread] = inner[self.size :] * self.row_scale
        prices[self.spread], y[self.loose] = np.split(outer[self.wide :], [self.spread.sum()])
        return y * self.scale, prices


def _split(hessian: list[Curvature], size: int) -> tuple[Matrix, Array, Array]:
    """S, U and D."""
    square, rows, weights = sparse.csr_array((size, size)), [np.zeros((0, size))], [np.zeros(0)]
    for part in hessian:
        if not part.left.terms or not (part.right or part.left).terms:
            continue
        basis, wide = part.left.as_basis(), _wide(_lengths(part), size) & (part.right is None)
        assert basis.matrix is not None
        if (kept := wide & (np.abs(part.weights) > 1e-300)).any():
            rows.append(np.zeros((kept.sum(), size)))
            rows[-1][:, basis.columns] = dense(basis.matrix[kept])
            weights.append(part.weights[kept])
        if not wide.all():
            left = right = shifted(basis.matrix[~wide], basis.columns.start, size)
            if part.right is not None:
                other = part.right.as_basis()
                right = shifted(other.matrix, other.columns.start, size)
            square = square + left.T @ (sparse.diags_array(part.weights[~wide]) @ right)
    return square, np.vstack(rows), np.concatenate(weights)
