"""Counter-based random bits: draw d of a stream is a function of the stream's keys and d alone.

So a chain's samples depend on neither the chains beside it nor where a segment ends. The function
is SplitMix64's finaliser on a Weyl sequence, with a second key mixed in half way so that two
streams are never shifts of each other.
"""

import numpy as np
from numpy.typing import NDArray

from tailbound.kernels.jit import jit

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


@jit
def fill_bits(out: Bits, starts: Bits, keys: Bits, first: int, draws: int) -> None:
    """out[d · streams + s] is draw `first + d` of stream s."""
    streams = len(keys)
    if streams >= VECTOR_LANES:
        for d in range(draws):
            counter = np.uint64(first + d) * WEYL
            for s in range(streams):
                out[np.uint64(d * streams + s)] = _scramble(starts[s] + counter, keys[s])
    else:
        for s in range(streams):
            start, key = starts[s], keys[s]
            for d in range(draws):
                counter = np.uint64(first + d) * WEYL
                out[np.uint64(d * streams + s)] = _scramble(start + counter, key)
