"""Bases that depend on the scenarios, each held so that its Gram matrix is cheap."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Matrix
from tailbound.interior.hessian import LEAST_BLOCK
from tailbound.interior.jacobian import DENSE_SHARE, SMALL_CELLS, TYPICAL_ROWS, Basis, Factor
from tailbound.problem.expressions.linear import compressed, dense

NARROWER = 0.6  # of a basis's width, up to which a factor's own Gram matrix is the quicker
MIX_ENTRIES = 2  # for each variable, at most, in the other factor
GROUP_WORK = 200_000  # products of two entries, that the calls for one more factor are worth


def table_basis(table: Array, columns: slice) -> Basis:
    """The table itself, with no copy, unless nearly all of it is zeros."""
    some = table[:: 1 + len(table) // TYPICAL_ROWS]
    thin = table.size > SMALL_CELLS and np.count_nonzero(some) < DENSE_SHARE * some.size
    return Basis(compressed(table) if thin else table, columns)


def with_mix(basis: Basis, table: Array, mix: Array | Matrix) -> Basis:
    """For `table @ mix`, where the table sees only sums of variables, as in `buy - sell`."""
    large = isinstance(basis.matrix, np.ndarray) and basis.matrix.size > SMALL_CELLS
    if large and len(table) >= LEAST_BLOCK and table.shape[1] <= NARROWER * basis.width:
        mix = sparse.csr_array(mix[:, basis.columns])
        if mix.nnz <= MIX_ENTRIES * basis.width:
            return replace(basis, factors=(Factor(slice(None), table, mix),))
    return basis


def with_groups(basis: Basis, elements: Indices) -> Basis:
    """For a vector's gradients, where each element has a few of the variables in all scenarios."""
    matrix, counts = basis.matrix, np.bincount(elements)
    assert matrix is not None
    lengths = basis.width if isinstance(matrix, np.ndarray) else matrix.size / basis.count
    if basis.count * lengths**2 * NARROWER**2 < GROUP_WORK * np.count_nonzero(counts):
        return basis
    factors, cells = [], 0
    most = NARROWER * matrix.size if isinstance(matrix, np.ndarray) else matrix.size / NARROWER
    for rows in np.split(np.argsort(elements, kind="stable"), counts.cumsum()[:-1]):
        if len(used := np.flatnonzero((abs(block := matrix[rows])).sum(axis=0) != 0)):
            if (cells := cells + len(rows) * len(used)) > most:
                return basis
            factors.append(Factor(rows, dense(block[:, used]), used))
    return replace(basis, factors=tuple(factors))
