"""Sums over the entries of a CSR matrix. On a small problem, making SciPy's matrices for them
would take longer than Newton's steps."""

from copy import copy

import numpy as np

from tailbound.arrays import Array, Indices, Matrix

DENSE_CELLS, CELLS_PER_ENTRY = 50_000, 4  # up to which a dense matrix is the quicker


def compacted(matrix: Matrix) -> Array | Matrix:
    """Dense or sparse, whichever multiplies finite numbers sooner."""
    small = matrix.shape[0] * matrix.shape[1] < DENSE_CELLS + CELLS_PER_ENTRY * len(matrix.data)
    return matrix.toarray() if small else matrix


def rows_of(matrix: Matrix) -> Indices:
    """The row of each entry."""
    return np.arange(len(matrix.indptr) - 1).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def with_entries(matrix: Matrix, values: Array) -> Matrix:
    """The same pattern with these values, less the zeros."""
    twin = copy(matrix)
    twin.data, twin.indices, twin.indptr = (
        values.copy(),
        matrix.indices.copy(),
        matrix.indptr.copy(),
    )
    if not values.all():
        twin.eliminate_zeros()
    return twin


def row_sums(matrix: Matrix, values: Array) -> Array:
    """Of one value for each entry."""
    return np.bincount(rows_of(matrix), values, matrix.shape[0]).astype(float, copy=False)


def largest_of(values: Array, lengths: Indices) -> Array:
    """The largest size in each run of values; zero in an empty one."""
    maxima, filled = np.zeros(len(lengths)), lengths > 0
    if len(values):
        maxima[filled] = np.maximum.reduceat(np.abs(values), (np.cumsum(lengths) - lengths)[filled])
    return maxima


def combined(weights: Array, matrix: Matrix, values: Array | None = None) -> Array:
    """weights @ matrix, or the same with these values in its entries."""
    terms = weights[rows_of(matrix)] * (matrix.data if values is None else values)
    return np.bincount(matrix.indices, terms, matrix.shape[1]).astype(float, copy=False)


def first_row(matrix: Matrix) -> Array:
    own = slice(matrix.indptr[1])
    return np.bincount(matrix.indices[own], matrix.data[own], matrix.shape[1]).astype(float)
