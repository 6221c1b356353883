"""What a problem with a second stage is refused for, before it runs."""

import numpy as np

from tailbound.errors import InvalidInput, invalid, shorten
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import Problem
from tailbound.problem.recourse.operations import Block, block_of, by_scenario, prices_of
from tailbound.problem.recourse.solving import is_unbounded

TRIED = 8  # scenarios, where the coefficients are random; a pass finds any others
NO_CHAINS = (
    "a second stage is a linear program in each scenario, which the compiled chains cannot solve, "
    "and the theorem has no bound on its prices"
)


def unbounded_stage(block: Block, where: str = "") -> InvalidInput:
    way = "falls" if block.sense > 0 else "rises"
    return invalid(
        f"recourse.{shorten(block.name)}",
        f"is unbounded{where}: its objective {way} without limit. Give its variables bounds, such "
        "as lower: 0, or add the missing constraint.",
    )


def check_stages(problem: Problem) -> None:
    if problem.options.method == "planned":
        raise invalid("options.method", f"{NO_CHAINS}. Use method: adaptive.")
    if not problem.options.refine:
        raise invalid("options.refine", f"{NO_CHAINS}. Use refine: true.")
    if problem.functions.fractional:
        raise invalid(
            problem.objective.name,
            "a ratio cannot be solved together with a second stage. Optimise its numerator under "
            "a limit on its denominator, and sweep that limit.",
        )
    for stage in problem.stages:
        node, block = prices_of(stage).args[2], block_of(stage)
        samples = problem.sample(problem.rng(0), TRIED).block(0, TRIED) if node.noise else []
        (coefficients,) = by_scenario([Program([node]).forward(np.zeros((1, 0)), samples)[node]])
        if is_unbounded(block.program, coefficients):
            raise unbounded_stage(block)
