"""Confidence limits on an expectation, from independent batches.

With B batch means of average m and standard deviation s, and t the (1 − α) quantile of Student's
law with B − 1 degrees of freedom,

    Pr{E ≤ m + t·s/√B} ≈ 1 − α        Pr{E ≥ m − t·s/√B} ≈ 1 − α

This is exact for normal batch means, and otherwise rests on the central limit theorem. Limits
that must hold together share α equally (Bonferroni). A run looks at its limits once in each stage,
and stage k gets α/(k(k + 1)), which adds up to α however many stages there are.
"""

import math

import numpy as np
from scipy.special import stdtrit

from tailbound.arrays import Array


def margin(batches: Array, risk: float) -> Array:
    """t·s/√B for each column of B rows. Each one-sided limit fails with probability `risk`."""
    count = len(batches)
    factor = -float(stdtrit(count - 1, risk)) / math.sqrt(count)
    return np.asarray(factor * batches.std(axis=0, ddof=1))


def stage_risk(confidence: float, stage: int) -> float:
    """Stages count from 1."""
    return (1 - confidence) / (stage * (stage + 1))
