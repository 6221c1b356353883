"""The quotient of two expressions that both vary. It is not convex, so nothing is built on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.curvature import Curvature
from tailbound.problem.expressions.node import Args, Node, Operation, Values
from tailbound.problem.intervals import Interval

ONLY_AS_OBJECTIVE = (
    "A ratio can only be the whole objective. In a constraint, multiply both sides by the "
    "denominator, as in mean(gain) >= 0.1 * std(gain)"
)


@dataclass(frozen=True)
class Ratio(Operation):
    def value(self, args: Sequence[Array]) -> Array:
        return args[0] / args[1]

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return adjoint * (-values[node] if position else 1.0) / values[node.args[1]]

    def bounds(self, args: Args) -> Interval:
        return Interval(np.full(1, -np.inf), np.full(1, np.inf))

    def curvature(self, args: Args) -> Curvature:
        return Curvature(*np.zeros((2, 1), bool))

    def why_not_convex(self, args: Args) -> str:
        return ONLY_AS_OBJECTIVE
