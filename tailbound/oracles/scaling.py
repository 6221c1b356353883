"""Choose a start, and measure there the scales of the variables and the functions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Indices, Matrix
from tailbound.csr import first_row, largest_of, row_sums, rows_of
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.kernels.projections import project
from tailbound.oracles.cliffs import foot_of_cliff
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.first_stage import staged_scaling
from tailbound.oracles.metrics import PointMetrics, spreads_of
from tailbound.oracles.plains import LONGEST, stretched
from tailbound.oracles.table import Evaluation, TableOracle
from tailbound.problem.expressions.node import Node, in_order
from tailbound.problem.expressions.nonlinear import Nonlinear
from tailbound.problem.model import Problem
from tailbound.problem.scenario_set import ScenarioSet

ADRIFT = 1e3  # scales from the start, beyond which rounding may decide what a point seems to be
SAMPLE_ROWS = 4096
SAMPLE_CELLS = 2_000_000
FEW_ROWS = 64
WILD = 10.0  # times a row's size
WORTH_TAMING = 0.5  # a milder factor ends the search
INNOCENT = 1e-10  # of the largest effect: a variable with less only looks steep beside that one
LONGEST_STEP = 1e15  # that a slope may suggest
TAMINGS, LEAST_TAMING = 12, 1e-3  # the most times that a scale is shortened, and by what factor
MEASURED_TAILS = 300  # each costs a sweep; the other rows take the median
MEASURED_ROWS = 32  # of those that have crowded pieces; the others are probed
PROBES, PROBE = 8, 1e-6  # steps at random, and their length in scales
LEAST_UNIT = 0.01  # of the objective's change in single scenarios, which may cancel in the mean
FLAT = 1e-12  # of a row's size: a smaller change gives no unit
CANCELLED = 1e-12  # of its terms: a smaller value of a row is rounding, and gives no scale
SAME = 1e-9  # of their size: starts that are this near are one
NUDGE = 0.01  # of the way to the middle, from a start where a slope is infinite
ABSURD = 1e4  # times the values near zero, from which the middle is no start
TRUSTED_SCALE = 1e6  # times what the constraints suggest: the most that the objective may
WIDEST_RANGE = 1e3  # times a variable's natural step: a wider range is no guide
FEWEST_ROWS = 256  # of the sample, however wide each is
WORTH_SAMPLING = 3  # times the sample: a smaller table is used whole
DEPTHS = 1e-4, 1e-8  # inside their bounds, of the last starts that are tried


@dataclass
class Scaling:
    metrics: PointMetrics  # at the start, on a sample unless the table is small
    scale: Array  # of each variable
    units: Array  # the length of each row's gradient, with the variables in those scales
    finest: Array | float = LONGEST  # at most the scales before they were stretched

    @property
    def least(self) -> Array:
        """Stands in for a variable's size at zero. Too large a guess would excuse anything."""
        return np.asarray(np.minimum(self.scale, self.finest))

    def distance(self, x: Array) -> float:
        """From the start, in scales."""
        return float((np.abs(x - self.metrics.x) / self.scale).max())


def sample_of(problem: Problem) -> ScenarioSet | None:
    """A fixed sample for rough figures; None where the whole table is no larger."""

    def draw(problem: Problem) -> ScenarioSet | None:
        count = min(
            SAMPLE_ROWS, max(FEWEST_ROWS, SAMPLE_CELLS // (1 + evaluators_of(problem).row_cost))
        )
        if problem.finite and problem.rows.count <= WORTH_SAMPLING * count:
            return None
        return problem.sample(problem.rng(Stream.SCALING), count)

    return problem.cached(sample_of, draw)


def few_rows(problem: Problem) -> ScenarioSet:
    return problem.cached(few_rows, lambda p: p.sample(p.rng(Stream.SCALING), FEW_ROWS))


def given_start(problem: Problem, default: Array) -> Array:
    x = default.copy()
    for variable in problem.domain.variables:
        if variable.start is not None:
            x[variable.span] = variable.start
    return x


def scaling_of(problem: Problem, start: Array | None = None) -> Scaling:
    if start is None:
        return problem.cached(Scaling, lambda problem: _scaling(problem, None))
    return _scaling(problem, start)


def _scaling(problem: Problem, start: Array | None) -> Scaling:
    if problem.stages:
        return Scaling(
            *staged_scaling(problem, given_start(problem, np.zeros(problem.domain.size)))
        )
    oracle = TableOracle(Context(problem), sample_of(problem))
    at, jacobian = _first_point(problem, oracle, start)
    if (foot := foot_of_cliff(oracle, at)) is not None:
        at, jacobian = _first_point(problem, oracle, foot)
    assert at.metrics is not None
    with np.errstate(all="ignore"):
        typical = typical_subgradients(problem, at.x, first_row(problem.form.weights))
        scale = _scales(problem, at.metrics, jacobian, typical)
        scale = _even_in_balls(problem, _tamed(problem, oracle, at.metrics, scale))
        finest = scale.clip(max=LONGEST)
        scale = _even_in_balls(problem, stretched(oracle, at.x, scale))
        scaled = jacobian.data * scale[jacobian.indices]
        largest = largest_of(scaled, np.diff(jacobian.indptr)).clip(1e-300)
        units = largest * np.sqrt(row_sums(jacobian, (scaled / largest[rows_of(jacobian)]) ** 2))
        units[1:] = np.maximum(units, _crowded_lengths(problem, at.x, scale))[1:]
    units[0] = max(units[0], LEAST_UNIT * float(np.max(typical * scale)))
    sizes = np.maximum(at.metrics.measures, spreads_of(problem, at.metrics.figures))
    usable = (units > FLAT * sizes) & np.isfinite(units)
    fallback = np.where(sizes > 0, sizes, 1.0)
    return Scaling(at.metrics, scale, np.where(usable, units, fallback), finest)


def _first_point(
    problem: Problem, oracle: TableOracle, start: Array | None
) -> tuple[Evaluation, Matrix]:
    """The given start or the middle of the set; near zero if the middle is absurdly far out."""
    domain, (low, high) = problem.domain, problem.domain.hull
    closed = np.isfinite(high - low)
    weight = _even_in_balls(problem, np.where(closed & (high > low), high - low, 1.0))
    weight = (weight / weight.max()).clip(1e-100)

    def near_zero(depth: float) -> Array:
        inside = np.minimum(depth, (high - low) / 2) if problem.singular else 0.0
        return np.asarray(np.clip(0.0, low + inside, np.maximum(high - inside, low + inside)))

    with np.errstate(all="ignore"):
        middle = np.where(closed, low / 2 + high / 2, near_zero(1.0))
    wanted = given_start(problem, middle) if start is None else start
    first, small = (
        project(domain, x, weight) for x in (wanted, given_start(problem, near_zero(1.0)))
    )

    def points() -> Iterator[Array]:
        if start is None and (np.abs(first - small) > SAME * np.abs(first)).any():
            far, near = (np.abs(oracle.evaluate(x).values).max() for x in (first, small))
            yield from [small] * bool(0 < ABSURD * near < far)
        yield first
        inside = project(domain, middle, weight)
        yield from (project(domain, (1 - NUDGE) * first + NUDGE * inside), inside, small)
        yield from (project(domain, near_zero(depth), weight) for depth in DEPTHS)

    for x in points():
        at = oracle.evaluate(x, full=True)
        if at.metrics and np.isfinite((jacobian := _jacobian(problem, oracle, at)).data).all():
            return at, jacobian
    raise oracle.overflow(next(points()))


def _jacobian(problem: Problem, oracle: TableOracle, at: Evaluation) -> Matrix:
    form, wanted, room = problem.form, np.ones(len(at.pieces), bool), MEASURED_TAILS
    for piece in form.tails:
        wanted[piece.span.start + max(room, 1) : piece.span.stop] = False
        room -= piece.node.size
    if not form.crowded:
        return oracle.jacobian(at, wanted, np.zeros(0, np.intp))
    rows = _crowded_rows(problem)
    spaced = np.linspace(0, len(rows) - 1, min(len(rows), MEASURED_ROWS)).astype(np.intp)
    return oracle.jacobian(at, wanted, rows[spaced])


def _crowded_rows(problem: Problem) -> Indices:
    crowded = np.zeros(problem.form.weights.shape[1])
    for piece in problem.form.crowded:
        crowded[piece.span] = 1.0
    return np.flatnonzero(problem.form.weights @ crowded)


def _crowded_lengths(problem: Problem, x: Array, scale: Array) -> Array:
    """Of each row's gradient g through crowded pieces, by ‖g‖² = E (g·z)² for standard normal z."""
    form = problem.form
    if not form.crowded:
        return np.zeros(problem.row_count)
    moves = PROBE * scale * problem.rng(Stream.SCALING).normal(size=(PROBES, len(x)))
    values = evaluators_of(problem).fixed.at(np.vstack([x, x + moves]), ()).values
    changes = np.zeros((form.weights.shape[1], PROBES))
    for piece in form.crowded:
        own = piece.sign * values[piece.node][:, 0]
        changes[piece.span] = np.nan_to_num(own[1:] - own[0], posinf=0.0, neginf=0.0).T
    return np.asarray(np.sqrt(np.mean((form.weights @ changes / PROBE) ** 2, axis=1)))


def typical_subgradients(problem: Problem, x: Array, weights: Array) -> Array:
    """The mean size of each partial derivative of the weighted pieces, in single scenarios."""
    seeds: dict[Node, Array] = {}
    for piece in problem.form.pieces:
        if piece.measure and weights[piece.span].any():
            seed = (piece.sign * weights[None, None, piece.span]).repeat(FEW_ROWS, 0)
            seeds[piece.node] = seeds.get(piece.node, 0.0) + seed
    if not seeds:
        return np.zeros(len(x))
    samples = [each.swapaxes(0, 1) for each in few_rows(problem).block(0, FEW_ROWS)]
    outcomes = evaluators_of(problem).lean.at(x[None], samples)
    slopes = np.abs(outcomes.subgradient(seeds))
    return np.asarray(np.where(slopes < np.inf, slopes, 0.0).mean(axis=0))


def _scales(problem: Problem, metrics: PointMetrics, jacobian: Matrix, typical: Array) -> Array:
    """A variable's range or, where it has none, the step that changes a function by its size."""
    sizes = np.maximum(np.abs(metrics.values), spreads_of(problem, metrics.figures))
    rows, columns, slopes = rows_of(jacobian), jacobian.indices, np.abs(jacobian.data)
    terms = np.maximum(row_sums(jacobian, slopes * np.abs(metrics.x[columns])), metrics.measures)
    sizes = np.where((sizes > 0) & (sizes < CANCELLED * terms), terms, sizes)
    natural = sizes[0] / np.hypot(first_row(jacobian), typical)
    steps = np.log(np.maximum(sizes, metrics.measures)[rows] / slopes)
    real = np.isfinite(steps) & (rows > 0)
    counts = np.bincount(columns[real], minlength=len(natural))
    by_rows = np.exp(np.bincount(columns[real], steps[real], len(natural)) / counts)
    natural = np.where((natural > 0) & ~(natural > TRUSTED_SCALE * by_rows), natural, by_rows)
    natural = np.where((natural > 0) & (natural < np.inf), natural, np.nan)
    natural = natural.clip(max=LONGEST_STEP)
    extent = problem.domain.hull.high - problem.domain.hull.low
    free = np.fmax(natural, np.abs(metrics.x))
    free[free == 0] = 1.0
    extent[problem.functions.epigraphs.columns] = np.inf  # an interval bound may be far too wide
    scale = np.where(
        extent < np.inf, np.fmin(extent, WIDEST_RANGE * np.maximum(natural, free)), free
    )
    return _even_in_balls(problem, np.where(extent > 0, scale, 1.0))


def _tamed(problem: Problem, oracle: TableOracle, start: PointMetrics, scale: Array) -> Array:
    """Where a slope is nearly zero, the step that it suggests may be far too long for a curved
    function. Shorten the scales that are to blame, until a step of them changes no row wildly."""
    loose = problem.domain.hull.high - problem.domain.hull.low > scale
    nodes = in_order(piece.node for piece in problem.form.pieces) if loose.any() else ()
    if not any(
        node.varies and isinstance(node.op, Nonlinear) and node.op.steepens for node in nodes
    ):
        return scale
    sizes = np.maximum(start.measures, spreads_of(problem, start.figures))
    way = problem.rng(Stream.SCALING).choice([-1.0, 1.0], len(scale)) / len(scale) ** 0.5
    way = np.where(start.x - scale < problem.domain.lower, np.abs(way), way)
    for _ in range(TAMINGS):
        there = oracle.evaluate(project(problem.domain, start.x + way * scale * loose))
        wild = np.flatnonzero((np.abs(there.values - start.values) > WILD * sizes) & (sizes > 0))
        if not len(wild) and there.finite:
            break
        factors = np.full(len(scale), LEAST_TAMING**0.5)
        if there.finite:
            effects = abs(_jacobian(problem, oracle, there)[wild]) * (1 / sizes[wild, None])
            blame = effects.max(axis=0).toarray().ravel() * scale
            factors = np.sqrt(WILD / np.where(blame < INNOCENT * blame[loose].max(), 0.0, blame))
        factors = np.where(loose, np.nan_to_num(factors, nan=1.0).clip(LEAST_TAMING, 1), 1.0)
        if factors.min() > WORTH_TAMING:
            break
        scale = scale * factors
    return scale


def _even_in_balls(problem: Problem, scale: Array) -> Array:
    for ball in problem.domain.balls:
        scale[ball.span] = np.median(scale[ball.span])
    return scale
