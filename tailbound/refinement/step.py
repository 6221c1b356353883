"""A refinement step: from the incumbent and a working set, a candidate and multipliers.

A step changes nothing. What it wants to know next time goes into its proposal's `memory`, which
must be a record that a checkpoint can hold.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.dual_bound import Proof
from tailbound.oracles.scaling import Scaling
from tailbound.refinement.goal import Goal
from tailbound.refinement.working_set import WorkingSet


@dataclass(frozen=True)
class Accuracy:
    absolute: float  # the gap to reach is the larger of this
    relative: float  # and this share of the goal's value
    violations: Array  # allowed in each row
    margins: Array  # by which an inexact model aims inside the limits, so as to end within them
    rounding: float | None = None  # if given, go on towards this gap while that is cheap

    def gap(self, value: float) -> float:
        return max(self.absolute, self.relative * abs(value), 1e-300)


@dataclass(frozen=True)
class Task:
    goal: Goal
    accuracy: Accuracy
    working: WorkingSet  # around the incumbent
    scaling: Scaling
    proof: Proof  # the best so far; its multipliers are a guess while its bound is infinite
    penalty: Array
    reach: float  # in scales from the start: the farthest to go while there is no bound
    hurried: bool = False  # the solve is ending: a paused step is to give the points that it has

    def done(self, x: Array, values: Array, proof: Proof) -> bool:
        """Whether a step should end at a point where its model has these values."""
        goal, accuracy = self.goal, self.accuracy
        if not self.working.holds(x):
            return True
        if proof.bound == -np.inf:
            return self.scaling.distance(x) > self.reach
        excess, value = values - goal.limits, goal.value(values)
        gap = max(value - proof.bound, proof.multipliers @ excess.clip(0) * (not goal.feasibility))
        return bool(gap <= accuracy.gap(value) and (excess <= accuracy.violations).all())


@dataclass(frozen=True)
class Proposal:
    points: list[Array]  # each is tried only if those before it are not good enough
    proof: Proof
    memory: Any = None
    penalty: Array | float = 0.0  # that a violation must be charged, for its point to be the best
    failed: bool = False  # the step found no solution of its model
    paused: bool = False  # there is no point yet: call again with this memory


class Step(Protocol):
    first_order: ClassVar[bool]  # then a tangent may stand for the curved losses deep in a tail
    patience: ClassVar[int]  # moves that do not pay, before it gives way

    def propose(self, task: Task, memory: Any) -> Proposal:
        """A second or so of work. It depends on its arguments alone."""
