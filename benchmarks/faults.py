"""Does any job get lost, or any answer change, while every part of the service is killed at random?

    python -m benchmarks.faults [--kills 30] [--minutes M] [--seed 0] [--problems 12] [--sqlite]

Seeded problems are solved undisturbed. Then they are submitted over and over, to two servers on
PostgreSQL or to one on SQLite, until so many kills have been made or the minutes are over. Each
kill comes while a job runs and another is being submitted. Every result is compared exactly with
the undisturbed one.
"""

import argparse
import itertools
import math
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import psutil
from ruamel.yaml import YAML

from tailbound.examples import catalogue
from tests.serving import Postgres, Server, until

Json = dict[str, Any]
EXAMPLES = {example.name: example for example in catalogue()}
# With their weights. Those that take longest to recover from are the rarest.
FAULTS = {"actor": 24, "all actors": 2, "clerks": 34, "frozen actor": 1}
FAULTS |= {"server SIGKILL": 3, "server SIGTERM": 1}
SHARED_FAULTS = {"database": 34, "frozen server": 1}
FROZEN_SECONDS = 16  # of a server: longer than its lease
COMPARED = ("status", "variables", "objective", "constraints", "risk_terms")
BACKLOG = 2  # jobs in flight before a kill
SUBMISSION_SECONDS = 0.05  # within which a kill follows the start of one more submission
LATE_SHARE, LATE_SECONDS = 0.25, 1.3  # of the kills that wait until a job has a checkpoint
MOST_MET = 5  # kills, after which the jobs may end: one that is never left alone is given up


def draw_job(rng: random.Random) -> tuple[str, Json]:
    """Both methods, on tables and on distributions, from a blink to a few seconds."""
    planned = {"method": "planned", "chains": rng.randint(1, 3)}
    name, options = rng.choice(
        [
            ("paper", planned | {"iterations": int(10 ** rng.uniform(6.5, 7.8))}),
            ("paper", {"tolerance": 10 ** rng.uniform(-3.3, -2)}),
            ("portfolio", {"relative_tolerance": 1e-6}),
            ("newsvendor", {}),
            ("dispatch", {"chains": rng.choice([4, 8, 16])}),
        ]
    )
    problem = YAML(typ="safe").load(EXAMPLES[name].text)
    problem["options"] = problem.get("options", {}) | options | {"seed": rng.randrange(10**6)}
    return name, problem


class Trial:
    """Each request goes to any of the servers, and is sent again if it fails."""

    def __init__(self, servers: list[Server], problems: list[tuple[str, Json]]) -> None:
        self.servers, self.problems = servers, problems
        self.jobs: list[str] = []  # the k-th is of problem k modulo their number
        self._turns = itertools.cycle(servers)
        self._datasets = {
            name: {"dataset": servers[0].upload(file, path.read_bytes())["id"]}
            for name in {name for name, _ in problems}
            for file, path in EXAMPLES[name].tables.items()
        }

    def call(self, method: str, path: str, **request: Any) -> Json:
        def attempt() -> Json | None:
            with suppress(httpx.TransportError):
                response = next(self._turns).http.request(method, path, **request)
                if response.status_code not in (413, 503):
                    return dict(response.raise_for_status().json())
            return None

        return dict(until(attempt))

    def count(self, state: str) -> int:
        return len(self.call("GET", "/v1/jobs", params={"state": state})["jobs"])

    def unended(self) -> int:
        return self.count("queued") + self.count("running")

    def submit(self) -> None:
        name, problem = self.problems[len(self.jobs) % len(self.problems)]
        request = {"json": problem, "params": self._datasets.get(name, {})}
        key = {"Idempotency-Key": str(len(self.jobs))}
        self.jobs.append(self.call("POST", "/v1/jobs", headers=key, **request)["id"])

    def answer(self, job: str) -> Json | None:
        try:
            result = next(self._turns).result(job)
        except (AssertionError, httpx.HTTPError) as error:
            print(f"job {job}: {error}")
            return None
        return {key: result[key] for key in COMPARED}


def send(processes: Iterable[psutil.Process], number: int) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def strike(fault: str, server: Server, postgres: Postgres | None, rng: random.Random) -> None:
    if fault == "database" and postgres is not None:
        postgres.kill()
        postgres.start()
    elif fault == "frozen server":
        server.process.send_signal(signal.SIGSTOP)
        time.sleep(FROZEN_SECONDS)
        server.process.send_signal(signal.SIGCONT)
    elif fault.startswith("server"):
        server.process.send_signal(getattr(signal, fault.split()[1]))
        server.process.wait()
        server.start()
    elif fault == "clerks":
        send(server.clerks(), signal.SIGKILL)
    else:
        actors = until(server.actors)
        victims = actors if fault == "all actors" else [rng.choice(actors)]
        send(victims, signal.SIGSTOP if fault == "frozen actor" else signal.SIGKILL)


def under_fire(
    trial: Trial, postgres: Postgres | None, kills: int, deadline: float, rng: random.Random
) -> Counter[str]:
    faults, struck = FAULTS | (SHARED_FAULTS if postgres else {}), Counter[str]()
    while struck.total() < kills and time.monotonic() < deadline:
        if struck.total() % MOST_MET == 0:
            until(lambda: not trial.unended(), 600)
        (fault,) = rng.choices(list(faults), list(faults.values()))
        ready = until(lambda: [server for server in trial.servers if server.answers("/readyz")])
        until(partial(busy, trial, LATE_SECONDS if rng.random() < LATE_SHARE else 0), 600)
        with ThreadPoolExecutor(1) as client:
            submitted = client.submit(trial.submit)
            time.sleep(rng.uniform(0, SUBMISSION_SECONDS))
            strike(fault, rng.choice(ready), postgres, rng)
            submitted.result()
        struck[fault] += 1
    return struck


def busy(trial: Trial, seconds: float) -> bool:
    """Top up the backlog. Whether a job is running so many seconds later."""
    for _ in range(BACKLOG - trial.unended()):
        trial.submit()
    time.sleep(seconds)
    return bool(trial.count("running"))


def undisturbed(trial: Trial) -> list[Json | None]:
    for _ in trial.problems:
        trial.submit()
    expected = [trial.answer(job) for job in trial.jobs]
    print("undisturbed:", dict(Counter(each and each["status"] for each in expected)), flush=True)
    return expected


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("problems", 12), ("kills", 30), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--minutes", type=float, default=math.inf, help="after which kills stop")
    parser.add_argument("--sqlite", action="store_true", help="one server with two workers")
    asked = parser.parse_args()
    rng, started = random.Random(asked.seed), time.monotonic()
    problems = [draw_job(rng) for _ in range(asked.problems)]
    folder = Path(tempfile.mkdtemp(prefix="tailbound-faults-"))
    print(f"The data and the logs are in {folder}, which stays if the trial fails.")
    with ExitStack() as stack:
        postgres = None if asked.sqlite else stack.enter_context(Postgres())
        settings = {"database_url": postgres.new_database(), "workers": 1} if postgres else {}
        servers = [Server(folder / "data", **settings) for _ in range(2 if postgres else 1)]
        trial = Trial([stack.enter_context(server) for server in servers], problems)
        expected = undisturbed(trial)
        struck = under_fire(trial, postgres, asked.kills, started + 60 * asked.minutes, rng)
        found, seconds = [trial.answer(job) for job in trial.jobs], time.monotonic() - started
        stored = servers[0].metric('tailbound_jobs{state="finished"}')
        events = Counter(event for server in servers for _, event in server.events())
    lost, pairs = found.count(None), zip(found, itertools.cycle(expected), strict=False)
    changed = [at for at, (answer, calm) in enumerate(pairs) if answer not in (None, calm)]
    for name, problem in (problems[at % len(problems)] for at in changed):
        print(f"changed: {name} with {problem['options']}")
    print(f"{struck.total()} kills in {seconds:.0f} s: {dict(struck)}")
    print(f"{events['job resumed']} resumptions from a checkpoint")
    doubled = int(stored) - (len(found) - lost)
    tried = len(found) - len(expected)
    print(f"{tried} jobs under fire: {lost} lost, {len(changed)} changed, {doubled} stored twice")
    if lost or changed or doubled:
        sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
