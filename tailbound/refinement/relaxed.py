"""A lower bound on the least of a Lagrangian, for the batches of a statistical certificate."""

import numpy as np

from tailbound.arrays import Array
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import Scaling
from tailbound.refinement.choice import Choice
from tailbound.refinement.descent import Descent, start_descent
from tailbound.refinement.goal import PENALTY, goal_of
from tailbound.refinement.step import Accuracy


def least_value(
    choice: Choice,
    scaling: Scaling,
    at: PointMetrics,
    weights: Array,
    limits: Array,
    gap: float,
    moves: int,
) -> float:
    """Of weights @ rows where the rows are within their limits, to this gap if the moves allow."""
    state = start_descent(choice, goal_of(scaling, weights, limits), at, 0 * weights)
    descent = Descent(choice, scaling, state)
    with np.errstate(divide="ignore"):
        accuracy = Accuracy(gap, 0.0, PENALTY * gap / state.goal.penalty, 0 * weights)
    while moves > 0 and descent.error(state.incumbent, accuracy) > 1 and not descent.exhausted:
        moves -= descent.move(accuracy) is not None
    return state.proof.bound
