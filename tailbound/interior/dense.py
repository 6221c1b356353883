"""Newton's equations in y, by Cholesky's factorisation.

    [H  Eᵀ] [Δy]   [r]
    [E  0 ] [Δp] = [e]

Each row of E is scaled to length 1, in units where H has a unit diagonal. Adding EᵀE to H then
changes nothing but makes it definite, and Δp comes from the Schur complement E H⁻¹ Eᵀ.
"""

import numpy as np
from scipy.linalg import lapack

from tailbound.arrays import Array, Matrix
from tailbound.csr import rows_of, with_entries
from tailbound.execution.waiting import Check
from tailbound.interior.hessian import add_products, assemble, diagonal_of
from tailbound.interior.jacobian import Curvature
from tailbound.problem.expressions.linear import dense

LEAST_SHIFT = 1e-15  # of the diagonal, added to it; iterative refinement takes it out again
SHIFT_GROWTH = 100.0  # each time that the factorisation fails
PANEL = 1024  # columns that are factorised between two looks at the clock


class Singular(Exception):
    """Newton's equations hold something that is not a number."""


def cholesky(matrix: Array, check: Check) -> Array:
    """The lower factor from the lower triangle, with the diagonal raised as little as it takes."""
    shift = LEAST_SHIFT
    while shift < 1:
        factor = np.array(matrix, order="F")
        diagonal_of(factor)[:] *= 1 + shift
        if _factorise(factor, check):
            return factor
        shift *= SHIFT_GROWTH
    raise Singular


def _factorise(matrix: Array, check: Check) -> bool:
    """In place, panel by panel from the left."""
    if len(matrix) <= 2 * PANEL:
        return bool(lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)[1] == 0)
    for start in range(0, len(matrix), PANEL):
        panel, below = slice(start, start + PANEL), slice(start + PANEL, None)
        for first in range(start, len(matrix), PANEL):
            rows = slice(first, first + PANEL)
            matrix[rows, panel] -= matrix[rows, :start] @ matrix[panel, :start].T
            check()
        matrix[panel, panel], failed = lapack.dpotrf(matrix[panel, panel], lower=True)
        if failed:
            return False
        if start + PANEL < len(matrix):
            matrix[below, panel] = _forward(matrix[panel, panel], matrix[below, panel].T).T
    return True


def _forward(factor: Array, right: Array, transposed: bool = False) -> Array:
    return np.asarray(lapack.dtrtrs(factor, right, lower=True, trans=int(transposed))[0])


class DenseSystem:
    def __init__(
        self, hessian: list[Curvature], equalities: Array | Matrix, floor: Array, check: Check
    ) -> None:
        """`floor` is added to the diagonal, for the variables that nothing else holds."""
        matrix = assemble(hessian, len(floor), check)
        diagonal = diagonal_of(matrix)
        diagonal[:] = np.abs(diagonal) + floor
        if not np.isfinite(diagonal).all():
            raise Singular
        lengths = np.sqrt((equalities * equalities) @ (1 / diagonal))
        self.row_scale = (lengths > 0) / np.maximum(lengths, 1e-300)
        if isinstance(equalities, np.ndarray):
            self.rows = equalities * self.row_scale[:, None]
        else:
            self.rows = with_entries(
                equalities, equalities.data * self.row_scale[rows_of(equalities)]
            )
        self.transpose = self.rows.T
        if len(lengths):
            add_products(matrix, self.rows)
        self.factor = cholesky(matrix, check)
        if len(lengths):
            self.reduced = _forward(self.factor, dense(self.transpose))
            schur = self.reduced.T @ self.reduced
            diagonal_of(schur)[lengths == 0] = 1.0
            self.schur = cholesky(schur, check)

    def solve(self, right: Array, excess: Array) -> tuple[Array, Array]:
        """Δy and Δp."""
        prices = excess * self.row_scale
        if len(prices):
            half = _forward(self.factor, right + self.transpose @ prices)
            prices = lapack.dpotrs(self.schur, half @ self.reduced - prices, lower=True)[0]
            half -= self.reduced @ prices
        else:
            half = _forward(self.factor, right)
        return _forward(self.factor, half, transposed=True), self.row_scale * prices
