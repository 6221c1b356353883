"""Values far out in a distribution's tails, from which its moments, and a loss's, are judged.

A loss h has a finite moment of order k if p·|h|ᵏ falls to zero as a power of the probability p
of being further out. For a density f, p is about f(v)·|v − a|, where a is the middle of an
endless side, or the end of a bounded one. Densities are used since SciPy computes them well where
its quantiles and moments fail.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from tailbound.arrays import Array

DOUBLINGS = 130  # of the distance; the seventh power of the last value is still a float
LEAST_LOG = -700.0  # of a probability that is still a float
END_DIGITS = 1e-10  # a bounded side is approached to this share of its end's size, or of 1
SLACK = 0.005  # a tail index within this share of k counts as k, which has no such moment


class Ladder(NamedTuple):
    """Points that go outward into one tail: three or more, or none where it ends sooner."""

    values: Array
    logs: Array  # of the probabilities


@contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def ladder_of(law: Any, shapes: tuple[float, ...], side: int, offset: float) -> Ladder:
    """Of a SciPy family's standard form: its lower tail for side −1, and its upper for 1.
    `offset` will be added to the values, and must not round them onto the end."""
    steps, continuous = 2.0 ** np.arange(DOUBLINGS), hasattr(law, "pdf")
    with quietly():
        low, high = map(float, law.support(*shapes))
        end = high if side > 0 else low
        if np.isinf(end):
            distances = steps
            values = np.clip(0.0, low, high) + side * steps
        else:
            distances = min(high - low, 1.0) / (2 * steps)
            distances = distances[
                (distances > END_DIGITS * max(1, abs(end), abs(end + offset))) & continuous
            ]
            values = end - side * distances
        try:
            logs = (law.logpdf if continuous else law.logpmf)(values, *shapes) + np.log(distances)
        except (ArithmeticError, ValueError, RuntimeError, TypeError):
            logs = np.full(len(values), np.nan)
    # Go outward from the likeliest point while the probability falls; beyond is rounding.
    logs = np.where((logs > LEAST_LOG) & (logs < -LEAST_LOG), logs, -np.inf)
    first = last = int(logs.argmax()) if len(logs) else 0
    while last + 1 < len(logs) and -np.inf < logs[last + 1] < logs[last]:
        last += 1
    if last < first + 2:
        return Ladder(np.zeros(0), np.zeros(0))
    return Ladder(values[first : last + 1], logs[first : last + 1])


def lacks_moment(sizes: Array, logs: Array, order: int) -> Any:
    """Whether p·|h|ᵏ fails to fall between the last two points, which the first axis runs over."""
    with np.errstate(all="ignore"):
        growth = order * (np.log(sizes[-1]) - np.log(sizes[-2]))
    return (sizes[-2] > 0) & (growth >= (1 - SLACK) * (logs[-2] - logs[-1]))
