"""Whether a symmetric matrix is positive semidefinite, and its factor if so."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from tailbound.arrays import Matrix
from tailbound.problem.expressions.node import Constant


def is_semidefinite(matrix: Matrix) -> bool:
    """To rounding, judged against each row's own diagonal so that units do not matter."""
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or abs(matrix[diagonal == 0]).sum() or not np.isfinite(diagonal).all():
        return False
    shift = np.where(diagonal > 0, diagonal * 1e-13 * (100 + len(diagonal)), 1)
    if sparse.issparse(matrix):
        return _eliminated(matrix + sparse.diags_array(shift)) is not None
    shifted = matrix.copy()
    np.fill_diagonal(shifted, diagonal + shift)
    return bool(lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1] == 0)


def factor_of(matrix: Matrix) -> Matrix:
    """F with FᵀF = matrix. That of a sparse definite matrix is sparse."""
    if sparse.issparse(matrix) and (factors := _eliminated(matrix)):
        upper = sparse.diags_array(factors.U.diagonal() ** -0.5) @ factors.U
        return sparse.csr_array(sparse.csc_array(upper)[:, factors.perm_c])
    scale = np.sqrt(matrix.diagonal())
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(Constant(matrix).array / np.outer(scale, scale))
    kept = values > np.finfo(float).eps * values[-1]
    kept[-1] = True
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale


def _eliminated(matrix: Matrix) -> Any:
    """Elimination down the diagonal gives LDLᵀ, and D has the signs of the eigenvalues. None
    unless all are positive."""
    try:
        factors = splu(
            sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    symmetric = (factors.perm_r == factors.perm_c).all()
    return factors if symmetric and (factors.U.diagonal() > 0).all() else None
