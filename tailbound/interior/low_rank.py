"""Newton's equations where rows are fewer than variables: a diagonal S, and a few dense rows U.

    [S  Uᵀ] [Δy]   [r]
    [U  −C] [v ] = [e]        C is the rows' compliance, and zero for an equality

Eliminating Δy leaves C + U S⁻¹ Uᵀ, which is as small as the rows are few. A variable that has no
curvature of its own, such as a threshold, is not eliminated, and joins that matrix.
"""

import numpy as np
from scipy.linalg import lapack

from tailbound.arrays import Array, Matrix
from tailbound.interior.dense import Check, Singular
from tailbound.interior.jacobian import Curvature
from tailbound.problem.expressions.linear import dense

SHIFT = 1e-13  # on the equilibrated diagonal; iterative refinement takes it out again
REFINEMENTS = 1
MOST_OPERATIONS = 1e10  # about a second, in which nothing looks at the clock


def _split(hessian: list[Curvature], size: int) -> tuple[Array, list[Curvature]]:
    """S, and the parts that make U."""
    diagonal, others = np.zeros(size), []
    for part in (part for part in hessian if part.left.terms):
        term, *more = part.left.terms
        if more or part.right is not None or term.basis.matrix is not None:
            others.append(part)
        else:
            diagonal[term.basis.columns] += term.summed(part.weights * term.scale * term.scale)
    return diagonal, others


def operations(hessian: list[Curvature], equalities: Array | Matrix) -> float:
    """Infinite where a part is subtracted, as in a norm: too many digits would cancel."""
    count, size = equalities.shape
    diagonal, others = _split(hessian, size)
    count += sum(part.left.count for part in others)
    total = float(count) ** 2 * size + float(count + (diagonal == 0).sum()) ** 3
    added = all(part.right is None and part.weights.min() >= 0 for part in others)
    return total if count and added and total < MOST_OPERATIONS else np.inf


class LowRankSystem:
    def __init__(
        self, hessian: list[Curvature], equalities: Array | Matrix, floor: Array, check: Check
    ) -> None:
        every = slice(0, len(floor))
        diagonal, others = _split(hessian, len(floor))
        blocks = [part.left.block(slice(0, part.left.count), every) for part in others]
        weights = np.concatenate([np.zeros(0), *(part.weights for part in others)])
        rows, self.first = np.vstack([*blocks, dense(equalities)]), len(weights)
        self.soft = np.append(1 / weights.clip(1e-200), np.zeros(len(rows) - self.first))
        self.bare, self.diagonal = np.flatnonzero(diagonal == 0), np.abs(diagonal) + floor
        self.rows, self.free = rows, rows[:, self.bare]
        self.inverse = (diagonal != 0) / self.diagonal
        scaled = rows * np.sqrt(self.inverse)
        gram = scaled @ scaled.T
        np.einsum("ii->i", gram)[:] += self.soft
        alone = np.square(self.free) @ (1 / self.diagonal[self.bare])  # a row in those only
        unit = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), alone).clip(1e-300))
        own = np.square(unit) @ np.square(self.free) + self.diagonal[self.bare]
        self.unit = np.append(unit, 1 / np.sqrt(own))
        matrix = np.block([[-gram, self.free], [self.free.T, np.diag(self.diagonal[self.bare])]])
        matrix *= self.unit
        matrix *= self.unit[:, None]
        if not np.isfinite(matrix).all():
            raise Singular
        np.einsum("ii->i", matrix)[:] += np.repeat([-SHIFT, SHIFT], [len(rows), len(own)])
        check()
        self.factors = lapack.dgetrf(matrix.T, overwrite_a=True)[:2]

    def solve(self, right: Array, excess: Array) -> tuple[Array, Array]:
        """Δy and Δp."""
        excess = np.append(np.zeros(self.first), excess)
        y, v = self._once(right, excess)
        for _ in range(REFINEMENTS):
            unmet = right - self.diagonal * y - v @ self.rows
            changes = self._once(unmet, excess - self.rows @ y + self.soft * v)
            y, v = y + changes[0], v + changes[1]
        return y, v[self.first :]

    def _once(self, right: Array, excess: Array) -> tuple[Array, Array]:
        left = np.append(excess - self.rows @ (self.inverse * right), right[self.bare])
        v, own = np.split(
            self.unit * lapack.dgetrs(*self.factors, self.unit * left)[0], [len(excess)]
        )
        y = self.inverse * (right - v @ self.rows)
        y[self.bare] = own
        return y, v
