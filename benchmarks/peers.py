"""Tailbound beside CVQP, CVXPY (HiGHS, Clarabel) and skfolio.

Tailbound is timed from REST submission to result, on a warm two-worker service, in its first job
on a table that was just uploaded. A peer is timed in a fresh process with its data in memory,
while that service stands idle.
Runs are merged into a JSON file, so one solver or instance can be run again by itself.
"""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import instances
from benchmarks.formulations import PEERS, run_peer
from benchmarks.instances import Instance
from benchmarks.peers_report import markdown, plot
from benchmarks.serving import Json, Service, serving

WARM_UP_ROWS = 2500
REFERENCE = {"relative_tolerance": 1e-7, "time_limit": 5}


@dataclass(frozen=True)
class Case:
    title: str
    make: Callable[..., Instance]  # (scenarios, seed=) -> instance
    scenarios: int
    peers: list[str]
    tolerances: list[float]
    reference: bool = True  # whether a run to REFERENCE would beat the tightest tolerance
    budget: float | None = None  # also report the point reached in this many seconds


def factor(scenarios: int, assets: int, peers: list[str], tolerances: list[float]) -> Case:
    make = partial(instances.factor, assets=assets)
    return Case(f"Factor(S, {assets})", make, scenarios, peers, tolerances)


CASES = {
    "factor-1e4x50": factor(10**4, 50, ["highs", "clarabel", "cvqp"], [1e-6]),
    "factor-1e3": factor(10**3, 100, ["highs", "cvqp"], [1e-4]),
    "factor-1e4": factor(10**4, 100, ["highs", "cvqp"], [1e-4]),
    "factor-1e5": factor(10**5, 100, ["highs", "cvqp", "cvqp-tight"], [1e-4]),
    "factor-1e6": factor(10**6, 100, ["cvqp"], [1e-3, 1e-4, 1e-7]),
    "wide": Case("Wide(S)", instances.wide, 10**5, ["cvqp"], [1e-3, 1e-6], False),
    "quantile": Case("Quantile(S)", instances.quantile, 10**5, ["cvqp"], [1e-3], False, budget=1),
    "dispatch": Case("dispatch-39(S)", instances.dispatch, 10**4, ["highs", "clarabel"], [1e-4]),
    "prices": Case(
        "S&P 500 prices(S, 20)",
        lambda _, seed: instances.prices(),
        8312,
        ["skfolio", "highs", "cvqp"],
        [1e-6],
    ),
}


def tailbound_options(case: Case, cap: float) -> dict[str, Json]:
    rows = {
        f"tailbound {tolerance:.0e}": {"relative_tolerance": tolerance, "time_limit": cap}
        for tolerance in case.tolerances
    }
    if case.budget:
        rows = {f"tailbound {case.budget:g} s": {"time_limit": case.budget}} | rows
    return rows | ({"reference": REFERENCE} if case.reference else {})


def request_on(service: Service, instance: Instance, dataset: Json) -> Json:
    return service.request_for(instance.problem(dataset["columns"]), dataset)


def warm_up(service: Service, case: Case) -> float:
    """Seconds to start the service and run a first job of this structure, on another table."""
    small = case.make(WARM_UP_ROWS, seed=1000)
    request = request_on(service, small, service.upload_array(small.table))
    seconds, _ = service.solve(request, relative_tolerance=1e-2, time_limit=1)
    return service.start_seconds + seconds


def run_tailbound(
    service: Service, instance: Instance, table: Path, rows: dict[str, Json], seed: int
) -> Iterator[Json]:
    started = time.perf_counter()
    dataset = service.upload(table)
    request = request_on(service, instance, dataset)
    upload = time.perf_counter() - started
    for solver, options in rows.items():
        seconds, result = service.solve(request, seed=seed, **options)
        yield {
            "solver": solver,
            "seconds": seconds,
            "upload": upload,
            "status": result["status"],
            "gap": result["objective"]["gap"],
            "timing": result["timing"],
            "point": result["variables"],
        }
    service.call("DELETE", f"/v1/datasets/{dataset['id']}")


def graded(run: Json, instance: Instance) -> Json:
    point = {name: np.asarray(value) for name, value in run.pop("point", {}).items()}
    if point and all(value.dtype != object for value in point.values()):
        run |= asdict(instance.assess(point))
    return run | {"scenarios": len(instance.table), "sense": instance.sense}


def run_case(case: Case, arguments: argparse.Namespace) -> Iterator[Json]:
    """A run that meets the cap is not repeated on the other seeds."""
    chosen = arguments.solver or ["tailbound", *case.peers]
    peers = [peer for peer in chosen if peer in case.peers]
    rows = tailbound_options(case, arguments.cap)
    with ExitStack() as stack:
        table = Path(stack.enter_context(tempfile.TemporaryDirectory()), "table.npy")
        service = stack.enter_context(serving(empty_cache=True)) if "tailbound" in chosen else None
        start = warm_up(service, case) if service else None
        for seed in range(arguments.seeds):
            instance = case.make(round(case.scenarios * arguments.scale), seed=seed)
            np.save(table, instance.table)
            runs = list(run_tailbound(service, instance, table, rows, seed)) if service else []
            runs = [run | {"start": start} for run in runs]
            runs += [run_peer(p, instance, table, arguments.cap) | {"solver": p} for p in peers]
            for run in runs:
                if run["seconds"] is None or run["seconds"] >= arguments.cap:
                    peers = [peer for peer in peers if peer != run["solver"]]
                    rows.pop(run["solver"], None)
                yield graded(run, instance) | {"family": case.title, "seed": seed}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--instance", nargs="+", choices=CASES, default=list(CASES))
    add("--solver", nargs="+", choices=["tailbound", *PEERS])
    add("--seeds", type=int, default=3)
    add("--cap", type=float, default=60, help="seconds allowed to each run")
    add("--scale", type=float, default=1, help="times each instance's scenarios, for a quick try")
    add("--results", type=Path, default=Path("benchmarks/results/peers.json"))
    add("--plot", type=Path, help="draw time against scenarios, as in docs/figures/speed.png")
    add("--report", action="store_true", help="run nothing; print the saved results")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    path = arguments.results
    path.parent.mkdir(parents=True, exist_ok=True)
    saved = json.loads(path.read_text()) if path.exists() else {}
    for name in [] if arguments.report else arguments.instance:
        fresh = []
        for run in run_case(CASES[name], arguments):
            print(name, run["seed"], run["solver"], run["status"], run["seconds"], file=sys.stderr)
            fresh.append(run)
        rerun = {run["solver"].split()[0] for run in fresh}
        sizes = {run["scenarios"] for run in fresh} or None
        kept = [
            run
            for run in saved.get(name, [])
            if run["solver"].split()[0] not in rerun and (not sizes or run["scenarios"] in sizes)
        ]
        saved[name] = fresh + kept
        path.write_text(json.dumps(saved, indent=1) + "\n")
    shown = [saved[name] for name in arguments.instance if saved.get(name)]
    print(markdown(shown))
    if arguments.plot:
        plot([run for runs in shown for run in runs], arguments.plot)


if __name__ == "__main__":
    main()
