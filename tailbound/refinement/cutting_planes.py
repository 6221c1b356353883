"""Cutting planes in a trust region, with constraints held by an exact penalty.

This step needs nothing of a loss but values and subgradients, so it serves where the others cannot.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Mask
from tailbound.certificates.dual_bound import minorant_from, prove
from tailbound.csr import combined
from tailbound.kernels.projections import project
from tailbound.oracles.cuts import BALL, Cuts, cuts_at
from tailbound.oracles.table import Evaluation
from tailbound.problem.intervals import Interval
from tailbound.refinement.master import MasterProblem, Solution
from tailbound.refinement.settings import MOVE_CELLS, REGION
from tailbound.refinement.step import Proposal, Task

COLUMN_CELLS, ENTRY_CELLS = 20_000, 300  # what a solve of the master problem costs for each
COLLAPSED = 1e3  # times the least radius
ROUNDING = 1e-14
ON_BALL = 1e-12  # of its radius


@dataclass
class TrustRegion:
    cuts: Cuts
    scale: Array
    streak: Array  # for each variable, its run of successful full steps in one direction
    radius: float


class CuttingPlanes:
    name: ClassVar[str] = "cutting_planes"
    sums_curved: ClassVar[bool] = True

    def patience(self, variables: int) -> int:
        more = min(variables, REGION.patient_variables) // REGION.variables_per_move
        return REGION.least_patience + more

    def propose(self, task: Task, memory: TrustRegion | None) -> Proposal:
        scale = task.scaling.scale
        region = deepcopy(memory) or TrustRegion(Cuts(len(scale)), scale, 0 * scale, 0.0)
        if (
            region.radius < COLLAPSED * REGION.least_radius
        ):  # it has collapsed; the cuts are wiser now
            region.radius = REGION.first_radius
        search = _Search(task, region)
        x = search.run()
        return Proposal([x], search.proof, region, penalty=search.penalty)


class _Search:
    def __init__(self, task: Task, region: TrustRegion) -> None:
        self.task, self.region, self.goal, self.oracle = task, region, task.goal, task.working
        self.problem, self.domain = self.oracle.problem, self.oracle.problem.domain
        self.proof, self.penalty, self.margins = task.proof, task.penalty, task.accuracy.margins
        self._master: MasterProblem | None = None

    def _merit(self, values: Array) -> float:
        return self.goal.merit(values, self.penalty, self.margins)

    def run(self) -> Array:
        region, centre = self.region, self.oracle.evaluate(self.oracle.origin.x)
        small = REGION.small_gain * self.task.accuracy.gap(self._merit(centre.values))
        self._forget()
        self._learn(centre, self.proof.multipliers > 0)
        cells = (
            self.oracle.cells + COLUMN_CELLS * len(centre.x) + ENTRY_CELLS * len(region.cuts.data)
        )
        for step in range(int(np.clip(MOVE_CELLS // cells, 2, REGION.passes))):
            local = self._local(centre)
            merit = self._merit(centre.values)
            predicted = merit - self._merit(local.values) if local else 0.0
            due = predicted <= small or (step + 1) % REGION.bound_every == 0
            closed = abs(merit - self.proof.bound) <= self.task.accuracy.gap(merit)
            if due and not closed and (found := self._solve(centre, self.domain.hull)):
                self._round_off_balls(found.x)
            if self.task.done(centre.x, centre.values, self.proof):
                break
            trial = self._trial(centre, local) if local else None
            if local is None or trial is None:
                region.radius = max(region.radius * REGION.failure_shrink, REGION.least_radius)
                self._master = None
                continue
            actual = self._merit(centre.values) - self._merit(trial.values)
            self._resize(local.x - centre.x, predicted, actual, small)
            centre = trial if actual > 0 else centre
        return centre.x

    def _learn(self, at: Evaluation, near: Mask) -> bool:
        """Add cuts at a point, for the rows that matter there. False if a slope is infinite."""
        goal, form = self.goal, self.problem.form
        excess = (at.values - goal.limits + self.margins) * goal.penalty.clip(1e-300)
        rows = (excess > 0) | (near & np.isfinite(goal.limits))
        if rows.sum() > (most := REGION.spare_cuts + 2 * len(at.x)):
            rows &= excess >= np.partition(excess[rows], -most)[-most]
        wanted = combined(rows + goal.weights, form.weights) > 0
        known = self.region.cuts.model(at.x, np.full(form.weights.shape[1], -np.inf))
        wanted &= known < at.pieces - ROUNDING * np.abs(at.pieces)
        for piece in (piece for piece in form.crowded if piece.node in form.junctions):
            places = piece.span.start + np.flatnonzero(wanted[piece.span])  # their cuts are dense
            urgency = (rows * excess.clip(0) + goal.weights) @ form.weights
            wanted[places[np.argsort(-urgency[places])[REGION.dense_cuts :]]] = False
        if not wanted.any():
            return True
        slopes = self.oracle.subgradients(at, wanted)
        self._add(cuts_at(at.x, np.flatnonzero(wanted), at.pieces[wanted], slopes))
        return bool(np.isfinite(slopes.data).all())

    def _add(self, cuts: Cuts) -> None:
        self.region.cuts.extend(cuts)
        if self._master and self._master.covers(cuts):
            self._master.add(cuts)
        else:
            self._master = None

    def _forget(self) -> None:
        """Drop the cuts that have been idle longest, but never a piece's newest."""
        cuts = self.region.cuts
        needs = len(np.unique(cuts.piece)) + min(cuts.width, REGION.counted_variables)
        if len(cuts) > (room := REGION.spare_cuts + REGION.cuts_each * needs):
            kept = cuts.idle <= max(np.partition(cuts.idle, room)[room], REGION.least_idle)
            kept[len(cuts) - 1 - np.unique(cuts.piece[::-1], return_index=True)[1]] = True
            self.region.cuts = cuts.only(kept)

    def _solve(self, centre: Evaluation, box: Interval) -> Solution | None:
        """The master problem's optimum in a box. Its multipliers bound the whole set."""
        region, goal, master = self.region, self.goal, self._master
        unit = region.scale * min(region.radius, 1.0)
        if master is None or np.abs(np.log10(unit / master.unit)).max() > REGION.rescale_digits:
            context = self.oracle.context
            master = self._master = MasterProblem(
                context, region.cuts, centre.x, centre.pieces, unit
            )
        if found := master.solve(box, goal.weights, goal.limits - self.margins, self.penalty):
            region.cuts.idle = np.where(found.shares > 0, 0, region.cuts.idle + 1)
            z = np.minimum(found.multipliers, goal.penalty if goal.feasibility else np.inf)
            cut = minorant_from(self.problem, region.cuts, goal.weights + z, found.shares)
            proof = prove(self.problem, cut, goal.weights, z, goal.limits, centre.x)
            self.proof = self.proof.or_better(proof)
        return found

    def _local(self, centre: Evaluation) -> Solution | None:
        """The model's best point in the trust region, under a penalty that leads to the limits."""
        goal, reach = self.goal, self.region.scale * self.region.radius
        box = Interval(centre.x - reach, centre.x + reach).within(self.domain.hull)
        allowed = self.margins + (1 - REGION.least_repair) * (centre.values - goal.limits).clip(0)
        for _ in range(REGION.penalty_tries):
            if (found := self._solve(centre, box)) is None:
                return None
            stuck = (found.excess > allowed) & (self.penalty < REGION.penalty_range * goal.penalty)
            if stuck.any() and not goal.feasibility:
                self.penalty = np.where(stuck, self.penalty * REGION.penalty_growth, self.penalty)
            elif not self._round_off_balls(found.x):
                break
        if found and not goal.feasibility and not found.excess.any():
            wanted = np.maximum(2 * found.multipliers, goal.penalty)
            self.penalty = np.maximum(wanted, REGION.penalty_decay * self.penalty)
        return found

    def _round_off_balls(self, x: Array) -> bool:
        """Cut off a point that is outside a ball."""
        before = len(self.region.cuts)
        for ball in self.domain.balls:
            length, radius = float(np.linalg.norm(x[ball.span])), float(ball.radius or 0)
            if length > radius * (1 + ON_BALL):
                normal = np.zeros((1, len(x)))
                normal[0, ball.span] = x[ball.span] / length
                outside = np.array([length - radius])
                self._add(cuts_at(x, np.array([BALL]), outside, sparse.csr_array(normal)))
        return len(self.region.cuts) > before

    def _trial(self, centre: Evaluation, local: Solution) -> Evaluation | None:
        """Evaluate the step, drawn back if it lands where a value or a slope is infinite."""
        domain, singular = self.domain, self.problem.singular
        x, rounding = local.x, ROUNDING * np.abs(centre.x)
        for edge in (np.zeros(len(x)), domain.lower, domain.upper):
            x = np.where(np.abs(x - edge) <= rounding, edge, x)
        if not np.isfinite(x).all():
            return None
        x = project(domain, x + REGION.off_edge * singular * (self.task.scaling.metrics.x - x))
        for share in (1.0, REGION.draw_back) if singular else (1.0,):
            trial = self.oracle.evaluate(
                x if share == 1 else project(domain, centre.x + share * (x - centre.x))
            )
            near = (local.multipliers > 0) | (self.proof.multipliers > 0)
            if trial.finite and self._learn(trial, near):
                return trial
        return None

    def _resize(self, step: Array, predicted: float, actual: float, small: float) -> None:
        region = self.region
        moved = step / (region.scale * region.radius)
        full = np.where(np.abs(moved) > REGION.at_edge, np.sign(moved), 0.0)
        if predicted <= small:
            region.radius *= REGION.blind_growth if full.any() else 1.0
        elif actual > 0:
            good = full.any() and actual > REGION.accept_ratio * predicted
            region.radius *= REGION.growth if good else 1.0
        else:
            region.radius *= (
                REGION.mild_shrink if actual > REGION.bad_ratio * predicted else REGION.shrink
            )
        if actual > 0:
            region.streak = np.where(full * region.streak > 0, region.streak + full, full)
            growing = np.abs(region.streak) >= REGION.streak
            growing &= actual > REGION.streak_ratio * predicted
            region.scale = region.scale * np.where(growing, REGION.streak_growth, 1.0)
        if region.radius > 1:
            region.scale, region.radius = region.scale * region.radius, 1.0
        extent = self.domain.hull.high - self.domain.hull.low
        region.scale = np.minimum(region.scale, np.where(extent > 0, extent, 1.0).clip(max=1e100))
        region.radius = max(region.radius, REGION.least_radius)
