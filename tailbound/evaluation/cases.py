"""The scenarios on which an expression is evaluated, and its values there.

They are all joint outcomes of the expression's own sources, where those can be listed, and
otherwise fresh samples. Each source and block of samples has its own random stream, so a scenario
is the same for every expression, decision and number of workers.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.execution.context import Context
from tailbound.execution.shards import OnRows, pass_spans, spans
from tailbound.execution.streams import Stream
from tailbound.oracles.loss import loss_of
from tailbound.oracles.scan import LEAST_BLOCK
from tailbound.oracles.table import LOCAL_CELLS, TASK_CELLS
from tailbound.problem.exact.outcomes import Group, outcomes_for, sources_in
from tailbound.problem.expressions.node import Node, in_order
from tailbound.problem.model import Problem, Trial
from tailbound.problem.recourse.operations import Prices
from tailbound.problem.scenario_set import BLOCK_CELLS, ScenarioSet, scenarios_of
from tailbound.problem.sources import Columns, Finite, Law

TABLE = -1  # the scenario table, among the numbers of the sources that have tables of their own
DRAW_BLOCK, DRAW_CELLS = 4096, 2**20  # the most scenarios, and values, that are drawn at once
STAGE_BLOCK = 256  # the same, where each takes a linear program
STAGE_COST = 2000  # cells of work, for each row and column of that program
BATCH_CELLS = 2**24  # of the values that one pass brings back

Known = Mapping[Node, Array]  # the values of risk terms


def trial_of(problem: Problem) -> Trial:
    trial = problem.held_out or problem
    assert isinstance(trial, Trial)
    return trial


@dataclass(frozen=True, eq=False)
class Cases:
    trial: Trial
    sources: Group
    listed: ScenarioSet | None  # None for samples
    count: int

    @property
    def weights(self) -> Array | None:
        return self.listed.weights if self.listed else None

    @cached_property
    def chances(self) -> Array:
        return np.full(self.count, 1 / self.count) if self.weights is None else self.weights

    @cached_property
    def table_rows(self) -> dict[int, Indices]:
        """For each table that the sources come from, its row in each scenario."""
        tables = {table: k for k in self.sources if (table := self._table_of(k)) is not None}
        if self.listed is None:
            blocks = range(math.ceil(self.count / self.block))
            return {
                table: np.concatenate([self._picks(table, b) for b in blocks])[: self.count]
                for table in tables
            }
        picks = {t: self.listed.picks[k] if self.listed.picks else None for t, k in tables.items()}
        return {t: np.arange(self.count) if at is None else at for t, at in picks.items()}

    @property
    def block(self) -> int:
        most = STAGE_BLOCK if self.trial.stages else DRAW_BLOCK
        return max(1, min(most, DRAW_CELLS // max(self.trial.width, 1)))

    def samples(self, span: range, step: int) -> Iterator[list[Array]]:
        """In blocks of at most `step` scenarios. A span of samples starts where a block does."""
        for first in span[:: len(span) if self.listed else self.block]:
            rows = self.listed or self._drawn(first // self.block)
            part = span if self.listed else range(min(self.block, span.stop - first))
            yield from (rows.block(at, min(at + step, part.stop)) for at in part[::step])

    def _table_of(self, source: int) -> int | None:
        if isinstance(self.trial.sources[source], Columns):
            return TABLE
        return source if source in self.trial.own_tables else None

    def _rng(self, source: int, block: int) -> np.random.Generator:
        return self.trial.rng(Stream.EVALUATION, source - TABLE, block)

    def _picks(self, table: int, block: int) -> Indices:
        rng, source = self._rng(table, block), self.trial.sources[table]
        if table == TABLE:
            return self.trial.pick_rows(rng.random(self.block))
        assert isinstance(source, Finite)
        return source.pick(rng, self.block)

    def _drawn(self, block: int) -> ScenarioSet:
        rows = self.trial.rows
        picked = iter(rows.take(self._picks(TABLE, block)) if rows.parts else ())
        draws = []
        for k, source in enumerate(self.trial.sources):
            if not isinstance(source, Law):
                draws.append(next(picked))
            elif k in self.sources:
                draws.append(source.draw(self._rng(k, block), self.block))
            else:
                draws.append(np.broadcast_to(0.0, (self.block, source.size)))
        return scenarios_of(draws, self.block)


def cases_of(trial: Trial, sources: Group, samples: int) -> Cases:
    def make(_: Problem) -> Cases:
        if trial.finite or not sources:
            return Cases(trial, sources, trial.rows, trial.rows.count)
        listed = outcomes_for(sources, trial.sources, trial.rows)
        return Cases(trial, sources, listed, listed.count if listed else samples)

    return trial.cached((Cases, sources, samples), make)


@dataclass(frozen=True)
class Evaluator:
    """`context.problem` is the trial, or holds it."""

    context: Context
    x: Array
    samples: int

    @property
    def trial(self) -> Trial:
        return trial_of(self.context.problem)

    def cases(self, *nodes: Node) -> Cases:
        return cases_of(self.trial, sources_in(nodes), self.samples)

    def columns(
        self, nodes: Sequence[Node], cases: Cases, known: Known, count: int | None = None
    ) -> Iterator[tuple[Node, Array]]:
        """Each element of each node in turn, in all scenarios or in the first `count`. A risk term
        that is not `known` stands for its loss."""
        count = cases.count if count is None else count
        elements = [(node, at) for node in nodes for at in range(node.size)]
        step = max(1, BATCH_CELLS // count)
        for first in range(0, len(elements), step):
            batch = elements[first : first + step]
            values = self._pass(batch, cases, known, count)
            yield from zip((node for node, _ in batch), values, strict=True)

    def _pass(self, batch: list[tuple[Node, int]], cases: Cases, known: Known, count: int) -> Array:
        wanted = dict[Node, range]()
        for node, at in batch:
            wanted[node] = range(wanted[node].start if node in wanted else at, at + 1)
        task = partial(
            _values,
            x=self.x,
            wanted={node.id: elements for node, elements in wanted.items()},
            known={node.id: value for node, value in known.items()},
            key=(cases.sources, self.samples),
        )
        parts = _spans(cases, count, count * cost_of(self.trial, list(wanted)))
        tasks = [OnRows(partial(task, span=span), span) for span in parts]
        return np.concatenate(self.context.run(tasks, here=len(parts) == 1), axis=1)


def cost_of(trial: Trial, nodes: list[Node]) -> int:
    """Of one scenario, in cells."""
    solved = (node.op for node in in_order(nodes))
    programs = sum(op.block.program.size for op in solved if isinstance(op, Prices))
    return trial.width + loss_of(nodes).width + STAGE_COST * programs


def _spans(cases: Cases, count: int, cells: int) -> list[range]:
    parts = 1 if cells < LOCAL_CELLS else 2 * math.ceil(cells / (2 * TASK_CELLS))
    if cases.listed:
        return pass_spans(count, cases.trial.width, parts)
    blocks = math.ceil(count / cases.block)
    whole = spans(blocks, min(parts, blocks))
    return [range(each.start * cases.block, min(each.stop * cases.block, count)) for each in whole]


def _nodes(problem: Problem) -> dict[int, Node]:
    """By their ids, which unlike the nodes are the same in every process."""
    functions = problem.functions
    defined = (each.node for each in (functions.defined | functions.random_defined).values())
    return {node.id: node for node in in_order([*functions.roots, *defined])}


def _values(
    problem: Problem,
    *,
    x: Array,
    wanted: dict[int, range],
    known: dict[int, Array],
    key: tuple[Group, int],
    span: range,
) -> Array:
    """Elements × scenarios."""
    trial = trial_of(problem)
    nodes = trial.cached(_nodes, _nodes)
    loss = loss_of(nodes[each] for each in wanted)
    shared = {**loss.shared(x[None]), **{nodes[k]: v.reshape(1, 1, -1) for k, v in known.items()}}
    found, at = np.empty((sum(map(len, wanted.values())), len(span))), 0
    step = max(LEAST_BLOCK, BLOCK_CELLS // max(loss.width, 4))
    for samples in cases_of(trial, *key).samples(span, step):
        values, count = loss.at(x[None], samples, shared).values, samples[0].shape[1]
        parts = [values[nodes[each]][0, :, r.start : r.stop] for each, r in wanted.items()]
        found[:, at : at + count] = np.hstack(parts).T
        at += count
    return found
