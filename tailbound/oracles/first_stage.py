"""A start for a problem with second stages, and the scales of its variables and rows there.

The start solves a small extensive form: a few scenarios, each risk term read as their mean, and
every function replaced by its tangent. It is only a guess, and nothing is proved from it.
"""

import highspy
import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Matrix
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.kernels.projections import project
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.second_stage import StageOracle, subsample
from tailbound.oracles.table import TableOracle
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import Problem
from tailbound.problem.recourse.operations import block_of, by_scenario, prices_of
from tailbound.problem.recourse.simplex import counting, new_highs

SCENARIOS = 8
MOST_CELLS = 20_000_000  # of the tangents to the right-hand sides
MOST_PIVOTS = 20_000
LEAST_WEIGHT = 1e-6  # of a second stage that is not in the objective
INWARD = 0.1  # of the way to the middle, where a slope may be infinite at an edge
LEAST_UNIT = 1e-3  # of a row's size
ZERO = 1e-9  # of the largest variable


def staged_scaling(problem: Problem, start: Array) -> tuple[PointMetrics, Array, Array]:
    """The figures at the first point, each variable's scale, and the length of each row's
    gradient. A scenario that has no second stage there counts as costing nothing."""
    oracle = subsample(Context(problem), SCENARIOS, Stream.SCALING)
    low, high = problem.domain.hull
    inside = np.minimum(1.0, (high - low) / 2) * problem.singular
    x = middle = project(
        problem.domain, start.clip(low + inside, np.maximum(high - inside, low + inside))
    )
    if all(variable.start is None for variable in problem.domain.variables):
        with np.errstate(all="ignore"):
            x = project(problem.domain, _extensive_solution(oracle, middle))
        x = x + INWARD * problem.singular * (middle - x)
    scale = _scales(problem, x)
    for point in (x, middle):
        found = oracle.solve(point, [])
        for (cuts, _), rows in zip(
            found.rows.parts[len(problem.sources) :], found.unserved, strict=True
        ):
            cuts[rows] = 0.0
        table = TableOracle(Context(problem), found.rows)
        if (at := table.evaluate(point, full=True)).metrics:
            jacobian = table.jacobian(at, np.ones(len(at.pieces), bool), np.zeros(0, np.intp))
            units = np.maximum(abs(jacobian) @ scale, LEAST_UNIT * at.metrics.measures)
            return at.metrics, scale, np.where((units > 0) & (units < np.inf), units, 1.0)
    raise TableOracle(Context(problem), oracle.rows).overflow(middle)


def _scales(problem: Problem, x: Array) -> Array:
    """A variable's size, and at least the median of its other elements that are not zero."""
    sizes, (low, high) = np.abs(x), problem.domain.hull
    sizes = np.where(sizes > ZERO * sizes.max(), sizes, 0.0)
    scale, usual = sizes.copy(), np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    for variable in problem.domain.variables:
        own = sizes[variable.span]
        scale[variable.span] = own.clip(np.median(own[own > 0]) if own.any() else usual)
    return np.where(high > low, np.minimum(scale, high - low), 1.0)


def _extensive_solution(oracle: StageOracle, x: Array) -> Array:
    """Its first stage, or else x."""
    problem, live = oracle.problem, oracle.live
    form, domain = problem.form, problem.domain
    samples, chances = oracle.rows.take(live[None]), oracle.rows.probabilities(live)
    cost, weights = _objective_tangent(problem, x, samples, chances)
    plain = np.flatnonzero(~form.has_pieces[1:]) + 1
    highs = new_highs({"output_flag": False, "simplex_iteration_limit": MOST_PIVOTS})
    _add_columns(highs, cost, *domain.hull)
    _add_rows(highs, -form.linear[plain], form.offset[plain], np.inf)
    for variable in domain.budgets:
        columns = counting(len(x))[variable.span]
        highs.addRow(variable.total, variable.total, len(columns), columns, np.ones(len(columns)))
    for stage, weight in zip(problem.stages, weights, strict=True):
        moving = Program([stage.args[0]])
        if (
            len(live) * stage.args[0].size * (len(x) + moving.width + stage.args[0].size)
            > MOST_CELLS
        ):
            return x
        for scenario, chance in enumerate(chances):
            _add_copy(highs, stage, x, [each[:, [scenario]] for each in samples], weight * chance)
    highs.run()
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return np.array(highs.getSolution().col_value[: len(x)]) if solved else x


def _objective_tangent(
    problem: Problem, x: Array, samples: list[Array], chances: Array
) -> tuple[Array, list[float]]:
    """Its slope in x, and in each second stage's value."""
    root, nodes = problem.objective.node, list(map(prices_of, problem.stages))
    program = Program([root], pointwise=True, known=nodes)
    free = {node: np.zeros((1, len(chances), node.size)) for node in nodes}
    values, weights = program.forward(x[None], samples, free), []
    seed = chances[None, :, None] if values[root].shape[1] > 1 else np.ones((1, 1, 1))
    for node in nodes:
        dearer = program.forward(x[None], samples, free | {node: free[node] + np.eye(node.size)[0]})
        weights.append(max(LEAST_WEIGHT, float((seed * (dearer[root] - values[root])).sum())))
    return np.nan_to_num(program.backward(values, {root: seed}, len(x))[0]), weights


def _add_copy(
    highs: highspy.Highs, stage: Node, x: Array, sample: list[Array], weight: float
) -> None:
    """W y − J x ≥ r − J x₀, with J the Jacobian of r at x₀."""
    args, program, first = prices_of(stage).args, block_of(stage).program, highs.getNumCol()
    values, every = Program(args).forward(x[None], sample), np.arange(args[0].size)
    moving, given, coefficients, sizes = by_scenario([values[arg] for arg in args])
    jacobian = Program([args[0]]).gradients(x, sample, 0 * every, every)
    rhs = np.hstack([moving - jacobian @ x, given])[:, : len(program.equal)]
    own = program.instances(rhs, coefficients, sizes)
    random = own.entries[0], (program.entry_rows, program.entry_columns)
    linking = sparse.csr_array(-jacobian * program.row_scale[every, None])
    linking.resize((len(program.equal), first))
    matrix = sparse.hstack(
        [linking, program.matrix + sparse.csr_array(random, program.matrix.shape)]
    )
    _add_columns(highs, weight * own.price * own.costs[0], program.lower, program.upper)
    _add_rows(
        highs, matrix.tocsr(), rhs[0] * program.row_scale, np.where(program.equal, 0.0, np.inf)
    )


def _add_columns(highs: highspy.Highs, costs: Array, lower: Array, upper: Array) -> None:
    first = highs.getNumCol()
    highs.addVars(len(costs), lower, upper)
    highs.changeColsCost(len(costs), first + counting(len(costs)), costs)


def _add_rows(highs: highspy.Highs, matrix: Matrix, lower: Array, room: Array | float) -> None:
    places = matrix.indptr[:-1], matrix.indices
    highs.addRows(len(lower), lower, lower + room, matrix.nnz, *places, matrix.data)
