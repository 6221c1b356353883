"""Which steps suit a set of scenarios, and how many rows each should hold."""

import numpy as np

from tailbound.arrays import Array
from tailbound.oracles.table import Evaluation, TableOracle
from tailbound.refinement.cutting_planes.step import CuttingPlanes
from tailbound.refinement.goal import Goal
from tailbound.refinement.interior_point import InteriorPoint
from tailbound.refinement.settings import BANDS, CHOICE, SMOOTHING
from tailbound.refinement.smoothed_gradient import SmoothedGradient
from tailbound.refinement.step import Step

NEWTON_STEPS = 20
PAIR_CELLS = 150  # the elementwise work of one held loss in one Newton step
PRODUCT_CELLS = 8  # and for each variable, that of its products with vectors
FLOPS_PER_CELL = 40  # a matrix product's operations in the time of one cell


class Choice:
    def __init__(self, oracle: TableOracle, rough: bool = False) -> None:
        """`rough` says that a few digits will do, as on a sample."""
        self.oracle, self.problem, self.rough = oracle, oracle.problem, rough
        form, size = self.problem.form, self.problem.domain.size
        self.many_tails = sum(piece.node.size for piece in form.tails) > BANDS.many_tails
        self.large = oracle.cells > CHOICE.large_table
        started = self.large and self.problem.domain.bounded  # by a full round of chains
        self.first_width = BANDS.first_width if started else BANDS.first_rough_width
        self._row_cells = NEWTON_STEPS * (
            PAIR_CELLS + PRODUCT_CELLS * size + size**2 / FLOPS_PER_CELL
        )
        rows = max(CHOICE.held_cells / self._row_cells, CHOICE.rows_per_variable * size)
        self._banded = [piece for piece in form.tails if piece.banded]
        tails = sum(piece.node.size * piece.tail for piece in self._banded) * oracle.rows.count
        self._least_width = rows / (2 * tails) if tails else np.inf
        self._modest = self._held(np.inf) * self._row_cells <= CHOICE.whole_cells
        sides = sum(piece.node.size for piece in self._banded) * BANDS.least_side
        fewest = max(rows, (self._held(BANDS.first_width) + sides) * self._modest)
        if self._held(np.inf) <= CHOICE.least_saving * fewest:
            self._least_width = np.inf
        self._last: tuple[float, Evaluation] | None = None

    def _held(self, width: float) -> float:
        """The losses that the interior-point step holds one by one."""
        form, share = self.problem.form, 0.0
        for piece in self._banded:
            inside = min(width, 1.0) if form.is_summable(piece) else 1.0
            share += piece.node.size * min(1.0, (inside + width) * piece.tail)
        share += sum(piece.node.size for piece in form.means if not piece.node.affine.all())
        share += sum(piece.node.size for piece in form.tails if not piece.banded)
        return share * self.oracle.rows.count

    def newton_is_cheap(self, width: float) -> bool:
        return bool(self._held(width) * self._row_cells <= CHOICE.newton_cells)

    def newton_is_due(self, width: float) -> bool:
        """Whether first-order moves, which narrow the bands, have little left to save."""
        cells = self._held(max(width, self._least_width)) * self._row_cells
        narrow = width <= CHOICE.nearly_least * self._least_width
        return bool(cells <= (CHOICE.whole_cells if narrow else CHOICE.due_cells))

    @property
    def needs_no_start(self) -> bool:
        """Whether the steps find their way from anywhere sooner than the chains would."""
        return not self.large or self.newton_is_cheap(np.inf)

    def steps(self, goal: Goal) -> list[Step]:
        """With many scenarios a first-order step goes first, until narrow bands are enough."""
        domain, steps = self.problem.domain, list[Step]([InteriorPoint(), CuttingPlanes()])
        dear = self.large and not (self._banded or self._modest)
        if domain.size < CHOICE.few_variables:
            if dear or self.rough:
                return [CuttingPlanes(), *steps]
            if self.needs_no_start and not domain.bounded:
                return steps
        rows, pieces = self.problem.form.weights.shape
        small = rows <= SMOOTHING.most_rows and pieces <= SMOOTHING.most_pieces
        many = dear or self._least_width < np.inf
        if small and many and not (self.many_tails or goal.feasibility):
            return [SmoothedGradient(), *steps]
        return steps

    def width(self, step: Step, wanted: float) -> float:
        if not step.first_order:
            width = max(wanted, self._least_width)
            return width if self._held(width) < CHOICE.most_held * self._held(np.inf) else np.inf
        if self.many_tails or (not self.large and isinstance(step, CuttingPlanes)):
            return np.inf
        copied = self._held(1.0) * self.problem.width  # about in proportion to the width
        return min(wanted, BANDS.widest, max(BANDS.narrowest, CHOICE.most_copied / max(copied, 1)))

    def evaluate(self, x: Array, width: float) -> Evaluation:
        """A full pass that keeps the losses that any step may hold. The last one is reused only
        where it would give the same bits again."""
        keep = 1 + max(width, self._least_width) if self.oracle.screens else 1.0
        if self._last is None or self._last[0] != keep or (self._last[1].x != x).any():
            self._last = keep, self.oracle.evaluate(x, full=True, keep=keep)
        return self._last[1]
