"""A stratified importance sample: scrambled Sobol points, spread over a defensive mixture.

Half of the draws follow almost the true law. In three further eighths each axis takes its wide
law with probability ρ, so that about 1, 3 and 9 axes are rare at once. In the last eighth one of
the given directions e takes it. With r the ratio of a wide density to the true one, and α each
part's share of the draws, a draw's weight is by the balance heuristic

    1/w = Σₖ αₖ Πⱼ (1 − ρₖ + ρₖ rⱼ(zⱼ))  +  α · mean over e of r(eᵀz)

So no weight is much above 2, and a rare event has many draws of small weight. The weights are
then scaled to a sum of 1. That biases an estimate by at most its own standard deviation times the
sum's, which is about 1/√draws or less.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tailbound.arrays import Array
from tailbound.problem.model import Problem
from tailbound.problem.sampling.axes import RAREST, REACH, wide_ratio
from tailbound.problem.sampling.space import NormalSpace, space_of
from tailbound.problem.scenario_set import ScenarioSet, scenarios_of

EIGHTHS = (4, 1, 1, 1, 1)  # of the draws, for each part
WIDE_AXES = (0.1, 1.0, 3.0, 9.0, 1.0)  # the mean count in each; directions replace the last part
# Each ρ is scaled by a random factor from this to 1. Otherwise a jump would cut the same stratum
# at the same place in every batch, and their scatter could miss the error that it causes.
LEAST_FACTOR = 0.5, 0.8, 0.8, 0.8, 0.8
SOBOL_AXES = 256  # further axes take a Latin hypercube
FRINGE = 0.6  # the depth of an axis's outermost stratum: at full reach, from 10⁻¹³ outward
LEAST_WEIGHT = 1e-40  # lighter draws are dropped, since their values can overflow


@dataclass(frozen=True)
class Sample:
    rows: ScenarioSet
    fringe: ScenarioSet  # those of its draws that are in the outermost stratum of some axis


def stratified(problem: Problem, rng: np.random.Generator, count: int, directions: Array) -> Sample:
    """`count` is a power of two, and at least 8."""
    space = space_of(problem)
    if not space.count:
        return Sample(problem.sample(rng, count), ScenarioSet([], 0))
    sizes = [count // 8 * each for each in EIGHTHS]
    parts = _uniforms(rng, sizes, space.count + 1)
    rates = np.minimum(1, np.array(WIDE_AXES) / space.count) * rng.uniform(LEAST_FACTOR, 1)
    if len(directions):
        rates = rates[:-1]
    drawn = [_widened(space, part[:, :-1], rate) for part, rate in zip(parts, rates, strict=False)]
    if len(directions):
        drawn.append(_along(rng, parts[-1], directions))
    z = np.concatenate(drawn)
    ratios = space.ratio(z)
    with np.errstate(over="ignore"):
        densities = [(1 - rate + rate * ratios).prod(axis=1) for rate in rates]
        if len(directions):
            densities.append(wide_ratio(z @ directions.T).mean(axis=1))
        weights = 1 / (np.array(sizes) @ np.array(densities))
    kept = weights > LEAST_WEIGHT
    z, weights = z[kept], weights[kept] / weights.sum()
    values, far = space.values(z, rng), (np.abs(z) > space.reaches - FRINGE).any(axis=1)
    fringe = ScenarioSet([(v[far], slice(None)) for v in values], int(far.sum()), weights[far])
    return Sample(scenarios_of(values, len(z), weights), fringe)


def _uniforms(rng: np.random.Generator, sizes: list[int], axes: int) -> list[Array]:
    """For each part: points with one in each of its equal strata of every axis."""
    from scipy.stats import qmc  # slow to import, and tables do not need it

    net, parts = qmc.Sobol(min(axes, SOBOL_AXES), rng=rng).random(sum(sizes)), []
    for block in np.split(net, np.cumsum(sizes)[:-1]):
        size = len(block)
        rest = rng.permuted(np.tile(np.arange(size)[:, None], axes - net.shape[1]), axis=0)
        strata = np.hstack([np.floor(block * size), rest])
        parts.append((strata + rng.random(strata.shape)) / size)
    return parts


def _normal(uniform: Array) -> Array:
    return np.asarray(special.ndtri(uniform.clip(RAREST, 1 - RAREST)))


def _widened(space: NormalSpace, uniform: Array, rate: float) -> Array:
    wide = space.wide(np.minimum(uniform / rate, 1.0))
    return np.where(uniform < rate, wide, _normal((uniform - rate) / (1 - rate)))


def _along(rng: np.random.Generator, uniform: Array, directions: Array) -> Array:
    """Each direction takes a run of the points, from a random start."""
    places = np.arange(len(uniform)) / len(uniform) + rng.random()
    units = directions[(places * len(directions)).astype(np.intp) % len(directions)]
    z, distances = _normal(uniform[:, 1:]), REACH * (2 * uniform[:, :1] - 1)
    return np.asarray(z + (distances - (z * units).sum(axis=1, keepdims=True)) * units)


def unseen_probability(problem: Problem, draws: int) -> float:
    """How likely an event of a single source may be, and still have been missed by every draw.

    Plain draws all miss an event of probability p with chance (1 − p)ⁿ ≤ exp(−np). A table's rows
    share a third of the wide draws of one axis equally.
    """
    space = space_of(problem)
    plain = min(1.0, -np.log1p(-problem.options.confidence) / max(draws, 1))
    each_row = min(1.0, sum(WIDE_AXES[1:-1]) / (3 * max(space.count, 1))) / 8 / space.rows.count
    if space.opaque or (space.rows.parts and each_row < plain):
        return float(plain * (8 / EIGHTHS[0] if space.count else 1))
    return float(special.ndtr(-space.reaches.min(initial=REACH)))
