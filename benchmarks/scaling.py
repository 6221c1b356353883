"""How cost grows with a problem's size; memory with a 2 GB table; and latency."""

import argparse
import subprocess
import time
from collections.abc import Callable
from statistics import median

import numpy as np

from benchmarks.instances import factor
from benchmarks.serving import Json, command, peak_memory, serving
from tailbound.execution.context import Context
from tailbound.local import local_pool
from tailbound.oracles.table import TableOracle
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_spec
from tailbound.tables.read import table_from

# (scenarios, variables, constraints): each is ten times the one before it in one respect
LADDERS = {
    "Scenarios": [(10**5, 20, 1), (10**6, 20, 1), (10**7, 20, 1)],
    "Variables": [(10**5, 20, 1), (10**5, 200, 1), (10**5, 2000, 1)],
    "Constraints": [(10**5, 20, 1), (10**5, 20, 10), (10**5, 20, 100)],
}
BIG_TABLE = (2_500_000, 100)  # 2 GB


def median_seconds(run: Callable[[], object], repeats: int = 7) -> float:
    run()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        run()
        times.append(time.perf_counter() - started)
    return median(times)


def linear_problem(variables: int, constraints: int) -> Json:
    """One CVaR limit, or one for each of several books that hold the assets in other amounts."""
    books = np.random.default_rng(0).uniform(0, 2, (constraints, variables)).tolist()
    loss = "-r @ x" if constraints == 1 else "-books @ (r * x)"
    return {
        "variables": {"x": {"like": "r", "lower": 0, "sum": 1}},
        "data": {"books": books},
        "random": {"r": {"columns": "all"}},
        "maximize": "mean(r @ x)",
        "subject_to": {"risk": f"cvar({loss}, 0.95) <= 1"},
    }


def pass_seconds(scenarios: int, variables: int, constraints: int) -> tuple[float, float]:
    """A full pass (every exact value), and NumPy's matrix-vector product; both on all cores."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((scenarios, variables))
    problem = build_problem(parse_spec(linear_problem(variables, constraints)), table_from(values))
    x = np.full(variables, 1 / variables)
    with local_pool(None) as pool:
        oracle = TableOracle(Context(problem, pool))
        ours = median_seconds(lambda: oracle.evaluate(x * rng.uniform(0.99, 1.01, variables)))
    return ours, median_seconds(lambda: values @ x)


def passes(scale: float) -> None:
    print("| Growing | Scenarios × variables, constraints | Pass, ms | ÷ the last | ÷ NumPy's |")
    print("| --- " * 5 + "|")
    for name, ladder in LADDERS.items():
        last = None
        for scenarios, variables, constraints in ladder:
            rows = round(scenarios * scale)
            ours, numpy = pass_seconds(rows, variables, constraints)
            growth = f"{ours / last:.1f}" if last else ""
            ratio = f"{ours / numpy:.1f}" if constraints == 1 else ""
            size = f"{rows:,} × {variables:,}, {constraints}"
            print(f"| {name} | {size} | {1e3 * ours:.3g} | {growth} | {ratio} |")
            last = ours


def memory(scale: float) -> None:
    """Upload one table, and run three jobs on it at once."""
    instance = factor(round(BIG_TABLE[0] * scale), BIG_TABLE[1])
    size = instance.table.nbytes / 1e9
    with serving() as service:
        path = service.folder / "returns.npy"
        np.save(path, instance.table)
        with peak_memory(service) as uploading:
            started = time.perf_counter()
            dataset = service.upload(path)
            seconds = time.perf_counter() - started
        path.unlink()
        request = service.request_for(instance.problem(), dataset)
        with peak_memory(service) as solving:
            jobs = [service.submit(request | {"options": {"seed": seed}}) for seed in range(3)]
            statuses = ", ".join(service.result(job)["status"] for job in jobs)
    print(f"A {size:.2f} GB table uploads in {seconds:.1f} s. Memory of the whole service (PSS):")
    print(f"- idle: {uploading[0] / 1e9:.2f} GB")
    print(f"- peak while uploading: {max(uploading) / 1e9:.2f} GB")
    print(f"- peak with three jobs at once ({statuses}): {max(solving) / 1e9:.2f} GB")
    print(f"- 1.5 times the table plus 2 GB: {1.5 * size + 2:.2f} GB")


def latency(_: float) -> None:
    instance = factor(1000, 10)
    with serving(empty_cache=True) as service:
        request = service.request_for(instance.problem(), service.upload_array(instance.table))
        changed = request | {"data": {"limit": 1.1 * instance.data["limit"]}}
        planned = {"method": "planned", "iterations": 1000, "dual_bound": 10}
        times = {
            "The first job on a new service": service.solve(request)[0],
            "A small job, 1,000 × 10 (median)": median_seconds(lambda: service.solve(request), 21),
            "A planned job of a new structure, which compiles": service.solve(request, **planned)[
                0
            ],
            "The same with a changed number": service.solve(changed, **planned)[0],
        }
    times["`tailbound --help` (median)"] = median_seconds(
        lambda: subprocess.run(command("--help"), check=True, capture_output=True)
    )
    print("| Latency | ms |\n| --- | --- |")
    for name, seconds in times.items():
        print(f"| {name} | {1e3 * seconds:,.0f} |")


PARTS = {"passes": passes, "memory": memory, "latency": latency}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--scale", type=float, default=1, help="times the scenarios, for a quick try"
    )
    arguments = parser.parse_args()
    for name in arguments.part:
        PARTS[name](arguments.scale)
        print()


if __name__ == "__main__":
    main()
