"""All that a search remembers, and what it has certified."""

from dataclasses import dataclass, field

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.certificates.dual_bound import Proof
from tailbound.certificates.tolerances import tolerances_of
from tailbound.oracles.cuts import BALL, Cuts
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import scaling_of
from tailbound.problem.model import Problem
from tailbound.problem.recourse.solving import PackedBases
from tailbound.refinement.l_shaped.master import Model
from tailbound.refinement.loop import PENALTY, Verdict
from tailbound.refinement.step import Goal


@dataclass(frozen=True)
class Aim:
    absolute: float  # the gap to reach is the larger of this
    relative: float  # and this share of the goal's value
    proved: bool = True  # otherwise the model's word in the trust region will do
    passes: int | None = None  # the most to take
    final: bool = False  # the answer is the problem's


@dataclass
class SearchState:
    goal: Goal
    aim: Aim
    model: Model
    trial: Array  # the next point to be measured
    radius: Array
    proof: Proof
    penalty: Array
    prices: Array  # the master's latest multipliers
    bases: list[list[PackedBases]] = field(default_factory=list)
    centre: PointMetrics | None = None  # None until a point has served every scenario
    thresholds: Array = field(default_factory=lambda: np.zeros(0))  # at the centre
    predicted: Array = field(default_factory=lambda: np.zeros(1))  # the model's rows at the trial
    rounding: float = 0.0  # of the goal's value
    passes: int = 0
    rises: int = 0  # trial points that were worse, since the radius or the centre changed
    idle: int = 0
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

    def value(self, values: Array) -> float:
        return self.goal.merit(values, self.goal.penalty * self.goal.feasibility)


def goal_of(problem: Problem, weights: Array | None = None, limits: Array | None = None) -> Goal:
    """By default, the problem's own."""
    units, first = scaling_of(problem).units, np.arange(problem.row_count) == 0
    weights = 1.0 * first if weights is None else weights
    limits = np.where(first, np.inf, 0.0) if limits is None else limits
    penalty = np.where(limits < np.inf, PENALTY * (weights @ units or units[0]) / units, 0.0)
    return Goal(weights, limits, penalty)


def interval_proof(problem: Problem, goal: Goal) -> Proof:
    lows, weighted = np.concatenate([root.bounds.low for root in problem.roots]), goal.weights > 0
    return Proof(float(goal.weights[weighted] @ lows[weighted]), 0 * goal.weights)


def start_search(
    problem: Problem, goal: Goal, aim: Aim, x: Array, radius: Array, earlier: Model | None = None
) -> SearchState:
    """The feasibility cuts of an earlier model hold on any sample."""
    limits = earlier.limits.only(earlier.limits.piece != BALL) if earlier else Cuts(len(x))
    limits.idle = np.zeros(len(limits), np.intp)
    model = Model(Cuts(len(x)), limits, list(earlier.reasons) if earlier else [], Cuts(len(x)))
    return SearchState(
        goal, aim, model, x, radius, interval_proof(problem, goal), goal.penalty, 0 * goal.penalty
    )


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
