"""Move a start down from where an exponential drowns the other terms of a function.

Scales are measured at the start, as a function's size over its slopes. At exp(40) + |x| that would
give x a scale of 10¹⁷. With g the function's gradient and f its value, each step of f · g / ‖g‖²
divides an exponential by e. So take such steps for as long as the function keeps falling that fast.
"""

import numpy as np

from tailbound.arrays import Array
from tailbound.kernels.projections import project
from tailbound.oracles.table import Evaluation, TableOracle
from tailbound.problem.expressions.node import in_order
from tailbound.problem.expressions.nonlinear import Elementwise

HIGH = 1e4  # a value of an exponential, from which it may drown the rest
STRIDE = 3.0  # in those steps
LEAST_FALL = 2.0  # the factor by which a stride must lower the function
MOST_STRIDES = 240  # enough for the largest float


def foot_of_cliff(oracle: TableOracle, at: Evaluation) -> Array | None:
    """None unless the highest row falls by a factor of HIGH."""
    problem, offset = oracle.problem, oracle.problem.form.offset
    row = int((at.values - offset).argmax())
    top = height = at.values[row] - offset[row]
    nodes = in_order(piece.node for piece in problem.form.pieces)
    if top < HIGH or not any(node.varies and node.op == Elementwise("exp") for node in nodes):
        return None
    for _ in range(MOST_STRIDES):
        jacobian = oracle.jacobian(at, np.ones(len(at.pieces), bool), np.array([row]))
        slope = jacobian[[row]].toarray()[0] / height
        if height < 1 or not 0 < slope @ slope < np.inf:
            break
        there = oracle.evaluate(project(problem.domain, at.x - STRIDE * slope / (slope @ slope)))
        lower = abs(there.values[row] - offset[row])
        if not (there.finite and 0 < lower < height / LEAST_FALL):
            break
        at, height = there, lower
    return at.x if HIGH * height < top else None
