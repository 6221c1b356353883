"""For a large table: gradient steps on the problem with its tails smoothed.

With shares q, caps c and a smoothing b, a tail becomes

    max over q of  Σ qₛ lossₛ + (b/2) Σ qₛ (1 − qₛ/cₛ)

which is differentiable, and a little larger. Its shares are still in the dual set, so each point
gives true cuts, and at the smoothed optimum those alone nearly close the gap. A step projects onto
the set and the linearised constraints, and takes its length from the last change in the gradient
(Barzilai and Borwein).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.dual_bound import prove
from tailbound.kernels.projections import project_rows
from tailbound.oracles.minorant import Minorant
from tailbound.oracles.table import Evaluation
from tailbound.refinement.settings import MOVE_CELLS, SMOOTHING
from tailbound.refinement.step import Proposal, Task

ROOT_STEPS, ROOT_DIGITS = 30, 1e-4
LEAST_MULTIPLIER = 1e-9  # so that a slack row's tails have a cost of smoothing too
WIDEST_GAP = 1e3  # times that cost; it stands for an infinite gap
LEAST_PENALTY = 1e-3  # of the goal's
ROOT_FLATTENING = 16  # the most by which a secant's slope falls in one step


class SmoothedGradient:
    first_order: ClassVar[bool] = True
    patience: ClassVar[int] = 1

    def propose(self, task: Task, memory: float | None) -> Proposal:
        """It remembers its smoothing, which is in units of each tail's mean excess."""
        working, smoothing, goal = task.working, memory or 1.0, task.goal
        value = float(goal.weights @ working.origin.values)
        aim = task.accuracy.gap(value)
        needed = (
            goal.weights + task.proof.multipliers.clip(LEAST_MULTIPLIER)
        ) @ working.problem.form.weights
        # Smoothing by b costs the objective about b² times this.
        cost = sum(needed[b.place] * b.mean_excess for b in working.every) / 8
        gap = float(np.clip(value - task.proof.bound, 0, WIDEST_GAP * cost))
        enough = np.sqrt(max(aim, SMOOTHING.gap_share * gap) / cost) if cost > 0 else 0.0
        smoothing = min(smoothing, max(enough, SMOOTHING.least_fall * smoothing), working.width)
        descent = _Descent(task, float(smoothing))
        x = descent.run(SMOOTHING.solved * max(aim, cost * smoothing**2))
        settled = descent.converged and working.holds(x)
        memory = float(smoothing / 2 if settled else smoothing)
        return Proposal([x], descent.proof, memory, 2 * descent.z)


@dataclass
class _Point:
    at: Evaluation
    values: Array  # of the smoothed rows
    curved: Array  # the Jacobian of the rows, without their linear parts
    jacobian: Array


class _Descent:
    def __init__(self, task: Task, smoothing: float) -> None:
        self.task, self.goal, self.problem = task, task.goal, task.working.problem
        self.working, self.proof = task.working.smoothed(smoothing), task.proof
        self.held = np.flatnonzero(np.isfinite(self.goal.limits))
        self.limits = np.where(np.isfinite(self.goal.limits), self.goal.limits, 0.0)
        self.targets = self.limits - SMOOTHING.margin_share * task.accuracy.margins
        self.linear, self.z = self.problem.form.linear.toarray(), task.proof.multipliers.copy()
        self.weights = self.problem.form.weights.toarray()
        self.metric = (task.scaling.scale / task.scaling.scale.max()) ** 2
        self.converged = False

    def run(self, small: float) -> Array:
        """Until the task is done, or the smoothed problem is solved to `small`."""
        x, scale, working = self.working.origin.x, self.task.scaling.scale, self.working
        if (here := self._point(x)) is None:
            return x
        pull = np.sqrt(self.metric @ ((self.goal.weights + self.z) @ here.jacobian) ** 2)
        length = SMOOTHING.first_length * scale.max() / (pull or 1.0)
        recent, wait, refused = [here.values], SMOOTHING.bound_every, 0
        cells = working.cells + working.evaluators.fixed_cost + 1
        steps = int(np.clip(MOVE_CELLS // cells, SMOOTHING.least_steps, SMOOTHING.steps))
        for step in range(1, 1 + steps):
            with np.errstate(all="ignore"):
                landing = self._step(here, length)
            if not (np.abs(landing - x) < SMOOTHING.farthest * scale).all():
                return x
            there = self._point(landing)
            worst = max(map(self._merit, recent[-SMOOTHING.memory :]))
            if there is None or self._merit(there.values) > worst:
                length, refused = length * SMOOTHING.shrink, refused + 1
                if refused > SMOOTHING.most_refused + step // SMOOTHING.steps_per_refusal:
                    break
                continue
            moved, weights = there.at.x - here.at.x, self.z + self.goal.weights
            bend = moved @ (weights @ (there.jacobian - here.jacobian))
            spectral = moved @ (moved / self.metric) / bend if bend > 0 else np.inf
            length, here = min(spectral, SMOOTHING.most_growth * length), there
            recent.append(here.values)
            if step >= wait or not moved.any():
                wait = step + SMOOTHING.bound_every
                self.converged = self._left(here, recent) <= small or not moved.any()
                if self.converged or self.task.done(here.at.x, here.values, self.proof):
                    break
        return here.at.x

    def _merit(self, values: Array) -> float:
        penalty = np.maximum(2 * self.z, LEAST_PENALTY * self.goal.penalty)
        return float(self.goal.weights @ values + penalty @ (values - self.targets).clip(0))

    def _point(self, x: Array) -> _Point | None:
        if not (at := self.working.evaluate(x)).finite:
            return None
        form, added = self.problem.form, np.zeros(len(at.pieces))
        tails = (tail for each in at.tails for tail in each)
        for band, tail in zip(self.working.every, tails, strict=True):
            added[band.place] = (
                self.working.blur(band) / 2 * tail.shares @ (1 - tail.shares / band.caps)
            )
        slopes = self.working.subgradient_blocks(at, np.ones(len(at.pieces), bool))
        parts = (self.weights[:, p.span] @ s for p, s in zip(form.pieces, slopes, strict=True))
        curved = sum(parts, np.zeros(self.linear.shape))
        if not np.isfinite(curved).all():
            return None
        return _Point(at, at.values + self.weights @ added, curved, curved + self.linear)

    def _step(self, here: _Point, length: float) -> Array:
        """The projected step, with each multiplier in turn set to meet its linearised row."""
        x, z, pulls = here.at.x, self.z, here.jacobian * (length * self.metric)

        def landing() -> Array:
            point = (x - (self.goal.weights + z) @ pulls)[None]
            project_rows(self.problem.domain, point, self.metric)
            return np.asarray(point[0])

        def excess(row: int, price: float) -> float:
            z[row] = price
            linear = here.jacobian[row] @ (landing() - x)
            return float(here.values[row] - self.targets[row] + linear)

        for _ in range(1 if len(self.held) <= 1 else SMOOTHING.sweeps):
            for row in self.held.tolist():
                steepest = float(here.jacobian[row] @ pulls[row])
                if steepest > 0:
                    most = SMOOTHING.most_price * self.goal.penalty[row]
                    z[row] = _root(partial(excess, row), z[row], steepest, most)
        return landing()

    def _left(self, here: _Point, recent: list[Array]) -> float:
        """Keep the bound from this point's cuts, and return what more steps could still gain.

        Along a free variable a tangent proves nothing, and the latest gains must tell.
        """
        at, goal, weights = here.at, self.goal, self.z + self.goal.weights
        terms = (weights @ self.weights) * at.pieces
        cut = Minorant.through(at.x, terms.sum(), weights @ here.curved, np.abs(terms).sum())
        proof = prove(self.problem, cut, goal.weights, self.z.copy(), goal.limits, at.x)
        self.proof = self.proof.or_better(proof)
        violated = self.z @ np.abs(here.values - self.targets)
        if proof.bound == -np.inf:
            return float(
                np.ptp(list(map(self._merit, recent[-SMOOTHING.bound_every :]))) + violated
            )
        return float(weights @ at.values - self.z @ self.limits - proof.bound + violated)


def _root(falling: Callable[[float], float], start: float, steepest: float, most: float) -> float:
    """Where a falling function crosses zero in [0, most], by secant steps inside a bracket."""
    low, high, at, slope = -np.inf, np.inf, start, steepest
    value = first = falling(at)
    for _ in range(ROOT_STEPS):
        at_an_end = (at == 0 and value < 0) or (at == most and value > 0)
        if abs(value) <= ROOT_DIGITS * abs(first) or at_an_end:
            break
        low, high = (at, high) if value > 0 else (low, at)
        guess = at + value / slope
        guess = min(max(guess if low < guess < high else (low + high) / 2, 0.0), most)
        if guess == at or (np.isinf(low + high) and not np.isfinite(guess)):
            break
        there = falling(guess)
        slope = max((value - there) / (guess - at), slope / ROOT_FLATTENING)
        at, value = guess, there
    return at
