"""Check a problem document's meaning, and build the problem that the methods solve."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NoReturn

from tailbound.arrays import Array
from tailbound.errors import invalid, shorten
from tailbound.limits import Limits
from tailbound.problem.canonical import both_forms
from tailbound.problem.declarations import Declarations, budget_for, declare
from tailbound.problem.epigraphs import with_epigraphs
from tailbound.problem.exact.rewrite import has_finite_numbers, rewritten
from tailbound.problem.expressions.node import Refusal
from tailbound.problem.functions import make_functions, risks_in
from tailbound.problem.model import Problem, Term, table_scenarios
from tailbound.problem.recourse.admission import check_stages
from tailbound.problem.risk.drawdown import CDaR
from tailbound.problem.risk_language import RiskLanguage
from tailbound.problem.scenario_set import ScenarioSet
from tailbound.problem.sources import Columns
from tailbound.problem.spec import ProblemSpec, Sampler
from tailbound.problem.trial import build_trial
from tailbound.tables.table import Table

PLANNED_ONLY = ("iterations", "gamma", "decay")


def build_problem(
    spec: ProblemSpec,
    table: Table | None = None,
    *,
    arrays: Mapping[str, Array | Table] | None = None,
    samplers: Mapping[str, Sampler] | None = None,
    limits: Limits = Limits(),
) -> Problem:
    """`table` and `arrays` hold the contents of the files or datasets that the spec names."""
    given = spec, table, arrays or {}, samplers or {}, limits
    with budget_for(table, limits):
        problem = _build(spec, declare(*given), limits)
    if spec.options.holdout:
        return replace(problem, held_out=build_trial(*given, held_out=True))
    return problem


def _build(spec: ProblemSpec, declared: Declarations, limits: Limits) -> Problem:
    scenarios, sources, domain = declared.scenarios, declared.sources, declared.domain
    table, weights = (scenarios.table, scenarios.probabilities) if scenarios else (None, None)
    rows = table_scenarios(sources, table, weights)
    finite = all(isinstance(source, Columns) for source in sources)
    graph = RiskLanguage(sources, rows if finite else None, limits)
    graph.table = rows
    try:
        functions, domain = with_epigraphs(graph, make_functions(spec, declared, graph), domain)
        roots = functions.roots
        form, written = both_forms(graph, roots, domain.size)
        risks = risks_in(roots)
        exact = {node: graph.exact_twin(node) for node in risks}
    except Refusal as refusal:
        raise invalid("", f"An expression {refusal}.") from None
    if not has_finite_numbers(form):
        raise invalid("", "A coefficient overflows. Rescale the problem's numbers.")
    terms = [Term(node, functions.risk_texts[node], exact[node]) for node in risks]
    problem = Problem(
        domain=domain,
        sources=sources,
        table=table,
        probabilities=weights,
        sense=1.0 if spec.minimize is not None else -1.0,
        functions=functions,
        terms=terms,
        form=form,
        written=written,
        singular=graph.singular,
        options=spec.options,
        warnings=[*declared.warnings, *_warnings(spec, terms, graph.rows)],
    )
    _check_chains(problem, limits)
    by_chains_alone = spec.options.method == "planned" or not spec.options.refine
    if problem.stages:
        check_stages(problem)
    problem = problem if finite else rewritten(problem, graph, by_chains_alone)
    _check_certifiable(problem, by_chains_alone)
    return problem


def _refuse(term: Term, message: str) -> NoReturn:
    raise invalid(term.node.origin.partition(": '")[0], f"'{shorten(term.text)}' {message}.")


def _check_certifiable(problem: Problem, by_chains_alone: bool) -> None:
    for term in () if problem.finite else problem.terms:
        if reason := term.measure.why_not_sampled(term.loss):
            _refuse(term, f"cannot be certified on distributions: {reason}")
    for term in problem.terms if problem.rows.picks else ():
        if isinstance(term.measure, CDaR):
            _refuse(
                term,
                "needs its rows in order, but other finite sources are mixed in with them. "
                "Put those into its table",
            )
    mend = "Optimise its numerator under a limit on its denominator, and sweep that limit."
    if problem.functions.fractional and by_chains_alone:
        message = "a ratio is not convex, so the chains alone cannot solve it."
        raise invalid("options", f"{message} Use method: adaptive with refine: true.")
    if problem.functions.fractional and not problem.finite:
        message = "a ratio can be certified on tables, finite sources and closed forms only."
        raise invalid(problem.objective.name, f"{message} {mend}")


def _warnings(spec: ProblemSpec, terms: list[Term], rows: ScenarioSet | None) -> list[str]:
    size = None if rows is None else rows.effective_size
    found = [each for term in terms for each in term.measure.warnings(shorten(term.text), size)]
    if spec.options.method == "adaptive":
        for key in (key for key in PLANNED_ONLY if getattr(spec.options, key) is not None):
            found.append(f"options.{key} shapes the plan only; to run it, set method: planned.")
    return found


def _check_chains(problem: Problem, limits: Limits) -> None:
    each = problem.domain.size + problem.row_count + problem.written.weights.shape[1]
    most = min(limits.chains, max(1, limits.chain_values // each))
    if problem.options.chains > most:
        message = (
            f"is {problem.options.chains}, and the limit for a problem of this size is {most}."
        )
        raise invalid("options.chains", message)
