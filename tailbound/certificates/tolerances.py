"""The error that each function is allowed at a point."""

import numpy as np

from tailbound.arrays import Array
from tailbound.oracles.metrics import PointMetrics
from tailbound.problem.model import Problem

DEFAULT_RELATIVE = 1e-3
OBJECTIVE_FLOOR = 0.01


def tolerances_of(problem: Problem, metrics: PointMetrics) -> Array:
    """The allowed error of each row at this point."""
    scales = metrics.measures.copy()
    scales[0] = max(metrics.sides[0], OBJECTIVE_FLOOR * scales[0])
    return _allowed(problem, scales)


def aims_of(problem: Problem, metrics: PointMetrics) -> Array:
    """Stricter errors, measured against the sides alone: worth a few more passes to reach."""
    return _allowed(problem, metrics.sides)


def _allowed(problem: Problem, scales: Array) -> Array:
    absolute, relative = problem.options.tolerance, problem.options.relative_tolerance
    if relative is None:
        relative = 0.0 if absolute else DEFAULT_RELATIVE
    return np.maximum(absolute or 0.0, relative * scales)


def in_tolerances(errors: Array, allowed: Array) -> float:
    """The largest error as a multiple of what is allowed; at most 1 passes."""
    with np.errstate(all="ignore"):
        return float(np.where(errors <= 0, 0.0, errors / allowed).max(initial=0.0))
