"""One linear program in HiGHS, which is changed from scenario to scenario.

A basis is an array of HiGHS's statuses: those of the columns, and then those of the rows.
"""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from tailbound.arrays import AnyArray, Array
from tailbound.problem.recourse.program import SLACK, Instances

AT_LOWER, BASIC, AT_UPPER, FREE = range(4)
STATUSES = np.array([highspy.HighsBasisStatus(code) for code in range(4)], object)
SETTINGS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": SLACK / 10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex, whose weights cost nothing on a new basis
}
# For a scenario whose answer has failed its check: a fresh start, and then the primal method.
FALLBACKS: list[dict[str, Any]] = [
    {"primal_feasibility_tolerance": SLACK * 0.9},
    {"primal_feasibility_tolerance": SLACK * 0.9, "simplex_strategy": 4},
    {"primal_feasibility_tolerance": 1e-7, "simplex_scale_strategy": 2, "presolve": "on"},
]
LEAST_PIVOTS, PIVOTS_EACH = 1000, 50  # allowed in a solve, and for each row and column


def new_highs(settings: dict[str, Any]) -> Any:
    """Untyped, since highspy's stubs lack some of its methods."""
    highs = highspy.Highs()
    for name, value in settings.items():
        highs.setOptionValue(name, value)
    return highs


def set_basis(highs: highspy.Highs, columns: AnyArray, rows: AnyArray, alien: bool = False) -> None:
    """An `alien` basis may be singular or incomplete."""
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = STATUSES[columns].tolist(), STATUSES[rows].tolist()
    basis.valid, basis.alien = True, alien
    highs.setBasis(basis)


def counting(count: int) -> AnyArray:
    return np.arange(count, dtype=np.int32)


@dataclass(frozen=True)
class Vertex:
    decisions: Array
    prices: Array
    basis: AnyArray


class Simplex:
    def __init__(self, instances: Instances, fallback: dict[str, Any] | None = None) -> None:
        self.instances, self.program = instances, instances.program
        program, matrix, lower = self.program, self.program.matrix, instances.lower
        most = {"simplex_iteration_limit": LEAST_PIVOTS + PIVOTS_EACH * program.size}
        self.highs = new_highs(SETTINGS | most | (fallback or {}))
        self.highs.addVars(len(lower), lower, instances.upper)
        self._rows, self._columns = map(counting, matrix.shape)
        self.highs.changeColsCost(len(lower), self._columns, instances.costs[0])
        self._open, self._rhs = np.where(program.equal, 0.0, np.inf), np.zeros(len(self._rows))
        zeros, places = self._rhs, (matrix.indptr[:-1], matrix.indices)
        self.highs.addRows(len(zeros), zeros, self._open, matrix.nnz, *places, matrix.data)
        resting = np.where(lower > -np.inf, AT_LOWER, FREE)
        self._resting = np.append(resting, np.full(len(zeros), AT_LOWER)).astype(np.int8)
        self._capped = np.flatnonzero((instances.upper < np.inf) & (instances.upper > lower))

    @property
    def is_unbounded(self) -> bool:
        """As far as HiGHS can tell, of a scenario that is known to be feasible."""
        status = highspy.HighsModelStatus
        return self.highs.getModelStatus() in (status.kUnbounded, status.kUnboundedOrInfeasible)

    def solve(self, scenario: int, start: AnyArray | None = None) -> Vertex | None:
        """From the given basis, or else from the last one."""
        highs, size = self.highs, len(self._columns)
        self._load(scenario)
        if start is not None:
            set_basis(highs, start[:size], start[size:])
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        found = highs.getSolution()
        decisions, basis = np.fromiter(found.col_value, float, size), self._resting.copy()
        capped = self._capped
        basis[capped[decisions[capped] >= self.instances.upper[capped]]] = AT_UPPER
        if highs.getNumNz():
            basic = highs.getBasicVariables()[1]  # row i is −1 − i
            basis[np.where(basic < 0, size - 1 - basic, basic)] = BASIC
        else:  # HiGHS has solved it with no factorisation to ask
            basis[size:] = BASIC
        return Vertex(decisions, np.fromiter(found.row_dual, float, len(self._rows)), basis)

    def _load(self, scenario: int) -> None:
        highs, program, rhs = self.highs, self.program, self.instances.rhs[scenario]
        rows, self._rhs = self._rows[rhs != self._rhs], rhs.copy()
        highs.changeRowsBounds(len(rows), rows, rhs[rows], (rhs + self._open)[rows])
        if len(program.cost_columns):
            highs.changeColsCost(len(self._columns), self._columns, self.instances.costs[scenario])
        if len(program.entry_rows):
            entries = program.entry_rows, program.entry_columns, self.instances.entries[scenario]
            for entry in zip(*(each.tolist() for each in entries), strict=True):
                highs.changeCoeff(*entry)
