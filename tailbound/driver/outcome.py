"""Turn findings back into the user's names, units and sense."""

from typing import Any

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.certificates.certified import CertifiedPoint
from tailbound.driver.defined import defined_values
from tailbound.driver.explain import conflict_of, explain
from tailbound.driver.original import as_written
from tailbound.evaluation.figures import defined_labels, figure, figures_of, histogram_of, labels_of
from tailbound.methods.chains import ChainMeans
from tailbound.oracles.scaling import sample_of
from tailbound.problem.functions import Comparison
from tailbound.problem.model import Problem, Term
from tailbound.problem.recourse.operations import stages_in
from tailbound.problem.risk.cvar import CVaR
from tailbound.results import (
    Certificate,
    Chain,
    Constraint,
    Histogram,
    Objective,
    Plan,
    Result,
    RiskTerm,
    Status,
    Timing,
)

HISTOGRAMS = 16


def make_result(
    problem: Problem,
    status: Status,
    x: Array,
    found: CertifiedPoint | None,
    chains: ChainMeans | None,
    plan: Plan | None,
) -> Result:
    domain, options = problem.domain, problem.options
    written, found = problem.as_written, as_written(problem, found)
    comparisons, defined = written.functions.comparisons, written.functions.defined
    solved = status not in ("infeasible", "unbounded")
    listed = zip(chains.listed, chains.nodes, strict=False) if chains else ()
    return Result(
        status=status,
        message=explain(problem, status, found),
        sense="minimize" if problem.sense > 0 else "maximize",
        variables=domain.by_name(x),
        labels={v.name: v.labels for v in domain.variables if v.labels},
        column_labels={v.name: v.column_labels for v in domain.variables if v.column_labels}
        | defined_labels(defined, 1),
        objective=_objective(problem, found, solved),
        constraints={name: _constraint(c, found, solved) for name, c in comparisons.items()},
        defined=defined_values(written, x, found),
        defined_labels=defined_labels(defined, 0),
        conflict=_conflict(problem, found) if found and status == "infeasible" else None,
        risk_terms=[_risk_term(written, k, found) for k in range(len(written.terms))],
        certificate=Certificate(
            kind="exact" if problem.finite else "statistical",
            confidence=1 if problem.finite else options.confidence,
            samples=found.samples if found else 0,
            unseen_probability=found.unseen_probability if found else None,
        ),
        chains=[
            Chain(
                variables=domain.by_name(mean),
                iterations=chains.iterations if chains else 0,
                node=node,
            )
            for mean, node in listed
        ],
        plan=plan,
        options=options.model_dump(mode="json"),
        warnings=list(problem.warnings),
        timing=Timing(),
    )


def _objective(problem: Problem, found: CertifiedPoint | None, solved: bool) -> Objective:
    if found is None:
        return Objective(value=None, bound=None, gap=None, tolerance=None)
    return Objective(
        value=figure(problem.sense * found.metrics.values[0]),
        bound=figure(problem.sense * found.bound) if solved else None,
        gap=figure(found.gap) if solved else None,
        tolerance=figure(found.tolerances[0]),
    )


def _conflict(problem: Problem, found: CertifiedPoint) -> list[str]:
    guilty = {part.name for part in conflict_of(problem, found)}
    comparisons = problem.as_written.functions.comparisons
    return [name for name, c in comparisons.items() if any(p.name in guilty for p in c.parts)]


def _constraint(comparison: Comparison, found: CertifiedPoint | None, solved: bool) -> Constraint:
    """Of an equality or a comparison with two sides, each row shows its worse half."""
    parts = comparison.parts
    shape = np.broadcast_shapes(*(part.node.shape for part in parts))
    labels, columns = (labels_of(comparison.labels, dimension, shape) for dimension in (0, 1))
    if found is None:
        unknown = dict.fromkeys(("value", "upper", "tolerance", "multiplier"))
        return Constraint(**unknown, labels=labels, column_labels=columns)
    spans = [rows for part in parts for rows in (part.rows, part.mirror) if rows]
    rows = np.stack(np.broadcast_arrays(*(np.arange(span.start, span.stop) for span in spans)))

    def worse(excess: Array) -> Indices:
        return np.asarray(rows[excess[rows].argmax(axis=0), np.arange(rows.shape[1])])

    shown, prices = worse(found.metrics.values), found.multipliers[rows]
    price = prices[0] - prices[1:].sum(axis=0)
    if len(parts) > 1:  # whose tolerances may differ, so that the lesser excess can be the fault
        beyond = worse(found.uppers - found.tolerances)
        shown = np.where(found.uppers[beyond] > found.tolerances[beyond], beyond, shown)
    random = any(part.node.has_risk and not part.mirror for part in parts)
    return Constraint(
        value=figures_of(found.metrics.values[shown], shape),
        upper=figures_of(found.uppers[shown if len(parts) > 1 else worse(found.uppers)], shape),
        tolerance=figures_of(found.tolerances[shown], shape),
        multiplier=figures_of(np.abs(price) if len(parts) > 1 else price, shape)
        if solved
        else None,
        exceedance=figures_of(found.metrics.exceedances[shown], shape) if random else None,
        labels=labels,
        column_labels=columns,
    )


def _risk_term(problem: Problem, index: int, found: CertifiedPoint | None) -> RiskTerm:
    term = problem.terms[index]
    measure, shape = term.measure, term.node.shape
    named: dict[str, Any] = {
        "expression": term.text,
        "measure": measure.name,
        "level": measure.reported_level,
    }
    if found is None:
        return RiskTerm(**named, cvar=None, var=None, mean=None)
    figures, is_cvar = found.metrics.figures[index], isinstance(measure, CVaR)
    drawn = term.node.size == 1 and index < HISTOGRAMS and not measure.centred
    drawn = drawn and not stages_in([term.loss])  # those are drawn with the second stages
    return RiskTerm(
        **named,
        value=figures_of(figures.value, shape),
        cvar=figures_of(figures.value, shape) if is_cvar else None,
        var=figures_of(figures.threshold, shape) if is_cvar else None,
        mean=None if measure.centred else figures_of(figures.mean, shape),
        histogram=_histogram(problem, term, found.metrics.x) if drawn else None,
    )


def _histogram(problem: Problem, term: Term, x: Array) -> Histogram | None:
    """A picture, not a certificate: of a sample, unless the table is small."""
    rows = sample_of(problem) or problem.rows
    return histogram_of(rows.values_of(term.loss, x)[:, 0], rows.probabilities())
