"""The adaptive method's chains: the primal-dual iteration, rescaled and in mini-batches.

All chains of a round start from one point and take K steps of size 1/√K in measured units. The
batch drawn at the new point serves both the dual step and the next primal step.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from tailbound.arrays import Array
from tailbound.execution.context import Context
from tailbound.execution.streams import Stream
from tailbound.kernels.projections import project, project_rows
from tailbound.methods.chains import ChainMeans, node_name
from tailbound.methods.method import Start
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.loss import Outcomes
from tailbound.oracles.metrics import PointMetrics
from tailbound.oracles.scaling import Scaling
from tailbound.oracles.table import LOCAL_CELLS
from tailbound.problem.expressions.node import Values
from tailbound.problem.model import Problem

FIRST_STEPS, FEWEST_STEPS = 100, 10
BRIEF_STEPS, BRIEF_BATCH = 2, 16  # where the interior-point step needs no start
FIRST_ROUND_CELLS = 150_000_000  # a costlier first round is shortened
FIRST_REACH, REACH_DECAY = 0.5, 0.7
BATCH, TAIL_DRAWS = 256, 8
TASK_CELLS = 150_000_000  # about a quarter of a second
STEP_CELLS = 100_000  # what the interpreter's share of a step is worth
SEGMENT_TASKS = 16
GROUP_CELLS = 4_000_000
LEAST_DEVIATION = 0.1  # of a tail's distance from the mean
THRESHOLD_RATE, DUAL_RATE = 0.5, 0.5  # times the step size
LEAST_DUAL_LENGTH = 0.25  # the multipliers' steps grow with their length, from this
ANCHOR_PULL = 1e-2  # times the step size
LEAST_BATCH, MOST_BATCH = 8, 16 * BATCH
FULL_BATCH_CHAINS = 8  # more chains share the draws of this many
GROUP_CHAINS, MOST_GROUPS = 4, 64  # a brief round's groups are twice as large
SCENARIO_PASSES, VARIABLE_CELLS = 3, 50  # the work of one chain's step
DRAWN_CELLS = 2**16  # random values that are drawn at once


@dataclass
class Pace:
    """What all chains of a round share."""

    number: int
    anchor: Array
    scale: Array
    units: Array
    deviations: Array  # of each piece's loss
    steps: int
    batch: int  # scenarios for each step of each chain


@dataclass
class Group:
    """Chains that advance side by side; the first axis of each array runs over them."""

    x: Array
    u: Array  # a threshold for each element of the pieces; only those of CVaRs are used
    z: Array  # in units where every row's gradient has length 1
    x_sum: Array
    z_sum: Array
    primal_squares: Array  # running sums of the squared directions
    dual_squares: Array
    done: int = 0
    node: str = ""


@dataclass
class Round:
    pace: Pace
    groups: list[Group]

    @property
    def finished(self) -> bool:
        return all(group.done == self.pace.steps for group in self.groups)

    def means(self, earlier_steps: int) -> ChainMeans:
        x = np.concatenate([group.x_sum for group in self.groups]) / self.pace.steps
        z = np.concatenate([group.z_sum for group in self.groups]).mean(axis=0) / self.pace.steps
        nodes = [group.node for group in self.groups for _ in group.x]
        z = z * self.pace.units[0] / self.pace.units
        return ChainMeans.of(x, z, earlier_steps + self.pace.steps, nodes)


@dataclass
class Rounds:
    """The chains' part of an adaptive run."""

    scaling: Scaling
    current: Round | None = None
    means: ChainMeans | None = None
    finished: int = 0
    samples: int = 0

    @classmethod
    def after(cls, scaling: Scaling, start: Start) -> "Rounds":
        return cls(scaling, means=start.means, finished=start.rounds, samples=start.samples)

    def start(
        self, context: Context, at: PointMetrics, multipliers: Array, brief: bool = False
    ) -> None:
        self.current = start_round(
            context.problem, self.finished, self.scaling, at, multipliers, brief
        )

    def advance(self, context: Context) -> ChainMeans | None:
        """Run a segment. When that ends the round, return its means, unless they overflowed."""
        assert self.current is not None
        with context.timed("chains"):
            self.samples += advance_round(context, self.current)
        if not self.current.finished:
            return None
        means = self.current.means(self.means.iterations if self.means else 0)
        self.current, self.finished = None, self.finished + 1
        if not (np.isfinite(means.average).all() and np.isfinite(means.multipliers).all()):
            return None
        means.average = average_of(context.problem, means)
        self.means = means
        return means


def batch_size(problem: Problem) -> int:
    """Enough to see each tail; smaller where there are so many chains that they share the work."""
    if not any(piece.measure for piece in problem.form.pieces):
        return 1
    size = min(max(BATCH, TAIL_DRAWS / problem.form.thinnest_tail), MOST_BATCH)
    return max(LEAST_BATCH, int(size * min(1, FULL_BATCH_CHAINS / problem.options.chains)))


def start_round(
    problem: Problem, number: int, scaling: Scaling, at: PointMetrics, z: Array, brief: bool
) -> Round:
    """Restart every chain at one point, with its thresholds at the quantiles there."""
    u, deviations = np.zeros((2, problem.form.weights.shape[1]))
    for term, each in zip(problem.terms, at.figures, strict=True):
        if not term.measure.additive:
            span = problem.form.piece_of(term.node).span
            u[span] = each.threshold
            deviations[span] = np.maximum(
                each.deviation, LEAST_DEVIATION * (each.value - each.mean)
            )
    chains, evaluators = problem.options.chains, evaluators_of(problem)
    batch = min(batch_size(problem), BRIEF_BATCH) if brief else batch_size(problem)
    cells = chains * batch * evaluators.row_cost + 2 * evaluators.fixed_cost + 1
    steps = max(FEWEST_STEPS, min(FIRST_STEPS, FIRST_ROUND_CELLS // cells)) * 2**number
    steps = BRIEF_STEPS if brief else steps
    pace = Pace(number, at.x, scaling.scale, scaling.units, deviations, steps, batch)
    z = np.append(0.0, (z * scaling.units / scaling.units[0])[1:])
    fitting = (GROUP_CELLS + evaluators.fixed_cost) // _chain_cells(problem, batch)
    size = max(1, min(max(GROUP_CHAINS * (1 + brief), chains // MOST_GROUPS), fitting))
    groups = []
    for first in range(0, chains, size):
        x, thresholds, duals = (v[None].repeat(min(size, chains - first), 0) for v in (at.x, u, z))
        groups.append(Group(x, thresholds, duals, 0 * x, 0 * duals, *np.zeros((2, len(x)))))
    return Round(pace, groups)


def _chain_cells(problem: Problem, batch: int) -> int:
    scenarios = batch * SCENARIO_PASSES * evaluators_of(problem).row_cost
    return int(scenarios + VARIABLE_CELLS * problem.domain.size)


def advance_round(context: Context, current: Round) -> int:
    """Run one segment, and return the number of scenarios drawn."""
    problem, groups = context.problem, current.groups
    cells = (
        STEP_CELLS
        + len(groups[0].x) * _chain_cells(problem, current.pace.batch)
        + evaluators_of(problem).fixed_cost
    )
    least = min(group.done for group in groups)
    steps = min(max(1, TASK_CELLS // cells), current.pace.steps - least)
    behind = [k for k, group in enumerate(groups) if group.done == least][:SEGMENT_TASKS]
    task = partial(advance_group, pace=current.pace, steps=steps)
    tasks = [partial(task, group=groups[k], index=k) for k in behind]
    for k, group in zip(
        behind, context.run(tasks, here=cells * steps * len(tasks) < LOCAL_CELLS), strict=True
    ):
        groups[k] = group
    return steps * current.pace.batch * sum(len(groups[k].x) for k in behind)


def average_of(problem: Problem, means: ChainMeans) -> Array:
    """The mean of the chains, with the rounding of the sums taken out of the set's terms."""
    return (
        project(problem.domain, means.average)
        if np.isfinite(means.average).all()
        else means.average
    )


def advance_group(problem: Problem, *, pace: Pace, group: Group, index: int, steps: int) -> Group:
    arrays = {name: a.copy() for name, a in vars(group).items() if isinstance(a, np.ndarray)}
    group = Group(**arrays, done=group.done, node=node_name())
    stepper = _Stepper(problem, pace, group)
    rng = problem.rng(Stream.ROUNDS, pace.number, index, group.done)
    chains, batch = len(group.x), pace.batch
    together = max(1, DRAWN_CELLS // (chains * batch * max(problem.width, 1)))
    with np.errstate(all="ignore"):
        for first in range(0, steps, together):
            count = min(together, steps - first)
            drawn = problem.sample(rng, count * chains * batch).parts
            blocks = [array.reshape(count, chains, batch, -1) for array, _ in drawn]
            for k in range(count):
                stepper.step([block[k] for block in blocks])
    return group


class _Stepper:
    def __init__(self, problem: Problem, pace: Pace, group: Group) -> None:
        self.problem, self.pace, self.group = problem, pace, group
        self.loss, form = evaluators_of(problem).pieces, problem.form
        self.linear, self.weights = form.compact
        self.size = 1 / math.sqrt(pace.steps)
        self.reach = FIRST_REACH * REACH_DECAY**pace.number * self.size * pace.scale
        self.metric = ((pace.scale / pace.scale.max()) ** 2).clip(1e-200)
        self.share = np.full((1, pace.batch), 1 / pace.batch)

    def step(self, samples: list[Array]) -> None:
        group = self.group
        group.done += 1
        outcomes = self.loss.at(group.x, samples)
        pieces, slopes = self._pieces(outcomes)
        if self.problem.constraints:
            self._dual_step(pieces)
        self._primal_step(outcomes, slopes)
        group.x_sum += group.x
        group.z_sum += group.z

    def _pieces(self, outcomes: Outcomes) -> tuple[Array, list[Array]]:
        """Each piece's batch value and its slope in each scenario; the thresholds take a step."""
        group, share = self.group, self.share
        pieces, slopes = np.empty(group.u.shape), []
        for piece in self.problem.form.pieces:
            value, span = outcomes.values[piece.node], piece.span
            if piece.measure is None:
                pieces[:, span], slope = piece.sign * value[:, 0], np.full((1, 1, 1), piece.sign)
            elif piece.measure.additive:
                pieces[:, span], slope = (
                    piece.sign * (share @ value)[:, 0],
                    piece.sign * share.T[None],
                )
            elif not piece.banded or piece.measure.why_no_plan:
                pieces[:, span], slope = piece.measure.on_batches(value)
            else:
                above, factor = value - group.u[:, None, span], piece.measure.factor
                slope = piece.measure.marginal(above, share[0, 0] * factor)
                pieces[:, span] = group.u[:, span] + (share @ piece.measure.above(above))[:, 0]
                pull = (share @ slope)[:, 0] * share.size - 1
                group.u[:, span] += THRESHOLD_RATE * self.size * self.pace.deviations[span] * pull
            slopes.append(slope)
        return pieces, slopes

    def _dual_step(self, pieces: Array) -> None:
        group = self.group
        rows = (self.linear @ group.x.T + self.weights @ pieces.T).T + self.problem.form.offset
        rows /= self.pace.units
        rows *= (group.z > 0) | (rows > 0)
        rows[:, 0] = 0.0
        group.dual_squares += (rows * rows).sum(axis=1)
        length = np.sqrt((group.z * group.z).sum(axis=1)).clip(LEAST_DUAL_LENGTH)
        rate = DUAL_RATE * self.size * length / np.sqrt(group.dual_squares / group.done + 1e-300)
        np.maximum(group.z + rate[:, None] * rows, 0.0, out=group.z)

    def _primal_step(self, outcomes: Outcomes, slopes: list[Array]) -> None:
        group, pace, problem = self.group, self.pace, self.problem
        duals = group.z / pace.units
        duals[:, 0] = 1 / pace.units[0]
        gradient, weights = duals @ self.linear, duals @ self.weights
        seeds: Values = {}
        for piece, slope in zip(problem.form.pieces, slopes, strict=True):
            if weights[:, piece.span].any():
                seed = slope * weights[:, None, piece.span]
                seeds[piece.node] = seeds[piece.node] + seed if piece.node in seeds else seed
        if seeds:
            gradient = gradient + outcomes.subgradient(seeds)
        gradient *= pace.scale
        for variable in problem.domain.budgets:  # the part normal to a sum moves nothing
            normal, part = np.sqrt(self.metric[variable.span]), gradient[:, variable.span]
            part -= (part @ normal)[:, None] * (normal / (normal @ normal))
        group.primal_squares += (gradient * gradient).sum(axis=1)
        rate = 1 / np.sqrt(group.primal_squares[:, None] / group.done + 1e-300)
        group.x -= self.reach * rate * gradient
        project_rows(problem.domain, group.x, self.metric)
        if problem.singular:  # stay off the edge, where a slope is infinite
            group.x += ANCHOR_PULL * self.size * (pace.anchor - group.x)
