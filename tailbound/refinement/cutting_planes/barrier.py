"""A large master problem by Mehrotra's method, where each pass would cost hundreds of pivots.

    minimise c·v    subject to    G v + s = h,    s ≥ 0, and s = 0 in the equalities

The columns are v = (z, θ). Most rows hold at most one θ, so with d = λ/s the block of GᵀdG in θ is
a diagonal T, and is eliminated. The other rows and the equalities, B, are a border:

    [Gzᵀ d Gz − CᵀT⁻¹C        B̃ᵀ        ]        C = Gθᵀ d Gz
    [       B̃           −s/λ − BθT⁻¹Bθᵀ ]        B̃ = Bz − BθT⁻¹C
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tailbound.arrays import Array, Mask, Matrix

MOST_STEPS = 40
FIRST_PRICE = 10.0  # times the mean cost
TO_BOUNDARY = 0.995  # of the longest step that keeps slacks and multipliers positive
FEASIBLE, NEARLY = 1e-11, 1e-3  # the violation of a row; and of a cut, whose θ can be raised later
LEVEL = 1e-3  # a slope, as a share of the largest cost
SHIFT = 1e-13  # of the diagonal, for what nothing else holds


@np.errstate(all="ignore")
def solve_barrier(
    matrix: Matrix,
    ends: Array,
    equal: Mask,
    costs: Array,
    width: int,
    gap: Callable[[float], float],
    check: Callable[[], None],
) -> tuple[Array, Array] | None:
    """v and λ, once s·λ is within the `gap` for the value c·v. The first `width` columns are z.
    Entries and the steps that matter are of order 1, and so is the largest cost."""
    system, loose = _System(matrix, equal, width), ~equal
    v, s = np.zeros(len(costs)), np.where(loose, np.maximum(ends, 1.0), 0.0)
    duals = np.where(loose, FIRST_PRICE * np.abs(costs).mean() / np.maximum(ends, 1.0), 0.0)
    allowed = np.where(system.cuts, NEARLY, FEASIBLE)
    for _ in range(MOST_STEPS):
        check()
        unmet, slope = matrix @ v + s - ends, costs + system.transpose @ duals
        solved = (np.abs(unmet) <= allowed).all() and np.abs(slope).max() <= LEVEL
        if (left := float(s @ duals)) <= gap(float(costs @ v)) and solved:
            return v, duals
        softness = np.where(loose, s / duals, 0.0)
        if not system.factorise(softness):
            return None
        aims = -s
        for last in (False, True):
            step, change = system.solve(-slope, -unmet - aims)
            move = aims - softness * change
            primal, dual = (_length(a[loose], b[loose]) for a, b in ((s, move), (duals, change)))
            if not last:
                centring = ((s + primal * move) @ (duals + dual * change) / left) ** 3
                target = centring * left / np.count_nonzero(loose)
                aims = np.where(loose, (target - move * change) / duals, 0.0) - s
        v, s, duals = v + primal * step, s + primal * move, duals + dual * change
    return None


def _length(values: Array, changes: Array) -> float:
    return TO_BOUNDARY / max(TO_BOUNDARY, -float((changes / values).min()))


class _System:
    """Gᵀ Δλ = first,  G Δv − (s/λ) Δλ = second."""

    def __init__(self, matrix: Matrix, equal: Mask, width: int) -> None:
        self.matrix, self.transpose, self.width = matrix, matrix.T.tocsr(), width
        left, right = matrix[:, :width], matrix[:, width:]
        self.inner = ~equal & (np.diff(right.indptr) <= 1)
        self.cuts = self.inner & (np.diff(right.indptr) == 1)
        self.border, self.squares = matrix[~self.inner].toarray(), right.power(2).T.tocsr()
        self.held = np.flatnonzero(self.inner & (np.diff(left.indptr) > 0))
        self.dense, self.owners = left[self.held].toarray(), sparse.csr_array(right[self.held].T)

    def factorise(self, softness: Array) -> bool:
        self.stiffness = np.where(self.inner, 1 / softness, 0.0)
        roots = np.sqrt(self.stiffness[self.held])
        scaled, self.diagonal = self.dense * roots[:, None], self.squares @ self.stiffness + SHIFT
        owners = self.owners.data * roots[self.owners.indices]
        pattern = self.owners.indices, self.owners.indptr
        coupling = sparse.csr_array((owners, *pattern), self.owners.shape) @ scaled
        self.mixes, gram = coupling / self.diagonal[:, None], scaled.T @ scaled
        first, second = np.split(self.border, [self.width], axis=1)
        corner = np.diag(softness[~self.inner] + SHIFT) + (second / self.diagonal) @ second.T
        self.side, shift = first - second @ self.mixes, np.diag(SHIFT * (1 + gram.diagonal()))
        whole = np.block(
            [[gram + shift - coupling.T @ self.mixes, self.side.T], [self.side, -corner]]
        )
        *self.factors, failed = lapack.dgetrf(whole)
        return not failed and bool(np.isfinite(whole).all())

    def solve(self, first: Array, second: Array) -> tuple[Array, Array]:
        top, rest = np.split(first + self.transpose @ (self.stiffness * second), [self.width])
        alone, tied = rest / self.diagonal, self.border[:, self.width :]
        right = np.concatenate([top - rest @ self.mixes, second[~self.inner] - tied @ alone])
        z, prices = np.split(lapack.dgetrs(*self.factors, right)[0], [self.width])
        step = np.concatenate([z, alone - self.mixes @ z - (prices @ tied) / self.diagonal])
        change = self.stiffness * (self.matrix @ step - second)
        change[~self.inner] = prices
        return step, change
