"""Lengthen scales at which nothing happens.

An objective that is nearly zero at the start, as by a constant of 1e-17, suggests a step as tiny.
A step s is too short if, both ways along a random direction, no constraint changes by its own size
over k·s, and the objective only repeats itself:

    f(x + k·s) − f(x) = k · (f(x + s) − f(x))

x is a step from the start in the other variables, so that the short ones are seen beside those.
"""

import numpy as np

from tailbound.arrays import Array
from tailbound.execution.streams import Stream
from tailbound.kernels.projections import project
from tailbound.oracles.table import TableOracle

STRETCH = 1e3  # k
STRAIGHT = 1e-3  # of the objective's change: a smaller bend is none
NOISE = 1e-11  # of its value: k times its rounding
RESIDUE = 1e-13  # a smaller value of a constraint is a rounded zero
LONGEST = 1.0  # the scale of a variable for which nothing suggests one


def stretched(oracle: TableOracle, start: Array, scale: Array) -> Array:
    problem, (low, high) = oracle.problem, oracle.problem.domain.hull

    def is_plain(aside: Array, step: Array) -> bool:
        here, near, far = (
            oracle.evaluate(project(problem.domain, start + aside + k * step)).values
            for k in (0.0, 1.0, STRETCH)
        )
        change, sizes = np.abs(far - here), np.abs(here)
        bend = abs(far[0] - here[0] - STRETCH * (near[0] - here[0]))
        straight = bend <= STRAIGHT * change[0] + NOISE * sizes[0]
        return bool(straight and ((change <= sizes) | (sizes < RESIDUE))[1:].all())

    while (short := (scale > 0) & (STRETCH * scale < np.minimum(high - low, LONGEST))).any():
        way = scale * problem.rng(Stream.SCALING).choice([-1.0, 1.0], len(scale))
        if not all(is_plain(each * ~short, each * short) for each in (way, -way)):
            break
        scale = np.where(short, STRETCH * scale, scale)
    return scale
