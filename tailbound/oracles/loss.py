"""A loss: for a point and a block of scenarios, values and weighted sums of subgradients.

An expression is one kind of loss. Passes and chains know nothing else of it, so another kind
needs only these two protocols, and a line in `loss_of`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from tailbound.arrays import Array
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.program import Program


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

    def __init__(self, outputs: Iterable[Node]) -> None:
        self.program = Program(outputs, pointwise=True)
        self.width = self.program.width

    def shared(self, x: Array) -> Mapping[Node, Array]:
        return self.program.steady(x)

    def at(
        self, x: Array, samples: Sequence[Array], shared: Mapping[Node, Array] | None = None
    ) -> Outcomes:
        values = self.program.forward(x, samples, shared)
        return _ExpressionOutcomes(values, self.program, x.shape[1])


def loss_of(outputs: Iterable[Node]) -> Loss:
    return ExpressionLoss(outputs)
