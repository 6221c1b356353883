"""What a run knows about its answer, in the minimising form."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tailbound.arrays import Array
from tailbound.methods.chains import ChainMeans
from tailbound.methods.refinement import RefinementState
from tailbound.methods.report import Report, in_tolerances, tolerances_of
from tailbound.problem.model import Problem
from tailbound.results import Status


@dataclass
class Findings:
    report: Report
    uppers: Array  # limits on the rows' true values
    tolerances: Array
    bound: float
    gap: float
    multipliers: Array
    samples: int  # behind the certificate
    conflict: Array | None = None  # row weights that prove infeasibility
    least_violation: bool = False  # whether the point is known to violate least

    @property
    def error(self) -> float:
        """The largest of the gap and the violations, in tolerances."""
        return in_tolerances(np.append(self.gap, self.uppers[1:]), self.tolerances)


def exact_findings(problem: Problem, state: RefinementState) -> Findings | None:
    if (report := state.answer) is None:
        return None
    search, relaxation = state.search, state.relaxation
    gap = max(0.0, float(report.values[0]) - search.bound)
    tolerances, count = tolerances_of(problem, report), problem.rows.count
    found = Findings(
        report, report.values, tolerances, search.bound, gap, search.multipliers, count
    )
    found.conflict = search.conflict
    if relaxation and search.conflict is not None:
        violation = relaxation.penalty @ report.values.clip(0)
        found.least_violation = bool(relaxation.bound >= 0.999 * violation)
    return found


class Method(Protocol):
    """What the driver needs of a method. Its state is all that a checkpoint holds."""

    @property
    def state(self) -> object: ...

    @property
    def status(self) -> Status | None:
        """None until the method has ended by itself."""

    @property
    def phase(self) -> str: ...

    @property
    def fraction(self) -> float: ...

    @property
    def samples(self) -> int: ...

    @property
    def iterations(self) -> int: ...

    @property
    def rounds(self) -> int:
        """Grows whenever there is a new point for the history."""

    @property
    def chains(self) -> ChainMeans | None: ...

    def step(self) -> None:
        """A second or so of work, which depends on the state alone."""

    def findings(self) -> Findings | None: ...

    def wind_up(self) -> None:
        """After an interruption, measure the point to be returned, if that is still to do."""
