"""Does any job get lost, or any answer change, while every part of the service is killed at random?

    python -m benchmarks.faults [--kills 30] [--minutes M] [--seed 0] [--sqlite]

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
FAULTS = {"actor": 30, "all actors": 2, "clerks": 92, "frozen actor": 1}
FAULTS |= {"server SIGKILL": 3, "server SIGTERM": 1}
SHARED_FAULTS = {"database": 70, "frozen server": 1}
FROZEN_SECONDS = 16  # of a server: longer than its lease
COMPARED = ("status", "variables", "objective", "constraints", "risk_terms")
SUBMISSION_SECONDS = 0.05  # within which a kill follows the start of one more submission
LATE_SHARE = 0.3  # of the kills of actors and servers, that wait until a job has a checkpoint
LONG = {"method": "planned", "chains": 1, "iterations": 6 * 10**7}  # that job
SPARING = ("clerks", "database")  # the faults that a running job lives through
MOST_MET = 4  # other kills, after which the jobs may end: one that is never left alone is given up
BACKLOG = 8  # of jobs, at which they may end too


def example(name: str, options: Json, rng: random.Random) -> tuple[str, Json]:
    problem = YAML(typ="safe").load(EXAMPLES[name].text)
    problem["options"] = problem.get("options", {}) | options | {"seed": rng.randrange(10**6)}
    return name, problem


def short_jobs(rng: random.Random) -> list[tuple[str, Json]]:
    """Both methods, on tables and on distributions."""
    planned = {"method": "planned", "chains": rng.randint(1, 3)}
    kinds = [
        ("paper", planned | {"iterations": int(10 ** rng.uniform(5.5, 6.7))}),
        ("paper", {"tolerance": 10 ** rng.uniform(-3, -2)}),
        ("portfolio", {"relative_tolerance": 1e-6}),
        ("newsvendor", {}),
        ("dispatch", {"chains": rng.choice([4, 8])}),
    ]
    return [example(name, options, rng) for name, options in kinds]


class Trial:
    """A request that fails is sent again, to the next server. The first problem is the long one."""

    def __init__(self, servers: list[Server], problems: list[tuple[str, Json]]) -> None:
        self.servers, self.problems = servers, problems
        self.jobs: dict[str, int] = {}  # the problem of each
        self._turns = itertools.cycle(servers)
        self._datasets = {
            name: {"dataset": servers[0].upload(file, path.read_bytes())["id"]}
            for name in {name for name, _ in problems}
            for file, path in EXAMPLES[name].tables.items()
        }

    def call(self, method: str, path: str, first: Server | None = None, **request: Any) -> Json:
        turns = itertools.chain([first] if first else [], self._turns)

        def attempt() -> Json | None:
            with suppress(httpx.TransportError):
                response = next(turns).http.request(method, path, **request)
                if response.status_code not in (413, 503):
                    return dict(response.raise_for_status().json())
            return None

        return dict(until(attempt))

    def count(self, state: str) -> int:
        return len(self.call("GET", "/v1/jobs", params={"state": state})["jobs"])

    def unended(self) -> int:
        return self.count("queued") + self.count("running")

    def submit(self, number: int, server: Server | None = None) -> str:
        name, problem = self.problems[number]
        request = {"json": problem, "params": self._datasets.get(name, {})}
        key = {"Idempotency-Key": str(len(self.jobs))}
        job: str = self.call("POST", "/v1/jobs", server, headers=key, **request)["id"]
        self.jobs[job] = number
        return job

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
    met = 0
    while struck.total() < kills and time.monotonic() < deadline:
        if (unended := trial.unended()) >= BACKLOG or met == MOST_MET or not unended:
            until(lambda: not trial.unended(), 600, pause=0.2)
            met = 0
        (fault,) = rng.choices(list(faults), list(faults.values()))
        ready = until(lambda: list(filter(has_workers, trial.servers)), pause=0.2)
        server, short = rng.choice(ready), rng.sample(range(1, len(trial.problems)), 2)
        if fault not in SPARING and rng.random() < LATE_SHARE:
            until(partial(has_checkpoint, trial, trial.submit(0, server)))
        while not trial.count("running"):
            until(partial(has_started, trial, trial.submit(short[0], server)), pause=0.01)
        with ThreadPoolExecutor(1) as client:
            submitted = client.submit(trial.submit, short[1], server)
            time.sleep(rng.uniform(0, SUBMISSION_SECONDS))
            strike(fault, server, postgres, rng)
            submitted.result()
        struck[fault] += 1
        met += fault not in SPARING
    return struck


def has_workers(server: Server) -> bool:
    return bool(server.answers("/healthz") and server.call("GET", "/healthz")["workers"])


def has_started(trial: Trial, job: str) -> bool:
    return bool(trial.call("GET", f"/v1/jobs/{job}")["state"] != "queued")


def has_checkpoint(trial: Trial, job: str) -> bool:
    """Or has ended."""
    saved = (trial.servers[0].data_dir / "checkpoints" / job).exists()
    return saved or trial.call("GET", f"/v1/jobs/{job}")["state"] not in ("queued", "running")


def undisturbed(trial: Trial) -> list[Json | None]:
    for number in range(len(trial.problems)):
        trial.submit(number)
    expected = [trial.answer(job) for job in trial.jobs]
    print("undisturbed:", dict(Counter(each and each["status"] for each in expected)), flush=True)
    return expected


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("kills", 30), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--minutes", type=float, default=math.inf, help="after which kills stop")
    parser.add_argument("--sqlite", action="store_true", help="one server with two workers")
    asked = parser.parse_args()
    rng, started = random.Random(asked.seed), time.monotonic()
    problems = [example("paper", LONG, rng), *short_jobs(rng)]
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
    lost, pairs = found.count(None), zip(found, trial.jobs.values(), strict=True)
    changed = [number for answer, number in pairs if answer not in (None, expected[number])]
    for name, problem in (problems[number] for number in changed):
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
