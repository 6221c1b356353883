"""Counter-based random bits: draw d of a stream is a function of the stream's keys and d alone.

So a chain's samples depend on neither the chains beside it nor where a segment ends. The function
is SplitMix64's finaliser on a Weyl sequence, with a second key mixed in half way so that two
streams are never shifts of each other.
"""

import numpy as np
from numpy.typing import NDArray

from tailbound.jit import jit

Bits = NDArray[np.uint64]
WEYL = np.uint64(0x9E3779B97F4A7C15)
FIRST, SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
VECTOR_LANES = 8


def scramble(z: Bits, key: Bits) -> Bits:
    z = (z ^ (z >> np.uint64(30))) * FIRST ^ key
    z = (z ^ (z >> np.uint64(27))) * SECOND
    return z ^ (z >> np.uint64(31))


_scramble = jit(scramble)


def stream_keys(root: Bits, chains: range, width: int) -> Bits:
    """Two keys for each element of each chain, from four random words."""
    chain = np.arange(chains.start, chains.stop, dtype=np.uint64)[:, None] * WEYL
    element = np.arange(width, dtype=np.uint64) * WEYL
    halves = [scramble(scramble(chain + a, b) + element, b).ravel() for a, b in root.reshape(2, 2)]
    return np.array(halves)


class Streams:
    """The bits of several streams, draw by draw."""

    def __init__(self, root: Bits, chains: range, width: int, most_draws: int) -> None:
        starts, keys = stream_keys(root, chains, width)
        self.count = len(keys)
        self.together = -(-4 * VECTOR_LANES // self.count)  # draws that fill the vector registers
        ahead = np.arange(self.together, dtype=np.uint64)[:, None] * WEYL
        self.starts, self.keys = (starts + ahead).ravel(), np.tile(keys, self.together)
        self.buffer = np.empty((most_draws + self.together) * self.count, np.uint64)

    def bits(self, first: int, draws: int) -> Bits:
        """Element d · count + s is draw `first + d` of stream s."""
        fill_bits(self.buffer, self.starts, self.keys, first, self.together, draws)
        return self.buffer[: draws * self.count]


@jit
def fill_bits(out: Bits, starts: Bits, keys: Bits, first: int, together: int, draws: int) -> None:
    for row in range((draws + together - 1) // together):
        counter = np.uint64(first + row * together) * WEYL
        for s in range(len(keys)):
            out[np.uint64(row * len(keys) + s)] = _scramble(starts[s] + counter, keys[s])
