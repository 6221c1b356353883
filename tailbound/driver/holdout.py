"""Evaluate an answer on the rows that were kept out of its solve."""

import time
from dataclasses import replace

import numpy as np

from tailbound.evaluation.judging import Asked, evaluate
from tailbound.execution.context import Context, Interrupted
from tailbound.results import Result

LISTED_CELLS = 100_000  # in its rows for each scenario, which are stored with every result
LEAST_SECONDS = 1.0  # even after the time limit


def add_holdout(context: Context, result: Result) -> None:
    trial = context.problem.held_out
    if trial is None or result.status in ("infeasible", "unbounded"):
        return
    x = np.zeros(trial.domain.size)
    for variable in trial.domain.declared:
        x[variable.span] = np.ravel(result.variables[variable.name])
    context = replace(context, deadline=max(context.deadline, time.monotonic() + LEAST_SECONDS))
    try:
        result.holdout = evaluate(context, Asked(x, most_cells=LISTED_CELLS))
    except Interrupted:
        result.warnings.append("The run was stopped before the held-out rows were evaluated.")
