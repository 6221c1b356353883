"""Bunching: try one basis on many scenarios at once, in place of a linear program for each.

With the basic columns B, the tight rows R, and the other columns N at their bounds,

    y_B = W[R, B]⁻¹ (r[R] − W[R, N] y_N)        π[R] = W[R, B]⁻ᵀ q_B

The basis solves a scenario if that y is feasible, and that π dual feasible and tight.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tailbound.arrays import AnyArray, Array, Indices
from tailbound.problem.recourse.program import SLACK, Instances, LinearProgram
from tailbound.problem.recourse.simplex import AT_LOWER, AT_UPPER, BASIC

MOST_CELLS = 4_000_000  # of a matrix that is worth filling in
MOST_RANDOM_ROWS = 40  # where each scenario has a matrix of its own to factorise
INVERSE_ERROR = 1e-12
REMEMBERED = 256  # bases of small programs
SMALL_CELLS = 20_000


@dataclass(frozen=True)
class Bunch:
    """The scenarios that a basis solves. The other arrays have a row for each, or one for all."""

    rows: Indices
    prices: Array
    constants: Array
    decisions: Array  # if they were asked for


def can_bunch(program: LinearProgram) -> bool:
    rows, columns = program.matrix.shape
    return rows * columns <= MOST_CELLS and (
        rows <= MOST_RANDOM_ROWS or not len(program.entry_rows)
    )


def bunch(instances: Instances, rows: Indices, basis: AnyArray, decide: bool) -> Bunch | None:
    """Of these scenarios, with their decisions if `decide`."""
    program = instances.program
    small = len(program.equal) * len(program.costs) <= SMALL_CELLS
    try:
        with np.errstate(all="ignore"):
            factored = (_remembered if small else _Basis)(program, basis.tobytes())
            if len(program.entry_rows):
                return factored.with_own_matrices(instances, rows)
            return factored.with_one_matrix(instances, rows, decide)
    except np.linalg.LinAlgError:
        return None


class _Basis:
    def __init__(self, program: LinearProgram, statuses: bytes) -> None:
        columns, rows = np.split(np.frombuffer(statuses, np.int8), [len(program.costs)])
        self.program, self.matrix = program, program.matrix.toarray()
        self.basic, self.tight = np.flatnonzero(columns == BASIC), np.flatnonzero(rows != BASIC)
        at_bound = [columns == AT_LOWER, columns == AT_UPPER]
        self.resting = np.select(at_bound, [program.lower, program.upper], 0.0)
        if not len(program.entry_rows):
            self._factorise(np.flatnonzero(rows == BASIC))

    def _factorise(self, loose: Indices) -> None:
        """y = response @ r + base, and it is feasible where margins @ r + room ≥ 0."""
        program, matrix = self.program, self.matrix
        square = matrix[np.ix_(self.tight, self.basic)]
        self.inverse = np.linalg.inv(square)
        if not (np.abs(square @ self.inverse - np.eye(len(square))) <= INVERSE_ERROR).all():
            raise np.linalg.LinAlgError
        self.response = np.zeros(matrix.shape[::-1])
        self.response[np.ix_(self.basic, self.tight)] = self.inverse
        self.base = self.resting - self.response @ (matrix @ self.resting)
        surplus = matrix[loose] @ self.response - np.eye(len(matrix))[loose]
        own, spare, equal = (
            self.response[self.basic],
            matrix[loose] @ self.base,
            program.equal[loose],
        )
        above, below = (self.base - program.lower), (program.upper - self.base)
        room = np.concatenate([above[self.basic], below[self.basic], spare, -spare[equal]])
        margins = np.vstack([own, -own, surplus, -surplus[equal]])
        self.margins, self.room = margins[room < np.inf], room[room < np.inf, None]

    def with_one_matrix(self, instances: Instances, rows: Indices, decide: bool) -> Bunch | None:
        margins = self.margins @ instances.rhs.take(rows, axis=0).T
        rows = rows[(margins >= -self.room / instances.unit - SLACK / 10).all(axis=0)]
        if not len(rows):
            return None
        # With the same costs in all, prices that are tight in one scenario are so in every one.
        random = bool(len(self.program.cost_columns))
        own = instances.take(rows if random else rows[:1])
        prices = np.zeros((len(own.costs), len(self.matrix)))
        prices[:, self.tight] = own.costs[:, self.basic] @ self.inverse
        prices = own.admitted(prices)
        rhs, constants = instances.rhs[rows] if decide else own.rhs, own.constants(prices)
        decisions = (rhs @ self.response.T + self.base / own.unit).clip(own.lower, own.upper)
        solved = own.are_solved(decisions[: len(prices)], prices, constants)
        if random:
            return Bunch(rows[solved], prices[solved], constants[solved], decisions[solved])
        return Bunch(rows, prices, constants, decisions) if solved.all() else None

    def with_own_matrices(self, instances: Instances, rows: Indices) -> Bunch:
        program, own = self.program, instances.take(rows)
        matrices = np.tile(self.matrix, (len(rows), 1, 1))
        matrices[:, program.entry_rows, program.entry_columns] = own.entries
        matrices, decisions = (
            matrices[:, self.tight],
            np.tile(self.resting / own.unit, (len(rows), 1)),
        )
        squares, prices = matrices[:, :, self.basic], np.zeros(own.rhs.shape)
        needed = own.rhs[:, self.tight] - matrices @ decisions[0]
        decisions[:, self.basic] = np.linalg.solve(squares, needed[..., None])[..., 0]
        prices[:, self.tight] = np.linalg.solve(squares.mT, own.costs[:, self.basic, None])[..., 0]
        prices, decisions = own.admitted(prices), decisions.clip(own.lower, own.upper)
        constants = own.constants(prices)
        solved = own.are_solved(decisions, prices, constants)
        return Bunch(rows[solved], prices[solved], constants[solved], decisions[solved])


_remembered = lru_cache(REMEMBERED)(_Basis)
