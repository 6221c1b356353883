"""Newton's equations in y, by Cholesky's factorisation.

    [H  Eᵀ] [Δy]   [r]
    [E  0 ] [Δp] = [e]

Each row of E is scaled to length 1, in units where H has a unit diagonal. Adding EᵀE to H then
changes nothing but makes it definite, and Δp comes from the Schur complement E H⁻¹ Eᵀ.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from tailbound.arrays import Array, Matrix
from tailbound.interior.jacobian import Basis, Curvature, Term, tally
from tailbound.problem.expressions.linear import dense

LEAST_SHIFT = 1e-15  # of the diagonal, added to it; iterative refinement takes it out again
SHIFT_GROWTH = 100.0  # each time that the factorisation fails
BLOCK_CELLS = 2**15  # of a basis, scaled at once: they stay in a core's cache
NEARLY_ALL = 0.8  # of the variables: a basis this wide is padded, and added to H in place
LEAST_BLOCK = 512  # rows, so that the product runs at full speed
PANEL = 1024  # columns that are factorised between two looks at the clock

Check = Callable[[], None]


class Singular(Exception):
    """Newton's equations hold something that is not a number."""


def assemble(hessian: list[Curvature], size: int, check: Check) -> Array:
    """Only its lower triangle is complete."""
    total = np.zeros((size, size), order="F")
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
        _add_gram(total, basis, weights, negative, check)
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


def _add_gram(total: Array, basis: Basis, weights: Array, negative: bool, check: Check) -> None:
    matrix, columns = basis.matrix, basis.columns
    if matrix is None:
        _diagonal(total)[columns] += weights
    elif not isinstance(matrix, np.ndarray):
        gram = (basis.transpose @ (sparse.diags_array(weights) @ matrix)).tocoo()
        total[columns, columns][gram.row, gram.col] += gram.data
    elif basis.width < NEARLY_ALL * len(total):
        own = np.zeros((basis.width, basis.width), order="F")
        _add_gram(own, Basis(matrix, slice(0, basis.width)), weights, negative, check)
        total[columns, columns] += own
    else:
        roots, step = np.sqrt(np.abs(weights)), max(LEAST_BLOCK, BLOCK_CELLS // basis.width)
        scaled = np.empty((min(step, len(matrix)), len(total)))
        scaled[:, : columns.start] = scaled[:, columns.stop :] = 0.0
        for at in range(0, len(matrix), step):
            block = scaled[: len(matrix) - at]
            np.multiply(matrix[at : at + step], roots[at : at + step, None], out=block[:, columns])
            _add_products(total, block, -1.0 if negative else 1.0)
            check()


def _add_products(total: Array, rows: Array, factor: float = 1.0) -> None:
    """Add factor · rowsᵀ rows to the lower triangle of a matrix in Fortran's order."""
    blas.dsyrk(factor, rows.T, 1.0, total, lower=True, overwrite_c=True)


def cholesky(matrix: Array, check: Check) -> Array:
    """The lower factor from the lower triangle, with the diagonal raised as little as it takes."""
    shift = LEAST_SHIFT
    while shift < 1:
        factor = np.array(matrix, order="F")
        _diagonal(factor)[:] *= 1 + shift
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
        rows = dense(equalities)
        lengths = np.sqrt(np.square(rows / np.sqrt(diagonal)).sum(axis=1))
        self.row_scale = (lengths > 0) / np.maximum(lengths, 1e-300)
        self.rows = rows = rows * self.row_scale[:, None]
        if len(rows):
            _add_products(matrix, rows)
        self.factor = cholesky(matrix, check)
        if len(rows):
            self.reduced = _forward(self.factor, rows.T)
            schur = self.reduced.T @ self.reduced
            _diagonal(schur)[lengths == 0] = 1.0
            self.schur = cholesky(schur, check)

    def solve(self, right: Array, excess: Array) -> tuple[Array, Array]:
        """Δy and Δp."""
        prices = excess * self.row_scale
        if len(prices):
            half = _forward(self.factor, right + prices @ self.rows)
            prices = lapack.dpotrs(self.schur, half @ self.reduced - prices, lower=True)[0]
            half -= self.reduced @ prices
        else:
            half = _forward(self.factor, right)
        return _forward(self.factor, half, transposed=True), self.row_scale * prices
