"""A goal on a working set as a program for the interior-point method, and the way back.

A tail with its threshold u becomes  above(x) + room · u + Σ capₛ [lossₛ(x) − u]⁺.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from tailbound.arrays import AnyArray, Array, Indices, Mask, Matrix
from tailbound.csr import combined, rows_of
from tailbound.interior.affine import AffineParts, Entries, Scene
from tailbound.interior.jacobian import SMALL_CELLS, Jacobian, folded, shifted
from tailbound.interior.kinks import Hinge, Limit
from tailbound.interior.lifting import MOST_COPIES, Lifter, Reader, anywhere, elementwise
from tailbound.interior.program import LiftedProgram
from tailbound.interior.redundancy import equalities_of, needed_rows
from tailbound.interior.rows import Child, Iterate, Node, Rows
from tailbound.interior.smooth import Squares
from tailbound.oracles.forms import frame_of
from tailbound.problem.canonical import Piece
from tailbound.problem.expressions.linear import dense
from tailbound.problem.expressions.nonlinear import Elementwise
from tailbound.problem.intervals import Interval
from tailbound.problem.model import Problem
from tailbound.problem.risk.drawdown import CDaR
from tailbound.refinement.full_measures import Losses, ShareReader, add_measure
from tailbound.refinement.goal import Goal
from tailbound.refinement.working_set import Band, WorkingSet

MODEST = 1000  # variables, up to which junctions are multiplied out if the system is dense anyway
VARIABLES_PER_ROW = 1.5  # of the tails, up to which it is
PINNED = 1e-14  # a variable whose range is this small beside its size is fixed
TIED = 1e-9  # of their size: losses that are this close say nothing of how far they may move


@dataclass(frozen=True)
class TailReading:
    """How to get a band's shares out of the solved program."""

    band: Band
    node: Node
    span: slice
    slopes: Reader


class Model:
    """Its variables are steps from `centre`, then junctions, thresholds and shared functions."""

    def __init__(
        self, working: WorkingSet, goal: Goal, limits: Array, centre: Array, radius: Array
    ) -> None:
        self.working, self.problem, self.goal, self.centre = working, working.problem, goal, centre
        self.frame, radius = _frame(self.problem, radius)
        held = sum(len(band.rows) for band in working.every)
        dense_anyway = len(radius) <= min(MODEST, VARIABLES_PER_ROW * held)
        affine = AffineParts(
            radius, self.frame, [] if dense_anyway else self.problem.form.junctions
        )
        self.lifter = Lifter(affine, working.context.check)
        self.scenes: dict[Piece, Scene] = {}
        self.tails: list[TailReading] = []
        self.full: list[tuple[list[Band], ShareReader]] = []
        self._made: dict[bytes, Scene] = {}
        self._bands = dict(zip(self.problem.form.tails, working.bands, strict=True))
        self.blocks: list[tuple[Indices, Limit]] = []
        self.elastic: list[tuple[Indices, Hinge]] = []
        self.equal = self.mirrors = np.zeros(0, np.intp)
        objective = self._rows(goal.weights[None])
        equalities = self._constraints(objective, limits) + self._sets() + affine.ties
        self.radius, lower = affine.unknowns.radius, affine.unknowns.floor
        upper = np.full(len(lower), np.inf)
        loose = ~self.pinned(self.problem.domain.hull)
        domain = self.problem.domain
        lower[: len(centre)] = np.where(loose, domain.lower - centre, -np.inf)
        upper[: len(centre)] = np.where(loose, domain.upper - centre, np.inf)
        own = [limit for _, limit in self.blocks] + [limit for limit, _ in self.lifter.limits]
        matrix = _stacked(equalities, len(self.radius))
        targets = -np.concatenate([np.zeros(0), *(rows.constant for rows in equalities)])
        if not (needed := needed_rows(matrix, targets, self.radius, working.context.check)).all():
            matrix, targets, first = matrix[needed], targets[needed], needed[: len(self.equal)]
            self.equal, self.mirrors = self.equal[first], self.mirrors[first]
        self.program = LiftedProgram(
            objective, own, lower, upper, matrix, targets, working.context.check
        )

    def point(self, y: Array) -> Array:
        """An infinite step ends on its variable's bound."""
        step = y[: len(self.centre)]
        if self.frame is not None:
            step = np.where(np.isinf(step), step, self.frame @ np.where(np.isinf(step), 0.0, step))
        return self.centre + step

    @staticmethod
    def pinned(hull: Interval) -> Mask:
        return np.asarray(hull.high - hull.low <= PINNED * np.minimum(hull.magnitude, 1e300))

    def _constraints(self, objective: Rows, limits: Array) -> list[Rows]:
        """Add the inequalities, in batches of like rows, and return the equalities."""
        problem = self.problem
        if not problem.constraints:
            return []
        kinds = 1 + problem.form.has_pieces + problem.random_rows.astype(int)
        kinds[np.isinf(limits)] = 0
        if not self.goal.feasibility:
            self.equal, self.mirrors = equalities_of(problem, limits)
            kinds[self.equal] = kinds[self.mirrors] = 0
        for kind in np.unique(kinds[kinds > 0]):
            chosen = np.flatnonzero(kinds == kind)
            rows = self._rows(chosen)
            rows.constant = rows.constant - limits[chosen]
            if not problem.random_rows[chosen[0]]:
                rows.affine = rows.affine.merged()
            if self.goal.feasibility:
                excess = Hinge([rows, Rows.zeros(len(chosen))], len(chosen))
                objective.children.append(Child(excess, 0 * chosen, self.goal.penalty[chosen]))
                self.elastic.append((chosen, excess))
            else:
                self.blocks.append((chosen, Limit(rows)))
        return [self._rows(self.equal)] if len(self.equal) else []

    def _sets(self) -> list[Rows]:
        """Add the balls, and return the budgets and the fixed variables as equalities."""
        domain, centre, found = self.problem.domain, self.centre, []
        every, pinned = np.arange(domain.size), self.pinned(domain.hull)

        def plain(columns: Indices) -> Rows:
            rows = Rows(centre[columns], Jacobian(len(columns)))
            entries = Entries(None, columns, columns, np.ones(len(columns)))
            entries.link(rows, self.lifter.affine.identity, columns)
            return rows

        for variable in domain.budgets:
            if not pinned[variable.span].all():
                own = plain(every[variable.span])
                total = np.array([own.constant.sum() - (variable.total or 0.0)])
                found.append(Rows(total, own.affine.gathered(0 * every[variable.span], 1)))
        for ball in (ball for ball in domain.balls if ball.radius):
            squares = Squares(plain(every[ball.span])).summed(float(ball.radius or 0) ** -2)
            self.lifter.limits.append((Limit(replace(squares, constant=-np.ones(1))), np.ones(1)))
        if pinned.any():
            found.append(replace(plain(every[pinned]), constant=np.zeros(pinned.sum())))
        return found

    def _rows(self, chosen: AnyArray) -> Rows:
        """Some rows of the canonical form, or one combination of them."""
        form = self.problem.form
        if chosen.ndim == 1:
            linear, offset, weights = form.linear[chosen], form.offset[chosen], form.weights[chosen]
            owners, places, values = rows_of(weights), weights.indices, weights.data
        else:
            linear, offset = combined(chosen[0], form.linear)[None], chosen @ form.offset
            places = np.flatnonzero(values := combined(chosen[0], form.weights))
            owners, values = 0 * places, values[places]
        rows = Rows(linear @ self.centre + offset, Jacobian(len(offset)))
        if linear.size and abs(linear).max():
            rows.affine = Jacobian(rows.count, (folded(self.lifter.affine.basis(linear)),))
        for piece in form.pieces:
            mine = (piece.span.start <= places) & (places < piece.span.stop)
            if mine.any():
                elements = (places[mine] - piece.span.start).astype(np.intp)
                own = None if np.array_equal(owners[mine], np.arange(rows.count)) else owners[mine]
                self._add(rows, piece, Entries(own, 0 * elements, elements, values[mine]))
        return rows

    def _add(self, rows: Rows, piece: Piece, entries: Entries) -> None:
        elements, index = np.unique(entries.elements, return_inverse=True)
        if piece.measure and piece.node.affine.all() and not piece.has_threshold:
            wanted = np.zeros(len(self.working.origin.pieces), bool)
            wanted[piece.span.start + elements] = True
            slopes = self.working.table.subgradients(self.working.origin, wanted)
            self._add_tangents(rows, entries, self.working.origin.pieces[wanted], slopes, index)
        elif piece.measure and len(entries) > MOST_COPIES * len(elements):
            own = Rows.zeros(len(elements))
            self._add(own, piece, Entries(None, 0 * elements, elements, np.ones(len(elements))))
            values = self.working.origin.pieces[piece.span][elements]
            self.lifter.epigraph(rows, own, values, replace(entries, elements=index))
        elif piece.has_threshold:
            self._add_tails(rows, piece, entries)
        else:
            scene = self._scene(piece)
            if piece.measure:
                self.lifter.spend(len(entries) * len(scene.rows))
                chances = self.working.rows.probabilities(scene.rows)
                entries = entries.over(np.arange(len(scene.rows)), chances)
            self.lifter.add(rows, scene, piece.node, entries.times(np.full(1, piece.sign)))

    def _add_tangents(
        self, rows: Rows, entries: Entries, values: Array, slopes: Array | Matrix, index: Indices
    ) -> None:
        entries.put(rows, (values + slopes @ (self.centre - self.working.origin.x))[index])
        entries.link(rows, self.lifter.affine.basis(slopes), index)

    def _add_tails(self, rows: Rows, piece: Piece, entries: Entries) -> None:
        bands, scene = [self._bands[piece][k] for k in entries.elements], self._scene(piece)
        if any(band.room < 1 for band in bands):
            sloped = np.array([band.slope.any() for band in bands])
            above = np.array([band.above for band in bands])
            entries.put(rows, above * ~sloped)
            if len(at := np.flatnonzero(sloped)):
                slopes = np.array([bands[k].slope for k in at])
                some = entries if sloped.all() else entries.picked(at)
                self._add_tangents(rows, some, above[at], slopes, np.arange(len(at)))
        if not piece.banded:
            busy = np.flatnonzero([band.room for band in bands])  # an idle band holds nothing
            for chosen in busy[:, None] if isinstance(piece.risk, CDaR) else [busy][: len(busy)]:
                self._add_full(rows, scene, [bands[k] for k in chosen], entries.picked(chosen))
            return
        full = np.array([band.caps.sum() <= band.room * (1 + 1e-12) for band in bands])
        for chosen, thresholds in ((np.flatnonzero(full), False), (np.flatnonzero(~full), True)):
            own = [bands[k] for k in chosen]
            if lengths := [len(band.rows) for band in own]:
                which = np.repeat(np.arange(len(own)), lengths)
                held = entries.picked(chosen[which])
                scenarios = np.searchsorted(scene.rows, np.concatenate([b.rows for b in own]))
                caps = np.concatenate([band.caps.clip(max=2 * band.room) for band in own])
                held = replace(held, scenarios=scenarios).times(caps)
                if thresholds:
                    self._add_excesses(rows, scene, own, entries.picked(chosen), held, which)
                elif len(held):  # every row has its whole cap
                    self.lifter.add(rows, scene, piece.node, held)

    def _add_full(self, rows: Rows, scene: Scene, bands: list[Band], entries: Entries) -> None:
        piece, every = bands[0].piece, np.arange(len(scene.rows))
        held = entries.over(every, np.ones(len(every)))
        losses = Losses(
            piece.node,
            partial(self.lifter.rows, scene, piece.node, held.scenarios, held.elements),
            scene.read(piece.node, held).reshape(len(every), -1),
            Interval(*(end[held.elements] for end in piece.node.bounds)),
            self.working.rows.probabilities(scene.rows),
        )
        self.full.append((bands, add_measure(self.lifter, rows, entries, piece.risk, losses)))

    def _add_excesses(
        self,
        rows: Rows,
        scene: Scene,
        bands: list[Band],
        tails: Entries,
        held: Entries,
        which: Indices,
    ) -> None:
        piece, count = bands[0].piece, len(held)
        losses = scene.read(piece.node, held)
        ends = np.cumsum([len(band.rows) for band in bands])
        starts, radius = np.array(list(map(_threshold, bands, np.split(losses, ends[:-1])))).T
        if (tied := radius <= TIED * np.abs(starts)).any():
            change = self.lifter.affine.change(scene, piece.node, held)
            usual = np.maximum(np.bincount(which, change) / np.bincount(which), np.abs(starts))
            radius[tied] = np.where(usual > 0, usual, 1.0)[tied]
        basis = self.lifter.affine.unknowns.add(radius)
        rooms = tails.times(np.array([band.room for band in bands]))
        rooms.put(rows, starts)
        rooms.link(rows, basis, np.arange(len(bands)))

        def arm(weights: Array) -> Rows:
            own = self.lifter.rows(scene, piece.node, held.scenarios, held.elements, weights)
            if weights.any():
                less = Entries(None, which, which, -weights)
                less.put(own, starts[which])
                less.link(own, basis, which)
                own.affine = own.affine.compact()
            return own

        node, slopes = elementwise(Elementwise("pos"), arm, anywhere(count), np.ones(count))
        assert isinstance(node, Hinge)
        node.thresholds = basis.columns.start + which
        rows.children.append(Child(node, held.rows, held.weights))
        for band, end in zip(bands, ends, strict=True):
            self.tails.append(TailReading(band, node, slice(end - len(band.rows), end), slopes))

    def _scene(self, piece: Piece) -> Scene:
        """Pieces that hold the same scenarios share one, and with it their bases."""
        if piece not in self.scenes:
            table, held = self.working.rows, np.zeros(1, np.intp)
            if piece.has_threshold:
                marks = np.zeros(table.count, bool)
                for band in self._bands[piece]:
                    marks[band.rows] = True
                held = np.flatnonzero(marks)
            elif piece.measure:
                held = table.live
            if (key := held.tobytes()) not in self._made:
                self._made[key] = Scene(self.centre, table.picked(held), held)
            self.scenes[piece] = self._made[key]
            if len(held):
                self.scenes[piece].learn(piece.node)
        return self.scenes[piece]

    def guess(self, multipliers: Array, unit: float) -> Array:
        """A positive multiplier for every limit's rows; `unit` is that of the objective."""
        own = [multipliers[rows] for rows, _ in self.blocks]
        added = [unit / sizes for _, sizes in self.lifter.limits]
        return np.concatenate([np.zeros(0), *own, *added])

    def multipliers(self, at: Iterate) -> Array:
        found = np.zeros(self.problem.row_count)
        for rows, limit in self.blocks:
            found[rows] = at.duals[limit.span]
        for rows, excess in self.elastic:
            found[rows] = self.goal.penalty[rows] * excess.shares[0]
        prices = at.prices[: len(self.equal)]
        found[self.equal], found[self.mirrors] = prices.clip(0), (-prices).clip(0)
        return found


def _frame(problem: Problem, radius: Array) -> tuple[Array | None, Array]:
    """Centred and scaled coordinates, where free variables need them; and the radii in those."""
    if (frame := frame_of(problem)) is None:
        return None, radius
    matrix, radius = np.eye(len(radius)), radius.copy()
    matrix[np.ix_(frame.columns, frame.columns)] = frame.axes
    radius[frame.columns] = np.abs(
        np.linalg.solve(frame.axes, np.diag(radius[frame.columns]))
    ).max()
    return matrix, radius


def _threshold(band: Band, losses: Array) -> tuple[float, float]:
    """Where a threshold starts, and about how far it may move."""
    rank = min(len(losses) - 1, int(len(losses) * (1 - band.room / band.caps.sum())))
    start = float(np.partition(losses, rank)[rank])
    return start, float(np.abs(losses - start).mean())


def _stacked(equalities: list[Rows], size: int) -> Array | Matrix:
    count = sum(rows.count for rows in equalities)
    small = count * size <= SMALL_CELLS
    blocks = [np.zeros((0, size))]
    for rows in equalities:
        basis = rows.affine.as_basis() if rows.affine.terms else None
        if small:
            blocks.append(np.zeros((rows.count, size)))
            if basis:
                blocks[-1][:, basis.columns] = dense(basis.matrix)
        elif basis:
            blocks.append(shifted(basis.matrix, basis.columns.start, size))
        else:
            blocks.append(sparse.csr_array((rows.count, size)))
    return np.vstack(blocks) if small else sparse.vstack(blocks[1:], format="csr")
