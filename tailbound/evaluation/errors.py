"""Standard errors, by the delta method and the jackknife.

To first order, a risk term on weighted scenarios differs from its true value by

    Σ pₛ (ψₛ − E ψ)        with ψₛ = φ(hₛ − u), from its variational form min u + E φ(h − u)

The independent units behind this sum are the rows of each table, and the samples. Listed outcomes
are a law and not a sample, so they add no error. Units are dealt at random into groups, and a
*shift* is one group's part of the sum. A function f of terms t then has the variance

    G/(G − 1) · Σ over the G groups (f(t) − f(t − shift))²

for each kind of unit, and those add up. Where samples draw a table's rows, that table's shifts hold
the samples' variance as well, which is counted only once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.evaluation.cases import TABLE, Cases
from tailbound.execution.streams import Stream
from tailbound.problem.model import Trial
from tailbound.problem.risk.drawdown import CDaR
from tailbound.problem.risk.measure import RiskMeasure, Weighting
from tailbound.problem.sources import Finite

SAMPLES = -2  # the kind of unit that is no table's row
FEWEST_GROUPS, MOST_GROUPS = 64, 4096  # with G groups, an error is itself uncertain by 1/√(2G)
SHIFT_CELLS = 2**24  # of all terms together
FEWEST_RESAMPLES, MOST_RESAMPLES, RESAMPLED_ROWS = 30, 200, 10**7
LEAST_TAIL = 2  # units; a thinner tail shows nothing of its own spread

Shifts = dict[int, Array]  # for each kind of unit, groups × elements


@dataclass(frozen=True)
class Grouping:
    """The groups of one set of scenarios."""

    groups: dict[int, Indices]  # for each kind of unit, each scenario's
    counts: dict[int, int]
    units: float  # the least effective number of any kind

    @classmethod
    def of(cls, cases: Cases) -> "Grouping":
        trial, rows = cases.trial, dict(cases.table_rows)
        sizes = {kind: _size(trial, kind) for kind in rows}
        if cases.listed is None:
            rows[SAMPLES], sizes[SAMPLES] = np.arange(cases.count), cases.count
        elements = max(1, sum(term.node.size for term in trial.terms))
        most = min(MOST_GROUPS, max(FEWEST_GROUPS, SHIFT_CELLS // elements))
        groups, units = {}, np.inf
        for kind, at in rows.items():
            dealt = trial.rng(Stream.GROUPING, kind - SAMPLES).permutation(sizes[kind])
            groups[kind], masses = dealt[at] % most, np.bincount(at, cases.chances)
            units = min(units, 1 / float(masses @ masses))
        return cls(groups, {kind: min(size, most) for kind, size in sizes.items()}, units)

    def shifts(self, measure: RiskMeasure, at: Weighting, losses: Array, cases: Cases) -> Shifts:
        """Of one element. They are NaN where the scenarios cannot tell its error."""
        level = measure.reported_level
        tail = measure.tail if level is None else 1 - level
        parts = _influence(measure, at, losses, cases.chances)
        if not tail * self.units > LEAST_TAIL * (1 - 1e-9):
            parts = np.full(len(losses), np.nan)
        sums = {k: np.bincount(at, parts, self.counts[k]) for k, at in self.groups.items()}
        return {kind: each.astype(float)[:, None] for kind, each in sums.items()}


def _size(trial: Trial, table: int) -> int:
    if table == TABLE:
        return trial.rows.count
    source = trial.sources[table]
    assert isinstance(source, Finite)
    return len(source.values)


def _influence(measure: RiskMeasure, at: Weighting, losses: Array, chances: Array) -> Array:
    """pₛ (ψₛ − E ψ). A drawdown has no φ, but is Σ qₛ hₛ for its shares q. That sum overstates
    its spread, since the worst stretch moves, so it is scaled to the spread of a bootstrap."""
    if isinstance(measure, CDaR):
        parts = np.zeros(len(losses))
        parts[at.rows] = at.shares * (losses[at.rows] - chances @ losses)
        return parts * (_bootstrap(measure, losses, chances) / (np.linalg.norm(parts) or 1.0))
    effects = measure.above(losses - at.threshold, at.value - at.threshold)
    return np.asarray(chances * (effects - chances @ effects))


def _bootstrap(measure: RiskMeasure, losses: Array, chances: Array) -> float:
    rng, count = np.random.default_rng(0), len(losses)
    repeats = min(MOST_RESAMPLES, max(FEWEST_RESAMPLES, RESAMPLED_ROWS // count))
    tables = (rng.choice(losses[chances > 0], count) for _ in range(repeats))
    return float(np.std([measure.weigh(each, chances, count).value for each in tables], ddof=1))


def standard_error(
    counts: dict[int, int],
    drawn: frozenset[int],
    changes: Callable[[int], Iterator[Array]],
    size: int,
) -> Array:
    """`changes(kind)` gives f(t) − f(t − shift) in blocks of groups. Samples draw the rows of the
    tables that are `drawn`."""
    squares = {kind: sum(np.square(each).sum(axis=0) for each in changes(kind)) for kind in counts}
    variances = {kind: squares[kind] * count / max(count - 1, 1) for kind, count in counts.items()}
    sampling = variances.get(SAMPLES, 0.0)
    own = (np.maximum(v - sampling * (kind in drawn), 0.0) for kind, v in variances.items())
    return np.asarray(np.sqrt(sum(own, np.zeros(size))))
