"""Interval arithmetic, element by element. Ends may be infinite."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from tailbound.arrays import Array


def times(a: Array, b: Array) -> Array:
    """A product in which zero times infinity is zero."""
    with np.errstate(all="ignore"):
        return np.where(np.logical_and(a, b), a * b, 0.0)


class Interval(NamedTuple):
    low: Array
    high: Array

    @property
    def magnitude(self) -> Array:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    def plus(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def times(self, other: "Interval") -> "Interval":
        ours, theirs = (each[: 1 if each.low is each.high else 2] for each in (self, other))
        return hull(*(times(a, b) for a in ours for b in theirs))

    def total(self) -> "Interval":
        return Interval(self.low.sum(keepdims=True), self.high.sum(keepdims=True))

    def within(self, other: "Interval") -> "Interval":
        return Interval(np.fmax(self.low, other.low), np.fmin(self.high, other.high))

    def through(self, matrix: Any) -> "Interval":
        """Bounds on `matrix @ self`. A sparse matrix has no zeros to meet an infinite end."""
        dense = isinstance(matrix, np.ndarray)
        if not dense or np.isfinite(self.magnitude).all():
            rising = matrix.clip(min=0) if dense else matrix.maximum(0)
            falling = matrix - rising
            return Interval(
                rising @ self.low + falling @ self.high, rising @ self.high + falling @ self.low
            )
        terms = self.times(Interval(matrix, matrix))
        return Interval(terms.low.sum(axis=1), terms.high.sum(axis=1))

    def known(self) -> "Interval":
        """The same, with an end that overflow has made meaningless set to infinity."""
        return Interval(
            np.where(self.low < np.inf, self.low, -np.inf),
            np.where(self.high > -np.inf, self.high, np.inf),
        )


def hull(*points: Array) -> Interval:
    return Interval(reduce(np.minimum, points), reduce(np.maximum, points))
