"""From a drawn scenario with no second stage, a harder one that is still possible.

No sample holds the very worst scenario, so cuts from samples alone would leave the next sample to
find another. Each axis of a bounded source goes to the end that raises the feasibility cut. The
others go along the cut's gradient, until the chance of a worse draw is about RARE.
"""

import numpy as np
from scipy import special

from tailbound.arrays import Array
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.oracles.cuts import Cuts
from tailbound.oracles.second_stage import Pass, StageOracle, shortfalls
from tailbound.problem.model import Problem
from tailbound.problem.sampling.axes import REACH
from tailbound.problem.sampling.space import space_of
from tailbound.problem.scenario_set import scenarios_of

RARE = 1e-7
STARTS = 4  # scenarios that are made harder
MOST_AXES = 2000


def harder_cuts(oracle: StageOracle, x: Array, found: Pass, z: Array) -> tuple[Cuts, list[str]]:
    """Feasibility cuts from a pass, whose scenarios have the coordinates z, and from beyond it."""
    problem, (cuts, reasons) = oracle.problem, oracle.feasibility_cuts(x, found)
    if not 0 < space_of(problem).count <= MOST_AXES:
        return cuts, reasons
    rows = np.unique(np.concatenate(found.unserved))
    rows = rows[:: max(1, len(rows) // STARTS)][:STARTS]
    beyond, _, passed = _misses(problem, x, np.array([_harder(problem, x, z[row]) for row in rows]))
    more, named = beyond.feasibility_cuts(x, passed)
    more.piece += len(reasons)
    cuts.extend(more)
    return cuts, reasons + named


def _misses(problem: Problem, x: Array, z: Array) -> tuple[StageOracle, Array, Pass]:
    """By how much each of these scenarios falls short. One with a second stage gives zero."""
    samples = space_of(problem).values(z, problem.rng(Stream.PILOT))
    oracle = StageOracle(Context(problem), scenarios_of(samples, len(z)))
    found, total = oracle.solve(x, []), np.zeros(len(z))
    for stage, rows in enumerate(found.unserved):
        if len(rows):
            total[rows] += shortfalls(problem, stage, x, found.rows, rows)[0]
    return oracle, total, found


def _harder(problem: Problem, x: Array, z: Array) -> Array:
    space = space_of(problem)
    bounded = np.zeros(space.count, bool)
    for law, (_, span) in space.blocks.items():
        bounded[span] = law is None or np.isfinite(law.support.magnitude).all()
    own = np.eye(space.count, dtype=bool)
    ends = [np.where(own, np.where(bounded, way * REACH, z + way), z) for way in (1, -1)]
    here, up, down = np.split(_misses(problem, x, np.vstack([z, *ends]))[1], [1, 1 + space.count])
    slopes = np.where(bounded, 0.0, up - down)
    far = -special.ndtri(RARE) * slopes / (np.linalg.norm(slopes) or 1.0)
    corner = np.where(np.maximum(up, down) > here, np.where(up > down, REACH, -REACH), z)
    return np.asarray(np.where(bounded, corner, far if far @ slopes > z @ slopes else z))
