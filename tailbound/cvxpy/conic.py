"""A conic program as CVXPY hands it over, and how far an answer is from its optimality conditions.

    minimise ½xᵀPx + cᵀx + offset   subject to   s = b − Ax ∈ K

K is a product of the zero cone, the non-negative orthant and second-order cones, in that order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tailbound.arrays import Array, Indices, Mask, Matrix

STRAY = 1e-3  # of the largest element: the least size that any element of x or z counts as having
CANCELLED = 1e-4  # of the objective's terms: the least size that it counts as having
TINY = 1e-300


class NoStructure(Exception):
    """Tailbound cannot solve this model, or not sooner than Clarabel. The text says why."""


class Residuals(NamedTuple):
    """Each is the largest share of the terms that it adds up."""

    primal: float  # of b − Ax ∈ K
    dual: float  # of Px + c + Aᵀz = 0 and z ∈ K*
    gap: float  # of sᵀz = 0


@dataclass(frozen=True, eq=False)
class Conic:
    P: Matrix
    c: Array
    offset: float
    A: Matrix
    b: Array
    zero: int
    cones: tuple[int, ...]  # the sizes of the second-order cones
    arrays: Indices  # for each column, a number for the array of variables that it is from

    @property
    def size(self) -> int:
        return len(self.c)

    @property
    def inequalities(self) -> slice:
        return slice(self.zero, len(self.b) - sum(self.cones))

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each second-order cone, of which the first bounds the norm of the rest."""
        ends = self.inequalities.stop + np.cumsum(self.cones, dtype=int)
        return [slice(end - size, end) for end, size in zip(ends.tolist(), self.cones, strict=True)]

    @cached_property
    def absolute(self) -> Matrix:
        return abs(self.A)

    def entries(self, rows: slice = slice(None)) -> Indices:
        """For each column, how many it has in these rows."""
        first, end, _ = rows.indices(len(self.b))
        used = self.A.indices[self.A.indptr[first] : self.A.indptr[end]]
        return np.bincount(used, minlength=self.size)

    @cached_property
    def is_bound(self) -> Mask:
        """For each row, whether it is an inequality in one variable."""
        found = np.zeros(len(self.b), bool)
        found[self.inequalities] = np.diff(self.A.indptr)[self.inequalities] == 1
        return found

    @cached_property
    def box(self) -> tuple[Array, Array]:
        first = self.A.indptr[:-1][self.is_bound]
        columns, factors = self.A.indices[first], self.A.data[first]
        ends = self.b[self.is_bound] / factors + 0.0
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        np.maximum.at(lower, columns[factors < 0], ends[factors < 0])
        np.minimum.at(upper, columns[factors > 0], ends[factors > 0])
        return lower, upper

    @property
    def bounded(self) -> Mask:
        """For each variable, whether it has a bound."""
        return np.asarray(np.isfinite(self.box).any(axis=0))

    @cached_property
    def length(self) -> float:
        """The shortest step in all variables that matches a row's constant: a scale for x = 0."""
        with np.errstate(all="ignore"):
            steps = np.abs(self.b) / self.absolute.sum(axis=1)
        steps = steps[(steps > 0) & (steps < np.inf)]
        return float(steps.min()) if len(steps) else 1.0

    def sizes(self, x: Array) -> Array:
        return sizes_of(x).clip(STRAY * self.length)

    def objective(self, x: Array) -> float:
        return float(x @ (self.P @ x) / 2 + self.c @ x + self.offset)

    def objective_size(self, x: Array) -> float:
        terms = x @ (self.P @ x) / 2 + np.abs(self.c) @ self.sizes(x) + abs(self.offset)
        return max(abs(self.objective(x)), CANCELLED * float(terms), TINY)

    def residuals(self, x: Array, z: Array) -> Residuals:
        bounding = np.isfinite(self.b)
        b = np.where(bounding, self.b, 0.0)
        slack = np.where(bounding, b - self.A @ x, 0.0)
        violation = self._outside(slack)
        violation[: self.zero] = np.abs(slack[: self.zero])
        sizes = self.absolute @ self.sizes(x) + np.abs(b)
        for span in self.spans:
            sizes[span.start] += np.linalg.norm(sizes[span][1:])
        slope = self.P @ x + self.c + self.A.T @ z
        terms = abs(self.P) @ np.abs(x) + np.abs(self.c) + self.absolute.T @ np.abs(z)
        gap = abs(slack @ z) + abs(slope @ x)
        return Residuals(
            _largest(violation, sizes),
            max(_largest(np.abs(slope), sizes_of(terms)), _largest(self._outside(z), sizes_of(z))),
            float(gap) / self.objective_size(x),
        )

    def conflict_residual(self, z: Array) -> float:
        """Of Farkas's proof that no x exists: z ∈ K* with Aᵀz = 0 and bᵀz < 0."""
        if not self.b[z != 0] @ z[z != 0] < 0:
            return np.inf
        slope = _largest(np.abs(self.A.T @ z), sizes_of(self.absolute.T @ np.abs(z)))
        return max(slope, _largest(self._outside(z), sizes_of(z)))

    def _outside(self, v: Array) -> Array:
        """How far it is outside the orthant and each second-order cone, which are self-dual."""
        excess = np.zeros(len(v))
        excess[self.inequalities] = -v[self.inequalities]
        for span in self.spans:
            excess[span.start] = np.linalg.norm(v[span][1:]) - v[span.start]
        return excess.clip(0)


def sizes_of(v: Array) -> Array:
    return np.asarray(np.maximum(np.abs(v), STRAY * np.abs(v).max(initial=0.0)))


def _largest(errors: Array, sizes: Array) -> float:
    shares = errors / sizes.clip(TINY)
    return float(np.nan_to_num(shares, nan=np.inf).max(initial=0.0))
