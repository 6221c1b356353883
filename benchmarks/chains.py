"""Planned chains on the paper's example, through the service, beside a plain Numba loop.

Also: memory against the number of steps, and two workers against one.
"""

import argparse
import time
from collections.abc import Callable
from statistics import median

import numba
import numpy as np

from benchmarks.serving import Json, Service, peak_memory, serving

PAPER = {
    "variables": {"x": {"lower": -0.5, "upper": 0.5}},
    "random": {"w": {"distribution": "beta", "a": 2, "b": 2, "scale": 1 / 3}},
    "minimize": "cvar(0.5 * (x - w - 0.5)**2, 0.3)",
    "subject_to": {"cap": "cvar(x + w, 0.2) <= 0"},
    "options": {"method": "planned", "dual_bound": 2, "tolerance": 0.005},
}


@numba.njit
def plain_loop(rng: np.random.Generator, iterations: int, step: float) -> float:
    """Algorithm 1, written by hand for this one problem. Returns the ergodic mean of x."""
    x = cost_threshold = cap_threshold = multiplier = total = 0.0
    for _ in range(iterations):
        w = rng.beta(2.0, 2.0) / 3
        miss = x - w - 0.5
        cost_tail = (0.5 * miss**2 >= cost_threshold) / 0.7
        cap_tail = (x + w >= cap_threshold) / 0.8
        x = min(max(x - step * (cost_tail * miss + multiplier * cap_tail), -0.5), 0.5)
        cost_threshold -= step * (1 - cost_tail)
        cap_threshold = min(max(cap_threshold - step * multiplier * (1 - cap_tail), -5 / 6), 5 / 6)
        w = rng.beta(2.0, 2.0) / 3
        cap = cap_threshold + max(x + w - cap_threshold, 0.0) / 0.8
        multiplier = max(multiplier + step * cap, 0.0)
        total += x
    return total / iterations


def run_plain(iterations: int, step: float) -> tuple[float, float]:
    started = time.perf_counter()
    x = plain_loop(np.random.default_rng(0), iterations, step)
    return time.perf_counter() - started, x


def run_service(service: Service, chains: int, steps: int) -> tuple[float, float]:
    seconds, result = service.solve(PAPER, chains=chains, iterations=steps // chains)
    return seconds, result["variables"]["x"]


def median_of(run: Callable[[], tuple[float, float]], repeats: int) -> tuple[float, float]:
    seconds, answers = zip(*(run() for _ in range(repeats)), strict=True)
    return median(seconds), answers[0]


def compare(service: Service, steps: int, repeats: int) -> None:
    """One chain takes `steps` steps either way, so the two answers should agree."""
    problem: Json = PAPER | {"options": PAPER["options"] | {"iterations": steps}}
    step = service.call("POST", "/v1/plans", json=problem)["step_size"]
    run_plain(1, step)
    runs = {
        "Plain Numba loop": (steps, lambda: run_plain(steps, step)),
        "Service, 1 chain": (steps, lambda: run_service(service, 1, steps)),
        "Service, 64 chains": (8 * steps, lambda: run_service(service, 64, 8 * steps)),
    }
    print(
        "| One worker | Steps in all | ns a step | Speed ÷ the loop's | x̄ |\n" + "| --- " * 5 + "|"
    )
    plain = None
    for name, (count, run) in runs.items():
        seconds, x = median_of(run, repeats)
        each = 1e9 * seconds / count
        plain = plain or each
        print(f"| {name} | {count:.1e} | {each:.2f} | {plain / each:.1f} | {x:.4f} |")


def memory(service: Service, steps: int) -> None:
    print("\n| Steps of one chain | Peak memory of the service, MB |\n| --- | --- |")
    for count in (steps // 10, steps, steps * 10):
        with peak_memory(service) as peak:
            run_service(service, 1, count)
        print(f"| {count:.0e} | {max(peak) / 1e6:,.0f} |")


def long_run(service: Service, steps: int, repeats: int) -> float:
    return median_of(lambda: run_service(service, 64, 30 * steps), repeats)[0]


def warm_up(service: Service, steps: int) -> None:
    for chains in (1, 64):
        run_service(service, chains, steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=float, default=1e8, help="of the single chain")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    steps, repeats = int(arguments.steps), arguments.repeats
    with serving(workers=1) as service:
        warm_up(service, steps)
        compare(service, steps, repeats)
        memory(service, steps)
        one = long_run(service, steps, repeats)
    with serving(workers=2) as service:
        warm_up(service, steps)
        two = long_run(service, steps, repeats)
    print(f"\n64 chains, {30 * steps:.0e} steps in all: {one:.2f} s on one worker,", end=" ")
    print(f"{two:.2f} s on two, {one / two:.2f} times as fast.")


if __name__ == "__main__":
    main()
