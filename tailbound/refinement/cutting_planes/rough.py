"""The master problem, solved from inside and only to a share of the gain that it promises.

That is enough for a trial point. The simplex method takes over for the last ones, and the proof.
"""

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Mask, Matrix
from tailbound.problem.intervals import Interval
from tailbound.refinement.cutting_planes.barrier import solve_barrier
from tailbound.refinement.cutting_planes.master import Master, Solution
from tailbound.refinement.cutting_planes.settings import L_SHAPED
from tailbound.refinement.goal import Goal

MOST_DENSE = 1000  # variables, thresholds and rows of the problem
MOST_CELLS = 4_000_000  # of those, by the cuts


def solve_roughly(master: Master, box: Interval, goal: Goal, gap: float) -> Solution | None:
    """For a goal that is to be reached within `gap`. None where the method finds nothing."""
    parts, model, (count, _) = master.parts, master.model, master.matrix.shape
    if (dense := parts.width + master.fixed) > MOST_DENSE or dense * count > MOST_CELLS:
        return None
    costs = (parts.matrix.T @ goal.weights) * master.unit
    unit, (matrix, ends, equal) = float(np.abs(costs).max() or 1.0), _rows(master, box, goal)
    unused = np.arange(len(costs)) >= parts.width
    unused[parts.matrix.indices] = False
    kept, duals = (ends < np.inf) & (abs(matrix) @ unused == 0), np.zeros(len(ends))

    def aim(value: float) -> float:
        return L_SHAPED.rough_share * max(abs(value), gap / unit)

    program = matrix[kept], ends[kept], equal[kept], costs / unit
    if (found := solve_barrier(*program, parts.width, aim, master.context.check)) is None:
        return None
    steps, duals[kept] = found
    point = master.origin + steps * master.unit
    known = model.cuts.model(point[: parts.width], parts.floors)
    point[parts.width :] = np.where(known > -np.inf, known, point[parts.width :])
    for each in master.context.problem.constraints:
        if each.mirror and equal[each.rows].all():
            duals[each.mirror] = -duals[each.rows]
    totals = np.bincount(model.cuts.piece, shares := duals[count - len(model.cuts) : count])
    idle = shares <= L_SHAPED.idle_share * totals[model.cuts.piece]
    model.count_idle(np.append(np.zeros(len(model.limits), bool), idle))
    model.basic = np.zeros(0, bool)
    return master.solution(point - master.origin, unit * duals[:count])


def _rows(master: Master, box: Interval, goal: Goal) -> tuple[Matrix, Array, Mask]:
    """With the bounds and no excesses: the matrix, its upper ends, and its equalities."""
    size, width, first = master.size, len(master.unit), len(master.base)
    ends = np.append((goal.limits - master.base) / master.row_unit, master.ends[first:])
    equal = (first <= np.arange(len(ends))) & (np.arange(len(ends)) < master.fixed)
    for each in master.context.problem.constraints:
        if each.mirror and not goal.limits[each.all_rows].any():
            equal[each.rows], ends[each.mirror] = True, np.inf
    lower, upper = master.lower.copy(), np.full(width, np.inf)
    lower[:size], upper[:size] = ((end - master.origin[:size]) / master.unit[:size] for end in box)
    identity, pinned = sparse.eye_array(width, format="csr"), lower == upper
    return (
        sparse.vstack([master.matrix[:, :width], identity, -identity], format="csr"),
        np.concatenate([ends, upper, np.where(pinned, np.inf, -lower)]),
        np.concatenate([equal, pinned, np.zeros(width, bool)]),
    )
