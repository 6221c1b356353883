"""The plan: K⋆, γ⋆, the time that they take and what they guarantee."""

import math

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.moments import refuse_heavy_tails
from tailbound.certificates.tolerances import DEFAULT_RELATIVE, tolerances_of
from tailbound.errors import InvalidInput, NumericalError, SolveFailed, invalid, shorten
from tailbound.execution.context import Context
from tailbound.execution.pool import cores
from tailbound.kernels.cost import seconds_per_step
from tailbound.kernels.generate import draws_per_step
from tailbound.kernels.projections import project
from tailbound.oracles.scaling import SAME, given_start, sample_of, scaling_of
from tailbound.oracles.table import TableOracle
from tailbound.planning.constants import (
    Bounds,
    derive_bounds,
    estimate_bounds,
    tail_factors,
    with_given,
)
from tailbound.planning.guarantee import ChainError, no_bound, tail_bound
from tailbound.planning.multipliers import DualBound, dual_bound
from tailbound.planning.schedule import Schedule, Theorem, error_of, make_schedule, schedule_for
from tailbound.problem.model import Problem
from tailbound.problem.recourse.admission import NO_CHAINS
from tailbound.results import Basis, Constants, Plan, TailBound

MOST_STEPS = 2**61  # a chain's draws are counted in 64 bits
TIME_SHARE = 0.95  # of the limit, that the tolerance which a refusal suggests would take
ROUND_UP = 1.005  # so that three digits of that tolerance are not below it
LARGEST, SMALLEST = 1e150, 1e-150  # of the theorem's constants, whose products must be floats


def first_point(problem: Problem) -> Array:
    zero = np.zeros(problem.domain.size)
    return problem.cached(first_point, lambda p: project(p.domain, given_start(p, zero))).copy()


def make_plan(problem: Problem, workers: int | None = None) -> Plan:
    """`workers` is for the estimated time; by default, this machine's cores."""
    refuse_heavy_tails(problem)
    problem = problem.as_written
    bounds_of(problem)
    try:
        return plan_with(problem, dual_bound(problem, pilot=True), workers)
    except SolveFailed as error:
        raise invalid("", str(error)) from error


def admit(problem: Problem, workers: int | None = None) -> Plan | None:
    """The plan of a job. A planned job is refused if it has none, or cannot end in time."""
    if problem.options.method == "adaptive":
        refuse_heavy_tails(problem)
        return optional_plan(problem, None, workers)
    plan = make_plan(problem, workers)
    limit = problem.options.time_limit
    if plan.estimated_seconds > limit or plan.iterations > MOST_STEPS:
        steps = max(
            1, int(min(plan.iterations * (limit / plan.estimated_seconds) * TIME_SHARE, MOST_STEPS))
        )
        theorem = Theorem(plan.P1, plan.P2, plan.P3)
        fits = error_of(theorem, schedule_for(theorem, problem.options, steps))
        raise invalid(
            "options.time_limit",
            f"K{'' if problem.options.iterations else '⋆'} = {float(plan.iterations):.4g} steps on "
            f"{plan.chains} chains would take about {plan.estimated_seconds:.3g} s, and the limit "
            f"is {limit:g} s. A tolerance of {fits * ROUND_UP:.3g} would fit. Raise the "
            "tolerance or the limit, or use method: adaptive, which stops once it can prove the "
            "tolerance.",
        )
    return plan


def optional_plan(problem: Problem, multipliers: Array | None, workers: int | None) -> Plan | None:
    """For an adaptive job, which is its own pilot: `multipliers` are those that it found."""
    problem = problem.as_written
    try:
        bounds_of(problem)
        dual = dual_bound(problem, multipliers=multipliers)
        return problem.cached((dual, workers or cores()), lambda p: plan_with(p, dual, workers))
    except (InvalidInput, SolveFailed):
        return None


def why_no_plan(problem: Problem) -> str:
    problem = problem.as_written
    try:
        bounds_of(problem)
        plan_with(problem, dual_bound(problem), 1)
    except InvalidInput as error:
        return error.errors[0].message
    except SolveFailed as error:
        return str(error)
    return "its constants overflow."


def bounds_of(problem: Problem) -> Bounds:
    return problem.cached(Bounds, _bounds)


def _bounds(problem: Problem) -> Bounds:
    if problem.stages:
        raise invalid("options.method", f"{NO_CHAINS}. Use method: adaptive, which needs no plan.")
    if problem.functions.fractional:
        message = "a ratio is not convex, so the theorem gives no K⋆. Use method: adaptive."
        raise invalid(problem.objective.name, message)
    for term in (term for term in problem.terms if term.measure.why_no_plan):
        raise invalid(
            "options.method",
            f"the theorem gives no K⋆ for '{shorten(term.text)}': {term.measure.why_no_plan}. "
            "Use method: adaptive.",
        )
    free = [v.name for v in problem.domain.variables if not np.isfinite(v.hull.magnitude).all()]
    has_p1 = problem.options.constants.P1 is not None
    if free and not free[0] and not has_p1:
        raise invalid(
            "options.method",
            "a risk term inside a function has no bound on the set, so the theorem gives no K⋆. "
            "Use method: adaptive.",
        )
    if free and not has_p1:
        raise invalid(
            f"variables.{free[0]}",
            f"'{free[0]}' is unbounded, so the theorem gives no K⋆. "
            "Bound it, or use method: adaptive.",
        )
    bounds = with_given(problem, derive_bounds(problem))
    if bounds.finite and (has_p1 or np.isfinite(bounds.thresholds).all()):
        return bounds
    if not free and any(np.isinf(source.support.magnitude).any() for source in problem.sources):
        try:
            bounds = with_given(problem, estimate_bounds(problem))
        except NumericalError as error:
            raise invalid("options.constants", f"no constant can be estimated: {error}") from error
        if bounds.finite:
            return bounds
    raise invalid(
        "options.constants",
        "a value or a slope has no bound on the set, so the theorem gives no K⋆. Keep log, sqrt "
        "and powers away from zero, give C_F, C_G, D_G and P1, or use method: adaptive.",
    )


def threshold_clips(problem: Problem) -> Array:
    """For each term that has a threshold. A CVaR's are clipped only in a constraint."""
    form, sizes = problem.written, bounds_of(problem).thresholds
    clips = np.where(form.weights[1:].sum(axis=0) > 0, sizes, np.inf)
    risks = [term.node for term in problem.terms if not term.measure.additive]
    pieces = map(form.piece_of, risks)
    parts = [(clips if piece.banded else sizes)[piece.span] for piece in pieces]
    return np.concatenate([np.zeros(0), *parts])


def _theorem(problem: Problem, bounds: Bounds, dual: float) -> Theorem:
    count, start = problem.row_count - 1, first_point(problem)
    with np.errstate(all="ignore"):
        moments = 16 * bounds.lifted_squares
        if bounds.variances is not None:  # the theorem for expectations
            moments = 8 * (4 * bounds.lifted_squares + bounds.variances)
        first = problem.options.constants.P1
        if first is None:
            distance = sum(v.farthest_squared(start[v.span]) for v in problem.domain.variables)
            if problem.options.warm_start:  # the start may then be anywhere in the set
                distance *= 4
            distance += np.square(bounds.thresholds * tail_factors(problem)[1]).sum()
            first = 2 * distance + 4 * count * np.square(1 + dual)
        second = moments[0] + 2 * np.square(bounds.lifted_sizes[1:]).sum()
        third = count * moments[1:].sum()
    if not max(first, second, third) < LARGEST:
        raise invalid(
            "options.constants", "the theorem's constants overflow. Use method: adaptive."
        )
    return Theorem(max(float(first), SMALLEST), max(float(second), SMALLEST), float(third))


def _tolerance(problem: Problem) -> float:
    if problem.options.tolerance:
        return problem.options.tolerance

    def at_start(problem: Problem) -> float:
        x, metrics = first_point(problem), scaling_of(problem).metrics
        if not (np.abs(x - metrics.x) <= SAME * np.abs(metrics.x)).all():
            metrics = TableOracle(Context(problem), sample_of(problem)).metrics(x)
        span = np.ptp(np.array(bounds_of(problem).ranges)[:, 0])
        fallback = (problem.options.relative_tolerance or DEFAULT_RELATIVE) * (
            span if 0 < span < np.inf else 1
        )
        return float(tolerances_of(problem, metrics)[0] or fallback)

    return problem.cached(_tolerance, at_start)


def plan_with(problem: Problem, dual: DualBound, workers: int | None) -> Plan:
    options, bounds = problem.options, bounds_of(problem)
    theorem = _theorem(problem, bounds, dual.value)
    wanted = 0.0 if options.iterations else _tolerance(problem)
    schedule = make_schedule(theorem, options, wanted)
    error, steps = error_of(theorem, schedule), schedule.iterations
    if not 0 < error < math.inf or schedule.first_step == 0:
        raise invalid("options.gamma", "is too small for the steps to move. Leave it out.")
    ours: Basis = "derived" if bounds.variances is None else "estimated"
    basis = {
        k: ours if getattr(options.constants, k) is None else "given" for k in ("C_F", "C_G", "D_G")
    }
    basis |= {"dual_bound": dual.basis} | ({"P1": "given"} if options.constants.P1 else {})
    guarantee = _Guarantee(problem, schedule, error, wanted or error, dual)
    warnings = list(dual.warnings)
    if ours == "estimated":
        warnings.append(
            "The noise is unbounded, so the plan rests on moments estimated from samples."
        )
    if not guarantee.covered:
        warnings.append(
            "The theorem does not cover dual_update: jacobi, so the plan guarantees nothing."
        )
    seconds = steps * seconds_per_step(problem, workers or cores())
    return Plan(
        tolerance=wanted or error,
        constants=Constants(
            C_F=bounds.slopes[0],
            C_G=bounds.slopes[1:].tolist(),
            D_G=bounds.sizes[1:].tolist(),
            dual_bound=dual.value,
        ),
        basis=basis,
        P1=theorem.P1,
        P2=theorem.P2,
        P3=theorem.P3,
        gamma=schedule.gamma,
        eta=None if options.decay else error * math.sqrt(steps),
        iterations=steps,
        step_size=schedule.first_step,
        expected_error=error if guarantee.covered else None,
        chains=options.chains,
        samples=steps * options.chains * draws_per_step(problem),
        estimated_seconds=min(seconds, 1e308),
        violation=guarantee.violations(),
        suboptimality=guarantee.suboptimality(),
        summed_violation=guarantee.summed() if problem.constraints else None,
        warnings=warnings,
    )


class _Guarantee:
    def __init__(
        self,
        problem: Problem,
        schedule: Schedule,
        error: float,
        tolerance: float,
        dual: DualBound,
    ) -> None:
        self.problem, self.error, self.dual, self.options = problem, error, dual, problem.options
        self.threshold = min((1 + self.options.slack) * tolerance, 1e308)
        self.covered = self.options.dual_update == "gauss_seidel" or not problem.constraints
        bounds, given = bounds_of(problem), self.options.constants
        self.basis: Basis = "given" if given.model_dump(exclude_none=True) else "derived"
        if bounds.variances is not None or (dual.basis == "estimated" and given.P1 is None):
            self.basis = "estimated"
        self.low, self.high = bounds.ranges
        # The expected positive part of the noise in each row's dual steps.
        self.noise = bounds.lifted_sizes * (math.sqrt(schedule.squares) / (2 * schedule.total))

    def _bound(self, noise: float, largest: float, width: float, mean: float) -> TailBound:
        if not self.covered:
            return no_bound(self.threshold, "The theorem does not cover the Jacobi update.")
        error = ChainError(mean, self.error + float(noise), float(largest), float(width))
        return tail_bound(
            error, self.threshold, self.options.chains, self.options.confidence, self.basis
        )

    def _of_rows(self, rows: slice, largest: float) -> TailBound:
        """For the worst of several rows, or their sum. The z of the proof then depends on the path
        in all of them, so μ = (η + ΣD̃ᵢ/2)/√K, and nothing better is known of the mean."""
        noise = float(self.noise[rows].sum())
        return self._bound(noise, largest, largest, self.error + noise)

    def violations(self) -> dict[str, TailBound]:
        """Each holds for all rows of its constraint at once, and both sides of an equality."""
        found = {}
        for constraint in self.problem.constraints:
            rows, first = constraint.all_rows, constraint.rows.start
            if rows.stop - first > 1:
                found[constraint.name] = self._of_rows(rows, self.high[rows].max())
            else:
                low, high = self.low[first], self.high[first]
                found[constraint.name] = self._bound(
                    self.noise[first], high, high - low, self.error
                )
        return found

    def suboptimality(self) -> TailBound:
        span = self.high[0] - self.low[0]
        bound = self._bound(self.dual.value * self.noise[1:].sum(), span, span, self.error)
        if self.dual.basis == "estimated":  # it enters this bound even where P₁ is given
            bound.basis = "estimated"
        return bound

    def summed(self) -> TailBound:
        return self._of_rows(slice(1, None), self.high[1:].clip(0).sum())
