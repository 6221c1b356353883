"""The one loop that runs every method: progress, checkpoints, cancelling and the time limit."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from tailbound.certificates.certified import CertifiedPoint
from tailbound.driver.checkpoint import decode, encode
from tailbound.driver.holdout import add_holdout
from tailbound.driver.outcome import make_result
from tailbound.driver.records import Checkpoint
from tailbound.driver.second_stages import add_second_stages
from tailbound.errors import invalid
from tailbound.evaluation.figures import figure
from tailbound.execution.context import Context, Interrupted
from tailbound.execution.observer import Observer
from tailbound.execution.pool import Pool
from tailbound.kernels.projections import onto_ball, onto_budget
from tailbound.kernels.quantiles import CELLS, look_up
from tailbound.kernels.streams import fill_bits
from tailbound.methods.adaptive import Adaptive, AdaptiveState, start_adaptive
from tailbound.methods.fractional import Fractional, FractionalState, start_fractional
from tailbound.methods.method import Method, Start
from tailbound.methods.planned import Planned, PlannedState, start_planned
from tailbound.methods.sampled import Sampled, SampledState, start_sampled
from tailbound.methods.sampled_two_stage import (
    SampledTwoStage,
    SampledTwoStageState,
    start_sampled_two_stage,
)
from tailbound.methods.two_stage import TwoStage, TwoStageState, start_two_stage
from tailbound.oracles.scaling import scaling_of
from tailbound.planning.plan import make_plan, optional_plan, why_no_plan
from tailbound.problem.model import Problem
from tailbound.results import HistoryPoint, Plan, Progress, Result, Status, Timing

CHECKPOINT_SECONDS = 1.0
LATE_SECONDS = 1.5  # after which a long step, such as an LP, does not hold a checkpoint back
WIND_UP_SECONDS = 1.2
METHODS: dict[type, Any] = {
    AdaptiveState: Adaptive,
    FractionalState: Fractional,
    SampledState: Sampled,
    PlannedState: Planned,
    TwoStageState: TwoStage,
    SampledTwoStageState: SampledTwoStage,
}


@np.errstate(all="ignore")  # a trial point may overflow; what is returned is checked
def run(
    problem: Problem,
    plan: Plan | None,
    pool: Pool,
    observer: Observer = Observer(),
    *,
    warm_start: Result | None = None,
    checkpoint: bytes | None = None,
) -> Result:
    """Solve. From a checkpoint, the run goes on to the answer that it would have reached."""
    saved = decode(checkpoint) if checkpoint else Checkpoint(None, 0.0, {})
    began = time.monotonic() - saved.elapsed
    context = Context(problem, pool, observer, began + problem.options.time_limit, saved.seconds)
    state = saved.state or (_earlier_point(problem, warm_start) if warm_start else Start())
    if isinstance(state, Start):
        state = _first_state(context, plan, state)
    method: Method = METHODS[type(state)](context, state)
    try:
        status = _drive(context, method, began)
    except Interrupted as interruption:
        status = interruption.status
        context.observer, context.deadline = Observer(), time.monotonic() + WIND_UP_SECONDS
        with suppress(Interrupted), context.timed("certificate"):
            method.wind_up()
    result = _result(context, method, status, plan)
    if problem.stages:
        add_second_stages(context, result, method)
    add_holdout(context, result)
    result.timing = Timing(**context.seconds, total=time.monotonic() - began)
    return result


def _first_state(context: Context, plan: Plan | None, start: Start) -> object:
    problem = context.problem
    if problem.stages:
        return (start_two_stage if problem.finite else start_sampled_two_stage)(context, start)
    if problem.options.method == "planned":
        return start_planned(problem, plan or make_plan(problem), start.x)
    if problem.functions.fractional:
        return start_fractional(context, scaling_of(problem, start.x), start)
    begin = start_adaptive if problem.finite else start_sampled
    return begin(context, scaling_of(problem, start.x), start)


def _drive(context: Context, method: Method, began: float) -> Status:
    observer, saved_at, rounds = context.observer, time.monotonic(), method.rounds

    def save_after(seconds: float) -> None:
        nonlocal saved_at
        if observer.wants_checkpoints and (now := time.monotonic()) - saved_at >= seconds:
            observer.checkpoint(encode(Checkpoint(method.state, now - began, context.seconds)))
            saved_at = time.monotonic()

    context.save_if_late = lambda: save_after(LATE_SECONDS)
    while method.status is None:
        context.check()
        method.step()
        seconds = time.monotonic() - began
        progress = _progress(context.problem, method, seconds) if observer.wants_progress else None
        if progress and method.rounds > rounds:
            rounds = method.rounds
            observer.history(HistoryPoint(index=rounds, **progress.model_dump()))
        if method.status is None:
            save_after(CHECKPOINT_SECONDS)
        if progress:
            observer.progress(progress)
    return method.status


def _progress(problem: Problem, method: Method, seconds: float) -> Progress:
    found, fraction = method.certified(), 1.0 if method.status else method.fraction
    progress = Progress(
        fraction=fraction, phase=method.phase, iterations=method.iterations, seconds=seconds
    )
    if fraction > 0:
        progress.seconds_left = max(
            0.0, min(seconds / fraction, problem.options.time_limit) - seconds
        )
    metrics = found.metrics if found else method.glimpse() if isinstance(method, Planned) else None
    if metrics:
        progress.objective = figure(problem.sense * metrics.values[0])
        progress.violation = figure(metrics.values[1:].max(initial=0.0))
    if found:
        progress.bound, progress.gap = figure(problem.sense * found.bound), figure(found.gap)
    return progress


def _result(context: Context, method: Method, status: Status, plan: Plan | None) -> Result:
    problem, found, chains = context.problem, method.certified(), method.chains
    adaptive = problem.options.method == "adaptive"
    if adaptive and found and found.conflict is not None and status != "optimal":
        status = "infeasible"  # proved, even if the least violation was still being sought
    if status == "optimal" and not (found and found.error <= 1):
        status = "stalled"  # a last guard: the figures that are returned must bear the claim out
    if adaptive and plan and found and status == "optimal":
        plan = optional_plan(problem, found.multipliers, context.workers) or plan
    x = found.metrics.x if found else chains.average if chains else scaling_of(problem).metrics.x
    result = make_result(problem, status, x, found, chains, plan)
    result.samples = method.samples
    result.warnings += _warnings(problem, status, plan, found)
    return result


def _warnings(
    problem: Problem, status: Status, plan: Plan | None, found: CertifiedPoint | None
) -> list[str]:
    if plan is None and (status == "optimal" or problem.stages):
        return []  # the answer is certified without one
    if plan is None:
        return [
            f"This job has no plan: {why_no_plan(problem)}".replace(", or use method: adaptive", "")
        ]
    warnings = list(plan.warnings) if problem.options.method == "planned" else []
    if found and found.conflict is not None and status != "infeasible":
        warnings.append(
            "The constraints cannot all hold. method: adaptive tells how far to relax them."
        )
    largest = (
        float(found.multipliers.max()) if found and status in ("optimal", "completed") else 0.0
    )
    if largest > 1.001 * plan.constants.dual_bound + 1e-9 and plan.basis.get("P1") != "given":
        warnings.append(
            f"A multiplier of {largest:.4g} exceeds the plan's dual_bound of "
            f"{plan.constants.dual_bound:.4g}, so its guarantee may not hold. Raise dual_bound."
        )
    return warnings


def check_warm_start(problem: Problem, result: Result) -> None:
    for variable in problem.domain.declared:
        earlier = result.variables.get(variable.name)
        if earlier is None or np.size(earlier) != len(variable.lower):
            message = (
                f"the earlier job has no variable '{variable.name}' of size {len(variable.lower)}."
            )
            raise invalid("options.warm_start", message)


def _earlier_point(problem: Problem, result: Result) -> Start:
    check_warm_start(problem, result)
    x = np.zeros(problem.domain.size).clip(*problem.domain.hull)
    for variable in problem.domain.declared:
        x[variable.span] = np.ravel(result.variables[variable.name])
    multipliers = np.zeros(problem.row_count)
    for function in problem.constraints:
        earlier = result.constraints.get(function.name)
        price = np.nan_to_num(np.array(earlier.multiplier if earlier else None, float).ravel())
        if len(price) == function.node.size:
            multipliers[function.rows] = price.clip(0)
            if function.mirror:
                multipliers[function.mirror] = (-price).clip(0)
    return Start(x, multipliers)


def warm_up() -> None:
    """Load the compiled code that all problems share, so that the first job does not wait."""
    import scipy.stats  # noqa: F401

    from tailbound.kernels import compiled

    ones, bits = np.ones(2), np.ones(2, np.uint64)
    compiled.zeros(np.uint64(2))
    onto_budget(np.ones(2), ones, 0 * ones, ones, 1.0)
    onto_ball(np.ones(2), 1.0)
    fill_bits(np.empty(2, np.uint64), bits, bits, 0, 1, 1)
    look_up(np.empty(2), bits, np.zeros(8 * CELLS))
