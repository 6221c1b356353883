"""The rules of disciplined convex programming, and interval bounds, for each operation.

Signs and monotonicity are read from intervals, so they hold on the variables' sets.
"""

from typing import Any, NamedTuple

import numpy as np

from tailbound.arrays import Mask
from tailbound.problem.atoms import CHOICES, CONCAVE, CONVEX, ELEMENTWISE, REDUCTIONS
from tailbound.problem.intervals import Interval
from tailbound.problem.node import Node

EXACT_ROWS = 256  # rows of a matrix that are each bounded over the set itself, not its hull


class Curvature(NamedTuple):
    convex: Mask
    concave: Mask


def bounds_of(op: str, args: tuple[Node, ...], data: Any) -> Interval:
    a, b = args[0].bounds, args[-1].bounds
    if op == "add":
        return a.plus(b)
    if op == "mul":
        return a.times(b)
    if op == "sum":
        return _on_set(a.total(), args[0], Interval(*np.ones((2, args[0].size))))
    if op == "dot":
        return _on_set(_on_set(a.times(b).total(), args[0], b), args[1], a)
    if op == "quad":
        return _on_set(a.times(b).total(), args[0], b).within(
            Interval(np.zeros(1), np.full(1, np.inf))
        )
    if op == "matvec":
        return _matvec_bounds(data, args[0])
    if op == "take":
        return Interval(a.low[data], a.high[data])
    if op in ELEMENTWISE:
        if op == "power" and data < 0 and (a.low < 0).any():
            return Interval(np.full_like(a.low, -np.inf), np.full_like(a.low, np.inf))
        return ELEMENTWISE[op].bounds(a, data)
    if op in CHOICES:
        return Interval(*map(CHOICES[op].value, a, b))
    if op in REDUCTIONS:
        return REDUCTIONS[op].bounds(a, data)
    return a  # a risk term lies between the least and the greatest loss


def _has_coupled_set(node: Node) -> bool:
    return node.op == "variable" and (node.data.total, node.data.radius) != (None, None)


def _on_set(bounds: Interval, vector: Node, cost: Interval) -> Interval:
    return bounds.within(vector.data.range_of(cost)) if _has_coupled_set(vector) else bounds


def _matvec_bounds(matrix: Any, vector: Node) -> Interval:
    bounds = vector.bounds.through(matrix)
    if not _has_coupled_set(vector):
        return bounds
    variable = vector.data
    if len(matrix) <= EXACT_ROWS:
        ends = np.array([variable.range_of(Interval(row, row)) for row in matrix])
        return bounds.within(Interval(ends[:, 0, 0], ends[:, 1, 0]))
    if variable.total is None or not np.isfinite(variable.hull.low).all():
        return bounds
    base, rest = matrix @ variable.hull.low, variable.total - variable.hull.low.sum()
    return bounds.within(
        Interval(base + rest * matrix.min(axis=1), base + rest * matrix.max(axis=1))
    )


def curvature_of(op: str, args: tuple[Node, ...], data: Any) -> Curvature:
    a, b = args[0], args[-1]
    if op == "add":
        return Curvature(a.convex & b.convex, a.concave & b.concave)
    if op in ("mul", "dot"):
        factor, a = (b, a) if a.varies else (a, b)
        scaled = _through(a, factor.bounds.low >= 0, factor.bounds.high <= 0)
        return scaled if op == "mul" else _all(scaled)
    if op == "sum":
        return _all(Curvature(a.convex, a.concave))
    if op == "matvec":
        if a.affine.all():
            return Curvature(*np.ones((2, len(data)), bool))
        return _all(_through(a, data >= 0, data <= 0))
    if op == "take":
        return Curvature(a.convex[data], a.concave[data])
    if op == "mean":
        return Curvature(a.convex, a.concave)
    if op == "cvar":
        return _atom(CONVEX, Curvature(a.convex, a.concave))
    if op == "quad":
        return _atom(CONVEX, _all(Curvature(a.affine, a.affine)))
    if op in CHOICES:
        return _atom(CHOICES[op].curvature, curvature_of("add", args, None))
    if op in REDUCTIONS:
        return _atom(CONVEX, _all(_through(a, *REDUCTIONS[op].directions(a.bounds))))
    atom = ELEMENTWISE[op]
    slopes = atom.slopes(a.bounds, data)
    return _atom(atom.curvature(a.bounds, data), _through(a, slopes.low >= 0, slopes.high <= 0))


def _through(a: Node, rising: Mask, falling: Mask) -> Curvature:
    """The curvature that an argument passes on through a monotone function."""
    free = a.affine | (rising & falling)
    return Curvature(
        free | (rising & a.convex) | (falling & a.concave),
        free | (rising & a.concave) | (falling & a.convex),
    )


def _atom(own: Any, passed: Curvature) -> Curvature:
    return Curvature(passed.convex & (own == CONVEX), passed.concave & (own == CONCAVE))


def _all(parts: Curvature) -> Curvature:
    return Curvature(*(np.atleast_1d(part.all(axis=-1)) for part in parts))


def why_not_convex(op: str, args: tuple[Node, ...]) -> str:
    if op in ("add", "sum", "matvec"):
        return "it adds a convex part to a concave one. Check the signs"
    if op in ("mul", "dot"):
        return (
            "it multiplies a curved expression by weights of mixed or unknown sign. "
            "The weights must keep one sign"
        )
    if op == "cvar":
        return (
            "cvar needs a convex loss. For the lower tail of a concave gain, use cvar(-gain, level)"
        )
    if op == "sqrt" and args[0].convex.all():
        return "sqrt needs a concave argument. For the root of a sum of squares, use norm"
    if op == "power":
        return (
            "an odd power needs an affine argument of one sign. Use abs(...) ** p or pos(...) ** p"
        )
    bends = op in ("sqrt", "log", "minimum")
    wanted = "affine" if op == "quad" else "affine or concave" if bends else "affine"
    if op in ("maximum", "max", "exp", "pos", "logistic", "log_sum_exp"):
        wanted = "affine or convex"
    return f"the argument of {'quad_form' if op == 'quad' else op} must be {wanted} here"
