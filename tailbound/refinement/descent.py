"""Pursue one goal. Each move is:

1. Take a working set around the incumbent.
2. Ask the step for a candidate and a bound.
3. Pass over all scenarios at the candidate, and keep it if it is better.
4. Fit the bands to the move, and widen them if they misled it.

The steps have one turn each, which lasts while their moves pay.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.certificates.dual_bound import Proof
from tailbound.certificates.recession import FAR
from tailbound.certificates.tolerances import in_tolerances
from tailbound.oracles.metrics import PointMetrics, spreads_of
from tailbound.oracles.scaling import Scaling
from tailbound.refinement.choice import Choice
from tailbound.refinement.goal import Goal
from tailbound.refinement.settings import BANDS, CHOICE
from tailbound.refinement.step import Accuracy, Proposal, Step, Task
from tailbound.refinement.working_set import WorkingSet

REACH_GROWTH = 30.0  # how much further each move may go, once it is far from the start


@dataclass
class DescentState:
    goal: Goal
    incumbent: PointMetrics
    proof: Proof
    penalty: Array
    width: float  # of the bands
    turn: int = 0  # the number of steps that have given way
    memory: Any = None  # of the present one
    idle: int = 0  # its moves since one paid
    struggling: bool = False  # whether a step has failed, or Newton's method has given way
    best_error: float = np.inf
    best_merit: float = np.inf
    crossed: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # rows to keep holding


def start_descent(choice: Choice, goal: Goal, at: PointMetrics, multipliers: Array) -> DescentState:
    multipliers = multipliers * np.isfinite(goal.limits)
    proof = replace(goal.interval_proof(choice.problem), multipliers=multipliers)
    return DescentState(
        goal, at, proof, np.maximum(goal.penalty, 2 * multipliers), choice.first_width
    )


class Descent:
    def __init__(self, choice: Choice, scaling: Scaling, state: DescentState) -> None:
        self.choice, self.oracle, self.scaling, self.state = choice, choice.oracle, scaling, state
        self.steps = choice.steps(state.goal)
        self._working: WorkingSet | None = None  # while a step is paused

    @property
    def step(self) -> Step:
        return self.steps[-1 if self.exhausted else self.state.turn]

    @property
    def exhausted(self) -> bool:
        return self.state.turn >= len(self.steps)

    def merit(self, at: PointMetrics) -> float:
        return self.state.goal.merit(at.values, self.state.penalty)

    def error(self, at: PointMetrics, accuracy: Accuracy, bound: float = -np.inf) -> float:
        """The largest of the gap and the violations, as a multiple of what is allowed."""
        goal, bound = self.state.goal, max(bound, self.state.proof.bound)
        value = goal.value(at.values)
        violation = in_tolerances(at.values - goal.limits, accuracy.violations)
        return max(abs(value - bound) / accuracy.gap(value), violation)

    def offer(self, at: PointMetrics, multipliers: Array) -> None:
        """A point from elsewhere. If it is better, the steps start again from there."""
        state = self.state
        state.penalty = np.maximum(state.penalty, 2 * multipliers * np.isfinite(state.goal.limits))
        if self.merit(at) < self.merit(state.incumbent):
            state.incumbent, self._working = at, None
            state.turn, state.memory, state.idle = 0, None, 0

    def move(self, accuracy: Accuracy) -> list[PointMetrics] | None:
        """The points that were measured, or None if the step has only paused."""
        state, newton = self.state, not self.step.first_order
        working = self._working or self._working_set()
        proposal = self.step.propose(self._task(working, accuracy), state.memory)
        if proposal.paused:
            state.memory, self._working = proposal.memory, working
            return None
        self._working = None
        drift = working.drift(proposal.points[0]) if proposal.points else 0.0
        change = float(np.clip(drift / BANDS.aimed_drift, BANDS.least_change, BANDS.most_change))
        width = state.width if working.whole else max(change * working.width, BANDS.narrowest)
        measured, crossed = self._measure(proposal, accuracy, width), state.crossed
        if measured and newton and not working.whole:
            crossed = working.crossings(self.choice.evaluate(measured[-1].x, width))

        # Nothing above has changed the state, so an interruption there loses only this move.
        grew, state.crossed, state.memory = (
            len(crossed) > len(state.crossed),
            crossed,
            proposal.memory,
        )
        moved = self._take(proposal, measured)
        paid = self._paid(accuracy) or grew or (moved and drift > BANDS.safe_drift)
        misled = not (working.whole or (paid if newton else moved))
        state.width = BANDS.widening * working.width if misled else width
        state.idle = 0 if paid or (newton and misled) else state.idle + 1  # more rows must help it
        ripe = not (newton or state.turn) and self.choice.newton_is_due(state.width)
        if ripe or state.idle >= self.step.patience:
            state.turn, state.memory, state.idle = state.turn + 1, None, 0
            state.struggling |= newton
        return measured

    def unfinished(self, accuracy: Accuracy) -> list[PointMetrics]:
        """Measure the points that a paused step has reached."""
        if self._working is None:
            return []
        task = replace(self._task(self._working, accuracy), hurried=True)
        return self._measure(self.step.propose(task, self.state.memory), accuracy, self.state.width)

    def _task(self, working: WorkingSet, accuracy: Accuracy) -> Task:
        state = self.state
        reach = max(FAR, REACH_GROWTH * self.scaling.distance(state.incumbent.x))
        return Task(state.goal, accuracy, working, self.scaling, state.proof, state.penalty, reach)

    def _working_set(self) -> WorkingSet:
        state, problem, step = self.state, self.oracle.problem, self.step
        at = self.choice.evaluate(state.incumbent.x, state.width)
        width, idle = self.choice.width(step, state.width), np.zeros(len(at.pieces), bool)
        if self.choice.many_tails and width < np.inf:
            spreads = spreads_of(problem, state.incumbent.figures)
            near = at.values - state.goal.limits > -BANDS.slack * spreads
            idle = (near + state.goal.weights) @ problem.form.weights == 0
            for piece in problem.form.entangled:
                idle[piece.span] = False
        return WorkingSet(self.oracle, at, width, step.first_order, idle, state.crossed)

    def _measure(self, proposal: Proposal, accuracy: Accuracy, width: float) -> list[PointMetrics]:
        measured = []
        for x in proposal.points:
            if at := self.choice.evaluate(x, width).metrics:
                measured.append(at)
                if self.error(at, accuracy, proposal.proof.bound) <= 1:
                    break
        return measured

    def _take(self, proposal: Proposal, measured: list[PointMetrics]) -> bool:
        """The proof, which charges a violation twice the price that it proves; and then the best
        point. Whether that is a new one."""
        state, goal, before = self.state, self.state.goal, self.state.incumbent
        best = min([before, *measured], key=self.merit)
        proof = goal.vetted(proposal.proof, self.oracle.problem, self.scaling, best)
        state.proof = state.proof.or_better(proof)
        state.struggling |= proposal.failed
        if not goal.feasibility:
            proved = 2 * proof.multipliers * (proof.bound > -np.inf)
            state.penalty = np.maximum(goal.penalty, np.maximum(proved, proposal.penalty))
        state.best_merit = min(state.best_merit, self.merit(before))
        state.incumbent = min([before, *measured], key=self.merit)
        return state.incumbent is not before

    def _paid(self, accuracy: Accuracy) -> bool:
        """Whether the error or the merit has fallen well below its best, which it then is."""
        state = self.state
        error, merit = self.error(state.incumbent, accuracy), self.merit(state.incumbent)
        gap = merit - state.proof.bound if state.proof.bound > -np.inf else accuracy.gap(merit)
        least = max(CHOICE.merit_fall * gap, CHOICE.rounding * abs(merit))
        paid = error < CHOICE.error_fall * state.best_error or merit < state.best_merit - least
        state.best_error = min(error, state.best_error)
        state.best_merit = min(merit, state.best_merit)
        return paid
