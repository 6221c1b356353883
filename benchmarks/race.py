"""Everyday problems at a tolerance of 1e-6, beside the faster of CVXPY's HiGHS and Clarabel.

    python -m benchmarks.race [NAME ...] [--seed 1]
    python -m benchmarks.race --growth

Both sides are timed by wall clock in this process, from the finished model to the answer.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

import tailbound
from benchmarks import everyday
from benchmarks.everyday import Instance

TOLERANCE = 1e-6
FAMILIES = {each.__name__: each for each in (*everyday.EVERYDAY, everyday.year_of_storage)}
GROWTH = {  # the sizes of each family as it is, with ten times the scenarios, and the variables
    "rebalance": [(1260, 300), (12_600, 300), (1260, 3000)],
    "hinge": [(3000, 100), (30_000, 100), (3000, 1000)],
    "shipping": [(500, 15, 30), (5000, 15, 30), (500, 45, 100)],
    "battery": [(1000, 96), (10_000, 96), (1000, 960)],
}


def peer(make: Callable[[], Instance], cap: float) -> tuple[float, str, float | None]:
    """The seconds, name and optimum of the faster solver. The second gets only the first's time."""
    best: tuple[float, str, float | None] = cap, "neither", None
    for solver in (cp.HIGHS, cp.CLARABEL):
        twin, started = make().twin, time.perf_counter()
        try:
            twin.solve(solver=solver, time_limit=best[0])
        except cp.SolverError:
            continue
        seconds = time.perf_counter() - started
        if twin.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and seconds < best[0]:
            best = seconds, solver, float(twin.value)
    return best


def ours(instance: Instance, repeats: int, cap: float) -> tuple[float, tailbound.Result]:
    """The median of some runs."""
    seconds = []
    while len(seconds) < repeats and sum(seconds) < cap / 10:
        started = time.perf_counter()
        result = tailbound.solve(
            instance.problem, scenarios=instance.table, relative_tolerance=TOLERANCE, time_limit=cap
        )
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def race(names: list[str], seed: int, cap: float) -> None:
    print("| Problem | Rows × variables | Peer | Seconds | Tailbound | Ratio | Status | Apart |")
    print("|---" * 8 + "|")
    ratios = []
    for name in names:

        def make(name: str = name) -> Instance:
            return FAMILIES[name](np.random.default_rng(seed))

        instance = make()
        theirs, solver, optimum = peer(make, cap)
        mine, result = ours(instance, 5, cap)
        size = sum(variable.size for variable in instance.variables.values())
        apart = "" if optimum is None else f"{abs((result.objective.value or 0) / optimum - 1):.0e}"
        ratios += [theirs / mine] * (FAMILIES[name] in everyday.EVERYDAY)
        print(
            f"| `{name}` | {len(instance.table):,} × {size:,} | {solver} | {theirs:.3g} "
            f"| {mine:.3g} | {theirs / mine:.3g} | {result.status} | {apart} |",
            flush=True,
        )
    if ratios:
        print(f"\nGeometric mean of the everyday ratios: {statistics.geometric_mean(ratios):.3g}")


def growth(seed: int, cap: float) -> None:
    print("| Problem | Seconds | Ten times the scenarios | Ten times the variables |")
    print("|---" * 4 + "|")
    for name, sizes in GROWTH.items():
        makers = [partial(FAMILIES[name], np.random.default_rng(seed), *size) for size in sizes]
        runs = [ours(make(), 3, cap) for make in makers]
        cells = (f"{s:.3g}" + f" ({r.status})" * (r.status != "optimal") for s, r in runs)
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(FAMILIES)}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cap", type=float, default=60, help="seconds allowed to each run")
    parser.add_argument("--growth", action="store_true", help="time Tailbound on larger sizes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    ours(everyday.small(np.random.default_rng(0)), 1, arguments.cap)  # loads the solver
    if arguments.growth:
        growth(arguments.seed, arguments.cap)
    else:
        race(arguments.names or list(FAMILIES), arguments.seed, arguments.cap)


if __name__ == "__main__":
    main()
