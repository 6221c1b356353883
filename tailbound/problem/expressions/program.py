"""Evaluate and differentiate an expression graph with NumPy.

Every value has three axes: groups, scenarios and elements, each of length 1 where the value does
not depend on it. Groups (chains, or the rows of a Jacobian) get a gradient each, summed over
their scenarios.
"""

from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.errors import NumericalError
from tailbound.problem.expressions.node import (
    Constant,
    Decision,
    Leaf,
    Node,
    Random,
    Values,
    in_order,
    unknown,
)
from tailbound.problem.expressions.nonlinear import Tangent


class Program:
    """The steps that compute some roots. Risk terms are inputs or, `pointwise`, their arguments."""

    def __init__(
        self, roots: Iterable[Node], pointwise: bool = False, known: Container[Node] = ()
    ) -> None:
        self.nodes = in_order(roots, pointwise, known)
        self.width = sum(node.size for node in self.nodes if node.noise and node.args)
        self._steady = [node for node in self.nodes if not node.noise and not node.has_risk]

    def steady(self, x: Array) -> Values:
        """The values that do not depend on the scenario, to be reused for each block."""
        return forward(self._steady, x, (), {})

    def forward(
        self, x: Array, samples: Sequence[Array] = (), known: Mapping[Node, Array] | None = None
    ) -> Values:
        """`x` is groups × variables, and each sample is groups × scenarios × size."""
        return forward(self.nodes, x, samples, dict(known or {}))

    def backward(
        self,
        values: Values,
        seeds: Values,
        variables: int,
        tangents: Mapping[Node, Tangent] | None = None,
    ) -> Array:
        """For each group, the gradient of the sum of seed × value over all seeded nodes.

        `tangents` stand in for the operations of their nodes.
        """
        adjoints = dict(seeds)
        gradient = np.zeros((max(len(seed) for seed in seeds.values()), variables))
        with np.errstate(all="ignore"):
            for node in reversed(self.nodes):
                adjoint, op = (
                    adjoints.pop(node, None),
                    tangents.get(node, node.op) if tangents else node.op,
                )
                if adjoint is None:
                    continue
                if isinstance(op, Decision):
                    gradient[:, op.variable.span] += adjoint[:, 0]
                elif not isinstance(op, Leaf):
                    for position, arg in enumerate(op.followed(node.args)):
                        if arg.varies:
                            share = _fit(op.pull(node, position, adjoint, values), arg)
                            adjoints[arg] = adjoints[arg] + share if arg in adjoints else share
        return gradient

    def gradients(
        self, x: Array, samples: Sequence[Array], scenarios: Indices, elements: Indices
    ) -> Array:
        """Of its one root: a row for each pair of a scenario and an element, which is a group."""
        root = self.nodes[-1]
        values = self.forward(x[None], [each[0, scenarios, None] for each in samples])
        seed = np.zeros((len(elements), 1, root.size))
        seed[np.arange(len(elements)), 0, elements] = 1.0
        return self.backward(values, {root: seed}, len(x))

    def overflow(self, values: Values) -> NumericalError:
        """The error that names the first expression whose value is not finite, or the largest."""
        named = [node for node in self.nodes if node.origin and node in values]
        broken = [node for node in named if not np.isfinite(values[node]).all()]
        node = broken[0] if broken else max(named, key=lambda node: np.abs(values[node]).max())
        return NumericalError(
            f"{node.origin} overflows or is not a number. Rescale it, or bound its variables."
        )


def forward(nodes: list[Node], x: Array, samples: Sequence[Array], values: Values) -> Values:
    if not nodes:
        return values
    with np.errstate(all="ignore"):
        for node in nodes:
            if node in values:
                continue
            op = node.op
            if not isinstance(op, Leaf):
                values[node] = op.value([values[arg] for arg in node.args])
            elif isinstance(op, Decision):
                values[node] = x[:, None, op.variable.span]
            elif isinstance(op, Random):
                values[node] = samples[op.source]
            elif isinstance(op, Constant):
                values[node] = op.array.reshape(1, 1, -1)
            else:
                raise unknown(node)
    return values


def _fit(share: Array, arg: Node) -> Array:
    """Sum over the axes along which the argument was broadcast."""
    if not arg.noise and share.shape[1] > 1:
        tall = share.shape[2] > 1  # where a product is quicker than a sum
        share = np.ones((1, share.shape[1])) @ share if tall else np.add.reduce(share, 1)[:, None]
    if arg.size == 1 and share.shape[2] > 1:
        share = share @ np.ones((share.shape[2], 1))
    return share
