"""Confidence limits on an expectation, from independent batches.

With B batch means of average m and standard deviation s, and t the (1 − α) quantile of Student's
law with B − 1 degrees of freedom,

    Pr{E ≤ m + t·s/√B} ≈ 1 − α        Pr{E ≥ m − t·s/√B} ≈ 1 − α

This is exact for normal batch means, and otherwise rests on the central limit theorem. For batches
of skewness g, t is raised by |g|(2t² + 1)/(6√B), the first term of Cornish and Fisher's expansion.
Limits that must hold together share α equally (Bonferroni). A run looks at its limits once in each
stage, and stage k gets α/(k(k + 1)), which adds up to α however many stages there are.
"""

import math

import numpy as np
from scipy.special import stdtrit

from tailbound.arrays import Array


def margin(batches: Array, risk: float) -> Array:
    """t·s/√B for each column of B rows. Each one-sided limit fails with probability `risk`."""
    root, t = math.sqrt(len(batches)), -float(stdtrit(len(batches) - 1, risk))
    skewness = np.abs((_standardised(batches) ** 3).mean(axis=0))
    t_raised = t + skewness * (2 * t * t + 1) / (6 * root)
    return np.asarray(t_raised * batches.std(axis=0, ddof=1) / root)


def largest_share(batches: Array) -> Array:
    """The part of each column's variance that its most outlying batch makes."""
    return np.asarray((_standardised(batches) ** 2).max(axis=0) / len(batches))


def _standardised(batches: Array) -> Array:
    with np.errstate(all="ignore"):
        scores = (batches - batches.mean(axis=0)) / batches.std(axis=0)
    return np.where(np.isfinite(scores), scores, 0.0)


def stage_risk(confidence: float, stage: int) -> float:
    """Stages count from 1."""
    return (1 - confidence) / (stage * (stage + 1))
