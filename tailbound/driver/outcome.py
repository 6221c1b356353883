"""Turn findings back into the user's names, units and sense."""

import math
from typing import Any

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.certified import CertifiedPoint
from tailbound.driver.explain import conflict_of, explain
from tailbound.driver.original import as_written
from tailbound.methods.chains import ChainMeans
from tailbound.oracles.scaling import sample_of
from tailbound.problem.functions import Function
from tailbound.problem.model import Problem, Term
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

BINS = 40
HISTOGRAMS = 16


def figure(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def _figures(values: Array, shape: tuple[int, ...]) -> Any:
    return [figure(value) for value in values.tolist()] if shape else figure(values[0])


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
    solved = status not in ("infeasible", "unbounded")
    listed = zip(chains.listed, chains.nodes, strict=False) if chains else ()
    return Result(
        status=status,
        message=explain(problem, status, found),
        sense="minimize" if problem.sense > 0 else "maximize",
        variables=domain.by_name(x),
        labels={v.name: v.labels for v in domain.variables if v.labels},
        objective=_objective(problem, found, solved),
        constraints={c.name: _constraint(c, found, solved) for c in written.constraints},
        conflict=[c.name for c in conflict_of(problem, found)]
        if found and status == "infeasible"
        else None,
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


def _constraint(function: Function, found: CertifiedPoint | None, solved: bool) -> Constraint:
    if found is None:
        return Constraint(value=None, upper=None, tolerance=None, multiplier=None)
    rows, mirror, shape = function.rows, function.mirror, function.node.shape

    def worse_half(values: Array) -> Any:
        return _figures(np.maximum(values[rows], values[mirror or rows]), shape)

    price = found.multipliers[rows] - (found.multipliers[mirror] if mirror else 0)
    random = function.node.has_risk and not mirror
    return Constraint(
        value=worse_half(found.metrics.values),
        upper=worse_half(found.uppers),
        tolerance=_figures(found.tolerances[rows], shape),
        multiplier=_figures(price, shape) if solved else None,
        exceedance=_figures(found.metrics.exceedances[rows], shape) if random else None,
    )


def _risk_term(problem: Problem, index: int, found: CertifiedPoint | None) -> RiskTerm:
    term = problem.terms[index]
    level, shape = term.measure.reported_level, term.node.shape
    if found is None:
        return RiskTerm(expression=term.text, level=level, cvar=None, var=None, mean=None)
    figures = found.metrics.figures[index]
    drawn = term.node.size == 1 and index < HISTOGRAMS
    return RiskTerm(
        expression=term.text,
        level=level,
        cvar=None if level is None else _figures(figures.value, shape),
        var=None if level is None else _figures(figures.threshold, shape),
        mean=_figures(figures.mean, shape),
        histogram=_histogram(problem, term, found.metrics.x) if drawn else None,
    )


def _histogram(problem: Problem, term: Term, x: Array) -> Histogram | None:
    """A picture, not a certificate: of a sample, unless the table is small."""
    rows = sample_of(problem) or problem.rows
    losses = rows.values_of(term.loss, x)[:, 0]
    weights = np.full(rows.count, 1 / rows.count) if rows.weights is None else rows.weights
    losses, weights = losses[weights > 0], weights[weights > 0]
    if not np.abs(losses).max() < 1e300:
        return None
    pad = 0.0 if np.ptp(losses) > 1e-9 * np.abs(losses).max() else 0.05 * abs(losses[0]) or 0.5
    edges = np.linspace(losses.min() - pad, losses.max() + pad, BINS + 1)
    return Histogram(
        edges=edges.tolist(), probabilities=np.histogram(losses, edges, weights=weights)[0].tolist()
    )
