"""Pursue one goal. Each move is:

1. Take a working set around the incumbent.
2. Ask a step for a candidate and a bound.
3. Pass over all scenarios at the candidate, and keep it if it is better.

A step goes on while its moves pay, and then gives way to the next.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.certificates.dual_bound import Proof
from tailbound.certificates.recession import FAR
from tailbound.certificates.tolerances import in_tolerances
from tailbound.kernels.projections import project
from tailbound.oracles.metrics import PointMetrics, spreads_of
from tailbound.oracles.scaling import Scaling
from tailbound.oracles.table import Evaluation
from tailbound.refinement.choice import Choice
from tailbound.refinement.goal import Goal
from tailbound.refinement.interior_point import InteriorPoint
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
    turn: int = 0  # how often a step has given way
    fruitless: int = 0  # of those, since a move last paid
    idle: int = 0  # moves of this step since one paid
    failed: bool = False  # whether a step has ever found no solution
    best_error: float = np.inf
    best_merit: float = np.inf
    crossed: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # rows to keep holding
    memories: dict[str, Any] = field(default_factory=dict)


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
        return self.steps[self.state.turn % len(self.steps)]

    @property
    def exhausted(self) -> bool:
        return self.state.fruitless >= len(self.steps)

    @property
    def struggling(self) -> bool:
        """Whether the interior-point step has given way."""
        return any(isinstance(step, InteriorPoint) for step in self.steps[: self.state.turn])

    def merit(self, values: Array) -> float:
        return self.state.goal.merit(values, self.state.penalty)

    def error(self, at: PointMetrics, accuracy: Accuracy) -> float:
        """The largest of the gap and the violations, as a multiple of what is allowed."""
        goal = self.state.goal
        value = goal.value(at.values)
        violation = in_tolerances(at.values - goal.limits, accuracy.violations)
        return max(abs(value - self.state.proof.bound) / accuracy.gap(value), violation)

    def offer(self, at: PointMetrics, multipliers: Array) -> None:
        """A point from elsewhere."""
        state = self.state
        state.penalty = np.maximum(state.penalty, 2 * multipliers * np.isfinite(state.goal.limits))
        if self.merit(at.values) < self.merit(state.incumbent.values):
            state.incumbent, self._working = at, None
            state.memories.pop(InteriorPoint.name, None)

    def move(self, accuracy: Accuracy) -> list[PointMetrics] | None:
        """The points that were measured, or None if the step has only paused."""
        state, step = self.state, self.step
        working = self._working or self._working_set(step)
        proposal = step.propose(self._task(working, accuracy), state.memories.get(step.name))
        if proposal.paused:
            state.memories[step.name], self._working = proposal.memory, working
            return None
        self._working = None
        drift = working.drift(proposal.points[0]) if proposal.points else 0.0
        points, width = proposal.points, self._next_width(step, working, drift)
        if drift > BANDS.wild_drift:  # a shorter step the same way is still a descent
            origin, share = working.origin.x, BANDS.aimed_drift / drift
            points = [project(self.oracle.problem.domain, origin + share * (points[0] - origin))]
        measured, crossed = self._measure(points, proposal.proof, accuracy, width), state.crossed
        if measured and isinstance(step, InteriorPoint) and not working.whole:
            crossed = working.crossings(self.choice.evaluate(measured[-1].x, width))
        # Nothing above has changed the state, so an interruption there loses only this move.
        grew, state.crossed = len(crossed) > len(state.crossed), crossed
        state.memories[step.name], state.failed = proposal.memory, state.failed or proposal.failed
        self._take_proof(proposal, measured)
        moved = self._take_best(measured, proposal.settled, accuracy)
        misled = bool(measured) and not (moved or grew or working.whole)
        state.width = BANDS.widening * working.width if misled else width
        self._take_stock(step, working, accuracy, grew or (moved and drift > BANDS.safe_drift))
        return measured

    def _next_width(self, step: Step, working: WorkingSet, drift: float) -> float:
        """In proportion to the drift. The interior-point step ends or misses: it never narrows."""
        least = 1.0 if isinstance(step, InteriorPoint) else BANDS.least_change
        change = float(np.clip(drift / BANDS.aimed_drift, least, BANDS.most_change))
        return self.state.width if working.whole else max(working.width * change, BANDS.narrowest)

    def _take_proof(self, proposal: Proposal, measured: list[PointMetrics]) -> None:
        """A violation is then charged twice the price that it proves."""
        state, goal = self.state, self.state.goal
        best = min([state.incumbent, *measured], key=lambda at: self.merit(at.values))
        proof = goal.vetted(proposal.proof, self.oracle.problem, self.scaling, best)
        state.proof = state.proof.or_better(proof)
        if not goal.feasibility:
            needed = 2 * proof.multipliers * (proof.bound > -np.inf)
            state.penalty = np.maximum(goal.penalty, np.maximum(needed, proposal.penalty))

    def _take_best(self, measured: list[PointMetrics], settled: bool, accuracy: Accuracy) -> bool:
        """Whether one of the points is the new incumbent."""
        state, before = self.state, self.state.incumbent
        state.best_merit = min(state.best_merit, self.merit(before.values))
        for at in measured[::-1]:
            forced = self.error(at, accuracy) <= 1 or (settled and state.incumbent is before)
            if forced or self.merit(at.values) < self.merit(state.incumbent.values):
                state.incumbent = at
        return state.incumbent is not before

    def unfinished(self, accuracy: Accuracy) -> list[PointMetrics]:
        """Measure the points that a paused step has reached."""
        if self._working is None:
            return []
        task = replace(self._task(self._working, accuracy), hurried=True)
        proposal = self.step.propose(task, self.state.memories[self.step.name])
        return self._measure(proposal.points, proposal.proof, accuracy, self.state.width)

    def _task(self, working: WorkingSet, accuracy: Accuracy) -> Task:
        state = self.state
        reach = max(FAR, REACH_GROWTH * self.scaling.distance(state.incumbent.x))
        return Task(state.goal, accuracy, working, self.scaling, state.proof, state.penalty, reach)

    def _working_set(self, step: Step) -> WorkingSet:
        state, problem = self.state, self.oracle.problem
        at = self.choice.evaluate(state.incumbent.x, state.width)
        width, idle = self.choice.width(step, state.width), np.zeros(len(at.pieces), bool)
        if self.choice.many_tails and width < np.inf and not state.fruitless:
            spreads = spreads_of(problem, state.incumbent.figures)
            near = at.values - state.goal.limits > -BANDS.slack * spreads
            idle = (near + state.goal.weights) @ problem.form.weights == 0
            for piece in problem.form.entangled if isinstance(step, InteriorPoint) else ():
                idle[piece.span] = False
        return WorkingSet(self.oracle, at, width, step.sums_curved, idle, state.crossed)

    def _measure(
        self, points: list[Array], proof: Proof, accuracy: Accuracy, width: float
    ) -> list[PointMetrics]:
        goal, measured = self.state.goal, []
        bound = max(self.state.proof.bound, proof.bound)
        for x in points:
            at: Evaluation = self.choice.evaluate(x, width)
            if at.metrics:
                measured.append(at.metrics)
                value = goal.value(at.values)
                within = (at.metrics.values - goal.limits <= accuracy.violations).all()
                if within and abs(value - bound) <= accuracy.gap(value):
                    break
        return measured

    def _take_stock(
        self, step: Step, working: WorkingSet, accuracy: Accuracy, advanced: bool
    ) -> None:
        """A move has `advanced` if it added rows, or gained as far as its bands could see."""
        state, values = self.state, self.state.incumbent.values
        error, merit = self.error(state.incumbent, accuracy), self.merit(values)
        gap = merit - state.proof.bound if state.proof.bound > -np.inf else accuracy.gap(merit)
        least = max(CHOICE.merit_fall * gap, CHOICE.rounding * abs(merit))
        fall = CHOICE.slow_error_fall if self.struggling else CHOICE.error_fall
        paid = advanced or error < fall * state.best_error or merit < state.best_merit - least
        state.best_error = min(error, state.best_error)
        state.best_merit = min(merit, state.best_merit)
        state.idle, state.fruitless = (0, 0) if paid else (state.idle + 1, state.fruitless)
        if isinstance(step, InteriorPoint) and not (paid or working.whole):
            state.width, state.idle = BANDS.widening * working.width, 0  # more rows must help
            return
        ripe = not self.struggling and not isinstance(step, InteriorPoint)
        ripe = ripe and self.choice.newton_is_due(state.width)
        if ripe or state.idle >= step.patience(len(state.incumbent.x)):
            state.turn, state.idle = state.turn + 1, 0
            state.fruitless += not paid
