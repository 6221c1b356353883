"""The solver as CVXPY sees it. It takes whatever Clarabel takes, in the same form."""

import math
import time
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from cvxpy import settings as keys
from cvxpy.error import SolverError
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from scipy import sparse

from tailbound.cvxpy.answering import Answer, Attempt, Settings
from tailbound.cvxpy.conic import Conic, NoStructure
from tailbound.errors import InvalidInput, SolveFailed, TailboundError

NAME = "TAILBOUND"
OWN_OPTIONS = [each.name for each in fields(Settings)]
STATUSES = {"optimal": "Solved", "infeasible": "PrimalInfeasible", "user_limit": "MaxTime"}


@dataclass
class RawSolution:
    """With the fields of Clarabel's, which CVXPY knows how to read."""

    status: str
    x: Any
    z: Any
    obj_val: float
    iterations: int | None = None
    solve_time: float = 0.0
    statistics: dict[str, Any] = field(default_factory=dict)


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
        inverted.attr[keys.EXTRA_STATS] = solution.statistics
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
        settings, others = _options(solver_opts)
        deadline, attempt = began + (settings.time_limit or math.inf), None
        try:
            attempt = Attempt(_conic(data), settings, verbose, deadline)
            answer = attempt.answer(cache.get(NAME) if warm_start else None)
            raw = _raw(attempt, answer)
            cache[NAME] = attempt.result if answer.status == "optimal" else cache.get(NAME)
        except (NoStructure, InvalidInput, SolveFailed) as reason:
            if verbose:
                print(f"Tailbound hands this model to Clarabel: {reason}.")
            others["time_limit"] = max(0.0, deadline - time.monotonic())
            raw = _by_clarabel(data, warm_start, verbose, others, cache)
            raw.statistics = {
                "solver": "CLARABEL",
                "scenarios": 0,
                "reason": str(reason),
                "residuals": None,
            }
        except TailboundError as error:
            raise SolverError(str(error)) from error
        raw.statistics["result"] = attempt.result if attempt else None
        raw.solve_time = time.monotonic() - began
        return raw


def _options(given: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """Tailbound's, and those for Clarabel. A mistake in either is refused, whichever runs."""
    others = {key: value for key, value in given.items() if key not in OWN_OPTIONS}
    try:
        CLARABEL.parse_solver_opts(False, others)
    except TypeError as error:
        raise TypeError(f"{error} Tailbound's own options are {', '.join(OWN_OPTIONS)}.") from None
    return Settings(**{k: given[k] for k in OWN_OPTIONS if given.get(k) is not None}), others


def _conic(data: dict[str, Any]) -> Conic:
    dims, b, c = data[CLARABEL.DIMS], data[keys.B], data[keys.C]
    if dims.zero + dims.nonneg + sum(dims.soc) < len(b):
        raise NoStructure("it has exponential, power or semidefinite cones")
    A = sparse.csr_array(data[keys.A])
    A.eliminate_zeros()
    upper = sparse.triu(sparse.csr_array(data.get(keys.P, (len(c), len(c)))), format="csr")
    P = upper + sparse.triu(upper, 1).T
    conic = Conic(P.tocsr(), c, float(data[keys.OFFSET]), A, b, dims.zero, tuple(dims.soc))
    idle = np.isposinf(b[conic.inequalities]).sum()
    if (~np.isfinite(b)).sum() > idle or not all(np.isfinite(v).all() for v in (c, A.data, P.data)):
        raise NoStructure("it has numbers that are not finite")
    return conic


def _raw(attempt: Attempt, answer: Answer) -> RawSolution:
    given = attempt.given
    value = math.inf if answer.x is None else given.objective(answer.x) - given.offset
    z = np.full(len(given.b), np.nan) if answer.z is None else answer.z
    statistics = {
        "solver": NAME,
        "scenarios": attempt.scenarios,
        "reason": None,
        "residuals": answer.residuals and answer.residuals._asdict(),
    }
    return RawSolution(STATUSES[answer.status], answer.x, z, value, statistics=statistics)


def _by_clarabel(
    data: dict[str, Any], warm: bool, verbose: bool, options: dict[str, Any], cache: dict[str, Any]
) -> RawSolution:
    found = CLARABEL().solve_via_data(data, warm, verbose, options, cache)
    return RawSolution(str(found.status), found.x, found.z, found.obj_val, found.iterations)
