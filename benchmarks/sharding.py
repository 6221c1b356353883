"""Can a cluster solve on a table that is twice any node's memory, and lose a node meanwhile?

    python -m benchmarks.sharding [--nodes 5] [--allowance-mb 1250]

Each node is a raylet on loopback with one CPU; the server runs on one more, the head. A node's
memory is what its processes could not give back under pressure: their anonymous and shared
memory (as proportional set sizes, from Linux's /proc), without the cached pages of files.
"""

import argparse
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from tests.clusters import Cluster
from tests.serving import Server, until

Json = dict[str, Any]
ASSETS, BLOCK_ROWS = 100, 50_000
WATCH_SECONDS = 1
STORE_BYTES = 10**8  # of each node's object store
COMPARED = ("status", "variables", "objective", "constraints", "risk_terms")
PROBLEM = {
    "variables": {"w": {"like": "r", "lower": 0, "sum": 1}},
    "random": {"r": {"columns": "all"}},
    "minimize": "cvar(-r @ w, 0.99)",
    "options": {"relative_tolerance": 1e-4, "time_limit": 3600},
}


def write_table(path: Path, size: int) -> int:
    """Returns with one common factor, in at least so many bytes."""
    rng, blocks = np.random.default_rng(0), size // (8 * ASSETS * BLOCK_ROWS) + 1
    beta, spread = rng.uniform(0.5, 1.5, ASSETS), rng.uniform(0.01, 0.03, ASSETS)
    header = {"descr": "<f8", "fortran_order": False, "shape": (blocks * BLOCK_ROWS, ASSETS)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(blocks):
            market = 0.01 * rng.standard_t(5, (BLOCK_ROWS, 1))
            file.write(market * beta + spread * rng.standard_normal((BLOCK_ROWS, ASSETS)))
    return 8 * ASSETS * BLOCK_ROWS * blocks


def memory_of(process: psutil.Process) -> int:
    with suppress(OSError):
        lines = Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines()
        return sum(
            1024 * int(line.split()[1]) for line in lines if line.startswith(("Pss_A", "Pss_S"))
        )
    return 0


@contextmanager
def peaks(nodes: Callable[[], dict[str, list[psutil.Process]]]) -> Iterator[Counter[str]]:
    found, done = Counter[str](), threading.Event()

    def watch() -> None:
        while not done.wait(WATCH_SECONDS):
            with suppress(psutil.Error):
                for name, processes in nodes().items():
                    found[name] = max(found[name], sum(map(memory_of, processes)))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield found
    finally:
        done.set()
        watcher.join()


def answer(server: Server, job: str) -> Json:
    server.ended(f"/v1/jobs/{job}", 3600)
    result = server.result(job)
    print(
        f"  {result['status']}, {result['objective']['value']!r}, {result['timing']['total']:.0f} s"
    )
    return {key: result[key] for key in COMPARED}


def is_under_way(server: Server, job: str) -> bool:
    if (found := server.job(job, wait=0.5))["finished_at"]:
        raise SystemExit(f"The job ended before a node could be killed: {found['error']}")
    return bool(server.call("GET", f"/v1/jobs/{job}/history")["points"])


def on_cluster(
    folder: Path, table: Path, nodes: int, allowance: int
) -> tuple[str, Json, Counter[str]]:
    """The dataset, the answer and each node's peak."""
    with Cluster(STORE_BYTES) as cluster:
        workers = [cluster.add_node(allowance - STORE_BYTES) for _ in range(nodes)]
        with Server(folder, env=cluster.env, ray_address=cluster.address, workers="") as server:

            def processes() -> dict[str, list[psutil.Process]]:
                found = {
                    f"worker {at + 1}": cluster.family(node) for at, node in enumerate(workers)
                }
                own = [psutil.Process(server.process.pid), *server.descendants()]
                others = {process for family in found.values() for process in family}
                return found | {"head and server": [*own, *set(cluster.processes()) - others]}

            with peaks(processes) as used, table.open("rb") as file:
                dataset = server.upload(table.name, iter(lambda: file.read(2**20), b""))["id"]
                table.unlink()
                until(lambda: server.call("GET", "/healthz")["workers"] == nodes, 600)
                job = server.submit(PROBLEM, dataset=dataset)
                until(lambda: is_under_way(server, job), 3600)
                cluster.kill_node(workers[0])
                print("  worker 1 was killed mid-run", flush=True)
                return dataset, answer(server, job), used


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=5)
    parser.add_argument("--allowance-mb", type=int, default=1250)
    asked = parser.parse_args()
    allowance, started = asked.allowance_mb * 10**6, time.monotonic()
    with tempfile.TemporaryDirectory(prefix="tailbound-sharding-") as name:
        folder, table = Path(name, "data"), Path(name, "returns.npy")
        size = write_table(table, 2 * allowance)
        print(f"A table of {size / 1e6:,.0f} MB; each node may use {allowance / 1e6:,.0f} MB")
        print(f"On {asked.nodes} nodes:", flush=True)
        dataset, sharded, used = on_cluster(folder, table, asked.nodes, allowance)
        print("On one node, with no allowance:", flush=True)
        with Server(folder) as server:
            whole = answer(server, server.submit(PROBLEM, dataset=dataset))
    for node, peak in sorted(used.items()):
        print(f"{node}: peak {peak / 1e6:,.0f} MB")
    held, same = max(used.values()) <= allowance, sharded == whole
    print(f"allowance held: {held}; same answer: {same}; {time.monotonic() - started:.0f} s in all")
    sys.exit(not (held and same and whole["status"] == "optimal"))


if __name__ == "__main__":
    main()
