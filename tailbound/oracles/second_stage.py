"""Passes that solve every scenario's second stage, on the pool.

Scenarios are split into blocks by their number and the programs' sizes alone. A task's starting
bases are part of its input, so the answer does not depend on which worker takes it, or how many
there are. What comes back is each scenario's cut, which the other oracles read as data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any

import numpy as np

from tailbound.arrays import AnyArray, Array, Indices
from tailbound.errors import NumericalError, shorten
from tailbound.execution.context import Context
from tailbound.execution.shards import OnRows, spans
from tailbound.oracles.cuts import Cuts, cuts_at
from tailbound.problem.expressions.linear import compressed
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import Problem
from tailbound.problem.recourse.admission import unbounded_stage
from tailbound.problem.recourse.operations import BLOCK_CELLS, block_of, by_scenario, prices_of
from tailbound.problem.recourse.solving import Ending, PackedBases
from tailbound.problem.scenario_set import ScenarioSet

BLOCKS, EVEN = 64, 4  # of a pass, unless they would be too small or too large; and a divisor
LEAST_BLOCK = 24  # scenarios
LEAST_WORK = 2**22  # of a block: its scenarios times the square of their rows and columns
LEAST_CELLS = 60_000  # and times their rows and columns
TASK_CELLS = 400_000  # of the blocks that share a task
FEASIBILITY_CUTS = 50  # from one pass, for each second stage
SHOWN_SOURCES, SHOWN_VALUES = 4, 6


@dataclass(frozen=True)
class Solved:
    """One second stage in some scenarios."""

    cuts: Array
    endings: AnyArray
    bases: PackedBases
    decisions: Array | None  # summed with the weights that were given

    def __reduce__(self) -> tuple[Any, ...]:
        """Most rows are slack and have no price, so the zeros stay behind."""
        places = self.cuts != 0
        cuts = self.cuts.shape, np.packbits(places), self.cuts.take(places.ravel().nonzero()[0])
        return _arrived, (*cuts, self.endings, self.bases, self.decisions)


def _arrived(shape: tuple[int, int], places: AnyArray, values: Array, *rest: Any) -> Solved:
    cuts = np.zeros(shape)
    cuts.ravel()[np.unpackbits(places, count=cuts.size).view(bool).nonzero()[0]] = values
    return Solved(cuts, *rest)


def solve_stages(
    problem: Problem,
    *,
    x: Array,
    rows: range | Indices | list[Array],
    starts: list[PackedBases] | None,
    weights: Array | None,
) -> list[Solved]:
    """In these rows of the problem's table, or in these samples."""
    if isinstance(rows, range):
        rows = problem.rows.block(rows.start, rows.stop)
    elif isinstance(rows, np.ndarray):
        rows = problem.rows.take(rows[None])
    nodes, found = list(map(prices_of, problem.stages)), []
    program = problem.cached(Solved, lambda _: Program(arg for node in nodes for arg in node.args))
    values = program.forward(x[None], rows)
    for number, node in enumerate(nodes):
        args = by_scenario([values[arg] for arg in node.args])
        block = block_of(node)
        start = starts[number].unpacked(block.program.size) if starts else None
        cuts, own = block.solve(args, start, weights is not None)
        sums = None if weights is None or own.decisions is None else weights @ own.decisions
        found.append(Solved(cuts, own.endings, own.bases.packed(), sums))
    return found


def _summed(blocks: Sequence[Solved]) -> Array:
    return np.asarray(np.sum([each.decisions for each in blocks if each.decisions is not None], 0))


@dataclass(frozen=True)
class Pass:
    rows: ScenarioSet  # with each stage's cuts after the sources
    unserved: list[Indices]  # for each stage, the rows in which it is infeasible
    bases: list[list[PackedBases]]  # for each block and stage
    decisions: list[Array]  # the mean of each stage's, if they were asked for

    @property
    def served(self) -> bool:
        return not any(map(len, self.unserved))


class StageOracle:
    """On the problem's table, or on `rows`. `numbers` are their places in that table, if any."""

    def __init__(
        self, context: Context, rows: ScenarioSet | None = None, numbers: Indices | None = None
    ) -> None:
        self.context, self.problem, self.own_rows = context, context.problem, rows
        self.rows, self.numbers = rows or self.problem.rows, numbers
        self.live = self.rows.live
        self.size = sum(block_of(stage).program.size for stage in self.problem.stages)

    @property
    def cells(self) -> int:
        return len(self.live) * self.size

    @cached_property
    def _blocks(self) -> list[range]:
        count = len(self.live)
        least = max(LEAST_BLOCK, LEAST_WORK // self.size**2, LEAST_CELLS // self.size)
        most = max(LEAST_BLOCK, BLOCK_CELLS // (self.size + self.problem.width))
        blocks = min(BLOCKS, count // least)
        return spans(count, max(blocks - blocks % EVEN or blocks, -(-count // most)))

    def solve(self, x: Array, starts: list[list[PackedBases]], decide: bool = False) -> Pass:
        """`starts` are those of an earlier pass, or none."""
        weights = self.rows.probabilities(self.live) if decide else None
        blocks_and_bases = zip_longest(self._blocks, starts)
        tasks = [self._task(x, span, bases, weights) for span, bases in blocks_and_bases]
        answers = self.context.run_bundled(tasks, TASK_CELLS * len(tasks) // self.cells)
        parts, unserved, decisions = list(self.rows.parts), [], []
        for stage, blocks in zip(self.problem.stages, zip(*answers, strict=True), strict=True):
            endings = np.concatenate([each.endings for each in blocks])
            self._check(stage, endings)
            cuts = np.concatenate([each.cuts for each in blocks])
            if len(self.live) < self.rows.count:
                cuts = cuts[np.searchsorted(self.live, np.arange(self.rows.count)) % len(cuts)]
            parts.append((cuts, slice(None)))
            unserved.append(self.live[endings == Ending.INFEASIBLE])
            decisions.append(_summed(blocks))
        bases = [[each.bases for each in block] for block in answers]
        return Pass(replace(self.rows, parts=parts), unserved, bases, decisions)

    def decisions(self, x: Array, starts: list[list[PackedBases]], weights: Array) -> list[Array]:
        """Of each stage, summed with these weights, one for each live scenario."""
        tasks = []
        for span, bases in zip(self._blocks, starts, strict=True):
            if len(own := np.flatnonzero(weights[span.start : span.stop])):
                bases = [PackedBases(each.codes, each.index[own]) for each in bases]
                tasks.append(self._task(x, span.start + own, bases, weights))
        answers = self.context.run(tasks, here=len(tasks) == 1)
        return [_summed(blocks) for blocks in zip(*answers, strict=True)]

    def _task(
        self,
        x: Array,
        places: range | Indices,
        starts: list[PackedBases] | None,
        weights: Array | None,
    ) -> Callable[[Problem], list[Solved]]:
        """For these of the live scenarios."""
        picks = slice(places.start, places.stop) if isinstance(places, range) else places
        own = None if weights is None else weights[picks]
        task = partial(solve_stages, x=x, starts=starts, weights=own)
        if self.own_rows is not None:
            return partial(task, rows=self.rows.take(self.live[None, picks]))
        if isinstance(places, range) and len(self.live) == self.rows.count:
            return OnRows(partial(task, rows=places), places)
        return partial(task, rows=self.live[picks])

    def _check(self, stage: Node, endings: AnyArray) -> None:
        block = block_of(stage)
        for row in self.live[endings == Ending.UNBOUNDED][:1]:
            raise unbounded_stage(block, f" in {self.scenario(row)}")
        for row in self.live[endings == Ending.UNKNOWN][:1]:
            raise NumericalError(
                f"recourse.{shorten(block.name)}: no solution passed its check in "
                f"{self.scenario(row)}. Its numbers overflow or differ too much in size: rescale "
                "them, or lower its largest penalties."
            )

    def scenario(self, row: int) -> str:
        """For a message: its number if it has one, and its first values."""
        samples, parts = self.rows.take(np.array([[row]])), []
        for source, values in list(zip(self.problem.sources, samples, strict=True))[:SHOWN_SOURCES]:
            shown = [f"{value:.6g}" for value in values[0, 0, :SHOWN_VALUES]]
            text = ", ".join(shown + ["…"] * (source.size > SHOWN_VALUES))
            parts.append(f"{shorten(source.name)} = {f'[{text}]' if source.shape else text}")
        listed = ", ".join(parts + ["…"] * (len(samples) > SHOWN_SOURCES))
        if self.own_rows is not None and self.numbers is None:
            return f"the scenario {listed}"
        return f"scenario {1 + (row if self.numbers is None else self.numbers[row])} ({listed})"

    def feasibility_cuts(self, x: Array, found: Pass) -> tuple[Cuts, list[str]]:
        """Affine functions that are positive at x, and at most zero wherever every scenario has a
        second stage. Each is numbered by its place among the phrases that say where it is from."""
        cuts, reasons = Cuts(len(x)), list[str]()
        for number, (stage, rows) in enumerate(
            zip(self.problem.stages, found.unserved, strict=True)
        ):
            if not len(rows):
                continue
            misses, prices = shortfalls(self.problem, number, x, found.rows, rows)
            worst = np.argsort(-misses, kind="stable")
            kinds = prices[worst] @ np.cos(np.arange(prices.shape[1]))  # alike for equal prices
            worst = worst[np.sort(np.unique(kinds, return_index=True)[1])[:FEASIBILITY_CUTS]]
            moving = stage.args[0]
            program = Program([moving])
            values = program.forward(x[None], found.rows.take(rows[worst, None]))
            slopes = program.backward(values, {moving: prices[worst, None]}, len(x))
            places = len(reasons) + np.arange(len(worst))
            cuts.extend(cuts_at(x, places, misses[worst], compressed(slopes)))
            name = shorten(block_of(stage).name)
            reasons += [f"'{name}' in {self.scenario(row)}" for row in rows[worst].tolist()]
        return cuts, reasons


def shortfalls(
    problem: Problem, stage: int, x: Array, priced: ScenarioSet, rows: Indices
) -> tuple[Array, Array]:
    """The values at x of these rows' feasibility cuts, and their prices."""
    samples, moving = priced.take(rows[None]), problem.stages[stage].args[0]
    cuts = samples[len(problem.sources) + stage][0]
    needs = Program([moving]).forward(x[None], samples)[moving][0]
    return cuts[:, 0] + (cuts[:, 1:] * needs).sum(axis=1), cuts[:, 1:]


def subsample(context: Context, count: int, *stream: int) -> StageOracle:
    """On `count` draws from the problem's table, or on as many from its distributions."""
    problem, rng = context.problem, context.problem.rng(*stream)
    if not problem.finite:
        return StageOracle(context, problem.sample(rng, count))
    if problem.rows.count <= count:
        return StageOracle(context)
    numbers, times = np.unique(problem.pick_rows(rng.random(count)), return_counts=True)
    parts = [(each[0], slice(None)) for each in problem.rows.take(numbers[None])]
    return StageOracle(context, ScenarioSet(parts, len(numbers), times / count), numbers)
