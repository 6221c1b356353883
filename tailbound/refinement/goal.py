"""What a search minimises: the objective, a Lagrangian, or the violation of the constraints."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.dual_bound import Proof
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import Scaling
from tailbound.problem.model import Problem

Verdict = Literal["optimal", "infeasible", "unbounded", "stalled"]
PENALTY = 0.5  # a violation's first price, in units where all gradients have length 1
HIDDEN_PRICE = 1e3  # times that, so that the least violation falls on the rows that the user wrote


@dataclass(frozen=True)
class Goal:
    """Minimise weights @ rows, with each row at most its limit (infinite where it has none).

    With no weights this is the feasibility phase, which minimises penalty @ pos(rows − limits).
    """

    weights: Array
    limits: Array
    penalty: Array  # for each row, the price that makes its gradient as long as the objective's

    @cached_property
    def feasibility(self) -> bool:
        return not self.weights.any()

    def merit(self, values: Array, penalty: Array, margins: Array | float = 0.0) -> float:
        """The exact penalty function, for limits that are drawn in by the margins."""
        return float(
            self.weights @ values + penalty @ np.maximum(values - self.limits + margins, 0)
        )

    def value(self, values: Array) -> float:
        return self.merit(values, self.penalty * self.feasibility)

    def least_violation(self, problem: Problem) -> "Goal":
        penalty = np.where(problem.hidden_rows, HIDDEN_PRICE, 1.0) * self.penalty
        return Goal(0 * self.weights, self.limits, penalty)

    def interval_proof(self, problem: Problem) -> Proof:
        """Before any cut, the only bound is that of interval arithmetic."""
        lows = np.concatenate([root.bounds.low for root in problem.roots])
        weighted = self.weights > 0
        return Proof(float(self.weights[weighted] @ lows[weighted]), 0 * self.weights)

    def vetted(self, proof: Proof, problem: Problem, scaling: Scaling, at: PointMetrics) -> Proof:
        """Less what rounding could buy near this point; void if that is all it rests on."""
        proof = proof.beside(self.weights, at.measures)
        return (
            proof if problem.domain.bounded else proof.unless_drowned(self.weights, scaling.units)
        )


def goal_of(scaling: Scaling, weights: Array | None = None, limits: Array | None = None) -> Goal:
    """By default, the problem's own."""
    units, first = scaling.units, np.arange(len(scaling.units)) == 0
    weights = 1.0 * first if weights is None else weights
    limits = np.where(first, np.inf, 0.0) if limits is None else limits
    penalty = np.where(limits < np.inf, PENALTY * (weights @ units or units[0]) / units, 0.0)
    return Goal(weights, limits, penalty)
