"""Each source as a function of independent standard normal coordinates, its axes.

An axis also has a wide law, under which its rare values are common, with a known ratio of the wide
density to the true one. For a continuous axis the wide law is uniform on [−REACH, REACH], which
gives each order of magnitude of either tail a like share of the draws.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from tailbound.arrays import Array, Indices
from tailbound.problem.discrete import atoms_of
from tailbound.problem.distributions import Elliptical, Univariate, family
from tailbound.problem.sampling.inversion import exact_quantiles, quantiles
from tailbound.problem.scenario_set import ScenarioSet, scenarios_of
from tailbound.problem.sources import Finite, Law
from tailbound.tables.table import row_slices

RAREST = 1e-15  # the tail probability that is reached; 1 less this is still below 1 in a float
REACH = float(-special.ndtri(RAREST))
LEAST_REACH = 3.0  # a quantile function that fails sooner is not used
MOST_ATOMS = 2**21  # that are listed for one source
# Their quantiles take a root search or an integral each, though SciPy gives them a method.
SLOW_QUANTILES = ("kstwo", "ksone", "norminvgauss", "vonmises", "vonmises_line")


def wide_ratio(z: Array) -> Array:
    """The uniform density on [−REACH, REACH], over the standard normal one."""
    inside = np.abs(z) <= REACH
    return np.asarray(np.exp(0.5 * (z * inside) ** 2) * inside * math.sqrt(math.pi / 2) / REACH)


class Axes(ABC):
    """Arrays are draws × axes."""

    count: int
    reach: float = REACH  # beyond which nothing is seen; infinite where every outcome can be drawn

    @abstractmethod
    def values(self, z: Array) -> Array:
        """Draws × elements."""

    def wide(self, uniform: Array) -> Array:
        return REACH * (2 * uniform - 1)

    def ratio(self, z: Array) -> Array:
        return wide_ratio(z)


class QuantileAxes(Axes):
    def __init__(self, source: Univariate) -> None:
        self.source, self.count, self.law = source, source.size, family(source.family)
        self.reach = self._sound_reach()

    def values(self, z: Array) -> Array:
        if self.source.family != "norm":
            z, shapes = z.clip(-self.reach, self.reach), list(self.source.shapes)
            if self.source.continuous:
                z = quantiles(self.source.family, shapes, z)
            else:
                z = exact_quantiles(self.law, shapes, z)
        values, (low, high) = self.source.loc + self.source.scale * z, self.source.support
        if self.source.continuous:  # a value that rounds onto an end may leave a domain
            values = values.clip(np.nextafter(low, high), np.nextafter(high, low))
        return values

    def _sound_reach(self) -> float:
        """How far out SciPy's quantiles are finite and in order."""
        for reach in np.linspace(REACH, LEAST_REACH, 6):
            z = np.tile(np.linspace(-reach, reach, 17)[:, None], self.count)
            try:
                found = exact_quantiles(self.law, list(self.source.shapes), z)
            except (ArithmeticError, ValueError, RuntimeError):
                continue
            if np.isfinite(found).all() and (np.diff(found, axis=0) >= 0).all():
                return float(reach)
        return 0.0


class EllipticalAxes(Axes):
    """A Student law's first axis is its common scale, √(df/χ²)."""

    def __init__(self, source: Elliptical) -> None:
        self.source, self.count = source, source.size + (source.df is not None)

    def values(self, z: Array) -> Array:
        source = self.source
        found = z[:, -source.size :] @ source.factor
        if source.df is not None:
            squares = quantiles("chi2", [np.array([source.df])], -z[:, :1])
            found *= np.sqrt(source.df / squares)
        return np.asarray(found + np.asarray(source.mean))


@dataclass(frozen=True)
class Categories:
    """Outcomes laid along one axis, each on an interval that has its probability.

    Their wide law is the mean of three: the same chance for each, the continuous wide law, and
    each outcome's share of the variance.
    """

    probabilities: Array
    variances: Array  # each outcome's part of the variance, in any unit

    @cached_property
    def edges(self) -> Array:
        below = np.append(0.0, np.cumsum(self.probabilities))
        above = np.append(np.cumsum(self.probabilities[::-1])[::-1], 0.0)
        nearer = special.ndtri(np.minimum(below, above).clip(max=0.5))
        return np.asarray(np.where(below < above, nearer, -nearer))

    @cached_property
    def chances(self) -> Array:
        """Under the wide law."""
        laws = [np.ones(len(self.probabilities)), np.diff(self.edges.clip(-REACH, REACH))]
        laws += [self.variances] if 0 < self.variances.sum() < np.inf else []
        return np.asarray(np.mean([law / law.sum() for law in laws], axis=0))

    @cached_property
    def cumulative(self) -> Array:
        return np.append(0.0, np.cumsum(self.chances))

    def at(self, z: Array) -> Indices:
        return np.searchsorted(self.edges[1:-1], z)

    def wide(self, uniform: Array) -> Array:
        """An outcome by the wide law, then a place in its interval by the true one."""
        k = np.searchsorted(self.cumulative[1:-1], uniform)
        share = ((uniform - self.cumulative[k]) / self.chances[k]).clip(RAREST, 1 - RAREST)
        low, high = self.edges[k], self.edges[k + 1]
        side = np.where(-low > high, 1.0, -1.0)  # work in the nearer tail
        tail = (1 - share) * special.ndtr(side * low) + share * special.ndtr(side * high)
        return np.asarray(side * special.ndtri(tail.clip(np.finfo(float).tiny)))

    def ratio(self, z: Array) -> Array:
        k = self.at(z)
        return np.asarray(self.chances[k] / self.probabilities[k].clip(np.finfo(float).tiny))


@dataclass(frozen=True)
class _Group:
    axes: Indices
    outcomes: Any
    categories: Categories


class CategoryAxes(Axes):
    """Each value is `shift` plus one of its group's listed outcomes."""

    def __init__(self, groups: list[_Group], shift: Array, reach: float) -> None:
        self.groups, self.shift, self.count, self.reach = groups, shift, len(shift), reach

    def values(self, z: Array) -> Array:
        return self.shift + self._each(z, lambda g, part: g.outcomes[g.categories.at(part)])

    def wide(self, uniform: Array) -> Array:
        return self._each(uniform, lambda group, part: group.categories.wide(part))

    def ratio(self, z: Array) -> Array:
        return self._each(z, lambda group, part: group.categories.ratio(part))

    def _each(self, array: Array, function: Any) -> Array:
        found = np.empty(array.shape)
        for group in self.groups:
            found[:, group.axes] = function(group, array[:, group.axes])
        return found


def row_axis(rows: ScenarioSet) -> CategoryAxes:
    """Its values are the table's row numbers. The rarest rows lie furthest out."""
    live = rows.live
    chances, blocks = rows.probabilities(live), list(row_slices(len(live), rows.width))

    def cells(block: slice) -> Array:
        return np.hstack([part[0] for part in rows.take(live[None, block])])

    with np.errstate(all="ignore"):
        mean = sum(chances[block] @ cells(block) for block in blocks)
        variance = sum(chances[block] @ (cells(block) - mean) ** 2 for block in blocks)
        scores = [np.nansum((cells(block) - mean) ** 2 / variance, axis=1) for block in blocks]
    variances = chances * np.concatenate(scores)
    order = np.lexsort((-variances, np.frexp(chances)[1]))
    group = _Group(np.zeros(1, np.intp), live[order], Categories(chances[order], variances[order]))
    return CategoryAxes([group], np.zeros(1), np.inf)


class OutcomeAxis(CategoryAxes):
    def __init__(self, source: Finite) -> None:
        rows = row_axis(scenarios_of([source.values], len(source.values), source.probabilities))
        super().__init__(rows.groups, rows.shift, rows.reach)
        self.source = source

    def values(self, z: Array) -> Array:
        return self.source.values[super().values(z)[:, 0].astype(np.intp)]


def axes_of(source: Law) -> Axes | None:
    """None for a source that can only be drawn from, such as a simulator."""
    if isinstance(source, Finite):
        return OutcomeAxis(source)
    if isinstance(source, Elliptical):
        return EllipticalAxes(source)
    if not isinstance(source, Univariate):
        return None
    if not source.continuous and (listed := _atom_axes(source)):
        return listed
    law = type(family(source.family))
    generic = family("rv_continuous" if source.continuous else "rv_discrete")
    if law._ppf is generic._ppf or source.family in SLOW_QUANTILES:
        return None
    axes = QuantileAxes(source)
    return axes if axes.reach else None


def _atom_axes(source: Univariate) -> CategoryAxes | None:
    forms, groups = source.forms(), []
    for form, elements in forms.items():
        atoms = atoms_of(source.family, form, MOST_ATOMS // len(forms), RAREST)
        if atoms is None:
            return None
        values, chances = atoms
        variances = chances * (values - chances @ values) ** 2
        groups.append(_Group(elements, values, Categories(chances, variances)))
    whole = (source.support.high - source.support.low < MOST_ATOMS // len(forms)).all()
    return CategoryAxes(groups, source.loc, np.inf if whole else REACH)
