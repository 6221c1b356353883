"""The L-shaped method (Van Slyke and Wets) in a trust region (Linderoth and Wright). Each step:

1. Solve every scenario's second stage at the trial point, and add the cuts to the model.
2. Move the centre there if its merit fell, and resize the region by how well that was predicted.
3. Solve the master problem in the region, for the next trial point. Where it has little left to
   gain, solve it over the whole set, and see what its multipliers prove.

The master holds the constraints, by their cuts. The merit charges a violation twice its price. If
the master has no point at all, the goal becomes the least violation, which proves the conflict.
"""

from dataclasses import replace

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.dual_bound import CLEARLY
from tailbound.certificates.recession import FAR, HORIZON, recession_direction
from tailbound.certificates.tolerances import STRICTLY_FEASIBLE, tolerances_of
from tailbound.kernels.projections import project
from tailbound.oracles.cuts import BALL
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import scaling_of
from tailbound.oracles.second_stage import Pass, StageOracle
from tailbound.oracles.table import TableOracle
from tailbound.problem.intervals import Interval
from tailbound.refinement.l_shaped.learning import Learner, Visit
from tailbound.refinement.l_shaped.master import SNAP, Master, Solution
from tailbound.refinement.l_shaped.proof import proof_from
from tailbound.refinement.l_shaped.rough import solve_roughly
from tailbound.refinement.l_shaped.settings import L_SHAPED
from tailbound.refinement.l_shaped.state import SearchState, certified_point, interval_proof
from tailbound.refinement.loop import HIDDEN_PRICE
from tailbound.refinement.step import Goal
from tailbound.refinement.termination import AIM, VIOLATION_DIGITS

NEARLY = 1e-6  # of a row's change over the scales: a violation that rounding may yet excuse
MOST_WIDENINGS = 60


class Search:
    def __init__(self, oracle: StageOracle, state: SearchState) -> None:
        self.oracle, self.problem, self.state = oracle, oracle.problem, state
        self.learner, self.scaling = Learner(oracle, state), scaling_of(self.problem)
        self._curved = self.problem.form.has_pieces
        for function in (each for each in self.problem.constraints if each.mirror):
            self._curved[function.all_rows] = False
        self._curved[0] = False

    def step(self, found: Pass | None = None) -> None:
        """`found` is the pass at the trial point, if it has been made."""
        state = self.state
        if not (state.passes or found) and state.model.excludes(state.trial):
            self._propose(None)  # it fails in a scenario of another sample
        if state.verdict is None:
            self._step(found)

    def _step(self, found: Pass | None) -> None:
        state, before = self.state, self.state.trial
        visit = self.learner.visit(before, found or self.oracle.solve(before, state.bases))
        state.passes += 1
        if visit and not (visit.at.metrics and self.learner.learn(visit, self._margins())):
            self._draw_back(visit)
            return
        taught = self._judge(visit) if visit else True
        self._propose(visit)
        moved = (np.abs(state.trial - before) > SNAP * np.abs(before)).any()
        state.idle = 0 if taught and moved else state.idle + 1
        if state.verdict is None:
            self._end_if_due()

    def _gap(self) -> float:
        """To aim for. A small problem goes on past its tolerance, while that costs little."""
        state = self.state
        value = state.value(state.centre.values) if state.centre else 0.0
        if state.goal.feasibility:
            return max(VIOLATION_DIGITS * value, state.rounding)
        spare = min(L_SHAPED.polish_passes, L_SHAPED.polish_cells // self.oracle.cells)
        if state.aim.final and state.passes < spare and not state.idle:
            return min(AIM * state.gap(value), max(L_SHAPED.polished * abs(value), state.rounding))
        return AIM * state.gap(value)

    def _margins(self) -> Array:
        """By which the master aims inside curved constraints, so as to end within them."""
        state = self.state
        if state.goal.feasibility or not self._curved.any():
            return 0 * state.penalty
        prices = np.count_nonzero(self._curved) * state.prices.clip(1e-300)
        with np.errstate(over="ignore"):
            affordable = L_SHAPED.margin * self._gap() / prices
        most = L_SHAPED.most_margin * self.scaling.units
        return np.where(self._curved, np.minimum(affordable, most), 0.0)

    def _merit(self, values: Array) -> float:
        return self.state.goal.merit(values, self.state.penalty, self._margins() / 2)

    def _draw_back(self, visit: Visit) -> None:
        """From a point where a value or a slope is infinite."""
        state = self.state
        state.idle += 1
        if state.idle > L_SHAPED.patience and state.centre is None:
            raise visit.table.overflow(state.trial)
        home = (state.centre or self.scaling.metrics).x
        state.trial = state.trial + L_SHAPED.draw_back * (home - state.trial)
        state.radius = state.radius / (1 if self.problem.singular else L_SHAPED.most_shrink)
        self._end_if_due()

    def _is_feasible(self, at: PointMetrics) -> bool:
        excess = at.values - self.state.goal.limits
        if (excess <= STRICTLY_FEASIBLE * (abs(self.problem.form.linear) @ np.abs(at.x))).all():
            return True
        near = np.maximum(NEARLY * self.scaling.units, self.problem.options.tolerance or 0.0)
        multipliers = np.maximum(self.state.prices, self.state.proof.multipliers)
        multipliers *= not self.state.goal.feasibility
        return bool(
            (excess <= near).all()
            and (excess <= tolerances_of(self.problem, at, multipliers)).all()
        )

    def _judge(self, visit: Visit) -> bool:
        """Whether the point was better than the centre, or worse than the model said."""
        state, at = self.state, visit.at.metrics
        assert at is not None
        better = state.answer is None or state.value(at.values) < state.value(state.answer.values)
        if better and self._is_feasible(at):
            state.answer, state.first = at, state.first or at
        moves, merit = True, self._merit(at.values)
        if state.centre is not None:
            here = self._merit(state.centre.values)
            predicted, actual = here - self._merit(state.predicted), here - merit
            moves = actual > max(0.0, L_SHAPED.accept_ratio * predicted)
            self._resize(np.abs(at.x - state.centre.x), actual / max(predicted, 1e-300))
        if moves:
            state.centre, state.rises = at, 0
            state.rounding = self.learner.rounding(state.value(at.values))
            state.thresholds = self.learner.parts.point(visit.at)[len(at.x) :]
        return moves or merit > self._merit(state.predicted) + state.rounding

    def _resize(self, step: Array, ratio: float) -> None:
        state = self.state
        state.rises += ratio < 0
        if ratio >= L_SHAPED.grow_ratio:
            growth = L_SHAPED.growth ** (2 if ratio >= L_SHAPED.exact_ratio else 1)
            edge = L_SHAPED.near_edge if state.model.rough else L_SHAPED.at_edge
            state.radius = state.radius * growth ** (step >= edge * state.radius)
        elif -ratio > (1.0 if state.rises >= L_SHAPED.bad_steps else L_SHAPED.bad_ratio):
            least = L_SHAPED.least_radius * self.scaling.scale
            state.radius = np.maximum(state.radius / min(-ratio, L_SHAPED.most_shrink), least)
            state.rises = 0

    def _middle(self) -> Array:
        return self.state.centre.x if self.state.centre else self.state.trial

    def _master(self) -> Master:
        state, parts = self.state, self.learner.parts
        thresholds = state.thresholds if state.centre else np.zeros(len(parts.tails))
        low, high = self.problem.domain.hull
        unit = np.where(high > low, np.minimum(state.radius, high - low), state.radius)
        centre = np.append(self._middle(), thresholds)
        return Master(self.oracle.context, parts, state.model, centre, unit)

    def _box(self) -> Interval:
        middle, radius = self._middle(), self.state.radius
        return Interval(middle - radius, middle + radius).within(self.problem.domain.hull)

    def _rough(self, master: Master) -> Solution | None:
        state, goal, gap = self.state, self.state.goal, self._gap()
        if not (state.model.rough and state.centre) or goal.feasibility:
            return None
        inside = replace(goal, limits=goal.limits - self._margins())
        found = solve_roughly(master, self._box(), inside, gap)
        gain = self._merit(state.centre.values) - self._merit(found.values) if found else 0.0
        state.model.rough = gain > gap or bool(found and state.answer and not state.aim.proved)
        return found if state.model.rough else None

    def _local(self, master: Master) -> Solution | None:
        """In the trust region, which is widened until it holds a point of the model."""
        state, goal, hull = self.state, self.state.goal, self.problem.domain.hull
        if state.centre is None and not goal.feasibility:  # no part has a cut yet
            goal = Goal(0 * goal.weights, goal.limits, 0 * goal.penalty)
        inside = replace(goal, limits=goal.limits - self._margins())
        if found := master.solve(self._box(), inside):
            return found
        for possible in (inside, goal):
            if master.solve(
                hull, Goal(0 * goal.weights, possible.limits, goal.penalty * goal.feasibility)
            ):
                break
        else:
            return None
        for _ in range(MOST_WIDENINGS):
            if found := master.solve(self._box(), possible):
                break
            state.radius = state.radius * L_SHAPED.widening
        return found

    def _propose(self, visit: Visit | None) -> None:
        state = self.state
        state.model.forget()
        for _ in range(L_SHAPED.outer_rounds):
            master = self._master()
            if (found := self._rough(master)) is None:
                if (found := self._local(master)) is None:
                    return self._seek_conflict(master, visit)
                master.keep_basis()
            if not state.goal.feasibility:
                state.prices = found.multipliers
                state.penalty = np.maximum(state.penalty, 2 * state.prices)
            here = state.centre.values if state.centre else found.values
            gain = self._merit(here) - self._merit(found.values)
            if state.centre and self._bound(master, found, gain):
                state.radius = state.radius * L_SHAPED.widening
                continue
            small = L_SHAPED.outer_share * max(gain, self._gap())
            if state.verdict or not self.learner.sharpen(found, visit, self._margins(), small):
                break
        assert found is not None
        x = found.x + L_SHAPED.off_edge * self.problem.singular * (self.scaling.metrics.x - found.x)
        state.trial, state.predicted = project(self.problem.domain, x), found.values

    def _bound(self, master: Master, found: Solution, gain: float) -> bool:
        """End the search if the gap is closed. True if the region hides what holds it open."""
        state, gap = self.state, self._gap()
        best = state.centre if state.goal.feasibility else state.answer
        value = state.value(best.values) if best else np.inf
        reach = np.abs(found.x - self._middle()) / state.radius
        confined = bool((reach >= L_SHAPED.at_edge).any())
        close = value - state.value(found.values) <= gap
        if close and not state.aim.proved and not state.goal.feasibility:
            state.verdict = "optimal"
            return False
        due = state.passes >= L_SHAPED.first_bound and state.passes.bit_count() == 1
        due &= state.aim.final and not state.model.rough
        if close or due:
            whole = self._whole(master) if confined else found
            if whole and (due or value - state.value(whole.values) <= gap):
                self._prove(whole)
        if value - state.proof.bound <= gap:
            self._close()
        hidden = confined and close and gain <= L_SHAPED.small_gain * gap
        return hidden and not state.verdict and self.scaling.distance(found.x) < HORIZON

    def _whole(self, master: Master) -> Solution | None:
        return master.solve(self.problem.domain.hull, self.state.goal)

    def _prove(self, found: Solution) -> None:
        state, problem = self.state, self.problem
        proof = proof_from(self.learner.parts, state.model, state.goal, found)
        proof = proof.beside(state.goal.weights, (state.centre or self.scaling.metrics).measures)
        if not problem.domain.bounded:
            proof = proof.unless_drowned(state.goal.weights, self.scaling.units)
        if proof.bound > state.proof.bound or state.proof.bound == -np.inf:
            state.proof = proof
            if state.goal.feasibility and proof.shows_conflict:
                state.conflict, state.unserved = proof.multipliers, self._reason(found)

    def _reason(self, found: Solution) -> str:
        limits = self.state.model.limits
        sizes = abs(limits.slopes) @ self.scaling.scale + np.abs(limits.offset)
        weights = found.limit_shares * sizes * (limits.piece != BALL)
        return self.state.model.reasons[limits.piece[weights.argmax()]] if weights.any() else ""

    def _close(self) -> None:
        state = self.state
        if state.goal.feasibility:
            state.verdict = "infeasible" if state.conflict is not None else None
            return
        found = certified_point(self.problem, state, final=True) if state.aim.final else None
        if found and found.error > 1:
            state.answer = None  # at the prices that are now known, its violation buys too much
        else:
            state.verdict = "optimal"

    def _seek_conflict(self, master: Master, visit: Visit | None) -> None:
        """The model has no point: through the constraints, or the feasibility cuts alone."""
        state, problem = self.state, self.problem
        nothing = 0 * state.penalty
        alone = Goal(nothing, nothing + np.inf, nothing)
        if len(state.model.limits) and (found := master.solve(problem.domain.hull, alone, True)):
            proof = proof_from(self.learner.parts, state.model, alone, found)
            if proof.bound > CLEARLY * proof.size and (reason := self._reason(found)):
                state.conflict, state.unserved, state.verdict = nothing, reason, "infeasible"
                state.centre = state.answer = None
                return
        if state.checked or state.answer:
            state.verdict = "stalled"
            return
        penalty = np.where(problem.hidden_rows, HIDDEN_PRICE, 1.0) * state.goal.penalty
        state.checked, state.paused = True, state.goal
        self._pursue(Goal(nothing, state.goal.limits, penalty))
        self._propose(visit)

    def _pursue(self, goal: Goal) -> None:
        state = self.state
        state.goal, state.penalty, state.idle = goal, goal.penalty, 0
        state.proof = interval_proof(self.problem, goal)

    def _end_if_due(self) -> None:
        state = self.state
        distance = self.scaling.distance(state.centre.x) if state.centre else 0.0
        if state.paused and state.answer and state.conflict is None:  # it was only rounding
            self._pursue(state.paused)
            state.paused, state.trial = None, state.answer.x
        elif distance > FAR and state.proof.bound == -np.inf and self._recedes():
            state.verdict, state.answer = "unbounded", state.first
        elif (
            state.idle > L_SHAPED.patience or distance > HORIZON or state.passes == state.aim.passes
        ):
            self.wind_up()
            state.verdict = state.verdict or ("stalled" if state.conflict is None else "infeasible")

    def _recedes(self) -> bool:
        state, table = self.state, TableOracle(self.oracle.context, self.oracle.own_rows)
        if state.first and state.centre:
            state.growing = recession_direction(
                table, state.first, state.centre.x, self.scaling.scale
            )
        return state.growing is not None

    def wind_up(self) -> None:
        """Take the bound that the cuts so far give."""
        state = self.state
        if state.centre and state.aim.proved and (whole := self._whole(self._master())):
            self._prove(whole)
        found = certified_point(self.problem, state, final=True) if state.aim.final else None
        if found and found.error <= 1:
            state.verdict = "optimal"
