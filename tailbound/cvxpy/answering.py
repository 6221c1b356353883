"""Solve a conic program by its scenarios, and check the answer against the program as given."""

import time
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from tailbound.arrays import Array
from tailbound.client import Client
from tailbound.cvxpy.conic import Conic, NoStructure, Residuals
from tailbound.cvxpy.duals import proposals
from tailbound.cvxpy.epigraphs import find_forest
from tailbound.cvxpy.reductions import Presolved
from tailbound.cvxpy.scenarios import Layout, lay_out
from tailbound.cvxpy.writing import Written
from tailbound.local import solve
from tailbound.results import Result

LEAST_ENTRIES = 2_000  # in the scenarios' rows; Clarabel solves a smaller model sooner
MOST_CONES = 50
FEASIBLE = 1e-8  # of a row's terms
SHARP = 1e-8  # residuals that leave nothing to gain from the relaxation's own point
CONFLICT = 1e-7  # the residual of a proof that there is no point


@dataclass(frozen=True)
class Settings:
    relative_tolerance: float = 1e-6
    tolerance: float | None = None
    time_limit: float | None = None
    seed: int = 0
    workers: int | None = None
    url: str | None = None
    token: str | None = None
    eager: bool = False  # take any model with scenarios, even where Clarabel would be faster


@dataclass(frozen=True)
class Answer:
    status: Literal["optimal", "infeasible", "user_limit"]
    x: Array | None = None
    z: Array | None = None
    residuals: Residuals | None = None


@dataclass
class Attempt:
    given: Conic
    settings: Settings
    verbose: bool
    deadline: float  # on the monotonic clock
    scenarios: int = 0
    result: Result | None = None
    presolved: Presolved = field(init=False)
    written: Written = field(init=False)

    def answer(self, earlier: Result | None) -> Answer:
        """Raises NoStructure where Clarabel is to take over."""
        self._translate()
        self.result = result = self._solve(earlier)
        if self.verbose:
            print(result)
        x = self.written.point(result.variables)
        if result.status in ("optimal", "infeasible") and (found := self._checked(x, result)):
            return found
        if result.status in ("time_limit", "cancelled") or not self.seconds_left:
            return Answer("user_limit", self.presolved.point(x))
        if result.status in ("optimal", "infeasible"):
            raise NoStructure(f"Tailbound ended {result.status}, but no duals bore that out")
        raise NoStructure(f"Tailbound ended {result.status}, which is no proof")

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.deadline - time.monotonic())

    def _translate(self) -> None:
        eager = self.settings.eager or self.settings.url is not None
        if len(self.given.cones) > MOST_CONES:
            raise NoStructure(f"it has over {MOST_CONES} second-order cones")
        if self.given.A.nnz < LEAST_ENTRIES and not eager:
            raise NoStructure("it is small")
        self.presolved = Presolved(self.given)
        layout = lay_out(find_forest(self.presolved.conic))
        if not eager:
            _check_gain(layout)
        self.written = Written(layout)
        if not self.written.problem["random"]:
            raise NoStructure("it has no scenarios")
        self.scenarios = len(layout.sheet)
        if self.verbose:
            decisions, tails = len(layout.forest.decisions) - len(layout.tails), len(layout.tails)
            print(
                f"Tailbound found {self.scenarios} scenarios, {decisions} decisions, {tails} CVaR."
            )

    def _solve(self, earlier: Result | None) -> Result:
        settings, problem = self.settings, self.written.problem
        options: dict[str, Any] = {
            "scenarios": self.written.table,
            "relative_tolerance": settings.relative_tolerance,
            "tolerance": settings.tolerance,
            "time_limit": float(np.clip(self.seconds_left, 1e-9, 1e9)),
            "seed": settings.seed,
        }
        sizes = {name: each.get("size", 1) for name, each in problem["variables"].items()}
        if earlier and sizes == {name: np.size(v) for name, v in earlier.variables.items()}:
            options["warm_start"] = earlier
        if settings.url is None:
            return solve(problem, workers=settings.workers, progress=self.verbose, **options)
        with Client(settings.url, settings.token) as client:
            return client.submit(problem, **options).result(progress=self.verbose)

    def _checked(self, x: Array, result: Result) -> Answer | None:
        """The first answer that meets the optimality conditions, or proves the conflict."""
        forest = self.written.layout.forest
        for relaxed in proposals(forest, x, result.status == "optimal", lambda: self.seconds_left):
            if result.status == "infeasible" and relaxed.x is None:
                z = self.presolved.duals(relaxed.z, None)
                if self.given.conflict_residual(z) <= CONFLICT:
                    return Answer("infeasible", z=z)
            elif result.status == "optimal" and relaxed.x is not None:
                found = [self._measured(x, relaxed.z)]
                sharp = self._error(found[0]) * self.settings.relative_tolerance <= SHARP
                if not sharp and relaxed.x is not x:
                    inside = np.clip(relaxed.x, *forest.conic.box)[forest.decisions]
                    found.append(self._measured(forest.point(inside), relaxed.z))
                if self._error(best := min(found, key=self._error)) <= 1:
                    return best
        return None

    def _measured(self, x: Array, z: Array) -> Answer:
        x, z = self.presolved.point(x), self.presolved.duals(z, x)
        z[self.given.inequalities] = z[self.given.inequalities].clip(0)
        return Answer("optimal", x, z, self.given.residuals(x, z))

    def _error(self, answer: Answer) -> float:
        """In tolerances. Any violation beyond rounding rules a point out."""
        assert answer.residuals is not None and answer.x is not None
        primal, dual, gap = answer.residuals
        relative = self.settings.relative_tolerance
        allowed = (self.settings.tolerance or 0.0) / self.given.objective_size(answer.x)
        return (
            np.inf
            if primal > FEASIBLE
            else max(dual / max(relative, SHARP), gap / max(relative, allowed))
        )


def _check_gain(layout: Layout) -> None:
    forest = layout.forest
    entries = np.diff(forest.arms.indptr[forest.starts])[layout.sheet].sum()
    if entries < LEAST_ENTRIES:
        raise NoStructure("it is small")
