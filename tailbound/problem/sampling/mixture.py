"""A stratified importance sample: scrambled Sobol points, spread over a defensive mixture.

    share   the draws                                        density, over the true one
    1/4     follow almost the true law                       as below, with ρ near 0
    1/8     three times: each axis is wide with chance ρ     Πⱼ (1 − ρ + ρ·rⱼ(zⱼ))
    1/8     are wide along one of the directions e           the mean of r(eᵀz)
    1/4     follow one of the fitted laws N(m, s²I)          the mean of their densities over φ(z)

Here r is the ratio of a wide density to the true one, and ρ makes about 1, 3 and 9 axes rare at
once. By the balance heuristic, a draw's weight is 1 over the sum of share times density.
So no weight is much above 4, and a rare event has many draws of small weight. The weights are
then scaled to a sum of 1. That biases an estimate by at most its own standard deviation times the
sum's, which is about 1/√draws or less.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from tailbound.arrays import Array
from tailbound.problem.model import Problem
from tailbound.problem.sampling.axes import RAREST, REACH, wide_ratio
from tailbound.problem.sampling.space import NormalSpace, space_of
from tailbound.problem.scenario_set import ScenarioSet, scenarios_of

EIGHTHS = (2, 2, 1, 1, 1, 1)  # of the draws; the first is for the shifts, the last for directions
WIDE_AXES = (0.1, 0.1, 1.0, 3.0, 9.0, 1.0)  # the mean count in each part that has neither
SHIFTS = 8  # a power of two, so that each gets a balanced run of points
# Each sample scales ρ by a random factor, and disturbs the shifts. Otherwise a jump would cut the
# same stratum at the same place in every batch, and their scatter could miss the error it causes.
LEAST_FACTOR, DISTURBANCE = 0.7, 0.1
SOBOL_AXES = 256  # further axes take a Latin hypercube
LEAST_BITS = 18  # the highest degree of Sobol's polynomials; with fewer, SciPy's points are wrong
FRINGE = 0.6  # the depth of an axis's outermost stratum: at full reach, from 10⁻¹³ outward
LEAST_WEIGHT = 1e-40  # lighter draws are dropped, since their values can overflow


@dataclass(frozen=True)
class Proposal:
    """Rows in the space of the axes."""

    directions: Array | None = None  # of length 1
    shifts: Array | None = None
    scales: Array | None = None  # a column, with the standard deviation around each shift
    plain: bool = False  # all draws follow the true law, in one Latin hypercube


@dataclass(frozen=True)
class Sample:
    rows: ScenarioSet
    z: Array  # their coordinates on the axes
    fringe: ScenarioSet  # those that are in the outermost stratum of some axis


def stratified(
    problem: Problem, rng: np.random.Generator, count: int, proposal: Proposal = Proposal()
) -> Sample:
    """`count` is a power of two, and at least 32."""
    space = space_of(problem)
    if not space.count:
        return Sample(problem.sample(rng, count), np.zeros((count, 0)), ScenarioSet([], 0))
    if proposal.plain:
        z = _normal(_uniforms(rng, [count], space.count)[0])
        return Sample(scenarios_of(space.values(z, rng), count), z, ScenarioSet([], 0))
    sizes = [count // 8 * each for each in EIGHTHS]
    factors = rng.uniform(LEAST_FACTOR, 1, len(sizes))
    rates = np.minimum(1, np.array(WIDE_AXES) / space.count) * factors
    parts: list[_Part] = [_Widened(space, rate) for rate in rates]
    if proposal.shifts is not None and proposal.scales is not None:
        nudge = rng.normal(0, DISTURBANCE / np.sqrt(space.count), proposal.shifts.shape)
        parts[0] = _Shifted(proposal.shifts + nudge, proposal.scales)
    if proposal.directions is not None:
        parts[-1] = _Along(proposal.directions, rng.random())
    uniforms = _uniforms(rng, sizes, space.count + 1)
    z = np.concatenate([part.draw(each) for part, each in zip(parts, uniforms, strict=True)])
    ratios = space.ratio(z)
    with np.errstate(over="ignore"):
        weights = 1 / (np.array(sizes) @ np.array([part.density(z, ratios) for part in parts]))
    kept = weights > LEAST_WEIGHT
    z, weights = z[kept], weights[kept] / weights.sum()
    values, far = space.values(z, rng), (np.abs(z) > space.reaches - FRINGE).any(axis=1)
    fringe = ScenarioSet([(v[far], slice(None)) for v in values], int(far.sum()), weights[far])
    return Sample(scenarios_of(values, len(z), weights), z, fringe)


def _uniforms(rng: np.random.Generator, sizes: list[int], axes: int) -> list[Array]:
    """For each part: points with one in each of its equal strata of every axis."""
    from scipy.stats import qmc  # slow to import, and tables do not need it

    bits = max(sum(sizes).bit_length(), LEAST_BITS)  # only a point's stratum is used
    net, parts = qmc.Sobol(min(axes, SOBOL_AXES), bits=bits, rng=rng).random(sum(sizes)), []
    for block in np.split(net, np.cumsum(sizes)[:-1]):
        size = len(block)
        strata = np.floor(block * size)
        if axes > SOBOL_AXES:
            rest = rng.permuted(np.tile(np.arange(size)[:, None], axes - SOBOL_AXES), axis=0)
            strata = np.hstack([strata, rest])
        parts.append((strata + rng.random(strata.shape)) / size)
    return parts


def _normal(uniform: Array) -> Array:
    return np.asarray(special.ndtri(uniform.clip(RAREST, 1 - RAREST)))


class _Part(Protocol):
    def draw(self, uniform: Array) -> Array:
        """From one column more than there are axes."""

    def density(self, z: Array, ratios: Array) -> Array:
        """Over the true one. `ratios` are those of each axis's wide law."""


@dataclass(frozen=True)
class _Widened:
    space: NormalSpace
    rate: float

    def draw(self, uniform: Array) -> Array:
        uniform, rate = uniform[:, :-1], self.rate
        wide = self.space.wide(np.minimum(uniform / rate, 1.0))
        return np.where(uniform < rate, wide, _normal((uniform - rate) / (1 - rate)))

    def density(self, z: Array, ratios: Array) -> Array:
        return np.asarray((1 - self.rate + self.rate * ratios).prod(axis=1))


@dataclass(frozen=True)
class _Shifted:
    shifts: Array
    scales: Array

    def draw(self, uniform: Array) -> Array:
        own = np.arange(len(uniform)) * SHIFTS // len(uniform)
        return np.asarray(self.shifts[own] + self.scales[own] * _normal(uniform[:, :-1]))

    def density(self, z: Array, ratios: Array) -> Array:
        logs = log_ratios(z, self.shifts, self.scales)
        return np.asarray(np.exp(logs, out=logs).mean(axis=0))


def log_ratios(z: Array, shifts: Array, scales: Array) -> Array:
    """Laws × draws: ‖z‖²/2 − ‖z − m‖²/(2s²) − axes · log s."""
    squares = np.einsum("ij,ij->i", z, z)
    own = (shifts * shifts).sum(axis=1, keepdims=True) / (2 * scales**2)
    factors = np.hstack([shifts / scales**2, (1 - scales**-2) / 2])
    found = factors @ np.vstack([z.T, squares])
    found -= own + z.shape[1] * np.log(scales)
    return np.asarray(found)


@dataclass(frozen=True)
class _Along:
    directions: Array
    start: float  # uniform; from there each direction takes a run of the points

    def draw(self, uniform: Array) -> Array:
        places, count = np.arange(len(uniform)) / len(uniform) + self.start, len(self.directions)
        units = self.directions[(places * count).astype(np.intp) % count]
        z, distances = _normal(uniform[:, 1:]), REACH * (2 * uniform[:, :1] - 1)
        return np.asarray(z + (distances - (z * units).sum(axis=1, keepdims=True)) * units)

    def density(self, z: Array, ratios: Array) -> Array:
        return np.asarray(wide_ratio(self.directions @ z.T).mean(axis=0))


def unseen_probability(problem: Problem, draws: int) -> float:
    """How likely an event of a single source may be, and still have been missed by every draw.

    Plain draws all miss an event of probability p with chance (1 − p)ⁿ ≤ exp(−np). A table's rows
    share a third of the wide draws of one axis equally.
    """
    space = space_of(problem)
    plain = min(1.0, -np.log1p(-problem.options.confidence) / max(draws, 1))
    each_row = (
        min(1.0, sum(WIDE_AXES[2:-1]) / (3 * max(space.count, 1))) / 8 / (space.most_rows or 1)
    )
    if space.opaque or (space.most_rows and each_row < plain):
        return float(plain * (8 / EIGHTHS[1] if space.count else 1))
    return float(special.ndtr(-space.reaches.min(initial=REACH)))
