"""The directions in which many random values push one expression together.

A sum of fifty values is extreme long before any one of them is, so widening single axes does not
find its tail. Each loss, and each argument of a nonlinear operation, gives a direction: its
differences along the axes. They are taken in the middle, and at two far corners, where a product
of rare factors is not zero.
"""

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.node import Node, in_order
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import Problem
from tailbound.problem.sampling.axes import REACH
from tailbound.problem.sampling.space import space_of

MOST_DIRECTIONS = 64
MOST_CELLS = 30_000_000  # the work of the differences; a larger problem goes without
STEP = 2.0  # from the middle, in standard deviations
ALIKE = 0.97  # the cosine from which two directions count as one


def directions_at(problem: Problem, points: Array) -> Array | None:
    """Unit rows, for the variables at each of these points. None if the axes are enough."""
    space, nodes = space_of(problem), _pushed(problem)
    count, program = space.count, Program(nodes)
    found = np.zeros((0, count))
    if count < 2 or not nodes or count * (problem.width + program.width) > MOST_CELLS:
        return None
    unit, corner = np.eye(count), np.full((1, count), REACH)
    for x in points:
        for ends in (
            (STEP * unit, -STEP * unit),
            (corner, corner * (1 - unit)),
            (-corner * (1 - unit), -corner),
        ):
            upper, lower = (program.forward(x[None], _samples(problem, z)) for z in ends)
            with np.errstate(all="ignore"):
                for node in nodes:
                    if len(differences := upper[node][0] - lower[node][0]) == count:
                        found = _with_new(found, differences.T)
    return found if len(found) else None


def _pushed(problem: Problem) -> list[Node]:
    """Short ones first, so that a long vector does not take all the room."""
    losses = [piece.node for piece in problem.form.pieces if piece.measure]
    curved = (node for node in in_order(losses) if node.args and not node.operation.linear)
    nodes = dict.fromkeys([*(arg for node in curved for arg in node.args if arg.noise), *losses])
    return sorted(nodes, key=lambda node: node.size)


def _samples(problem: Problem, z: Array) -> list[Array]:
    """A source with no axes is held at one draw."""
    space = space_of(problem)
    values = zip(space.sources, space.values(z, np.random.default_rng(0)), strict=True)
    return [drawn[None, :1] if s in space.opaque else drawn[None] for s, drawn in values]


def _with_new(found: Array, differences: Array) -> Array:
    units = differences / np.linalg.norm(differences, axis=1, keepdims=True)
    for unit in units[np.abs(units).max(axis=1) < ALIKE]:  # neither an axis nor NaN
        if len(found) < MOST_DIRECTIONS and unit.any() and (np.abs(found @ unit) < ALIKE).all():
            found = np.vstack([found, unit])
    return found
