"""What is kept of a set of chains: their average, and the first few in full."""

import socket
from dataclasses import dataclass
from functools import cache

from tailbound.arrays import Array

LISTED = 64


@dataclass
class ChainMeans:
    average: Array
    multipliers: Array  # by row; the objective's entry is zero
    listed: Array
    iterations: int
    nodes: list[str]

    @classmethod
    def of(cls, x: Array, multipliers: Array, iterations: int, nodes: list[str]) -> "ChainMeans":
        return cls(x.mean(axis=0), multipliers, x[:LISTED].copy(), iterations, nodes[:LISTED])


@cache
def node_name() -> str:
    return socket.gethostname()
