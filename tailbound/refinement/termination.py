"""How good a point is, and how good the next move should make it."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tailbound.arrays import Array
from tailbound.certificates.dual_bound import Proof
from tailbound.certificates.tolerances import (
    STRICTLY_FEASIBLE,
    aims_of,
    in_tolerances,
    objective_floor,
    relative_tolerance,
    rounding_of,
    tolerances_of,
)
from tailbound.oracles.magnitudes import LAST_DIGIT, magnitudes_of
from tailbound.oracles.metrics import PointMetrics, exact, spreads_of
from tailbound.oracles.scaling import ADRIFT, Scaling
from tailbound.problem.model import Problem
from tailbound.refinement.descent import DescentState
from tailbound.refinement.step import Accuracy

AIM = 0.98  # of the tolerance, so that rounding does not undo a move
BOUND_ONLY_AIM = 0.1  # which leaves the rest of it to the point that was offered
MARGIN = 0.2  # of the objective's tolerance, that aiming inside curved constraints may cost
MOST_MARGIN = 1e-4  # of the size of a row's terms
BLUR = 1e-5  # of a limit's constant, that rounding may hide there
VIOLATION_DIGITS = 2e-5  # to which the least violation is found


class Grade(IntEnum):
    STRICT = 0  # certified, and its constraints hold as nearly as arithmetic allows
    CERTIFIED = 1
    FEASIBLE = 2
    VIOLATING = 3


@dataclass(frozen=True)
class Termination:
    problem: Problem
    proof: Proof
    penalty: Array
    share: float
    noise: float
    bound_only: bool
    scaling: Scaling
    feasible: bool  # whether some point is known to meet the constraints

    def _eased(self, allowed: Array, at: PointMetrics) -> Array:
        allowed = allowed * self.share
        if self.noise:
            return np.maximum(allowed, self.noise * spreads_of(self.problem, at.figures))
        return allowed

    def tolerances(self, at: PointMetrics) -> Array:
        return self._eased(tolerances_of(self.problem, at, self.proof.multipliers), at)

    def aims(self, at: PointMetrics) -> Array:
        return self._eased(aims_of(self.problem, at, self.proof.multipliers), at)

    def _errors(self, at: PointMetrics) -> Array:
        errors = at.values.copy()
        errors[0] = abs(errors[0] - self.proof.bound)
        return errors

    def error(self, at: PointMetrics) -> float:
        """The largest of the gap and the violations, in tolerances: at most 1 is a certificate."""
        return in_tolerances(self._errors(at), self.tolerances(at))

    def meets_constraints(self, at: PointMetrics) -> bool:
        """So nearly that a conflict is not worth looking for."""
        return bool((at.values <= rounding_of(self.problem, at))[1:].all()) and not self._blurred(
            at
        )

    def can_judge(self, at: PointMetrics) -> bool:
        """Whether the objective's last digits here are within its tolerance. Cancelling products
        can round to a value that seems to close the gap."""
        rounding = LAST_DIGIT * magnitudes_of(self.problem, at).tangent
        return bool(max(rounding, self._cancelled(at)) <= self.tolerances(at)[0])

    def _cancelled(self, at: PointMetrics) -> float:
        """The rounding of the objective's quadratic forms."""
        return LAST_DIGIT * magnitudes_of(self.problem, at).cancelled

    def _blurred(self, at: PointMetrics) -> bool:
        """Whether it is so far out that a limit's own constant is lost in its terms' rounding."""
        if self.feasible or self.scaling.distance(at.x) < ADRIFT:
            return False
        rounding = STRICTLY_FEASIBLE * magnitudes_of(self.problem, at).rows
        written = np.abs(self.problem.form.offset)  # an outlier may inflate the start's values
        constants = np.where(written > 0, written, self.scaling.metrics.values)
        lost = (rounding > BLUR * constants) & (constants > 0) & (at.values > -rounding)
        return bool(lost[1:].any())

    def grade(self, at: PointMetrics) -> Grade:
        errors, allowed = self._errors(at), self.tolerances(at)
        if (errors > allowed)[1:].any() or self._blurred(at):
            return Grade.VIOLATING
        if not errors[0] <= allowed[0] or self._cancelled(at) > allowed[0]:
            return Grade.FEASIBLE
        strict = (errors[1:] <= 0).all() or (errors <= self.aims(at)).all()
        return Grade.STRICT if strict else Grade.CERTIFIED

    def rank(self, at: PointMetrics) -> tuple[Grade, float]:
        """Less is better, and rounding is no gain. Violating points go by their penalty."""
        grade = self.grade(at)
        if grade < Grade.VIOLATING:
            return grade, float(at.values[0]) + self._cancelled(at)
        return grade, float(self.penalty[1:] @ at.values[1:].clip(0))

    def accuracy(self, descent: DescentState) -> Accuracy:
        problem, at, goal = self.problem, descent.incumbent, descent.goal
        aim = BOUND_ONLY_AIM if self.bound_only else AIM
        aims = self.aims(at) * aim
        if goal.feasibility:
            rounding = float((goal.penalty * rounding_of(self.problem, at))[goal.penalty > 0].min())
            return Accuracy(rounding, VIOLATION_DIGITS, np.full(len(aims), np.inf), 0 * aims)
        prices = np.maximum(self.proof.multipliers, goal.penalty)
        margins = margins_of(
            problem, aims[0], prices, MOST_MARGIN * magnitudes_of(problem, at).rows
        )
        factor = self.share * aim
        floor = objective_floor(problem, at)
        least = self._eased(np.full(len(aims), max(problem.options.tolerance or 0.0, floor)), at)[0]
        sharp = exact(problem) and not self.noise
        return Accuracy(
            absolute=least * factor / self.share,
            relative=factor * relative_tolerance(problem),
            violations=np.append(np.inf, aims[1:]),
            margins=margins,
            rounding=floor if sharp else None,
        )


def margins_of(problem: Problem, gap: float, prices: Array, most: Array) -> Array:
    """By which to aim inside the m curved inequalities:  min(MARGIN · gap / (m · price), most)"""
    curved = problem.form.has_pieces & (np.arange(len(prices)) > 0)
    for function in (each for each in problem.constraints if each.mirror):
        curved[function.all_rows] = False
    with np.errstate(over="ignore"):
        affordable = MARGIN * gap / (max(1, np.count_nonzero(curved)) * prices.clip(1e-300))
    return np.where(curved, np.minimum(affordable, most), 0.0)
