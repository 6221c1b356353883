"""A finite set of weighted scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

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
    picks: Sequence[Indices | None] = ()  # for each part, its array's row in each scenario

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
        if self.picks:
            return self._gathered(np.s_[None, start:stop])
        return [array[None, start:stop, columns] for array, columns in self.parts]

    def take(self, rows: Indices) -> list[Array]:
        """The samples of a groups × scenarios array of row numbers."""
        return self._gathered(rows)

    def _gathered(self, rows: Any) -> list[Array]:
        """Each array's rows are fetched once, however many parts it has."""
        taken, samples = dict[tuple[int, int], Array](), []
        for (array, columns), picks in zip_longest(self.parts, self.picks):
            if (key := (id(array), id(picks))) not in taken:
                at = rows if picks is None else picks[rows]
                taken[key] = (
                    array[at]
                    if isinstance(at, tuple) or not array.strides[0]
                    else array.take(at, axis=0)
                )
            samples.append(taken[key][..., columns])
        return samples

    def picked(self, rows: Indices) -> list[Array]:
        """The samples of distinct rows in order, with no copy if those are all."""
        return self.block(0, self.count) if len(rows) == self.count else self.take(rows[None])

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
