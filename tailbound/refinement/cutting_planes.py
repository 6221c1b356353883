"""Cutting planes in a trust region, with constraints held by an exact penalty."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Mask
from tailbound.certificates.dual_bound import Proof, prove
from tailbound.execution.context import Context
from tailbound.kernels.projections import project
from tailbound.oracles.cuts import BALL, Cuts, cuts_at
from tailbound.oracles.table import Evaluation, Oracle
from tailbound.problem.intervals import Interval
from tailbound.refinement.edges import EdgeModel, edge_rows
from tailbound.refinement.master import MasterProblem, Solution

FIRST_RADIUS, LEAST_RADIUS = 0.02, 1e-12
PENALTY_RANGE = 1e8
BOUND_EVERY = 8  # steps between solves over the whole set
OFF_EDGE = 1e-13  # of the way back to the origin, where slopes grow without bound at an edge
EDGE_REACH = 2.0
STEP_EDGE_CELLS = 400_000  # in the LPs of one call: a second or two
CLEARLY = 1e-9  # a proof of infeasibility must exceed this share of its own terms


@dataclass
class CuttingPlaneState:
    """The goal is to minimise weights @ rows, with rows at most `limits` (infinite for none)."""

    weights: Array
    limits: Array
    least_penalty: Array
    feasibility_phase: bool  # the penalty is part of the goal, and not a means to hold the limits
    scale: Array
    centre: Array
    origin: Array  # the first centre, at which every slope is finite
    cuts: Cuts
    penalty: Array
    streak: Array  # for each variable, its run of successful full steps in one direction
    multipliers: Array
    radius: float = FIRST_RADIUS
    bound: float = -np.inf
    conflict: Array | None = None  # row weights that prove infeasibility
    passes: int = 0
    edges_at: int = 6  # the pass at which to try holding scenarios one by one
    edge_wait: int = 8


def new_search(
    weights: Array, limits: Array, penalty: Array, x: Array, scale: Array
) -> CuttingPlaneState:
    penalty = np.where(np.isfinite(limits), penalty, 0.0)
    return CuttingPlaneState(
        weights=weights,
        limits=limits,
        least_penalty=penalty,
        feasibility_phase=not weights.any(),
        scale=scale.copy(),
        centre=x,
        origin=x,
        cuts=Cuts(len(x)),
        penalty=penalty.copy(),
        streak=np.zeros(len(x)),
        multipliers=np.zeros(len(weights)),
    )


class CuttingPlanes:
    def __init__(
        self, context: Context, oracle: Oracle, state: CuttingPlaneState, margins: Array
    ) -> None:
        """Steps aim `margins` inside the limits, so that they end truly feasible."""
        self.context, self.oracle, self.state = context, oracle, state
        self.problem, self.domain = context.problem, context.problem.domain
        self.margins, self.targets = margins, state.limits - margins
        self._model: MasterProblem | None = None
        self._edge_cells = 0

    def merit(self, values: Array) -> float:
        excess = np.maximum(values - self.targets, 0)
        return float(self.state.weights @ values + self.state.penalty @ excess)

    def improve(
        self, centre: Evaluation, budget: int, small: float, done: Callable[[Evaluation], bool]
    ) -> Evaluation:
        """Take up to `budget` steps; a gain under `small` is not worth a pass."""
        state = self.state
        self._forget()
        if state.radius < 1e3 * LEAST_RADIUS:  # it has collapsed; the cuts are wiser by now
            state.radius = FIRST_RADIUS
        self.learn(centre, np.zeros(len(centre.values), bool))
        for step in range(budget):
            if state.passes >= state.edges_at and (moved := self._edge_step(centre, small)):
                centre = moved
                if done(centre) or self._edge_cells > STEP_EDGE_CELLS:
                    break
                continue
            local = self._local(centre)
            predicted = self.merit(centre.values) - self.merit(local.values) if local else 0.0
            if not done(centre) and (predicted <= small or step % BOUND_EVERY == BOUND_EVERY - 1):
                self._bound(centre)
            if done(centre) or (state.conflict is not None and not state.feasibility_phase):
                break
            state.passes += 1
            trial = self._trial(centre, local) if local else None
            if local is None or trial is None:
                state.radius, self._model = max(state.radius / 4, LEAST_RADIUS), None
                continue
            actual = self.merit(centre.values) - self.merit(trial.values)
            self._resize(centre.x, local, predicted, actual, small)
            if actual > 0:
                centre, state.centre = trial, trial.x
        return centre

    def _edge_step(self, centre: Evaluation, small: float) -> Evaluation | None:
        """Such steps follow each other while they pay; otherwise ever more cuts come between."""
        state, form = self.state, self.problem.form
        active = state.weights + (state.multipliers > 0) + (centre.values > self.targets)
        tails = np.zeros(len(centre.pieces), bool)
        for piece in form.tails:
            tails[piece.span] = piece.tail < 1
        places = np.flatnonzero(tails & (active @ form.weights > 0))
        rows = edge_rows(self.context, centre.x, len(places))
        state.edges_at = state.passes + state.edge_wait
        if not rows:
            return None
        self._edge_cells += rows * len(places) * len(centre.x)
        reach = state.scale * min(1.0, EDGE_REACH * state.radius)
        model = EdgeModel(self.context, self.oracle, state.cuts, centre, reach, places, rows)
        box = Interval(centre.x - reach, centre.x + reach).within(self.domain.hull)
        stepped = model.step(box, state.weights, self.targets, state.penalty)
        if stepped is None or (stepped[0].excess > self.margins).any():
            return None  # an ordinary step will see to the penalty
        local, cuts = stepped
        self.add(cuts)
        self._record(centre, local)
        state.passes += 1
        merit, trial = self.merit(centre.values), self._trial(centre, local)
        predicted, actual = (
            merit - self.merit(local.values),
            merit - self.merit(trial.values) if trial else 0.0,
        )
        if predicted > small and actual > 0.3 * predicted:
            state.edges_at = state.passes
        else:
            state.edge_wait += state.edge_wait // 2
        if trial is None or actual <= 0:
            return centre
        self._resize(centre.x, local, predicted, actual, small)
        state.centre = trial.x
        return trial

    def learn(self, at: Evaluation, near: Mask) -> bool:
        """Add cuts at a point, for the rows that matter there. False if a slope is infinite."""
        state, form = self.state, self.problem.form
        excess = (at.values - self.targets) * state.least_penalty.clip(1e-300)
        rows = (excess > 0) | (near & np.isfinite(state.limits))
        if rows.sum() > (most := 50 + 2 * len(at.x)):
            rows &= excess >= np.partition(excess[rows], -most)[-most]
        spread = self.problem.cached(CuttingPlanes, lambda problem: problem.form.weights.T.tocsr())
        wanted = spread @ (rows + state.weights) > 0
        known = state.cuts.model(at.x, np.full(form.weights.shape[1], -np.inf))
        wanted &= known < at.pieces - 1e-14 * np.abs(at.pieces)
        if not wanted.any():
            return True
        slopes = self.oracle.subgradients(at, wanted)
        self.add(cuts_at(at.x, np.flatnonzero(wanted), at.pieces[wanted], slopes))
        return bool(np.isfinite(slopes.data).all())

    def add(self, cuts: Cuts) -> None:
        self.state.cuts.extend(cuts)
        if self._model and self._model.covers(cuts):
            self._model.add(cuts)
        else:
            self._model = None

    def _forget(self) -> None:
        """Drop the cuts that have been idle longest, but never a piece's newest."""
        cuts = self.state.cuts
        room = 60 + 3 * len(np.unique(cuts.piece)) + 3 * min(cuts.width, 300)
        if len(cuts) > room:
            kept = cuts.idle <= max(np.partition(cuts.idle, room)[room], 10)
            kept[len(cuts) - 1 - np.unique(cuts.piece[::-1], return_index=True)[1]] = True
            self.state.cuts, self._model = cuts.only(kept), None

    def _solve(
        self, centre: Evaluation, box: Interval, weights: Array, penalty: Array
    ) -> Solution | None:
        state = self.state
        unit = state.scale * min(state.radius, 1.0)
        if self._model is None or np.abs(np.log10(unit / self._model.unit)).max() > 1.5:
            self._model = MasterProblem(self.context, state.cuts, centre.x, centre.pieces, unit)
        found = self._model.solve(
            box, weights, self.targets if weights.any() else state.limits, penalty
        )
        if found:
            state.cuts.idle = np.where(found.shares > 0, 0, state.cuts.idle + 1)
        return found

    def _proof(self, centre: Evaluation, weights: Array, z: Array, shares: Array) -> Proof:
        state = self.state
        proof = prove(self.problem, state.cuts, weights + z, shares, centre.x)
        return Proof(proof.bound - float(z[z > 0] @ state.limits[z > 0]), proof.size)

    def _record(self, centre: Evaluation, found: Solution) -> None:
        state = self.state
        z = (
            np.minimum(found.multipliers, state.penalty)
            if state.feasibility_phase
            else found.multipliers
        )
        proof = self._proof(centre, state.weights, z, found.shares)
        if proof.bound >= state.bound:
            state.bound, state.multipliers = proof.bound, z
            if state.feasibility_phase and proof.bound > CLEARLY * proof.size:
                state.conflict = z

    def _local(self, centre: Evaluation) -> Solution | None:
        """The model's best point in the trust region, under a penalty that leads to the limits."""
        state, reach = self.state, self.state.scale * self.state.radius
        box = Interval(centre.x - reach, centre.x + reach).within(self.domain.hull)
        excess = np.maximum(centre.values - state.limits, 0)
        for attempt in range(4):
            found = self._solve(centre, box, state.weights, state.penalty)
            if found is None:
                return None
            self._record(centre, found)
            stuck = found.excess > self.margins + 0.9 * excess
            stuck &= state.penalty < PENALTY_RANGE * state.least_penalty
            if stuck.any() and not state.feasibility_phase:
                state.penalty = np.where(stuck, state.penalty * 4, state.penalty)
            elif attempt == 3 or not self._round_off_balls(found.x):
                break
        assert found is not None
        if not state.feasibility_phase and not found.excess.any():
            wanted = np.maximum(2 * found.multipliers, state.least_penalty)
            state.penalty = np.maximum(wanted, 0.7 * state.penalty)
        return found

    def _round_off_balls(self, x: Array) -> bool:
        """Cut off a point that is outside a ball."""
        before = len(self.state.cuts)
        for ball in self.domain.balls:
            length, radius = float(np.linalg.norm(x[ball.span])), float(ball.radius or 0)
            if length > radius * (1 + 1e-12):
                normal = np.zeros((1, len(x)))
                normal[0, ball.span] = x[ball.span] / length
                outside = np.array([length - radius])
                self.add(cuts_at(x, np.array([BALL]), outside, sparse.csr_array(normal)))
        return len(self.state.cuts) > before

    def _bound(self, centre: Evaluation) -> None:
        """Solve over the whole set, for a bound or for a proof that the limits cannot be met."""
        state, hull = self.state, self.domain.hull
        found = self._solve(centre, hull, state.weights, state.penalty)
        if found:
            self._record(centre, found)
            self._round_off_balls(found.x)
        hopeful = found is not None and not (found.excess > self.margins).any()
        if state.feasibility_phase or hopeful or (centre.values <= state.limits).all():
            return
        nothing = np.zeros(len(state.weights))
        if found := self._solve(centre, hull, nothing, state.least_penalty):
            proof = self._proof(centre, nothing, found.multipliers, found.shares)
            if proof.bound > CLEARLY * proof.size:
                state.conflict = found.multipliers

    def _trial(self, centre: Evaluation, local: Solution) -> Evaluation | None:
        """Evaluate the step, drawn back if it lands where a value or a slope is infinite."""
        state, domain = self.state, self.domain
        x, rounding = local.x, 1e-14 * np.abs(centre.x)
        for edge in (np.zeros(len(x)), domain.lower, domain.upper):
            x = np.where(np.abs(x - edge) <= rounding, edge, x)
        if not np.isfinite(x).all():
            return None
        x = project(domain, x + OFF_EDGE * self.problem.singular * (state.origin - x))
        for share in (1.0, 0.9) if self.problem.singular else (1.0,):
            if share < 1:
                x = project(domain, centre.x + share * (x - centre.x))
            trial = self.oracle.evaluate(x)
            near = (local.multipliers > 0) | (state.multipliers > 0)
            if trial.finite and self.learn(trial, near):
                return trial
        return None

    def _resize(
        self, x: Array, local: Solution, predicted: float, actual: float, small: float
    ) -> None:
        state = self.state
        moved = (local.x - x) / (state.scale * state.radius)
        full = np.where(np.abs(moved) > 0.999, np.sign(moved), 0.0)
        if predicted <= small:  # the region is too small to show what holds the bound down
            state.radius *= 2.0 if full.any() else 1.0
        elif actual > 0:
            state.radius *= 1.3 if full.any() and actual > 0.1 * predicted else 1.0
        else:
            state.radius *= 0.95 if actual > -2 * predicted else 0.8
        if actual > 0:
            state.streak = np.where(full * state.streak > 0, state.streak + full, full)
            growing = (np.abs(state.streak) >= 3) & (actual > 0.5 * predicted)
            state.scale = state.scale * np.where(growing, 2.0, 1.0)
        if state.radius > 1:
            state.scale, state.radius = state.scale * state.radius, 1.0
        extent = self.domain.hull.high - self.domain.hull.low
        state.scale = np.minimum(state.scale, np.where(extent > 0, extent, 1.0).clip(max=1e100))
        state.radius = max(state.radius, LEAST_RADIUS)
