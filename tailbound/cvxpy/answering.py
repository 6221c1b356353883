"""Solve a conic program by its scenarios, and check the answer against the program as given."""

import math
import time
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tailbound.arrays import Array
from tailbound.client import Client
from tailbound.cvxpy.choice import check_layout, check_program, check_table
from tailbound.cvxpy.conic import Conic, NoStructure, Residuals
from tailbound.cvxpy.duals import proposals
from tailbound.cvxpy.epigraphs import find_forest
from tailbound.cvxpy.reductions import Presolved
from tailbound.cvxpy.scenarios import lay_out
from tailbound.cvxpy.settings import Settings
from tailbound.cvxpy.writing import Written
from tailbound.local import one_blas_thread, solve
from tailbound.results import Result

ROUNDING = 1e-8  # a residual that is as good as none
CONFLICT = 1e-7  # the largest residual of a proof that there is no point
SECONDS = (1e-9, 1e9)  # the least and the most time limit of a solve


@dataclass(frozen=True)
class Answer:
    status: Literal["optimal", "infeasible", "user_limit"]
    x: Array | None = None
    z: Array | None = None
    residuals: Residuals | None = None


class Attempt:
    """Its methods raise NoStructure where Clarabel is to take over."""

    def __init__(self, settings: Settings, verbose: bool) -> None:
        self.settings, self.verbose = settings, verbose
        self.deadline = time.monotonic() + settings.run.time_limit
        self.result: Result | None = None

    def seconds_left(self) -> float:
        return max(0.0, self.deadline - time.monotonic())

    def answer(self, given: Conic, earlier: Result | None) -> Answer:
        with one_blas_thread():
            self._translate(given)
            self.result = result = self._solve(earlier)
            if self.verbose:
                print(result)
            x = self.written.point(result.variables)
            check = {"optimal": self._optimum, "infeasible": self._conflict}.get(result.status)
            if check and (found := check(x)):
                return found
        if result.status in ("time_limit", "cancelled") or not self.seconds_left():
            return Answer("user_limit", self.presolved.point(x))
        doubt = "but no duals bore that out" if check else "which is no proof"
        raise NoStructure(f"Tailbound ended {result.status}, {doubt}")

    def _translate(self, given: Conic) -> None:
        eager = self.settings.run.eager or self.settings.run.url is not None
        check_program(given, eager)
        self.given, self.presolved = given, Presolved(given)
        self.forest = find_forest(self.presolved.conic)
        layout = lay_out(self.forest)
        check_layout(layout, eager)
        self.written = Written(layout)
        if not self.written.problem["random"]:
            raise NoStructure("it has no scenarios")
        check_table(self.written.table)
        if self.verbose:
            decisions = len(self.forest.decisions) - len(layout.tails)
            print(f"Tailbound found {len(layout.sheet):,} scenarios and {decisions:,} decisions.")

    def _solve(self, earlier: Result | None) -> Result:
        run, problem = self.settings.run, self.written.problem
        options: dict[str, Any] = self.settings.options | {
            "scenarios": self.written.table,
            "time_limit": float(np.clip(self.seconds_left(), *SECONDS)),
        }
        sizes = {name: each.get("size", 1) for name, each in problem["variables"].items()}
        if earlier and sizes == {name: np.size(v) for name, v in earlier.variables.items()}:
            options["warm_start"] = earlier
        if run.url is None:
            return solve(problem, workers=run.workers, progress=self.verbose, **options)
        with Client(run.url, run.token) as client:
            return client.submit(problem, **options).result(progress=self.verbose)

    def _conflict(self, x: Array) -> Answer | None:
        for proposal in proposals(self.forest, x, False, self.seconds_left):
            z = self.presolved.duals(proposal.z, None)
            if proposal.x is None and self.given.conflict_residual(z) <= CONFLICT:
                return Answer("infeasible", z=z)
        return None

    def _optimum(self, x: Array) -> Answer | None:
        """A relaxation's own point is taken where it is the better answer."""
        forest, relative = self.forest, self.settings.checked.relative_tolerance or 0.0
        for proposal in proposals(forest, x, True, self.seconds_left):
            if proposal.x is None:
                continue
            best, error = self._measured(x, proposal.z)
            if error * relative > ROUNDING and proposal.x is not x:
                inside = np.clip(proposal.x, *forest.conic.box)[forest.decisions]
                other, less = self._measured(forest.point(inside), proposal.z)
                best, error = (other, less) if less < error else (best, error)
            if error <= 1:
                return best
        return None

    def _measured(self, x: Array, z: Array) -> tuple[Answer, float]:
        """The answer in the given program's terms, and its error in tolerances. That is infinite
        unless the point is feasible, and the certificate covers its value."""
        assert self.result is not None
        given, options, certified = self.given, self.settings.checked, self.result.objective
        x, z = self.presolved.point(x), self.presolved.duals(z, x)
        z[given.inequalities] = z[given.inequalities].clip(0)
        residuals, size = given.residuals(x, z), given.objective_size(x)
        relative = max(options.relative_tolerance or 0.0, ROUNDING)
        gap = max(relative, (options.tolerance or 0.0) / size)
        apart = math.inf if certified.bound is None else abs(given.objective(x) - certified.bound)
        covered = apart <= (certified.tolerance or 0.0) + ROUNDING * size
        error = max(residuals.dual / relative, residuals.gap / gap)
        valid = covered and residuals.primal <= ROUNDING
        return Answer("optimal", x, z, residuals), error if valid else math.inf
