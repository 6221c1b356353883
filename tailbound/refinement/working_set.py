"""A cheap lower model of a large table, from the scenarios near each tail's edge.

Near a point, rows far inside a tail stay inside and rows far outside stay out. So the former are
summed into one tangent, the latter are dropped, and only a band between is held row by row. Any
such weighting is one that CVaR maximises over, so the model and its cuts are below the truth
everywhere; they equal it until a row from outside the band crosses the edge.
"""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.kernels.projections import fit_shares
from tailbound.oracles.loss import Outcomes
from tailbound.oracles.scan import Request, Scan
from tailbound.oracles.table import Edge, Evaluation, TableOracle, nearest
from tailbound.problem.canonical import Piece
from tailbound.problem.model import Problem
from tailbound.problem.risk.measure import Weighting
from tailbound.problem.risk.tails import tail_of

MOST_TAILS = 8
LEAST_OUTSIDE = 300  # rows, however thin the tail
MOST_CELLS = 60_000_000  # in the copies of all bands


@dataclass
class Band:
    piece: Piece
    element: int
    samples: list[Array]
    caps: Array  # the largest share of the tail that each row can have
    room: float  # the share that the rows above leave
    above: tuple[float, Array]  # their weighted loss and gradient at the origin
    first: Array  # the band's losses there
    span: float  # their range; infinite if no row was left out
    excess: float  # CVaR − VaR there
    outcomes: Outcomes | None = None  # at the latest point
    blur: float = 0.0  # the range of losses over which a row's share goes from none to full

    @property
    def losses(self) -> Array:
        assert self.outcomes is not None
        return self.outcomes.values[self.piece.node][0, :, self.element]


def can_band(problem: Problem, width: float, count: int) -> bool:
    tails = problem.form.tails
    held = sum(p.node.size * min(1.0, (min(width, 1) + width) * p.tail) for p in tails)
    few = sum(piece.node.size for piece in tails) <= MOST_TAILS
    return few and held * count * problem.width <= MOST_CELLS


class WorkingSetOracle(TableOracle):
    """Holds `width` times the tail's probability on each side of its edge at the point `at`."""

    def __init__(self, table: TableOracle, at: Evaluation, width: float) -> None:
        super().__init__(table.context, table.own_rows)
        self.table, self.origin, self.even = table, at.x, self.rows.weights is None
        self.bands = [
            [
                self._band(number, element, *found, at.tails[number][element], width)
                for element, found in enumerate(candidates.by_element(piece.node.size))
            ]
            for number, (piece, candidates) in enumerate(
                zip(self.problem.form.tails, at.scanned.tails, strict=True)
            )
        ]
        self.every = [band for each in self.bands for band in each]
        held = sum(len(band.caps) for band in self.every) * self.evaluators.row_cost
        self.cells = 2 * held + (table.cells if self.problem.form.means else 0)
        self._x = at.x

    def _band(
        self, number: int, element: int, rows: Indices, losses: Array, tail: Weighting, width: float
    ) -> Band:
        piece, count = self.problem.form.tails[number], self.rows.count
        weights = None if self.rows.weights is None else self.rows.weights[rows]
        chances = np.full(len(rows), 1 / count) if weights is None else weights
        mass, held = piece.tail, chances > 0
        reach = mass + max(width * mass, LEAST_OUTSIDE / count)
        if reach < chances.sum() - 2 / count:
            held[:] = False
            held[tail_of(losses, weights, count, 1 - reach).rows] = True
        inside = np.zeros(0, np.intp)
        if width < 1:
            inside = np.sort(tail_of(losses, weights, count, 1 - (1 - width) * mass).rows[:-1])
        held[inside] = False
        shares, first = chances[inside] / mass, losses[held]
        slope = self.table.tail_subgradients(
            self.origin, [Request(number, element, rows[inside], shares)]
        )[0]
        return Band(
            piece=piece,
            element=element,
            samples=self.rows.take(rows[None, held]),
            caps=chances[held] / mass,
            room=1 - float(shares.sum()),
            above=(float(shares @ losses[inside]), slope),
            first=first,
            span=np.inf if held.sum() == count else 4 * float(first.std()),
            excess=max(0.0, tail.value - tail.threshold),
        )

    def evaluate(self, x: Array, full: bool = False, keep: float = 1.0) -> Evaluation:
        self.context.check()
        scanned = Scan()
        if self.problem.form.means:
            scanned = self._scan(x, [-floor for floor in self._no_floors()], False)
        self._move(x)
        with np.errstate(all="ignore"):
            tails = [[self._tail(band) for band in each] for each in self.bands]
        return self.assemble(x, scanned, tails)

    def _move(self, x: Array) -> None:
        for band in self.every:
            if band.outcomes is None or x is not self._x:
                band.outcomes = self.evaluators.each[band.piece].at(x[None], band.samples)
        self._x = x

    def _tail(self, band: Band) -> Weighting:
        losses, total = band.losses, float(band.caps.sum())
        if not np.isfinite(losses).all():
            return Weighting(np.nan, np.nan, np.zeros(0, np.intp), np.zeros(0))
        weights = None if self.even else band.caps / total
        sharp = tail_of(losses, weights, len(losses), max(0.0, 1 - band.room / total))
        shares = np.zeros(len(losses))
        shares[sharp.rows] = sharp.shares * band.room
        if band.blur > 0:
            blurred = band.caps * ((losses - sharp.threshold) / band.blur + 0.5)
            shares = blurred if fit_shares(blurred, band.caps, band.room) else shares
        return Weighting(self.value_of(band, shares), sharp.threshold, np.zeros(0, np.intp), shares)

    def value_of(self, band: Band, shares: Array) -> float:
        """At the latest point, for any shares within the caps that fill the room."""
        value, slope = band.above
        return float(value + slope @ (self._x - self.origin) + shares @ band.losses)

    def tail_subgradients(self, x: Array, requests: list[Request]) -> Array:
        self._move(x)
        found = np.zeros((len(requests), len(x)))
        for slope, request in zip(found, requests, strict=True):
            band = self.bands[request.tail][request.element]
            assert band.outcomes is not None
            seed = np.zeros(band.outcomes.values[band.piece.node].shape)
            seed[0, :, request.element] = request.shares
            slope += band.above[1] + band.outcomes.subgradient({band.piece.node: seed})[0]
        return found

    def band_slopes(self, band: Band, rows: Indices) -> Array:
        """The gradient of each of these rows' losses, at the latest point."""
        samples = [sample[0, rows, None] for sample in band.samples]
        return self.row_subgradients(self._x, band.piece, band.element, samples)

    def edge(self, at: Evaluation, place: int, count: int) -> Edge:
        number, element = self.locate(place)
        band, tail = self.bands[number][element], at.tails[number][element]
        self._move(at.x)
        chosen = nearest(band.losses, tail.threshold, count)
        slopes, caps = self.band_slopes(band, chosen), band.caps[chosen].clip(max=1)
        return Edge(band.losses[chosen], slopes, tail.shares[chosen], caps, tail.threshold)

    def drift(self, x: Array) -> float:
        """How far rows have moved against each other since the origin, in widths of their band."""
        self._move(x)
        with np.errstate(all="ignore"):
            moves = [(band.losses - band.first).std() / band.span for band in self.every]
        return float(np.nan_to_num(moves, posinf=10.0).max(initial=0.0))
