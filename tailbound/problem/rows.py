"""A finite set of weighted scenarios, and the tail of a loss over it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.evaluate import Program
from tailbound.problem.node import Node

BLOCK_CELLS = 2**17  # intermediate values in one block: about the size of a core's cache


@dataclass(frozen=True, eq=False)
class Rows:
    parts: Sequence[tuple[Array, slice | Indices]]  # each source's array, and its columns there
    count: int
    weights: Array | None = None  # None where rows are equally likely

    @property
    def width(self) -> int:
        return sum(array[:1, columns].size for array, columns in self.parts)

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


def rows_of(samples: Sequence[Array], count: int, weights: Array | None = None) -> Rows:
    return Rows([(sample.reshape(count, -1), slice(None)) for sample in samples], count, weights)


class Tail(NamedTuple):
    cvar: float
    var: float
    rows: Indices
    shares: Array  # CVaR's dual weights: they sum to 1, and none exceeds p / (1 − level)


def tail_of(losses: Array, weights: Array | None, count: int, level: float) -> Tail:
    """The worst 1 − level of `count` scenarios, of which `losses` holds at least the worst."""
    if weights is None:
        size = (1 - level) * count
        size = round(size) if abs(size - round(size)) < 1e-12 * size else size
        whole = min(int(size), len(losses) - 1)
        rows = np.argpartition(-losses, whole)[: whole + 1]
        shares = np.full(whole + 1, 1 / size)
        shares[whole] = (size - whole) / size
    else:
        rows = np.argsort(-losses)
        rows = rows[weights[rows] > 0]
        mass = np.cumsum(weights[rows])
        whole = min(int(np.searchsorted(mass, (1 - level) * (1 + 1e-12))), len(rows) - 1)
        rows = rows[: whole + 1]
        shares = weights[rows] / (1 - level)
        shares[whole] = max(0.0, 1 - shares[:whole].sum())
    worst = losses[rows]
    return Tail(float(shares @ worst), float(worst[whole]), rows, shares)
