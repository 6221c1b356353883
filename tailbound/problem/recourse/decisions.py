"""A second stage's value and decisions as random definitions, for an evaluation to list."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.linear import Take
from tailbound.problem.expressions.node import Args, Node
from tailbound.problem.functions import Definition
from tailbound.problem.intervals import Interval
from tailbound.problem.language import Language
from tailbound.problem.recourse.operations import Prices, block_of, prices_of
from tailbound.problem.recourse.solving import Ending


@dataclass(frozen=True)
class Decisions(Prices):
    """Of the same arguments: all columns of the program, and NaN where it has no solution."""

    def value(self, args: Sequence[Array]) -> Array:
        parts = [
            np.where(own.endings[:, None] == Ending.SOLVED, np.asarray(own.decisions), np.nan)
            for _, own in self.block.solve_all(args, decide=True)
        ]
        shape = np.broadcast_shapes(*(arg.shape[:2] for arg in args))
        return np.concatenate(parts).reshape(*shape, -1)

    def bounds(self, args: Args) -> Interval:
        endless = np.full(len(self.block.program.lower), np.inf)
        return Interval(-endless, endless)


def definitions_of(graph: Language, stage: Node) -> Iterator[tuple[str, Definition]]:
    block = block_of(stage)
    yield block.name, Definition(stage if block.sense > 0 else graph.negate(stage), [])
    columns = graph.make(Decisions(block), prices_of(stage).args, block.program.lower.shape)
    for variable in block.variables:
        node = graph.make(Take(np.r_[variable.span]), (columns,), variable.shape)
        labels = [each and tuple(each) for each in (variable.labels, variable.column_labels)]
        yield f"{block.name}.{variable.name}", Definition(node, [each or None for each in labels])
