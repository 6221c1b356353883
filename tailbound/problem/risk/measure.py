"""What a risk measure supplies. Other code asks only which family it belongs to.

A measure ρ sums up a loss h over the scenarios. It is known in two ways:

    dual form          ρ(h) = max over q in Q of Σ qₛ hₛ − penalty(q)     for passes and bounds
    variational form   ρ(h) = min over u of u + E φ(h − u)                for chains and samples

Any shares q in the dual set Q give a cut below ρ, and any threshold u a value above it.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.expressions.curvature import CONVEX, Curvature
from tailbound.problem.expressions.node import Args, Node, Operation, Refusal, Values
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
    title: ClassVar[str]  # in a sentence
    parameters: ClassVar[tuple[str, ...]]  # as the user writes them, with the loss first
    additive: ClassVar[bool] = False  # its shares are the probabilities, and it has no threshold
    banded: ClassVar[bool] = False  # Q is Σ qₛ = 1 with 0 ≤ qₛ ≤ pₛ/tail, and has no penalty
    centred: ClassVar[bool] = False  # it is of the loss less its mean
    inner: ClassVar[str] = ""  # a function of the language that is applied to the loss first
    single: ClassVar[str] = ""  # the function that it is of a certain loss, if not the identity
    when_maximised: ClassVar[str] = ""  # advice for a problem that is not convex because of it
    when_bounded_below: ClassVar[str] = ""
    why_no_plan: ClassVar[str] = ""  # if the theorem does not cover it

    @classmethod
    def written(cls, *numbers: float) -> "RiskMeasure":
        """From the numbers after the loss. Raises a Refusal that says what is allowed."""
        return cls()

    @property
    def reported_level(self) -> float | None:
        return None

    @property
    def tail(self) -> float:
        """The probability of the worst scenarios that decide the value."""
        return 1.0

    @property
    def factor(self) -> float:
        """The number k that φ takes."""
        return 1 / self.tail

    @abstractmethod
    def weigh(self, losses: Array, probabilities: Array | None, count: int) -> Weighting:
        """Over `count` scenarios, of which `losses` holds at least the tail. With no
        probabilities they are equally likely."""

    def of_columns(self, losses: Array, probabilities: Array | None) -> Array:
        """The value for each column, of a table that holds every scenario."""
        return np.array([self.weigh(each, probabilities, len(each)).value for each in losses.T])

    def on_batches(self, losses: Array) -> tuple[Array, Array]:
        """The values and their shares, as if each group's scenarios were all that there are."""
        groups, count, size = losses.shape
        values, shares = np.empty((groups, size)), np.zeros(losses.shape)
        for group, element in np.ndindex(groups, size):
            found = self.weigh(losses[group, :, element], None, count)
            values[group, element], shares[group, found.rows, element] = found.value, found.shares
        return values, shares

    @staticmethod
    def disutility(excess: Any, k: float) -> Any:
        """φ. Like an atom's formulas, it must work on arrays and in a Numba kernel."""
        return np.maximum(excess, 0.0) * k

    @staticmethod
    def marginal(excess: Any, k: float) -> Any:
        """A subgradient of φ."""
        return (excess >= 0) * k

    def above(self, excess: Array, margin: Array | float = 1.0) -> Array:
        """φ, where it also depends on the `margin` of an earlier value over its threshold."""
        return np.asarray(self.disutility(excess, self.factor))

    def effect(self, excess: Array, margin: Array | float = 1.0) -> Array:
        """|φ(excess) − φ(0)|: how much a scenario counts."""
        return np.abs(self.above(excess, margin) - self.above(np.zeros(1), margin))

    def why_not_sampled(self, loss: Node) -> str:
        """Why samples cannot bound it, and what to do instead."""
        return ""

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


class FullMeasure(RiskMeasure):
    """One in whose value every scenario may have a share, so that none can be left out."""

    def weigh(self, losses: Array, probabilities: Array | None, count: int) -> Weighting:
        rows = np.arange(len(losses)) if probabilities is None else np.flatnonzero(probabilities)
        chances = np.full(len(rows), 1 / count) if probabilities is None else probabilities[rows]
        losses = losses if len(rows) == len(losses) else losses[rows]
        if not np.isfinite(losses).all():
            return Weighting(np.nan, np.nan, rows, np.full(len(rows), np.nan))
        value, threshold, shares = self.attained(losses, chances)
        return Weighting(value, threshold, rows, shares)

    @abstractmethod
    def attained(self, losses: Array, chances: Array) -> tuple[float, float, Array]:
        """The value, the threshold and the shares, for positive probabilities."""

    @abstractmethod
    def admitted(self, shares: Array, chances: Array) -> tuple[Array, float]:
        """Shares in Q that are near these, and at least their penalty."""


def checked_level(level: float) -> float:
    if 1 < level < 100:
        raise Refusal(f"has level {level:g}, but a level is a fraction: write {level / 100:g}")
    if not 0 <= level < 1:
        raise Refusal(f"has level {level:g}, but a level is at least 0 and below 1, such as 0.95")
    return level


def measure_of(node: Node) -> RiskMeasure:
    assert isinstance(node.op, RiskMeasure), "only a risk term has a measure"
    return node.op
