"""Solve a master problem in HiGHS, within the time that is left and until it is cancelled."""

import time
from functools import partial
from typing import Any

import highspy

from tailbound.execution.context import Context
from tailbound.problem.recourse.simplex import SETTINGS, new_highs

TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
WATCHED_ENTRIES = 20_000  # from which a solve may be long enough to need interrupting
LEAST_PIVOTS, PIVOTS_EACH = 1000, 20  # allowed in a solve, and for each row and variable


def start_highs(context: Context, entries: int) -> Any:
    highs = new_highs(SETTINGS | TOLERANCES)
    if entries > WATCHED_ENTRIES:
        highs.cbSimplexInterrupt.subscribe(partial(_interrupt, context))
    return highs


def run_simplex(highs: highspy.Highs, context: Context, variables: int) -> bool:
    """Whether it found the optimum."""
    status = highspy.HighsModelStatus
    for _ in range(2):
        left = min(context.deadline - time.monotonic(), 1e6)
        highs.setOptionValue("time_limit", highs.getRunTime() + max(left, 0.0) + 0.01)
        most = LEAST_PIVOTS + PIVOTS_EACH * (highs.getNumRow() + variables)
        highs.setOptionValue("simplex_iteration_limit", most)
        highs.run()
        context.check()
        if highs.getModelStatus() in (status.kOptimal, status.kUnbounded):
            break
        highs.clearSolver()  # numerical trouble: try once from a fresh basis
    return bool(highs.getModelStatus() == status.kOptimal)


def _interrupt(context: Context, event: Any) -> None:
    """Nothing may be raised through HiGHS. The check is made again when it has returned."""
    try:
        context.check()
    except Exception:
        event.interrupt()
