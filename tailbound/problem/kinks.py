"""Sums in which a convex kink outweighs a concave one on the same affine expression.

To buy the shortfall at 238 and sell the surplus at 170 costs

    238 pos(200 − y) − 170 pos(y − 200)  =  68 pos(200 − y) − 170 (y − 200)

The usual rules refuse the left side and accept the right. Each of pos, abs, maximum and minimum is
an affine part plus a multiple of pos(z). If z = λz₀, then pos(z) = |λ| pos(z₀), plus z if λ < 0.
So the kinks on multiples of one z₀ add up to one, and only its sign matters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import pairwise

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.expressions.linear import Multiply, selection
from tailbound.problem.expressions.node import Node, Refusal, in_order
from tailbound.problem.expressions.nonlinear import Choice, Elementwise
from tailbound.problem.language import Language
from tailbound.problem.polynomials import ONE, Atoms, Polynomial, expands, gathered, node_of
from tailbound.problem.risk.mean import Mean
from tailbound.problem.shaping import common_shape

SAME_BITS = 44  # of the coefficients of two expressions that count as multiples of each other
SECOND_STAGE = (
    "If the cost is the best of what can be done once the scenario is known, such as buying and "
    "selling within limits, write those decisions as a second stage under `recourse`"
)
NO_NET = (
    "is not convex or concave, even with its kinks netted out. In a cost each must bend upward: "
    "the price for selling a surplus may not exceed that for buying a shortfall, in any scenario"
)


@dataclass(frozen=True)
class Kink:
    """base + slope · z + jump · pos(z)"""

    base: Node
    slope: float
    jump: float
    z: Node


def is_kink(node: Node) -> bool:
    op = node.op
    kinked = isinstance(op, Choice) or (isinstance(op, Elementwise) and op.atom.bend is None)
    return kinked and node.varies and not node.has_risk and all(a.affine.all() for a in node.args)


def _kink(graph: Language, node: Node) -> Kink:
    if isinstance(op := node.op, Elementwise):
        below, above = op.atom.slope(np.array([-1.0, 1.0]), op.parameter)
        return Kink(graph.number(0.0), below, above - below, node.args[0])
    a, b = node.args  # max(a, b) = b + pos(a − b), and min(a, b) = a − pos(a − b)
    z = graph.add_all([a, graph.negate(b)])
    return Kink(b, 0.0, 1.0, z) if op == Choice("maximum") else Kink(a, 0.0, -1.0, z)


def netted_sum(graph: Language, terms: Sequence[Node]) -> Node:
    """Of terms that the usual rules cannot add, though they may net out."""
    shape = common_shape(*terms)
    means = [term for term in terms if _only_means(term)]
    if len(means) > 1 and not any(term.noise for term in terms):
        inner = netted_sum(graph, [_without_means(graph, term) for term in means])
        terms = [graph.make(Mean(), (inner,), inner.shape), *(t for t in terms if t not in means)]
    netting = _Netting(graph, [graph.broadcast(graph.dense(term), shape) for term in terms])
    try:
        if not netting.shared:
            return graph.add_all(terms)
        return graph.add_all([*map(netting.without_kinks, terms), netting.net(shape)])
    except Refusal as refusal:
        if "not convex" not in str(refusal) or not netting.kinks:
            raise
        raise Refusal(f"{NO_NET if netting.shared else refusal}. {SECOND_STAGE}") from None


def _only_means(term: Node) -> bool:
    """Whether it is linear in some means, and has no other risk term."""
    outer = [node for node in in_order([term], inside_risks=False) if node.has_risk]
    return bool(outer) and all(node.op == Mean() or node.operation.linear for node in outer)


def _without_means(graph: Language, root: Node) -> Node:
    twins: dict[Node, Node] = {}
    for node in (node for node in in_order([root], inside_risks=False) if node.has_risk):
        twins[node] = node.args[0] if node.is_risk else graph.remake(node, twins)
    return twins[root]


class _Netting:
    """Arrays run over the elements of all kinks, end to end."""

    def __init__(self, graph: Language, terms: list[Node]) -> None:
        self.graph, self.atoms = graph, Atoms()
        self.has_kinks: Callable[[Node], bool] = cache(self._has_kinks)
        self.without_kinks: Callable[[Node], Node] = cache(self._without_kinks)
        expand = self.atoms.expander(lambda node: not node.varies or self.has_kinks(node))
        self.total = reduce(Polynomial.plus, map(expand, terms))
        self.kinks = {node: _kink(graph, node) for node in self.atoms.firsts if is_kink(node)}
        sizes = [node.size for node in self.kinks]
        self.starts = dict(zip(self.kinks, np.cumsum([0, *sizes]).tolist(), strict=False))
        self.leaders, self.ratios = self._matched()
        self.shared = bool((self.leaders != np.arange(len(self.leaders))).any())

    def _has_kinks(self, node: Node) -> bool:
        """That only linear operations stand above."""
        return is_kink(node) or (expands(node) and any(map(self.has_kinks, node.args)))

    def _matched(self) -> tuple[Indices, Array]:
        """For each z, the first z₀ of which it is a multiple, and λ."""
        expand, firsts, leaders, leads = Atoms().expander(), dict[object, int](), list[int](), []
        for kink in self.kinks.values():
            z = expand(kink.z)
            ends = np.searchsorted(z.rows, np.arange(z.size + 1))
            for start, stop in pairwise(ends):
                leads.append(z.weights[start] if stop > start else 1.0)
                digits, powers = np.frexp(z.weights[start:stop] / leads[-1])
                rounded = np.ldexp(np.round(digits * 2.0**SAME_BITS), powers)
                atoms = z.atoms[start:stop]
                key = (
                    rounded.tobytes(),
                    atoms[atoms != ONE].tobytes(),
                    atoms.astype(bool).sum(axis=1).tobytes(),
                )
                leaders.append(firsts.setdefault(key, len(leaders)))
        return np.array(leaders, np.intp), np.array(leads) / np.array(leads)[leaders]

    def _without_kinks(self, node: Node) -> Node:
        """With only the affine part of each."""
        graph = self.graph
        if not self.has_kinks(node):
            return node
        if (kink := self.kinks.get(node)) is None:
            return graph.remake(node, {arg: self.without_kinks(arg) for arg in node.args})
        turned = self.ratios[self.starts[node] :][: node.size] < 0
        slopes = graph.const((kink.slope + kink.jump * turned).reshape(node.shape))
        if not slopes.array.any():
            return graph.add_all([kink.base, slopes])
        return graph.add_all([kink.base, graph.pair(Multiply(), slopes, kink.z)])

    def net(self, shape: tuple[int, ...]) -> Node:
        """Σ coefficient · pos(z₀), with one term for each z₀ in each element of the sum."""
        graph, total, count = self.graph, self.total, len(self.leaders)
        places, jumps = np.full(self.atoms.count, -1), np.zeros(count)
        for node, kink in self.kinks.items():
            own = self.starts[node] + np.arange(node.size)
            places[self.atoms.of(node).atoms[:, 0]], jumps[own] = own, kink.jump
        total = total.picked(np.flatnonzero(places[total.atoms].max(axis=1) >= 0))
        which = places[total.atoms].max(axis=1)
        pairs, groups = np.unique(total.rows * count + self.leaders[which], return_inverse=True)
        weights = total.weights * jumps[which] * np.abs(self.ratios[which])
        factors = np.where(places[total.atoms] >= 0, ONE, total.atoms)
        coefficients = Polynomial(len(pairs), groups, weights, factors).merged()
        if not len(coefficients.rows):
            return graph.const(np.zeros(shape))
        hinges = graph.unary(
            "pos", gathered(graph, self.starts, pairs % count, lambda n: self.kinks[n].z)
        )
        terms = graph.pair(Multiply(), node_of(graph, self.atoms, coefficients), hinges)
        if total.size == 1:
            return graph.reshape(graph.sum(terms), shape)
        if np.array_equal(pairs // count, np.arange(total.size)):
            return graph.reshape(terms, shape)
        return graph.through(selection(pairs // count, total.size).T.tocsr(), terms, shape)
