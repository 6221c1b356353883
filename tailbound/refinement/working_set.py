"""A cheap lower model of a table, from the scenarios near each tail's edge.

Near a point, rows far inside a tail stay inside and rows far outside stay out. So the former are
summed into one tangent, the latter are dropped, and only a band between is held row by row:

    tail(x) ≥ above(x) + max of Σ qₛ lossₛ(x) over the band, with 0 ≤ qₛ ≤ capₛ and Σ qₛ = room

Any such weighting is in the measure's dual set, so the model and its cuts are below the truth
everywhere. They equal it until a row from outside the band crosses the edge.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from tailbound.arrays import Array, Indices, Mask
from tailbound.kernels.projections import fit_shares
from tailbound.oracles.loss import Outcomes
from tailbound.oracles.scan import Request, Scan
from tailbound.oracles.table import Evaluation, TableOracle
from tailbound.problem.canonical import Piece
from tailbound.problem.risk.measure import Weighting
from tailbound.problem.risk.tails import tail_of
from tailbound.refinement.settings import BANDS

NO_ROWS = np.zeros(0, np.intp)


@dataclass(eq=False)
class Band:
    piece: Piece
    element: int
    rows: Indices
    caps: Array  # the largest share of the tail that each row can have
    room: float  # the share that the rows above leave
    span: float  # of its losses at the origin
    tail: Weighting  # there
    partial: bool  # some row is summed or dropped
    above: float  # the weighted loss of the rows above, at the origin
    slope: Array  # and its subgradient

    @property
    def place(self) -> int:
        """Among the elements of all pieces."""
        return int(self.piece.span.start + self.element)

    @property
    def mean_excess(self) -> float:
        """Of its tail over the edge, at the origin."""
        return max(0.0, self.tail.value - self.tail.threshold) * self.piece.banded


class WorkingSet(TableOracle):
    """Holds `width` times each tail's probability on either side of its edge at the origin.

    A tail that is `idle` holds no rows at all, and the rows that have `crossed` are held
    wherever they are. As an oracle, it evaluates the model.
    """

    def __init__(
        self,
        table: TableOracle,
        origin: Evaluation,
        width: float,
        sums_curved: bool,
        idle: Mask,
        crossed: Indices,
    ) -> None:
        super().__init__(table.context, table.own_rows)
        self.table, self.origin, self.width = table, origin, width
        self._crossed, self._flat = crossed, np.zeros(len(origin.x))
        self.bands: list[list[Band]] = []
        requests, summed = [], []
        for number, piece in enumerate(self.problem.form.tails):
            self.bands.append([])
            sums = sums_curved or self.problem.form.is_summable(piece)
            contenders = origin.scanned.tails[number].by_element(piece.node.size)
            for element, (rows, losses) in enumerate(contenders):
                tail = origin.tails[number][element]
                if idle[piece.span.start + element]:
                    band, above = self._idle_band(piece, element, tail), tail
                elif not piece.banded:
                    band, above = self._full_band(piece, element, tail), replace(tail, rows=NO_ROWS)
                else:
                    band, above = self._band(piece, element, rows, losses, tail, sums)
                self.bands[-1].append(band)
                if len(above.rows):
                    requests.append(Request(number, element, above.rows, above.shares))
                    summed.append(band)
        for band, slope in zip(summed, table.tail_subgradients(origin.x, requests), strict=True):
            band.slope = slope
        self.every = [band for each in self.bands for band in each]
        self.whole = not any(band.partial for band in self.every)
        held = sum(len(band.rows) for band in self.every) * self.evaluators.row_cost
        self.cells = 2 * held + (table.cells if self.problem.form.means else 0)
        self.smoothing = 0.0  # in each tail's mean excesses: the range over which a share rises
        self._samples: dict[Band, list[Array]] = {}
        self._outcomes: dict[Band, Outcomes] = {}
        self._x, self._firsts = origin.x, dict[Band, Array]()

    def smoothed(self, smoothing: float) -> "WorkingSet":
        twin = copy(self)
        twin.smoothing, twin._outcomes = smoothing, {}
        return twin

    def _idle_band(self, piece: Piece, element: int, tail: Weighting) -> Band:
        none, flat = np.zeros(0), self._flat
        return Band(piece, element, NO_ROWS, none, 0.0, 0.0, tail, True, tail.value, flat)

    def _full_band(self, piece: Piece, element: int, tail: Weighting) -> Band:
        chances, flat = self.rows.probabilities(tail.rows), self._flat
        return Band(piece, element, tail.rows, chances, 1.0, 0.0, tail, False, 0.0, flat)

    def _band(
        self, piece: Piece, element: int, rows: Indices, losses: Array, tail: Weighting, sums: bool
    ) -> tuple[Band, Weighting]:
        """And the rows above it."""
        count, mass = self.rows.count, piece.tail
        chances = self.rows.probabilities(rows)
        weights = None if self.rows.weights is None else chances
        held, inside = chances > 0, NO_ROWS
        partial = len(rows) < self.table.live
        side = max(self.width * mass, BANDS.least_side / count)
        reach = mass + side
        if reach < chances.sum() - 2 / count:
            held[:], partial = False, True
            held[tail_of(losses, weights, count, reach).rows] = True
        if side < mass and sums:
            inside = np.sort(tail_of(losses, weights, count, mass - side).rows[:-1])
            held[inside], partial = False, partial or len(inside) > 0
        span, kept = BANDS.deviations * float(losses[held].std()), rows[held]
        first = (piece.span.start + element) * count
        if len(
            crossed := self._crossed[slice(*np.searchsorted(self._crossed, [first, first + count]))]
        ):
            kept = np.union1d(kept, crossed - first)
            inside = inside[~np.isin(rows[inside], crossed - first)]
        shares = chances[inside] / mass
        above = replace(
            tail, value=float(shares @ losses[inside]), rows=rows[inside], shares=shares
        )
        room, flat = 1 - float(shares.sum()), self._flat
        caps = self.rows.probabilities(kept) / mass
        return Band(piece, element, kept, caps, room, span, tail, partial, above.value, flat), above

    def _at(self, band: Band, x: Array) -> Outcomes:
        if x is not self._x:
            self._x, self._outcomes = x, {}
        if band not in self._samples:
            self._samples[band] = self.rows.picked(band.rows)
        if band not in self._outcomes:
            self._outcomes[band] = self.evaluators.each[band.piece].at(x[None], self._samples[band])
        return self._outcomes[band]

    def _losses(self, band: Band, x: Array) -> Array:
        return self._at(band, x).values[band.piece.node][0, :, band.element]

    def evaluate(self, x: Array, full: bool = False, keep: float = 1.0) -> Evaluation:
        if self.whole and not self.smoothing:
            return self.origin if x is self.origin.x else self.table.evaluate(x)
        self.context.check()
        scanned = Scan()
        if self.problem.form.means:
            scanned = self._scan(x, [-floor for floor in self._no_floors()], False)
        with np.errstate(all="ignore"):
            tails = [[self._weigh(band, x) for band in each] for each in self.bands]
        return self.assemble(x, scanned, tails)

    def _weigh(self, band: Band, x: Array) -> Weighting:
        """Its shares are for the band's rows."""
        above = band.above + float(band.slope @ (x - self.origin.x))
        if not len(band.rows):
            return Weighting(above, band.tail.threshold, NO_ROWS, band.caps)
        losses, total = self._losses(band, x), float(band.caps.sum())
        if not np.isfinite(losses).all():
            return Weighting(np.nan, np.nan, NO_ROWS, np.zeros(0))
        weights = None if self.rows.weights is None else band.caps / total
        if not band.piece.banded:
            return replace(band.piece.risk.weigh(losses, weights, len(losses)), rows=NO_ROWS)
        sharp = tail_of(losses, weights, len(losses), min(1.0, band.room / total))
        shares = np.zeros(len(losses))
        shares[sharp.rows] = sharp.shares * band.room
        if (blur := self.blur(band)) > 0:
            smoothed = band.caps * ((losses - sharp.threshold) / blur + 0.5)
            shares = smoothed if fit_shares(smoothed, band.caps, band.room) else shares
        return Weighting(above + float(shares @ losses), sharp.threshold, NO_ROWS, shares)

    def blur(self, band: Band) -> float:
        return self.smoothing * band.mean_excess

    def tail_subgradients(self, x: Array, requests: list[Request]) -> Array:
        if self.whole and not self.smoothing:
            return self.table.tail_subgradients(x, requests)
        found = np.zeros((len(requests), len(x)))
        for slope, request in zip(found, requests, strict=True):
            band = self.bands[request.tail][request.element]
            slope += band.slope
            if len(band.rows):
                outcomes = self._at(band, x)
                seed = np.zeros(outcomes.values[band.piece.node].shape)
                seed[0, :, request.element] = request.shares
                slope += outcomes.subgradient({band.piece.node: seed})[0]
        return found

    def _first(self, band: Band) -> Array:
        if band not in self._firsts:
            self._at(band, self._x)
            outcomes = self.evaluators.each[band.piece].at(self.origin.x[None], self._samples[band])
            self._firsts[band] = outcomes.values[band.piece.node][0, :, band.element]
        return self._firsts[band]

    def crossings(self, at: Evaluation) -> Indices:
        """Those known before, and the rows that are not held and have changed sides at this point,
        each as place · count + row. A point so far away that they outnumber a band adds none."""
        found, tails = [self._crossed], (tail for each in at.tails for tail in each)
        for band, tail in zip(self.every, tails, strict=True):
            if band.partial:
                changed = np.setxor1d(band.tail.rows, tail.rows, assume_unique=True)
                changed = np.setdiff1d(changed, band.rows, assume_unique=True)
                if len(changed) <= len(band.rows):
                    found.append(band.place * self.rows.count + changed)
        return np.sort(np.concatenate(found))

    def drift(self, x: Array) -> float:
        """How far rows have moved against each other since the origin, in widths of their band."""
        if self.whole:
            return 0.0
        with np.errstate(all="ignore"):
            moves = [
                (self._losses(band, x) - self._first(band)).std() / band.span
                for band in self.every
                if band.partial and len(band.rows)
            ]
        return float(np.nan_to_num(moves, posinf=1 / BANDS.safe_drift).max(initial=0.0))

    def holds(self, x: Array) -> bool:
        """Whether the model can be expected to be close to the truth at x."""
        return self.drift(x) <= BANDS.safe_drift
