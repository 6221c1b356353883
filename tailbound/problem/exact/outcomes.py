"""List every joint outcome of independent finite sources, as the rows of one weighted table."""

import math
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.discrete import atoms_of
from tailbound.problem.distributions import Univariate
from tailbound.problem.intervals import Interval
from tailbound.problem.scenario_set import ScenarioSet
from tailbound.problem.sources import Columns, Source
from tailbound.tables.table import Table

MOST_OUTCOMES = 10**6
MOST_CELLS = 2 * 10**7  # of the table, which is then 160 MB


@dataclass(frozen=True)
class Outcomes:
    sources: list[Source]  # the same names, as columns of the table
    table: Table
    probabilities: Array


@dataclass(frozen=True)
class _Factor:
    """Some columns that are independent of all others."""

    columns: list[int]
    values: Array
    probabilities: Array


def joint_outcomes(sources: list[Source], rows: ScenarioSet) -> Outcomes | None:
    """`rows` holds those sources that are columns. None if the outcomes are too many."""
    ends = np.cumsum([source.size for source in sources])
    spans = [slice(int(end) - s.size, int(end)) for s, end in zip(sources, ends, strict=True)]
    factors = _factors(sources, spans, rows, min(MOST_OUTCOMES, MOST_CELLS // int(ends[-1])))
    if factors is None:
        return None
    count = math.prod(len(factor.values) for factor in factors)
    values, chances, period = np.empty((count, ends[-1])), np.ones(count), 1
    for factor in factors:
        picked = np.arange(count) // period % len(factor.values)
        values[:, factor.columns] = factor.values[picked]
        chances *= factor.probabilities[picked]
        period *= len(factor.values)
    if not chances.all():
        values, chances = values[chances > 0], chances[chances > 0]
    low, high = values.min(axis=0), values.max(axis=0)
    mean = np.clip(chances @ values, low, high)
    names = [f"{source.name}[{k}]" for source in sources for k in range(source.size)]
    listed: list[Source] = []
    for source, at in zip(sources, spans, strict=True):
        support, indices = Interval(low[at], high[at]), np.arange(at.start, at.stop)
        listed.append(Columns(source.name, source.shape, support, mean[at], indices, names[at], at))
    return Outcomes(listed, Table(values, tuple(names), low, high, values.mean(axis=0)), chances)


def _factors(
    sources: list[Source], spans: list[slice], rows: ScenarioSet, room: int
) -> list[_Factor] | None:
    """None unless every source is finite, and the product of their sizes is within `room`."""
    factors, columns, room = [], list[int](), room // rows.count
    for source, span in zip(sources, spans, strict=True):
        if isinstance(source, Columns):
            columns += range(span.start, span.stop)
            continue
        if not isinstance(source, Univariate) or source.continuous:
            return None
        if np.isinf(source.support.magnitude).any():
            return None
        for form, elements in source.forms().items():
            atoms = atoms_of(source.family, form, room, omitted=0.0)
            if atoms is None or not (room := room // len(atoms.values) ** len(elements)):
                return None
            for k in elements:
                values = (source.loc[k] + atoms.values)[:, None]
                factors.append(_Factor([span.start + k], values, atoms.probabilities))
    if columns:
        chances = rows.probabilities()
        values = np.hstack([block[0] for block in rows.block(0, rows.count)])
        factors.append(_Factor(columns, values, chances))
    return factors
