"""Does any job get lost, or any answer change, while actors and the server are killed at random?

    python -m benchmarks.faults [--jobs 200] [--kills 30] [--seed 0]

The same jobs run twice, undisturbed and under fire, and their results are compared exactly.
"""

import argparse
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
import psutil
from ruamel.yaml import YAML

from tailbound.examples import catalogue
from tests.serving import Server, until

Json = dict[str, Any]
EXAMPLES = {example.name: example for example in catalogue()}
FAULTS = (*["actor"] * 4, *["all actors", "server SIGKILL"] * 2, "server SIGTERM")
COMPARED = ("status", "variables", "objective", "constraints", "risk_terms")
BACKLOG = 6  # jobs kept in flight, so that every kill meets some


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
    def __init__(self, server: Server, problems: list[tuple[str, Json]]) -> None:
        self.server, self.waiting, self.jobs = server, list(problems), []
        self.datasets = {
            name: {"dataset": server.upload(file, path.read_bytes())["id"]}
            for name in {name for name, _ in problems}
            for file, path in EXAMPLES[name].tables.items()
        }

    def count(self, state: str) -> int:
        return len(self.server.call("GET", "/v1/jobs", params={"state": state})["jobs"])

    def feed(self, up_to: int) -> None:
        """Submit until so many jobs have been submitted, keeping the backlog small."""
        while len(self.jobs) < up_to and self.waiting:
            until(lambda: self.count("queued") + self.count("running") < BACKLOG, 600)
            name, problem = self.waiting.pop(0)
            self.jobs.append(self.server.submit(problem, **self.datasets.get(name, {})))

    def strike(self, fault: str, rng: random.Random) -> None:
        if fault.startswith("server"):
            self.server.process.send_signal(getattr(signal, fault.split()[1]))
            self.server.process.wait()
            self.server.start()
            return
        actors = until(self.server.actors)
        for actor in actors if fault == "all actors" else [rng.choice(actors)]:
            with suppress(psutil.NoSuchProcess):
                actor.kill()

    def answers(self) -> list[Json | None]:
        answers = []
        for job in self.jobs:
            try:
                result = self.server.result(job)
                answers.append({key: result[key] for key in COMPARED})
            except (AssertionError, httpx.HTTPError) as error:
                print(f"job {job}: {error}")
                answers.append(None)
        return answers


def under_fire(trial: Trial, kills: int, rng: random.Random) -> Counter[str]:
    """The kills, of which only those that met a running job are counted."""
    struck: Counter[str] = Counter()
    total = len(trial.waiting)
    while struck.total() < kills and trial.waiting:
        trial.feed(max(len(trial.jobs) + 1, total * (struck.total() + 1) // (kills + 2)))
        time.sleep(rng.uniform(0, 1.5))
        if trial.count("running"):
            trial.strike(fault := rng.choice(FAULTS), rng)
            struck[fault] += 1
    trial.feed(total)
    return struck


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("jobs", 200), ("kills", 30), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    asked = parser.parse_args()
    rng = random.Random(asked.seed)
    problems = [draw_job(rng) for _ in range(asked.jobs)]
    with tempfile.TemporaryDirectory(prefix="tailbound-faults-") as folder:
        with Server(Path(folder, "calm")) as server:
            calm = Trial(server, problems)
            calm.feed(asked.jobs)
            expected = calm.answers()
        print(
            "undisturbed:", dict(Counter(each and each["status"] for each in expected)), flush=True
        )
        with Server(Path(folder, "fire")) as server:
            fire = Trial(server, problems)
            struck = under_fire(fire, asked.kills, rng)
            found = fire.answers()
            resumed = server.log.read_text().count('"job resumed"')
    lost = found.count(None)
    changed = [at for at, answer in enumerate(found) if answer not in (None, expected[at])]
    for at in changed:
        print(f"changed: {problems[at][0]} with {problems[at][1]['options']}")
    print(f"{struck.total()} kills: {dict(struck)}; {resumed} resumptions from a checkpoint")
    print(f"{len(found)} jobs: {lost} lost, {len(changed)} changed")
    sys.exit(bool(lost or changed or struck.total() < asked.kills))


if __name__ == "__main__":
    main()
