"""For many variables, where cuts are slow: gradient steps on the problem with its tails blurred.

Blurring a tail's edge makes CVaR smooth and a little larger. The blurred shares are still valid
dual weights, so each point gives true cuts, and at the blurred optimum those alone nearly close
the gap. A step projects onto the set and the linearised constraints, and takes its length from
the last change in the gradient (Barzilai and Borwein).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.dual_bound import prove
from tailbound.kernels.projections import project_rows
from tailbound.oracles.cuts import Cuts, cuts_at
from tailbound.oracles.table import Evaluation, stack_rows
from tailbound.problem.canonical import Matrix
from tailbound.refinement.cutting_planes import CuttingPlaneState
from tailbound.refinement.repair import level_cuts
from tailbound.refinement.working_set import WorkingSetOracle

MOST_ROWS = 40
MEMORY = 8  # a step must beat the worst of this many points before it
BOUND_EVERY = 5
MOST_REFUSED = 6
FARTHEST = 1e4  # scales; the trust region is the one to follow an objective further out
MOST_PRICE = 1e4  # times the least penalty


@dataclass
class _Point:
    at: Evaluation
    values: Array  # of the blurred rows
    slopes: list[Array | Matrix]  # of each piece
    jacobian: Array


class Polish:
    def __init__(
        self, oracle: WorkingSetOracle, state: CuttingPlaneState, margins: Array, blur: float
    ) -> None:
        """`blur` is in units of each tail's mean excess over its VaR."""
        self.oracle, self.state, self.problem = oracle, state, oracle.problem
        self.held = np.flatnonzero(np.isfinite(state.limits))
        self.limits = np.where(np.isfinite(state.limits), state.limits, 0.0)
        self.targets = self.limits - margins
        self.linear, self.z = self.problem.form.linear.toarray(), state.multipliers.copy()
        self.weights = self.problem.form.weights.toarray()
        self.metric = (state.scale / state.scale.max()) ** 2
        for ball in self.problem.domain.balls:
            self.metric[ball.span] = self.metric[ball.span].mean()
        self.cuts: Cuts | None = None  # the ones behind the best bound
        self.converged = self.ran_off = False
        for band in oracle.every:
            band.blur = blur * band.excess

    def run(
        self, x: Array, budget: int, small: float, done: Callable[[Array, Array], bool]
    ) -> Array:
        """Stop when `done(x, values)`, or when the blurred problem is solved to `small`."""
        here, state = self._point(x), self.state
        if here is None:
            return x
        pull = np.sqrt(self.metric @ ((state.weights + self.z) @ here.jacobian) ** 2)
        length = 1e-3 * state.scale.max() / (pull or 1.0)
        recent, wait, refused = [here.values], BOUND_EVERY, 0
        for step in range(1, budget + 1):
            with np.errstate(all="ignore"):
                landing = self._step(here, length)
            if not (np.abs(landing - x) < FARTHEST * state.scale).all():
                self.ran_off = True
                return x
            there = self._point(landing)
            if there is None or self._merit(there.values) > max(map(self._merit, recent[-MEMORY:])):
                length, refused = length / 4, refused + 1
                if refused > MOST_REFUSED + step // 3:  # a kink that blurring does not reach
                    break
                continue
            moved, weights = there.at.x - here.at.x, self.z + state.weights
            bend = moved @ (weights @ (there.jacobian - here.jacobian))
            length = min(moved @ (moved / self.metric) / bend if bend > 0 else np.inf, 30 * length)
            here = there
            recent.append(here.values)
            if step >= wait or not moved.any():
                wait = step + BOUND_EVERY * (1 if self.problem.domain.bounded else 3)
                slack = self._bound(here)
                self.converged = slack <= small or not moved.any()
                if self.converged or done(here.at.x, here.values):
                    break
        return here.at.x

    def _merit(self, values: Array) -> float:
        penalty = np.maximum(2 * self.z, 1e-3 * self.state.least_penalty)
        return float(self.state.weights @ values + penalty @ (values - self.targets).clip(0))

    def _point(self, x: Array) -> _Point | None:
        if not (at := self.oracle.evaluate(x)).finite:
            return None
        form, added = self.problem.form, np.zeros(len(at.pieces))
        tails = (tail for each in at.tails for tail in each)
        for band, tail in zip(self.oracle.every, tails, strict=True):
            blurred = tail.shares @ (1 - tail.shares / band.caps)
            added[band.piece.span.start + band.element] = band.blur / 2 * blurred
        slopes = self.oracle.subgradient_blocks(at, np.ones(len(at.pieces), bool))
        parts = (self.weights[:, p.span] @ s for p, s in zip(form.pieces, slopes, strict=True))
        jacobian = sum(parts, self.linear)
        if not np.isfinite(jacobian).all():
            return None
        return _Point(at, at.values + self.weights @ added, slopes, jacobian)

    def _step(self, here: _Point, length: float) -> Array:
        """The projected step, with each multiplier in turn set to meet its linearised row."""
        x, z, pulls = here.at.x, self.z, here.jacobian * (length * self.metric)

        def landing() -> Array:
            point = (x - (self.state.weights + z) @ pulls)[None]
            project_rows(self.problem.domain, point, self.metric)
            return np.asarray(point[0])

        def excess(row: int, price: float) -> float:
            z[row] = price
            return float(
                here.values[row] - self.targets[row] + here.jacobian[row] @ (landing() - x)
            )

        for _ in range(1 if len(self.held) <= 1 else 3):
            for row in self.held.tolist():
                steepest = float(here.jacobian[row] @ pulls[row])
                if steepest > 0:
                    most = MOST_PRICE * self.state.least_penalty[row]
                    z[row] = _root(partial(excess, row), z[row], steepest, most)
        return landing()

    def _bound(self, here: _Point) -> float:
        """Record the bound from this point's cuts, and return what more steps could still gain."""
        state, at = self.state, here.at
        weights = self.z + state.weights
        needed = weights @ self.weights
        values, slopes = at.pieces, stack_rows(here.slopes, len(at.x))
        if not self.problem.domain.bounded:
            values, slopes = level_cuts(self.oracle, at, slopes, needed, weights @ here.jacobian)
        cuts = cuts_at(at.x, np.arange(len(values)), values, slopes)
        bound = prove(self.problem, cuts, weights, needed[cuts.piece], at.x).bound
        bound -= float(self.z @ self.limits)
        if bound >= state.bound:
            state.bound, state.multipliers, self.cuts = bound, self.z.copy(), cuts
        violated = self.z @ np.abs(here.values - self.targets)
        return float(weights @ at.values - self.z @ self.limits - bound + violated)


def _root(falling: Callable[[float], float], start: float, steepest: float, most: float) -> float:
    """Where a falling function crosses zero in [0, most], by secant steps inside a bracket."""
    low, high, at, slope = -np.inf, np.inf, start, steepest
    value = first = falling(at)
    for _ in range(30):
        if abs(value) <= 1e-4 * abs(first) or (at == 0 and value < 0) or (at == most and value > 0):
            break
        low, high = (at, high) if value > 0 else (low, at)
        guess = at + value / slope
        guess = min(max(guess if low < guess < high else (low + high) / 2, 0.0), most)
        if guess == at or (np.isinf(low + high) and not np.isfinite(guess)):
            break
        there = falling(guess)
        slope = max((value - there) / (guess - at), slope / 16)
        at, value = guess, there
    return at
