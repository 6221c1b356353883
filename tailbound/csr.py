"""Sums over the entries of a CSR matrix. On a small problem, making SciPy's matrices for them
would take longer than Newton's steps."""

from copy import copy

import numpy as np

from tailbound.arrays import Array, Indices, Matrix


def rows_of(matrix: Matrix) -> Indices:
    """The row of each entry."""
    return np.repeat(np.arange(matrix.shape[0]), matrix.indptr[1:] - matrix.indptr[:-1])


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
