"""Cutting planes in a trust region (Linderoth and Wright). At each trial point:

1. Add its cuts to the model.
2. Move the centre there if its merit fell, and resize the region by how well that was predicted.
3. Solve the master problem in the region, for the next trial point. Where it has little left to
   gain, solve it over the whole set, and see what its multipliers prove.

The master holds the constraints, by their cuts. The merit charges a violation twice its price.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from tailbound.arrays import Array
from tailbound.execution.context import Context
from tailbound.kernels.projections import project
from tailbound.oracles.scaling import Scaling
from tailbound.problem.intervals import Interval
from tailbound.refinement.cutting_planes.learning import Learner, Visit
from tailbound.refinement.cutting_planes.master import SNAP, Master, Solution
from tailbound.refinement.cutting_planes.parts import Parts
from tailbound.refinement.cutting_planes.settings import REGION
from tailbound.refinement.cutting_planes.state import Point, Region
from tailbound.refinement.goal import Goal

State = TypeVar("State", bound=Region)


class TrustRegion(ABC, Generic[State]):
    def __init__(self, context: Context, parts: Parts, scaling: Scaling, state: State) -> None:
        self.context, self.problem, self.scaling = context, context.problem, scaling
        self.parts, self.state, self.learner = parts, state, Learner(parts, state)

    @property
    @abstractmethod
    def over(self) -> bool: ...

    @abstractmethod
    def _gap(self) -> float:
        """To aim for."""

    @abstractmethod
    def _margins(self) -> Array:
        """By which the master aims inside curved constraints, so as to end within them."""

    @abstractmethod
    def _bound(self, master: Master, found: Solution, gain: float) -> bool:
        """Prove what is due. True if the master problem is to be solved again."""

    @abstractmethod
    def _seek_conflict(self, master: Master, visit: Visit | None) -> None:
        """The model has no point."""

    @property
    def middle(self) -> Array:
        return self.state.centre.x if self.state.centre else self.state.trial

    def advance(self, visit: Visit | None, at: Point | None) -> None:
        """From the trial point to the next. There is no `visit` if it has been cut off, and no
        `at` if a value there is infinite."""
        state, before, taught = self.state, self.state.trial, True
        state.passes += 1
        if visit:
            if not (at and self.learner.learn(visit, self._margins())):
                return self._draw_back(visit)
            taught = self._judge(visit, at)
        if not self.over:
            self._propose(visit)
        moved = (np.abs(state.trial - before) > SNAP * np.abs(before)).any()
        state.idle = 0 if taught and moved else state.idle + 1

    def _value(self, at: Point | None) -> float:
        return self.state.goal.value(at.values) if at else 0.0

    def _merit(self, values: Array) -> float:
        return self.state.goal.merit(values, self.state.penalty, self._margins() / 2)

    def _draw_back(self, visit: Visit) -> None:
        """From a point where a value or a slope is infinite."""
        state = self.state
        state.idle += 1
        home = (state.centre or self.scaling.metrics).x
        state.trial = state.trial + REGION.draw_back * (home - state.trial)
        self.shrink(1.0 if self.problem.singular else REGION.most_shrink)

    def _judge(self, visit: Visit, at: Point) -> bool:
        """Whether the point was better than the centre, or worse than the model said."""
        state, moves, merit = self.state, True, self._merit(at.values)
        if state.centre is not None:
            here = self._merit(state.centre.values)
            predicted, actual = here - self._merit(state.predicted), here - merit
            moves = actual > max(0.0, REGION.accept_ratio * predicted)
            small = REGION.small_gain * self._gap()  # changes below it count as well predicted
            ratio = (actual + small) / (max(predicted, 0.0) + small)
            self._resize(np.abs(at.x - state.centre.x), ratio)
        if moves:
            state.centre, state.rises = at, 0
            state.rounding = self.learner.rounding(self._value(at))
            state.thresholds = self.parts.point(visit.at)[len(at.x) :]
        return moves or merit > self._merit(state.predicted) + state.rounding

    def _resize(self, step: Array, ratio: float) -> None:
        state = self.state
        state.rises += ratio < 0
        if ratio >= REGION.grow_ratio:
            growth = REGION.growth ** (2 if ratio >= REGION.exact_ratio else 1)
            edge = REGION.near_edge if state.model.rough else REGION.at_edge
            state.radius = state.radius * growth ** (step >= edge * state.radius)
        elif -ratio > (1.0 if state.rises >= REGION.bad_steps else REGION.bad_ratio):
            self.shrink(min(-ratio, REGION.most_shrink))

    def shrink(self, factor: float) -> None:
        least = REGION.least_radius * self.scaling.scale
        self.state.radius, self.state.rises = np.maximum(self.state.radius / factor, least), 0

    def _master(self) -> Master:
        state, (low, high) = self.state, self.problem.domain.hull
        thresholds = state.thresholds if state.centre else np.zeros(len(self.parts.tails))
        unit = np.where(high > low, np.minimum(state.radius, high - low), state.radius)
        centre = np.append(self.middle, thresholds)
        return Master(self.context, self.parts, state.model, centre, unit)

    def _box(self) -> Interval:
        middle, radius = self.middle, self.state.radius
        return Interval(middle - radius, middle + radius).within(self.problem.domain.hull)

    def _confined(self, found: Solution) -> bool:
        return bool((np.abs(found.x - self.middle) / self.state.radius >= REGION.at_edge).any())

    def _whole(self, master: Master) -> Solution | None:
        return master.solve(self.problem.domain.hull, self.state.goal)

    def _local(self, master: Master) -> Solution | None:
        """In the trust region; and inside the margins, unless the model has no point there."""
        goal = self.state.goal
        if self.state.centre is None and not goal.feasibility:  # no part has a cut yet
            goal = Goal(0 * goal.weights, goal.limits, 0 * goal.penalty)
        inside = replace(goal, limits=goal.limits - self._margins())
        found = master.solve(self._box(), inside)
        if found := found or self._widened(master, inside) or self._widened(master, goal):
            master.keep_basis()
        return found

    def _widened(self, master: Master, goal: Goal) -> Solution | None:
        """In a region that is widened until it holds a point of the model, if there is any."""
        any_point = Goal(0 * goal.weights, goal.limits, goal.penalty * goal.feasibility)
        if (some := master.solve(self.problem.domain.hull, any_point)) is None:
            return None
        enough = REGION.widening * np.abs(some.x - self.middle)
        while not (found := master.solve(self._box(), goal)) and (self.state.radius < enough).any():
            self.state.radius = self.state.radius * REGION.widening
        return found

    def _propose(self, visit: Visit | None) -> None:
        state = self.state
        state.model.forget()
        for _ in range(REGION.outer_rounds):
            master = self._master()
            if (found := self._local(master)) is None:
                return self._seek_conflict(master, visit)
            if not state.goal.feasibility:
                state.prices = found.multipliers
                state.penalty = np.maximum(state.penalty, 2 * state.prices)
            here = state.centre.values if state.centre else found.values
            gain = self._merit(here) - self._merit(found.values)
            if state.centre and self._bound(master, found, gain):
                continue
            small = REGION.outer_share * max(gain, self._gap())
            if self.over or not self.learner.sharpen(found, visit, self._margins(), small):
                break
        assert found is not None
        x = found.x + REGION.off_edge * self.problem.singular * (self.scaling.metrics.x - found.x)
        state.trial, state.predicted = project(self.problem.domain, x), found.values
