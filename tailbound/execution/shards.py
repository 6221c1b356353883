"""A large table's shards: ranges of rows that follow from its shape alone.

Passes are split along them wherever the table is, so that one node and many give one answer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from tailbound.problem.model import Problem

T = TypeVar("T")
SHARD_NUMBERS = 2**24  # at most, in one shard
FEWEST_SHARDS = 8  # a table that does not fill so many is too small to shape its passes


@dataclass(frozen=True)
class OnRows(Generic[T]):
    """A task that reads these rows of the table, so that a pool can send it where they are."""

    call: Callable[[Problem], T]
    rows: range

    def __call__(self, problem: Problem) -> T:
        return self.call(problem)


def spans(rows: int, count: int) -> list[range]:
    return [range(rows * k // count, rows * (k + 1) // count) for k in range(count)]


def shards_of(rows: int, width: int) -> list[range]:
    return spans(rows, min(rows, max(FEWEST_SHARDS, math.ceil(rows * width / SHARD_NUMBERS))))


def pass_spans(rows: int, width: int, count: int) -> list[range]:
    """At least `count` ranges of rows. On a large table none straddles two shards."""
    if rows * width > FEWEST_SHARDS * SHARD_NUMBERS:
        shards = len(shards_of(rows, width))
        count = shards * math.ceil(count / shards)
    return spans(rows, min(count, rows))
