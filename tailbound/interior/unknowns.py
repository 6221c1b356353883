"""The program's variables y, to which lifting adds thresholds, epigraphs and running sums."""

import numpy as np

from tailbound.arrays import Array
from tailbound.interior.jacobian import Basis


class Unknowns:
    def __init__(self, radius: Array) -> None:
        self.radius = radius  # about how far each may move
        self.floor = np.full(len(radius), -np.inf)  # the least step of each that was added

    def add(self, radius: Array, floor: Array | None = None) -> Basis:
        first = len(self.radius)
        self.radius = np.append(self.radius, radius)
        self.floor = np.append(
            self.floor, np.full(len(radius), -np.inf) if floor is None else floor
        )
        return Basis(None, slice(first, len(self.radius)))
