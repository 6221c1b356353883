"""Rewrites of a conic program, each of which maps its answers back."""

from functools import cached_property

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Mask, Matrix
from tailbound.cvxpy.conic import Conic

MOST_ENTRIES = 32  # in the column of an auxiliary variable
ROUNDS = 3  # of definitions that rest on each other
DENSE = 0.1  # the share of entries from which dense products are the faster


class Substitution:
    """Solve the pivot rows, as equalities, for their columns v; and drop the rows not `kept`.

    With those rows as  B v + C x = d,  v = B⁻¹(d − Cx).  Their duals leave no slope along v.
    """

    def __init__(self, before: Conic, kept: Mask, rows: Indices, columns: Indices) -> None:
        self.before, self.rows, self.columns = before, rows, columns
        self.kept = np.setdiff1d(np.flatnonzero(kept), rows, assume_unique=True)
        self.free = np.setdiff1d(np.arange(before.size), columns, assume_unique=True)
        pivots = before.A[rows]
        self.inverse = _triangular_inverse(pivots[:, columns])
        self.slopes = -self.inverse @ pivots[:, self.free]
        self.origin = np.zeros(before.size)
        self.origin[columns] = self.inverse @ before.b[rows]

    @cached_property
    def after(self) -> Conic:
        before, rest = self.before, self.before.A[self.kept]
        A = rest[:, self.free] + rest[:, self.columns] @ self.slopes
        A.eliminate_zeros()
        c = before.c + before.P @ self.origin
        return Conic(
            P=self._quadratic(),
            c=c[self.free] + c[self.columns] @ self.slopes,
            offset=before.objective(self.origin),
            A=A,
            b=before.b[self.kept] - rest @ self.origin,
            zero=int((self.kept < before.zero).sum()),
            cones=before.cones,
            arrays=before.arrays[self.free],
        )

    def _quadratic(self) -> Matrix:
        P = self.before.P
        curved = np.diff(P.indptr)[self.columns] > 0
        own, columns, slopes = P[self.free], self.columns[curved], self.slopes[curved]
        if not curved.any():
            return own[:, self.free]
        cross = own[:, columns] @ slopes
        return own[:, self.free] + cross + cross.T + _gram(slopes, P[columns][:, columns])

    def point(self, x: Array) -> Array:
        full = self.origin.copy()
        full[self.free] = x
        full[self.columns] += self.slopes @ x
        return full

    def duals(self, z: Array, x: Array | None) -> Array:
        """At a point of the program before. With none, z is a proof of a conflict."""
        before, full = self.before, np.zeros(len(self.before.b))
        full[self.kept] = z
        slope = before.A.T @ full + (0.0 if x is None else before.P @ x + before.c)
        full[self.rows] = -slope[self.columns] @ self.inverse
        return full


def _triangular_inverse(matrix: Matrix) -> Matrix:
    """(D − N)⁻¹ = Σ (D⁻¹N)ᵏ D⁻¹, which ends since no pivot rests on itself."""
    diagonal = matrix.diagonal()
    total = term = sparse.diags_array(1 / diagonal, format="csr")
    step = term @ (sparse.diags_array(diagonal, format="csr") - matrix)
    while (term := step @ term).nnz:
        total = total + term
    return total


def _gram(slopes: Matrix, weights: Matrix) -> Matrix:
    """slopesᵀ · weights · slopes."""
    used = np.flatnonzero(np.bincount(slopes.indices, minlength=slopes.shape[1]))
    if slopes.nnz <= DENSE * slopes.shape[0] * len(used):
        return slopes.T @ weights @ slopes
    block, place = slopes[:, used].toarray(), sparse.eye_array(slopes.shape[1], format="csr")[used]
    return place.T @ sparse.csr_array(block.T @ (weights @ block)) @ place


class Presolved:
    """A program without its infinite limits, and the variables that an equality only defines."""

    def __init__(self, given: Conic) -> None:
        self.given = self.conic = given
        self.steps: list[Substitution] = []
        for _ in range(ROUNDS):
            rows, columns = _definitions(self.conic)
            bounding = np.isfinite(self.conic.b)
            if bounding.all() and not len(rows):
                break
            self.steps.append(Substitution(self.conic, bounding, rows, columns))
            self.conic = self.steps[-1].after

    def point(self, x: Array) -> Array:
        for step in reversed(self.steps):
            x = step.point(x)
        return x

    def duals(self, z: Array, x: Array | None) -> Array:
        """Both are of the presolved program."""
        for step in reversed(self.steps):
            x = None if x is None else step.point(x)
            z = step.duals(z, x)
        return z


def _definitions(conic: Conic) -> tuple[Indices, Indices]:
    """A pivot for each equality that has a short column which is in no other. Of several, one that
    is not squared goes first, then a free one, then the shortest. A budget stays as it is."""
    entries, equalities = conic.entries(), conic.A[: conic.zero]
    lone = (conic.entries(slice(conic.zero)) == 1) & (entries <= MOST_ENTRIES)
    if not lone.any():
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    found, columns = equalities[:, lone].tocoo(), np.flatnonzero(lone)
    rows, columns = found.row.astype(np.intp), columns[found.col]
    squared, bounded = np.diff(conic.P.indptr) > 0, conic.bounded
    order = np.lexsort((entries[columns], bounded[columns], squared[columns], rows))
    chosen = order[np.unique(rows[order], return_index=True)[1]]
    chosen = chosen[~is_sum(equalities)[rows[chosen]]]
    return rows[chosen], columns[chosen]


def is_sum(rows: Matrix) -> Mask:
    """For each row, whether it has several entries and all are equal."""
    lengths = np.diff(rows.indptr)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    unlike = np.bincount(owner, rows.data != rows.data[rows.indptr[owner]], len(lengths))
    return np.asarray((lengths > 1) & (unlike == 0))


def shortened(rows: Matrix, constants: Array) -> tuple[Matrix, Array, Array | None]:
    """Rows with the same ‖b − Ax‖ that are at most as many as their columns, from [A b] = QR.

    The third is Q, which maps their duals back, or None where the rows stay as they are.
    """
    used = np.flatnonzero(np.bincount(rows.indices, minlength=rows.shape[1]))
    if rows.nnz + len(constants) <= (len(used) + 1) ** 2 or len(constants) <= len(used):
        return rows, constants, None
    q, r = np.linalg.qr(np.column_stack([rows[:, used].toarray(), constants]))
    place = sparse.eye_array(rows.shape[1], format="csr")[used]
    return sparse.csr_array(r[:, :-1]) @ place, r[:, -1], q
