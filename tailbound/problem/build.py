"""Check a problem document's meaning, and build the problem that the methods solve."""

from collections.abc import Mapping

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import invalid, shorten
from tailbound.limits import Limits
from tailbound.problem.declarations import check_names, make_data, make_domain, make_sources
from tailbound.problem.form import make_form
from tailbound.problem.model import Function, Problem, Term, table_rows
from tailbound.problem.node import RISKS, Node, Refusal, in_order
from tailbound.problem.operations import Operations, describe
from tailbound.problem.rows import Rows
from tailbound.problem.scenarios import bind_scenarios
from tailbound.problem.sources import Columns
from tailbound.problem.spec import ProblemSpec, Sampler
from tailbound.problem.syntax import normal
from tailbound.problem.translate import Translator
from tailbound.tables.table import Table

THIN_TAIL = 10
PLANNED_ONLY = ("iterations", "gamma", "decay")


def build_problem(
    spec: ProblemSpec,
    table: Table | None = None,
    *,
    arrays: Mapping[str, Array] | None = None,
    samplers: Mapping[str, Sampler] | None = None,
    limits: Limits = Limits(),
) -> Problem:
    """`table` and `arrays` hold the contents of the files or datasets that the spec names."""
    data = make_data(spec, arrays or {})
    check_names(spec, data)
    scenarios = bind_scenarios(spec, table)
    sources = make_sources(spec, scenarios, samplers or {}, limits)
    domain = make_domain(spec, sources, limits)
    table, weights = (scenarios.table, scenarios.probabilities) if scenarios else (None, None)
    rows = table_rows(sources, table, weights)
    finite = all(isinstance(source, Columns) for source in sources)
    graph = Operations(sources, rows if finite else None, limits)
    try:
        names = {name: graph.const(value) for name, value in data.items()}
        names |= {variable.name: graph.variable(variable) for variable in domain.variables}
        names |= {source.name: graph.random(index) for index, source in enumerate(sources)}
        translator = Translator(graph, {normal(name): node for name, node in names.items()})
        objective, constraints, roots = _functions(spec, translator)
        with np.errstate(all="ignore"):
            form, written = (make_form(graph, roots, domain.size, split) for split in (True, False))
        texts = translator.risk_texts
        risks = [node for node in in_order(roots, RISKS) if node.op in RISKS]
        exact = {node: graph.at_mean(node.args[0]) for node in risks if node.op == "mean"}
    except Refusal as refusal:
        raise invalid("", f"An expression {refusal}.") from None
    if not all(np.isfinite(a).all() for a in (form.offset, form.linear.data, form.weights.data)):
        raise invalid("", "A coefficient overflows. Rescale the problem's numbers.")
    terms = [Term(node, texts[node], exact.get(node)) for node in risks]
    problem = Problem(
        domain=domain,
        sources=sources,
        table=table,
        probabilities=weights,
        sense=1.0 if spec.minimize is not None else -1.0,
        objective=objective,
        constraints=constraints,
        roots=roots,
        terms=terms,
        form=form,
        written=written,
        singular=graph.singular,
        options=spec.options,
        warnings=[*(scenarios.warnings if scenarios else ()), *_warnings(spec, terms, graph.rows)],
    )
    _check_chains(problem, limits)
    return problem


def _functions(
    spec: ProblemSpec, translator: Translator
) -> tuple[Function, list[Function], list[Node]]:
    translator.define(spec.define)
    objective = _objective(spec, translator)
    constraints, roots, first = [], [objective.node], 1
    for name, text in spec.subject_to.items():
        constraint = _constraint(name, text, first, translator)
        constraints.append(constraint)
        roots.append(constraint.node)
        if constraint.mirror:
            roots.append(translator.graph.negate(constraint.node))
        first = (constraint.mirror or constraint.rows).stop
        if first - 1 > (limit := translator.graph.limits.constraints):
            raise invalid("subject_to", f"has more than the limit of {limit} constraint rows.")
    return objective, constraints, roots


def _objective(spec: ProblemSpec, translator: Translator) -> Function:
    if (spec.minimize is None) == (spec.maximize is None):
        raise invalid("minimize", "give exactly one objective, as minimize or maximize.")
    path = "minimize" if spec.minimize is not None else "maximize"
    text = spec.minimize or spec.maximize or ""
    written, terms = translator.expression(path, text)
    quoted = f"'{shorten(text.strip())}'"
    _check_enclosed(path, written, translator)
    if written.shape not in ((), (1,)):
        message = f"{quoted} has shape {written.shape}, but an objective is one number."
        raise invalid(path, f"{message} Add its elements with sum or @.")
    node = written if path == "minimize" else translator.graph.negate(written)
    if not node.convex.all():
        if _holds_cvar(written):
            mend = "A CVaR cannot be maximised. For the worst gains, maximize -cvar(-gain, level)."
        else:
            mend = "Minimise a convex expression, or maximise a concave one."
        shape = "concave" if path == "minimize" else "convex"
        raise invalid(path, f"{quoted} is {shape}, so this is not a convex problem. {mend}")
    return Function(path, node, slice(0, 1), None, [written], terms)


def _constraint(name: str, text: str, first: int, translator: Translator) -> Function:
    path, graph, quoted = f"subject_to.{shorten(name)}", translator.graph, shorten(text.strip())
    left, relation, right, terms = translator.comparison(path, text)
    low, high = (right, left) if relation == ">=" else (left, right)
    for side in (left, right):
        _check_enclosed(path, side, translator)
    if max(len(left.shape), len(right.shape)) > 1 or len({left.size, right.size} - {1}) > 1:
        shapes = f"{describe(left.shape)} and {describe(right.shape)}"
        raise invalid(path, f"'{quoted}' compares shapes that do not match: {shapes}.")
    equality = relation == "=="
    wrong = [side for side in (low, high) if not side.affine.all()] if equality else []
    wrong += [low] * (not low.convex.all()) + [high] * (not high.concave.all())
    if wrong:
        if equality:
            mend = "Both sides of == must be affine; use <= or >= for a curved one."
        elif _holds_cvar(wrong[0]):
            mend = (
                "A CVaR cannot be bounded from below. To keep the worst gains above a floor, "
                "write cvar(-gain, level) <= -floor."
            )
        else:
            mend = "The lesser side must be convex, and the greater side concave."
        raise invalid(path, f"'{quoted}' is not a convex constraint. {mend}")
    node = graph.pair("add", low, graph.negate(high))
    node.origin = node.origin or f"{path}: '{quoted}'"
    rows = slice(first, first + node.size)
    mirror = slice(rows.stop, rows.stop + node.size) if equality else None
    return Function(name, node, rows, mirror, [left, right], terms)


def _holds_cvar(root: Node) -> bool:
    return any(node.op == "cvar" for node in in_order([root], RISKS))


def _check_enclosed(path: str, root: Node, translator: Translator) -> None:
    if root.noise:
        node = next(node for node in in_order([root], RISKS) if node.op == "random")
        name = shorten(translator.graph.sources[node.data].name)
        message = f"the random name '{name}' stands outside a risk term."
        raise invalid(path, f"{message} Put its expression inside mean(...) or cvar(..., level).")


def _warnings(spec: ProblemSpec, terms: list[Term], rows: Rows | None) -> list[str]:
    found = []
    for term in terms:
        if (level := term.level) is None:
            continue
        text = shorten(term.text)
        if 0 < level <= 0.1:
            found.append(
                f"'{text}' averages the worst {100 * (1 - level):g}% of scenarios. "
                f"If you mean the worst {100 * level:g}%, write the level as {1 - level:g}."
            )
        if rows is not None:
            count = rows.count if rows.weights is None else 1 / float(rows.weights @ rows.weights)
            if (size := (1 - level) * count) < THIN_TAIL - 1e-9:
                found.append(
                    f"The tail of '{text}' holds only about {size:.3g} rows of the table. The "
                    "answer fits those rows; if they are a sample, use more or a lower level."
                )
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
