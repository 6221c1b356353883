"""Mehrotra's predictor and corrector, from an infeasible start.

Each step solves Newton's equations twice with one factorisation. The predictor aims every product
sλ at zero, and would leave μₐ of μ = Σsλ/Σω, with ω the barrier's weights. The corrector aims at

    sλ = σμω − √αₐ Δsₐ Δλₐ       with σ = (μₐ/μ)³, up to a limit, and αₐ the predictor's length

A very short predictor shows a point far from the central path: then σ has no limit, and αₐ replaces
its root. If the corrector's step is short, Gondzio's corrector draws the outlying products in.
Where a function is curved, the step is then shortened until Newton's model of it holds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from tailbound.arrays import Array
from tailbound.interior.corrections import corrected, excess_of, fully_corrected
from tailbound.interior.dense import Singular
from tailbound.interior.program import Direction, LiftedProgram, Residuals
from tailbound.interior.rows import Iterate

STEP_PAIRS = 1000  # what the interpreter's share of a direction is worth
Ending = Literal["converged", "diverged", "stuck"]


@dataclass(frozen=True)
class NewtonSettings:
    most_steps: int = 200
    patience: int = 10  # steps in which nothing improves, before the method is stuck
    last_patience: int = 3  # the same once the gap has been closed
    hopeless: float = 1e3  # or once priced violations are this many times the gap and the objective
    relapse: float = 100.0  # of the least error: the factorisation has no more digits to give
    improvement: float = 0.9  # a figure has improved when it falls to this share of its best
    needless: float = 1e-6  # of the aim: a smaller gap is no improvement
    to_boundary: float = 0.99  # of the longest step that keeps slacks and multipliers positive
    nearest_boundary: float = 0.9999  # the same, as the predictor comes to remove the whole gap
    most_centring: float = 0.2  # σ; among many hinges, one can cut a good predictor short
    off_centre: float = 0.1  # a predictor this short is not a good one
    exact_gap: float = 1e-4  # of the first, above which a direction needs no refinement
    closing_gap: float = 1e-6  # of the first, below which it is refined in full
    centred_cells: int = 10  # of the Hessian for each inequality, from which a corrector pays
    correctors: int = 2
    long_step: float = 0.7  # which needs none
    stretch: float = 1.5  # of a shorter one, that it aims for
    least_stretch: float = 0.1
    centred: float = 10.0  # a product within this factor of its target is left alone
    to_domain: float = 0.9  # of the step that reaches the edge of a function's domain
    model_error: float = 0.75  # of the Newton decrement, that curvature may take back
    backtrack: float = 0.5
    most_backtracks: int = 60
    refined_to: float = 0.03  # of the residual that the step is to remove
    feasible: float = 1e-13  # a violation, as a share of its row's size
    rounding: float = 1e-15
    level: float = 1e-14  # a slope along a variable with no near bound, as a share of its terms
    far: float = 1e4  # radii, beyond which a bound is as good as none
    damping: float = 0.1  # of the barrier's curvature at one radius from a bound
    free_damping: float = 0.003  # the same for a free variable, which a slack may push
    least_damping: float = 1e-6  # of the objective; with no barrier, μ falls with the slope
    lead: float = 0.01  # of the residuals, that the gap of a curved program keeps above
    least_fall: float = 0.7  # of the gap, that it aims for all the same
    astray: float = 1e4  # radii, beyond which a solve that is stuck starts again with larger ones
    unsolved: float = 1e6  # if its least error is above this
    running_away: float = 1e8  # radii: it is then left to the search for a ray
    diverged: float = 1e13  # radii, or times the first gap


SETTINGS = NewtonSettings()


@dataclass
class Progress:
    """All that the method carries from one step to the next."""

    at: Iterate
    radius: Array  # about how far each variable may move
    sizes: Array  # of the limits' rows
    first_gap: float
    best: Iterate
    best_error: float = math.inf
    least: Array = field(default_factory=lambda: np.full(3, np.inf))  # gap, violation and slope
    steps: int = 0
    idle: int = 0


class Solver:
    def __init__(
        self,
        program: LiftedProgram,
        progress: Progress,
        aim: Callable[[float], float],
        need: Callable[[float], float],
        extent: Array,
        enough: float,
    ) -> None:
        """`aim` gives the gap to reach for a value of the objective, and `need` one that will do.
        The first of y are those that a bound is to be proved over, and have this `extent` in their
        sets. An objective of `enough` ends the solve."""
        self.program, self.progress = program, replace(progress)
        self.radius = radius = progress.radius
        self.aim, self.need, self.enough = aim, need, enough
        self.open = np.flatnonzero(program.upper - program.lower > SETTINGS.far * radius)
        if not (extent > SETTINGS.far * radius[: len(extent)]).any():
            self.open = self.open[:0]
        open_sides = np.isinf(program.lower) * 1 + np.isinf(program.upper)
        self._pushed = np.array([0.0, SETTINGS.damping, SETTINGS.free_damping])[open_sides] / radius
        self.equality_sizes = (abs(program.equalities) @ radius + np.abs(program.targets)).clip(
            1e-300
        )
        self._before: Iterate | None = None
        self.residuals = self.visit(progress.at)

    def visit(self, at: Iterate) -> Residuals:
        """Leaves the program's nodes at this point."""
        self._visited: Iterate | None = at
        return self.program.residuals(at, self.program.values(at))

    def step(self) -> Ending | None:
        program, progress = self.program, self.progress
        at, residuals, pairs = progress.at, self.residuals, program.total_barrier
        gap, reach = float(at.slacks @ at.duals), self.radius + np.abs(at.y)
        least = SETTINGS.least_damping * abs(residuals.objective)
        size = gap / pairs or least + np.abs(residuals.gradient) @ reach or 1.0
        try:
            program.factorise(at, size * self._damping(reach))
        except Singular:
            return "stuck"
        aims, target, share = -at.slacks, 0.0, SETTINGS.to_boundary
        if program.pairs:
            step = program.direction(residuals, aims).step
            primal, dual = self._lengths(at, step, 1.0)
            left = float((at.slacks + primal * step.slacks) @ (at.duals + dual * step.duals)) / gap
            length = min(primal, dual)
            central = length > SETTINGS.off_centre
            target = min(left**3, SETTINGS.most_centring if central else 1.0) * gap / pairs
            if program.beyond_quadratic:  # short steps at the boundary cannot mend what curved
                unmet = float(np.abs(residuals.gradient) @ reach)
                unmet += float(at.duals @ np.abs(residuals.inequalities))
                target = max(target, min(SETTINGS.least_fall * gap, SETTINGS.lead * unmet) / pairs)
                left = max(left, target * pairs / gap)
            second_order = (length**0.5 if central else length) * step.slacks * step.duals
            aims = (target * program.barrier - second_order) / at.duals - at.slacks
            share = min(max(share, 1 - left), SETTINGS.nearest_boundary)
        step = self._refined(self._centred(aims, target), reach)
        moved = self._moved(at, step, gap, share)
        if moved is None:
            return "stuck"
        self._before, progress.at, progress.steps = at, moved, progress.steps + 1
        return self.assess()

    def _damping(self, reach: Array) -> Array:
        """Of μ: a proximal term. With an open side and no cost, a barrier pushes without end."""
        return np.asarray((self._pushed + SETTINGS.far**-2 / reach) / reach)

    def _centred(self, aims: Array, target: float) -> Direction:
        program, at = self.program, self.progress.at
        checked = (
            program.beyond_quadratic
            or target * program.total_barrier < SETTINGS.exact_gap * self.progress.first_gap
        )
        best = program.direction(self.residuals, aims, checked)
        if program.size**2 < SETTINGS.centred_cells * (program.pairs + STEP_PAIRS):
            return best
        lengths, targets = self._lengths(at, best.step, 1.0), target * program.barrier
        for _ in range(SETTINGS.correctors):
            if min(lengths) > SETTINGS.long_step:
                break
            primal, dual = (
                min(1.0, SETTINGS.stretch * a + SETTINGS.least_stretch) for a in lengths
            )
            aimed, most = at.moved(best.step, primal, dual), SETTINGS.centred * targets
            products = aimed.slacks * aimed.duals
            drawn_in = products.clip(targets / SETTINGS.centred, most)
            aims = aims + (drawn_in - products).clip(-most) / at.duals
            trial = program.direction(self.residuals, aims, checked)
            if sum(longer := self._lengths(at, trial.step, 1.0)) <= sum(lengths):
                break
            best, lengths = trial, longer
        return best

    def _refined(self, direction: Direction, reach: Array) -> Iterate:
        """Iterative refinement, for as long as it is needed and helps."""
        step, left = direction
        if left is None:
            return step
        residuals, share = self.residuals, SETTINGS.refined_to
        aim = 0.0 if len(self.open) else self.aim(residuals.objective)
        slope = max(share * max(float(np.abs(residuals.gradient) @ reach), aim), 1e-300)
        unmet = max(share * self._unmet(residuals), SETTINGS.rounding)
        allowed = np.append(slope / reach, unmet * self.equality_sizes)
        if excess_of(left, allowed) <= 1:
            return step
        slope = max(slope, SETTINGS.rounding * float(residuals.gross() @ reach))
        allowed[: len(reach)] = slope / reach
        at, first_gap = self.progress.at, self.progress.first_gap
        closing = at.slacks @ at.duals < SETTINGS.closing_gap * first_gap
        correct = fully_corrected if closing else corrected
        return correct(self.program, step, left, allowed)

    def _unmet(self, residuals: Residuals) -> float:
        """The worst equality, as a share of its size."""
        shares = np.abs(residuals.equalities / self.equality_sizes)
        return float(np.maximum.reduce(shares, initial=0.0))

    def _lengths(self, at: Iterate, step: Iterate, share: float) -> tuple[float, float]:
        primal = share / max(share, -float(np.minimum.reduce(step.slacks / at.slacks, initial=0.0)))
        dual = share / max(share, -float(np.minimum.reduce(step.duals / at.duals, initial=0.0)))
        return (min(primal, dual),) * 2 if self.program.curved else (primal, dual)

    def _moved(self, at: Iterate, step: Iterate, gap: float, share: float) -> Iterate | None:
        """With B the Lagrangian's rise above its tangent and δ² the Newton decrement, a length α
        is taken when B ≤ ¾αδ² + the error that there is anyway: Armijo's rule."""
        program = self.program
        primal, dual = self._lengths(at, step, share)
        before = [node.snapshot() for node in program.smooth]
        decrement = sum(each.decrement for each in before)
        length = min([1.0, *(SETTINGS.to_domain * each.to_edge / primal for each in before)])
        allowed = gap + (float(at.duals @ np.abs(self.residuals.inequalities)) if before else 0.0)
        for _ in range(SETTINGS.most_backtracks):
            moved = at.moved(step, length * primal, length * dual)
            objective, self._visited = program.values(moved), None
            if math.isfinite(objective) and all(node.defined for node in program.smooth):
                rise = sum(
                    each.rise(node) for each, node in zip(before, program.smooth, strict=True)
                )
                if rise <= SETTINGS.model_error * length * primal * decrement + allowed:
                    self.residuals, self._visited = program.residuals(moved, objective), moved
                    return moved
            length *= SETTINGS.backtrack
        return None

    def assess(self) -> Ending | None:
        progress, residuals = self.progress, self.residuals
        at, slopes = progress.at, np.abs(residuals.gradient)
        reach = self.radius + np.abs(at.y)
        gap, slope = float(at.slacks @ at.duals), float(slopes @ reach)
        unmet = at.duals @ np.abs(residuals.inequalities) + abs(at.prices @ residuals.equalities)
        rows = slice(len(progress.sizes))
        violation = max(
            ((residuals.inequalities - at.slacks)[rows] / progress.sizes).max(initial=0.0),
            self._unmet(residuals),
        )
        aim = self.aim(residuals.objective)
        closed = (gap + slope + unmet) / aim
        error = float(max(closed, violation / SETTINGS.feasible, self._tilt(slopes)))
        if not math.isfinite(error):
            return "stuck"
        if error < progress.best_error:
            progress.best, progress.best_error = at, error
        needless = [SETTINGS.needless * aim, SETTINGS.rounding, SETTINGS.level * aim]
        figures = np.maximum([gap, violation, slope], needless)
        improved = figures < SETTINGS.improvement * progress.least
        progress.least = np.where(improved, figures, progress.least)
        progress.idle = 0 if improved.any() else progress.idle + 1
        if residuals.objective <= self.enough:
            progress.best = at
        if error <= 1 or residuals.objective <= self.enough:
            return "converged"
        if (np.abs(at.y) > SETTINGS.diverged * self.radius).any():
            progress.best = at
            return "diverged"
        spoilt = error > SETTINGS.relapse * progress.best_error and not len(self.open)
        will_do = progress.best_error * aim <= self.need(residuals.objective)
        if spoilt and will_do and progress.least[1] <= SETTINGS.feasible:
            return "stuck"
        hopeless = unmet > SETTINGS.hopeless * max(gap, abs(residuals.objective))
        ending = min(closed, (progress.least[0] + progress.least[2]) / aim) <= 1 or hopeless
        patience = SETTINGS.last_patience if ending else SETTINGS.patience
        spent = progress.idle >= patience or progress.steps >= SETTINGS.most_steps
        return "stuck" if spent or gap > SETTINGS.diverged * progress.first_gap else None

    def _tilt(self, slopes: Array) -> float:
        """At most 1 where the Lagrangian is level along every variable that has no near bound."""
        if not len(self.open):
            return 0.0
        program = self.program
        held = np.bincount(program.bounded, self.progress.at.duals[program.box.span], program.size)
        at, residuals = self.progress.at, self.residuals
        size = max(abs(residuals.objective), self.aim(0.0))
        terms = residuals.gross() + size / (self.radius + np.abs(at.y))
        allowed = np.maximum(SETTINGS.level * terms, held / 2)
        return float((slopes[self.open] / allowed[self.open].clip(1e-300)).max())

    def wider_radius(self) -> Array | None:
        """For a new start, if it is stuck far beyond the region that its first gap allowed for."""
        travel, unsolved = np.abs(self.progress.at.y), self.progress.best_error > SETTINGS.unsolved
        astray = SETTINGS.astray < (travel / self.radius).max() < SETTINGS.running_away
        return np.maximum(self.radius, travel) if astray and unsolved else None

    def cleaned(self, at: Iterate, negligible: float) -> float:
        """Visit the point with every share of a maximum that is this small set to zero, and give
        the objective there."""
        if at is self._visited and not negligible:
            return self.residuals.objective
        duals = at.duals.copy()
        for node in self.program.maxima:
            own = duals[node.span].reshape(node.arity, -1)
            own[own < negligible * own.sum(axis=0)] = 0.0
        return self.visit(replace(at, duals=duals)).objective

    def snapped(self) -> Array | None:
        """y with the variables that are going to their bounds put there, and the rest adjusted.

        By Tapia's indicator, those are the ones whose slack fell faster than their multiplier.
        Such kinks and linear rows are closed with them, or at a degenerate vertex they resist.
        """
        program, at, before = self.program, self.progress.at, self._before
        box, y = program.box.span, at.y.copy()
        tight = at.slacks == 0
        if before is not None:
            fallen, held = at.slacks / before.slacks, at.duals / before.duals
            tight = (fallen < 0.5) & (fallen < 0.5 * held)
        if not len(active := np.flatnonzero(tight[box])):
            return None
        columns, low = program.bounded[active], program.sides[active] < 0
        if before is not None:
            for limit in (limit for limit in program.limits if limit.rows.children):
                tight[limit.span] = False
            y += program.shift(-at.slacks * tight)
            if len(program.targets):  # which the shift has met only nearly
                y[columns] = np.where(low, program.lower[columns], program.upper[columns])
                y += program.system.solve(0 * y, program.targets - program.equalities @ y)[0]
        y[columns] = np.where(low, -np.inf, np.inf)
        return y
