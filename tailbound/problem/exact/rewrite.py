"""Put closed forms in place of risk terms, and list the outcomes of what is left if they are few.

The result has the same variables, rows and optimum. Its sources are those still in use, so it is
finite if no distribution remains.
"""

from dataclasses import replace
from uuid import uuid4

import numpy as np

from tailbound.problem.canonical import CanonicalForm, canonical_form
from tailbound.problem.exact.closed_forms import integrated
from tailbound.problem.exact.outcomes import joint_outcomes
from tailbound.problem.expressions.node import Node, Random, Refusal, in_order
from tailbound.problem.functions import Function, Functions, risks_in
from tailbound.problem.language import Language
from tailbound.problem.model import ClosedForm, Original, Problem, Term, table_scenarios
from tailbound.problem.sources import Columns


def rewritten(problem: Problem, graph: Language) -> Problem:
    """`graph` is the one that built the problem, and is used up."""
    try:
        with np.errstate(all="ignore"):
            found = _rewritten(problem, graph)
    except Refusal:  # it would pass a limit on the size of expressions
        return problem
    return found if has_finite_numbers(found.form) else problem


def has_finite_numbers(form: CanonicalForm) -> bool:
    return all(np.isfinite(a).all() for a in (form.offset, form.linear.data, form.weights.data))


def _rewritten(problem: Problem, graph: Language) -> Problem:
    forms = [integrated(graph, term) for term in problem.terms]
    twins = {
        term.node: form.value if isinstance(form, ClosedForm) else form
        for term, form in zip(problem.terms, forms, strict=True)
    }
    functions = _substituted(graph, problem.functions, twins)
    changed = np.repeat(
        [new is not old for new, old in zip(functions.roots, problem.roots, strict=True)],
        [root.size for root in problem.roots],
    )
    leaves = {n.op.source: n for n in in_order(functions.roots) if isinstance(n.op, Random)}
    sources = [problem.sources[index] for index in sorted(leaves)]
    table, weights = problem.table, problem.probabilities
    if not any(isinstance(source, Columns) for source in sources):
        table = weights = None
    if not all(isinstance(source, Columns) for source in sources):
        if listed := joint_outcomes(sources, table_scenarios(sources, table, weights)):
            sources, table, weights = listed.sources, listed.table, listed.probabilities
        elif not changed.any() and sources == problem.sources:
            return problem

    graph.sources = sources
    twins = {leaves[old]: graph.random(new) for new, old in enumerate(sorted(leaves))}
    functions = _substituted(graph, functions, twins)
    risks, texts = risks_in(functions.roots), dict[Node, str]()
    places: list[ClosedForm | int] = []
    for term, form in zip(problem.terms, forms, strict=True):
        if isinstance(form, ClosedForm):
            places.append(form)
        elif (twin := twins[form]).is_risk:
            places.append(risks.index(twin))
            texts.setdefault(twin, term.text)
        else:
            places.append(ClosedForm(twin, twin))
    split, whole = (
        canonical_form(graph, functions.roots, problem.domain.size, each) for each in (True, False)
    )
    return replace(
        problem,
        sources=sources,
        table=table,
        probabilities=weights,
        functions=replace(functions, risk_texts=texts),
        terms=[Term(risk, texts[risk], graph.exact_twin(risk)) for risk in risks],
        form=split,
        written=whole,
        key=uuid4().hex,
        original=Original(problem, places, changed),
    )


def _substituted(graph: Language, functions: Functions, twins: dict[Node, Node]) -> Functions:
    """With these twins in place of their nodes. All that depends on them is added to `twins`."""
    every = [functions.objective, *functions.constraints]
    for node in in_order([*functions.roots, *(n for f in every for n in f.sides + f.terms)]):
        if node not in twins and any(twins.get(arg, arg) is not arg for arg in node.args):
            twins[node] = graph.remake(node, twins)
    for node, twin in twins.items():
        twin.origin = twin.origin or node.origin

    def new(nodes: list[Node]) -> list[Node]:
        return [twins.get(node, node) for node in nodes]

    def moved(old: Function) -> Function:
        return replace(old, node=new([old.node])[0], sides=new(old.sides), terms=new(old.terms))

    objective, *constraints = map(moved, every)
    return replace(
        functions, objective=objective, constraints=constraints, roots=new(functions.roots)
    )
