"""The worst scenarios up to a given probability, and their mean."""

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.risk.measure import Weighting


def tail_of(losses: Array, weights: Array | None, count: int, tail: float) -> Weighting:
    """The worst `tail` of `count` scenarios, of which `losses` holds at least the worst."""
    if weights is None:
        size = tail * count
        size = round(size) if abs(size - round(size)) < 1e-12 * size else size
        whole = min(int(size), len(losses) - 1)
        rows = np.argpartition(-losses, whole)[: whole + 1]
        shares = np.full(whole + 1, 1 / size)
        shares[whole] = (size - whole) / size
    else:
        rows = np.argsort(-losses)
        rows = rows[weights[rows] > 0]
        mass = np.cumsum(weights[rows])
        whole = min(int(np.searchsorted(mass, tail * (1 + 1e-12))), len(rows) - 1)
        rows = rows[: whole + 1]
        shares = weights[rows] / tail
        shares[whole] = max(0.0, 1 - shares[:whole].sum())
    worst = losses[rows]
    return Weighting(float(shares @ worst), float(worst[whole]), rows, shares)
