"""Solve a second stage in a block of scenarios. The answer depends on the arguments alone.

A basis that several scenarios share is tried on all that are left. Each of the others starts from
the basis that was its own last time: a few pivots repair it, or else HiGHS goes on from it. Once a
scenario is found to have no solution, the elastic program sorts out all that are left.
"""

from collections import Counter
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from tailbound.arrays import AnyArray, Array, Indices
from tailbound.problem.recourse.bunching import bunch, can_bunch
from tailbound.problem.recourse.pivoting import can_repair, repair
from tailbound.problem.recourse.program import RHS_ROUNDING, SLACK, Instances, LinearProgram
from tailbound.problem.recourse.simplex import FALLBACKS, Simplex, Vertex

SHARED = 2  # scenarios with one basis, from which it is tried on the rest
SHARED_A_ROW = 0.5  # the same for each row of a program, where bases can be repaired instead
LEAST_BUNCH = 4  # scenarios left, below which HiGHS is quicker
ROUNDING = 1e-13  # of the terms of a feasibility cut
LARGEST = 1e19  # in a solver's units: HiGHS takes 1e20 for infinity
SHIFTS = np.array([[0], [2], [4], [6]], np.uint8)


class Ending(IntEnum):
    UNKNOWN = 0  # no answer has passed its check
    SOLVED = 1
    INFEASIBLE = 2
    UNBOUNDED = 3


@dataclass(frozen=True)
class Bases:
    statuses: AnyArray  # a row for each basis
    index: AnyArray  # each scenario's basis, or −1

    def packed(self) -> "PackedBases":
        count, size = self.statuses.shape
        padded = np.zeros((count, size + -size % len(SHIFTS)), np.uint8)
        padded[:, :size] = self.statuses
        quarters = padded.reshape(count, len(SHIFTS), padded.shape[1] // len(SHIFTS))
        return PackedBases(np.bitwise_or.reduce(quarters << SHIFTS, axis=1), self.index)


@dataclass(frozen=True)
class PackedBases:
    """With two bits for a status, since they go to a worker and back in every pass."""

    codes: AnyArray
    index: AnyArray

    def unpacked(self, size: int) -> Bases:
        count, width = self.codes.shape
        statuses = (self.codes[:, None] >> SHIFTS & 3).reshape(count, len(SHIFTS) * width)
        return Bases(statuses[:, :size].astype(np.int8), self.index)


@dataclass(frozen=True)
class Solutions:
    """In the user's units. constant + prices @ r is at most the value where the scenario is
    solved. Where it is infeasible, that is positive, and it is at most 0 for any feasible r."""

    endings: AnyArray
    prices: Array
    constants: Array
    decisions: Array | None
    bases: Bases


def solve_block(
    program: LinearProgram,
    rhs: Array,
    coefficients: Array,
    sizes: Array,
    start: Bases | None = None,
    decide: bool = False,
) -> Solutions:
    """`sizes` are those of the terms in the right-hand sides. With the decisions, if `decide`."""
    with np.errstate(all="ignore"):
        instances = program.instances(rhs, coefficients, sizes)
        block = _Block(instances, decide)
        block.check_bare_rows(rhs, sizes)
        block.solved(start)
    return Solutions(
        block.endings,
        block.prices * (instances.price * program.row_scale),
        block.constants * (instances.price * instances.unit),
        block.decisions * (instances.unit * program.column_scale) if decide else None,
        block.bases(),
    )


def is_unbounded(program: LinearProgram, coefficients: Array) -> bool:
    """Whether the cost falls along some ray of decisions, in one of these scenarios. Then it does
    for every r that is feasible."""
    ends = {end: getattr(program, end) for end in ("lower", "upper")}
    cone = {end: np.where(np.isinf(values), values, 0.0) for end, values in ends.items()}
    rhs = np.zeros((len(coefficients), len(program.equal)))
    found = solve_block(replace(program, **cone), rhs, coefficients, rhs)
    return bool((found.endings == Ending.UNBOUNDED).any())


class _Block:
    def __init__(self, instances: Instances, decide: bool, elastic: bool = False) -> None:
        self.instances, self.decide, count = instances, decide, len(instances.rhs)
        self.endings, self.index = np.zeros(count, np.int8), np.full(count, -1, np.int32)
        self.prices, self.constants = np.zeros(instances.rhs.shape), np.zeros(count)
        self.decisions = np.zeros((count, len(instances.lower)))
        self.open = np.ones(count, bool)
        for numbers in (instances.rhs, instances.costs, instances.entries):
            if not np.abs(numbers).max(initial=0.0) < LARGEST:
                self.open &= (np.abs(numbers) < LARGEST).all(axis=1)
        self._numbers: dict[bytes, int] = {}  # of the bases
        self._sorted = elastic  # whether all that are open are known to be feasible

    def solved(self, start: Bases | None) -> "_Block":
        program, uses = self.instances.program, Counter[bytes]()
        simplex, tried = None, np.zeros(len(self.open), bool)
        repairs = can_repair(program, len(self.open))
        if start is not None and len(start.statuses):
            counts = np.bincount(start.index + 1, minlength=1)[1:]
            shared = max(SHARED, SHARED_A_ROW * len(program.equal) * repairs)
            for number in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= shared)]:
                uses[start.statuses[number].tobytes()] = SHARED
                self._bunch(start.statuses[number])
            if repairs:
                tried[self._repair(start)], repairs = True, False
        while self.open[row := int(self.open.argmax())]:
            simplex = simplex or Simplex(self.instances)
            own = start.statuses[start.index[row]] if start and start.index[row] >= 0 else None
            if (vertex := simplex.solve(row, own)) is None:
                self._sort_out()
            else:
                self._record(row, vertex)
                if repairs:  # the others have no basis yet
                    first = Bases(vertex.basis[None], np.full(len(self.open), -1))
                    tried[self._repair(first)], repairs = True, False
                uses[key := vertex.basis.tobytes()] += 1
                if uses[key] == SHARED:
                    self._bunch(vertex.basis)
            tried[row], self.open[row] = True, False
        for row in self._unsolved(
            np.flatnonzero(tried & (self.endings == Ending.UNKNOWN))
        ).tolist():
            self._retry(row)
        return self

    def bases(self) -> Bases:
        statuses = np.frombuffer(b"".join(self._numbers), np.int8)
        return Bases(statuses.reshape(-1, self.instances.program.size), self.index)

    def _number(self, basis: AnyArray) -> int:
        return self._numbers.setdefault(basis.tobytes(), len(self._numbers))

    def _record(self, row: int, vertex: Vertex) -> None:
        self.decisions[row], self.prices[row] = vertex.decisions, vertex.prices
        self.index[row], self.open[row] = self._number(vertex.basis), False

    def _repair(self, start: Bases) -> Indices:
        """Returns the scenarios that it has answers for, which are still to be checked."""
        rows = np.flatnonzero(self.open)
        index = start.index[rows]
        found = repair(self.instances.take(rows), start.statuses[index], index >= 0)
        rows, solved = rows[found.solved], found.solved
        self.decisions[rows], self.prices[rows] = found.decisions[solved], found.prices[solved]
        self.index[rows], self.open[rows] = list(map(self._number, found.bases[solved])), False
        return rows

    def _bunch(self, basis: AnyArray) -> None:
        rows = np.flatnonzero(self.open)
        if len(rows) < LEAST_BUNCH or not can_bunch(self.instances.program):
            return
        found = bunch(self.instances, rows, basis, self.decide)
        if found is not None and len(rows := found.rows):
            self.prices[rows], self.constants[rows] = found.prices, found.constants
            self.endings[rows], self.index[rows] = Ending.SOLVED, self._number(basis)
            self.open[rows] = False
            if self.decide:
                self.decisions[rows] = found.decisions

    def _unsolved(self, rows: Indices) -> Indices:
        """Check the answers for these scenarios, and return those that fail."""
        if not len(rows):
            return rows
        own = self.instances.take(rows)
        prices = self.prices[rows] = own.admitted(self.prices[rows])
        decisions = self.decisions[rows] = self.decisions[rows].clip(own.lower, own.upper)
        constants = self.constants[rows] = own.constants(prices)
        solved = own.are_solved(decisions, prices, constants) & (self.index[rows] >= 0)
        self.endings[rows[solved]] = Ending.SOLVED
        return rows[~solved]

    def _sort_out(self) -> None:
        """Close the scenarios that are proved infeasible."""
        if self._sorted:
            return
        rows, self._sorted = np.flatnonzero(self.open), True
        own = self.instances.take(rows).elastic()
        least = _Block(own, decide=True, elastic=True).solved(None)
        terms, solved = least.prices * own.rhs, least.endings == Ending.SOLVED
        noise = SLACK / 2 + ROUNDING * (np.abs(terms).sum(axis=1) + np.abs(least.constants))
        noise += (np.abs(least.prices) * own.rounding).sum(axis=1) / own.unit
        proved = solved & (terms.sum(axis=1) + least.constants > noise)
        self._refuse(rows[proved], least.prices[proved], least.constants[proved])
        # The others fall short by rounding at most, which is forgiven.
        first, near = len(self.instances.lower), solved & ~proved
        shortfalls = own.program.matrix[:, first:] @ least.decisions[near, first:].T
        self.instances.rhs[rows[near]] -= shortfalls.T

    def check_bare_rows(self, rhs: Array, sizes: Array) -> None:
        """They need no solver. The arguments are in the user's units."""
        program = self.instances.program
        for row in program.bare.tolist():
            missed = np.abs(rhs[:, row]) if program.equal[row] else rhs[:, row]
            rows = np.flatnonzero(self.open & (missed > RHS_ROUNDING * sizes[:, row]))
            self._refuse(rows, 0.0, 0.0)
            self.prices[rows, row] = np.sign(rhs[rows, row])

    def _refuse(self, rows: Indices, prices: Array | float, constants: Array | float) -> None:
        self.prices[rows], self.constants[rows] = prices, constants
        self.endings[rows], self.open[rows] = Ending.INFEASIBLE, False

    def _retry(self, row: int) -> None:
        unbounded = False
        for fallback in FALLBACKS:
            simplex = Simplex(self.instances, fallback)
            if (vertex := simplex.solve(row)) is not None:
                self._record(row, vertex)
                if not len(self._unsolved(np.array([row]))):
                    return
            unbounded |= simplex.is_unbounded
        self.endings[row] = Ending.UNBOUNDED if unbounded else Ending.UNKNOWN
