"""skfolio's whole `fit` for the least CVaR, with its default solver and with Tailbound.

python -m benchmarks.skfolio_fit [--sizes 1260x300 20000x100]
"""

import argparse
import statistics
import time
from typing import Any

import numpy as np
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.optimization import MeanRisk
from skfolio.preprocessing import prices_to_returns

import tailbound.cvxpy
from benchmarks.everyday import returns

RUNS = 3


def fitted(solver: str, table: Any) -> tuple[float, float]:
    """The seconds, and the portfolio's CVaR."""
    started = time.perf_counter()
    model = MeanRisk(risk_measure=RiskMeasure.CVAR, solver=solver).fit(table)
    return time.perf_counter() - started, model.predict(table).cvar


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="*", default=["1260x300", "20000x100"])
    rng = np.random.default_rng(1)
    tables = [("The prices that skfolio ships", prices_to_returns(load_sp500_dataset()))]
    for size in parser.parse_args().sizes:
        tables.append(("Simulated", returns(rng, *map(int, size.split("x")))[0] / 100))
    print("| Returns | Days × assets | Clarabel, s | Tailbound, s | Ratio | CVaRs apart |")
    print("|---" * 6 + "|")
    for name, table in tables:
        seconds, risks = zip(
            *(fitted(tailbound.cvxpy.TAILBOUND, table) for _ in range(RUNS)), strict=True
        )
        ours, (theirs, risk) = statistics.median(seconds), fitted("CLARABEL", table)
        print(
            f"| {name} | {len(table):,} × {table.shape[1]} | {theirs:.3g} | {ours:.3g} "
            f"| {theirs / ours:.3g} | {abs(risks[0] / risk - 1):.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
