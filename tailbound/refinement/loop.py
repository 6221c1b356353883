"""Close the gap on a finite set of scenarios, and decide how the solve ends.

One descent seeks the optimum. If it struggles before any point has met the constraints, a second
seeks the least violation: that either proves a conflict, or finds a feasible point to go on from.
"""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.recession import FAR, HORIZON, recession_direction
from tailbound.certificates.tolerances import tolerances_of
from tailbound.oracles.magnitudes import magnitudes_of
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.precise import precisely
from tailbound.oracles.scaling import ADRIFT, Scaling, scaling_of
from tailbound.oracles.table import TableOracle
from tailbound.problem.model import Problem
from tailbound.refinement.choice import Choice
from tailbound.refinement.descent import Descent, DescentState, start_descent
from tailbound.refinement.goal import Goal, Verdict, goal_of
from tailbound.refinement.termination import Grade, Termination

NEEDLESS = 1e-4  # of a conflict's largest weight, under which a row is probably no part of it


@dataclass
class RefinementState:
    bound_only: bool = False  # the answer is the last point offered; the descent only bounds it
    share: float = 1.0  # of the tolerances to reach
    noise: float = 0.0  # errors under this many standard deviations are not worth removing
    optimality: DescentState | None = None  # from the first offer on
    feasibility: DescentState | None = None  # while that phase is on
    checked: bool = False  # whether it has been
    answer: PointMetrics | None = None
    feasible: PointMetrics | None = None  # the first point found that meets the constraints
    conflict: Array | None = None  # row weights that prove infeasibility
    least_violation: bool = False  # whether the answer is known to violate least
    growing: Array | None = None  # a recession direction
    verdict: Verdict | None = None
    spare_moves: int = 1  # left for turning a certified point into one that meets the aims


class Refinement:
    def __init__(self, oracle: TableOracle, scaling: Scaling, state: RefinementState) -> None:
        self.oracle, self.problem, self.scaling, self.state = oracle, oracle.problem, scaling, state
        self.choice = Choice(oracle, rough=state.noise > 0)
        self._descents: list[Descent] = []

    def _descent(self, state: DescentState | None) -> Descent:
        assert state is not None, "refinement starts from an offer"
        self._descents = [each for each in self._descents if each.state is state]
        self._descents = self._descents or [Descent(self.choice, self.scaling, state)]
        return self._descents[0]

    @property
    def termination(self) -> Termination:
        state = self.state
        assert state.optimality is not None
        return Termination(
            self.problem,
            state.optimality.proof,
            state.optimality.goal.penalty,
            state.share,
            state.noise,
            state.bound_only,
            self.scaling,
            state.feasible is not None,
        )

    @property
    def bounded(self) -> bool:
        """Whether the bound is as tight as an offered point could need."""
        state = self.state
        assert state.optimality is not None
        return not state.feasibility and self.termination.error(state.optimality.incumbent) <= 1

    def offer(self, x: Array, multipliers: Array) -> None:
        """A point from the chains, or from an earlier solve."""
        state, width = self.state, self.state.optimality.width if self.state.optimality else None
        at = self.choice.evaluate(x, width or self.choice.first_width).metrics
        if at is None:
            if state.bound_only or state.answer is None:
                raise self.oracle.overflow(x)
            return
        self.offer_measured(at, multipliers)

    def offer_measured(self, at: PointMetrics, multipliers: Array) -> None:
        state = self.state
        if state.optimality is None:
            state.optimality = start_descent(self.choice, goal_of(self.scaling), at, multipliers)
        else:
            self._descent(state.optimality).offer(at, multipliers)
        self._consider(at, offered=True)
        if (
            state.bound_only
            and self.termination.grade(at) <= Grade.CERTIFIED
            and state.conflict is None
        ):
            state.verdict = "optimal"

    def step(self) -> bool:
        """False if the move is not over yet."""
        state = self.state
        descent = self._descent(state.feasibility or state.optimality)
        with self.oracle.context.steady():  # a move changes the state only after its last check
            measured = descent.move(self.termination.accuracy(descent.state))
        if measured is None:
            return False
        for at in measured:
            self._consider(at, offered=False)
        if state.feasibility:
            self._judge_feasibility(descent)
        else:
            self._judge(descent)
        return True

    def wind_up(self) -> None:
        """A move that was cut short may have passed a better point than the answer."""
        for descent in self._descents:
            for at in descent.unfinished(self.termination.accuracy(descent.state)):
                self._consider(at, offered=False)

    def _consider(self, at: PointMetrics, offered: bool) -> None:
        state, rules, at = self.state, self.termination, precisely(self.oracle, at)
        distance = 0.0 if state.feasibility else self.scaling.distance(at.x)
        near = distance < FAR  # further out, rounding may be all there is
        trusted = distance < ADRIFT or (
            rules.can_judge(at) and (near or rules.proof.bound > -np.inf)
        )
        if state.feasible is None and near and rules.meets_constraints(at):
            state.feasible = at
        if state.bound_only:
            state.answer = at if offered else state.answer
        elif state.answer is None or (trusted and rules.rank(at) < rules.rank(state.answer)):
            state.answer = at

    def _judge(self, descent: Descent) -> None:
        state, incumbent = self.state, descent.state.incumbent
        assert state.answer is not None
        grade, distance = self.termination.grade(state.answer), self.scaling.distance(incumbent.x)
        doubtful = state.feasible is None and not state.checked and bool(self.problem.constraints)
        # With no tangent and no limit for rounding to spoil, the search may pass the horizon.
        endless = descent.state.proof.by_intervals and not self.problem.constraints
        if grade == Grade.STRICT or (grade == Grade.CERTIFIED and state.bound_only):
            state.verdict = "optimal"
        elif doubtful and (descent.state.struggling or distance > FAR):
            goal = descent.state.goal.least_violation(self.problem)
            start = incumbent if distance < ADRIFT else self._measured(self.scaling.metrics.x)
            state.feasibility = start_descent(self.choice, goal, start, 0 * goal.weights)
            state.checked = True
        elif grade == Grade.CERTIFIED:
            state.spare_moves -= not doubtful
            state.verdict = "optimal" if state.spare_moves < 0 or descent.exhausted else None
        elif state.feasible and descent.state.proof.bound == -np.inf and self._recedes(incumbent):
            state.verdict = "unbounded"
            state.answer = state.answer if state.bound_only else state.feasible
        elif descent.exhausted or (distance > HORIZON and not endless):
            state.verdict = "stalled"

    def _measured(self, x: Array) -> PointMetrics:
        return self.choice.evaluate(x, self.choice.first_width).metrics or self.oracle.metrics(x)

    def _recedes(self, far: PointMetrics) -> bool:
        assert self.state.feasible is not None
        self.state.growing = recession_direction(
            self.oracle, self.state.feasible, far.x, self.scaling.scale
        )
        return self.state.growing is not None

    def _judge_feasibility(self, descent: Descent) -> None:
        state, own = self.state, descent.state
        accuracy = self.termination.accuracy(own)
        solved = descent.error(own.incumbent, accuracy) <= 1
        narrowed = np.isinf(own.goal.limits[1:]).any()
        proved = own.proof.shows_conflict
        if proved:
            state.conflict = own.proof.multipliers
            if not narrowed:
                state.answer = state.answer if state.bound_only else own.incumbent
                state.least_violation = solved
        if state.conflict is None:
            if state.feasible or solved or descent.exhausted:
                state.feasibility = None
                self._descent(state.optimality).offer(own.incumbent, 0 * own.penalty)
        elif solved or descent.exhausted or (narrowed and (proved or own.turn)):
            # An interior point weights every row a little. Prove it again without those.
            weights = state.conflict / own.goal.penalty.clip(1e-300)
            needless = (weights < NEEDLESS * weights.max()) & ~self.problem.hidden_rows
            if narrowed or not state.conflict[needless].any():
                state.verdict = "infeasible"
            else:
                limits, penalty = np.where(needless, np.inf, 0.0), own.goal.penalty * ~needless
                goal = Goal(own.goal.weights, limits, penalty)
                state.feasibility = start_descent(self.choice, goal, own.incumbent, 0 * weights)


def certified_point(problem: Problem, state: RefinementState) -> CertifiedPoint | None:
    if (at := state.answer) is None or state.optimality is None:
        return None
    proof = state.optimality.proof
    tolerances = tolerances_of(problem, at, proof.multipliers)
    # A point that meets every limit and beats the bound shows that rounding has spoilt one of them.
    # Far out, a violation may itself be only rounding.
    refuted = proof.bound - at.values[0] > tolerances[0] and (
        (at.values[1:] <= 0).all() or scaling_of(problem).distance(at.x) > FAR
    )
    # Beyond the horizon, the slopes that a loose bound rests on are rounding too.
    loose = not proof.by_intervals and at.values[0] - proof.bound > tolerances[0]
    refuted = refuted or (loose and scaling_of(problem).distance(at.x) > HORIZON)
    bound = -np.inf if refuted and not state.noise else proof.bound
    return CertifiedPoint(
        metrics=at,
        uppers=at.values,
        tolerances=tolerances,
        bound=bound,
        gap=abs(float(at.values[0]) - bound),
        multipliers=_prices(problem, at, proof.multipliers),
        samples=problem.rows.count,
        conflict=state.conflict,
        least_violation=state.least_violation,
        growing=state.growing,
    )


def _prices(problem: Problem, at: PointMetrics, multipliers: Array) -> Array:
    """An interior point leaves every row a little slack and a little price. The lesser is zero:

    λ = 0  where  λ · size of the row / size of the objective  <  slack / size of the row
    """
    sizes = magnitudes_of(problem, at)
    with np.errstate(all="ignore"):
        slack = multipliers * sizes.rows / sizes.objective < -at.values / sizes.rows
    return np.where(slack, 0.0, multipliers)
