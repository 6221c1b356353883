"""The size of the products that a function adds up, which decides its rounding error.

Sizes pass through a linear operation as its absolute value does. A nonlinear one gives

    |f(a)| + |f(a ± θ · size of a) − f(a)| / θ

That is its slope times the size. The objective also counts its second derivative times the size
squared, which sees a square at zero. θ stays small, or a high power would excuse anything.
A variable at zero is given a small size there too, or a power would magnify a poor guess of it.
A quadratic form's products cancel, and its slope alone counts for the objective.
A random piece takes the median over a few scenarios, so that no outlier counts.
"""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Matrix
from tailbound.csr import first_row
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import few_rows, scaling_of
from tailbound.problem.expressions.linear import MatVec
from tailbound.problem.expressions.node import Decision, Node, Values, in_order
from tailbound.problem.expressions.nonlinear import Elementwise, Nonlinear, QuadForm
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import Problem

LAST_DIGIT = 1e-16  # of the products that a function adds up
ZERO = 1e-12  # of those: a smaller value is zero
SCENARIOS = 15
# A value of each for the first three fields of `Magnitudes`:
LEAST_SIZES = np.array([1e-3, 1e-5, 0.1])[:, None]  # of a variable at zero, for its scale or for 1
STEPS = np.array([1e-8, 1e-7, 1e-13])[:, None, None]  # θ
BENDS = np.array([0.0, 1e-4, 0.0])[:, None, None]  # the share of the second derivative that counts
BY_SLOPE = np.array([False, True, True])[:, None, None]  # a quadratic form's size
TRAVELLED = 1e4  # times its size at the start, from which a variable may have drifted
REMEMBERED = 8  # points


@dataclass(frozen=True)
class _Parts:
    program: Program
    samples: list[Array]
    least: Array
    first: Array  # the variables' sizes at the start, for each θ
    linear: Array | Matrix
    matrices: dict[Node, MatVec]
    quadratic: bool  # whether the objective has a quadratic form


def _parts(problem: Problem) -> _Parts:
    program = Program(piece.node for piece in problem.form.pieces)
    samples = few_rows(problem).block(0, SCENARIOS)
    matrices = {
        node: node.op if node.op.matrix.min() >= 0 else MatVec(abs(node.op.matrix))
        for node in program.nodes
        if isinstance(node.op, MatVec) and node.varies
    }
    scaling = scaling_of(problem)
    least = LEAST_SIZES * scaling.least
    first = (np.abs(scaling.metrics.x) + least[-1:]).repeat(len(least), 0)
    form, weights = problem.form, first_row(problem.form.weights)
    own = in_order(piece.node for piece in form.pieces if weights[piece.span].any())
    quadratic = any(isinstance(node.op, QuadForm) for node in own)
    return _Parts(program, samples, least, first, abs(form.compact[0]), matrices, quadratic)


@dataclass(frozen=True)
class Magnitudes:
    rows: Array  # without their constants
    objective: float  # with its curvature
    tangent: float  # of the objective too, by its slopes alone
    undrifted: float  # and with the variables' sizes at the start; infinite if they are near those
    cancelled: float  # its worst products, if it has a quadratic form; else zero
    solid: float  # the products of its terms that are clearly not zero; infinite if none is


def magnitudes_of(problem: Problem, at: PointMetrics) -> Magnitudes:
    known: dict[bytes, Magnitudes] = problem.cached(Magnitudes, lambda _: {})
    if (found := known.get(key := at.x.tobytes())) is None:
        if len(known) > REMEMBERED:
            known.clear()
        found = known[key] = _magnitudes(problem, at.x)
    own = np.abs(at.values - problem.form.offset)
    first = own.item(0)
    return Magnitudes(
        found.rows + own,
        found.objective + first,
        found.tangent + first,
        found.undrifted + first,
        found.cancelled,
        found.solid + first,
    )


def _magnitudes(problem: Problem, x: Array) -> Magnitudes:
    parts = problem.cached(_Parts, _parts)
    values = parts.program.forward(x[None], parts.samples)
    rows, pieces = _rows(problem, values, np.abs(x) + parts.least)
    travelled = (np.abs(x) > TRAVELLED * parts.first).any()
    undrifted = float(_rows(problem, values, parts.first)[0][0, 1]) if travelled else np.inf
    worst, cancelling = _worst(problem, values, x) if parts.quadratic else (0 * rows, pieces)
    solid = _solid(problem, values, x, pieces[1] + pieces[2], cancelling[0])
    return Magnitudes(rows[:, 0], rows.item(0, 1), rows.item(0, 2), undrifted, worst.item(0), solid)


def _solid(problem: Problem, values: Values, x: Array, sizes: Array, worst: Array) -> float:
    """Each piece is a term, which is judged by its own size; and so is the affine part."""
    form, least = problem.form, problem.cached(_Parts, _parts).least[-1]
    own = _medians(problem, {piece.node: np.abs(values[piece.node]) for piece in form.pieces})[0]
    weights = first_row(form.weights) * (own > ZERO * np.maximum(sizes, worst))
    linear, constant = first_row(form.linear), form.offset.item(0)
    affine = np.abs(linear) @ (np.abs(x) + least) + abs(constant)
    clear = weights.any() or abs(linear @ x + constant) > ZERO * affine
    return float(weights @ sizes + 2 * affine) if clear else np.inf


def worst_magnitudes(problem: Problem, x: Array) -> Array:
    """Of the rows, with no cancelling among a quadratic form's products. Along its null space these
    grow as the square of x: too fast for a tolerance, but they are what rounding goes by."""
    parts = problem.cached(_Parts, _parts)
    return _worst(problem, parts.program.forward(x[None], parts.samples), x)[0][:, 0]


def _worst(problem: Problem, values: Values, x: Array) -> tuple[Array, Array]:
    parts, values = problem.cached(_Parts, _parts), dict(values)
    for node in (node for node in parts.program.nodes if isinstance(node.op, QuadForm)):
        values.update({each: np.abs(values[each]) for each in node.args})
        values[node] = node.operation.value([values[each] for each in node.args])
    return _rows(problem, values, np.abs(x) + parts.least)


def has_quadratic_objective(problem: Problem) -> bool:
    """Whether a quadratic form is part of it, whose products no slope shows."""
    return problem.cached(_Parts, _parts).quadratic


def _rows(problem: Problem, values: Values, own: Array) -> tuple[Array, Array]:
    """Each row's size and each piece's for each θ, where the variables have these sizes."""
    parts, form = problem.cached(_Parts, _parts), problem.form
    sizes: Values = {}
    with np.errstate(all="ignore"):
        for node in parts.program.nodes:
            if not node.varies:
                sizes[node] = np.abs(values[node])
            elif isinstance(node.op, Decision):
                sizes[node] = own[:, None, node.op.variable.span]
            elif node.operation.linear:
                sizes[node] = parts.matrices.get(node, node.operation).value(
                    [sizes[a] for a in node.args]
                )
            else:
                sizes[node] = np.abs(values[node]) + _change(node, values, sizes)
        pieces = _medians(problem, sizes)
        return form.compact[1] @ pieces.T + parts.linear @ own.T, pieces


def _medians(problem: Problem, sizes: Values) -> Array:
    """Of each piece over the scenarios, for each θ; zero where it is not finite."""
    pieces = np.zeros((len(STEPS), problem.form.weights.shape[1]))
    for piece in problem.form.pieces:
        each = sizes[piece.node]
        pieces[:, piece.span] = np.sort(each, axis=1)[:, each.shape[1] // 2]
    return np.where(pieces < np.inf, pieces, 0.0)


def _change(node: Node, values: Values, sizes: Values) -> Array:
    op = node.operation

    def rise(sign: float) -> Array:
        moved = op.value([values[a] + sign * STEPS * sizes[a] * a.varies for a in node.args])
        return np.asarray((moved - values[node]) / STEPS)

    up = rise(1.0)
    if isinstance(op, Elementwise) and op.one_sided:
        return np.fmax(np.abs(up), 0.0)
    down, smooth = rise(-1.0), isinstance(op, Nonlinear) and op.steepens
    bend = BENDS * np.abs(up + down) / STEPS if smooth else 0.0
    change = np.fmax(np.abs(up), np.abs(down))
    if isinstance(op, QuadForm):
        v, image = node.args
        change = np.where(BY_SLOPE, 2 * op.value([sizes[v], np.abs(values[image])]), change)
    return np.asarray(np.fmax(change, 0.0) + np.fmax(bend, 0.0))
