"""A finite set of weighted scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.program import Program

BLOCK_CELLS = 2**17  # intermediate values in one block: about the size of a core's cache


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    parts: Sequence[tuple[Array, slice | Indices]]  # each source's array, and its columns there
    count: int
    weights: Array | None = None  # None where rows are equally likely

    @property
    def width(self) -> int:
        return sum(array[:1, columns].size for array, columns in self.parts)

    @property
    def effective_size(self) -> float:
        """Kish's: the number of equally likely scenarios that would be as informative."""
        return self.count if self.weights is None else 1 / float(self.weights @ self.weights)

    @property
    def live(self) -> Indices:
        """The rows of positive probability."""
        return np.arange(self.count) if self.weights is None else np.flatnonzero(self.weights)

    def probabilities(self, rows: Indices | None = None) -> Array:
        """Of these rows, or of all."""
        if self.weights is None:
            return np.full(self.count if rows is None else len(rows), 1 / self.count)
        return self.weights if rows is None else self.weights[rows]

    def block(self, start: int, stop: int) -> list[Array]:
        return [array[None, start:stop, columns] for array, columns in self.parts]

    def take(self, rows: Indices) -> list[Array]:
        """The samples of a groups × scenarios array of row numbers."""
        arrays = {id(array): array for array, _ in self.parts}
        taken = {key: array.take(rows, axis=0) for key, array in arrays.items()}
        return [taken[id(array)][..., columns] for array, columns in self.parts]

    def values_of(self, node: Node, x: Array | None = None) -> Array:
        """Rows × size."""
        program = Program([node])
        step = max(1, BLOCK_CELLS // max(program.width, 1))
        point = np.zeros((1, 0)) if x is None else x[None]
        blocks = [self.block(at, at + step) for at in range(0, self.count, step)]
        return np.concatenate([program.forward(point, block)[node][0] for block in blocks])


def scenarios_of(samples: Sequence[Array], count: int, weights: Array | None = None) -> ScenarioSet:
    return ScenarioSet(
        [(sample.reshape(count, -1), slice(None)) for sample in samples], count, weights
    )
