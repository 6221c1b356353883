"""Arrays as the figures of a result or an evaluation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tailbound.arrays import Array
from tailbound.problem.expressions.linear import Add
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.program import Program
from tailbound.problem.functions import Definition
from tailbound.problem.labels import Labels
from tailbound.results import Histogram

BINS = 40
NUDGE = 1e-8  # of each input, to see how far a value moves
NUDGES = 4
LEAST_SIZE = 1e-3  # of a variable at zero, beside the largest
ROUNDING = 1e-14  # of its sensitivity and its terms: a smaller value is zero


def figure(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def figures_of(values: Array, shape: tuple[int, ...]) -> Any:
    if len(shape) == 2:
        return [figures_of(row, shape[1:]) for row in values.reshape(shape)]
    return [figure(value) for value in values.tolist()] if shape else figure(values.item())


def labels_of(
    axes: list[Labels | None], dimension: int, shape: tuple[int, ...]
) -> list[str] | None:
    labels = axes[dimension] if dimension < min(len(axes), len(shape)) else None
    return list(labels) if labels and len(labels) == shape[dimension] else None


def defined_labels(defined: dict[str, Definition], dimension: int) -> dict[str, list[str]]:
    found = {name: labels_of(d.labels, dimension, d.node.shape) for name, d in defined.items()}
    return {name: labels for name, labels in found.items() if labels}


def histogram_of(losses: Array, weights: Array) -> Histogram | None:
    losses, weights = losses[weights > 0], weights[weights > 0]
    if not (size := np.abs(losses).max()) < 1e300:
        return None
    pad = 0.5 if size < 1e-290 else 0.0 if np.ptp(losses) > 1e-9 * size else 0.05 * abs(losses[0])
    edges = np.linspace(losses.min() - pad, losses.max() + pad, BINS + 1)
    return Histogram(
        edges=edges.tolist(), probabilities=np.histogram(losses, edges, weights=weights)[0].tolist()
    )


def sensitivities(
    nodes: Sequence[Node],
    x: Array,
    terms: Mapping[Node, Array],
    sizes: Mapping[Node, Array],
) -> dict[Node, Array]:
    """About the size of the products that each value adds up, which decides its rounding: how far
    it moves, per share by which the variables and risk terms move. `sizes` are the terms'."""
    rng, program = np.random.default_rng(0), Program(nodes)

    def nudged(value: Array, size: Array) -> Array:
        moves = NUDGE * size * rng.standard_normal((NUDGES, value.size))
        return np.vstack([value, value + moves])

    known = {term: nudged(value, sizes[term])[:, None] for term, value in terms.items()}
    points = nudged(x, np.abs(x) + LEAST_SIZE * min(1.0, np.abs(x).max()))
    values = program.forward(points, (), known)
    with np.errstate(invalid="ignore"):
        moved = {node: np.abs(values[node] - values[node][:1])[:, 0] for node in nodes}
    return {node: np.fmax.reduce(each) / NUDGE for node, each in moved.items()}


def defined_figures(
    defined: Mapping[str, Definition], x: Array, terms: Mapping[Node, Array]
) -> dict[str, Any]:
    """What is left of terms that cancel is zero."""
    nodes = [each.node for each in defined.values()]
    known = {term: value.reshape(1, 1, -1) for term, value in terms.items()}
    values = Program(nodes).forward(x[None], (), known)
    sizes = sensitivities(nodes, x, terms, {term: np.abs(value) for term, value in terms.items()})
    found = {}
    for name, node in zip(defined, nodes, strict=True):
        value = values[node][0, 0]
        added = sum(np.abs(values[arg][0, 0]) for arg in node.args if isinstance(node.op, Add))
        noise = np.abs(value) < ROUNDING * (sizes[node] + added)
        found[name] = figures_of(np.where(noise, 0.0, value), node.shape)
    return found
