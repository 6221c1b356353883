"""An affine function below an expression, from a tangent to each of its nonlinear operations.

Replacing an operation f by a tangent ℓ changes the whole by Σ adjoint · (f − ℓ). That is never
negative if each adjoint has the sign of its operation's curvature, which is checked. A tangent may
touch anywhere, and at a kink it may have any slope of the subdifferential: hints choose them. So a
wrong hint makes the minorant weak, but never false.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.node import Node, Values
from tailbound.problem.expressions.nonlinear import Nonlinear, Tangent
from tailbound.problem.expressions.program import Program, forward


@dataclass(frozen=True)
class Minorant:
    """offset + slope @ x. The other two bound the terms that were summed to make each."""

    offset: float
    slope: Array
    size: float
    gross: Array

    @classmethod
    def through(cls, x: Array, value: float, slope: Array, size: float = 0.0) -> "Minorant":
        size = max(size, abs(value)) + float(np.abs(slope) @ np.abs(x))
        return cls(value - float(slope @ x), slope, size, np.abs(slope))

    def plus(self, other: "Minorant") -> "Minorant":
        offset, size = self.offset + other.offset, self.size + other.size
        return Minorant(offset, self.slope + other.slope, size, self.gross + other.gross)


def minorant_of(
    root: Node, x: Array, samples: Sequence[Array], weights: Array, hints: Mapping[Node, Array]
) -> Minorant:
    """Of Σ weights · root over scenarios and elements. It is NaN if a sign is wrong."""
    program, tangents = Program([root]), dict[Node, Tangent]()
    values: Values = {}
    with np.errstate(all="ignore"):
        for node in program.nodes:
            if node.varies and isinstance(node.op, Nonlinear):
                args = [values[arg] for arg in node.args]
                tangents[node] = node.op.tangent(node, args, hints.get(node))
                values[node] = tangents[node].value(args)
            else:
                forward([node], x[None], samples, values)
        slope = program.backward(values, {root: weights[None]}, len(x), tangents)[0]
        terms = np.where(weights != 0, weights * values[root][0], 0.0)
    return Minorant.through(x, float(terms.sum()), slope, float(np.abs(terms).sum()))
