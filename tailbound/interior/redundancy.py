"""Equalities that the others imply, such as the last balance of a network, or that two
inequalities make.

Their multipliers are not determined, so Newton's method lets them grow until the gradient is lost
in their rounding. A Cholesky factorisation of EEᵀ says which rows to suspect. One is
dropped only if a combination of the others gives its coefficients and its target, to rounding.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack

from tailbound.arrays import Array, Indices, Mask, Matrix
from tailbound.execution.waiting import Check
from tailbound.interior.dense import Singular
from tailbound.interior.sparse_lu import SparseLU, definite, in_order
from tailbound.problem.expressions.linear import dense
from tailbound.problem.model import Problem

FEW_ROWS = 500  # that share all their variables, up to which a dense factorisation is the quicker
MOST_ROWS = 2000  # for a dense one; more go to a sparse system, which copes
MOST_PRODUCTS = 10  # in EEᵀ for each entry of E, for a sparse one
MOST_CELLS = 10_000_000  # of its suspects, written out
SHIFT = 1e-15  # on its diagonal, so that no pivot is zero
SUSPECT = 1e-10  # a pivot, for rows of length 1
SPARSE_SUSPECT = 1e-8  # a dependent row's pivot gathers the shifts of all the rows that make it
SAME = 1e-12  # of the terms of the combination
Suspects = tuple[Indices, Indices, Callable[[Array], Array]]


def equalities_of(problem: Problem, limits: Array) -> tuple[Indices, Indices]:
    """Their rows, and those rows' mirrors."""
    form, every = problem.form, np.arange(problem.row_count)
    written = [c for c in problem.constraints if c.mirror and not limits[c.all_rows].any()]
    pairs = [(every[:0], every[:0]), *((every[c.rows], every[c.mirror]) for c in written)]
    others = (limits == 0) & ~form.has_pieces
    others[np.concatenate([rows for pair in pairs for rows in pair])] = False
    if others.sum() > 1:
        pairs.append(_opposed_rows(form.linear, form.offset, every[others]))
    first, second = map(np.concatenate, zip(*pairs, strict=True))
    return first, second


def _opposed_rows(matrix: Matrix, offset: Array, chosen: Indices) -> tuple[Indices, Indices]:
    """Pairs among these rows of `matrix @ x + offset` that are exactly each other's negatives, as
    where a range has no width. They are told by their products with an irregular vector."""
    marks = (matrix @ np.cos(np.arange(matrix.shape[1]) ** 1.5) + offset)[chosen]
    positive, negative = np.flatnonzero(marks > 0), np.flatnonzero(marks < 0)
    _, first, second = np.intersect1d(marks[positive], -marks[negative], return_indices=True)
    first, second = chosen[positive[first]], chosen[negative[second]]
    if not 0 < len(first) <= matrix.shape[1]:  # so many equalities would make a large system
        return first[:0], second[:0]
    left = abs(matrix[first] + matrix[second]).sum(axis=1) + np.abs(offset[first] + offset[second])
    return first[left == 0], second[left == 0]


def needed_rows(matrix: Array | Matrix, targets: Array, radius: Array, check: Check) -> Mask:
    needed = np.ones(len(targets), bool)
    if len(targets) < 2:
        return needed
    used = matrix != 0
    shared = np.flatnonzero(used @ (used.sum(axis=0) == 1).astype(float) == 0)
    if len(shared) < 2:
        return needed
    rows = matrix[shared] * radius
    rows = sparse.csr_array(rows) if sparse.issparse(rows) else rows
    lengths = np.sqrt((rows * rows).sum(axis=1).clip(1e-300))
    if (found := _suspects(rows, lengths, check)) is None:
        return needed
    kept, suspects, solve = found
    left = np.c_[dense(rows[suspects]), targets[shared][suspects]]
    size = np.abs(left).sum(axis=1)
    for _ in range(2):  # the second time refines the first
        times = solve((rows[kept] @ left[:, :-1].T) / lengths[kept, None]).T / lengths[kept]
        left -= np.c_[times @ rows[kept], times @ targets[shared][kept]]
        size += np.abs(times) @ lengths[kept]
    needed[shared[suspects]] = ~(np.abs(left).max(axis=1) <= SAME * size)
    return needed


def _suspects(rows: Array | Matrix, lengths: Array, check: Check) -> Suspects | None:
    """The other rows, the suspects, and what solves with the former's products."""
    if not isinstance(rows, np.ndarray) and len(lengths) > FEW_ROWS:
        uses = np.bincount(rows.indices).astype(float)
        if uses @ uses <= MOST_PRODUCTS * rows.nnz:
            return _by_sparse_pivots(sparse.diags_array(1 / lengths) @ rows, check)
    if len(lengths) > MOST_ROWS:
        return None
    gram = dense(rows @ rows.T) / lengths / lengths[:, None]
    factor, order, rank, _ = lapack.dpstrf(gram, SUSPECT, lower=True)
    if rank in (0, len(order)):
        return None
    solve = partial(cho_solve, (factor[:rank, :rank], True), check_finite=False)
    return order[:rank] - 1, order[rank:] - 1, solve


def _by_sparse_pivots(rows: Matrix, check: Check) -> Suspects | None:
    """In the order that keeps the factors sparse, which tells dependent rows less surely."""
    gram = sparse.csc_array(rows @ rows.T + SHIFT * sparse.eye_array(rows.shape[0]))
    try:
        factors = SparseLU(gram, check, definite)
        order, small = factors.order, factors.pivots < SPARSE_SUSPECT
        kept, suspects = order[~small], order[small]
        if not (len(kept) and 0 < len(suspects) * rows.shape[1] <= MOST_CELLS):
            return None
        return kept, suspects, SparseLU(gram[kept][:, kept], check, in_order).solve
    except Singular:
        return None
