"""Newton's equations in y, by Cholesky's factorisation.

    [H  Eᵀ] [Δy]   [r]
    [E  0 ] [Δp] = [e]

H is scaled to a unit diagonal. Adding EᵀE to it changes nothing but makes it definite, and Δp then
comes from the Schur complement E H⁻¹ Eᵀ.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tailbound.arrays import Array, Matrix
from tailbound.interior.jacobian import Basis, Curvature, Term, tally
from tailbound.problem.expressions.linear import dense

LEAST_SHIFT = 1e-15  # added to a unit diagonal; iterative refinement takes it out again
SHIFT_GROWTH = 100.0  # each time that the factorisation fails
BLOCK_CELLS = 2**15  # of a basis, scaled at once: they stay in a core's cache
MOST_AT_ONCE = 2**21  # cells of one that needs no scaling, between two looks at the clock
LEAST_BLOCK = 512  # rows, so that the product runs at full speed
PANEL = 1024  # columns that are factorised between two looks at the clock

Check = Callable[[], None]


class Singular(Exception):
    """Newton's equations hold something that is not a number."""


def assemble(hessian: list[Curvature], size: int, check: Check) -> Array:
    total = np.zeros((size, size))
    diagonals: dict[tuple[Basis, bool], Array] = {}
    for part in hessian:
        terms, weights = part.left.terms, part.weights
        if part.right is not None:
            for a in terms:
                for b in part.right.terms:
                    total[a.basis.columns, b.basis.columns] += _cross(a, b, weights)
            continue
        negative = bool(np.minimum.reduce(weights) < 0)
        for k, a in enumerate(terms):
            key, own = (a.basis, negative), a.summed(weights * a.scale * a.scale)
            diagonals[key] = diagonals[key] + own if key in diagonals else own
            for b in terms[:k]:
                block = _cross(a, b, weights)
                total[a.basis.columns, b.basis.columns] += block
                total[b.basis.columns, a.basis.columns] += block.T
    for (basis, negative), weights in diagonals.items():
        _add_gram(total[basis.columns, basis.columns], basis, weights, negative, check)
    return total


def _diagonal(matrix: Array) -> Array:
    """A view that can be written to."""
    view = matrix.diagonal()
    view.flags.writeable = True
    return view


def _cross(a: Term, b: Term, weights: Array) -> Array:
    if a.basis.count < b.basis.count:
        return _cross(b, a, weights).T
    products = weights * a.scale * b.scale
    if b.basis.count == 1:
        pairs = a.summed(products)[None]
    else:
        pairs = tally(b.rows, a.rows, products, (b.basis.count, a.basis.count))
    return dense(b.basis.combined(a.basis.combined(pairs).T))


def _add_gram(block: Array, basis: Basis, weights: Array, negative: bool, check: Check) -> None:
    matrix = basis.matrix
    if matrix is None:
        _diagonal(block)[:] += weights
    elif not isinstance(matrix, np.ndarray):
        block += (basis.transpose @ (sparse.diags_array(weights) @ matrix)).toarray()
    elif (weights == weights[0]).all() and matrix.size <= MOST_AT_ONCE:
        block += weights[0] * (matrix.T @ matrix)
    else:
        roots, step = np.sqrt(np.abs(weights)), max(LEAST_BLOCK, BLOCK_CELLS // basis.width)
        for at in range(0, len(matrix), step):
            scaled = matrix[at : at + step] * roots[at : at + step, None]
            (np.subtract if negative else np.add)(block, scaled.T @ scaled, out=block)
            check()


def cholesky(matrix: Array, check: Check) -> Array:
    """The lower factor of a matrix with a diagonal of about 1, shifted as little as it takes."""
    shift = LEAST_SHIFT
    while shift < 1:
        factor = np.array(matrix.T, order="F")
        _diagonal(factor)[:] += shift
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
        diagonal = _diagonal(matrix)
        diagonal[:] = np.abs(diagonal) + floor
        if not np.isfinite(diagonal).all():
            raise Singular
        self.scale = 1 / np.sqrt(diagonal)
        matrix *= self.scale
        matrix *= self.scale[:, None]
        rows = dense(equalities) * self.scale
        self.row_scale = 1 / np.maximum(np.sqrt((rows * rows).sum(axis=1)), 1e-300)
        self.rows = rows = rows * self.row_scale[:, None]
        if len(rows):
            matrix += np.dot(rows.T, rows)
        self.factor = cholesky(matrix, check)
        if len(rows):
            self.reduced = _forward(self.factor, rows.T)
            schur = self.reduced.T @ self.reduced
            self.unit = 1 / np.maximum(np.sqrt(schur.diagonal()), 1e-150)
            self.schur = cholesky(schur * self.unit * self.unit[:, None], check)

    def solve(self, right: Array, excess: Array) -> tuple[Array, Array]:
        """Δy and Δp."""
        right, prices = right * self.scale, excess * self.row_scale
        if len(prices):
            half = _forward(self.factor, right + prices @ self.rows)
            unmet = self.unit * (half @ self.reduced - prices)
            prices = self.unit * lapack.dpotrs(self.schur, unmet, lower=True)[0]
            half -= self.reduced @ prices
        else:
            half = _forward(self.factor, right)
        return self.scale * _forward(self.factor, half, transposed=True), self.row_scale * prices
