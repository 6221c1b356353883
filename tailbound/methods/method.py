"""What the driver needs of a method, and what a method may start from."""

import math
from dataclasses import dataclass
from typing import Protocol

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.methods.chains import ChainMeans
from tailbound.results import Status

HEAD_START = 10  # times the first error, from which progress is counted
NEARLY_DONE = 0.99


@dataclass
class Start:
    """A warm start, or what is left of a run whose own state cannot be used."""

    x: Array | None = None
    multipliers: Array | None = None
    means: ChainMeans | None = None
    rounds: int = 0
    samples: int = 0
    stages: int = 0


class Method(Protocol):
    """What the driver needs of a method. Its state is all that a checkpoint holds."""

    @property
    def state(self) -> object: ...

    @property
    def status(self) -> Status | None:
        """None until the method has ended by itself."""

    @property
    def phase(self) -> str: ...

    @property
    def fraction(self) -> float: ...

    @property
    def samples(self) -> int: ...

    @property
    def iterations(self) -> int: ...

    @property
    def rounds(self) -> int:
        """Grows whenever there is a new point for the history."""

    @property
    def chains(self) -> ChainMeans | None: ...

    def step(self) -> None:
        """A second or so of work, which depends on the state alone."""

    def certified(self) -> CertifiedPoint | None: ...

    def wind_up(self) -> None:
        """After an interruption, measure the point to be returned, if that is still to do."""


def fraction_of(first_error: float, error: float) -> float:
    """How much of the way to the tolerance is behind, in orders of magnitude."""
    if not 1 < first_error < math.inf:
        return 0.0
    return min(NEARLY_DONE, max(0.0, 1 - math.log(max(error, 1.0)) / math.log(first_error)))
