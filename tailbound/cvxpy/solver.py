"""The solver as CVXPY sees it. It takes whatever Clarabel takes, in the same form."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from cvxpy import settings as keys
from cvxpy.error import SolverError
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from scipy import sparse

from tailbound.cvxpy.answering import Attempt
from tailbound.cvxpy.conic import Conic, NoStructure
from tailbound.cvxpy.settings import Settings
from tailbound.errors import InvalidInput, SolveFailed, TailboundError
from tailbound.results import Result

NAME = "TAILBOUND"
STATUSES = {"optimal": "Solved", "infeasible": "PrimalInfeasible", "user_limit": "MaxTime"}


@dataclass
class Statistics:
    """`solver_stats.extra_stats`, which docs/cvxpy.md describes."""

    solver: str
    scenarios: int = 0
    residuals: dict[str, float] | None = None
    reason: str | None = None
    result: Result | None = None


@dataclass
class RawSolution:
    """With the fields of Clarabel's, which CVXPY knows how to read."""

    status: str
    x: Any
    z: Any
    obj_val: float
    statistics: Statistics
    iterations: int | None = None
    solve_time: float = 0.0


class TailboundSolver(CLARABEL):  # type: ignore[misc]
    """For `problem.solve(solver=TailboundSolver())`."""

    def name(self) -> str:
        return NAME

    def cite(self, data: Any) -> str:
        return ""

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """A relative tolerance needs the objective's constant."""
        data, inverse = super().apply(problem)
        data[keys.OFFSET] = inverse[keys.OFFSET]
        return data, inverse

    def invert(self, solution: RawSolution, inverse_data: Any) -> Any:
        inverted = super().invert(solution, inverse_data)
        inverted.attr[keys.EXTRA_STATS] = dict(vars(solution.statistics))
        return inverted

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> RawSolution:
        began, cache = time.monotonic(), {} if solver_cache is None else solver_cache
        attempt = Attempt(Settings(solver_opts), verbose)
        try:
            raw = _by_tailbound(attempt, _conic(data), warm_start, cache)
        except (NoStructure, InvalidInput, SolveFailed) as reason:
            if verbose:
                print(f"Tailbound hands this model to Clarabel: {reason}.")
            raw = _by_clarabel(attempt, data, warm_start, cache)
            raw.statistics.reason = str(reason)
        except TailboundError as error:
            raise SolverError(str(error)) from error
        raw.statistics.result, raw.solve_time = attempt.result, time.monotonic() - began
        return raw


def _conic(data: dict[str, Any]) -> Conic:
    dims, b, c = data[CLARABEL.DIMS], data[keys.B], data[keys.C]
    if dims.zero + dims.nonneg + sum(dims.soc) < len(b):
        raise NoStructure("it has exponential, power or semidefinite cones")
    A = sparse.csr_array(data[keys.A])
    A.eliminate_zeros()
    upper = sparse.triu(sparse.csr_array(data.get(keys.P, (len(c), len(c)))), format="csr")
    P = upper + sparse.triu(upper, 1).T
    firsts = sorted(data[keys.PARAM_PROB].var_id_to_col.values())
    arrays = np.searchsorted(firsts, np.arange(len(c)), side="right")
    conic = Conic(P.tocsr(), c, float(data[keys.OFFSET]), A, b, dims.zero, tuple(dims.soc), arrays)
    idle = np.isposinf(b[conic.inequalities]).sum()
    if (~np.isfinite(b)).sum() > idle or not all(np.isfinite(v).all() for v in (c, A.data, P.data)):
        raise NoStructure("it has numbers that are not finite")
    return conic


def _by_tailbound(attempt: Attempt, given: Conic, warm: bool, cache: dict[str, Any]) -> RawSolution:
    answer = attempt.answer(given, cache.get(NAME) if warm else None)
    if answer.status == "optimal":
        cache[NAME] = attempt.result
    value = math.inf if answer.x is None else given.objective(answer.x) - given.offset
    z = np.full(len(given.b), np.nan) if answer.z is None else answer.z
    residuals = answer.residuals._asdict() if answer.residuals else None
    statistics = Statistics(NAME, len(attempt.written.table), residuals)
    return RawSolution(STATUSES[answer.status], answer.x, z, value, statistics)


def _by_clarabel(
    attempt: Attempt, data: dict[str, Any], warm: bool, cache: dict[str, Any]
) -> RawSolution:
    options = attempt.settings.clarabel | {"time_limit": attempt.seconds_left()}
    found = CLARABEL().solve_via_data(data, warm, attempt.verbose, options, cache)
    statistics = Statistics("CLARABEL")
    return RawSolution(
        str(found.status), found.x, found.z, found.obj_val, statistics, found.iterations
    )
