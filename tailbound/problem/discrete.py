"""The atoms of a discrete distribution, listed with their probabilities."""

from typing import NamedTuple

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.distributions import family
from tailbound.problem.far_tails import quietly

FIRST_WIDTH = 32  # atoms on each side of the mean; it doubles until the list is long enough


class Atoms(NamedTuple):
    values: Array  # rising
    probabilities: Array  # all positive


def atoms_of(name: str, shapes: tuple[float, ...], most: int, omitted: float) -> Atoms | None:
    """Of a family's standard form. An endless or very long side is cut where about `omitted` of
    the probability is left. None if that takes more than `most` atoms."""
    law, width = family(name), FIRST_WIDTH
    with quietly():
        low, high = map(float, law.support(*shapes))
        first, last = low, high
        if high - low >= most:
            middle = float(np.round(law.mean(*shapes)))
            while True:
                first, last = max(low, middle - width), min(high, middle + width)
                if not last - first < most:
                    return None
                cut = [end for end in (first, last) if low < end < high]
                if (width * law.pmf(cut, *shapes) <= omitted).all():
                    break
                width *= 2
        values = np.arange(first, last + 1)
        chances = law.pmf(values, *shapes)
    kept, total = chances > 0, chances.sum()
    if not abs(total - 1) < np.sqrt(np.finfo(float).eps):  # SciPy's figures have failed
        return None
    return Atoms(values[kept], chances[kept] / total)
