"""Newton's equations where rows are fewer than variables: a diagonal S, and some rows U.

    [S  Uᵀ] [Δy]   [r]
    [U  −C] [v ] = [e]        C is the rows' compliance, and zero for an equality

Eliminating Δy leaves the normal equations, with the matrix C + U S⁻¹ Uᵀ. Short rows, such as a
network's balances, make a sparse block of it, which is eliminated next. What is left is as small as
the wide rows are few. A variable that has no curvature of its own, such as a threshold, is not
eliminated. It joins that last matrix, with all its rows.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tailbound.arrays import Array, Matrix
from tailbound.csr import row_sums, rows_of, with_entries
from tailbound.execution.waiting import Check
from tailbound.interior.bordered import SPARSE_PENALTY, are_wide, envelope
from tailbound.interior.dense import Singular
from tailbound.interior.jacobian import Basis, Curvature, Jacobian, Term, shifted
from tailbound.interior.sparse_lu import Ordering, SparseLU, in_order
from tailbound.problem.expressions.linear import dense

SHIFT = 1e-15  # on the equilibrated diagonal; iterative refinement takes it out again
REFINEMENTS = 1
MOST_OPERATIONS = 1e10  # about a second, in which nothing looks at the clock
OVERHEAD = 3e7  # operations that making the sparse block is worth, however small it is
PRODUCT = 1000  # and each product of two entries that goes into it, with its factorisation


def _split(hessian: list[Curvature], size: int) -> tuple[Array, list[Curvature]]:
    """S, and the parts that make U."""
    diagonal, others = np.zeros(size), []
    for part in (part for part in hessian if part.left.terms):
        term, *more = part.left.terms
        if more or part.right is not None:
            others.append(part)
            continue
        basis, weights = term.basis, term.summed(part.weights * term.scale * term.scale)
        if basis.matrix is None:
            diagonal[basis.columns] += weights
        elif basis.count <= part.left.count:  # each of its rows once, however often it is used
            own = Term(basis, None, np.ones(basis.count))
            others.append(Curvature(Jacobian(basis.count, (own,)), weights))
        else:
            others.append(part)
    return diagonal, others


class _Layout:
    """U's rows: the parts with wide rows only, then a sparse matrix of the others and E."""

    def __init__(self, hessian: list[Curvature], equalities: Array | Matrix) -> None:
        self.size = size = equalities.shape[1]
        self.diagonal, others = _split(hessian, size)
        self.wide, mixed = others, []
        self.rest, self.short = equalities, np.zeros(equalities.shape[0], bool)
        if (len(self.short) + sum(part.left.count for part in others)) ** 2 * size > OVERHEAD:
            mixed = [part for part in others if not are_wide(part.lengths(), size).all()]
        if (len(self.short) + sum(part.left.count for part in mixed)) ** 2 * size > OVERHEAD:
            self.wide = [part for part in others if all(part is not each for each in mixed)]
            self._find_short([part.left.as_basis() for part in mixed])
            others = self.wide + mixed
        weights = np.concatenate([np.zeros(0), *(part.weights for part in others)])
        self.first = len(weights)  # of the equalities
        self.soft = np.append(1 / weights.clip(1e-200), np.zeros(equalities.shape[0]))

    def _find_short(self, bases: list[Basis]) -> None:
        blocks = [shifted(basis.matrix, basis.columns.start, self.size) for basis in bases]
        rest = sparse.csr_array(self.rest)
        self.rest = rest = sparse.vstack([*blocks, rest], format="csr") if blocks else rest
        lengths = np.diff(rest.indptr)
        self.short = ~are_wide(lengths.astype(float), self.size)
        self.short &= row_sums(rest, self.diagonal[rest.indices] == 0) == 0
        uses = np.bincount(rest.indices[self.short.repeat(lengths)]).astype(float)
        self.products = float(uses @ uses)
        self.short &= OVERHEAD + PRODUCT * self.products < float(self.short.sum()) ** 2 * self.size

    def dense_rows(self) -> Array:
        every = slice(0, self.size)
        blocks = [part.left.block(slice(0, part.left.count), every) for part in self.wide]
        return np.vstack([*blocks, dense(self.rest[~self.short])])


def operations(hessian: list[Curvature], equalities: Array | Matrix) -> tuple[float, float]:
    """Of this factorisation, and the most that its sparse block's fill-in adds. The first is
    infinite where a part is subtracted, as in a norm: too many digits would cancel."""
    if not all(
        part.right is None and part.weights.min() >= 0
        for part in _split(hessian, equalities.shape[1])[1]
    ):
        return np.inf, 0.0
    layout = _Layout(hessian, equalities)
    short = float(layout.short.sum())
    wide = len(layout.soft) - short
    total = wide**2 * (layout.size + 2 * short) + (wide + (layout.diagonal == 0).sum()) ** 3
    if not len(layout.soft) or total > MOST_OPERATIONS:
        return np.inf, 0.0
    if not short:
        return total, 0.0
    total += OVERHEAD + (PRODUCT + SPARSE_PENALTY * wide) * layout.products
    return total, envelope(layout.rest[layout.short])


def _units(gram: Array, squares: Array, floor: Array) -> Array:
    """That equilibrate the wide rows, and then the bare variables. A row that holds no others
    takes its own from theirs."""
    own = np.where(gram > 0, 1 / gram.clip(1e-300), 0.0) @ squares + floor
    rows = np.where(gram > 0, gram, squares @ (1 / own)).clip(1e-300)
    return 1 / np.sqrt(np.append(rows, own))


class _ShortRows:
    """With N for them and T for the wide ones: A = C + N S⁻¹ Nᵀ, and B = N S⁻¹ Tᵀ."""

    def __init__(
        self, matrix: Matrix, soft: Array, scaled: Array, roots: Array, check: Check
    ) -> None:
        """`scaled` is T S^-½, and `roots` the diagonal of S^-½."""
        self.matrix, self.transpose = matrix, matrix.T
        values = matrix.data * roots[matrix.indices]
        self.unit = 1 / np.sqrt((row_sums(matrix, values * values) + soft).clip(1e-300))
        rows = with_entries(matrix, values * self.unit[rows_of(matrix)])
        if not np.isfinite(rows.data).all():
            raise Singular
        own = sparse.diags_array(soft * self.unit * self.unit + SHIFT, format="csr")
        self.factors = SparseLU((rows @ rows.T + own).T, check, in_order)
        self.border = (rows @ scaled.T).T
        self.solved = self.factors.solve_each(self.border, check)


class LowRankSystem:
    def __init__(
        self,
        hessian: list[Curvature],
        equalities: Array | Matrix,
        floor: Array,
        check: Check,
        ordering: Ordering | None = None,
    ) -> None:
        layout = _Layout(hessian, equalities)
        diagonal, self.first, self.soft = layout.diagonal, layout.first, layout.soft
        self.bare, self.diagonal = np.flatnonzero(diagonal == 0), np.abs(diagonal) + floor
        self.rows = rows = layout.dense_rows()
        self.free, self.inverse = rows[:, self.bare], (diagonal != 0) / self.diagonal
        before = len(self.soft) - len(layout.short)
        self.wide = np.append(np.arange(before), before + np.flatnonzero(~layout.short))
        scaled = rows * (roots := np.sqrt(self.inverse))
        gram = scaled @ scaled.T
        np.einsum("ii->i", gram)[:] += self.soft[self.wide]
        self.unit = _units(gram.diagonal(), np.square(self.free), self.diagonal[self.bare])
        self.block: _ShortRows | None = None
        if len(short := np.flatnonzero(layout.short)):
            short = (ordering or Ordering()).of(layout.rest, short, check)
            self.short = before + short
            self.block = _ShortRows(layout.rest[short], self.soft[self.short], scaled, roots, check)
            gram -= self.block.solved @ self.block.border.T
        matrix = np.block([[-gram, self.free], [self.free.T, np.diag(self.diagonal[self.bare])]])
        matrix *= self.unit
        matrix *= self.unit[:, None]
        if not np.isfinite(matrix).all():
            raise Singular
        np.einsum("ii->i", matrix)[:] += np.repeat([-SHIFT, SHIFT], [len(rows), len(self.bare)])
        check()
        self.factors = lapack.dgetrf(matrix.T, overwrite_a=True)[:2] if len(matrix) else None

    def solve(self, right: Array, excess: Array) -> tuple[Array, Array]:
        """Δy and Δp."""
        excess = np.append(np.zeros(self.first), excess)
        y, v, pull = self._once(right, excess)
        for _ in range(REFINEMENTS):
            unmet = right - self.diagonal * y - pull
            changes = self._once(unmet, excess - self._times(y) + self.soft * v)
            y, v, pull = y + changes[0], v + changes[1], pull + changes[2]
        return y, v[self.first :]

    def _times(self, y: Array) -> Array:
        """U y"""
        if self.block is None:
            return self.rows @ y
        product = np.empty(len(self.soft))
        product[self.wide], product[self.short] = self.rows @ y, self.block.matrix @ y
        return product

    def _once(self, right: Array, excess: Array) -> tuple[Array, Array, Array]:
        """Δy, v and Uᵀv."""
        v, block = excess - self._times(self.inverse * right), self.block
        outer = np.append(v[self.wide], right[self.bare])
        if block is not None:
            inner = block.factors.solve(block.unit * v[self.short])
            outer[: len(self.wide)] -= block.border @ inner
        if self.factors is not None:
            outer = self.unit * lapack.dgetrs(*self.factors, self.unit * outer)[0]
        v[self.wide] = wide = outer[: len(self.wide)]
        pull = wide @ self.rows
        if block is not None:
            v[self.short] = -block.unit * (inner + wide @ block.solved)
            pull += block.transpose @ v[self.short]
        y = self.inverse * (right - pull)
        y[self.bare] = outer[len(wide) :]
        return y, v, pull
