"""Risk terms with their distributions integrated out.

For h = m + bᵀξ, with uncorrelated ξ of mean 0 and variance 1,

    E h = m        E h² = m² + ‖b‖²        E exp h = exp(m + ‖b‖²/2)    if h is normal
    ρ(h) = m + ‖b‖ · ρ(T)/std(T)           if h has the law of T, normal or Student's, rescaled
    rms(h) = ‖(m, b)‖        entropic(h, a) = m + a‖b‖²/2    if h is normal

A mean also passes through sums, and through products of independent factors. Columns of the
table are held fixed in all this, so what remains of a mean may still be a mean over the table.
"""

import numpy as np

from tailbound.problem.exact.loadings import (
    Spread,
    centre_of,
    is_bell_shaped,
    spreads_of,
    student_deviation,
)
from tailbound.problem.exact.outcomes import sources_in
from tailbound.problem.expressions.linear import Multiply
from tailbound.problem.expressions.node import Node, Noise, Random, Refusal, in_order
from tailbound.problem.expressions.nonlinear import Elementwise
from tailbound.problem.language import Language
from tailbound.problem.model import ClosedForm, Term
from tailbound.problem.risk.entropy import Entropic
from tailbound.problem.risk.squares import RootMeanSquare
from tailbound.problem.sources import Law

SQUARE, EXP = Elementwise("square"), Elementwise("exp")


def integrated(graph: Language, term: Term) -> ClosedForm | Node:
    """The term in closed form, or else an equal term, which may be the term itself."""
    try:
        if isinstance(term.measure, RootMeanSquare | Entropic):
            return _two_moments(graph, term) or term.node
        if not term.measure.additive:
            return _location_and_scale(graph, term) or term.node
        twin = graph.make(term.measure, (same_mean(graph, term.loss),), term.node.shape)
    except Refusal:  # too large, or rounding has changed the sign of a weight
        return term.node
    kept = (twin.convex >= term.node.convex).all() and (twin.concave >= term.node.concave).all()
    return term.node if not kept else twin if twin.is_risk else ClosedForm(twin, twin)


def _location_and_scale(graph: Language, term: Term) -> ClosedForm | None:
    if term.loss.noise != Noise.AFFINE or (centre := centre_of(graph, term.loss)).noise:
        return None
    if not any(is_bell_shaped(graph.sources[k]) for k in sources_in([term.loss])):
        return None
    factors, deviations = [], []
    for spread in spreads_of(graph, term.loss):
        if spread.df is None or (standard := term.measure.of_standard(spread.df)) is None:
            return None
        factors.append(np.array(standard) / student_deviation(spread.df))
        deviations.append(graph.norm(spread.loadings, 2.0))
    deviation = _stacked(graph, deviations, term.loss)

    def shifted(factor: Node) -> Node:
        return graph.add_all([centre, graph.pair(Multiply(), factor, deviation)])

    value, threshold = (graph.const(k.reshape(term.loss.shape)) for k in np.array(factors).T)
    return ClosedForm(shifted(value), centre, graph.pair(Multiply(), threshold, deviation))


def _two_moments(graph: Language, term: Term) -> ClosedForm | None:
    if term.loss.noise != Noise.AFFINE or (centre := centre_of(graph, term.loss)).noise:
        return None
    spreads, measure = spreads_of(graph, term.loss), term.measure
    if isinstance(measure, Entropic):
        if any(spread.df != np.inf for spread in spreads):
            return None
        half = graph.pair(
            Multiply(), graph.number(measure.aversion / 2), _variance(graph, spreads, term.loss)
        )
        return ClosedForm(graph.add_all([centre, half]), centre)
    lengths = []
    for k, spread in enumerate(spreads):
        own = [] if measure.centred else [graph.take(centre, np.array([k % centre.size]))]
        lengths.append(graph.norm(graph.joined([*own, spread.loadings]), 2.0))
    return ClosedForm(_stacked(graph, lengths, term.loss), centre)


def _variance(graph: Language, spreads: list[Spread], like: Node) -> Node:
    return _stacked(graph, [graph.sum(graph.unary("square", s.loadings)) for s in spreads], like)


def _stacked(graph: Language, elements: list[Node], like: Node) -> Node:
    return graph.reshape(graph.stack(elements), like.shape) if like.shape else elements[0]


def same_mean(graph: Language, root: Node) -> Node:
    """An expression with the same mean, and as few distributions in it as these rules allow."""
    laws: dict[Node, frozenset[int]] = {}
    for node in in_order([root]):
        laws[node] = frozenset().union(*(laws[arg] for arg in node.args))
        if isinstance(node.op, Random) and isinstance(graph.sources[node.op.source], Law):
            laws[node] = frozenset([node.op.source])

    def passes(node: Node) -> bool:
        if not node.args or not node.operation.linear:
            return False
        return not (node.operation.product and laws[node.args[0]] & laws[node.args[1]])

    reached = {root}
    for node in reversed(laws):
        if node in reached and passes(node):
            reached.update(node.args)
    twins: dict[Node, Node] = {}
    for node in (node for node in laws if node in reached and laws[node]):
        try:
            twins[node] = graph.remake(node, twins) if passes(node) else _moment(graph, node)
        except Refusal:
            twins[node] = node
    return twins.get(root, root)


def _moment(graph: Language, node: Node) -> Node:
    if isinstance(node.op, Random):
        return centre_of(graph, node)
    if node.op not in (SQUARE, EXP) or (arg := node.args[0]).noise != Noise.AFFINE:
        return node
    centre, spreads = centre_of(graph, arg), spreads_of(graph, arg)
    variance = _variance(graph, spreads, arg)
    if node.op == SQUARE:
        return graph.add_all([graph.unary("square", centre), variance])
    if any(spread.df != np.inf for spread in spreads):
        return node
    half = graph.pair(Multiply(), graph.number(0.5), variance)
    return graph.unary("exp", graph.add_all([centre, half]))
