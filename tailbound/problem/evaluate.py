"""Evaluate and differentiate an expression graph with NumPy.

Every value has three axes: groups, scenarios and elements, each of length 1 where the value does
not depend on it. Groups (chains, or the rows of a Jacobian) get a gradient each, summed over
their scenarios.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import NumericalError
from tailbound.problem.atoms import CHOICES, ELEMENTWISE, REDUCTIONS
from tailbound.problem.node import RISKS, Node, in_order

Values = dict[Node, Array]


class Program:
    """The steps that compute some roots. Risk terms are inputs or, `pointwise`, their arguments."""

    def __init__(self, roots: Iterable[Node], pointwise: bool = False) -> None:
        self.nodes = in_order(roots, () if pointwise else RISKS)
        self.width = sum(node.size for node in self.nodes if node.noise and node.args)
        self._steady = [node for node in self.nodes if not node.noise and not node.has_risk]

    def steady(self, x: Array) -> Values:
        """The values that do not depend on the scenario, to be reused for each block."""
        return _forward(self._steady, x, (), {})

    def forward(
        self, x: Array, samples: Sequence[Array] = (), known: Mapping[Node, Array] | None = None
    ) -> Values:
        """`x` is groups × variables, and each sample is groups × scenarios × size."""
        return _forward(self.nodes, x, samples, dict(known or {}))

    def backward(self, values: Values, seeds: Values, variables: int) -> Array:
        """For each group, the gradient of the sum of seed × value over all seeded nodes."""
        adjoints = dict(seeds)
        gradient = np.zeros((max(len(seed) for seed in seeds.values()), variables))
        with np.errstate(all="ignore"):
            for node in reversed(self.nodes):
                adjoint = adjoints.pop(node, None)
                if adjoint is None:
                    continue
                if node.op == "variable":
                    gradient[:, node.data.span] += adjoint[:, 0]
                for position, arg in enumerate(node.args[:1] if node.op == "quad" else node.args):
                    if arg.varies:
                        share = _fit(_pull(node, position, adjoint, values), arg)
                        adjoints[arg] = adjoints[arg] + share if arg in adjoints else share
        return gradient

    def overflow(self, values: Values) -> NumericalError:
        """The error that names the first expression whose value is not finite, or the largest."""
        named = [node for node in self.nodes if node.origin and node in values]
        broken = [node for node in named if not np.isfinite(values[node]).all()]
        node = broken[0] if broken else max(named, key=lambda node: np.abs(values[node]).max())
        return NumericalError(
            f"{node.origin} overflows or is not a number. Rescale it, or bound its variables."
        )


def _forward(nodes: list[Node], x: Array, samples: Sequence[Array], values: Values) -> Values:
    with np.errstate(all="ignore"):
        for node in nodes:
            if node in values:
                continue
            if node.op == "variable":
                values[node] = x[:, None, node.data.span]
            elif node.op == "random":
                values[node] = samples[node.data]
            elif node.op == "const":
                values[node] = node.data.reshape(1, 1, -1)
            else:
                values[node] = apply(node.op, node.data, [values[arg] for arg in node.args])
    return values


def apply(op: str, data: object, args: Sequence[Array]) -> Array:
    a, b = args[0], args[-1]
    result: Array
    if op == "add":
        result = a + b
    elif op == "mul":
        result = a * b
    elif op in ("dot", "quad"):
        result = _dot(a, b)
    elif op == "sum":
        result = a @ np.ones((a.shape[-1], 1))
    elif op == "matvec":
        result = _product(a, np.asarray(data).T)
    elif op == "take":
        result = a[..., np.asarray(data)]
    elif op in ELEMENTWISE:
        result = ELEMENTWISE[op].value(a, data)
    elif op in CHOICES:
        result = CHOICES[op].value(a, b)
    elif op in REDUCTIONS:
        result = REDUCTIONS[op].value(a, float(np.asarray(data)))
    else:  # a risk term, read scenario by scenario
        result = a
    return result


def _dot(a: Array, b: Array) -> Array:
    if a.shape[1] == 1:
        a, b = b, a
    if b.shape[1] == 1:
        return a @ b.transpose(0, 2, 1)
    return np.asarray(np.einsum("...i,...i", a, b)[..., None])


def _product(a: Array, matrix: Array) -> Array:
    return (a.reshape(-1, a.shape[-1]) @ matrix).reshape(*a.shape[:2], -1)


def _pull(node: Node, position: int, adjoint: Array, values: Values) -> Array:
    """The adjoint of one argument, before it is summed over what was broadcast."""
    op, arg = node.op, node.args[position]
    a, other = values[arg], values[node.args[-1 - position]]
    if op == "add":
        return adjoint
    if op in ("dot", "mul"):
        if not arg.noise and adjoint.shape[1] == other.shape[1] > 1:
            if adjoint.shape[2] == 1:
                return adjoint.transpose(0, 2, 1) @ other
            if other.shape[2] == 1:
                return other.transpose(0, 2, 1) @ adjoint
        return adjoint * other
    if op == "quad":
        return 2.0 * adjoint * other
    if op == "sum":
        return np.broadcast_to(adjoint, (*adjoint.shape[:2], arg.size))
    if op == "matvec":
        return _product(adjoint, node.data)
    if op == "take":
        share = np.zeros((*adjoint.shape[:2], arg.size))
        if len(node.data) == 1:
            share[..., node.data] = adjoint
        else:
            np.add.at(share.T, node.data, adjoint.T)
        return share
    if op in ELEMENTWISE:
        slope = ELEMENTWISE[op].slope(a, node.data)
    elif op in CHOICES:
        first = CHOICES[op].picks_first(*(values[each] for each in node.args))
        slope = 1.0 - first if position else first
    else:
        slope = REDUCTIONS[op].slope(a, values[node], node.data)
        if REDUCTIONS[op].shares:
            slope = slope / slope.sum(axis=-1, keepdims=True)
    return np.asarray(adjoint * slope)


def _fit(share: Array, arg: Node) -> Array:
    if not arg.noise and share.shape[1] > 1:
        share = np.ones((1, share.shape[1])) @ share
    if arg.size == 1 and share.shape[2] > 1:
        share = share @ np.ones((share.shape[2], 1))
    return share
