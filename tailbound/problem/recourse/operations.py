"""A second stage in the expression graph.

It is two nodes. `Prices` solves the linear program of each scenario, and gives its cut: an
intercept, and the prices of the rows that the first stage moves. `OptimalValue` is that cut, at
those rows' right-hand sides. So a pass can solve the programs on the workers, and hand the prices
to the graph as if they were data.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.curvature import CONVEX, Curvature
from tailbound.problem.expressions.linear import Dot
from tailbound.problem.expressions.node import Args, Node, Operation, Values, in_order
from tailbound.problem.intervals import Interval
from tailbound.problem.recourse.program import LinearProgram
from tailbound.problem.recourse.solving import Bases, Ending, Solutions, solve_block
from tailbound.problem.sets import Variable

BLOCK_CELLS = 2**19  # rows and columns of all the programs that are solved together
INTERCEPTS = np.array([np.nan, 0.0, np.inf, -np.inf])  # added for each ending


@dataclass(frozen=True, eq=False)
class Block:
    """A `recourse` block. Its program minimises, and starts with the rows that move."""

    name: str
    sense: float  # −1 where the user maximises
    variables: list[Variable]  # with their spans among the program's columns
    program: LinearProgram

    def solve_all(
        self, args: Sequence[Array], decide: bool = False
    ) -> Iterator[tuple[Array, Solutions]]:
        """Block by block, from the values of the arguments of `Prices`."""
        rows, step = by_scenario(args), max(1, BLOCK_CELLS // self.program.size)
        for at in range(0, len(rows[0]), step):
            yield self.solve([each[at : at + step] for each in rows], decide=decide)

    def solve(
        self, args: Sequence[Array], start: Bases | None = None, decide: bool = False
    ) -> tuple[Array, Solutions]:
        """The cuts and the solutions, from a row for each scenario of each argument of `Prices`."""
        moving, given, coefficients, sizes = args
        rhs = np.hstack([moving, given])[:, : len(self.program.equal)]
        found, count = (
            solve_block(self.program, rhs, coefficients, sizes, start, decide),
            moving.shape[1],
        )
        intercepts = found.constants + np.einsum(
            "ij,ij->i", found.prices[:, count:], rhs[:, count:]
        )
        return np.column_stack([intercepts, found.prices[:, :count]]), found


def by_scenario(args: Sequence[Array]) -> list[Array]:
    """Values of nodes as matrices, with a row for each scenario of each group."""
    shape = np.broadcast_shapes(*(arg.shape[:2] for arg in args))
    return [np.broadcast_to(a, (*shape, a.shape[2])).reshape(-1, a.shape[2]) for a in args]


class Held(Operation):
    held = True

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        raise TypeError("what is held has no derivative")

    def curvature(self, args: Args) -> Curvature:
        raise TypeError("what is held has no curvature")

    def why_not_convex(self, args: Args) -> str:
        return ""


@dataclass(frozen=True)
class Size(Held):
    def value(self, args: Sequence[Array]) -> Array:
        return np.abs(args[0])

    def bounds(self, args: Args) -> Interval:
        return Interval(np.zeros(args[0].size), args[0].bounds.magnitude)


@dataclass(frozen=True)
class Prices(Held):
    """Of the right-hand sides that move, the others, the random coefficients, and the sizes of all
    right-hand sides' terms. Each is a single zero where there are none. A scenario with no second
    stage is infinitely dear."""

    block: Block

    def value(self, args: Sequence[Array]) -> Array:
        parts = []
        for cuts, found in self.block.solve_all(args):
            cuts[found.endings != Ending.SOLVED] = 0.0
            cuts[:, 0] += INTERCEPTS[found.endings]
            parts.append(cuts)
        shape = np.broadcast_shapes(*(arg.shape[:2] for arg in args))
        return np.concatenate(parts).reshape(*shape, -1)

    def bounds(self, args: Args) -> Interval:
        endless = np.full(1 + args[0].size, np.inf)
        return Interval(-endless, endless)


@dataclass(frozen=True)
class OptimalValue(Operation):
    """Of the right-hand sides that move, the costs that no second-stage decision changes, and the
    prices. It rises with the first, which are affine in the rows of equalities."""

    def followed(self, args: Args) -> Args:
        return args[:2]

    def value(self, args: Sequence[Array]) -> Array:
        moving, fixed_cost, cuts = args
        return cuts[..., :1] + Dot().value([cuts[..., 1:], moving]) + fixed_cost

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return adjoint if position else adjoint * values[node.args[2]][..., 1:]

    def bounds(self, args: Args) -> Interval:
        program, coefficients = block_of(args[2]).program, args[2].args[2].bounds
        costs, places = np.tile(program.costs, (2, 1)), program.cost_columns
        costs[:, places] += np.array(coefficients)[:, : len(places)] * program.column_scale[places]
        spent = Interval(*costs).times(Interval(program.lower, program.upper))
        return spent.total().plus(args[1].bounds)

    def curvature(self, args: Args) -> Curvature:
        return args[0].curvature.summed().plus(args[1].curvature).bent(CONVEX)

    def why_not_convex(self, args: Args) -> str:
        return "a second stage's costs and needs must be convex in the first-stage variables"


def stages_in(roots: Iterable[Node]) -> list[Node]:
    """The `OptimalValue` nodes."""
    return [node for node in in_order(roots) if isinstance(node.op, OptimalValue)]


def prices_of(stage: Node) -> Node:
    return stage.args[2]


def block_of(node: Node) -> Block:
    """Of either of a second stage's nodes."""
    op = node.op if isinstance(node.op, Prices) else prices_of(node).op
    assert isinstance(op, Prices)
    return op.block
