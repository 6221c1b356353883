"""Cutting planes as a step of refinement, on its working set.

It needs nothing of a loss but values and subgradients, so it serves where the others cannot.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from tailbound.arrays import Array
from tailbound.refinement.cutting_planes.learning import Visit
from tailbound.refinement.cutting_planes.master import Master, Model, Solution, empty_model
from tailbound.refinement.cutting_planes.parts import Parts
from tailbound.refinement.cutting_planes.proof import proof_from
from tailbound.refinement.cutting_planes.settings import REGION, STEP
from tailbound.refinement.cutting_planes.state import Region
from tailbound.refinement.cutting_planes.trust_region import TrustRegion
from tailbound.refinement.settings import MOVE_CELLS
from tailbound.refinement.step import Proposal, Task

COLUMN_CELLS, ENTRY_CELLS = 20_000, 300  # what a solve of the master problem costs for each


@dataclass(frozen=True)
class Memory:
    model: Model
    radius: Array


class CuttingPlanes:
    first_order: ClassVar[bool] = True
    patience: ClassVar[int] = 12

    def propose(self, task: Task, memory: Memory | None) -> Proposal:
        x, first = task.working.origin.x, STEP.first_radius * task.scaling.scale
        kept = deepcopy(memory) or Memory(empty_model(len(x)), first)
        prices = task.proof.multipliers
        region = Region(task.goal, kept.model, x, kept.radius, task.proof, task.penalty, prices)
        search = _Search(task, region)
        cells = task.working.cells + COLUMN_CELLS * len(x) + ENTRY_CELLS * len(kept.model.cuts.data)
        passes = np.clip(MOVE_CELLS // cells, STEP.least_passes, STEP.most_passes)
        while region.passes < passes and region.idle <= REGION.patience and not search.over:
            at = task.working.evaluate(region.trial)
            search.advance(Visit(task.working, at), at if at.finite else None)
            if (region.trial == at.x).all():  # the master's tolerance hides what is left
                search.shrink(REGION.most_shrink)
        memory = Memory(region.model, region.radius)
        return Proposal(
            [search.middle], region.proof, memory, region.penalty, failed=search.hopeless
        )


class _Search(TrustRegion[Region]):
    def __init__(self, task: Task, state: Region) -> None:
        problem = task.working.problem
        super().__init__(task.working.context, problem.cached(Parts, Parts), task.scaling, state)
        self.task, self.hopeless = task, False

    @property
    def over(self) -> bool:
        centre, proof = self.state.centre, self.state.proof
        return self.hopeless or bool(centre and self.task.done(centre.x, centre.values, proof))

    def _gap(self) -> float:
        return self.task.accuracy.gap(self._value(self.state.centre))

    def _margins(self) -> Array:
        return self.task.accuracy.margins

    def _bound(self, master: Master, found: Solution, gain: float) -> bool:
        state, close = self.state, abs(gain) <= self._gap()
        due = close or state.passes % STEP.bound_every == 0
        if due and (whole := self._whole(master) if self._confined(found) else found):
            proof = proof_from(self.parts, state.model, state.goal, whole, self.middle)
            state.proof = state.proof.or_better(proof)
        return False

    def _seek_conflict(self, master: Master, visit: Visit | None) -> None:
        """Limits may conflict by no more than the rounding that they are allowed."""
        goal, self.hopeless = self.task.goal, self.state.goal is not self.task.goal
        if not self.hopeless:
            self.state.goal = replace(goal, limits=goal.limits + self.task.accuracy.violations / 2)
            self._propose(visit)
