"""Where random values come from: table columns, distributions and simulators."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import entry_points
from typing import Any

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.errors import SolveFailed, invalid, shorten, suggestion
from tailbound.problem.intervals import Interval
from tailbound.problem.scenarios import Scenarios
from tailbound.problem.spec import Sampler

SAMPLER_GROUP = "tailbound.samplers"


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    shape: tuple[int, ...]
    support: Interval
    mean: Array | None  # None where it is not known exactly

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Columns(Source):
    indices: Indices
    labels: list[str]
    selector: slice | Indices  # a slice where possible, so that no copy is made
    values: Array | None = None  # a table of its own, in place of the problem's
    picks: Indices | None = None  # its table's row in each scenario, if they differ


@dataclass(frozen=True, eq=False)
class Law(Source, ABC):
    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """`count` rows of `size` values."""


@dataclass(frozen=True, eq=False)
class Finite(Law):
    values: Array  # outcomes × size
    probabilities: Array  # all positive

    @classmethod
    def of(cls, name: str, shape: tuple[int, ...], values: Array, chances: Array) -> "Finite":
        support = Interval(values.min(axis=0), values.max(axis=0))
        return cls(name, shape, support, np.clip(chances @ values, *support), values, chances)

    @cached_property
    def _ends(self) -> Array:
        return np.cumsum(self.probabilities)[:-1]

    def pick(self, rng: np.random.Generator, count: int) -> Indices:
        return np.searchsorted(self._ends, rng.random(count), side="right")

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.values[self.pick(rng, count)]


@dataclass(frozen=True, eq=False)
class Simulator(Law):
    function: Sampler | str  # or the name of an installed one

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        values = _simulate(self.name, self.function, rng, count)
        if values[0].size != self.size:
            raise SolveFailed(f"random.{self.name}: the sampler changed its shape between calls.")
        return values.reshape(count, -1)


def columns_source(name: str, scalar: bool, scenarios: Scenarios) -> Columns:
    table, at = scenarios.table, scenarios.columns[name]
    contiguous = bool((np.diff(at) == 1).all())
    selector = slice(int(at[0]), int(at[-1]) + 1) if contiguous else at
    low, high, mean = table.low[at], table.high[at], table.mean[at]
    if scenarios.probabilities is not None:
        with np.errstate(all="ignore"):  # a column that is not in use may hold anything
            mean = (scenarios.probabilities @ table.values)[at]
    labels = [table.columns[column] for column in at]
    shape = () if scalar else (len(at),)
    return Columns(name, shape, Interval(low, high), np.clip(mean, low, high), at, labels, selector)


def simulator_source(name: str, sampler: str, given: Mapping[str, Sampler]) -> Simulator:
    if sampler not in given:
        installed = entry_points(group=SAMPLER_GROUP).names
        if sampler not in installed:
            message = f"no sampler '{shorten(sampler)}' is installed under {SAMPLER_GROUP}."
            raise invalid(f"random.{name}.sampler", message + suggestion(sampler, installed))
    function = given.get(sampler, sampler)
    try:
        shape = _simulate(name, function, np.random.default_rng(0), 3).shape[1:]
    except SolveFailed as error:
        raise invalid(f"random.{name}", str(error).partition(": ")[2]) from error
    endless = np.full(math.prod(shape), np.inf)
    return Simulator(name, shape, Interval(-endless, endless), None, function)


@cache
def _installed(name: str) -> Any:
    return entry_points(group=SAMPLER_GROUP)[name].load()


def _simulate(name: str, function: Sampler | str, rng: np.random.Generator, count: int) -> Array:
    try:
        call = _installed(function) if isinstance(function, str) else function
        values = np.asarray(call(rng, count), float)
    except Exception as error:
        detail = "" if isinstance(function, str) else f" ({shorten(str(error))})"
        message = f"random.{name}: the sampler raised {type(error).__name__}{detail}."
        raise SolveFailed(message) from error
    if values.ndim not in (1, 2, 3) or len(values) != count or not values.size:
        message = f"the sampler returned shape {values.shape} for count = {count}"
        raise SolveFailed(
            f"random.{name}: {message}; it must be (count,), (count, size) or (count, m, n)."
        )
    if not np.isfinite(values).all():
        raise SolveFailed(f"random.{name}: the sampler returned NaN or infinity.")
    return values
