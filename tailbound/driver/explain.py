"""One sentence for each way that a run can end: what happened, and what to do next."""

import math

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.certificates.certified import CertifiedPoint
from tailbound.errors import shorten
from tailbound.oracles.forms import frame_of
from tailbound.problem.functions import Function
from tailbound.problem.model import Problem
from tailbound.results import Status

NAMED = 8
UNSEEN_WORTH_SAYING = 1e-12  # the probability of an event that the samples may have missed


def conflict_of(problem: Problem, found: CertifiedPoint) -> list[Function]:
    assert found.conflict is not None
    return [c for c in problem.constraints if found.conflict[c.all_rows].any() and not c.hidden]


def explain(problem: Problem, status: Status, found: CertifiedPoint | None) -> str:
    sure = "" if problem.finite else f" with {100 * problem.options.confidence:g}% confidence"
    if found is None and status == "stalled":
        return (
            "Progress stopped before any decision had left every scenario a second stage; let the "
            "second stage fall short at a price, or rescale the problem."
        )
    if found is None:
        ending = "Cancelled" if status == "cancelled" else "The time limit came"
        return f"{ending} before any point was evaluated, so nothing is known of this one."
    if status == "optimal":
        held = " and every constraint is within its tolerance" * bool(problem.functions.comparisons)
        claim = f"Certified{sure}: the objective is within {found.gap:.2g} of the optimum{held}."
        if (unseen := found.unseen_probability or 0.0) > UNSEEN_WORTH_SAYING:
            return f"{claim} An event rarer than {unseen:.1g} may have been missed."
        return claim
    if status == "infeasible":
        return _infeasible(problem, found, sure)
    if status == "unbounded":
        if found.doubt:
            return f"The objective has no finite optimum: {found.doubt}."
        growing = "" if found.growing is None else f" as {_moving(problem, found.growing)}"
        return (
            f"The objective has no finite optimum: it keeps improving{growing}; "
            "bound the variables or add the missing constraint."
        )
    quality = _quality(problem, found)
    if status == "completed":
        return f"Every planned step was taken, and{sure} {quality}."
    if status == "cancelled":
        return f"Cancelled at the best point so far:{sure} {quality}."
    if status == "time_limit":
        mend = "raise time_limit or the tolerance, or go on with warm_start"
        limit = problem.options.time_limit
        return f"The time limit of {limit:g} s came first:{sure} {quality}; {mend}."
    return f"Progress stopped short of the tolerance: {quality}; {_stalled_advice(problem, found)}."


def _stalled_advice(problem: Problem, found: CertifiedPoint) -> str:
    if found.doubt:
        return found.doubt
    if (frame := frame_of(problem)) is not None:
        names = _listed(_names(problem, frame.dependent))
        return (
            f"{names} nearly stand in for each other, which leaves too few digits for a proof, so "
            "centre their columns (subtract a typical value) or bound them"
        )
    if found.gap == math.inf:
        return "give the free variables bounds, since the optimum may be unbounded or not attained"
    if not problem.options.refine:
        return "set refine: true, or a larger tolerance"
    if problem.options.tolerance is None and found.gap >= abs(found.metrics.values[0]):
        return "set an absolute tolerance, since the optimum may be zero or not attained"
    if problem.options.tolerance is None:
        return "set a larger relative_tolerance, or an absolute tolerance"
    return "set a larger tolerance, or rescale the problem"


def _names(problem: Problem, columns: Indices) -> list[str]:
    """Of whole variables, or of their elements where only some are meant."""
    names = []
    for variable in problem.domain.declared:
        own = [
            int(k) - variable.span.start
            for k in columns
            if variable.span.start <= k < variable.span.stop
        ]
        if len(own) == len(variable.lower):
            names.append(f"'{shorten(variable.name)}'")
        else:
            labels = [shorten(variable.label_of(k)) for k in own]
            names += [f"'{shorten(variable.name)}[{label}]'" for label in labels]
    return names


def _moving(problem: Problem, ray: Array) -> str:
    names = _names(problem, np.flatnonzero(ray))
    return f"{_listed(names)} {'grows' if len(names) == 1 else 'grow'} in size without limit"


def _quality(problem: Problem, found: CertifiedPoint) -> str:
    gap = f"the objective is within {found.gap:.2g} of the optimum"
    if found.gap == math.inf:
        gap = "no bound on the optimum is known"
    if not problem.functions.comparisons:
        return gap
    worst = max(problem.constraints, key=lambda c: found.uppers[c.all_rows].max())
    excess = found.uppers[worst.all_rows].max()
    if excess == math.inf:
        return f"{gap} and '{shorten(worst.name)}' may be violated"
    if excess <= 0:
        return f"{gap} and every constraint holds"
    return f"{gap} and '{shorten(worst.name)}' is violated by at most {excess:.2g}"


def _listed(items: list[str]) -> str:
    items = items if len(items) <= NAMED else [*items[:NAMED], f"{len(items) - NAMED} more"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _infeasible(problem: Problem, found: CertifiedPoint, sure: str) -> str:
    conflict, values = conflict_of(problem, found), found.metrics.values
    names = _listed([f"'{shorten(c.name)}'" for c in conflict])
    cause = f"{names} cannot hold{' together' * (len(conflict) > 1)} on the variables' sets"
    noise = 1e-6 * found.tolerances
    broken = [c for c in problem.constraints if (values > noise)[c.all_rows].any()]
    if not broken:
        return f"Infeasible{sure}: {cause}; relax a limit."
    amounts = [f"'{shorten(c.name)}' by {values[c.all_rows].max():.4g}" for c in broken]
    mend = f"relaxing {_listed(amounts)} {'is' if problem.finite else 'is about'} enough"
    if len(broken) == 1 and (found.least_violation or not problem.finite):
        mend += _least_risk(problem, found, broken[0].name)
    return f"Infeasible{sure}: {cause}; {mend}."


def _least_risk(problem: Problem, found: CertifiedPoint, name: str) -> str:
    constraint = next(c for c in problem.as_written.constraints if c.name == name)
    for term, figures in zip(problem.as_written.terms, found.metrics.figures, strict=True):
        limited = term.node in constraint.sides and any(s.is_constant for s in constraint.sides)
        if limited and term.node.size == 1 and not term.measure.additive:
            least = f"{'' if problem.finite else 'about '}{float(figures.value[0]):.4g}"
            return f" (the least {term.measure.title} you can reach is {least})"
    return ""
