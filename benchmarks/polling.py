"""How long does a poll take while the service is busy?

    python -m benchmarks.polling [--clients 50] [--interval 0.1] [--seconds 20] [--megabytes 1000]

Each client polls a running job on its own connection. Times count from when a poll was due, so
that a stall is charged to every poll that it holds up. The idle service is the baseline.
"""

import argparse
import asyncio
import threading
import time
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path

import httpx
import numpy as np
from ruamel.yaml import YAML

from benchmarks.serving import Json, Service, serving
from tailbound.examples import catalogue

PAPER = YAML(typ="safe").load(next(each.text for each in catalogue() if each.name == "paper"))
POWERS = count(3)


def planned(iterations: int, **changes: str) -> Json:
    options = {"method": "planned", "iterations": iterations, "chains": 2}
    return PAPER | changes | {"options": PAPER["options"] | options}


async def poll(url: httpx.URL, job: str, due: float, end: float, interval: float) -> list[float]:
    """Bare sockets, since a full client would take more of the machine than the server does."""
    reader, writer = await asyncio.open_connection(url.host, url.port)
    request = f"GET /v1/jobs/{job} HTTP/1.1\r\nHost: {url.host}:{url.port}\r\n\r\n".encode()
    seconds = []
    while due < end:
        await asyncio.sleep(due - time.perf_counter())
        writer.write(request)
        head = (await reader.readuntil(b"\r\n\r\n")).lower()
        if not head.startswith(b"http/1.1 200"):
            raise RuntimeError(head)
        await reader.readexactly(int(head.split(b"content-length:")[1].split(b"\r")[0]))
        seconds.append(time.perf_counter() - due)
        due = due + interval if interval else time.perf_counter()
    writer.close()
    return seconds


async def poll_all(url: httpx.URL, job: str, asked: argparse.Namespace) -> list[float]:
    start = time.perf_counter() + 0.2
    starts = start + np.arange(asked.clients) * asked.interval / asked.clients
    polls = (poll(url, job, due, start + asked.seconds, asked.interval) for due in starts)
    return [seconds for client in await asyncio.gather(*polls) for seconds in client]


def measure(
    service: Service, job: str, asked: argparse.Namespace, load: Callable[[], object] | None = None
) -> str:
    done = threading.Event()

    def repeat() -> None:
        while load is not None and not done.is_set():
            load()

    loader = threading.Thread(target=repeat)
    loader.start()
    seconds = asyncio.run(poll_all(service.http.base_url, job, asked))
    done.set()
    loader.join()
    figures = np.percentile(seconds, [50, 99, 100]) * 1000
    return f"{len(seconds):,} | " + " | ".join(f"{figure:.1f}" for figure in figures)


def compile_a_kernel(service: Service) -> None:
    terms = " + ".join(f"abs(x - {k / 10})" for k in range(next(POWERS)))
    service.result(service.submit(planned(1000, minimize=f"cvar(x * w + {terms}, 0.3)")))


def upload(service: Service, path: Path) -> None:
    service.call("DELETE", f"/v1/datasets/{service.upload(path)['id']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("clients", 50), ("interval", 0.1), ("seconds", 20), ("megabytes", 1000)):
        parser.add_argument(f"--{name}", type=float if name == "interval" else int, default=default)
    asked = parser.parse_args()
    with serving(empty_cache=True) as service:
        table = service.folder / "table.npy"
        np.save(table, np.random.default_rng(0).random((asked.megabytes * 1250, 100)))
        service.result(ended := service.submit(planned(1000)))
        print("| While | Polls | Median, ms | 99th percentile, ms | Longest, ms |")
        print("|---|---|---|---|---|")
        print(f"| idle | {measure(service, ended, asked)} |", flush=True)
        running = service.submit(planned(20_000_000_000))
        for name, load in {
            "chains run on both workers": None,
            "also, kernels compile": partial(compile_a_kernel, service),
            f"also, {asked.megabytes:,} MB files upload": partial(upload, service, table),
        }.items():
            print(f"| {name} | {measure(service, running, asked, load)} |", flush=True)
        if service.call("GET", f"/v1/jobs/{running}")["state"] != "running":
            raise SystemExit("The long job ended during the polling. Use fewer --seconds.")


if __name__ == "__main__":
    main()
