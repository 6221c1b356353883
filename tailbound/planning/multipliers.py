"""A bound on the optimal multipliers, which P₁ needs."""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.execution.context import Context
from tailbound.oracles.scaling import sample_of, scaling_of
from tailbound.oracles.table import TableOracle
from tailbound.problem.model import Problem
from tailbound.refinement.loop import Refinement, RefinementState
from tailbound.results import Basis

SAFETY = 2.0
PILOT_MOVES = 3
PILOT_NOISE = 1e-3  # standard deviations of a loss, to which the pilot solves


@dataclass(frozen=True)
class DualBound:
    value: float
    basis: Basis
    warnings: tuple[str, ...] = ()


def dual_bound(
    problem: Problem, pilot: bool = False, multipliers: Array | None = None
) -> DualBound:
    """The user's; else from a run's multipliers, a pilot's, or the gradients at the start."""
    if problem.options.dual_bound is not None:
        return DualBound(problem.options.dual_bound, "given")
    if not problem.constraints:
        return DualBound(0.0, "derived")
    if multipliers is not None:
        return DualBound(SAFETY * float(multipliers.max()), "estimated")
    units = scaling_of(problem).units
    rough = SAFETY * float(units[0] / units[1:].min())
    if not pilot:
        return DualBound(rough, "estimated")
    state = _pilot(problem)
    assert state.optimality is not None
    if state.conflict is not None:
        warning = "A short pilot found no feasible point; the theorem assumes that there is one."
        return DualBound(rough, "estimated", (warning,))
    proof = state.optimality.proof
    estimate, derived = SAFETY * float(proof.multipliers.max()), _from_slack(problem, proof.bound)
    if derived <= 2 * estimate + 1:
        return DualBound(derived, "derived")
    return DualBound(estimate, "estimated")


def _pilot(problem: Problem) -> RefinementState:
    start, state = scaling_of(problem), RefinementState(noise=PILOT_NOISE)
    refinement = Refinement(TableOracle(Context(problem), sample_of(problem)), start, state)
    refinement.offer(start.metrics.x, np.zeros(problem.row_count))
    moves = 0
    while moves < PILOT_MOVES and state.verdict is None and state.conflict is None:
        moves += refinement.step()
    return state


def _from_slack(problem: Problem, bound: float) -> float:
    """At a strictly feasible x, Σ z⋆ᵢ · slackᵢ ≤ F(x) − p⋆. It needs exact figures."""
    values = scaling_of(problem).metrics.values
    if sample_of(problem) is not None or values[1:].max() >= 0:
        return np.inf
    return max(0.0, float((values[0] - bound) / -values[1:].max()))
