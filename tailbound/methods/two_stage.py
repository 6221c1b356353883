"""Second stages on a table: the L-shaped method on ever larger samples, and then on all of it."""

import math
from dataclasses import dataclass

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.tolerances import relative_tolerance
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.kernels.projections import project
from tailbound.methods.method import HEAD_START, Start, fraction_of
from tailbound.oracles.scaling import scaling_of
from tailbound.oracles.second_stage import StageOracle, subsample
from tailbound.problem.model import Problem
from tailbound.refinement.cutting_planes.l_shaped import Search
from tailbound.refinement.cutting_planes.settings import L_SHAPED
from tailbound.refinement.cutting_planes.state import (
    Aim,
    SearchState,
    certified_point,
    start_search,
)
from tailbound.refinement.goal import goal_of
from tailbound.results import Status


@dataclass
class TwoStageState:
    search: SearchState
    sizes: list[int]  # of the samples that are left, the present one first
    passes: int = 0
    solved: int = 0  # scenarios
    first_error: float = 0.0


def first_search(problem: Problem, aim: Aim, x: Array | None) -> SearchState:
    scaling = scaling_of(problem)
    x = scaling.metrics.x if x is None else project(problem.domain, x)
    return start_search(problem, goal_of(scaling), aim, x, L_SHAPED.first_radius * scaling.scale)


def next_search(problem: Problem, aim: Aim, last: SearchState) -> SearchState:
    """From where the last one ended, on other scenarios."""
    scaling = scaling_of(problem)
    if last.verdict != "optimal" and (last.answer is None or last.growing is not None):
        x, radius = scaling.metrics.x, L_SHAPED.first_radius
    else:
        x, radius = last.answer.x if last.answer else last.trial, L_SHAPED.warm_radius
    return start_search(problem, goal_of(scaling), aim, x, radius * scaling.scale, last.model)


def _aim(problem: Problem, sizes: list[int]) -> Aim:
    if sizes:
        return Aim(0.0, L_SHAPED.level_gap, proved=False, passes=L_SHAPED.level_passes)
    return Aim(problem.options.tolerance or 0.0, relative_tolerance(problem), final=True)


def start_two_stage(context: Context, start: Start) -> TwoStageState:
    oracle, sizes = StageOracle(context), list[int]()
    least = max(L_SHAPED.least_level, L_SHAPED.least_level_cells // oracle.size)
    count = len(oracle.live)
    while start.x is None and (count := count // L_SHAPED.level_ratio) >= least:
        sizes.insert(0, count)
    return TwoStageState(
        first_search(context.problem, _aim(context.problem, sizes), start.x), sizes
    )


class TwoStage:
    phase, chains = "certificate", None

    def __init__(self, context: Context, state: TwoStageState) -> None:
        self.context, self.problem, self.state = context, context.problem, state
        self._search: Search | None = None
        self._ended = False

    @property
    def status(self) -> Status | None:
        return self.state.search.verdict

    @property
    def fraction(self) -> float:
        return fraction_of(self.state.first_error, self._error())

    @property
    def samples(self) -> int:
        return self.state.solved

    @property
    def iterations(self) -> int:
        return self.state.passes

    @property
    def rounds(self) -> int:
        return self.state.passes

    @property
    def unserved(self) -> str:
        return self.state.search.unserved

    def certified(self) -> CertifiedPoint | None:
        final = self._ended or self.status is not None
        return None if self.state.sizes else certified_point(self.problem, self.state.search, final)

    def _error(self) -> float:
        """The reduction that the model still promises, in tolerances."""
        search = self.state.search
        proposed = len(search.predicted) == self.problem.row_count
        if self.state.sizes or search.centre is None or not proposed:
            return math.inf
        value = search.goal.value(search.centre.values)
        return abs(value - search.goal.value(search.predicted)) / search.gap(value)

    @property
    def search(self) -> Search:
        state = self.state
        if self._search is None or self._search.state is not state.search:
            count = state.sizes[0] if state.sizes else self.problem.rows.count
            self._search = Search(
                subsample(self.context, count, Stream.TRAINING, count), state.search
            )
        return self._search

    def step(self) -> None:
        state = self.state
        with self.context.timed("certificate"):
            self.search.step()
        state.passes, state.solved = state.passes + 1, state.solved + len(self.search.oracle.live)
        if state.sizes and state.search.verdict:
            state.sizes = state.sizes[1:]
            state.search = next_search(self.problem, _aim(self.problem, state.sizes), state.search)
        if not 0 < state.first_error < math.inf:
            state.first_error = HEAD_START * self._error()

    def wind_up(self) -> None:
        """A point from a sample has yet to be measured on the whole table."""
        state, self._ended = self.state, True
        if state.sizes:
            state.sizes, state.search = (
                [],
                next_search(self.problem, _aim(self.problem, []), state.search),
            )
        if state.search.centre is None:
            self.search.step()
        self.search.wind_up()
