"""A loss: for a point and a block of scenarios, values and weighted sums of subgradients.

An expression is one kind of loss, and a second stage another. Passes know nothing else of them, so
a kind needs only these two protocols, and a line in `loss_of`.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.program import Program
from tailbound.problem.model import Problem
from tailbound.problem.recourse.operations import prices_of, stages_in
from tailbound.problem.scenario_set import BLOCK_CELLS, ScenarioSet


class Outcomes(Protocol):
    """A loss's outputs at some points, in some scenarios."""

    @property
    def values(self) -> Mapping[Node, Array]:
        """Groups × scenarios × elements, for each output."""

    def subgradient(self, weights: Mapping[Node, Array]) -> Array:
        """For each group, Σ weight · ∂value over the scenarios and elements of these outputs."""


class Loss(Protocol):
    @property
    def width(self) -> int:
        """The numbers that one scenario takes to evaluate."""

    def shared(self, x: Array) -> Mapping[Node, Array]:
        """What does not depend on the scenario, to be passed to `at` for each block."""

    def at(
        self, x: Array, samples: Sequence[Array], shared: Mapping[Node, Array] | None = None
    ) -> Outcomes:
        """`x` is groups × variables, and each sample is groups × scenarios × size."""


@dataclass(frozen=True)
class _ExpressionOutcomes:
    values: dict[Node, Array]
    program: Program
    variables: int

    def subgradient(self, weights: Mapping[Node, Array]) -> Array:
        return self.program.backward(self.values, dict(weights), self.variables)


class ExpressionLoss:
    """A risk term among the outputs is read scenario by scenario, as its argument."""

    def __init__(self, outputs: Iterable[Node], known: Container[Node] = ()) -> None:
        self.program = Program(outputs, pointwise=True, known=known)
        self.width = self.program.width

    def shared(self, x: Array) -> Mapping[Node, Array]:
        return self.program.steady(x)

    def at(
        self, x: Array, samples: Sequence[Array], shared: Mapping[Node, Array] | None = None
    ) -> Outcomes:
        values = self.program.forward(x, samples, shared)
        return _ExpressionOutcomes(values, self.program, x.shape[1])


class SecondStageLoss:
    """An expression with second stages in it. Where the samples go on past the problem's sources,
    they hold each stage's prices at this point. Otherwise its programs are solved here."""

    def __init__(self, outputs: list[Node], problem: Problem) -> None:
        self.prices, self.sources = list(map(prices_of, problem.stages)), len(problem.sources)
        self.solving = ExpressionLoss(outputs)
        self.priced = ExpressionLoss(outputs, known=self.prices)
        self.width = self.priced.width

    def shared(self, x: Array) -> Mapping[Node, Array]:
        return self.priced.shared(x)

    def at(
        self, x: Array, samples: Sequence[Array], shared: Mapping[Node, Array] | None = None
    ) -> Outcomes:
        if len(samples) <= self.sources:
            return self.solving.at(x, samples, shared)
        known = dict(zip(self.prices, samples[self.sources :], strict=True))
        return self.priced.at(x, samples, {**(shared or {}), **known})


def loss_of(outputs: Iterable[Node], problem: Problem | None = None) -> Loss:
    outputs = list(outputs)
    if problem and problem.stages and stages_in(outputs):
        return SecondStageLoss(outputs, problem)
    return ExpressionLoss(outputs)


def losses_of(problem: Problem, rows: ScenarioSet, node: Node, x: Array) -> Array:
    """Rows × size. Where the rows hold the second stages' prices, no program is solved again."""
    loss = loss_of([node], problem)
    step = max(1, BLOCK_CELLS // max(loss.width, 1))
    blocks = (rows.block(at, at + step) for at in range(0, rows.count, step))
    return np.concatenate([loss.at(x[None], block).values[node][0] for block in blocks])
