"""An expression that is affine in independent distributions, as  centre + loadings · noise.

The loadings are its derivatives by the random values. They are expressions in the variables,
found by one reverse sweep for each element.
"""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.distributions import Elliptical, Univariate
from tailbound.problem.expressions.linear import (
    Add,
    Dot,
    MatVec,
    Multiply,
    RunningSum,
    Sum,
    Take,
    selection,
)
from tailbound.problem.expressions.node import Node, Random, Refusal, in_order, unknown
from tailbound.problem.language import Language
from tailbound.problem.sources import Law, Source

MOST_ELEMENTS = 256  # of an expression; each takes a sweep, and a norm of its own


@dataclass(frozen=True)
class Spread:
    """The random part of one element is `loadings` · ξ, for uncorrelated ξ of variance 1."""

    loadings: Node
    df: float | None  # of that sum's Student law; infinite if it is normal, and None if neither


def centre_of(graph: Language, root: Node) -> Node:
    """With each distribution at its mean. Columns of the table stay."""
    twins: dict[Node, Node] = {}
    for node in in_order([root]):
        if isinstance(node.op, Random):
            source = graph.sources[node.op.source]
            if isinstance(source, Law):
                if source.mean is None:
                    raise Refusal("has no known mean")
                twins[node] = graph.const(source.mean.reshape(node.shape), ("mean of", node))
        elif node.noise:
            twins[node] = graph.remake(node, twins)
    return twins.get(root, root)


def spreads_of(graph: Language, root: Node) -> list[Spread]:
    if root.size > MOST_ELEMENTS:
        raise Refusal("has too many elements for a closed form")
    units = np.eye(root.size)
    return [_spread(graph, root, graph.const(unit.reshape(_flat(root)))) for unit in units]


def _spread(graph: Language, root: Node, seed: Node) -> Spread:
    adjoints, parts = {root: seed}, []
    laws: list[float | None] = []  # of each independent summand
    for node in reversed(in_order([root])):
        if node not in adjoints:
            continue
        if isinstance(node.op, Random):
            source = graph.sources[node.op.source]
            if isinstance(source, Law):
                parts.append(_standardised(graph, source, adjoints[node]))
                laws += _laws(source, np.flatnonzero(adjoints[node].bounds.magnitude))
            continue
        for position, arg in enumerate(node.args):
            if arg.noise:
                share = _pulled(graph, node, position, adjoints[node])
                adjoints[arg] = graph.add_all([adjoints[arg], share]) if arg in adjoints else share
    df = np.inf if set(laws) <= {np.inf} else laws[0] if len(laws) == 1 else None
    return Spread(graph.joined(parts) if len(parts) > 1 else [*parts, graph.number(0.0)][0], df)


def _pulled(graph: Language, node: Node, position: int, adjoint: Node) -> Node:
    """Adjoints are flat."""
    arg, other = node.args[position], node.args[-1 - position]
    match node.op:
        case Add() | Sum():
            share = adjoint
        case Multiply() | Dot():
            share = graph.pair(Multiply(), adjoint, graph.flat(other))
        case MatVec(matrix):
            share = graph.matmul(graph.const(matrix.T, ("transpose", node)), adjoint)
        case Take(indices):
            share = graph.through(selection(indices, arg.size).T.tocsr(), adjoint, (arg.size,))
        case RunningSum() as op:
            share = graph.make(op.transposed, (adjoint,), adjoint.shape)
        case _:
            raise unknown(node)
    if arg.size == 1:
        share = graph.sum(share)
    if share.shape == _flat(arg):
        return share
    return graph.make(Take(np.zeros(arg.size, np.intp)), (share,), _flat(arg))


def _flat(node: Node) -> tuple[int, ...]:
    return (node.size,) if node.shape else ()


def _standardised(graph: Language, source: Law, adjoint: Node) -> Node:
    if isinstance(source, Elliptical):
        factor: Array = source.factor * student_deviation(source.df or np.inf)
        return graph.matmul(graph.const(factor, ("factor", source)), adjoint)
    if isinstance(source, Univariate) and source.deviation is not None:
        return graph.pair(Multiply(), graph.const(source.deviation.reshape(adjoint.shape)), adjoint)
    raise Refusal("has no known variance")


def is_bell_shaped(source: Source) -> bool:
    """Normal or Student's."""
    univariate = isinstance(source, Univariate) and source.family in ("norm", "t")
    return univariate or isinstance(source, Elliptical)


def _laws(source: Law, used: Indices) -> list[float | None]:
    if isinstance(source, Elliptical):
        return [source.df or np.inf] if len(used) else []
    if isinstance(source, Univariate) and source.family == "t":
        return list(source.shapes[0][used])
    normal = isinstance(source, Univariate) and source.family == "norm"
    return [np.inf if normal else None] * len(used)


def student_deviation(df: float) -> float:
    """√(df/(df − 2)), which is 1 for the normal law."""
    return float((1 - 2 / df) ** -0.5)
