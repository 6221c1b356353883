"""The measures of second moments, weighted by probability:

rms(v) = √(E v²) = min over z > 0 of (z + E v²/z)/2 = max of Σ qₛ vₛ over Σ qₛ²/pₛ ≤ 1
std(v) = rms(v − E v)          variance(v) = E (v − E v)²
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.curvature import CONVEX, Curvature
from tailbound.problem.expressions.node import Args, Node, Values
from tailbound.problem.expressions.nonlinear import Elementwise
from tailbound.problem.intervals import Interval
from tailbound.problem.risk.mean import Mean
from tailbound.problem.risk.measure import FullMeasure

SIZE = Elementwise("abs")


@dataclass(frozen=True)
class RootMeanSquare(FullMeasure):
    name: ClassVar[str] = "rms"
    title: ClassVar[str] = "root mean square"
    parameters, single = ("value",), SIZE.name
    why_no_plan = "its subgradients on one sample have no bound near zero; its square has a plan"

    def attained(self, losses: Array, chances: Array) -> tuple[float, float, Array]:
        unit = float(np.abs(losses).max()) or 1.0
        value = unit * float(chances @ np.square(losses / unit)) ** 0.5
        return value, 0.0, chances * (losses / (value or 1.0))

    def on_batches(self, losses: Array) -> tuple[Array, Array]:
        count = losses.shape[1]
        values = np.hypot.reduce(losses, axis=1, initial=0.0) / count**0.5
        return values, losses / (count * (values + (values == 0)))[:, None]

    def admitted(self, shares: Array, chances: Array) -> tuple[Array, float]:
        return shares / max(1.0, float(shares @ (shares / chances)) ** 0.5), 0.0

    def above(self, excess: Array, margin: Array | float = 1.0) -> Array:
        z = np.maximum(margin, 1e-150)
        return np.asarray((z + excess * excess / z) / 2)

    def value(self, args: Sequence[Array]) -> Array:
        return SIZE.value(args)

    def pull(self, node: Node, position: int, adjoint: Array, values: Values) -> Array:
        return SIZE.pull(node, position, adjoint, values)

    def bounds(self, args: Args) -> Interval:
        return SIZE.bounds(args)

    def curvature(self, args: Args) -> Curvature:
        low, high = args[0].bounds
        return args[0].curvature.through(low >= 0, high <= 0).bent(CONVEX)

    def why_not_convex(self, args: Args) -> str:
        return "rms needs an argument that is affine, or convex and never negative, as pos(...) is"


@dataclass(frozen=True)
class StandardDeviation(RootMeanSquare):
    name, title, centred = "std", "standard deviation", True


@dataclass(frozen=True)
class Variance(Mean):
    name, title, centred, inner = "variance", "variance", True, "square"
