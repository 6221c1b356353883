"""Detect that an objective has no finite optimum: a ray along which it keeps falling, while every
constraint holds to the last digits of its terms.

A ray may also run in the null space of a square, as with fewer scenarios than free variables.
Rounding in the square's argument grows with the ray, so such a ray is tried less far out.
"""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Matrix
from tailbound.certificates.tolerances import rounding_of
from tailbound.kernels.projections import project
from tailbound.oracles.forms import affine_parts
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.table import TableOracle
from tailbound.problem.expressions.node import in_order
from tailbound.problem.expressions.nonlinear import Nonlinear, QuadForm
from tailbound.problem.expressions.program import Program

FAR = 1e8  # scales from the start, beyond which a descent is suspected of running away
LENGTHS = (1.0, 1e6, 1e12, 1e18, 1e24)  # of the ray, at which it is tried
LEAST_SCALE = 1e-8  # a shorter one may be wrong, and the ray is lengthened to make up for it
LEVEL_LENGTHS = (1.0, 1e3, 1e6, 1e9)  # times FAR, of a ray in such a null space
HORIZON = 1e14  # scales, beyond which rounding drowns the functions, and the search ends
ROUNDING = 4e-15  # a far point this near to meeting a constraint, for its size, meets it
NEARLY = 1e-6  # and one this near is worth straightening the ray for
STRAIGHTENINGS = 10
MOST_CELLS = 4_000_000  # of the constraints that a ray is straightened against
MINOR = (1e-2, 1e-6, 1e-9, 0.0)  # shares of the largest step, under which a variable is held still
MOST_TURN = 0.5  # of each variable's step, in one straightening
LEAST_DROP = 0.5  # of the one before
LEAST_SLOPE = 1e-13  # of the objective's terms, under which a drop may be rounding


def recession_direction(
    oracle: TableOracle, start: PointMetrics, x: Array, scale: Array
) -> Array | None:
    """A ray from a feasible start, near the one through x. Of several, the one with least in it."""
    low, high = oracle.problem.domain.hull
    ray = x - start.x
    ray = np.where(np.isinf(np.where(ray > 0, high, low)), ray, 0.0)
    reach = np.abs(ray) / scale
    if reach.max() < FAR:
        return None
    rays = [np.where(reach >= least * reach.max(), ray, 0.0) for least in MINOR]
    tries: list[tuple[Array, Array, tuple[float, ...]]]
    tries = [(each, np.zeros((0, len(x))), LENGTHS) for each in rays]
    if len(level := _level_forms(oracle, ray)):
        tries += [(each * (FAR / reach.max()), level, LEVEL_LENGTHS) for each in rays]
    for each, forms, lengths in tries:
        long = each * max(1.0, LEAST_SCALE / scale[each != 0].min())
        kept = _straightened(oracle, start, long, forms, lengths[-1])
        if kept is not None and _falls_along(oracle, start, kept, lengths):
            return kept
    return None


def _level_forms(oracle: TableOracle, ray: Array) -> Array:
    """The affine forms inside steep functions that nearly cancel along the ray."""
    steep = [
        node.args[isinstance(node.op, QuadForm)]
        for node in in_order(piece.node for piece in oracle.problem.form.pieces)
        if node.varies and isinstance(node.op, Nonlinear) and node.op.steepens
    ]
    parts, live, found = affine_parts(steep), oracle.rows.live, [np.zeros((0, len(ray)))]
    counts = [node.size * (len(live) if node.noise else 1) for node in parts]
    if (
        sum(count * (len(ray) + n.size) for count, n in zip(counts, parts, strict=True))
        > MOST_CELLS
    ):
        return found[0]
    for node, count in zip(parts, counts, strict=True):
        places = np.divmod(np.arange(count), node.size)
        forms = Program([node]).gradients(0 * ray, oracle.rows.picked(live), *places)
        found.append(forms[np.abs(forms @ ray) < NEARLY * (np.abs(forms) @ np.abs(ray))])
    return np.vstack(found)


@dataclass(frozen=True)
class _FarPoint:
    objective: float
    terms: float  # the size of the products that the objective adds up
    shares: Array  # each row's excess, as a share of its terms
    jacobian: Matrix  # of the objective, and at least of the rows that have an excess


def _far_point(oracle: TableOracle, start: PointMetrics, step: Array) -> _FarPoint | None:
    form = oracle.problem.form
    x = project(oracle.problem.domain, start.x + step)
    if not (far := oracle.evaluate(x)).finite:
        return None
    excess = np.append(0.0, (far.values - rounding_of(oracle.problem, start))[1:].clip(0))
    if form.crowded:  # only as many rows as a ray could be straightened against
        broken = np.flatnonzero(excess)
        if len(broken) * len(x) > MOST_CELLS:
            return None
        jacobian = oracle.jacobian(far, np.ones(len(far.pieces), bool), np.append(0, broken))
        sizes = abs(jacobian) @ np.abs(x)
    else:
        slopes = oracle.subgradients(far, np.ones(len(far.pieces), bool))
        jacobian = form.linear + form.weights @ slopes
        sizes = abs(form.linear) @ np.abs(x) + form.weights @ (abs(slopes) @ np.abs(x))
    with np.errstate(all="ignore"):
        shares = np.where(excess > 0, excess / sizes, 0.0)
    return _FarPoint(float(far.values[0]), float(sizes[0]), shares, jacobian)


def _straightened(
    oracle: TableOracle, start: PointMetrics, ray: Array, level: Array, length: float
) -> Array | None:
    """A ray that runs beside a constraint crosses it in the end. Turn it parallel to those, and
    to the `level` forms."""
    moving = np.flatnonzero(ray)
    beside = [level[:, moving]]
    for budget in oracle.problem.domain.budgets:
        beside.append(((budget.span.start <= moving) & (moving < budget.span.stop))[None] * 1.0)
    for _ in range(STRAIGHTENINGS):
        if (np.abs(level @ ray) <= ROUNDING * (np.abs(level) @ np.abs(ray))).all():
            if (found := _far_point(oracle, start, length * ray)) is None:
                return None
            shares, jacobian = found.shares, found.jacobian
            if (shares <= ROUNDING).all():
                return ray
            if not (shares <= NEARLY).all() or np.count_nonzero(shares) * len(moving) > MOST_CELLS:
                return None
            beside.append(jacobian[np.flatnonzero(shares)][:, moving].toarray())
        normals = np.vstack(beside) * ray[moving]
        normals /= np.abs(normals).max(axis=1, keepdims=True).clip(1e-300)
        turn = np.linalg.lstsq(normals, -normals.sum(axis=1), rcond=ROUNDING)[0]
        if np.abs(turn).max() > MOST_TURN:  # the constraints close in on it
            return None
        ray = ray.copy()
        ray[moving] += ray[moving] * turn
    return None


def _falls_along(
    oracle: TableOracle, start: PointMetrics, ray: Array, lengths: tuple[float, ...]
) -> bool:
    """Each drop must be at least half the one before, as a logarithm's is, and more than rounding:
    an objective that a constraint holds level seems to fall by that much."""
    previous, drop = float(start.values[0]), 0.0
    for length in lengths:
        if (found := _far_point(oracle, start, length * ray)) is None:
            return False
        value, shares = found.objective, found.shares
        least = max(LEAST_DROP * drop, LEAST_SLOPE * found.terms)
        if not (shares <= ROUNDING).all() or not previous - value > least:
            return False
        previous, drop = value, previous - value if length > 1 else 0.0
    return True
