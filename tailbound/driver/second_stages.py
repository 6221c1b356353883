"""What a result says of its second stages: their decisions' means, and a scenario with none."""

import time
from contextlib import suppress

import numpy as np

from tailbound.arrays import Array
from tailbound.driver.outcome import HISTOGRAMS
from tailbound.errors import shorten
from tailbound.evaluation.figures import figure, figures_of, histogram_of
from tailbound.evaluation.stages import level_of
from tailbound.execution.context import Context, Interrupted
from tailbound.execution.streams import Stream
from tailbound.methods.method import Method
from tailbound.methods.sampled_two_stage import SampledTwoStage
from tailbound.methods.two_stage import TwoStage
from tailbound.oracles.loss import losses_of
from tailbound.oracles.second_stage import Pass, StageOracle, subsample
from tailbound.problem.model import Problem
from tailbound.problem.recourse.operations import block_of, stages_in
from tailbound.problem.recourse.solving import PackedBases
from tailbound.problem.risk.tails import tail_of
from tailbound.problem.sources import Simulator
from tailbound.results import Result, SecondStage

SHORTFALL = "let the second stage fall short at a price"
SPARE_SECONDS = 1.0  # past the time limit
SAMPLE_CELLS, LEAST_SAMPLE, MOST_SAMPLE = 2**21, 512, 2**16  # of draws from distributions


def add_second_stages(context: Context, result: Result, method: Method) -> None:
    assert isinstance(method, TwoStage | SampledTwoStage)
    if result.status == "infeasible" and method.unserved:
        _explain_unserved(result, method.unserved)
    if found := method.certified():
        if isinstance(method, SampledTwoStage) and (chance := method.no_recourse_probability):
            result.certificate.no_recourse_probability = chance
            result.message += f" Up to {chance:.1g} of scenarios may still have no second stage."
            _warn_of_open_ends(context.problem, result, method.state.search.model.reasons)
        context.deadline = max(context.deadline, time.monotonic() + SPARE_SECONDS)
        with suppress(Interrupted):
            _describe(context, result, found.metrics.x, method.state.search.bases)


def _warn_of_open_ends(problem: Problem, result: Result, reasons: list[str]) -> None:
    laws = (source for source in problem.sources if not isinstance(source, Simulator))
    endless = [law.name for law in laws if np.isinf(law.support.magnitude).any()]
    if endless and reasons:
        result.warnings.append(
            f"Some draws had no second stage, and '{shorten(endless[0])}' has no bound, so the "
            "decision may be sized for the most extreme draws, which were not the worst possible. "
            f"Bound it with minimum and maximum, or {SHORTFALL}."
        )


def _describe(context: Context, result: Result, x: Array, bases: list[list[PackedBases]]) -> None:
    """Fill in `recourse` and the histograms. On distributions they are estimates."""
    problem, oracle = context.problem, StageOracle(context)
    if not problem.finite:
        count = int(np.clip(SAMPLE_CELLS // oracle.size, LEAST_SAMPLE, MOST_SAMPLE))
        oracle = subsample(context, count, Stream.SCALING, count)
    found = oracle.solve(x, bases if problem.finite else [], decide=True)
    if not found.served:
        return
    for number, stage in enumerate(problem.stages):
        if block_of(stage).name not in result.recourse:
            result.recourse[block_of(stage).name] = _summary(oracle, found, number, x)
    places = problem.original.terms if problem.original else range(len(problem.terms))
    for shown, place in zip(result.risk_terms[:HISTOGRAMS], places, strict=False):
        term = problem.terms[place] if isinstance(place, int) else None
        if term and stages_in([term.loss]) and term.node.size == 1:
            losses = losses_of(problem, found.rows, term.loss, x)[:, 0]
            shown.histogram = histogram_of(losses, oracle.rows.probabilities())


def _summary(oracle: StageOracle, found: Pass, number: int, x: Array) -> SecondStage:
    problem, live = oracle.problem, oracle.live
    stage, chances = problem.stages[number], oracle.rows.probabilities(live)
    block, level = block_of(stage), level_of(problem, stage)
    costs = losses_of(problem, found.rows, stage, x)[live, 0]
    tail = tail_of(costs, chances, len(live), 1 - level)
    shares = np.zeros(len(live))
    shares[tail.rows] = tail.shares
    worst = oracle.decisions(x, found.bases, shares)
    means = (
        {v.name: figures_of(each[number][v.span], v.shape) for v in block.variables}
        for each in (found.decisions, worst)
    )
    return SecondStage(
        mean=figure(block.sense * chances @ costs),
        tail_mean=figure(block.sense * tail.value),
        level=level,
        variables=next(means),
        tail_variables=next(means),
        labels={v.name: v.labels for v in block.variables if v.labels},
        column_labels={v.name: v.column_labels for v in block.variables if v.column_labels},
    )


def _explain_unserved(result: Result, reason: str) -> None:
    """`reason` names the block and the scenario that weigh most in the proof of a conflict."""
    if result.conflict:
        result.message += (
            f" The conflict is with the second stage {reason}: you could also {SHORTFALL}."
        )
    else:
        result.message = (
            "Infeasible: no decision on the variables' sets leaves every scenario a second stage, "
            f"and the hardest is {reason}; widen the variables' bounds, or {SHORTFALL}."
        )
