"""The composition rules of disciplined convex programming, element by element.

Signs and monotonicity are read from intervals, so they hold on the variables' sets.
"""

from typing import Any, NamedTuple

import numpy as np

from tailbound.arrays import Mask

CONVEX, CONCAVE = 1, -1


class Curvature(NamedTuple):
    convex: Mask
    concave: Mask

    def plus(self, other: "Curvature") -> "Curvature":
        return Curvature(self.convex & other.convex, self.concave & other.concave)

    def through(self, rising: Mask, falling: Mask) -> "Curvature":
        """What is passed on through a function that is monotone where these say."""
        free = (self.convex & self.concave) | (rising & falling)
        return Curvature(
            free | (rising & self.convex) | (falling & self.concave),
            free | (rising & self.concave) | (falling & self.convex),
        )

    def bent(self, own: Any) -> "Curvature":
        """After a function whose own curvature is CONVEX, CONCAVE or neither."""
        return Curvature(self.convex & (own == CONVEX), self.concave & (own == CONCAVE))

    def summed(self) -> "Curvature":
        """Over the last axis."""
        return Curvature(*(np.atleast_1d(part.all(axis=-1)) for part in self))
