"""A second stage as a linear program, and the checks that make a solver's answer a fact.

    Q(r) = min qᵀy    subject to    Wy ≥ r  (or = r),    l ≤ y ≤ u

For any prices π, not negative on the inequalities, and with the reduced costs d = q − Wᵀπ,

    Q(r) ≥ πᵀr + Σⱼ min(dⱼlⱼ, dⱼuⱼ)        for every r

That is the cut. It is worked out here from π alone, and an answer counts only if its y is feasible
and costs what the cut says. A reduced cost at rounding level is taken for zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Mask, Matrix

EXACT = 1e-9  # of the products in a row, a reduced cost or the value: what rounding may excuse
PRICE_NOISE = 1e-13  # of the largest price, that rounding may leave in any other
RHS_ROUNDING = 1e-10  # of the terms in a right-hand side: a smaller shortfall is none
TYPICAL = 16.0  # the size to which the usual right-hand side and cost are scaled
SLACK = 1e-8  # in those units, by which any row may miss
SIGNIFICANT = 1e-11  # of the largest number; a smaller one says nothing of the usual size
SCALING_SWEEPS = 3
SIZED_BY = 64  # scenarios, that decide the units of a block


def _no_places() -> Indices:
    return np.zeros(0, np.intp)


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Rows and columns are scaled by powers of two. Each scenario has a right-hand side and
    *coefficients*: its random costs, and then its random entries of the matrix."""

    matrix: Matrix  # with nothing at a random entry
    costs: Array
    lower: Array
    upper: Array
    equal: Mask
    cost_columns: Indices
    entry_rows: Indices
    entry_columns: Indices
    row_scale: Array  # times the user's row
    column_scale: Array  # the user's y, for a scaled y of 1

    @property
    def size(self) -> int:
        """Rows and columns."""
        return len(self.equal) + len(self.costs)

    @cached_property
    def sizes(self) -> Matrix:
        return abs(self.matrix)

    @cached_property
    def bare(self) -> Indices:
        """The rows that hold no decision."""
        lengths = np.diff(self.matrix.indptr)
        return np.setdiff1d(np.flatnonzero(lengths == 0), self.entry_rows)

    @cached_property
    def transposes(self) -> tuple[Matrix, Matrix]:
        """Of the matrix, and of its sizes."""
        return self.matrix.T.tocsr(), self.sizes.T.tocsr()

    @cached_property
    def elastic(self) -> "LinearProgram":
        """The least total by which the rows must be missed. Its cut is a feasibility cut."""
        identity = sparse.eye_array(len(self.equal), format="csc")
        matrix = sparse.hstack([self.matrix, identity, -identity[:, self.equal]], format="csr")
        ones = np.ones(matrix.shape[1] - len(self.costs))
        return replace(
            self,
            matrix=matrix,
            costs=np.append(0 * self.costs, ones),
            lower=np.append(self.lower, 0 * ones),
            upper=np.append(self.upper, np.inf * ones),
            cost_columns=_no_places(),
            column_scale=np.append(self.column_scale, ones),
        )

    def equilibrated(self, entry_sizes: Array) -> "LinearProgram":
        """From the user's units. `entry_sizes` are typical of the random entries, or else zero."""
        known = self.matrix.tocoo()
        sizes = np.append(np.abs(known.data), entry_sizes)
        rows, columns = (
            np.append(*places)[sizes > 0]
            for places in ((known.row, self.entry_rows), (known.col, self.entry_columns))
        )
        logs = np.log2(sizes[sizes > 0])
        by_row, by_column = np.zeros(len(self.equal)), np.zeros(len(self.costs))
        for _ in range(SCALING_SWEEPS):
            by_row = -_means(rows, logs + by_column[columns], len(by_row))
            by_column = -_means(columns, logs + by_row[rows], len(by_column))
        row_scale, column_scale = 2 ** by_row.round(), 2 ** by_column.round()
        entries = known.data * row_scale[known.row] * column_scale[known.col]
        return replace(
            self,
            matrix=sparse.csr_array((entries, known.coords), known.shape),
            costs=self.costs * column_scale,
            lower=self.lower / column_scale,
            upper=self.upper / column_scale,
            row_scale=row_scale,
            column_scale=column_scale,
        )

    def instances(self, rhs: Array, coefficients: Array, sizes: Array) -> "Instances":
        """From a row of each, in the user's units, for each scenario. `sizes` are those of the
        terms in the right-hand sides. The bare rows are left at zero."""
        count, costs = len(self.cost_columns), self.costs[None]
        if count:
            costs = np.tile(costs, (len(rhs), 1))
            scales = self.column_scale[self.cost_columns]
            costs[:, self.cost_columns] += coefficients[:, :count] * scales
        scales = self.row_scale[self.entry_rows] * self.column_scale[self.entry_columns]
        entries = coefficients[:, count : count + len(scales)] * scales
        rhs, step = rhs * self.row_scale, 1 + len(rhs) // SIZED_BY
        rhs[:, self.bare], rounding = 0.0, sizes * (RHS_ROUNDING * self.row_scale)
        real = rhs[::step][np.abs(rhs[::step]) > rounding[::step]]
        unit = (
            _unit(real)
            or _unit(np.append(self.lower, self.upper))
            or _unit(rounding / RHS_ROUNDING)
            or 1.0
        )
        price = _unit(costs[::step]) or 1.0
        return Instances(self, rhs / unit, costs / price, entries, rounding, unit, price)


def _means(groups: Indices, values: Array, count: int) -> Array:
    sizes = np.bincount(groups, minlength=count).clip(1)
    return np.asarray(np.bincount(groups, values, count) / sizes)


def _unit(numbers: Array) -> float:
    """A power of two that brings their median to the typical size. Zero if all are zero."""
    sizes = np.abs(numbers[np.isfinite(numbers)])
    sizes = np.sort(sizes[sizes > SIGNIFICANT * sizes.max(initial=1e-280)])
    return float(2 ** np.log2(sizes[(len(sizes) - 1) // 2] / TYPICAL).round()) if len(sizes) else 0


@dataclass(frozen=True)
class Instances:
    """A program in some scenarios, in units that suit a solver. Arrays have a row for each
    scenario, or one for all."""

    program: LinearProgram
    rhs: Array
    costs: Array
    entries: Array
    rounding: Array  # of the right-hand sides, before they were divided by the unit
    unit: float  # of the right-hand sides and the decisions
    price: float  # of the costs

    @cached_property
    def lower(self) -> Array:
        return self.program.lower / self.unit

    @cached_property
    def upper(self) -> Array:
        return self.program.upper / self.unit

    def take(self, rows: Indices) -> "Instances":
        costs = self.costs[rows] if len(self.program.cost_columns) else self.costs
        own = {name: getattr(self, name)[rows] for name in ("rhs", "entries", "rounding")}
        return replace(self, costs=costs, **own)

    def elastic(self) -> "Instances":
        program = self.program.elastic
        return replace(self, program=program, costs=program.costs[None], price=1.0)

    def _products(self, vectors: Array, transposed: bool) -> tuple[Array, Array]:
        """Wv or Wᵀv for each scenario, and the sum of the sizes of its terms."""
        program = self.program
        matrix, sizes = program.transposes if transposed else (program.matrix, program.sizes)
        net, gross = matrix @ vectors.T, sizes @ np.abs(vectors.T)
        if len(program.entry_rows):
            places = program.entry_rows, program.entry_columns
            into, of = places[::-1] if transposed else places
            terms = (self.entries * vectors[:, of]).T
            np.add.at(net, into, terms)
            np.add.at(gross, into, np.abs(terms))
        return net.T, gross.T

    def admitted(self, prices: Array) -> Array:
        """A price that is only rounding becomes zero. Left in a cut, it would be the one slope
        of a first-stage variable that is in surplus, and no bound holds if that has no limit."""
        sizes = np.where(self.program.equal, np.abs(prices), prices)
        return np.where(sizes <= PRICE_NOISE * sizes.max(1, keepdims=True, initial=0), 0.0, prices)

    def constants(self, prices: Array) -> Array:
        """Σ min(d·l, d·u) for admitted prices: minus infinity where they are not dual feasible."""
        paid, gross = self._products(prices, transposed=True)
        reduced = self.costs - paid
        noise = EXACT * (gross + np.abs(self.costs))
        noise += PRICE_NOISE * np.abs(prices).max(axis=1, keepdims=True)
        corner = np.where(reduced > noise, self.lower, np.where(reduced < -noise, self.upper, 0.0))
        return np.asarray((reduced * corner).sum(axis=1))

    def are_solved(self, decisions: Array, prices: Array, constants: Array) -> Mask:
        """Whether the decisions, which are within their bounds, are feasible and meet the cut."""
        made, gross = self._products(decisions, transposed=False)
        allowed = SLACK + EXACT * (gross + np.abs(self.rhs))
        missed = np.where(self.program.equal, np.abs(self.rhs - made), self.rhs - made)
        spent = self.costs * decisions
        gap = spent.sum(axis=1) - (prices * self.rhs).sum(axis=1) - constants
        room = EXACT * np.abs(spent).sum(axis=1) + (np.abs(prices) * allowed).sum(axis=1) + SLACK
        return np.asarray((missed <= allowed).all(axis=1) & (np.abs(gap) <= room))
