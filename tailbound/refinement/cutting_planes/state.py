"""All that a search remembers, and what the L-shaped method has certified."""

from dataclasses import dataclass, field

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.dual_bound import Proof
from tailbound.certificates.tolerances import tolerances_of
from tailbound.oracles.cuts import BALL
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.table import Evaluation
from tailbound.problem.model import Problem
from tailbound.problem.recourse.solving import PackedBases
from tailbound.refinement.cutting_planes.master import Model, empty_model
from tailbound.refinement.goal import Goal, Verdict

Point = Evaluation | PointMetrics


@dataclass
class Region:
    goal: Goal
    model: Model
    trial: Array  # the next point to be measured
    radius: Array
    proof: Proof
    penalty: Array
    prices: Array  # the master's latest multipliers
    centre: Point | None = None  # None until a point has served every scenario
    thresholds: Array = field(default_factory=lambda: np.zeros(0))  # at the centre
    predicted: Array = field(default_factory=lambda: np.zeros(1))  # the model's rows at the trial
    rounding: float = 0.0  # of the goal's value
    passes: int = 0
    rises: int = 0  # trial points that were worse, since the radius or the centre changed
    idle: int = 0


@dataclass(frozen=True)
class Aim:
    absolute: float  # the gap to reach is the larger of this
    relative: float  # and this share of the goal's value
    proved: bool = True  # otherwise the model's word in the trust region will do
    passes: int | None = None  # the most to take
    final: bool = False  # the answer is the problem's


@dataclass(kw_only=True)
class SearchState(Region):
    aim: Aim
    bases: list[list[PackedBases]] = field(default_factory=list)
    centre: PointMetrics | None = None
    first: PointMetrics | None = None  # of the points that meet the constraints
    answer: PointMetrics | None = None  # the best of them
    checked: bool = False  # whether the least violation has been sought
    paused: Goal | None = None  # while it is
    conflict: Array | None = None  # row weights that prove infeasibility
    unserved: str = ""  # the second stage and the scenario that weigh most in that proof
    growing: Array | None = None
    verdict: Verdict | None = None

    def gap(self, value: float) -> float:
        return max(self.aim.absolute, self.aim.relative * abs(value), self.rounding, 1e-300)


def start_search(
    problem: Problem, goal: Goal, aim: Aim, x: Array, radius: Array, earlier: Model | None = None
) -> SearchState:
    """The feasibility cuts of an earlier model hold on any sample."""
    model = empty_model(len(x))
    if earlier:
        model.limits = earlier.limits.only(earlier.limits.piece != BALL)
        model.limits.idle = np.zeros(len(model.limits), np.intp)
        model.reasons = list(earlier.reasons)
    proof = goal.interval_proof(problem)
    return SearchState(goal, model, x, radius, proof, goal.penalty, 0 * goal.penalty, aim=aim)


def certified_point(problem: Problem, state: SearchState, final: bool) -> CertifiedPoint | None:
    """Until it is `final`, only the objective has a tolerance, which takes no program to find."""
    if (at := state.answer or state.centre) is None:
        return None
    solving = not state.goal.feasibility
    bound = state.proof.bound if solving else -np.inf
    multipliers = (state.proof.multipliers if bound > -np.inf else state.prices) * solving
    tolerances = tolerances_of(problem, at, multipliers) if final else 0 * at.values
    tolerances[0] = max(tolerances[0], state.gap(at.values[0]) * solving)
    if (at.values[1:] <= 0).all() and bound - at.values[0] > tolerances[0]:
        bound = -np.inf  # rounding has spoilt one of them
    gap = abs(float(at.values[0]) - bound)
    found = CertifiedPoint(at, at.values, tolerances, bound, gap, multipliers, problem.rows.count)
    found.conflict, found.growing = state.conflict, state.growing
    found.least_violation = state.verdict == "infeasible" and not state.idle
    return found
