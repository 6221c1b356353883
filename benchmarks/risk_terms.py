"""Each risk term beside skfolio's whole `fit`, on the prices that it ships and on a wide table.

Both minimise the risk of a long-only portfolio, in this process. Every answer is measured again by
skfolio's own formula.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean, median

import numpy as np
from skfolio import Portfolio, RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.optimization import MeanRisk, ObjectiveFunction
from skfolio.preprocessing import prices_to_returns

import tailbound
from benchmarks.everyday import returns
from tailbound.arrays import Array

PEER_ERROR = 1e-4  # relative, by which Tailbound's answer may be the worse
MOST_RUNS, PATIENCE = 51, 1.5  # of each solver, which starts no more after so many seconds
TERMS = {
    "cvar(-gain, 0.95)": RiskMeasure.CVAR,
    "worst(-gain)": RiskMeasure.WORST_REALIZATION,
    "evar(-gain, 0.95)": RiskMeasure.EVAR,
    "variance(gain)": RiskMeasure.VARIANCE,
    "std(gain)": RiskMeasure.STANDARD_DEVIATION,
    "rms(pos(mean(gain) - gain))": RiskMeasure.SEMI_DEVIATION,
    "mean(abs(gain - mean(gain)))": RiskMeasure.MEAN_ABSOLUTE_DEVIATION,
    "cdar(-gain, 0.95)": RiskMeasure.CDAR,
    "-mean(gain) / cvar(-gain, 0.95)": RiskMeasure.CVAR,
}


def with_tailbound(text: str, table: Array) -> Array:
    problem = {
        "variables": {"w": {"like": "r", "lower": 0, "sum": 1}},
        "random": {"r": {"columns": "all"}},
        "define": {"gain": "r @ w"},
        "minimize": text,
    }
    result = tailbound.solve(problem, scenarios=table, relative_tolerance=1e-6, progress=False)
    if result.status != "optimal":
        raise SystemExit(f"{text}: {result.message}")
    return np.array(result.variables["w"])


def with_skfolio(text: str, table: Array) -> Array:
    goal = ObjectiveFunction.MAXIMIZE_RATIO if "/" in text else ObjectiveFunction.MINIMIZE_RISK
    return MeanRisk(goal, TERMS[text]).fit(table).weights_


def objective(text: str, table: Array, weights: Array) -> float:
    portfolio = Portfolio(table, weights)
    risk = getattr(portfolio, TERMS[text].value)
    return -portfolio.mean / risk if "/" in text else risk


def timed(*solvers: Callable[[], Array]) -> list[tuple[float, Array]]:
    """Each one's median time and answer. They take turns, so that a slow spell falls on all."""
    seconds: list[list[float]] = [[] for _ in solvers]
    answers = [np.zeros(0)] * len(solvers)
    for _ in range(MOST_RUNS):
        for k, solve in enumerate(solvers):
            if sum(seconds[k]) < PATIENCE:
                started = time.perf_counter()
                answers[k] = solve()
                seconds[k].append(time.perf_counter() - started)
    return list(zip(map(median, seconds), answers, strict=True))


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")
    prices = prices_to_returns(load_sp500_dataset()).to_numpy()
    wide, ratios = returns(np.random.default_rng(1), 1260, 300)[0] / 100, []
    for solve in (with_tailbound, with_skfolio):
        solve("evar(-gain, 0.95)", prices[-200:])
    print("| Objective | Table | skfolio, s | Tailbound | Ratio | Ours less theirs |")
    print("|---|---|---|---|---|---|")
    for text in TERMS:
        for table in (prices, wide):
            solvers = (partial(solve, text, table) for solve in (with_tailbound, with_skfolio))
            (ours, found), (theirs, other) = timed(*solvers)
            start = f"| `{text}` | {len(table):,} × {table.shape[1]} |"
            mine, peer = (objective(text, table, weights) for weights in (found, other))
            apart = (mine - peer) / abs(peer)
            if apart > PEER_ERROR:
                raise SystemExit(f"{text}: {mine} is worse than skfolio's {peer}")
            ratios.append(theirs / ours)
            print(
                f"{start} {theirs:.3g} | {ours:.3g} | {ratios[-1]:.3g} | {apart:.0e} |", flush=True
            )
    print(f"\nGeometric mean {geometric_mean(ratios):.1f}, least {min(ratios):.2f}")
    return int(min(ratios) < 1)


if __name__ == "__main__":
    raise SystemExit(main())
