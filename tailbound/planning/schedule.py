"""Step sizes and iteration counts from the convergence theorem."""

import math
from dataclasses import dataclass

import numpy as np

from tailbound.errors import invalid
from tailbound.problem.options import Options

EXACT_TERMS = 1000
MOST_ITERATIONS = 1e300


@dataclass(frozen=True)
class Theorem:
    P1: float
    P2: float
    P3: float

    @property
    def best_gamma(self) -> float:
        """The paper's γ⋆, in a form that also holds with no constraints."""
        b = self.P2 + 3 * self.P1 * self.P3
        root = b * math.sqrt(1 + 4 * (self.P1 * self.P3 / b) * (self.P2 / b))
        return math.sqrt(2 * self.P1 / (b + root))

    def error(self, total: float, squares: float) -> float:
        """The bound on the expected error, from the sums of the steps and of their squares."""
        return (self.P1 + self.P2 * squares) / (4 * total * (1 - self.P3 * squares))


@dataclass(frozen=True)
class Schedule:
    gamma: float
    iterations: int
    decay: float | None

    @property
    def first_step(self) -> float:
        return self.gamma if self.decay else self.gamma / math.sqrt(self.iterations)

    @property
    def total(self) -> float:
        if self.decay is None:
            return self.gamma * math.sqrt(self.iterations)
        return self.gamma * power_sum(self.iterations, self.decay)

    @property
    def squares(self) -> float:
        factor = 1.0 if self.decay is None else power_sum(self.iterations, 2 * self.decay)
        return self.gamma * self.gamma * factor


def power_sum(count: float, power: float) -> float:
    """Σ k^−power for k from 1 to `count`; beyond the first terms, by Euler and Maclaurin."""
    head = float(np.sum(np.arange(1.0, min(count, EXACT_TERMS) + 1) ** -power))
    if count <= EXACT_TERMS:
        return head
    a, b, span = float(EXACT_TERMS), float(count), math.log(count / EXACT_TERMS)
    integral = (
        span if power == 1 else a ** (1 - power) * math.expm1((1 - power) * span) / (1 - power)
    )
    ends = (b**-power - a**-power) / 2 + power * (a ** (-power - 1) - b ** (-power - 1)) / 12
    return float(head + integral + ends)


def schedule_for(theorem: Theorem, options: Options, iterations: int) -> Schedule:
    """The given γ or the best one, for this many steps."""
    norm = math.sqrt(Schedule(1.0, iterations, options.decay).squares)
    return Schedule(options.gamma or theorem.best_gamma / norm, iterations, options.decay)


def error_of(theorem: Theorem, schedule: Schedule) -> float:
    if theorem.P3 * schedule.squares >= 1:
        return math.inf
    return theorem.error(schedule.total, schedule.squares)


def make_schedule(theorem: Theorem, options: Options, tolerance: float) -> Schedule:
    if options.iterations and options.iterations > MOST_ITERATIONS:
        raise invalid("options.iterations", f"is above {MOST_ITERATIONS:g}.")
    steps = options.iterations or (int(MOST_ITERATIONS) if options.decay else 1)
    schedule = schedule_for(theorem, options, steps)
    if theorem.P3 * schedule.squares >= 1:
        most = 1 / math.sqrt(theorem.P3 * Schedule(1.0, steps, options.decay).squares)
        raise invalid(
            "options.gamma",
            f"is {schedule.gamma:g}, but with P3 = {theorem.P3:.6g} the theorem needs gamma "
            f"below {most:.6g}. Lower it, or leave it out to get the best one.",
        )
    if options.iterations:
        return schedule
    least = error_of(theorem, schedule_for(theorem, options, int(MOST_ITERATIONS)))
    if not least <= tolerance:
        raise invalid(
            "options.tolerance",
            f"no number of these steps guarantees {tolerance:g}. Give iterations or a larger "
            "tolerance, or use method: adaptive.",
        )
    if options.decay is None:
        return schedule_for(
            theorem, options, max(1, math.ceil((error_of(theorem, schedule) / tolerance) ** 2))
        )
    low, high = 0, int(MOST_ITERATIONS)
    while high - low > max(1, high >> 40):
        middle = max(low + 1, math.isqrt(max(low, 1) * high))
        if error_of(theorem, schedule_for(theorem, options, middle)) <= tolerance:
            high = middle
        else:
            low = middle
    return schedule_for(theorem, options, high)
