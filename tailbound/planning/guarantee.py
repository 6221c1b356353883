"""How the chance of a large error in the chains' average falls with their number.

docs/method.md derives the bounds. By convexity the average's error is at most the average of the
chains' errors, which are independent. If their positive parts have mean μ and lie in [0, U],

    Pr{average ≥ t} ≤ min(exp(−N · KL(t/U ‖ μ/U)), μ/t)

Where no U is known, only the second bound, Markov's, is left.
"""

import math
from dataclasses import dataclass

from tailbound.results import Basis, TailBound

CERTAIN_RATE = 746.0  # exp(−746) is zero in floating point


@dataclass(frozen=True)
class ChainError:
    """What is known of one chain's error."""

    mean: float  # a bound on its expectation
    positive_mean: float  # a bound on the expectation of its positive part
    largest: float
    width: float  # of the range that it lies in


def divergence(p: float, q: float) -> float:
    """Kullback and Leibler's, between two coins."""
    if q <= 0:
        return CERTAIN_RATE
    return p * math.log(p / q) + (0.0 if p >= 1 else (1 - p) * (math.log1p(-p) - math.log1p(-q)))


def decay_rate(error: ChainError, threshold: float) -> float:
    """The better of Chernoff's exponent for the positive part, and Hoeffding's."""
    if threshold > error.largest:
        return CERTAIN_RATE
    rate = 0.0
    if threshold > error.positive_mean and error.largest < math.inf:
        rate = divergence(threshold / error.largest, error.positive_mean / error.largest)
    if threshold > error.mean and error.width > 0:
        rate = max(rate, 2 * min((threshold - error.mean) / error.width, 100) ** 2)
    return min(max(rate, 0.0), CERTAIN_RATE)


def tail_bound(
    error: ChainError, threshold: float, chains: int, confidence: float, basis: Basis
) -> TailBound:
    rate, markov = decay_rate(error, threshold), error.positive_mean / threshold
    probability = min(1.0, markov, math.exp(-rate * chains))
    needed = None
    if markov <= 1 - confidence:
        needed = 1
    elif rate > 1e-300:
        needed = math.ceil(-math.log1p(-confidence) / rate)
    event = f"an error of {threshold:.3g} or more"
    counted = f"{chains:,} chain{'s' * (chains > 1)}"
    if rate == CERTAIN_RATE:
        note = f"No point of the set has {event}."
    elif probability <= 1 - confidence:
        note = f"With {counted}, {event} has probability at most {probability:.2g}."
    else:
        mend = (
            f"{_count(needed)} chains would give {100 * confidence:g}% confidence"
            if needed
            else "No number of chains helps at this threshold; raise slack"
        )
        if error.largest == math.inf:
            mend = "The error has no known range, so only Markov's bound holds; raise slack"
        note = (
            f"With {counted} the bound says little: {event} may have probability up to "
            f"{probability:.2g}. {mend}."
        )
    return TailBound(
        threshold=threshold,
        probability=probability,
        rate=rate,
        chains_needed=needed,
        basis=basis,
        note=note,
    )


def no_bound(threshold: float, reason: str) -> TailBound:
    return TailBound(threshold=threshold, probability=1, rate=0, chains_needed=None, note=reason)


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**12 else f"{number:.3g}"
