"""The Hessian as a dense matrix: Σ Jᵀ diag(d) J, with one product for each basis."""

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from tailbound.arrays import Array, Matrix
from tailbound.csr import rows_of
from tailbound.execution.waiting import Check
from tailbound.interior.jacobian import Basis, Curvature, Term, tally
from tailbound.problem.expressions.linear import dense

BLOCK_CELLS = 2**15  # of a basis, scaled at once: they stay in a core's cache
NEARLY_ALL = 0.8  # of the variables: a basis this wide is padded, and added to H in place
LEAST_BLOCK = 512  # rows, so that the product runs at full speed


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


def diagonal_of(matrix: Array) -> Array:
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
        diagonal_of(total)[columns] += weights
    elif basis.factors:
        for rows, narrow, mix in basis.factors:
            own = _gram(narrow, weights[rows], negative, check)
            if isinstance(mix, np.ndarray):
                total[columns, columns][mix[:, None], mix] += own
            else:
                own += np.tril(own, -1).T
                total[columns, columns] += (mix.T @ (mix.T @ own.T).T).T
    elif basis.pairs is not None:
        total[columns, columns] += (basis.pairs @ weights).reshape(basis.width, -1).T
    elif not isinstance(matrix, np.ndarray):
        gram = (basis.transpose @ (sparse.diags_array(weights) @ matrix)).tocoo()
        total[columns, columns][gram.row, gram.col] += gram.data
    elif basis.width < NEARLY_ALL * len(total):
        total[columns, columns] += _gram(matrix, weights, negative, check)
    else:
        roots, step = np.sqrt(np.abs(weights)), max(LEAST_BLOCK, BLOCK_CELLS // basis.width)
        scaled = np.empty((min(step, len(matrix)), len(total)))
        scaled[:, : columns.start] = scaled[:, columns.stop :] = 0.0
        for at in range(0, len(matrix), step):
            block = scaled[: len(matrix) - at]
            np.multiply(matrix[at : at + step], roots[at : at + step, None], out=block[:, columns])
            add_products(total, block, -1.0 if negative else 1.0)
            check()


def _gram(matrix: Array, weights: Array, negative: bool, check: Check) -> Array:
    """Its lower triangle."""
    total = np.zeros((matrix.shape[1],) * 2, order="F")
    _add_gram(total, Basis(matrix, slice(0, len(total))), weights, negative, check)
    return total


def add_products(total: Array, rows: Array | Matrix, factor: float = 1.0) -> None:
    """Add factor · rowsᵀ rows to the lower triangle of a matrix in Fortran's order."""
    if (
        isinstance(rows, np.ndarray)
        or np.square(np.diff(rows.indptr), dtype=float).sum() > total.size
    ):
        blas.dsyrk(factor, dense(rows).T, 1.0, total, lower=True, overwrite_c=True)
    else:
        gram = rows.T @ rows
        total[gram.indices, rows_of(gram)] += factor * gram.data
