"""What a search learns at a point: new cuts for the model."""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Mask
from tailbound.certificates.tolerances import ROUNDING
from tailbound.csr import combined
from tailbound.oracles.cuts import BALL, Cuts, cuts_at
from tailbound.oracles.magnitudes import ZERO
from tailbound.oracles.scaling import scaling_of
from tailbound.oracles.table import Evaluation, TableOracle
from tailbound.problem.expressions.linear import compressed
from tailbound.refinement.cutting_planes.master import Solution
from tailbound.refinement.cutting_planes.parts import Parts
from tailbound.refinement.cutting_planes.settings import REGION
from tailbound.refinement.cutting_planes.state import Region

NEW = 1e-13  # of a cut's terms, by which it must beat the model to be added
INSIDE = 1e-8  # of its radius, by which a tangent is inside a ball


@dataclass(frozen=True)
class Visit:
    table: TableOracle  # with second stages, on the scenarios with their prices
    at: Evaluation


class Learner:
    def __init__(self, parts: Parts, state: Region) -> None:
        self.problem, self.parts, self.state, self.model = parts.problem, parts, state, state.model
        self.model.cuts.width = self.model.anchors.width = self.parts.width
        self._terms = 0.0  # the size of the goal's, at the last point learnt
        self._fixed = np.zeros(len(self.parts.whole), bool)
        for piece in self.problem.form.fixed:
            self._fixed[piece.span] = True

    def _wanted(self, values: Array, margins: Array) -> Mask:
        """The pieces of the goal, and of the rows that are at their limits or have been."""
        goal, form, size = self.state.goal, self.problem.form, self.problem.domain.size
        rows = (values >= goal.limits - 2 * margins) | (self.state.prices > 0)
        rows |= self.state.penalty > goal.penalty
        excess = (values - goal.limits + margins) * goal.penalty.clip(1e-300)
        if rows.sum() > (most := REGION.spare_rows + 2 * size):
            rows &= excess >= np.partition(excess[rows], -most)[-most]
        wanted = combined(rows + goal.weights, form.weights) > 0
        for piece in (piece for piece in form.crowded if piece.node in form.junctions):
            places = piece.span.start + np.flatnonzero(wanted[piece.span])
            urgency = combined(rows * excess.clip(0) + goal.weights, form.weights)[places]
            wanted[places[np.argsort(-urgency)[1 + REGION.dense_entries // size :]]] = False
        return wanted

    def learn(self, visit: Visit, margins: Array) -> bool:
        """False if a slope is infinite."""
        parts, model, at, rows = self.parts, self.model, visit.at, visit.table.rows
        wanted, point = self._wanted(at.values, margins), parts.point(at)
        cuts = parts.whole_cuts(visit.table, at, wanted & parts.whole)
        finite = len(cuts) == np.count_nonzero(wanted & parts.whole)
        for split in (split for split in parts.splits if wanted[split.place]):
            own = parts.split_cuts(rows, at, split)
            cuts.extend(own)
            finite &= len(own) > 0
            if split.threshold is not None and split.threshold not in model.anchors.piece:
                model.anchors.extend(parts.anchor(rows, at.x, split))
        sizes, goal = self._add(cuts, point), self.state.goal
        weights = goal.weights + goal.penalty * goal.feasibility
        each = combined(weights, self.problem.form.weights)[parts.owners] * parts.weights
        self._terms = float(each[cuts.piece] @ sizes)
        return finite

    def rounding(self, value: float) -> float:
        """Of the goal, which has this value at the last point learnt."""
        start, goal = scaling_of(self.problem), self.state.goal
        first = float(goal.weights @ np.maximum(start.units, start.metrics.measures))
        zero = max(ZERO * self._terms, ROUNDING * first)
        return zero if abs(value) <= zero else ROUNDING * self._terms

    def _add(self, cuts: Cuts, point: Array) -> Array:
        """Those that say more than the model. Returns the size of the terms of each."""
        parts, terms = self.parts, cuts.data * point[cuts.columns]
        sizes = np.abs(cuts.offset) + np.bincount(cuts.rows, np.abs(terms), len(cuts))
        known = self.model.cuts.model(point, np.full(len(parts.owners), -np.inf))[cuts.piece]
        new = cuts.offset + np.bincount(cuts.rows, terms, len(cuts)) > known + NEW * sizes
        if parts.step > 1:  # one of equal value may have another slope in the threshold
            new |= np.isin(parts.owners[cuts.piece], parts.tail_places)
        self.model.cuts.extend(cuts.only(new))
        return np.asarray(sizes)

    def sharpen(self, found: Solution, visit: Visit | None, margins: Array, small: float) -> bool:
        """Add the cuts at the master's point that take no pass. False if none is worth a solve."""
        rounded = self._round_off_balls(found.x)
        if visit is None or not self._fixed.any():
            return rounded
        at = visit.table.assemble(found.x, visit.at.scanned, visit.at.tails)
        if not at.finite:
            return rounded
        errors = np.where(self._fixed, at.pieces - found.parts[: len(at.pieces)], 0.0).clip(0)
        values, state = found.values + self.problem.form.weights @ errors, self.state
        merits = [
            state.goal.merit(each, state.penalty, margins / 2) for each in (values, found.values)
        ]
        if merits[0] - merits[1] <= small:
            return rounded
        before, wanted = len(self.model.cuts), self._wanted(values, margins) & (errors > 0)
        cuts = self.parts.whole_cuts(visit.table, at, wanted)
        self._add(cuts, np.append(found.x, np.zeros(len(self.parts.tails))))
        return rounded or len(self.model.cuts) > before

    def _round_off_balls(self, x: Array) -> bool:
        limits = self.model.limits
        before = len(limits)
        for ball in self.problem.domain.balls:
            length, radius = float(np.linalg.norm(x[ball.span])), float(ball.radius or 0)
            if length > radius:
                normal = np.zeros((1, len(x)))
                normal[0, ball.span] = x[ball.span] / length
                outside = np.array([length - radius * (1 - INSIDE)])
                limits.extend(cuts_at(x, np.array([BALL]), outside, compressed(normal)))
        return len(limits) > before
