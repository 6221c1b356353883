"""Does any job get lost, or any answer change, while every part of the service is killed at random?

    python -m benchmarks.faults [--kills 30] [--seed 0] [--problems 40] [--sqlite]

Seeded problems are solved undisturbed. Then they are submitted over and over, to two servers on
PostgreSQL or to one on SQLite, until so many kills have met a running job. Every result is
compared exactly with the undisturbed one.
"""

import argparse
import itertools
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import httpx
import psutil
from ruamel.yaml import YAML

from tailbound.examples import catalogue
from tests.serving import Postgres, Server, until

Json = dict[str, Any]
EXAMPLES = {example.name: example for example in catalogue()}
FAULTS = {"actor": 8, "all actors": 3, "clerks": 4, "frozen actor": 1}  # and their weights
FAULTS |= {"server SIGKILL": 2, "server SIGTERM": 1}
SHARED_FAULTS = {"database": 3, "frozen server": 1}
FROZEN_SECONDS = 16  # of a server: longer than its lease
COMPARED = ("status", "variables", "objective", "constraints", "risk_terms")
BACKLOG = 6  # jobs kept in flight, so that every kill meets some
MOST_MET = 5  # kills, after which the jobs may end: one that is never left alone is given up


def draw_job(rng: random.Random) -> tuple[str, Json]:
    """Both methods, on tables and on distributions, from a blink to several seconds."""
    planned = {"method": "planned", "chains": rng.randint(1, 3)}
    name, options = rng.choice(
        [
            ("paper", planned | {"iterations": int(10 ** rng.uniform(5, 8))}),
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

    def top_up(self, most: float = float("inf")) -> bool:
        """Whether so many jobs have been submitted."""
        for _ in range(BACKLOG - self.count("queued") - self.count("running")):
            if len(self.jobs) < most:
                name, problem = self.problems[len(self.jobs) % len(self.problems)]
                request = {"json": problem, "params": self._datasets.get(name, {})}
                key = {"Idempotency-Key": str(len(self.jobs))}
                self.jobs.append(self.call("POST", "/v1/jobs", headers=key, **request)["id"])
        return len(self.jobs) >= most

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
        until(lambda: server.answers("/readyz"))
        actors = until(server.actors)
        victims = actors if fault == "all actors" else [rng.choice(actors)]
        send(victims, signal.SIGSTOP if fault == "frozen actor" else signal.SIGKILL)


def under_fire(
    trial: Trial, postgres: Postgres | None, kills: int, rng: random.Random
) -> Counter[str]:
    """The kills, of which only those that met a running job are counted."""
    faults, struck = FAULTS | (SHARED_FAULTS if postgres else {}), Counter[str]()
    while struck.total() < kills:
        if struck.total() % MOST_MET == 0:
            until(lambda: not trial.count("queued") + trial.count("running"), 600)
        trial.top_up()
        time.sleep(rng.uniform(0, 1.5))
        if trial.count("running"):
            (fault,) = rng.choices(list(faults), list(faults.values()))
            strike(fault, rng.choice(trial.servers), postgres, rng)
            struck[fault] += 1
    return struck


def undisturbed(folder: Path, problems: list[tuple[str, Json]]) -> list[Json | None]:
    with Server(folder) as server:
        trial = Trial([server], problems)
        until(lambda: trial.top_up(len(problems)), 3600)
        expected = [trial.answer(job) for job in trial.jobs]
    print("undisturbed:", dict(Counter(each and each["status"] for each in expected)), flush=True)
    return expected


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("problems", 40), ("kills", 30), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--sqlite", action="store_true", help="one server with two workers")
    asked = parser.parse_args()
    rng = random.Random(asked.seed)
    problems = [draw_job(rng) for _ in range(asked.problems)]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tailbound-faults-")))
        expected = undisturbed(folder / "calm", problems)
        postgres = None if asked.sqlite else stack.enter_context(Postgres())
        settings = {"database_url": postgres.new_database(), "workers": 1} if postgres else {}
        servers = [Server(folder / "fire", **settings) for _ in range(2 if postgres else 1)]
        trial, started = (
            Trial([stack.enter_context(s) for s in servers], problems),
            time.monotonic(),
        )
        struck = under_fire(trial, postgres, asked.kills, rng)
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
    print(f"{len(found)} jobs: {lost} lost, {len(changed)} changed, {doubled} stored twice")
    sys.exit(bool(lost or changed or doubled))


if __name__ == "__main__":
    main()
