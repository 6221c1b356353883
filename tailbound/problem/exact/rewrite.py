"""Put closed forms in place of risk terms, and list the outcomes of what is left if they are few.

The result has the same variables, rows and optimum. Its sources are those still in use, so it is
finite if no distribution remains.
"""

from dataclasses import replace
from uuid import uuid4

import numpy as np

from tailbound.problem.canonical import CanonicalForm, both_forms
from tailbound.problem.exact.closed_forms import integrated
from tailbound.problem.exact.outcomes import joint_outcomes, sources_in
from tailbound.problem.expressions.node import Node, Random, Refusal, in_order
from tailbound.problem.functions import risks_in, substituted
from tailbound.problem.language import Language
from tailbound.problem.model import ClosedForm, Original, Problem, Term
from tailbound.problem.sources import Columns, Finite, Source


def rewritten(problem: Problem, graph: Language, by_chains_alone: bool) -> Problem:
    """`graph` is the one that built the problem, and is used up. Where the chains' own average is
    the answer, they draw from the distributions as written, and only listed outcomes are joined."""
    if by_chains_alone and not all(isinstance(s, Columns | Finite) for s in problem.sources):
        return problem
    try:
        with np.errstate(all="ignore"):
            forms = [t.node if by_chains_alone else integrated(graph, t) for t in problem.terms]
            found = _rewritten(problem, graph, forms)
    except Refusal:  # it would pass a limit on the size of expressions
        return problem
    return found if has_finite_numbers(found.form) else problem


def has_finite_numbers(form: CanonicalForm) -> bool:
    return all(np.isfinite(a).all() for a in (form.offset, form.linear.data, form.weights.data))


def _rewritten(problem: Problem, graph: Language, forms: list[ClosedForm | Node]) -> Problem:
    twins = {
        term.node: form.value if isinstance(form, ClosedForm) else form
        for term, form in zip(problem.terms, forms, strict=True)
    }
    functions = substituted(graph, problem.functions, twins)
    changed = np.repeat(
        [new is not old for new, old in zip(functions.roots, problem.roots, strict=True)],
        [root.size for root in problem.roots],
    )
    uses = {risk: sources_in([risk]) for risk in risks_in(functions.roots)}
    used = sorted(frozenset().union(*uses.values()))
    sources: list[Source] = [problem.sources[index] for index in used]
    renumbered = {old: new for new, old in enumerate(used)}
    numbers = dict.fromkeys(uses.values(), renumbered)
    table, weights = problem.table, problem.probabilities
    if not any(isinstance(source, Columns) for source in sources):
        table = weights = None
    if not all(isinstance(source, Columns) for source in sources):
        if listed := joint_outcomes(problem.sources, problem.rows, uses.values()):
            sources, numbers, weights = [*listed.sources], listed.numbers, listed.probabilities
        elif not changed.any() and sources == problem.sources:
            return problem
    for function in functions.constraints:  # the rows do not give the joint law of two groups
        groups = {id(numbers[uses[risk]]) for risk in risks_in([function.node])}
        changed[function.all_rows] |= len(groups) > 1

    graph.sources = sources
    twins = _on_new_sources(graph, {risk: numbers[use] for risk, use in uses.items()})
    functions = substituted(graph, functions, twins)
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
    split, whole = both_forms(graph, functions.roots, problem.domain.size)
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


def _on_new_sources(graph: Language, risks: dict[Node, dict[int, int]]) -> dict[Node, Node]:
    """The twin of each risk term, given the new number of each of its sources."""
    found, made = {}, dict[int, dict[Node, Node]]()
    for risk, numbers in risks.items():
        twins = made.setdefault(id(numbers), {})
        for node in (n for n in in_order([risk]) if (n.noise or n is risk) and n not in twins):
            if isinstance(node.op, Random):
                twins[node] = graph.random(numbers[node.op.source])
            else:
                twins[node] = graph.remake(node, twins)
            twins[node].bounds = twins[node].bounds.within(node.bounds)
            twins[node].origin = node.origin
        found[risk] = twins[risk]
    return found
