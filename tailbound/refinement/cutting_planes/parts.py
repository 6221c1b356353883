"""Split the pieces into parts, each with cuts of its own. Over groups g of probability P_g,

    E h = Σ P_g θ_g                          θ_g ≥ Σ over g of pₛ hₛ / P_g
    CVaR(h) = u + Σ P_g e_g / tail           e_g ≥ Σ over g of aₛ pₛ (hₛ − u) / P_g,   e_g ≥ 0

for any aₛ in [0, 1], and with each loss hₛ replaced by its tangent. Any other piece is one part.
Cuts are functions of the variables and then the thresholds u.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Mask
from tailbound.oracles.cuts import Cuts, cuts_at
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.second_stage import StageOracle
from tailbound.oracles.table import Evaluation, TableOracle
from tailbound.problem.canonical import Piece
from tailbound.problem.expressions.linear import compressed
from tailbound.problem.model import Problem
from tailbound.problem.risk.cvar import CVaR
from tailbound.problem.scenario_set import BLOCK_CELLS, ScenarioSet
from tailbound.refinement.cutting_planes.settings import L_SHAPED


@dataclass(frozen=True)
class Split:
    """One element of a mean or of a CVaR."""

    piece: Piece
    element: int
    first: int  # of its parts
    threshold: int | None  # its number among those

    @property
    def place(self) -> int:
        """Among the pieces' elements."""
        return int(self.piece.span.start) + self.element


class Parts:
    """The first parts are the pieces' elements, of which those that are split have no weight."""

    def __init__(self, problem: Problem, oracle: StageOracle | None = None) -> None:
        """Only the scenarios of second stages, which are dear, are split into groups."""
        self.problem, form, self.step = problem, problem.form, 1  # scenarios in a group
        if oracle:
            self._group(oracle)
        self.splits, self.tails = list[Split](), list[Split]()
        count, used = form.weights.shape[1], form.weights.sum(axis=0) > 0
        owners, weights, floors = [np.arange(count)], [np.ones(count)], [form.bounds.low]
        for piece in filter(_can_split, form.pieces) if oracle else ():
            for element in np.flatnonzero(used[piece.span]).tolist():
                split = Split(
                    piece, element, count, len(self.tails) if piece.has_threshold else None
                )
                self.splits.append(split)
                self.tails += [split] * piece.has_threshold
                weights[0][split.place], count = 0.0, count + len(self.masses)
                owners.append(np.full(len(self.masses), split.place))
                weights.append(self.masses / piece.tail)
                floor = 0.0 if piece.has_threshold else form.bounds.low[split.place]
                floors.append(np.full(len(self.masses), floor))
        self.owners, self.weights, self.floors = map(np.concatenate, (owners, weights, floors))
        self.whole = weights[0] > 0
        self.tail_places = np.array([split.place for split in self.tails], np.intp)
        self.width = self.problem.domain.size + len(self.tails)
        places = np.append(self.tail_places, self.owners)
        entries = (
            np.append(np.ones(len(self.tails)), self.weights),
            (places, np.arange(len(places))),
        )
        pieces = sparse.csr_array(entries, (len(self.whole), len(places)))
        # The rows, less their constants, in the variables, the thresholds and the parts.
        self.matrix = sparse.hstack([form.linear, form.weights @ pieces], format="csr")

    def _group(self, oracle: StageOracle) -> None:
        cost = L_SHAPED.size_per_group * max(1, self.problem.domain.size / L_SHAPED.dense_variables)
        wanted = np.clip(oracle.size / cost, L_SHAPED.least_groups, L_SHAPED.most_groups)
        self.live, self.step = oracle.live, max(1, round(len(oracle.live) / wanted))
        self.chances = oracle.rows.probabilities(self.live)
        self.masses = np.add.reduceat(self.chances, np.arange(0, len(self.live), self.step))

    def point(self, at: Evaluation) -> Array:
        """With its thresholds."""
        tails = dict(zip(self.problem.form.tails, at.tails, strict=True))
        return np.append(at.x, [tails[s.piece][s.element].threshold for s in self.tails])

    def whole_cuts(self, table: TableOracle, at: Evaluation, wanted: Mask) -> Cuts:
        slopes = table.subgradients(at, wanted)
        cuts = cuts_at(at.x, np.flatnonzero(wanted), at.pieces[wanted], slopes)
        cuts.width = self.width
        return cuts

    def split_cuts(self, rows: ScenarioSet, at: Evaluation, split: Split) -> Cuts:
        """They are exact at this point and its thresholds."""
        places, weights = np.arange(len(self.live)), self.chances
        if split.threshold is not None:
            tail = at.tails[self.problem.form.tails.index(split.piece)][split.element]
            order = np.argsort(tail.rows)
            places = np.searchsorted(self.live, tail.rows[order])
            weights = np.minimum(tail.shares[order] * split.piece.tail, self.chances[places])
            if self.step == 1:  # those near the tail will matter soon
                places = np.union1d(places, self._nearly_in_tail(at, split))
                weights = self.chances[places]
        groups, values, slopes, masses = self._sums(rows, at.x, split, places, weights)
        return self._cuts(
            at.x, split, split.first + groups, values, slopes, masses, self.masses[groups]
        )

    def anchor(self, rows: ScenarioSet, x: Array, split: Split) -> Cuts:
        """Below E h − u."""
        _, *sums = self._sums(rows, x, split, np.arange(len(self.live)), self.chances)
        values, slopes, masses = (each.sum(axis=0, keepdims=True) for each in sums)
        return self._cuts(x, split, np.array([split.threshold]), values, slopes, masses, np.ones(1))

    def _nearly_in_tail(self, at: Evaluation, split: Split) -> Indices:
        contenders = at.scanned.tails[self.problem.form.tails.index(split.piece)]
        rows, losses = contenders.by_element(split.piece.node.size)[split.element]
        places = np.searchsorted(self.live, rows[np.argsort(-losses, kind="stable")])
        return places[np.cumsum(self.chances[places]) <= L_SHAPED.wide_tail * split.piece.tail]

    def _cuts(
        self,
        x: Array,
        split: Split,
        parts: Indices,
        values: Array,
        slopes: Array,
        masses: Array,
        per: Array,
    ) -> Cuts:
        thresholds = np.zeros((len(parts), len(self.tails)))
        if split.threshold is not None:
            thresholds[:, split.threshold] = -masses
        slopes = compressed(np.hstack([slopes, thresholds]) / per[:, None])
        return cuts_at(np.append(x, np.zeros(len(self.tails))), parts, values / per, slopes)

    def _sums(
        self, rows: ScenarioSet, x: Array, split: Split, places: Indices, weights: Array
    ) -> tuple[Indices, Array, Array, Array]:
        """The groups that have any of these scenarios, which are in order; and for each, the
        weighted sums of the loss, of its subgradient and of 1."""
        node, loss = split.piece.node, evaluators_of(self.problem).each[split.piece]
        starts = np.flatnonzero(np.diff(places // self.step, prepend=-1))
        counts, shared = np.diff(starts, append=len(places)), loss.shared(x[None])
        values, slopes = np.zeros(len(starts)), np.zeros((len(starts), len(x)))
        step = max(1, 2 * BLOCK_CELLS // (len(starts) * (loss.width + self.problem.width)))
        for first in range(0, counts.max(), step):
            within = np.arange(first, min(first + step, counts.max()))
            picks = starts[:, None] + np.minimum(within, counts[:, None] - 1)
            outcomes = loss.at(x[None], rows.take(self.live[places[picks]]), shared)
            seeds = np.zeros((*picks.shape, node.size))
            seeds[..., split.element] = (
                split.piece.sign * weights[picks] * (within < counts[:, None])
            )
            values += (seeds * outcomes.values[node]).sum(axis=(1, 2))
            slopes += outcomes.subgradient({node: seeds})
        return places[starts] // self.step, values, slopes, np.add.reduceat(weights, starts)


def _can_split(piece: Piece) -> bool:
    if piece.measure is None or piece.node.size > L_SHAPED.most_split:
        return False
    return piece.measure.additive or (isinstance(piece.measure, CVaR) and piece.tail < 1)
