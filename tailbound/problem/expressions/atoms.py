"""The nonlinear functions, each with its value, subgradient, curvature, domain and bounds.

Values and slopes use only operations that mean the same on NumPy arrays and on the scalars of a
Numba kernel, so both evaluators share one definition. `p` is the atom's constant parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailbound.arrays import Array, Mask
from tailbound.problem.expressions.curvature import CONCAVE, CONVEX
from tailbound.problem.intervals import Interval, hull

Formula = Callable[..., Any]
TAKES_CONVEX, TAKES_CONCAVE = "affine or convex", "affine or concave"
ROOT_ADVICE = "sqrt needs a concave argument, or a sum of squares with no negative weight"
POWER_ADVICE = (
    "an odd power needs an affine argument of one sign. Use abs(...) ** p or pos(...) ** p"
)


@dataclass(frozen=True)
class ScalarAtom:
    """A function of one number that is monotone on each side of zero."""

    value: Formula
    slope: Formula
    bend: Formula | None  # the second derivative; None if it is linear on each side of a kink at 0
    curvature: Callable[[Interval, float], Any] = lambda a, p: CONVEX
    one_sided: Callable[[float], bool] = lambda p: False  # defined only from zero upward
    has_parameter: bool = False
    takes: str = "affine"  # the arguments that always keep it convex or concave
    advice: Callable[[bool], str] = lambda convex: ""  # for another, by whether that is convex

    def bounds(self, a: Interval, p: float) -> Interval:
        if p < 0 and (a.low < 0).any():  # a negative power, across its pole
            return Interval(np.full_like(a.low, -np.inf), np.full_like(a.low, np.inf))
        low, high = self.in_domain(a, p)
        return hull(*(self.value(at, p) for at in (low, high, np.clip(0.0, low, high))))

    def slopes(self, a: Interval, p: float) -> Interval:
        """Bounds on the slope, wherever the atom is convex or concave."""
        return hull(*(self.slope(at, p) for at in self.in_domain(a, p)))

    def in_domain(self, a: Interval, p: float) -> Interval:
        return Interval(np.maximum(a.low, 0.0) + 0.0, a.high) if self.one_sided(p) else a


def _power_curvature(a: Interval, p: float) -> Any:
    if p > 1 and p % 2 == 1:
        return np.where(a.low >= 0, CONVEX, np.where(a.high <= 0, CONCAVE, 0))
    return CONCAVE if 0 < p < 1 else CONVEX


def _exp(a: Any, p: float) -> Any:
    return np.exp(a)


def _huber(a: Any, p: float) -> Any:
    inner = np.minimum(np.abs(a), p)
    return inner * (2.0 * np.abs(a) - inner)


ELEMENTWISE = {
    "abs": ScalarAtom(lambda a, p: np.abs(a), lambda a, p: (a > 0) * 1.0 - (a < 0) * 1.0, None),
    "pos": ScalarAtom(
        lambda a, p: np.maximum(a, 0.0), lambda a, p: (a > 0) * 1.0, None, takes=TAKES_CONVEX
    ),
    "square": ScalarAtom(
        lambda a, p: a * a, lambda a, p: 2.0 * a, lambda a, p: np.full_like(a, 2.0)
    ),
    "exp": ScalarAtom(_exp, _exp, _exp, takes=TAKES_CONVEX),
    "logistic": ScalarAtom(
        lambda a, p: np.maximum(a, 0.0) + np.log1p(np.exp(-np.abs(a))),
        lambda a, p: 1.0 / (1.0 + np.exp(-a)),
        lambda a, p: 0.5 / (1.0 + np.cosh(a)),
        takes=TAKES_CONVEX,
    ),
    "huber": ScalarAtom(
        _huber,
        lambda a, p: 2.0 * np.minimum(np.maximum(a, -p), p),
        lambda a, p: 2.0 * (np.abs(a) <= p),
        has_parameter=True,
    ),
    "sqrt": ScalarAtom(
        lambda a, p: np.sqrt(a),
        lambda a, p: 0.5 / np.sqrt(np.abs(a)),
        lambda a, p: -0.25 / (a * np.sqrt(a)),
        curvature=lambda a, p: CONCAVE,
        one_sided=lambda p: True,
        takes=TAKES_CONCAVE,
        advice=lambda convex: ROOT_ADVICE * convex,
    ),
    "log": ScalarAtom(
        lambda a, p: np.log(a),
        lambda a, p: 1.0 / np.abs(a),
        lambda a, p: -1.0 / (a * a),
        curvature=lambda a, p: CONCAVE,
        one_sided=lambda p: True,
        takes=TAKES_CONCAVE,
    ),
    "power": ScalarAtom(
        lambda a, p: np.power(a + 0.0, p),  # adding zero turns −0 into 0
        lambda a, p: p * np.power(a + 0.0, p - 1.0),
        lambda a, p: p * (p - 1.0) * np.power(a, p - 2.0),
        curvature=_power_curvature,
        one_sided=lambda p: p < 0 or p % 1 != 0,
        has_parameter=True,
        advice=lambda convex: POWER_ADVICE,
    ),
}


@dataclass(frozen=True)
class ChoiceAtom:
    """An increasing function of two numbers that returns one of them."""

    value: Formula
    picks_first: Formula
    curvature: int


CHOICES = {
    "maximum": ChoiceAtom(lambda a, b: np.maximum(a, b), lambda a, b: (a >= b) * 1.0, CONVEX),
    "minimum": ChoiceAtom(lambda a, b: np.minimum(a, b), lambda a, b: (a <= b) * 1.0, CONCAVE),
}


@dataclass(frozen=True)
class ReductionAtom:
    """A convex function of a vector, whose partial derivatives are at most 1 in size."""

    value: Callable[[Array, float], Array]  # over the last axis, which is kept
    loop: Callable[[Array, float], float]  # the same on one vector, for kernels
    slope: Formula  # of one element, given the whole value
    # From the elements, the value and the slopes ω: d and γ of the Hessian diag(d) − γωωᵀ. A norm
    # needs this only where all elements are positive. None if the function is piecewise linear.
    bend: Formula | None
    shares: bool = False  # the slopes are to be divided by their sum
    even: bool = False  # increasing in the elements' sizes, not in the elements

    def bounds(self, a: Interval, p: float) -> Interval:
        ends = (np.clip(0.0, a.low, a.high), a.magnitude) if self.even else a
        return Interval(*(self.value(end, p) for end in ends))

    def directions(self, a: Interval) -> tuple[Mask, Mask]:
        """Where it is increasing, and where decreasing."""
        always = np.ones(a.low.shape, bool)
        return (a.low >= 0, a.high <= 0) if self.even else (always, ~always)


def _largest(a: Array, p: float) -> float:
    top = a[0]
    for item in a:
        top = np.maximum(top, item)
    return float(top)


def _norm(a: Array, p: float) -> Array:
    unit = np.abs(a).max(axis=-1, keepdims=True)
    unit = np.where((unit > 0) & (unit < np.inf), unit, 1.0)
    return np.asarray(unit * np.linalg.norm(a / unit, p, axis=-1, keepdims=True))


def _norm_loop(a: Array, p: float) -> float:
    total = 0.0
    for item in a:
        total += item * item if p == 2.0 else abs(item) ** p
    return float(np.sqrt(total) if p == 2.0 else total ** (1.0 / p))


def _norm_slope(a: Any, value: Any, p: float) -> Any:
    ratio = a / (value + (value == 0))
    return ratio if p == 2.0 else np.sign(ratio) * np.abs(ratio) ** (p - 1.0)


def _norm_bend(a: Array, value: Array, slope: Array, p: float) -> tuple[Array, Array]:
    return (p - 1.0) * slope / a, (p - 1.0) / value


def _log_sum_exp(a: Array, p: float) -> Array:
    top = a.max(axis=-1, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    return np.asarray(top + np.log(np.exp(a - top).sum(axis=-1, keepdims=True)))


def _log_sum_exp_loop(a: Array, p: float) -> float:
    top, total = a[0], 0.0
    for item in a:
        top = max(top, item)
    for item in a:
        total += np.exp(item - top)
    return float(top + np.log(total))


REDUCTIONS = {
    "max": ReductionAtom(
        lambda a, p: a.max(axis=-1, keepdims=True),
        _largest,
        lambda a, value, p: (a == value) * 1.0,
        None,
        shares=True,
    ),
    "norm": ReductionAtom(_norm, _norm_loop, _norm_slope, _norm_bend, even=True),
    "log_sum_exp": ReductionAtom(
        _log_sum_exp,
        _log_sum_exp_loop,
        lambda a, value, p: np.exp(a - value),
        lambda a, value, slope, p: (slope, np.ones(1)),
        shares=True,
    ),
}
