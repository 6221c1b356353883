"""Run docker-compose.yml on hosts made of namespaces, break it, and compare the answers.

    sudo .venv/bin/python deploy/rehearse.py

It needs Linux, iproute2, util-linux and PostgreSQL, and changes nothing outside its namespaces.
Each host has its own /tmp, so the project and its environment must be elsewhere.
"""

import os
import secrets
import sys
import time
from collections.abc import Callable
from contextlib import suppress

import httpx
import numpy as np
from containers import Container, compose

import tailbound

PROBLEM = {
    "variables": {"w": {"like": "r", "lower": 0, "sum": 1}},
    "random": {"r": {"columns": "all"}},
    "minimize": "cvar(-r @ w, 0.9)",
    "options": {"method": "planned", "iterations": 100_000_000, "gamma": 0.2, "chains": 2},
}
RETURNS = np.random.default_rng(0).normal(0.001, np.linspace(0.01, 0.03, 10), (20_000, 10))
STARTED = time.monotonic()


def say(text: str) -> None:
    print(f"{time.monotonic() - STARTED:5.0f} s  {text}", flush=True)


def until(condition: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.5)


class Rehearsal:
    def __init__(self, hosts: dict[str, Container], token: str) -> None:
        self.hosts = hosts
        self.client = tailbound.Client(f"http://{hosts['api-2'].address}:8000", token)

    def workers(self) -> int:
        """Of both servers, which divide the cluster."""
        urls = [f"http://{self.hosts[name].address}:8000/healthz" for name in ("api", "api-2")]
        with suppress(httpx.TransportError):
            return sum(int(httpx.get(url).json()["workers"]) for url in urls)
        return 0

    def solve(self, fault: Callable[[], None] = lambda: None) -> tailbound.Result:
        until(lambda: self.workers() == 2)
        job = self.client.submit(PROBLEM, scenarios=RETURNS)
        until(lambda: job.info().progress.fraction > 0.3)
        if job.info().ended:
            raise SystemExit("The job ended before its fault. Give it more iterations.")
        fault()
        return job.result(timeout=600, progress=False)

    def survive(self, expected: tailbound.Result, what: str, fault: Callable[[], None]) -> None:
        result = self.solve(lambda: (say(what), fault())[1])
        if result.variables != expected.variables:
            raise SystemExit(f"The answer changed: {result.variables} != {expected.variables}")
        say("the job gave the same answer, to the last bit")

    def play(self) -> None:
        head, database = self.hosts["head"], self.hosts["postgres"]
        for host in self.hosts.values():
            host.start()
            until(host.healthy)
            say(f"{host.name} is healthy")
        expected = self.solve()
        (node,) = {chain.node for chain in expected.chains}
        say(f"an undisturbed job ran on {node}")
        lost = next(host for name, host in self.hosts.items() if name in node)
        self.survive(expected, f"cutting off {lost.name} mid-run", lambda: lost.connect(False))
        lost.connect(True)
        self.survive(expected, f"{lost.name} is back; killing PostgreSQL mid-run", database.kill)
        self.survive(expected, "killing the head mid-run", head.kill)
        until(lambda: all(host.healthy() for host in self.hosts.values()))
        say(f"all are healthy; starts: { {name: h.starts for name, h in self.hosts.items()} }")


def main() -> None:
    if sys.argv[1:] != ["--inside"]:
        isolate = ["unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"]
        path = {"PATH": os.environ["PATH"]}  # and no proxy
        os.execvpe("unshare", [*isolate, sys.executable, __file__, "--inside"], path)
    names = "TAILBOUND_TOKEN", "RAY_AUTH_TOKEN", "POSTGRES_PASSWORD"
    tokens = {name: secrets.token_hex(32) for name in names}
    hosts = compose(tokens)
    try:
        Rehearsal(hosts, tokens["TAILBOUND_TOKEN"]).play()
    except BaseException:
        for host in hosts.values():
            if host.starts:
                print(f"--- {host.name}\n{(host.folder / 'log').read_text()[-3000:]}")
        raise
    finally:
        for host in hosts.values():
            host.remove()


if __name__ == "__main__":
    main()
