"""The L-shaped method (Van Slyke and Wets): cutting planes, where a pass solves every scenario's
second stage. If the master has no point, the goal becomes the least violation, which proves the
conflict.
"""

from dataclasses import replace

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.dual_bound import CLEARLY
from tailbound.certificates.recession import FAR, HORIZON, recession_direction
from tailbound.certificates.tolerances import STRICTLY_FEASIBLE, tolerances_of
from tailbound.oracles.cuts import BALL
from tailbound.oracles.metrics import PointMetrics, metrics_from
from tailbound.oracles.scaling import scaling_of
from tailbound.oracles.second_stage import Pass, StageOracle
from tailbound.oracles.table import TableOracle
from tailbound.refinement.cutting_planes.learning import Visit
from tailbound.refinement.cutting_planes.master import Master, Solution
from tailbound.refinement.cutting_planes.parts import Parts
from tailbound.refinement.cutting_planes.proof import proof_from
from tailbound.refinement.cutting_planes.rough import solve_roughly
from tailbound.refinement.cutting_planes.settings import L_SHAPED, REGION
from tailbound.refinement.cutting_planes.state import Point, SearchState, certified_point
from tailbound.refinement.cutting_planes.trust_region import TrustRegion
from tailbound.refinement.goal import Goal
from tailbound.refinement.termination import AIM, VIOLATION_DIGITS, margins_of

NEARLY = 1e-6  # of a row's change over the scales: a violation that rounding may yet excuse


class Search(TrustRegion[SearchState]):
    def __init__(self, oracle: StageOracle, state: SearchState) -> None:
        problem, self.oracle = oracle.problem, oracle
        super().__init__(oracle.context, Parts(problem, oracle), scaling_of(problem), state)

    def step(self, found: Pass | None = None) -> None:
        """`found` is the pass at the trial point, if it has been made."""
        state = self.state
        if not (state.passes or found) and state.model.excludes(state.trial):
            self._propose(None)  # it fails in a scenario of another sample
        if not self.over:
            visit = self._visit(found or self.oracle.solve(state.trial, state.bases))
            self.advance(visit, visit.at.metrics if visit else None)
        if not self.over:
            self._end_if_due()

    @property
    def over(self) -> bool:
        return self.state.verdict is not None

    def _visit(self, found: Pass) -> Visit | None:
        """None if a second stage is infeasible; then the trial point has been cut off."""
        state, x = self.state, self.state.trial
        state.bases = found.bases
        if not found.served:
            state.model.add_limits(*self.oracle.feasibility_cuts(x, found))
            return None
        table = TableOracle(self.context, found.rows)
        at = table.evaluate(x, full=True, keep=L_SHAPED.wide_tail if self.parts.step == 1 else 1.0)
        if at.metrics and state.aim.final:  # verdicts rest on the expressions as written
            at.metrics.values = metrics_from(self.problem, at.x, at.metrics.figures).values
        return Visit(table, at)

    def _gap(self) -> float:
        """A small problem goes on past its tolerance, while that costs little."""
        state, value = self.state, self._value(self.state.centre)
        if state.goal.feasibility:
            return max(VIOLATION_DIGITS * value, state.rounding)
        spare = min(L_SHAPED.polish_passes, L_SHAPED.polish_cells // self.oracle.cells)
        if state.aim.final and state.passes < spare and not state.idle:
            return min(AIM * state.gap(value), max(L_SHAPED.polished * abs(value), state.rounding))
        return AIM * state.gap(value)

    def _margins(self) -> Array:
        state, most = self.state, L_SHAPED.most_margin * self.scaling.units
        if state.goal.feasibility:
            return 0 * most
        return margins_of(self.problem, self._gap(), state.prices, most)

    def _draw_back(self, visit: Visit) -> None:
        if self.state.idle >= REGION.patience and self.state.centre is None:
            raise visit.table.overflow(self.state.trial)
        super()._draw_back(visit)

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

    def _judge(self, visit: Visit, at: Point) -> bool:
        state, metrics = self.state, visit.at.metrics
        better = state.answer is None or self._value(at) < self._value(state.answer)
        if better and metrics and self._is_feasible(metrics):
            state.answer, state.first = metrics, state.first or metrics
        return super()._judge(visit, at)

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
        found = self._rough(master) or super()._local(master)
        if found and self.state.model.rough is None and master.dear:
            self.state.model.rough = True
        return found

    def _bound(self, master: Master, found: Solution, gain: float) -> bool:
        """End the search if the gap is closed. Widen a region that hides what holds it open."""
        state, gap = self.state, self._gap()
        best = state.centre if state.goal.feasibility else state.answer
        value = state.goal.value(best.values) if best else np.inf
        close = value - state.goal.value(found.values) <= gap
        if close and not state.aim.proved and not state.goal.feasibility:
            state.verdict = "optimal"
            return False
        due = state.passes >= L_SHAPED.first_bound and state.passes.bit_count() == 1
        due &= state.aim.final and not state.model.rough
        if close or due:
            whole = self._whole(master) if self._confined(found) else found
            if whole and (due or value - state.goal.value(whole.values) <= gap):
                self._prove(whole)
        if value - state.proof.bound <= gap:
            self._close()
        hidden = close and gain <= REGION.small_gain * gap and self._confined(found)
        if hidden := hidden and not self.over and self.scaling.distance(found.x) < HORIZON:
            state.radius = state.radius * REGION.widening
        return hidden

    def _prove(self, found: Solution) -> None:
        state, problem = self.state, self.problem
        proof = proof_from(self.parts, state.model, state.goal, found, self.middle)
        proof = state.goal.vetted(
            proof, problem, self.scaling, state.centre or self.scaling.metrics
        )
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
            proof = proof_from(self.parts, state.model, alone, found, self.middle)
            if proof.bound > CLEARLY * proof.size and (reason := self._reason(found)):
                state.conflict, state.unserved, state.verdict = nothing, reason, "infeasible"
                state.centre = state.answer = None
                return
        if state.checked or state.answer:
            state.verdict = "stalled"
            return
        state.checked, state.paused = True, state.goal
        self._pursue(state.goal.least_violation(problem))
        self._propose(visit)

    def _pursue(self, goal: Goal) -> None:
        state = self.state
        state.goal, state.penalty, state.idle = goal, goal.penalty, 0
        state.proof = goal.interval_proof(self.problem)

    def _end_if_due(self) -> None:
        state = self.state
        distance = self.scaling.distance(state.centre.x) if state.centre else 0.0
        if state.paused and state.answer and state.conflict is None:  # it was only rounding
            self._pursue(state.paused)
            state.paused, state.trial = None, state.answer.x
        elif distance > FAR and state.proof.bound == -np.inf and self._recedes():
            state.verdict, state.answer = "unbounded", state.first
        elif state.idle > REGION.patience or distance > HORIZON or state.passes == state.aim.passes:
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
