"""Risk terms inside convex functions, in epigraph form.

Each such term ρ gets a hidden variable t that stands in for it, and a hidden row ρ − t ≤ 0 (or
t − ρ ≤ 0 if it is concave, or both if it is affine). The functions are monotone in t, so the
optimum is the same. Every point is measured with t = ρ, and so as the user wrote it.
"""

from dataclasses import replace

import numpy as np

from tailbound.arrays import Indices
from tailbound.problem.expressions.linear import Multiply, Take
from tailbound.problem.expressions.node import Node, in_order
from tailbound.problem.functions import Epigraphs, Function, Functions, risks_in, substituted
from tailbound.problem.language import Language
from tailbound.problem.sets import Domain, hidden_variable


def with_epigraphs(
    graph: Language, functions: Functions, domain: Domain
) -> tuple[Functions, Domain]:
    outer = [
        node
        for node in in_order(functions.roots, inside_risks=False)
        if node.has_risk and not node.is_risk and not node.operation.linear
    ]
    if not outer:
        return functions, domain
    variables, twins = list(domain.variables), dict[Node, Node]()
    for risk in (risks := risks_in(outer)):
        variables.append(hidden_variable(variables[-1].span.stop, risk.shape, risk.bounds))
        twins[risk] = graph.variable(variables[-1])
    for node in in_order(outer, inside_risks=False):
        if node.has_risk and not node.is_risk:
            twins[node] = graph.remake(node, twins)
    functions = substituted(graph, functions, {node: twins[node] for node in outer})
    for risk, variable in zip(risks, variables[len(domain.variables) :], strict=True):
        for equal in (False, True):
            if len(elements := np.flatnonzero(risk.affine == equal)):
                columns = variable.span.start + elements
                functions = _with_rows(graph, functions, (risk, twins[risk]), elements, columns)
    return functions, Domain(variables)


def _with_rows(
    graph: Language,
    functions: Functions,
    pair: tuple[Node, Node],
    elements: Indices,
    columns: Indices,
) -> Functions:
    """For these elements of a term and of its variable, which are all affine or all curved."""
    text, equal = functions.risk_texts.get(pair[0], pair[0].origin), pair[0].affine[elements[0]]
    signs = np.where(pair[0].convex[elements], 1.0, -1.0)
    term, variable = (graph.make(Take(elements), (node,), elements.shape) for node in pair)
    node = graph.pair(Multiply(), graph.const(signs), graph.add_all([term, graph.negate(variable)]))
    first = sum(root.size for root in functions.roots)
    rows = slice(first, first + len(elements))
    mirror = slice(rows.stop, rows.stop + len(elements)) if equal else None
    function = Function(text, node, rows, mirror, [term, variable], [], hidden=True)
    before = functions.epigraphs
    return replace(
        functions,
        constraints=[*functions.constraints, function],
        roots=[*functions.roots, node, *([graph.negate(node)] if equal else [])],
        epigraphs=Epigraphs(
            np.append(before.columns, columns),
            np.append(before.rows, np.arange(rows.start, rows.stop)),
            np.append(before.signs, signs),
        ),
    )
