"""The time of a planned step, from the problem's structure. Expect it to be right within 3×."""

import math

from tailbound.kernels.generate import draws_per_step, is_scalar
from tailbound.problem.expressions.linear import MatVec
from tailbound.problem.expressions.node import in_order
from tailbound.problem.expressions.nonlinear import Elementwise, Reduction
from tailbound.problem.model import Problem

TRANSCENDENTAL = ("exp", "log", "logistic", "power", "log_sum_exp")
LATENCY = 10e-9  # of one small chain, whose steps depend on each other


def chain_seconds(problem: Problem) -> float:
    """For one step of one chain among many."""
    work = 0.0
    for node in in_order(problem.roots):
        elements = max(item.size for item in (node, *node.args))
        if isinstance(node.op, MatVec):
            work += 0.25 * node.op.matrix.size
        elif not node.is_constant:
            dear = isinstance(node.op, Elementwise | Reduction) and node.op.name in TRANSCENDENTAL
            work += elements * (20 if dear else 0.5)
    work *= 0.2 if is_scalar(problem) else 1.0
    work += sum(4 * len(variable.lower) for variable in problem.domain.budgets)
    for source in problem.sources:
        per_value = 0.5 if hasattr(source, "indices") else 1.5 if hasattr(source, "family") else 10
        work += draws_per_step(problem) * source.size * per_value
    return 1e-9 * (1 + work)


def seconds_per_step(problem: Problem, workers: int) -> float:
    """For one step of all chains."""
    each = problem.cached(chain_seconds, chain_seconds)
    return LATENCY + each * math.ceil(problem.options.chains / max(workers, 1))
