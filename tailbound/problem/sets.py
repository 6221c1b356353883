"""Variables and the sets that they live in: a box, a box with a budget, or a ball."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import invalid
from tailbound.problem.intervals import Interval, times
from tailbound.problem.spec import VariableSpec
from tailbound.tables.table import quoted

ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    span: slice  # its place in the vector of all variables
    shape: tuple[int, ...]
    lower: Array
    upper: Array
    total: float | None
    radius: float | None
    labels: list[str] | None  # of its elements or, in a matrix, of its rows
    start: Array | None
    column_labels: list[str] | None = None

    def label_of(self, element: int) -> str:
        places = np.unravel_index(element, self.shape)
        axes = zip((self.labels, self.column_labels), places, strict=False)
        return ", ".join(labels[at] if labels else str(at) for labels, at in axes)

    @cached_property
    def hull(self) -> Interval:
        """The smallest box around the set."""
        if self.radius is not None:
            return Interval(*(np.full_like(self.lower, r) for r in (-self.radius, self.radius)))
        if self.total is None:
            return Interval(self.lower, self.upper)
        low = (self.total - _others(self.upper, np.inf)).clip(self.lower, self.upper)
        high = (self.total - _others(self.lower, -np.inf)).clip(low, self.upper)
        return Interval(low, high)

    def lowest(self, cost: Array) -> float:
        """The least `cost @ x` over the set."""
        if self.radius is not None:
            return -self.radius * float(np.linalg.norm(cost))
        base = 0.0
        if self.total is not None:
            price = self.budget_price(cost)
            base, cost = price * self.total, cost - price
        return base + float(times(cost, np.where(cost > 0, self.hull.low, self.hull.high)).sum())

    def budget_price(self, cost: Array) -> float:
        """The cost of the element at which the budget runs out, filling the cheapest first."""
        order = cost.argsort()
        spent = self.hull.high[order].cumsum()
        with np.errstate(invalid="ignore"):
            spent[:-1] += self.hull.low[order[:0:-1]].cumsum()[::-1]
        short = spent < (self.total or 0.0)
        short[-1] = False
        return float(cost[order[short.argmin()]])

    def range_of(self, cost: Interval) -> Interval:
        """Bounds on `cost @ x` that use the budget or the ball, and not just the hull."""
        low, high = -np.inf, np.inf
        if np.isfinite(cost.magnitude).all():
            if self.radius is not None:
                high = self.radius * float(np.linalg.norm(cost.magnitude))
                low = -high
            else:  # only a negative element can make the far end of a cost the worse one
                short = times(cost.high - cost.low, np.maximum(-self.hull.low, 0)).sum()
                low, high = self.lowest(cost.low) - short, short - self.lowest(-cost.high)
        return Interval(np.array([low]), np.array([high]))

    def farthest_squared(self, point: Array) -> float:
        """A bound on the squared distance from a point of the set to any other."""
        if self.radius is not None:
            return (self.radius + float(np.linalg.norm(point))) ** 2
        reach = np.maximum(self.hull.high - point, point - self.hull.low)
        if self.total is None or not np.isfinite(reach).all():
            return float(reach @ reach)
        return float(min(reach @ reach, reach.max() * 2 * (self.total - self.hull.low.sum())))


def _others(ends: Array, infinity: float) -> Array:
    """For each element, the sum of the others."""
    open_ended = np.isinf(ends)
    if (count := np.count_nonzero(open_ended)) > 1:
        return np.full(len(ends), infinity)
    finite, sums = np.where(open_ended, 0.0, ends), np.zeros(len(ends))
    sums[1:] = finite[:-1].cumsum()
    sums[:-1] += finite[:0:-1].cumsum()[::-1]
    return np.where(count > open_ended, infinity, sums)


class Domain:
    """The product of all variables' sets."""

    def __init__(self, variables: list[Variable]) -> None:
        self.variables, self.declared = variables, [v for v in variables if v.name]
        self.size = variables[-1].span.stop
        self.lower = np.concatenate([v.lower for v in variables])
        self.upper = np.concatenate([v.upper for v in variables])
        self.budgets = [v for v in variables if v.total is not None]
        self.balls = [v for v in variables if v.radius is not None]

    @cached_property
    def hull(self) -> Interval:
        return Interval(*map(np.concatenate, zip(*(v.hull for v in self.variables), strict=True)))

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.hull.magnitude).all())

    def lowest(self, cost: Array) -> float:
        return sum(v.lowest(cost[v.span]) for v in self.variables)

    def by_name(self, x: Array) -> dict[str, Any]:
        return {v.name: (x[v.span] + 0.0).reshape(v.shape).tolist() for v in self.declared}


def hidden_variable(first: int, shape: tuple[int, ...], bounds: Interval) -> Variable:
    """It has no name, and no place in a result."""
    return Variable(
        "", slice(first, first + len(bounds.low)), shape, *bounds, None, None, None, None
    )


def make_variable(
    name: str,
    spec: VariableSpec,
    first: int,
    shape: tuple[int, ...],
    labels: Sequence[Sequence[str] | None] = (),
) -> Variable:
    """A matrix's bounds are flat. `labels` are those of each axis."""
    path, size = f"variables.{name}", math.prod(shape)

    def vector(key: str, missing: float) -> Array:
        given = getattr(spec, key)
        if isinstance(given, list) and len(given) != size:
            message = f"has {len(given)} entries, but the variable has {size}."
            raise invalid(f"{path}.{key}", f"{message} Give one number, or one for each element.")
        entries = given if isinstance(given, list) else [given]
        values = np.array([missing if entry is None else entry for entry in entries], float)
        if not (np.isfinite(values) | (values == missing)).all():
            raise invalid(f"{path}.{key}", "must be a finite number, or be left out.")
        return values.repeat(size // len(values))

    lower, upper = vector("lower", -np.inf), vector("upper", np.inf)
    if spec.labels is not None and (counts := tuple(map(len, spec.axis_labels()))) != shape:
        given, wanted = (" by ".join(map(str, each)) for each in (counts or [0], shape or [1]))
        message = f"has {given} labels, but the variable has {wanted} elements."
        raise invalid(f"{path}.labels", message + " Give [[rows], [columns]]." * (len(shape) == 2))
    start = None if spec.start is None else vector("start", 0.0)
    span = slice(first, first + size)
    total, radius = (None if x is None else float(x) for x in (spec.sum, spec.max_norm))
    rows, columns = (list(each) if each else None for each in (*labels, None, None)[:2])
    variable = Variable(name, span, shape, lower, upper, total, radius, rows, start, columns)
    _check_set(path, spec, variable)
    return variable


def _check_set(path: str, spec: VariableSpec, variable: Variable) -> None:
    lower, upper = variable.lower, variable.upper
    if (lower > upper).any():
        at = int((lower > upper).argmax())
        label = variable.label_of(at)
        where = f" at element {quoted(label) if variable.labels else label}" * (len(lower) > 1)
        message = f"lower ({lower[at]:g}) is above upper ({upper[at]:g}){where}. Swap or mend them."
        raise invalid(f"{path}.lower", message)
    if spec.max_norm is not None and (spec.lower, spec.upper, spec.sum) != (None, None, None):
        message = "cannot stand with lower, upper or sum. Keep those here, and write the ball"
        raise invalid(f"{path}.max_norm", f"{message} under subject_to as norm(x) <= r.")
    if spec.sum is None:
        return
    total = float(spec.sum)
    ends = np.abs(np.concatenate([lower, upper, [total]]))
    if (ends[np.isfinite(ends)] > 1e300).any():
        raise invalid(
            f"{path}.sum", "overflows with numbers this large. For no bound, leave it out."
        )
    for key, ends, sign in (("lower", lower, 1), ("upper", upper, -1)):
        if sign * (ends.sum() - total) > ROUNDING * np.abs(ends).sum():
            message = f"is {total:g}, but the {key} bounds add up to {ends.sum():g}."
            raise invalid(f"{path}.sum", f"{message} Widen the bounds or change the sum.")
