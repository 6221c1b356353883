"""The error that each function is allowed at a point. docs/results.md states these rules."""

import numpy as np

from tailbound.arrays import Array
from tailbound.oracles.magnitudes import ZERO, magnitudes_of
from tailbound.oracles.metrics import PointMetrics, exact
from tailbound.oracles.scaling import scaling_of
from tailbound.problem.model import Problem

DEFAULT_RELATIVE = 1e-3
FEASIBLE = 1e-9  # of the products that a constraint adds up: the most that rounding may excuse
STRICTLY_FEASIBLE = 1e-13  # what a solve aims for, before it looks for a conflict
ROUNDING = 1e-14  # of a function's terms as written, constants that cancel included
MOST_FLOOR = 1e-8  # of the objective's size at the start, so that cancellation excuses nothing
MOST_DRIFT = 1e-4  # of its products without the variables' travel, since a start may be steep
MOST_BEND = 10.0  # times that size, that curvature adds to its products, however far out x is
MOST_CANCELLED = 1e-4  # of the objective, that the rounding of a quadratic form may excuse
SPREAD_FLOOR = 0.01  # of its spread: the least size of an objective that is not solved exactly
TINY = 1e-300


def relative_tolerance(problem: Problem) -> float:
    options = problem.options
    return options.relative_tolerance or (0.0 if options.tolerance else DEFAULT_RELATIVE)


def objective_floor(problem: Problem, at: PointMetrics) -> float:
    """Rounding level, so that an optimum of zero can be certified. Curvature counts only there,
    where the slopes vanish: beside other terms, a high power's would hide them. A term that
    is itself zero excuses no other."""
    scaling, sizes = scaling_of(problem), magnitudes_of(problem, at)
    usual = max(scaling.metrics.measures[0], scaling.units[0])
    magnitude = sizes.tangent + min(sizes.objective + sizes.cancelled, MOST_BEND * usual)
    if not scaling.metrics.measures[0]:  # a start at zero says nothing of a form's size
        magnitude += sizes.cancelled
    most = min(MOST_FLOOR * usual, MOST_DRIFT * sizes.undrifted)
    zero = min(ZERO * min(magnitude, sizes.solid), most)
    cancelled = min(ROUNDING * sizes.cancelled, MOST_CANCELLED * abs(at.values[0]))
    terms = max(min(sizes.tangent, sizes.solid), at.measures[0])
    rounding = max(min(max(ROUNDING * terms, cancelled), most), TINY)
    return float(max(rounding, zero if abs(at.values[0]) <= zero else 0.0))


def tolerances_of(problem: Problem, at: PointMetrics, multipliers: Array | None = None) -> Array:
    """The objective's, and then each row's. With multipliers, no violation may buy more than the
    objective's tolerance, unless an absolute tolerance allows it."""
    return _allowed(problem, at, multipliers, FEASIBLE)


def aims_of(problem: Problem, at: PointMetrics, multipliers: Array | None = None) -> Array:
    """The same, with less put down to rounding."""
    return _allowed(problem, at, multipliers, STRICTLY_FEASIBLE)


def rounding_of(problem: Problem, at: PointMetrics, share: float = STRICTLY_FEASIBLE) -> Array:
    return np.asarray(share * magnitudes_of(problem, at).rows + ROUNDING * at.measures + TINY)


def _allowed(problem: Problem, at: PointMetrics, multipliers: Array | None, share: float) -> Array:
    relative, absolute = relative_tolerance(problem), problem.options.tolerance or 0.0
    allowed, size = rounding_of(problem, at, share), abs(float(at.values[0]))
    if not exact(problem):
        averaged = not problem.options.refine or problem.options.method == "planned"
        plain = (at.upper_spreads == 0) * averaged * magnitudes_of(problem, at).rows
        allowed = np.maximum(allowed, relative * (at.upper_spreads + plain))
        size = max(size, SPREAD_FLOOR * at.upper_spreads[0])
    objective = max(absolute, relative * size, objective_floor(problem, at))
    if multipliers is not None and len(allowed) > 1:
        with np.errstate(over="ignore"):
            affordable = objective / multipliers.clip(TINY)
        allowed = np.minimum(allowed, np.maximum(affordable, rounding_of(problem, at)))
    allowed[0] = objective
    return np.maximum(absolute, allowed)


def in_tolerances(errors: Array, allowed: Array) -> float:
    """The largest error as a multiple of what is allowed; at most 1 passes."""
    with np.errstate(all="ignore"):
        return float(np.where(errors <= 0, 0.0, errors / allowed).max(initial=0.0))
