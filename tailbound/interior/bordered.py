"""Newton's equations for many variables: a sparse matrix, with a dense border.

Rows with few entries go into the sparse Hessian S. The wide rows U, such as a table's scenarios,
keep unknowns of their own, v = D U Δy:

    [S  Eᵀ   Uᵀ ] [Δy]   [r]
    [E  0    0  ] [Δp] = [e]
    [U  0  −D⁻¹ ] [v ]   [0]

Long rows that hardly overlap, such as a matrix's row sums, keep their unknowns too, but inside the
corner. SuperLU factorises that, and what is left is as small as the border. A variable that only
wide rows hold, such as a threshold, joins the border. So does a hub, which most rows of S hold,
with its few equalities: it would make the ordering take quadratic time.
"""

import warnings

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tailbound.arrays import Array, Mask, Matrix
from tailbound.execution.waiting import Check, patiently
from tailbound.interior.dense import Singular
from tailbound.interior.jacobian import Curvature, shifted
from tailbound.interior.sparse_lu import SparseLU
from tailbound.problem.expressions.linear import dense

SHIFT = 1e-15  # on the equilibrated diagonal; iterative refinement takes it out again
BARE_SHIFT = 1e-7  # for a variable that has no curvature of its own in the corner
REFINEMENTS = 2
MOST_HUBS = 50  # with their equalities; more of them make a dense block, which SuperLU handles
LONG_ROW = 16  # entries, beyond which a row would put a large dense block into S
MOST_OVERLAP = 4  # long rows of a batch for each variable; more share their blocks
OVERHEAD = 1e8  # operations that making the sparse matrices is worth, however small they are
SPARSE_PENALTY = 30  # a sparse operation takes about as long as this many in a dense product
FILL_PENALTY = 100  # the same for the envelope's, since the corner is larger than EEᵀ


def are_wide(lengths: Array, size: int) -> Mask:
    """The rows that would add more entries to S than their column of the border has."""
    return np.asarray(lengths * lengths > 10 * size)


def _long(lengths: Array, size: int) -> Mask:
    long = (lengths > LONG_ROW) & ~are_wide(lengths, size)
    return np.asarray(long & (lengths[long].sum() <= MOST_OVERLAP * size))


def operations(hessian: list[Curvature], equalities: Array | Matrix) -> tuple[float, float]:
    """Of this factorisation, and of the dense one."""
    (count, size), border, entries = equalities.shape, 0, 0.0
    for part in hessian:
        lengths = part.lengths()
        wide = are_wide(lengths, size) & (part.right is None)
        border += int(wide.sum())
        apart = _long(lengths, size) | (part.right is not None)
        entries += float(np.where(apart, lengths, lengths * lengths)[~wide].sum())
    entries += equalities.size + size
    own = (size + count) * 2 * border**2 + border**3 + SPARSE_PENALTY * entries * (border + 300)
    return own + OVERHEAD, size**2 * (size / 3 + border + 2 * count)


def fill_in(equalities: Array | Matrix) -> float:
    """The operations that the equalities add, from the envelope of EEᵀ. They are few for balances
    along a line or on a map, and as many as a dense matrix's for a network with no such shape."""
    rows = sparse.csr_array(equalities)
    return FILL_PENALTY * envelope(rows[~are_wide(np.diff(rows.indptr), rows.shape[1])])


def envelope(rows: Matrix) -> float:
    """The operations that factorise the products of these rows, within their envelope."""
    if not (rows := abs(rows)).nnz:
        return 0.0
    linked = sparse.csr_array(rows @ rows.T + sparse.eye_array(rows.shape[0]))
    places = np.argsort(reverse_cuthill_mckee(linked, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[linked.indices], linked.indptr[:-1])
    return float(np.square(widths, dtype=float).sum())


class BorderedSystem:
    def __init__(
        self, hessian: list[Curvature], equalities: Array | Matrix, floor: Array, check: Check
    ) -> None:
        self.size = size = len(floor)
        equalities = sparse.csr_array(equalities)
        self.spread = are_wide(np.diff(equalities.indptr), size)  # equalities that join the border
        square, rows, weights, long, stiffness = _split(hessian, size)
        hubs = are_wide(np.diff(square.indptr).astype(float), size)
        hubs[long.indices] = False
        tied = abs(equalities) @ hubs > 0
        hubs &= hubs.sum() + tied.sum() <= MOST_HUBS
        self.spread |= tied & hubs.any()
        narrow = sparse.vstack([equalities[~self.spread], long], format="csr")
        self.long = len(stiffness)
        bare = square.diagonal() == 0
        self.loose = bare & (abs(narrow).sum(axis=0) == 0)
        self.loose &= self.loose.sum() <= len(rows) + self.spread.sum()
        self.loose |= hubs
        square = square + sparse.diags_array(floor)
        outside = np.abs(weights) @ (rows * rows) + np.abs(stiffness) @ long.power(2)
        diagonal = np.abs(square.diagonal()) + bare * outside
        if not np.isfinite(diagonal).all():
            raise Singular
        self.scale = 1 / np.sqrt(diagonal)
        columns = sparse.diags_array(self.scale)
        narrow = narrow @ columns
        give = np.append(np.zeros(narrow.shape[0] - self.long), 1 / stiffness)
        self.row_scale = 1 / np.sqrt(narrow.power(2).sum(axis=1) + np.abs(give)).clip(1e-300)
        narrow = sparse.diags_array(self.row_scale) @ narrow
        inner = sparse.diags_array(self.scale * ~self.loose)
        held = inner @ square @ inner + sparse.diags_array(self.loose + SHIFT)
        edge = square[self.loose].toarray() * self.scale * self.scale[self.loose, None]
        soft = sparse.diags_array(-give * self.row_scale * self.row_scale)
        self.corner = sparse.block_array([[held, narrow.T], [narrow, soft]], format="csc")
        shifts = np.append(BARE_SHIFT * (bare & ~self.loose), np.full(narrow.shape[0], -SHIFT))
        self.factors = SparseLU(sparse.csc_array(self.corner + sparse.diags_array(shifts)), check)

        rows = np.vstack([rows, equalities[self.spread].toarray()]) * self.scale
        free = rows[:, self.loose]
        self.border = np.zeros((len(rows) + free.shape[1], self.corner.shape[0]))
        self.border[: len(rows), :size] = rows * ~self.loose
        self.border[len(rows) :, :size] = edge * ~self.loose
        softness = np.append(-1 / weights, np.zeros(self.spread.sum()))
        own = edge[:, self.loose] + SHIFT * np.eye(len(edge))
        self.tip = np.block([[np.diag(softness), free], [free.T, own]])
        self.wide = len(weights)
        self._reduce(check)

    def _reduce(self, check: Check) -> None:
        """Factorise the border's Schur complement."""
        self.solved = self.factors.solve_each(self.border, check)
        schur = self.tip - patiently(lambda: self.solved @ self.border.T, check)
        if not np.isfinite(schur).all():
            raise Singular
        self.unit = 1 / np.sqrt(np.abs(schur.diagonal()).clip(1e-300))
        self.unit[len(schur) - self.loose.sum() :] = 1.0
        schur *= self.unit * self.unit[:, None]
        np.einsum("ii->i", schur)[:] *= 1 + SHIFT
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            self.schur = patiently(lambda: lu_factor(schur, True, False), check)

    def solve(self, right: Array, excess: Array) -> tuple[Array, Array]:
        """Δy and Δp."""
        right = right * self.scale
        own = np.append(excess[~self.spread], np.zeros(self.long))
        first = np.append(right * ~self.loose, own * self.row_scale)
        second = np.concatenate([np.zeros(self.wide), excess[self.spread], right[self.loose]])
        inner, outer = np.zeros(len(first)), np.zeros(len(second))
        unmet, unmet_outer = first, second
        for attempt in range(1 + REFINEMENTS):
            if attempt:
                unmet = first - self.corner @ inner - outer @ self.border
                unmet_outer = second - self.border @ inner - self.tip @ outer
            part = self.factors.solve(unmet)
            if len(outer):
                left = self.unit * (unmet_outer - self.border @ part)
                change = self.unit * lu_solve(self.schur, left, check_finite=False)
                outer, part = outer + change, part - change @ self.solved
            inner += part
        y, prices = inner[: self.size], np.empty(len(excess))
        prices[~self.spread] = (inner[self.size :] * self.row_scale)[: len(own) - self.long]
        prices[self.spread], y[self.loose] = np.split(outer[self.wide :], [self.spread.sum()])
        return y * self.scale, prices


def _split(hessian: list[Curvature], size: int) -> tuple[Matrix, Array, Array, Matrix, Array]:
    """S, and then U and D for the wide rows and for the long ones."""
    long, stiffness = [sparse.csr_array((0, size))], [np.zeros(0)]
    square, rows, weights = sparse.csr_array((size, size)), [np.zeros((0, size))], [np.zeros(0)]
    for part in hessian:
        if not part.left.terms or not (part.right or part.left).terms:
            continue
        basis, lengths = part.left.as_basis(), part.lengths() * (part.right is None)
        wide, live = are_wide(lengths, size), np.abs(part.weights) > 1e-300
        assert basis.matrix is not None
        if (kept := wide & live).any():
            rows.append(np.zeros((kept.sum(), size)))
            rows[-1][:, basis.columns] = dense(basis.matrix[kept])
            weights.append(part.weights[kept])
        if (kept := _long(lengths, size) & live).any():
            long.append(shifted(basis.matrix[kept], basis.columns.start, size))
            stiffness.append(part.weights[kept])
            wide = wide | kept
        if not wide.all():
            left = right = shifted(basis.matrix[~wide], basis.columns.start, size)
            if part.right is not None:
                other = part.right.as_basis()
                right = shifted(other.matrix, other.columns.start, size)
            square = square + left.T @ (sparse.diags_array(part.weights[~wide]) @ right)
    kept_apart = sparse.vstack(long, format="csr"), np.concatenate(stiffness)
    return square, np.vstack(rows), np.concatenate(weights), *kept_apart
