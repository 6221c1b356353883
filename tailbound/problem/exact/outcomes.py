"""List the outcomes of independent finite sources, as the rows of one weighted table.

A risk term needs the joint outcomes of its own sources, and no others. So sources that share no
term are not multiplied out. Each group's outcomes are laid along [0, 1], on intervals as long as
their probabilities, and every end of an interval starts a new row:

    organ    |  a   |  b   |  c   |
    target   |    x     |    y    |
    rows     | ax   |bx |by|  cy  |

Each group keeps its law, so each term keeps its value, and the rows are at most the sum of the
groups' outcomes. A source that is in several groups has a copy in each. Rows hold the numbers of
outcomes, and not their values, so no table is copied.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.discrete import Atoms, atoms_of
from tailbound.problem.distributions import Univariate
from tailbound.problem.expressions.node import Node, Random, in_order
from tailbound.problem.scenario_set import ScenarioSet
from tailbound.problem.sources import Columns, Finite, Source

MOST_OUTCOMES = 10**6  # of one group
MOST_CELLS = 5 * 10**8  # of all rows, if they were written out
SAME_END = 1e-15  # relative: ends of intervals that differ by rounding alone

Group = frozenset[int]  # the numbers of some sources


@dataclass(frozen=True)
class Outcomes:
    sources: list[Columns]  # a copy of each source for each group that has it
    numbers: dict[Group, dict[int, int]]  # of a group's sources, among those
    count: int
    probabilities: Array | None


@dataclass(frozen=True)
class _Factor:
    """Outcomes that are independent of all others."""

    sources: dict[int, Columns]
    probabilities: Array


def sources_in(nodes: Iterable[Node]) -> Group:
    return frozenset(node.op.source for node in in_order(nodes) if isinstance(node.op, Random))


def joint_outcomes(
    sources: Sequence[Source], rows: ScenarioSet, uses: Iterable[Group]
) -> Outcomes | None:
    """`rows` is the table of those sources that are columns. `numbers` has an entry for each of the
    `uses`. None unless the sources of each have few enough joint outcomes."""
    table = frozenset(k for k, source in enumerate(sources) if isinstance(source, Columns))
    wanted = dict.fromkeys(uses)
    drawn = table & frozenset().union(*wanted)
    groups: list[Group] = []
    homes: dict[Group, int] = {}
    for use in sorted(wanted, key=lambda use: -len(use - table) - bool(use & table)):
        whole = use | drawn if use & table else use
        homes[use] = next((k for k, group in enumerate(groups) if whole <= group), len(groups))
        groups += [whole] * (homes[use] == len(groups))
    products = [_product(sources, rows, group) for group in groups]
    if len(listed := [each for each in products if each]) < len(products):
        return None
    chances, places = _side_by_side([factor.probabilities for factor in listed])
    width = sum(source.size for each in listed for source in each.sources.values())
    if len(listed) + len(listed[0].sources) > 2 and len(chances) * width > MOST_CELLS:
        return None
    copies, numbers = list[Columns](), list[dict[int, int]]()
    for factor, place in zip(listed, places, strict=True):
        numbers.append({old: len(copies) + k for k, old in enumerate(factor.sources)})
        copies += _picked(factor.sources, place).values()
    weights = None if chances.min() == chances.max() else chances
    return Outcomes(copies, {use: numbers[homes[use]] for use in wanted}, len(chances), weights)


def outcomes_of(node: Node, sources: Sequence[Source], rows: ScenarioSet) -> ScenarioSet | None:
    """The joint outcomes of one expression's sources. All other sources are zero there."""
    return outcomes_for(sources_in([node]), sources, rows)


def outcomes_for(use: Group, sources: Sequence[Source], rows: ScenarioSet) -> ScenarioSet | None:
    if (listed := joint_outcomes(sources, rows, [use])) is None:
        return None
    parts: list[Any] = [
        (np.broadcast_to(0.0, (listed.count, source.size)), slice(None)) for source in sources
    ]
    picks: list[Indices | None] = [None] * len(sources)
    for old, new in listed.numbers[use].items():
        own = listed.sources[new]
        parts[old] = rows.parts[0][0] if own.values is None else own.values, own.selector
        picks[old] = own.picks
    return ScenarioSet(parts, listed.count, listed.probabilities, picks)


def _product(sources: Sequence[Source], rows: ScenarioSet, group: Group) -> _Factor | None:
    columns = {k: s for k in sorted(group) if isinstance(s := sources[k], Columns)}
    factors, room = [], MOST_OUTCOMES
    if columns:
        live = rows.live
        whole = len(live) == rows.count
        factors.append(
            _Factor(columns if whole else _picked(columns, live), rows.probabilities(live))
        )
        room //= len(live)
    for k in sorted(group - columns.keys()):
        if (law := _listed(sources[k], room)) is None:
            return None
        factors.append(_Factor({k: _as_columns(law)}, law.probabilities))
        room //= len(law.values)
    if len(factors) == 1:
        return factors[0]
    chances, places = _multiplied([factor.probabilities for factor in factors])
    copies = [_picked(f.sources, place) for f, place in zip(factors, places, strict=True)]
    return _Factor({k: source for each in copies for k, source in each.items()}, chances)


def _multiplied(laws: list[Array]) -> tuple[Array, list[Indices]]:
    """The probabilities of all joint outcomes, and each law's outcome in them."""
    chances = np.ones(1)
    for law in laws:
        chances = np.outer(law, chances).ravel()
    kept = np.flatnonzero(chances)  # a product may underflow
    periods = np.cumprod([1, *map(len, laws)])
    return chances[kept], [kept // k % len(law) for k, law in zip(periods, laws, strict=False)]


def _side_by_side(laws: list[Array]) -> tuple[Array, Sequence[Indices | None]]:
    """The same for rows under which each law holds, though not independently. The rarest outcomes
    come first, where a float can tell their ends apart."""
    if len(laws) == 1:
        return laws[0], [None]
    orders = [np.argsort(law, kind="stable") for law in laws]
    sums = [np.cumsum(law[at], dtype=np.longdouble) for law, at in zip(laws, orders, strict=True)]
    ends = [each / each[-1] for each in sums]
    cuts = np.unique(np.concatenate(ends))
    cuts = cuts[np.append(np.diff(cuts) > SAME_END * cuts[1:], True)]
    widths = np.diff(cuts, prepend=0)
    middles = cuts - widths / 2
    places = [at[np.searchsorted(end, middles)] for at, end in zip(orders, ends, strict=True)]
    return widths.astype(float), places


def _picked(sources: dict[int, Columns], rows: Indices | None) -> dict[int, Columns]:
    """In these of their outcomes. Columns of one table go on sharing their picks."""
    if rows is None:
        return sources
    picks = {id(s.picks): rows if s.picks is None else s.picks[rows] for s in sources.values()}
    return {k: replace(source, picks=picks[id(source.picks)]) for k, source in sources.items()}


def _as_columns(law: Finite) -> Columns:
    every = np.arange(law.size)
    return Columns(
        law.name, law.shape, law.support, law.mean, every, [], slice(0, law.size), law.values
    )


def _listed(source: Source, room: int) -> Finite | None:
    """None unless it has at most `room` outcomes. A lone table may have any number."""
    if isinstance(source, Finite):
        return source if len(source.values) <= room or room == MOST_OUTCOMES else None
    if not isinstance(source, Univariate) or source.continuous:
        return None
    if np.isinf(source.support.magnitude).any():
        return None
    found: dict[int, Atoms] = {}
    for form, elements in source.forms().items():
        atoms = atoms_of(source.family, form, room, omitted=0.0)
        if atoms is None or not (room := room // len(atoms.values) ** len(elements)):
            return None
        found |= dict.fromkeys(elements.tolist(), atoms)
    each = [found[k] for k in range(source.size)]
    chances, places = _multiplied([atoms.probabilities for atoms in each])
    columns = [atoms.values[at] for atoms, at in zip(each, places, strict=True)]
    return Finite.of(source.name, source.shape, source.loc + np.column_stack(columns), chances)
