"""A mean-CVaR frontier beside skfolio's, on the S&P 500 prices that skfolio ships.

Both get the same risk limits and the returns in memory, in this process, after one warm-up each.
skfolio gets all the limits in one call, so that it builds its model once.
"""

import argparse
import time
from collections.abc import Callable
from statistics import median

import numpy as np
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.measures import cvar
from skfolio.optimization import MeanRisk, ObjectiveFunction
from skfolio.preprocessing import prices_to_returns

import tailbound
from tailbound.arrays import Array

LEVEL = 0.95
PEER_ERROR = 1e-6  # allowed to skfolio's interior-point solver, relative
PROBLEM = {
    "variables": {"w": {"like": "r", "lower": 0, "sum": 1}},
    "data": {"limit": 1},
    "random": {"r": {"columns": "all"}},
    "maximize": "mean(r @ w)",
    "subject_to": {"risk": f"cvar(-r @ w, {LEVEL}) <= limit"},
}


def risk_limits(returns: Array, points: int) -> Array:
    """Evenly spaced, strictly between the least risk and that of the best asset."""
    safest = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=LEVEL).fit(returns).weights_
    best = returns[:, returns.mean(axis=0).argmax()]
    return np.linspace(cvar(returns @ safest, LEVEL), cvar(best, LEVEL), points + 2)[1:-1]


def with_skfolio(returns: Array, limits: Array) -> Array:
    model = MeanRisk(
        objective_function=ObjectiveFunction.MAXIMIZE_RETURN,
        risk_measure=RiskMeasure.CVAR,
        cvar_beta=LEVEL,
        max_cvar=limits,
    )
    return np.atleast_2d(model.fit(returns).weights_)


def with_tailbound(returns: Array, limits: Array, tolerance: float) -> Array:
    frontier = tailbound.sweep(
        PROBLEM, "limit", limits, scenarios=returns, relative_tolerance=tolerance, progress=False
    )
    if any(point.status != "optimal" for point in frontier.points):
        raise SystemExit(str(frontier))
    return np.array([point.result.variables["w"] for point in frontier.points])


def timed(solve: Callable[[Array], Array], limits: Array, runs: int) -> tuple[float, Array]:
    solve(limits[:2])
    seconds = []
    for _ in range(runs):
        started = time.perf_counter()
        weights = solve(limits)
        seconds.append(time.perf_counter() - started)
    return median(seconds), weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=20)
    parser.add_argument("--days", type=int, default=0, help="only the last so many")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--tolerance", type=float, default=1e-6, help="Tailbound's, relative")
    given = parser.parse_args()
    returns = prices_to_returns(load_sp500_dataset()).to_numpy()[-given.days :]
    limits = risk_limits(returns, given.points)
    solvers = {
        "Tailbound": lambda some: with_tailbound(returns, some, given.tolerance),
        "skfolio": lambda some: with_skfolio(returns, some),
    }
    print(f"{given.points} points on {len(returns):,} days of {returns.shape[1]} assets\n")
    print("| Solver | Seconds (median) | Worst excess over a limit, relative |\n|---|---|---|")
    seconds, means = {}, {}
    for name, solve in solvers.items():
        seconds[name], weights = timed(solve, limits, given.runs)
        means[name] = weights @ returns.mean(axis=0)
        excess = max(cvar(returns @ w, LEVEL) / cap for w, cap in zip(weights, limits, strict=True))
        print(f"| {name} | {seconds[name]:.2f} | {excess - 1:.1e} |")
        if name == "Tailbound" and excess - 1 > given.tolerance:
            raise SystemExit("A point breaks its risk limit by more than the tolerance.")
    ahead = means["Tailbound"] / means["skfolio"] - 1
    print(f"\nTailbound is {seconds['skfolio'] / seconds['Tailbound']:.1f} times as fast.")
    print(f"Its mean returns differ from skfolio's by {ahead.min():+.1e} to {ahead.max():+.1e}.")
    if np.abs(ahead).max() > 10 * (given.tolerance + PEER_ERROR):
        raise SystemExit("The two frontiers disagree.")


if __name__ == "__main__":
    main()
