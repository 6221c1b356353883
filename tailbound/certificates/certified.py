"""What a run knows about its answer, in the minimising form."""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.tolerances import in_tolerances
from tailbound.oracles.metrics import PointMetrics


@dataclass
class CertifiedPoint:
    metrics: PointMetrics
    uppers: Array  # limits on the rows' true values
    tolerances: Array
    bound: float
    gap: float
    multipliers: Array
    samples: int  # behind the certificate
    conflict: Array | None = None  # row weights that prove infeasibility
    least_violation: bool = False  # whether the point is known to violate least
    unseen_probability: float | None = None  # of an event that the samples may have missed
    doubt: str = ""  # why samples give no limits at this point, and what to do
    growing: Array | None = None  # a recession direction

    @property
    def error(self) -> float:
        """The largest of the gap and the violations, in tolerances."""
        return in_tolerances(np.append(self.gap, self.uppers[1:]), self.tolerances)
