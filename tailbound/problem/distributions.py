"""The distributions of scipy.stats, checked, as sources."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import itemgetter
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.errors import invalid, shorten, suggestion
from tailbound.problem.far_tails import Ladder, lacks_moment, ladder_of, quietly
from tailbound.problem.intervals import Interval
from tailbound.problem.sources import Law
from tailbound.problem.spec import LISTED, RandomSpec

MULTIVARIATE = {"multivariate_normal": ("mean", "cov"), "multivariate_t": ("loc", "shape", "df")}
MEANS_LISTED = (
    *("discrete", "rv_discrete", "categorical", "choice", "finite", "custom", "empirical"),
    *("table", "scenarios", "histogram", "rv_histogram", "bootstrap"),
)
INSTEAD = {
    "poisson_binom": (
        "Write {distribution: bernoulli, p: [0.2, 0.7]} with your p, and sum(NAME) for the count."
    ),
    "Binomial": "Write 'binom', with n and p.",
    "Logistic": "Write 'logistic', with loc and scale.",
    "Normal": "Write 'normal', with loc for mu and scale for sigma.",
    "Uniform": "Write 'uniform', with loc for a and scale for b - a.",
}
FROM_DRAWS = (
    f"Use a univariate family such as gamma, or {' or '.join(MULTIVARIATE)}. "
    "For any other law, save draws from it as the rows of a table, and write {file: PATH}."
)


def family(name: str) -> Any:
    from scipy import stats  # slow to import, and tables do not need it

    return getattr(stats, name)


@lru_cache(maxsize=4096)
def far_tails(name: str, shapes: tuple[float, ...], offset: float = 0.0) -> list[Ladder]:
    both = (ladder_of(family(name), shapes, side, offset) for side in (-1, 1))
    return [ladder for ladder in both if len(ladder.values)]


@dataclass(frozen=True, eq=False)
class Univariate(Law):
    """`loc + scale * X` for each element, where X has the family's standard form."""

    family: str
    shapes: tuple[Array, ...]
    loc: Array
    scale: Array
    deviation: Array | None  # None where the variance is not finite

    @property
    def continuous(self) -> bool:
        return hasattr(family(self.family), "pdf")

    def forms(self) -> dict[tuple[float, ...], Indices]:
        """Each standard form's shape parameters, with the elements that have it."""
        found: dict[tuple[float, ...], list[int]] = {}
        for element in range(self.size):
            found.setdefault(tuple(float(s[element]) for s in self.shapes), []).append(element)
        return {form: np.array(elements) for form, elements in found.items()}

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        shapes = [s[0] if (s == s[0]).all() else s for s in self.shapes]
        if not self.continuous:  # NumPy takes a count only as an integer
            shapes = [s.astype(int) if (s == s.astype(int)).all() else s for s in shapes]
        standard = family(self.family).rvs(*shapes, size=(count, self.size), random_state=rng)
        return np.asarray(self.loc + self.scale * standard, float)


@dataclass(frozen=True, eq=False)
class Elliptical(Law):
    """A multivariate normal or, with `df`, a multivariate t."""

    factor: Array  # factor.T @ factor is the covariance, or the t's shape matrix
    df: float | None

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        values = rng.standard_normal((count, self.size)) @ self.factor
        if self.df is not None:
            values *= np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        values += np.asarray(self.mean)
        return values


def distribution_source(name: str, spec: RandomSpec) -> Law:
    """As a scalar or a vector."""
    from scipy import stats

    kind = "norm" if spec.distribution == "normal" else str(spec.distribution)
    given = dict(spec.model_extra or {})
    size = math.prod(spec.size) if isinstance(spec.size, list) else spec.size
    if kind in MULTIVARIATE:
        return _elliptical(name, kind, given, size)
    univariate = stats.rv_continuous | stats.rv_discrete
    known = [key for key, value in vars(stats).items() if isinstance(value, univariate)]
    known.remove("poisson_binom")  # its list parameter does not mean independent draws
    if kind not in known:
        raise invalid(f"random.{name}.distribution", _why_unsupported(kind, known))
    return _univariate(name, kind, given, size)


def _why_unsupported(kind: str, known: list[str]) -> str:
    from scipy import stats

    found = vars(stats).get(kind)
    if kind in stats.__all__ and not isinstance(found, FunctionType | ModuleType):
        fault = "is in scipy.stats, but is not supported."
        hint = f" {INSTEAD.get(kind, FROM_DRAWS)}"
    else:
        fault = "is not a distribution of scipy.stats."
        hint = suggestion(kind, [*known, *MULTIVARIATE, "normal"])
    if kind.casefold() in MEANS_LISTED:
        hint = f" {LISTED} For the rows of a table, write {{file: PATH}}."
    return f"'{shorten(kind)}' {fault}{hint}"


def _parameters(
    path: str, kind: str, given: dict[str, Any], required: list[str], optional: list[str]
) -> dict[str, Array]:
    known, values = required + optional, {}
    listing = f"{kind} takes {', '.join(known)}."
    for key, value in given.items():
        if key not in known:
            message = f"is not a parameter: {listing}{suggestion(key, known)}"
            raise invalid(f"{path}.{shorten(key)}", message)
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "iuf" or not array.size or np.isnan(array).any():
            raise invalid(f"{path}.{key}", "must be a number, or lists of numbers of one length.")
        values[key] = array.astype(float)
    for key in required:
        if key not in values:
            raise invalid(f"{path}.{key}", f"is missing: {listing}")
    return values


def _univariate(name: str, kind: str, given: dict[str, Any], size: int | None) -> Univariate:
    path, law = f"random.{name}", family(kind)
    names = [key.strip() for key in law.shapes.split(",")] if law.shapes else []
    values = _parameters(path, kind, given, names, ["loc", "scale"][: 1 + hasattr(law, "pdf")])
    lengths = {value.shape for value in values.values() if value.ndim} | {(size,)} - {(None,)}
    if len(lengths) > 1 or any(len(shape) > 1 for shape in lengths):
        found = " and ".join(map(str, sorted(lengths)))
        raise invalid(path, f"size and list parameters must have one length, not {found}.")
    shape: Any = lengths.pop() if lengths else ()
    with quietly():
        try:
            low, high = law.support(**values)
            mean, variance = law.stats(**values, moments="mv")
        except (ValueError, TypeError, ArithmeticError, RuntimeError, MemoryError):
            low = high = mean = variance = np.nan
    stated = shorten(", ".join(f"{key} = {value}" for key, value in given.items()))
    if np.isnan(low).any():
        positive = (values.get("scale", np.ones(1)) > 0).all()
        advice = f"See scipy.stats.{kind} for their ranges." if positive else "scale must be > 0."
        raise invalid(path, f"invalid parameters for {kind}: {stated}. {advice}")
    if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
        message = f"{kind}({stated}) has no finite variance, so samples cannot bound its mean."
        raise invalid(path, f"{message} Use a lighter tail, or a scenario table.")

    def full(value: Any) -> Array:
        return np.array(np.broadcast_to(value, shape or 1), float)

    shapes = tuple(full(values[key]) for key in names)
    loc, scale = full(values.get("loc", 0)), full(values.get("scale", 1))
    support = Interval(full(low), full(high))
    deviation = np.sqrt(full(variance).clip(0))
    source = Univariate(name, shape, support, full(mean), kind, shapes, loc, scale, deviation)
    if not _has_moment(source, 2) or (full(variance) < 0).any():
        return replace(source, deviation=None, mean=source.mean if _has_moment(source, 1) else None)
    return source


def _has_moment(source: Univariate, order: int) -> bool:
    """SciPy's formulas can give a finite number, even a negative one, for an infinite moment."""
    if np.isfinite(source.support.magnitude).all():
        return True
    forms = sorted(source.forms())  # a tail grows heavier toward an end of a parameter's range
    ends = {end(forms, key=itemgetter(k)) for k in range(len(source.shapes)) for end in (min, max)}
    tails = (tail for form in ends or forms for tail in far_tails(source.family, form))
    return not any(lacks_moment(np.abs(tail.values), tail.logs, order) for tail in tails)


def _elliptical(name: str, kind: str, given: dict[str, Any], size: int | None) -> Elliptical:
    path, (centre, spread, *rest) = f"random.{name}", MULTIVARIATE[kind]
    values = _parameters(path, kind, given, [spread, *rest], [centre])
    matrix = values[spread]
    mean = values.get(centre, np.zeros(matrix.shape[:1]))
    if mean.ndim != 1 or matrix.shape != 2 * mean.shape or size not in (None, len(mean)):
        message = f"{centre} has shape {mean.shape} and {spread} has shape {matrix.shape}"
        raise invalid(path, f"{message}; they must be (n,) and (n, n), and size, if given, n.")
    if not all(np.isfinite(value).all() for value in values.values()):
        raise invalid(path, "every parameter must be finite.")
    deviations = np.sqrt(np.abs(np.diag(matrix)))
    deviations[deviations == 0] = 1.0
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(matrix / np.outer(deviations, deviations)).clip(-9, 9)
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise invalid(
            f"{path}.{spread}", "is not symmetric. Check its entries across the diagonal."
        )
    roots, vectors = np.linalg.eigh(correlation)
    if roots[0] < -1e-9 * len(mean):
        message = (
            f"is not positive semidefinite: its correlations have an eigenvalue {roots[0]:.3g}"
        )
        raise invalid(f"{path}.{spread}", f"{message}. Check them, or give more digits.")
    if rest and (values["df"].ndim or values["df"] <= 2):
        raise invalid(f"{path}.df", "must be one number above 2, for a finite variance.")
    factor = (vectors * np.sqrt(roots.clip(0))).T * deviations
    endless = np.full(len(mean), np.inf)
    df = float(values["df"]) if rest else None
    return Elliptical(name, mean.shape, Interval(-endless, endless), mean, factor, df)
