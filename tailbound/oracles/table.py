"""Passes over a table: every function's exact value at a point, and cuts that lie below it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Mask, Matrix
from tailbound.csr import DENSE_CELLS
from tailbound.errors import NumericalError
from tailbound.execution.context import Context
from tailbound.execution.shards import OnRows, pass_spans
from tailbound.oracles.epigraphs import tightened
from tailbound.oracles.evaluators import evaluators_of
from tailbound.oracles.loss import Outcomes
from tailbound.oracles.metrics import PointMetrics, make_metrics
from tailbound.oracles.scan import Request, Scan, merge, scan, subgradients_of, tail_subgradients
from tailbound.problem.canonical import MOST_SLOPES, Piece
from tailbound.problem.expressions.linear import compressed, selection
from tailbound.problem.expressions.node import Node
from tailbound.problem.expressions.program import Program
from tailbound.problem.risk.measure import Weighting
from tailbound.problem.scenario_set import ScenarioSet

LOCAL_CELLS = 6_000_000  # less work than this takes less time than a trip to the workers
LOCAL_PASS_CELLS = 12_000_000  # the same for a pass, which is mostly one fast product
TASK_CELLS = 60_000_000
FLOOR_SAMPLE = 2048  # rows that tell how high a loss must be to matter
SCREENED_ROWS = 16 * FLOOR_SAMPLE
FLOOR_DEVIATIONS, FLOOR_SPARE = 4, 6  # of a rank in that sample, so that a floor is rarely too high
SCATTERED_COST = 3  # of a row that is gathered, beside one that is read in order


@dataclass
class Evaluation:
    x: Array
    pieces: Array
    values: Array
    scanned: Scan
    tails: list[list[Weighting]]  # for each CVaR piece and element
    fixed: Outcomes = field(repr=False)
    metrics: PointMetrics | None = None

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.pieces).all() and np.isfinite(self.values).all())


class TableOracle:
    """Exact on the problem's table or, if they are given, on `rows`, which stay in this process.

    Work is split by the table's shape alone, so sums do not depend on the number of workers.
    """

    def __init__(self, context: Context, rows: ScenarioSet | None = None) -> None:
        self.context, self.problem, self.own_rows = context, context.problem, rows
        self.rows = rows or self.problem.rows
        self.evaluators = evaluators_of(self.problem)
        self.cells = self.rows.count * self.evaluators.row_cost
        self.screens = self.rows.count >= SCREENED_ROWS  # whether a pass drops the lowest losses

    @cached_property
    def live(self) -> int:
        """The scenarios of positive probability."""
        weights = self.rows.weights
        return self.rows.count if weights is None else int(np.count_nonzero(weights))

    @cached_property
    def _floor_sample(self) -> list[Array]:
        """A systematic sample."""
        if self.rows.weights is None:
            rows = np.linspace(0, self.rows.count - 1, FLOOR_SAMPLE).astype(np.intp)
        else:
            sums = np.cumsum(self.rows.weights)
            rows = np.searchsorted(sums, sums[-1] * (np.arange(FLOOR_SAMPLE) + 0.5) / FLOOR_SAMPLE)
        return self.rows.take(rows[None])

    def evaluate(self, x: Array, full: bool = False, keep: float = 1.0) -> Evaluation:
        """`full` adds the report. The scan keeps at least `keep` times each tail."""
        problem = self.problem
        scanned = self._scan(x, self._floors(x, keep), full)
        tails = self._tails(scanned)
        if tails is None:  # a floor was too high, which is rare
            scanned = self._scan(x, self._no_floors(), full)
            tails = self._tails(scanned)
        assert tails is not None
        found = self.assemble(x, scanned, tails)
        if full and problem.hidden_rows.any():
            found = self.assemble(x := tightened(problem, x, found.pieces), scanned, tails)
        if full and found.finite:
            found.metrics = make_metrics(problem, x, scanned, tails)
        if found.metrics and self.own_rows:  # on a sample, means that are known exactly are better
            found.metrics.values = found.values
        return found

    def assemble(self, x: Array, scanned: Scan, tails: list[list[Weighting]]) -> Evaluation:
        form, evaluators = self.problem.form, self.evaluators
        fixed = evaluators.fixed.at(x[None], ())
        pieces = np.empty(form.weights.shape[1])
        for piece in form.fixed:
            pieces[piece.span] = piece.sign * fixed.values[piece.node][0, 0]
        for piece, mean in zip(self.problem.form.means, scanned.means, strict=True):
            pieces[piece.span] = piece.sign * mean
        for piece, each in zip(self.problem.form.tails, tails, strict=True):
            pieces[piece.span] = [tail.value for tail in each]
        with np.errstate(all="ignore"):
            return Evaluation(x, pieces, form.values(x, pieces), scanned, tails, fixed)

    def metrics(self, x: Array) -> PointMetrics:
        found = self.evaluate(x, full=True).metrics
        if found is None:
            raise self.overflow(x)
        return found

    def overflow(self, x: Array) -> NumericalError:
        """The error that names the expression which is not finite at this point."""
        step = max(16, LOCAL_CELLS // (8 * self.evaluators.row_cost + 1))
        pieces = (piece.node for piece in self.problem.form.pieces)
        program = Program([*self.problem.roots, *pieces], pointwise=True)
        for start in range(0, self.rows.count, step):
            values = program.forward(x[None], self.rows.block(start, start + step))
            if not all(np.isfinite(value).all() for value in values.values()):
                break
        return program.overflow(values)

    def _no_floors(self) -> list[Array]:
        return [np.full(piece.node.size, -np.inf) for piece in self.problem.form.tails]

    def _floors(self, x: Array, keep: float) -> list[Array]:
        """Losses that a sample of rows puts safely below each tail."""
        if not self.screens or not self.problem.form.tails:
            return self._no_floors()
        values = self.evaluators.lean.at(x[None], self._floor_sample).values
        floors = self._no_floors()
        for floor, piece in zip(floors, self.problem.form.tails, strict=True):
            expected = FLOOR_SAMPLE * min(1.0, piece.tail * keep)
            rank = FLOOR_SAMPLE - int(
                expected + FLOOR_DEVIATIONS * math.sqrt(expected) + FLOOR_SPARE
            )
            if rank > 0:
                floor[:] = np.partition(values[piece.node][0], rank, axis=0)[rank]
        return floors

    def _split(self, cells: int) -> int:
        return 1 if cells < LOCAL_PASS_CELLS else 2 * math.ceil(cells / (2 * TASK_CELLS))

    def _scan(self, x: Array, floors: list[Array], full: bool) -> Scan:
        table = self.problem.table if self.rows.parts and self.own_rows is None else None
        width = 0 if table is None else table.values.shape[1]
        spans = pass_spans(self.rows.count, width, self._split(self.cells))
        task = partial(scan, x=x, floors=floors, full=full, rows=self.own_rows)
        tasks = [OnRows(partial(task, span=span), span) for span in spans]
        return merge(self.context.run(tasks, here=len(spans) == 1 or self.own_rows is not None))

    def _tails(self, scanned: Scan) -> list[list[Weighting]] | None:
        count, found = self.rows.count, []
        for piece, candidates in zip(self.problem.form.tails, scanned.tails, strict=True):
            each = []
            for rows, losses in candidates.by_element(piece.node.size):
                weights = None if self.rows.weights is None else self.rows.weights[rows]
                mass = (len(rows) - 1) / count if weights is None else weights.sum()
                if len(rows) < self.live and mass < piece.tail * (1 + 1e-9):
                    return None
                with np.errstate(all="ignore"):
                    tail = piece.risk.weigh(losses, weights, count)
                value = np.nan if np.isnan(losses.max()) else tail.value
                each.append(Weighting(value, tail.threshold, rows[tail.rows], tail.shares))
            found.append(each)
        return found

    def subgradients(self, at: Evaluation, wanted: Mask) -> Matrix:
        return stack_rows(self.subgradient_blocks(at, wanted), len(at.x))

    def jacobian(self, at: Evaluation, wanted: Mask, rows: Indices) -> Matrix:
        """Of all rows, through the wanted pieces. Only these `rows` get their crowded pieces."""
        form, wanted, seeds = self.problem.form, wanted.copy(), dict[Node, Array]()
        for piece in form.crowded:
            wanted[piece.span] = False
            own = piece.sign * form.weights[rows][:, piece.span].toarray()[:, None]
            seeds[piece.node] = seeds.get(piece.node, 0.0) + own
        blocks, size = self.subgradient_blocks(at, wanted), len(at.x)
        if len(form.offset) * size <= DENSE_CELLS and all(map(_is_plain, blocks)):
            total = compressed(
                form.compact[1][:, wanted] @ np.vstack([np.zeros((0, size)), *blocks])
            )
        else:
            weights = form.weights if wanted.all() else form.weights[:, wanted]
            total = weights @ stack_rows(blocks, size)
        total = total + form.linear if form.linear.nnz else total
        if seeds and len(rows):
            slopes = sparse.csr_array(at.fixed.subgradient(seeds))
            total = total + selection(rows, len(form.offset)).T @ slopes
        return total.tocsr()

    def subgradient_blocks(self, at: Evaluation, wanted: Mask) -> list[Array | Matrix]:
        problem = self.problem
        chosen = {piece: np.flatnonzero(wanted[piece.span]) for piece in problem.form.pieces}
        requests = [
            Request(number, int(element), tail.rows, tail.shares)
            for number, piece in enumerate(self.problem.form.tails)
            for element in chosen[piece]
            for tail in [at.tails[number][element]]
        ]
        tail_rows = self.tail_subgradients(at.x, requests)
        means = dict(zip(self.problem.form.means, at.scanned.subgradients, strict=True))
        blocks = []
        for piece, elements in chosen.items():
            if not len(elements):
                continue
            if piece.has_threshold:
                block, tail_rows = tail_rows[: len(elements)], tail_rows[len(elements) :]
            elif piece.measure:
                block = means[piece] if piece.owners is not None else means[piece][elements]
            elif piece in problem.form.crowded and piece.owners is None:
                parts = np.array_split(elements, -(-len(elements) * len(at.x) // MOST_SLOPES))
                each = (subgradients_of(problem, piece, at.fixed, np.ones(1), p) for p in parts)
                block = sparse.vstack([sparse.csr_array(part) for part in each], format="csr")
            else:
                block = subgradients_of(problem, piece, at.fixed, np.ones(1), elements)
            block = piece.sign * block
            shared = not piece.has_threshold and piece.owners is not None
            blocks.append(_unshare(piece, block[0], elements) if shared else block)
        return blocks

    def tail_subgradients(self, x: Array, requests: list[Request]) -> Array:
        if not requests:
            return np.zeros((0, len(x)))
        gathered = SCATTERED_COST * sum(len(request.rows) for request in requests)
        count = 1 if self.own_rows else self._split(gathered * self.evaluators.row_cost)
        task = partial(tail_subgradients, x=x, rows=self.own_rows)
        tasks = [partial(task, requests=_share(requests, k, count)) for k in range(count)]
        with np.errstate(all="ignore"):
            return np.asarray(sum(self.context.run(tasks, here=count == 1)))


def _is_plain(block: Array | Matrix) -> bool:
    return isinstance(block, np.ndarray) and bool(np.isfinite(block).all())


def _share(requests: list[Request], k: int, count: int) -> list[Request]:
    return [replace(r, rows=r.rows[k::count], shares=r.shares[k::count]) for r in requests]


def _unshare(piece: Piece, gradient: Array, elements: Indices) -> Matrix:
    """Give each variable's entry to the one element that it affects."""
    assert piece.owners is not None
    place = np.full(piece.node.size + 1, -1)
    place[elements] = np.arange(len(elements))
    columns = np.flatnonzero(place[piece.owners] >= 0)
    entries = gradient[columns], (place[piece.owners[columns]], columns)
    return sparse.csr_array(entries, (len(elements), len(gradient)))


def stack_rows(blocks: list[Array | Matrix], width: int) -> Matrix:
    if all(isinstance(block, np.ndarray) for block in blocks):
        return compressed(np.concatenate([np.zeros((0, width)), *blocks]))
    return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
