"""Exact projections onto the variables' sets."""

import numpy as np

from tailbound.arrays import Array
from tailbound.jit import jit
from tailbound.problem.sets import Domain


@jit
def onto_budget(y: Array, weight: Array, lower: Array, upper: Array, total: float) -> None:
    """Replace y by clip(y − price · weight), at the price that makes it sum to `total`.

    That is the projection in the norm Σ v²/weight. The sum is piecewise linear in the price, so
    Newton's method, kept inside a bracket, ends on the exact piece.
    """
    price, cheap, dear = 0.0, -np.inf, np.inf
    for _ in range(200):
        excess, slope, size = -total, 0.0, abs(total)
        for j in range(len(y)):
            free = y[j] - price * weight[j]
            held = min(max(free, lower[j]), upper[j])
            excess += held
            size += abs(held)
            slope += weight[j] * (held == free)
        if not abs(excess) > 4e-16 * size:
            break
        if excess > 0:
            cheap = price
        else:
            dear = price
        guess = price + excess / slope
        if slope == 0:  # all elements are on a bound: go past the next one to leave it
            nearest = np.inf
            for j in range(len(y)):
                edge = (y[j] - (upper[j] if excess > 0 else lower[j])) / weight[j]
                distance = (edge - price) * np.sign(excess)
                if 0 <= distance < nearest:
                    nearest, guess = distance, edge + excess / weight[j]
        if guess == price:
            break
        if not cheap < guess < dear:
            guess = 0.5 * (cheap + dear)
        if not cheap < guess < dear:
            break
        price = guess
    for j in range(len(y)):
        y[j] = min(max(y[j] - price * weight[j], lower[j]), upper[j])


@jit
def onto_ball(y: Array, radius: float) -> None:
    squares = 0.0
    for j in range(len(y)):
        squares += y[j] * y[j]
    if squares > radius * radius:
        shrink = radius / np.sqrt(squares)
        for j in range(len(y)):
            y[j] *= shrink


def fit_shares(shares: Array, caps: Array, total: float, ease: Array | None = None) -> bool:
    """Move shares in place into [0, caps] with this total. False if rounding prevents that.

    Each moves in proportion to its ease, or else its cap.
    """
    onto_budget(shares, caps if ease is None else ease, np.zeros(len(shares)), caps, total)
    reached = float(shares.sum())
    if not abs(reached - total) < 1e-11 * total:
        return False
    shares *= total / reached
    return True


def project_rows(domain: Domain, points: Array, weight: Array) -> None:
    """Project each row in place. `weight` must be constant within a ball."""
    for variable in domain.budgets:
        span, total = variable.span, float(variable.total or 0)
        for point in points:
            onto_budget(point[span], weight[span], domain.lower[span], domain.upper[span], total)
    for variable in domain.balls:
        for point in points:
            onto_ball(point[variable.span], float(variable.radius or 0))
    np.minimum(np.maximum(points, domain.lower, out=points), domain.upper, out=points)


def project(domain: Domain, point: Array, weight: Array | None = None) -> Array:
    points = np.array([point], float)
    for _ in range(2):  # the second time removes what rounding left of a distant point
        project_rows(domain, points, np.ones(domain.size) if weight is None else weight.copy())
    return np.asarray(points[0])
