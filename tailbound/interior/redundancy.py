"""Equalities that the others imply, such as the last balance of a network.

Their multipliers are not determined, so Newton's method lets them grow until the gradient is lost
in their rounding. A pivoted Cholesky factorisation of EEᵀ says which rows to suspect. One is
dropped only if a combination of the others gives its coefficients and its target, to rounding.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack

from tailbound.arrays import Array, Mask, Matrix
from tailbound.problem.expressions.linear import dense

MOST_ROWS = 2000  # that share all their variables; more go to a sparse system, which copes
SUSPECT = 1e-10  # a pivot, for rows of length 1
SAME = 1e-12  # of the terms of the combination


def needed_rows(matrix: Array | Matrix, targets: Array, radius: Array) -> Mask:
    needed = np.ones(len(targets), bool)
    if len(targets) < 2:
        return needed
    used = matrix != 0
    shared = np.flatnonzero(used @ (used.sum(axis=0) == 1).astype(float) == 0)
    if not 2 <= len(shared) <= MOST_ROWS:
        return needed
    rows = matrix[shared] * radius
    rows = sparse.csr_array(rows) if sparse.issparse(rows) else rows
    gram = dense(rows @ rows.T)
    lengths = np.sqrt(gram.diagonal().clip(1e-300))
    factor, order, rank, _ = lapack.dpstrf(gram / lengths / lengths[:, None], SUSPECT, lower=True)
    kept, suspects = np.split(order - 1, [rank])
    if not (rank and len(suspects)):
        return needed
    left = np.c_[dense(rows[suspects]), targets[shared][suspects]]
    size = np.abs(left).sum(axis=1)
    for _ in range(2):  # the second time refines the first
        products = (rows[kept] @ left[:, :-1].T) / lengths[kept, None]
        times = cho_solve((factor[:rank, :rank], True), products, check_finite=False).T
        times /= lengths[kept]
        left -= np.c_[times @ rows[kept], times @ targets[shared][kept]]
        size += np.abs(times) @ lengths[kept]
    needed[shared[suspects]] = ~(np.abs(left).max(axis=1) <= SAME * size)
    return needed
