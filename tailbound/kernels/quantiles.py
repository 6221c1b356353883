"""Fast sampling by a tabulated quantile function that keeps its accuracy in the tails.

Each half of the distribution is cut into octaves of probability, from 2⁻⁵⁴ to 1/2, and each octave
into 32 cells that hold a cubic. So the cell is read from a float's leading bits, and no tail is
cut off. A table is used only if, at test points in every cell, it is within TOLERANCE of the true
quantile, relative to the interquartile range plus the distance from the median.
"""

import warnings
from functools import lru_cache

import numpy as np

from tailbound.arrays import Array
from tailbound.jit import jit
from tailbound.kernels.streams import Bits
from tailbound.problem.distributions import family

TOLERANCE = 1e-6
OCTAVES, CELL_BITS = 53, 5
CELLS = OCTAVES << CELL_BITS
REST_BITS = 52 - CELL_BITS
REST_MASK, REST_UNIT = np.uint64(2**REST_BITS - 1), 2.0**-REST_BITS
NODES = 0.5 - 0.5 * np.cos(np.pi * (np.arange(4) + 0.5) / 4)  # Chebyshev's
CHECKS = np.array([0.0, 0.5, 1.0])  # where that interpolation errs most
UNCHECKED = 1e-9  # further out SciPy's own quantiles can be rough; such a cell takes their median


@lru_cache(maxsize=256)
def quantile_table(name: str, shapes: tuple[float, ...]) -> Array | None:
    """The cubics of the standard form, lower half first; None where SciPy must do the sampling."""
    from scipy.stats import rv_continuous

    law = family(name)
    if not isinstance(law, rv_continuous) or type(law)._ppf is rv_continuous._ppf:
        return None  # discrete, or each quantile would take a root search
    octave, cell = np.divmod(np.arange(CELLS)[:, None], 1 << CELL_BITS)
    places = np.concatenate([NODES, CHECKS])
    tails = 2.0 ** (octave - 54) * (1 + (cell + places) / (1 << CELL_BITS))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            exact = np.concatenate([law.ppf(tails, *shapes), law.isf(tails, *shapes)])
            low, median, high = law.ppf([0.25, 0.5, 0.75], *shapes)
        except (ArithmeticError, ValueError, RuntimeError):
            return None
    if not np.isfinite(exact).all():
        return None
    table = np.linalg.solve(np.vander(NODES), exact[:, :4].T).T
    error = np.abs(table @ np.vander(CHECKS, 4).T - exact[:, 4:])
    wrong = error > TOLERANCE * (high - low + np.abs(exact[:, 4:] - median))
    if wrong[np.tile(tails[:, 0], 2) > UNCHECKED].any():
        return None
    rough = wrong.any(axis=1)
    table[rough] = np.median(exact[rough], axis=1)[:, None] * [0, 0, 0, 1]
    return np.ascontiguousarray(table)


@jit
def look_up(out: Array, bits: Bits, table: Array) -> None:
    """Turn random bits, which are used up, into samples. `table` has four numbers to a cell."""
    for i in range(len(out)):
        odd = np.int64((bits[i] & np.uint64(2**53 - 1)) | np.uint64(1))
        pattern = np.float64(odd).view(np.uint64)
        cell = (pattern >> np.uint64(REST_BITS)) - np.uint64(1023 << CELL_BITS)
        out[i] = np.int64(pattern & REST_MASK) * REST_UNIT
        bits[i] = (cell + (bits[i] >> np.uint64(63)) * np.uint64(CELLS)) * np.uint64(4)
    for i in range(len(out)):
        at, t = bits[i], out[i]
        if at >= np.uint64(len(table)):  # never; an exit keeps LLVM from using slow gathers
            break
        high = table[at] * t + table[at + np.uint64(1)]
        out[i] = (high * t + table[at + np.uint64(2)]) * t + table[at + np.uint64(3)]
