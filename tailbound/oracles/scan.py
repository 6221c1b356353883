"""The worker's half of a pass: sums over a range of scenarios, and subgradients of listed ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tailbound.arrays import AnyArray, Array, Indices
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.loss import Outcomes
from tailbound.problem.canonical import Piece
from tailbound.problem.model import Problem
from tailbound.problem.scenario_set import BLOCK_CELLS, ScenarioSet

LEAST_BLOCK = 16  # scenarios, however wide each is


@dataclass(frozen=True)
class Contenders:
    """The losses of a piece that are high enough to be in its tails."""

    elements: AnyArray  # in the smallest type: they travel, and are then sorted by radix
    rows: Indices
    losses: Array

    def by_element(self, size: int) -> list[tuple[Indices, Array]]:
        """The rows and losses of each element."""
        if size == 1:
            return [(self.rows, self.losses)]
        order = np.argsort(self.elements, kind="stable")
        ends = np.searchsorted(self.elements[order], np.arange(1, size))
        rows, losses = np.split(self.rows[order], ends), np.split(self.losses[order], ends)
        return list(zip(rows, losses, strict=True))


@dataclass(frozen=True)
class Moments:
    mass: float  # the scenarios' probability
    mean: Array
    squares: Array  # Σ p (value − mean)²

    @classmethod
    def of(cls, weights: Array, values: Array) -> "Moments":
        mass = float(weights.sum())
        mean = weights @ values / mass
        return cls(mass, mean, weights @ np.square(values - mean))

    @classmethod
    def pooled(cls, parts: Sequence["Moments"]) -> "Moments":
        between = cls.of(np.array([p.mass for p in parts]), np.array([p.mean for p in parts]))
        return replace(between, squares=between.squares + sum(p.squares for p in parts))


@dataclass
class Scan:
    """Probability-weighted sums over some scenarios."""

    means: list[Array] = field(default_factory=list)  # for each of the form's means
    subgradients: list[Array] = field(default_factory=list)  # of those, as `subgradients_of` gives
    tails: list[Contenders] = field(default_factory=list)  # for each of the form's tails
    moments: list[Moments] = field(default_factory=list)  # of each risk term's argument
    exceedances: list[Array] = field(default_factory=list)  # for each random constraint

    @property
    def empty(self) -> bool:
        return not (self.means or self.tails or self.moments or self.exceedances)


def scan(
    problem: Problem,
    *,
    x: Array,
    span: range,
    floors: list[Array],
    full: bool,
    rows: ScenarioSet | None = None,
) -> Scan:
    """Only losses at or above `floors` are kept. `full` adds the sums that metrics need."""
    rows, evaluators = rows or problem.rows, evaluators_of(problem)
    loss = evaluators.full if full else evaluators.lean
    shared = loss.shared(x[None])
    step = max(LEAST_BLOCK, BLOCK_CELLS // max(loss.width, 4))
    parts, even = [], np.full(min(step, len(span)), 1 / rows.count)
    for start in range(span.start, span.stop, step):
        stop = min(start + step, span.stop)
        live, samples = np.arange(start, stop), rows.block(start, stop)
        weights = even[: stop - start] if rows.weights is None else rows.weights[start:stop]
        if rows.weights is not None and not weights.all():  # an impossible row may hold anything
            live, weights = live[weights > 0], weights[weights > 0]
            samples = rows.take(live[None])
        if not len(live):
            continue
        outcomes = loss.at(x[None], samples, shared)
        with np.errstate(all="ignore"):
            part, values = _lean_sums(problem, outcomes, weights, floors, live), outcomes.values
            if full:
                part.moments = [Moments.of(weights, values[n][0]) for n in evaluators.arguments]
                part.exceedances = [weights @ (values[c.node][0] > 0) for c in evaluators.chances]
        parts.append(part)
    return merge(parts)


def _lean_sums(
    problem: Problem, outcomes: Outcomes, weights: Array, floors: list[Array], live: Indices
) -> Scan:
    part = Scan()
    for piece in problem.form.means:
        every = np.arange(piece.node.size)
        part.means.append(weights @ outcomes.values[piece.node][0])
        part.subgradients.append(subgradients_of(problem, piece, outcomes, weights, every))
    for piece, floor in zip(problem.form.tails, floors, strict=True):
        losses = np.ascontiguousarray(outcomes.values[piece.node][0].T)
        small = np.min_scalar_type(len(floor))
        if len(floor) == 1 and floor[0] == -np.inf:
            part.tails.append(Contenders(np.zeros(len(live), small), live, losses[0]))
            continue
        kept = np.flatnonzero(~(losses < floor[:, None]))  # NaN is kept, to be found
        elements = kept // losses.shape[1]
        found = kept - elements * losses.shape[1]
        part.tails.append(Contenders(elements.astype(small), live[found], losses.ravel()[kept]))
    return part


def merge(parts: list[Scan]) -> Scan:
    parts = [p for p in parts if not p.empty]
    if len(parts) <= 1:
        return parts[0] if parts else Scan()

    def total(lists: list[list[Array]]) -> list[Array]:
        return [np.sum(each, axis=0) for each in zip(*lists, strict=True)]

    tails = [
        Contenders(
            np.concatenate([part.elements for part in each]),
            np.concatenate([part.rows for part in each]),
            np.concatenate([part.losses for part in each]),
        )
        for each in zip(*(part.tails for part in parts), strict=True)
    ]
    with np.errstate(all="ignore"):
        return Scan(
            means=total([part.means for part in parts]),
            subgradients=total([part.subgradients for part in parts]),
            tails=tails,
            moments=list(map(Moments.pooled, zip(*(p.moments for p in parts), strict=True))),
            exceedances=total([part.exceedances for part in parts]),
        )


def subgradients_of(
    problem: Problem, piece: Piece, outcomes: Outcomes, weights: Array, elements: Indices
) -> Array:
    """Of a piece's node, weighted: a row for each element, or one row if they share no variable."""
    node, width = piece.node, evaluators_of(problem).each[piece].width
    if node.size == 1 or piece.owners is not None:
        seed = weights[None, :, None]
        seed = seed if node.size == 1 else np.broadcast_to(seed, (1, len(weights), node.size))
        return outcomes.subgradient({node: seed})
    step = max(1, 4 * BLOCK_CELLS // (len(weights) * max(node.size, width)))
    found = []
    for at in range(0, len(elements), step):
        chosen = elements[at : at + step]
        seeds = np.zeros((len(chosen), len(weights), node.size))
        seeds[np.arange(len(chosen)), :, chosen] = weights
        found.append(outcomes.subgradient({node: seeds}))
    return np.concatenate(found)


@dataclass(frozen=True)
class Request:
    """For the subgradient of one element of a tail, over some scenarios with these shares."""

    tail: int  # its number among the form's tails
    element: int
    rows: Indices
    shares: Array


def tail_subgradients(
    problem: Problem, *, x: Array, requests: list[Request], rows: ScenarioSet | None = None
) -> Array:
    rows, evaluators = rows or problem.rows, evaluators_of(problem)
    found = np.zeros((len(requests), len(x)))
    shared = evaluators.lean.shared(x[None])
    for total, request in zip(found, requests, strict=True):
        piece = problem.form.tails[request.tail]
        loss = evaluators.each[piece]
        step = max(LEAST_BLOCK, BLOCK_CELLS // (2 * (problem.width + loss.width)))
        whole = not piece.banded and len(request.rows) == rows.count  # in order: nothing to gather
        step = max(step, whole * BLOCK_CELLS // max(loss.width, 4))
        for at in range(0, len(request.rows), step):
            own = request.rows[None, at : at + step]
            samples = rows.block(at, at + step) if whole else rows.take(own)
            outcomes = loss.at(x[None], samples, shared)
            seed = np.zeros(outcomes.values[piece.node].shape)
            seed[0, :, request.element] = request.shares[at : at + step]
            total += outcomes.subgradient({piece.node: seed})[0]
    return found
