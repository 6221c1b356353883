"""Matrices whose rows are multiples of the rows of a few shared bases.

    row r of the matrix = Σ over terms of  scale[r] · basis[index[r]]

So a table that five tails use is held once, and Jᵀ diag(d) J takes one product for each basis,
after the diagonals have been summed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Matrix
from tailbound.problem.expressions.linear import dense

SMALL_CELLS = 40_000  # up to which a dense matrix is quicker than a sparse one, however empty
TYPICAL_ROWS = 256
DENSE_SHARE = 0.1  # of its entries, from which a matrix is held as a dense one
MOST_PAIRS = 2**21  # products of two entries of a sparse basis, that are kept


class Factor(NamedTuple):
    """Some rows of a basis, as narrow @ mix."""

    rows: Indices | slice
    narrow: Array
    mix: Indices | Matrix  # or the rising columns that it stands in


@dataclass(frozen=True, eq=False)
class Basis:
    matrix: Array | Matrix | None  # None is the identity
    columns: slice  # the variables that it acts on
    factors: tuple[Factor, ...] = ()  # all its rows again, where that makes a Gram matrix cheaper

    @property
    def width(self) -> int:
        return int(self.columns.stop - self.columns.start)

    @cached_property
    def count(self) -> int:
        return self.width if self.matrix is None else int(self.matrix.shape[0])

    @cached_property
    def transpose(self) -> Array | Matrix:
        assert self.matrix is not None
        return self.matrix.T

    @cached_property
    def typical(self) -> Array:
        """The mean size of the entries of each column, in some of the rows."""
        assert self.matrix is not None
        some = self.matrix[:: 1 + self.count // TYPICAL_ROWS]
        return np.asarray(abs(some).mean(axis=0))

    @cached_property
    def pairs(self) -> Matrix | None:
        """Of a sparse one: column r is the lower triangle of row r's outer product, flat."""
        if not sparse.issparse(self.matrix):
            return None
        (matrix := sparse.csr_array(self.matrix, copy=True)).sum_duplicates()
        lengths = np.diff(matrix.indptr).astype(np.intp)
        starts = np.append(0, (lengths * (lengths + 1) // 2).cumsum())
        if starts[-1] > MOST_PAIRS:
            return None
        later = matrix.indptr[1:].repeat(lengths) - np.arange(matrix.nnz)  # itself among them
        first = np.arange(matrix.nnz).repeat(later)
        second = first + np.arange(len(first)) - (later.cumsum() - later).repeat(later)
        cells = matrix.indices[first].astype(np.intp) * self.width + matrix.indices[second]
        products = matrix.data[first] * matrix.data[second]
        return sparse.csc_array((products, cells, starts), (self.width**2, self.count))

    def combined(self, weights: Array | Matrix) -> Array | Matrix:
        """weights @ self"""
        return weights if self.matrix is None else weights @ self.matrix


def basis_of(matrix: Array | Matrix) -> Basis:
    """Without its empty outer columns, and dense or sparse as suits it."""
    if isinstance(matrix, np.ndarray):
        used, entries = np.flatnonzero(matrix.any(axis=0)), np.count_nonzero(matrix)
    else:
        matrix = sparse.csr_array(matrix)
        used, entries = matrix.indices, matrix.nnz
    start, stop = (int(used.min()), int(used.max()) + 1) if len(used) else (0, 1)
    if stop - start < matrix.shape[1]:
        matrix = matrix[:, start:stop]
    cells = matrix.shape[0] * matrix.shape[1]
    thin = cells > SMALL_CELLS and entries < DENSE_SHARE * cells
    matrix = sparse.csr_array(matrix) if thin else np.ascontiguousarray(dense(matrix))
    return Basis(matrix, slice(start, stop))


def sums_by(index: Indices | None, values: Array, count: int) -> Array:
    """`count` sums, with each value in the one that its index names, or else in its own."""
    if index is None:
        return values
    if count == 1:
        return np.add.reduce(values, keepdims=True)
    return np.bincount(index, values, count).astype(float, copy=False)


def tally(rows: Indices, columns: Indices, values: Array, shape: tuple[int, int]) -> Array | Matrix:
    """The matrix with these entries, repeated ones summed."""
    cells = shape[0] * shape[1]
    if cells <= SMALL_CELLS + len(values) / DENSE_SHARE:
        return np.bincount(rows * shape[1] + columns, values, cells).reshape(shape)
    return sparse.csr_array((values, (rows, columns)), shape)


@dataclass(eq=False, slots=True)  # not frozen, which would slow each of many that a step makes
class Term:
    basis: Basis
    index: Indices | None  # None where row r is the basis's row r
    scale: Array

    @property
    def rows(self) -> Indices:
        return np.arange(len(self.scale)) if self.index is None else self.index

    def summed(self, values: Array) -> Array:
        """For each row of the basis, the sum of the values of the rows that use it."""
        return sums_by(self.index, values, self.basis.count)


def folded(basis: Basis) -> Term:
    """Its own rows. A large one holds those that differ only in sign once, as the two sides of a
    range do. They are told by their products with a random vector."""
    if (matrix := basis.matrix) is not None and basis.count * basis.width > SMALL_CELLS:
        marks = (matrix * np.random.default_rng(0).normal(size=basis.width)).sum(axis=1)
        _, firsts, index = np.unique(np.abs(marks), return_index=True, return_inverse=True)
        signs = np.where(marks == marks[firsts][index], 1.0, -1.0)
        if len(firsts) < basis.count:
            rows = matrix if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix)
            if not (rows[firsts[index]] * signs[:, None] != rows).sum():
                return Term(Basis(rows[firsts], basis.columns), index, signs)
    return Term(basis, None, np.ones(basis.count))


class Image:
    """The products of one vector with each basis, each worked out once."""

    def __init__(self, vector: Array) -> None:
        self.vector = vector
        self._products: dict[Basis, Array] = {}

    def of(self, basis: Basis) -> Array:
        if basis not in self._products:
            part = self.vector[basis.columns]
            self._products[basis] = part if basis.matrix is None else basis.matrix @ part
        return self._products[basis]


class Gradient:
    """A sum of products Jᵀv, gathered basis by basis."""

    def __init__(self) -> None:
        self.weights: dict[Basis, Array] = {}

    def add(self, jacobian: "Jacobian", values: Array) -> None:
        for term in jacobian.terms:
            basis, part = term.basis, term.summed(term.scale * values)
            self.weights[basis] = self.weights[basis] + part if basis in self.weights else part

    def total(self, size: int) -> Array:
        total = np.zeros(size)
        for basis, weights in self.weights.items():
            total[basis.columns] += weights if basis.matrix is None else basis.transpose @ weights
        return total

    def gross(self, size: int) -> Array:
        """About the sum of the sizes of the terms of `total`."""
        total = np.zeros(size)
        for basis, weights in self.weights.items():
            sizes = np.abs(weights)
            total[basis.columns] += sizes if basis.matrix is None else basis.typical * sizes.sum()
        return total


@dataclass(slots=True)
class Jacobian:
    count: int
    terms: tuple[Term, ...] = ()

    def times(self, image: Image, total: Array) -> Array:
        """total + self @ vector"""
        for term in self.terms:
            product = image.of(term.basis)
            whole = term.index is None or len(product) == 1
            total = total + term.scale * (product if whole else product[term.index])
        return total

    def scaled(self, factors: Array | float) -> "Jacobian":
        if not self.terms:
            return self
        terms = [Term(term.basis, term.index, term.scale * factors) for term in self.terms]
        return Jacobian(self.count, tuple(terms))

    def plus(self, other: "Jacobian") -> "Jacobian":
        if not other.terms:
            return self
        terms = list(self.terms)
        for new in other.terms:
            for k, old in enumerate(terms):
                if old.basis is new.basis and _same(old.index, new.index):
                    terms[k] = Term(old.basis, old.index, old.scale + new.scale)
                    break
            else:
                terms.append(new)
        return Jacobian(self.count, tuple(terms))

    def gathered(self, targets: Indices | None, count: int) -> "Jacobian":
        """The matrix of `count` rows that sums each row of this one into its target."""
        if targets is None or not self.terms:
            return Jacobian(count, self.terms)
        blocks = [
            (t.basis.combined(tally(targets, t.rows, t.scale, (count, t.basis.count))), t.basis)
            for t in self.terms
        ]
        return Jacobian(count, (Term(_joined(blocks, count), None, np.ones(count)),))

    def compact(self) -> "Jacobian":
        """With one term, if it is so small that each term's calls cost more than a copy."""
        spans = [term.basis.columns for term in self.terms]
        if len(spans) < 2 or self.count * (width := max(s.stop for s in spans)) > SMALL_CELLS:
            return self
        basis = Basis(self.block(slice(0, self.count), slice(0, width)), slice(0, width))
        return Jacobian(self.count, (Term(basis, None, np.ones(self.count)),))

    def merged(self) -> "Jacobian":
        """With one term in place of several that are each as large as their sum. Rows of one entry
        become the identity's, so that every factorisation sees them as a diagonal."""
        own = [t.basis.matrix for t in self.terms if 2 * t.basis.count >= self.count]
        if len(own) < len(self.terms) or any(matrix is None for matrix in own):
            return self
        if len(own) < 2 and not any(map(sparse.issparse, own)):
            return self
        basis = self.as_basis()
        if sparse.issparse(basis.matrix):
            matrix = sparse.csr_array(basis.matrix)
            if (np.diff(matrix.indptr) == 1).all():
                places = matrix.indices.astype(np.intp)
                return Jacobian(
                    self.count, (Term(Basis(None, basis.columns), places, matrix.data),)
                )
        return self if len(own) == 1 else Jacobian(self.count, (folded(basis),))

    def block(self, rows: slice, columns: slice) -> Array:
        """Some rows, as a dense matrix. All their entries must be in these columns."""
        total = np.zeros((rows.stop - rows.start, columns.stop - columns.start))
        for term in self.terms:
            first, scale = term.basis.columns.start - columns.start, term.scale[rows]
            if (matrix := term.basis.matrix) is None:
                total[np.arange(len(total)), first + term.rows[rows]] += scale
                continue
            if term.basis.count > 1:
                matrix = matrix[rows if term.index is None else term.index[rows]]
            total[:, first : first + term.basis.width] += scale[:, None] * dense(matrix)
        return total

    def as_basis(self) -> Basis:
        first = self.terms[0]
        plain = len(self.terms) == 1 and first.index is None and (first.scale == 1).all()
        if plain and first.basis.matrix is not None:
            return first.basis
        return self.gathered(np.arange(self.count), self.count).terms[0].basis


def _same(first: Indices | None, second: Indices | None) -> bool:
    if first is None or second is None or first is second:
        return first is second
    return bool((first == second).all())


def _joined(blocks: list[tuple[Array | Matrix, Basis]], count: int) -> Basis:
    """The sum of blocks that each stand in the columns of a basis."""
    if len(blocks) == 1:
        return Basis(blocks[0][0], blocks[0][1].columns)
    start = min(basis.columns.start for _, basis in blocks)
    stop = max(basis.columns.stop for _, basis in blocks)
    filled = sum(block.size for block, _ in blocks)  # a sparse block's size is its entries
    if count * (stop - start) <= SMALL_CELLS + filled / DENSE_SHARE:
        total = np.zeros((count, stop - start))
        for block, basis in blocks:
            total[:, basis.columns.start - start : basis.columns.stop - start] += dense(block)
        return Basis(total, slice(start, stop))
    parts = [shifted(block, basis.columns.start - start, stop - start) for block, basis in blocks]
    return Basis(sum(parts[1:], parts[0]), slice(start, stop))


def shifted(block: Array | Matrix, first: int, width: int) -> Matrix:
    """As a sparse matrix of this width, in which the block starts at column `first`."""
    block = sparse.csr_array(block)
    parts = (block.data, block.indices + first, block.indptr)
    return sparse.csr_array(parts, (block.shape[0], width))


@dataclass(slots=True)
class Curvature:
    """leftᵀ diag(weights) right: one term of a Hessian. With no `right`, that is `left` too."""

    left: Jacobian
    weights: Array
    right: Jacobian | None = None

    def lengths(self) -> Array:
        """About how many entries each row has."""
        total = np.zeros(self.left.count)
        for term in (self.right or self.left).terms:
            matrix = term.basis.matrix
            if matrix is None or isinstance(matrix, np.ndarray):
                total += (term.scale != 0) * (1 if matrix is None else term.basis.width)
            else:
                total += (term.scale != 0) * np.diff(sparse.csr_array(matrix).indptr)[term.rows]
        return total
