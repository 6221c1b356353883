"""The constants of the convergence theorems: by interval arithmetic, or else from samples."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Matrix
from tailbound.csr import row_sums, rows_of, with_entries
from tailbound.errors import invalid
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.kernels.projections import project
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.table import TableOracle
from tailbound.problem.canonical import CanonicalForm
from tailbound.problem.expressions.linear import (
    Add,
    Dot,
    MatVec,
    Multiply,
    RunningSum,
    Sum,
    Take,
    compressed,
    matrix_of,
    selection,
)
from tailbound.problem.expressions.node import Decision, Node, in_order, unknown
from tailbound.problem.expressions.nonlinear import Choice, Elementwise, QuadForm, Reduction
from tailbound.problem.expressions.program import Program
from tailbound.problem.intervals import Interval, times
from tailbound.problem.model import Problem

POINTS = 24  # of the set, at which moments are estimated
ROW_POINTS = 600  # the most rows × points
POINT_SAMPLES, FEWEST_SAMPLES = 1024, 16  # at each point
FAR_OUT = 1e3  # widths of the set; a point so far away projects onto its edge
SAMPLE_CELLS = 20_000_000  # the most work on all points
THRESHOLD_ROOM = 1.5  # an optimal threshold is taken to be within this times the largest seen
FIXED_POINTS = 3  # the middle and two corners; the others are random
FIRST_SAMPLES = 4 * POINT_SAMPLES  # for the values and thresholds at the points


@dataclass(frozen=True)
class Bounds:
    """Arrays run over the rows, with the objective first; `thresholds` over the written pieces."""

    slopes: Array  # C
    sizes: Array  # D
    lifted_squares: Array  # C̃², of the functions with thresholds
    lifted_sizes: Array  # D̃
    ranges: Interval  # of each row over the set; never from samples, so possibly infinite
    thresholds: Array  # of an optimal threshold's size; zero for a piece that has none
    variances: Array | None = None  # of the lifted subgradients, where all this is estimated

    @property
    def finite(self) -> bool:
        needed = (self.lifted_squares, self.lifted_sizes[1:], self.slopes, self.sizes[1:])
        return all(np.isfinite(array).all() for array in needed)


def tail_factors(problem: Problem) -> tuple[Array, Array]:
    """For each element of the written pieces: the steepest slope of φ, which is 1/(1 − level) for a
    CVaR, and whether it has a threshold. That is within the size of the loss."""
    factors, tails = (
        np.ones(len(problem.written.bounds.low)),
        np.zeros(len(problem.written.bounds.low)),
    )
    for piece in problem.written.tails:
        with np.errstate(over="ignore"):
            steepest = piece.risk.marginal(2 * piece.node.bounds.magnitude, piece.risk.factor)
        factors[piece.span], tails[piece.span] = steepest, 1.0
    return factors, tails


def derive_bounds(problem: Problem) -> Bounds:
    form, (factors, tails) = problem.written, tail_factors(problem)
    with np.errstate(all="ignore"):
        partials = _partial_bounds(form, problem.domain.size)
        plain = steep = form.weights @ partials
        if form.tails:
            steep = _columns_times(form.weights, factors) @ partials
        if form.linear.nnz:
            (linear := abs(form.linear)).resize(plain.shape)
            plain, steep = linear + plain, linear + steep
        slopes = _lengths(plain)
        lifted = _lengths(steep) ** 2 + _threshold_squares(form, factors * tails)
        ranges = _ranges(problem)
        thresholds = np.where(tails > 0, form.bounds.magnitude, 0.0)
        widened = form.weights @ np.where(tails > 0, thresholds * (2 * factors - 1), 0.0)
        lifted_sizes = np.where(
            form.weights @ tails > 0, widened + _rest(problem, tails), ranges.magnitude
        )
    return Bounds(slopes, ranges.magnitude, lifted, lifted_sizes, ranges, thresholds)


def _threshold_squares(form: CanonicalForm, factors: Array) -> Array:
    return row_sums(form.weights, (form.weights.data * factors[form.weights.indices]) ** 2)


def _ranges(problem: Problem) -> Interval:
    return Interval(*map(np.concatenate, zip(*(r.bounds for r in problem.roots), strict=True)))


def _columns_times(matrix: Matrix, factors: Array) -> Matrix:
    return with_entries(matrix, matrix.data * factors[matrix.indices])


def _lengths(matrix: Matrix) -> Array:
    """Of rows of partial bounds."""
    last = matrix.indices == matrix.shape[1] - 1
    squares, rest = np.where(last, 0.0, matrix.data**2), np.where(last, matrix.data, 0.0)
    lengths = np.sqrt(row_sums(matrix, squares)) + row_sums(matrix, rest)
    return np.where(np.isnan(lengths), np.inf, lengths)


def _rest(problem: Problem, tails: Array) -> Array:
    """A bound on the size of each row without its CVaRs."""
    form, hull = problem.written, problem.domain.hull
    entries = Interval(form.linear.data, form.linear.data)
    terms = entries.times(Interval(*(end[form.linear.indices] for end in hull)))
    low, high = (
        row_sums(form.linear, own) + form.weights @ np.where(tails > 0, 0.0, end) + form.offset
        for own, end in zip(terms, form.bounds, strict=True)
    )
    return Interval(low, high).known().magnitude


def _partial_bounds(form: CanonicalForm, variables: int) -> Matrix:
    """Bounds on the size of each partial derivative of each element of the pieces. A last column
    bounds the length of what comes through junctions, which adds by the triangle inequality."""
    found: dict[Node, Matrix] = {}
    roots, width, junctions = (
        [piece.node for piece in form.pieces],
        variables + 1,
        {*form.junctions},
    )
    inner = {node.args[1] for node in in_order(roots) if isinstance(node.op, QuadForm)}

    def as_lengths(lengths: Array) -> Matrix:
        return with_entries(selection(np.full(len(lengths), variables), width), lengths)

    for node in (node for node in in_order(roots) if node.varies or node in roots):
        if isinstance(node.op, Decision):
            found[node] = selection(np.arange(variables)[node.op.variable.span], width)
            continue
        if node in junctions and isinstance(node.op, RunningSum):
            found[node] = as_lengths(_running_lengths(node.op, found[node.args[0]]))
            continue
        args = node.operation.followed(node.args) if node.args and node not in inner else ()
        parts = [_passed_on(node, k, found[arg]) for k, arg in enumerate(args) if arg.varies]
        found[node] = sum(parts[1:], parts[0]) if parts else sparse.csr_array((node.size, width))
        if node in junctions:
            found[node] = as_lengths(_lengths(found[node]))
    blocks = [found[root] for root in roots] or [sparse.csr_array((0, width))]
    return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")


def _running_lengths(op: RunningSum, rows: Matrix) -> Array:
    """‖Σ rows‖² ≤ c Σ ‖row‖², where no variable is in more than c of them."""
    direct = rows[:, :-1]
    shared = np.bincount(direct.indices).max(initial=0)
    squares = op.accumulate(direct.power(2).sum(axis=1))
    return np.asarray(np.sqrt(shared * squares) + op.accumulate(rows[:, -1:].sum(axis=1)))


def _passed_on(node: Node, position: int, below: Matrix) -> Matrix:
    """The chain rule, for bounds on the partial derivatives of one argument."""
    arg, other = node.args[position], node.args[-1 - position]
    match node.op:
        case MatVec() | RunningSum() | Take():
            return sparse.csr_array(abs(matrix_of(node))) @ below
        case Multiply() | Dot():
            factor = other.bounds.magnitude
        case QuadForm():
            factor = 2 * other.bounds.magnitude
        case Elementwise() as op:
            factor = op.atom.slopes(arg.bounds, op.parameter).magnitude
        case Add() | Sum() | Choice() | Reduction():
            factor = np.ones(1)
        case _:
            raise unknown(node)
    below = below if arg.size > 1 or node.size == 1 else below[np.zeros(node.size, np.intp)]
    if (factor == 1).all() and node.size == below.shape[0]:
        return below
    entries = times(factor[rows_of(below) % len(factor)], below.data)
    if node.size == below.shape[0]:
        return with_entries(below, entries)
    return compressed(np.bincount(below.indices, entries, below.shape[1])[None].astype(float))


def estimate_bounds(problem: Problem) -> Bounds:
    """The largest moments found at the middle and on the edges of the set.

    A subgradient is largest when its threshold is so low that every scenario is in the tail, so
    that case is measured. Values are measured with the thresholds at either end of their range.
    """
    form, (factors, tails), rng = (
        problem.written,
        tail_factors(problem),
        problem.rng(Stream.CONSTANTS),
    )
    size, rows = problem.domain.size, problem.row_count
    program = Program(piece.node for piece in form.pieces)
    tries = int(np.clip(ROW_POINTS // rows, FIXED_POINTS, POINTS))
    cost = tries * rows * (size + evaluators_of(problem).row_cost)
    count = int(np.clip(SAMPLE_CELLS // cost, FEWEST_SAMPLES, POINT_SAMPLES))
    sample = problem.sample(rng, FIRST_SAMPLES)
    oracle, hull = TableOracle(Context(problem), sample), problem.domain.hull
    middle, extent = (hull.low + hull.high) / 2, hull.high - hull.low
    ways = [
        np.zeros(size),
        np.ones(size),
        -np.ones(size),
        *rng.normal(size=(tries - FIXED_POINTS, size)),
    ]
    points = [project(problem.domain, middle + FAR_OUT * extent * way) for way in ways]
    measured = [oracle.metrics(x) for x in points]
    thresholds = np.zeros(len(tails))
    for k, term in enumerate(problem.terms):
        if not term.measure.additive:
            figures = [metrics.figures[k] for metrics in measured]
            ends = [end for each in figures for end in (each.value, each.threshold)]
            thresholds[form.piece_of(term.node).span] = THRESHOLD_ROOM * np.abs(ends).max(axis=0)
    own = _threshold_squares(form, factors * tails)
    moments, unknown_rows = np.zeros((5, rows)), np.arange(rows)
    if rows > ROW_POINTS:  # each costs a sweep, so those that have a derived bound keep it
        derived = derive_bounds(problem)
        squares = (derived.lifted_squares - own).clip(0)
        known = np.isfinite(squares)
        moments[:3] = np.where(known, [derived.slopes, np.sqrt(squares), squares], 0.0)
        unknown_rows = np.flatnonzero(~known)
    samples = [block.transpose(1, 0, 2) for block in sample.block(0, count)]
    with np.errstate(all="ignore"):
        for x in points:
            found = _moments(problem, program, x, samples, thresholds, unknown_rows)
            moments = np.maximum(moments, found)
    slopes, lifted, second, sizes, lifted_sizes = moments
    return Bounds(
        slopes, sizes, lifted**2 + own, lifted_sizes, _ranges(problem), thresholds, second + own / 4
    )


def _moments(
    problem: Problem,
    program: Program,
    x: Array,
    samples: list[Array],
    thresholds: Array,
    rows: Indices,
) -> Array:
    """By row: the mean lengths of the plain and the lifted gradient, the latter's mean square,
    and the root mean squares of the plain and the lifted value. Each scenario is a group.
    Gradients are measured in these `rows` alone."""
    form, (factors, tails), count = problem.written, tail_factors(problem), len(samples[0])
    values = program.forward(x[None], samples)
    pieces = np.zeros((count, len(tails)))
    for piece in form.pieces:
        pieces[:, piece.span] = piece.sign * values[piece.node][:, 0]
    ends = [u + factors * np.maximum(pieces - u, 0) for u in (thresholds, -thresholds)]
    base = (form.linear @ x + form.offset)[:, None]
    plain, *lifted = (
        np.sqrt(np.mean((base + form.weights @ np.where(tails > 0, each, pieces).T) ** 2, axis=1))
        for each in (pieces, *ends)
    )
    found = np.zeros((3, problem.row_count))
    for row in rows:
        linear, weights = form.linear[[row]].toarray(), form.weights[[row]].toarray()[0]
        lengths = []
        for scaled in (weights, weights * factors):
            seeds: dict[Node, Array] = {}
            for piece in (piece for piece in form.pieces if scaled[piece.span].any()):
                seed = np.tile(piece.sign * scaled[piece.span], (count, 1, 1))
                seeds[piece.node] = seeds.get(piece.node, 0.0) + seed
            gradient = linear + (program.backward(values, seeds, len(x)) if seeds else 0.0)
            lengths.append(np.linalg.norm(gradient, axis=1))
        found[:, row] = lengths[0].mean(), lengths[1].mean(), (lengths[1] ** 2).mean()
    return np.vstack([found, plain, np.maximum(*lifted)])


def with_given(problem: Problem, bounds: Bounds) -> Bounds:
    """Put the user's constants in place of ours, lifted at each row's highest level."""
    given, form, (factors, tails) = (
        problem.options.constants,
        problem.written,
        tail_factors(problem),
    )
    if given.C_F is None and given.C_G is None and given.D_G is None:
        return bounds
    slopes = np.append(np.nan if given.C_F is None else given.C_F, _by_row(problem, "C_G"))
    sizes = np.append(np.nan, _by_row(problem, "D_G"))
    risky = _columns_times(form.weights, tails)
    highest, rows = np.ones(problem.row_count), risky.tocoo().row
    np.maximum.at(highest, rows, factors[risky.indices])
    thresholds = bounds.thresholds.copy()
    with np.errstate(all="ignore"):
        room = (sizes + _rest(problem, tails))[rows] / risky.data
    alone = (np.diff(risky.indptr) == 1)[rows] & ~np.isnan(room)
    np.minimum.at(thresholds, risky.indices[alone], room[alone])

    def merged(new: Array, old: Array) -> Array:
        return np.where(np.isnan(new), old, new)

    return replace(
        bounds,
        slopes=merged(slopes, bounds.slopes),
        sizes=merged(sizes, bounds.sizes),
        lifted_squares=merged(
            (slopes**2 + risky.power(2).sum(axis=1)) * highest**2, bounds.lifted_squares
        ),
        lifted_sizes=merged(sizes * (2 * highest - 1), bounds.lifted_sizes),
        ranges=bounds.ranges.within(Interval(-sizes, sizes)),
        thresholds=thresholds,
    )


def _by_row(problem: Problem, key: str) -> Array:
    """One number, one for each constraint, or one for each row."""
    value, count = getattr(problem.options.constants, key), problem.row_count - 1
    array = np.array(np.nan if value is None else value, float).ravel()
    if len(array) in (1, count):
        return np.array(np.broadcast_to(array, count))
    if len(array) != len(problem.constraints):
        message = f"has {len(array)} entries; give one number, or one for each of the {count} rows."
        raise invalid(f"options.constants.{key}", message)
    return np.repeat(array, [c.all_rows.stop - c.rows.start for c in problem.constraints])
