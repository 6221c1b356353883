"""Detect that an objective has no finite optimum."""

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.tolerances import tolerances_of
from tailbound.kernels.projections import project
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.table import TableOracle

FAR = 1e8  # scales from the start, beyond which a search is suspected of running away
LENGTHS = (1.0, 1e6, 1e12, 1e18, 1e24)
HORIZON = 1e14  # beyond which rounding drowns the functions, and the search ends
ROUNDING = 1e-10  # a far point this near to meeting a constraint, for its size, meets it


def recedes(oracle: TableOracle, start: PointMetrics, x: Array, scale: Array) -> bool:
    """Whether the ray from a feasible start through x stays feasible and keeps falling."""
    low, high = oracle.problem.domain.hull
    ray = x - start.x
    ray = np.where(np.isinf(np.where(ray > 0, high, low)), ray, 0.0)
    reach = np.abs(ray) / scale
    if reach.max() < FAR:
        return False
    rays = (np.where(reach >= least * reach.max(), ray, 0.0) for least in (0, 1e-6, 1e-2))
    return any(_falls_along(oracle, start, each) for each in rays)


def _falls_along(oracle: TableOracle, start: PointMetrics, ray: Array) -> bool:
    """Each drop must be at least half the one before, as a logarithm's is."""
    problem, previous, drop = oracle.problem, float(start.values[0]), 0.0
    for length in LENGTHS:
        x = project(problem.domain, start.x + length * ray)
        far = oracle.evaluate(x)
        if not far.finite:
            return False
        sizes = abs(problem.form.linear) @ np.abs(x)
        if (far.values[1:] > 0).any():
            slopes = abs(oracle.subgradients(far, np.ones(len(far.pieces), bool)))
            sizes += problem.form.weights @ (slopes @ np.abs(x))
        allowed = np.maximum(tolerances_of(problem, start), ROUNDING * sizes)
        if not (far.values <= allowed)[1:].all() or not previous - far.values[0] > 0.5 * drop:
            return False
        previous, drop = float(far.values[0]), previous - far.values[0] if length > 1 else 0.0
    return True
