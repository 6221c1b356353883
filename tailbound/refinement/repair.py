"""Tilt the cuts at a point until the Lagrangian is level along every free variable.

With a free variable, any slope at all makes a bound minus infinity. The rows on a blurred tail's
edge may take any share within their caps, so a small shift of those shares can cancel the slope.
"""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from tailbound.arrays import Array, Mask
from tailbound.oracles.table import Evaluation
from tailbound.problem.canonical import Matrix
from tailbound.refinement.working_set import WorkingSetOracle

ATTEMPTS = 6
MOST_CELLS = 20_000_000


def level_cuts(
    oracle: WorkingSetOracle, at: Evaluation, slopes: Matrix, needed: Array, gradient: Array
) -> tuple[Array, Matrix]:
    """New values and slopes of the pieces; the old ones where no such shift is found."""
    domain = oracle.problem.domain
    loose = np.isinf(domain.hull.high - domain.hull.low)
    loose &= ~((at.x <= domain.lower) & (gradient > 0) | (at.x >= domain.upper) & (gradient < 0))
    tails = (tail for each in at.tails for tail in each)
    edges = []
    for band, tail in zip(oracle.every, tails, strict=True):
        place = band.piece.span.start + band.element
        rows = np.flatnonzero((tail.shares > 0) & (tail.shares < band.caps))
        if needed[place] > 0 and len(rows):
            edges.append((band, place, rows, tail.shares.copy()))
    count = sum(len(edge[2]) for edge in edges)
    if not 0 < loose.sum() < count or count * len(at.x) > MOST_CELLS:
        return at.pieces, slopes
    own = [oracle.band_slopes(band, rows) for band, _, rows, _ in edges]
    effects = np.vstack([needed[edge[1]] * each for edge, each in zip(edges, own, strict=True)])
    which = np.repeat(np.arange(len(edges)), [len(edge[2]) for edge in edges])
    matrix = np.hstack([_free_part(oracle, effects, loose), np.eye(len(edges))[which]])
    residual = np.append(_free_part(oracle, gradient[None], loose), np.zeros(len(edges)))
    shares = np.concatenate([all_shares[rows] for _, _, rows, all_shares in edges])
    caps = np.concatenate([band.caps[rows] for band, _, rows, _ in edges])
    shift = _shift(matrix, residual, shares, caps)
    if shift is None:
        return at.pieces, slopes
    values, tilted = at.pieces.copy(), slopes.tolil()
    for k, (band, place, rows, all_shares) in enumerate(edges):
        all_shares[rows] += shift[which == k]
        values[place] = oracle.value_of(band, all_shares)
        tilted[[place]] = slopes[[place]].toarray() + shift[which == k] @ own[k]
    return values, tilted.tocsr()


def _free_part(oracle: WorkingSetOracle, rows: Array, loose: Mask) -> Array:
    """The loose columns. Under a sum only their differences matter."""
    rows, kept = rows.copy(), loose.copy()
    for variable in oracle.problem.domain.budgets:
        inside = variable.span.start + np.flatnonzero(loose[variable.span])
        if len(inside):
            rows[:, inside] -= rows[:, inside[:1]]
            kept[inside[0]] = False
    return rows[:, kept]


def _shift(matrix: Array, residual: Array, shares: Array, caps: Array) -> Array | None:
    """A shift with shift @ matrix = −residual that keeps the shares within their caps."""
    shift = np.zeros(len(shares))
    for _ in range(ATTEMPTS):
        ease = (shares + shift) * (1 - (shares + shift) / caps)
        weighted = matrix * np.sqrt(ease.clip(0))[:, None]
        try:
            factor = cho_factor(weighted.T @ weighted, overwrite_a=True)
        except (LinAlgError, ValueError):
            return None
        for _ in range(3):  # again, for what rounding leaves
            shift -= ease * (matrix @ cho_solve(factor, residual + shift @ matrix))
        kept = np.clip(shift, -shares, caps - shares)
        if (kept == shift).all():
            balance = np.abs(residual + shift @ matrix)
            return shift if (balance <= 1e-13 * (shares @ np.abs(matrix))).all() else None
        shift = kept
    return None
