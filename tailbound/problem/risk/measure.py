"""What a risk measure supplies. No other code asks which measure it has.

A measure ρ sums up a loss h over the scenarios. It is known in two ways:

    dual form          ρ(h) = max over q in Q of Σ qₛ hₛ          for passes and cuts
    variational form   ρ(h) = min over u of u + k · E φ(h − u)    for chains and Newton steps

Any shares q in the dual set Q give a cut below ρ, and any threshold u a value above it.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.expressions.curvature import CONVEX, Curvature
from tailbound.problem.expressions.node import Args, Node, Operation, Values
from tailbound.problem.intervals import Interval


@dataclass(frozen=True)
class Weighting:
    """A measure's value, and the shares in its dual set that attain it."""

    value: float
    threshold: float  # the best u
    rows: Indices  # the scenarios that have a share
    shares: Array


class RiskMeasure(Operation):
    """As an operation it is read scenario by scenario, and then stands for its loss."""

    is_risk = True
    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]  # as the user writes them, with the loss first
    additive: ClassVar[bool] = False  # its shares are the probabilities, and it has no threshold
    when_maximised: ClassVar[str] = ""  # advice for a problem that is not convex because of it
    when_bounded_below: ClassVar[str] = ""
    atom: ClassVar[str] = ""  # φ as a function of the language, unless it is additive
    title: ClassVar[str]  # in a sentence

    @classmethod
    @abstractmethod
    def written(cls, *numbers: float) -> Self:
        """From the numbers after the loss. Raises a Refusal that says what is allowed."""

    @property
    def reported_level(self) -> float | None:
        return None

    @property
    @abstractmethod
    def tail(self) -> float:
        """The probability of the worst scenarios that decide the value. No share exceeds the
        scenario's probability divided by this."""

    @property
    def factor(self) -> float:
        """k of the variational form."""
        return 1 / self.tail

    @abstractmethod
    def weigh(self, losses: Array, probabilities: Array | None, count: int) -> Weighting:
        """Over `count` scenarios, of which `losses` holds at least the tail. With no
        probabilities they are equally likely."""

    def of_columns(self, losses: Array, probabilities: Array | None) -> Array:
        """The value for each column, of a table that holds every scenario."""
        return np.array([self.weigh(each, probabilities, len(each)).value for each in losses.T])

    @staticmethod
    @abstractmethod
    def disutility(excess: Any) -> Any:
        """φ. Like an atom's formulas, it must work on arrays and in a Numba kernel."""

    @staticmethod
    @abstractmethod
    def marginal(excess: Any) -> Any:
        """A subgradient of φ."""

    def of_standard(self, df: float) -> tuple[float, float] | None:
        """The value k and the best u for a loss T that has Student's law, or the normal one where
        `df` is infinite. Only for a measure with ρ(m + sT) = m + s·k for all m and s ≥ 0."""
        return None

    def warnings(self, text: str, scenarios: float | None) -> list[str]:
        """Of the term written as `text`, on a table of this effective size."""
        return []

    def value(self, args: Sequence[Array]) -> Array:
        return args[0]

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return adjoint

    def bounds(self, args: Args) -> Interval:
        return args[0].bounds

    def curvature(self, args: Args) -> Curvature:
        return args[0].curvature if self.additive else args[0].curvature.bent(CONVEX)

    def why_not_convex(self, args: Args) -> str:
        return f"{self.name} needs a convex loss"


def measure_of(node: Node) -> RiskMeasure:
    assert isinstance(node.op, RiskMeasure), "only a risk term has a measure"
    return node.op
