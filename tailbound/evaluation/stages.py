"""The means of each second stage's value and decisions, overall and in its tail."""

from itertools import islice

import numpy as np

from tailbound.errors import shorten
from tailbound.evaluation.figures import figure, figures_of
from tailbound.evaluation.terms import Terms
from tailbound.problem.expressions.node import Node
from tailbound.problem.model import Problem
from tailbound.problem.recourse.operations import block_of, stages_in
from tailbound.problem.risk.tails import tail_of
from tailbound.results import Evaluation, SecondStage

DEFAULT_LEVEL = 0.95  # of a block that is in no term with a level


def level_of(problem: Problem, stage: Node) -> float:
    terms = (term for term in problem.terms if stage in stages_in([term.loss]))
    return next(filter(None, (term.measure.reported_level for term in terms)), DEFAULT_LEVEL)


def add_stage(evaluation: Evaluation, terms: Terms, stage: Node) -> None:
    """Where a scenario has no second stage, the means are unknown."""
    trial, block, cases = terms.evaluator.trial, block_of(stage), terms.evaluator.cases(stage)
    decisions = [trial.functions.random_defined[f"{block.name}.{v.name}"] for v in block.variables]
    nodes = [stage, *(each.node for each in decisions)]
    live = np.flatnonzero(cases.chances)
    columns = (values[live] for _, values in terms.evaluator.columns(nodes, cases, terms.values))
    costs, chances, level = next(columns), cases.chances[live], level_of(trial, stage)
    tail = tail_of(costs, chances, len(live), 1 - level)
    means, tail_means = {}, {}
    for variable, node in zip(block.variables, nodes[1:], strict=True):
        each = [(chances @ y, tail.shares @ y[tail.rows]) for y in islice(columns, node.size)]
        both = (figures_of(np.array(own), variable.shape) for own in zip(*each, strict=True))
        means[variable.name], tail_means[variable.name] = both
    evaluation.recourse[block.name] = SecondStage(
        mean=figure(block.sense * float(chances @ costs)),
        tail_mean=figure(block.sense * tail.value),
        level=level,
        variables=means,
        tail_variables=tail_means,
        labels={v.name: v.labels for v in block.variables if v.labels},
        column_labels={v.name: v.column_labels for v in block.variables if v.column_labels},
    )
    if (unserved := costs == np.inf).any():
        evaluation.no_recourse[block.name] = share = float(chances @ unserved)
        evaluation.warnings.append(
            f"'{shorten(block.name)}' has no feasible second stage in {unserved.sum():,} of "
            f"{len(live):,} scenarios ({100 * share:.3g}%), so what depends on it has no value."
        )
