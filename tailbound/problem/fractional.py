"""A ratio A/B as the objective, in the minimising form, and Dinkelbach's convex problem for it.

At a level λ, and with s > 0 a recent value of B, that problem's objective is

    (A − λB)/s + λ

which is near A/B where B is near s. If it is at least λ on the feasible set, so is A/B wherever
B > 0. It is convex for λ ≤ 0 if B is convex, and for λ ≥ 0 if B is concave.
"""

from dataclasses import replace
from uuid import uuid4

import numpy as np

from tailbound.problem.canonical import both_forms
from tailbound.problem.expressions.linear import Multiply
from tailbound.problem.language import Language
from tailbound.problem.model import Problem


def levels_of(problem: Problem) -> tuple[float, float]:
    """The least and the greatest λ."""
    below = problem.objective.sides[1]
    return -np.inf if below.convex.all() else 0.0, np.inf if below.concave.all() else 0.0


def at_level(problem: Problem, level: float, scale: float) -> Problem:
    above, below = problem.objective.sides
    graph = Language.after(problem.sources, [above, below, *problem.roots])
    weights = (graph.number(weight) for weight in (1 / scale, -level / scale))
    terms = [graph.pair(Multiply(), *each) for each in zip(weights, (above, below), strict=True)]
    node = graph.add_all([*terms, graph.number(level)])
    objective, roots = (
        replace(problem.objective, node=node, sides=[node]),
        [node, *problem.roots[1:]],
    )
    form, written = both_forms(graph, roots, problem.domain.size)
    functions = replace(problem.functions, objective=objective, roots=roots, fractional=False)
    return replace(
        problem, functions=functions, form=form, written=written, key=uuid4().hex, original=None
    )
