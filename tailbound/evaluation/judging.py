"""Evaluate a decision: its objective, constraints and risk terms, each with a standard error."""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import shorten
from tailbound.evaluation.cases import Cases, Evaluator, cases_of, cost_of, trial_of
from tailbound.evaluation.figures import (
    defined_figures,
    defined_labels,
    figure,
    figures_of,
    labels_of,
    sensitivities,
)
from tailbound.evaluation.listing import scenario_columns
from tailbound.evaluation.stages import add_stage
from tailbound.evaluation.terms import Terms
from tailbound.execution.context import Context
from tailbound.oracles.table import LOCAL_CELLS
from tailbound.problem.exact.outcomes import sources_in
from tailbound.problem.expressions.node import Decision, Node, in_order
from tailbound.problem.functions import Comparison, Function, risks_in
from tailbound.problem.model import Term, Trial
from tailbound.problem.risk.cvar import CVaR
from tailbound.results import Estimate, EvaluatedConstraint, EvaluatedRiskTerm, Evaluation

SAMPLES, SAMPLE_CELLS = 100_000, 2 * 10**9  # by default; a costly problem takes fewer
FEWEST_SAMPLES = 2000
LISTED_CELLS = 5 * 10**6  # in the rows for each scenario, by default
ROUNDING = 1e-7  # of a constraint's sensitivity: the violation that is put down to rounding
CONSTANT_ROUNDING = 1e-12  # of its sides


@dataclass(frozen=True)
class Asked:
    x: Array
    samples: int | None = None
    rows: int | None = None  # how many scenarios are listed
    most_cells: int = LISTED_CELLS  # in that list
    warnings: tuple[str, ...] = ()


def _default_samples(trial: Trial) -> int:
    return min(SAMPLES, max(FEWEST_SAMPLES, SAMPLE_CELLS // (1 + cost_of(trial, trial.roots))))


def is_large(trial: Trial, asked: Asked) -> bool:
    """Whether it repays a trip to the workers."""
    nodes = [*trial.roots, *(each.node for each in trial.functions.random_defined.values())]
    cases = cases_of(trial, sources_in(nodes), asked.samples or _default_samples(trial))
    return cases.count * cost_of(trial, nodes) >= LOCAL_CELLS


def evaluate(context: Context, asked: Asked) -> Evaluation:
    """`context.problem` is the trial, or holds it."""
    trial = trial_of(context.problem)
    terms = Terms(Evaluator(context, asked.x, asked.samples or _default_samples(trial)))
    with np.errstate(all="ignore"):
        terms.measure_all()
        return _evaluation(trial, terms, asked)


def _evaluation(trial: Trial, terms: Terms, asked: Asked) -> Evaluation:
    functions, objective = trial.functions, trial.objective.sides[0]
    outer = set(risks_in(trial.roots))
    shown = [term for term in trial.terms if term.node in outer and _decided(term.node)]
    random = (each.node for each in functions.random_defined.values())
    cases = terms.evaluator.cases(*trial.roots, *random)
    found = Evaluation(
        sense="minimize" if trial.sense > 0 else "maximize",
        basis="samples" if cases.listed is None else "table" if trial.finite else "outcomes",
        count=cases.count,
        objective=Estimate(
            value=figure(terms.at([objective])[objective].item()),
            standard_error=figure(terms.error(objective).item()),
        ),
        constraints=_constraints(trial, terms),
        risk_terms=[_risk_term(term, terms) for term in shown],
        defined=defined_figures(functions.defined, asked.x, terms.values),
        defined_labels=defined_labels(functions.defined, 0),
        column_labels=defined_labels(functions.defined, 1),
        scenarios={},
        warnings=[*trial.warnings, *asked.warnings],
    )
    for stage in trial.stages:
        add_stage(found, terms, stage)
    found.warnings += [] if found.no_recourse else _undefined(trial, terms)
    found.scenarios = scenario_columns(terms, shown, cases, asked.rows, asked.most_cells)
    return found


def _decided(node: Node) -> bool:
    return any(isinstance(each.op, Decision) for each in in_order([node]))


def _risk_term(term: Term, terms: Terms) -> EvaluatedRiskTerm:
    measure, shape, own = term.measure, term.node.shape, terms.measured[term.node]
    is_cvar = isinstance(measure, CVaR)
    return EvaluatedRiskTerm(
        expression=term.text,
        measure=measure.name,
        level=measure.reported_level,
        value=figures_of(own.value, shape),
        standard_error=figures_of(terms.error(term.node), shape),
        cvar=figures_of(own.value, shape) if is_cvar else None,
        var=figures_of(own.threshold, shape) if is_cvar else None,
        mean=None if measure.centred else figures_of(own.mean, shape),
        histogram=own.histogram,
    )


def _constraints(trial: Trial, terms: Terms) -> dict[str, EvaluatedConstraint]:
    parts, x = trial.constraints, terms.evaluator.x
    values = terms.at([node for part in parts for node in (part.node, *part.sides)])
    sizes = {node: np.abs(each.value) + each.size for node, each in terms.measured.items()}
    moves = sensitivities([part.node for part in parts], x, terms.values, sizes)
    exceedances = _exceedances(trial, terms)

    def rows(part: Function) -> Array:
        """The violation, its error, its tolerance and the exceedance."""
        value = values[part.node][0, 0]
        sides = sum(np.abs(values[side][0, 0]) for side in part.sides)
        rounding = ROUNDING * moves[part.node] + CONSTANT_ROUNDING * sides
        return np.array(
            np.broadcast_arrays(
                np.abs(value) if part.mirror else value,
                terms.error(part.node) if part.node.has_risk else 0.0,
                np.fmax(rounding, 0.0),
                exceedances.get(part.node, np.nan),
            )
        )

    return {
        name: _constraint(comparison, [rows(part) for part in comparison.parts])
        for name, comparison in trial.functions.comparisons.items()
    }


def _constraint(comparison: Comparison, parts: list[Array]) -> EvaluatedConstraint:
    """Of a comparison with two sides, each row shows its worse half."""
    shape = np.broadcast_shapes(*(part.node.shape for part in comparison.parts))
    first, last = parts[0], parts[-1]
    value, error, tolerance, exceedance = np.where(
        first[0] - first[2] > last[0] - last[2], first, last
    )
    return EvaluatedConstraint(
        value=figures_of(value, shape),
        standard_error=figures_of(error, shape),
        tolerance=figures_of(tolerance, shape),
        exceedance=None if np.isnan(exceedance).all() else figures_of(exceedance, shape),
        holds=bool((value <= tolerance).all()),
        labels=labels_of(comparison.labels, 0, shape),
        column_labels=labels_of(comparison.labels, 1, shape),
    )


def _exceedances(trial: Trial, terms: Terms) -> dict[Node, Array]:
    """The chance that a constraint fails when its terms are read as their losses."""
    inner = set(risks_in([term.loss for term in trial.terms]))
    known = {n: value for n, value in terms.values.items() if n in inner or not _decided(n)}
    wanted = dict[Cases, dict[Node, list[float]]]()
    for part in trial.constraints:
        outer = [node for node in in_order([part.node], inside_risks=False) if node.has_risk]
        linear = all(node.is_risk or node.operation.linear for node in outer)
        if linear and not part.mirror and any(n.is_risk and n not in known for n in outer):
            wanted.setdefault(terms.evaluator.cases(part.node), {})[part.node] = []
    for cases, shares in wanted.items():
        for node, values in terms.evaluator.columns(list(shares), cases, known):
            shares[node].append(min(1.0, float(cases.chances @ (values > 0))))
    return {node: np.array(each) for shares in wanted.values() for node, each in shares.items()}


def _undefined(trial: Trial, terms: Terms) -> list[str]:
    return [
        f"'{shorten(term.text)}' has no value: it overflows, or is outside its domain, in some "
        "scenario."
        for term in trial.terms
        if term.text and not np.isfinite(terms.measured[term.node].value).all()
    ]
