"""The benchmark problems, each with a NumPy evaluation that shares no code with any solver.

In this process: `tailbound.solve(instance.problem(columns), scenarios=instance.table)`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ruamel.yaml import YAML

from tailbound.arrays import Array

DATA = Path(__file__).with_name("data")
LEVEL = 0.95
Point = dict[str, Array]


def cvar(losses: Array) -> Array:
    """Rockafellar and Uryasev's CVaR of each column of equally likely losses."""
    threshold = np.quantile(losses, LEVEL, axis=0, method="inverted_cdf")
    return np.asarray(threshold + np.maximum(losses - threshold, 0).mean(axis=0) / (1 - LEVEL))


def outside_budget(x: Array, total: float = 1, upper: Array | float = np.inf) -> float:
    """How far `x` is from 0 ≤ x ≤ upper and Σx = total, summed, as a share of the total."""
    return float(np.abs(x - np.clip(x, 0, upper)).sum() + abs(x.sum() - total)) / total


@dataclass(frozen=True)
class Quality:
    objective: float
    violation: float  # of the worst constraint, as a share of its limit
    outside: float  # of the variables' own bounds


@dataclass
class Instance(ABC):
    table: Array
    data: dict[str, Any]  # numbers and arrays
    sense = 1  # −1 where the objective is maximised

    @abstractmethod
    def problem(self, columns: Sequence[str]) -> dict[str, Any]:
        """The document, without `scenarios`, for a table whose columns have these names."""

    @abstractmethod
    def assess(self, point: Point) -> Quality: ...


class LimitedPortfolio(Instance):
    """Weights `x` on the simplex, with a CVaR of at most `limit`. Subclasses give the objective."""

    goal: ClassVar[dict[str, str]]

    @abstractmethod
    def objective(self, x: Array, returns: Array) -> float: ...

    def problem(self, columns: Sequence[str] = ()) -> dict[str, Any]:
        return {
            "variables": {"x": {"like": "r", "lower": 0, "sum": 1}},
            "data": self.data,
            "random": {"r": {"columns": "all"}},
            **self.goal,
            "subject_to": {"risk": f"cvar(-r @ x, {LEVEL}) <= limit"},
        }

    def assess(self, point: Point) -> Quality:
        x = point["x"]
        returns = self.table @ x
        excess = float(cvar(-returns)) / self.data["limit"] - 1
        return Quality(self.objective(x, returns), max(excess, 0), outside_budget(x))


class Portfolio(LimitedPortfolio):
    """The best mean return."""

    sense = -1
    goal: ClassVar = {"maximize": "mean(r @ x)"}

    def objective(self, x: Array, returns: Array) -> float:
        return float(returns.mean())


class MeanVariance(LimitedPortfolio):
    goal: ClassVar = {"minimize": "0.5 * quad_form(x, sigma) - mu @ x"}

    def objective(self, x: Array, returns: Array) -> float:
        return float(x @ self.data["sigma"] @ x / 2 - self.data["mu"] @ x)


class Regression(Instance):
    """Quantile regression. The table's last column is the response."""

    def problem(self, columns: Sequence[str]) -> dict[str, Any]:
        return {
            "variables": {"x": {"like": "u"}},
            "random": {"y": {"column": columns[-1]}, "u": {"columns": "all"}},
            "minimize": f"mean(u @ x) + cvar(y - u @ x, {LEVEL})",
        }

    def assess(self, point: Point) -> Quality:
        fitted = self.table @ np.append(point["x"], 0)
        return Quality(float(fitted.mean() + cvar(self.table[:, -1] - fitted)), 0, 0)


@dataclass
class Dispatch(Instance):
    """Set points `g` and shares `a` of the wind's error, under limits on lines and generators."""

    document: dict[str, Any]

    @property
    def demand(self) -> float:
        return float(self.document["variables"]["g"]["sum"])

    def problem(self, columns: Sequence[str] = ()) -> dict[str, Any]:
        return self.document

    def assess(self, point: Point) -> Quality:
        data, wind = self.data, self.table
        output = point["g"] - np.outer(wind.sum(axis=1), point["a"])
        flow = output @ data["Hg"].T + wind @ data["Hw"].T + data["base"]
        loads = [cvar(flow) / data["cap"], cvar(-flow) / data["cap"], cvar(output) / data["top"]]
        return Quality(
            float((output**2 @ data["c2"] + output @ data["c1"]).mean()),
            max(float(np.concatenate(loads).max()) - 1, 0),
            outside_budget(point["g"], self.demand, data["top"]) + outside_budget(point["a"]),
        )


def no_riskier_than_equal_weights(returns: Array) -> Portfolio:
    return Portfolio(returns, {"limit": float(cvar(-returns.mean(axis=1)))})


def factor(scenarios: int, assets: int, seed: int = 0) -> Portfolio:
    """Daily returns from five factors, with Student's tails of five degrees of freedom."""
    rng = np.random.default_rng(seed)
    loadings = np.vstack([rng.uniform(0.5, 1.5, assets), rng.normal(0, 0.5, (4, assets))])
    own = rng.uniform(0.01, 0.03, assets)
    means = rng.uniform(0, 0.002, assets) + 0.02 * own
    returns = rng.standard_normal((scenarios, assets))
    returns *= own
    returns += rng.normal(0, 0.008, (scenarios, 5)) @ loadings
    returns *= np.sqrt(3 / rng.chisquare(5, (scenarios, 1)))
    returns += means
    return no_riskier_than_equal_weights(returns)


def prices() -> Portfolio:
    """Daily returns of the 20 S&P 500 shares whose prices ship with skfolio."""
    from skfolio.datasets import load_sp500_dataset

    closes = np.ascontiguousarray(load_sp500_dataset().to_numpy())
    return no_riskier_than_equal_weights(closes[1:] / closes[:-1] - 1)


def wide(scenarios: int, assets: int = 2000, seed: int = 0) -> MeanVariance:
    """Independent assets in a calm regime (80% of rows) and a stressed one."""
    rng = np.random.default_rng(seed)
    calm = rng.permutation(scenarios)[:, None] < 0.8 * scenarios
    returns = rng.standard_normal((scenarios, assets))
    returns *= np.where(calm, 1, 2)
    returns += np.where(calm, 0.2, -0.2)
    mu = returns.mean(axis=0)
    sigma = (returns.T @ returns - scenarios * np.outer(mu, mu)) / (scenarios - 1)
    return MeanVariance(returns, {"mu": mu, "sigma": sigma, "limit": 0.3})


def quantile(scenarios: int, features: int = 500, seed: int = 0) -> Regression:
    rng = np.random.default_rng(seed)
    slopes = rng.standard_normal(features) / np.sqrt(1 + np.arange(1, features + 1))
    table = rng.standard_normal((scenarios, features + 1))
    table[:, -1] = table @ np.append(slopes, 0) + 0.1 * rng.standard_t(5, scenarios)
    return Regression(table, {})


def dispatch(scenarios: int, seed: int = 0) -> Dispatch:
    """A 39-bus network, on normal wind errors with the moments of its own table."""
    document = YAML(typ="safe").load(DATA / "dispatch-39.yaml")
    sample = np.loadtxt(DATA / document.pop("scenarios")["file"], delimiter=",", skiprows=1)
    wind = np.random.default_rng(seed).multivariate_normal(
        sample.mean(axis=0), np.cov(sample.T), scenarios
    )
    data = {name: np.array(value) for name, value in document["data"].items()}
    return Dispatch(wind, data, document | {"options": {}})
