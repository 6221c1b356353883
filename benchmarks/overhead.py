"""What does the server spend on each job and each task, and how many workers can it feed?

    python -m benchmarks.overhead [--jobs 100] [--seconds 15] [--database-url URL]

Processor time is read for the server's own process, for its clerks and for the actors. The server
is one Python process, so it has one core at most: it can feed as many workers as the actors'
time is a multiple of its own. That figure is an extrapolation from the workers that run here.
"""

import argparse
import os
import statistics
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import psutil
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.everyday import Instance, rebalance, small
from benchmarks.serving import Json, Service, serving
from tests.workloads import ENDLESS, SHORT

ROLES = {"ray::Solver": "actors", "multiprocessing.forkserver": "clerks"}


def usage(service: Service) -> Counter[str]:
    """Processor seconds by role, and the tasks run."""
    used = Counter({"server": sum(service.process.cpu_times()[:2])})
    for process in service.process.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            command = " ".join(process.cmdline())
            role = next((role for sign, role in ROLES.items() if sign in command), "ray")
            used[role] += sum(process.cpu_times()[: 4 if role == "clerks" else 2])
    for family in text_string_to_metric_families(service.http.get("/metrics").text):
        if family.name == "tailbound_tasks":
            used["tasks"] = int(family.samples[0].value)
    return used


def request(service: Service, make: Callable[[np.random.Generator], Instance]) -> Json:
    instance = make(np.random.default_rng(0))
    return service.request_for(instance.problem, service.upload_array(instance.table))


def batch(service: Service, problem: Json, count: int) -> None:
    for job in [service.submit(problem) for _ in range(count)]:
        service.result(job)


def for_a_while(service: Service, problem: Json, seconds: float) -> None:
    job = service.submit(problem)
    time.sleep(seconds)
    service.call("POST", f"/v1/jobs/{job}/cancel")
    service.result(job)


def report(service: Service, name: str, work: Callable[[], None], jobs: int = 0) -> None:
    """For each job or, without `jobs`, for each task."""
    before = usage(service)
    work()
    used = usage(service) - before
    count, total = jobs or used["tasks"] or 1, used.total() - used["tasks"]
    costs = " | ".join(
        f"{1000 * used[role] / count:.1f}" for role in ("server", "clerks", "actors")
    )
    feeds = used["actors"] / used["server"]
    print(f"| {name} | {costs} | {used['server'] / total:.1%} | {feeds:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=15)
    parser.add_argument("--database-url", help="an empty PostgreSQL database")
    asked = parser.parse_args()
    flags = ["--database-url", asked.database_url] if asked.database_url else []
    with serving(len(os.sched_getaffinity(0)), flags=flags) as service:
        problems = {make.__name__: request(service, make) for make in (small, rebalance)}
        for name, problem in {"small": problems["small"], "1,000 planned steps": SHORT}.items():
            seconds = [service.solve(problem)[0] for _ in range(asked.jobs + 5)][5:]
            least, middle = 1000 * min(seconds), 1000 * statistics.median(seconds)
            print(f"{name}, from submission to result: median {middle:.1f} ms, least {least:.1f}")
        print(
            "\n| For each | Server, ms | Clerks, ms | Actors, ms | Server's share | Workers fed |"
        )
        print("|---|---|---|---|---|---|")
        for name, problem in problems.items():
            work = partial(batch, service, problem, asked.jobs)
            report(service, f"`{name}` job", work, asked.jobs)
        report(
            service, "task of a planned job", partial(for_a_while, service, ENDLESS, asked.seconds)
        )


if __name__ == "__main__":
    main()
