"""The size of the pieces' slopes around a point, beside which a leftover slope may be rounding.

A cut's own slope says nothing of that: it may have cancelled, at a kink, at a minimum or over
scenarios. Too small a size only costs a proof.
"""

import numpy as np

from tailbound.arrays import Array, Mask
from tailbound.execution.streams import Stream
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.forms import shuffled_blocks, variables_in
from tailbound.oracles.scaling import scaling_of
from tailbound.problem.canonical import Piece
from tailbound.problem.model import Problem

NEIGHBOURS, NEARBY = 32, 1e-3  # points around x, and their distance as a share of its size


def nearby_slopes(problem: Problem, x: Array, needed: Array) -> tuple[Array, Mask]:
    """From a few scenarios, and the variables of random pieces that have no slope in any of them.
    The median leaves out the side on which a function explodes."""
    samples = problem.cached(_draw, _draw)[0]
    total, rare, seen = np.zeros(len(x)), *np.zeros((2, len(x)), bool)
    for piece in (piece for piece in problem.form.pieces if needed[piece.span].any()):
        slopes = np.sort(_slopes(problem, piece, x, samples, needed, NEIGHBOURS), axis=0)
        middle = slopes[NEIGHBOURS // 2 - 1]
        total += np.where(middle > 0, middle, slopes.mean(axis=0) * bool(piece.measure))
        if piece.measure:
            seen |= slopes[-1] > 0
            rare |= variables_in(problem, piece.node)
    return total, rare & ~seen


def rare_slopes(problem: Problem, x: Array, needed: Array, wanted: Mask) -> Array:
    """Their mean over a table's rows, which are read in a random order until each wanted variable
    has shown a slope. The coefficient of a category has one only in that category's rows."""
    total, mass = np.zeros(len(x)), 0.0
    if not problem.finite or problem.stages:
        return total
    pieces = [piece for piece in problem.form.pieces if piece.measure and needed[piece.span].any()]
    rows = problem.rows
    for chosen in shuffled_blocks(problem, len(pieces) * len(x) + evaluators_of(problem).row_cost):
        samples, chances = rows.take(chosen[:, None]), rows.probabilities(chosen)
        for piece in pieces:
            total += chances @ _slopes(problem, piece, x, samples, needed, len(chosen))
        mass += chances.sum()
        if total[wanted].all():
            break
    return np.asarray(total / mass * wanted)


def _draw(problem: Problem) -> tuple[list[Array], Array]:
    rng = problem.rng(Stream.SCALING)
    samples = problem.sample(rng, NEIGHBOURS).take(np.arange(NEIGHBOURS)[:, None])
    half = rng.normal(size=(NEIGHBOURS // 2, problem.domain.size))
    return samples, NEARBY * np.vstack([half, -half])


def _slopes(
    problem: Problem, piece: Piece, x: Array, samples: list[Array], needed: Array, count: int
) -> Array:
    """One row for each of `count` scenarios, which take the neighbours in turn."""
    moves = problem.cached(_draw, _draw)[1][np.arange(count) % NEIGHBOURS]
    points = x + moves * (np.abs(x) + NEARBY * scaling_of(problem).least)
    outcomes = evaluators_of(problem).each[piece].at(points.clip(*problem.domain.hull), samples)
    slopes = np.abs(outcomes.subgradient({piece.node: np.tile(needed[piece.span], (count, 1, 1))}))
    return np.where(slopes < np.inf, slopes, 0.0)
