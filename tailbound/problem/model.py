"""A checked problem: minimise row 0 of its functions, with every other row at most zero."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np

from tailbound.arrays import Array, Indices, Mask
from tailbound.problem.canonical import CanonicalForm
from tailbound.problem.expressions.node import Decision, Node, in_order
from tailbound.problem.functions import Function, Functions
from tailbound.problem.labels import Labels
from tailbound.problem.options import Options
from tailbound.problem.recourse.operations import stages_in
from tailbound.problem.risk.measure import RiskMeasure, measure_of
from tailbound.problem.scenario_set import ScenarioSet, scenarios_of
from tailbound.problem.sets import Domain
from tailbound.problem.sources import Columns, Law, Source
from tailbound.tables.table import Table

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Term:
    """A risk term as the user wrote it."""

    node: Node
    text: str
    exact: Node | None  # a mean that needs no sample

    @property
    def loss(self) -> Node:
        return self.node.args[0]

    @property
    def measure(self) -> RiskMeasure:
        return measure_of(self.node)


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """A risk term's figures as plain expressions."""

    value: Node
    mean: Node
    margin: Node | None = None  # of its threshold over the mean, if it has one


@dataclass(frozen=True, eq=False)
class Original:
    """The problem as the user wrote it, behind one that has been rewritten."""

    problem: "Problem"
    terms: list[ClosedForm | int]  # for each of its terms; a number is a rewritten term's place
    integrated: Mask  # the rows from which a closed form has taken some of the noise


@dataclass(frozen=True, eq=False)
class Problem:
    domain: Domain
    sources: list[Source]
    table: Table | None
    probabilities: Array | None
    sense: float  # −1 where the user maximises
    functions: Functions
    terms: list[Term]
    form: CanonicalForm  # in the smallest pieces, for the adaptive method and the cuts
    written: CanonicalForm  # with each risk term as one piece, for the plan and the tolerances
    singular: bool  # a slope is infinite somewhere on the edge of the set
    options: Options
    warnings: list[str]
    key: str = field(default_factory=lambda: uuid4().hex)
    original: Original | None = None
    held_out: "Trial | None" = None  # on the rows that `options.holdout` keeps out of the solve

    @property
    def as_written(self) -> "Problem":
        return self.original.problem if self.original else self

    def with_table(self, table: Table | None) -> "Problem":
        """For a worker, which has no use for the original."""
        return replace(self, table=table, original=None)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def cached(self, key: Hashable, make: Callable[["Problem"], T]) -> T:
        """What `make` derives from the problem, kept in this process for as long as it is."""
        store: dict[Hashable, T] = self.__dict__.setdefault("_derived", {})
        if key not in store:
            store[key] = make(self)
        return store[key]

    @property
    def objective(self) -> Function:
        return self.functions.objective

    @property
    def constraints(self) -> list[Function]:
        return self.functions.constraints

    @property
    def roots(self) -> list[Node]:
        return self.functions.roots

    @property
    def row_count(self) -> int:
        return len(self.form.offset)

    @cached_property
    def finite(self) -> bool:
        """Whether all scenarios can be listed, so that every figure can be exact."""
        return all(isinstance(source, Columns) for source in self.sources)

    @cached_property
    def stages(self) -> list[Node]:
        """The optimal value of each second stage."""
        return stages_in(term.loss for term in self.terms)

    @cached_property
    def width(self) -> int:
        return sum(source.size for source in self.sources)

    @cached_property
    def random_rows(self) -> Mask:
        random = np.zeros(self.form.weights.shape[1])
        for piece in self.form.pieces:
            random[piece.span] = piece.measure is not None
        found = np.asarray(self.form.weights @ random > 0)
        for function in (self.objective, *self.constraints) if self.hidden_rows.any() else ():
            leaves = (node.op for node in in_order([function.node]))
            found[function.all_rows] |= any(
                isinstance(op, Decision) and not op.variable.name for op in leaves
            )
        return found

    @cached_property
    def hidden_rows(self) -> Mask:
        found = np.zeros(self.row_count, bool)
        for function in self.constraints:
            found[function.all_rows] = function.hidden
        return found

    @cached_property
    def rows(self) -> ScenarioSet:
        """The table's part of the scenarios."""
        return table_scenarios(self.sources, self.table, self.probabilities)

    @cached_property
    def cumulative(self) -> Array | None:
        if self.probabilities is None:
            return None
        sums = np.cumsum(self.probabilities)
        return np.asarray(sums / sums[-1])

    def pick_rows(self, uniform: Array) -> Indices:
        if self.cumulative is None:
            return (uniform * self.rows.count).astype(np.intp)
        return np.searchsorted(self.cumulative, uniform, side="right")

    def sample(self, rng: np.random.Generator, count: int) -> ScenarioSet:
        """Independent scenarios."""
        picked = iter(self.rows.take(self.pick_rows(rng.random(count))) if self.rows.parts else ())
        draws = [s.draw(rng, count) if isinstance(s, Law) else next(picked) for s in self.sources]
        return scenarios_of(draws, count)

    def rng(self, *stream: int) -> np.random.Generator:
        """The random stream of this seed and purpose, whichever process asks for it."""
        return np.random.default_rng(np.random.SeedSequence(self.options.seed, spawn_key=stream))


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial(Problem):
    """A problem that is only evaluated, and so has empty forms. Its `terms` include those that
    stand inside others or in a `define`, the inner ones first."""

    own_tables: frozenset[int]  # the sources whose outcomes are the rows of a table of their own
    row_title: str
    row_names: Indices | list[str]  # of the table's rows: their labels, or their numbers
    source_labels: dict[str, list[Labels | None]]


def table_scenarios(
    sources: list[Source], table: Table | None, probabilities: Array | None
) -> ScenarioSet:
    columns = [source for source in sources if isinstance(source, Columns)]
    if not columns:
        return ScenarioSet([], 1)
    shared = np.zeros((0, 0)) if table is None else _unmapped(table.values)
    parts = [(shared if each.values is None else each.values, each.selector) for each in columns]
    picks = [each.picks for each in columns]
    count = len(parts[0][0] if picks[0] is None else picks[0])
    return ScenarioSet(parts, count, probabilities, picks * any(p is not None for p in picks))


def _unmapped(values: Array) -> Array:
    """A memory map's views are slow to make. On a cluster it may be no array at all, but shards."""
    return np.asarray(values) if isinstance(values, np.ndarray) else values
