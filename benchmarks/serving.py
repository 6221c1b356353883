"""A real `tailbound serve` on loopback, driven over REST."""

import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from os import environ
from pathlib import Path
from threading import Event, Thread
from typing import Any

import httpx
import numpy as np
import psutil

from tailbound.arrays import Array

Json = dict[str, Any]
START_SECONDS = 120
INLINE_NUMBERS = 10_000  # larger `data` arrays are uploaded, as a user would


@dataclass
class Service:
    http: httpx.Client
    process: psutil.Process
    folder: Path
    start_seconds: float = 0

    def call(self, method: str, path: str, **request: Any) -> Json:
        response = self.http.request(method, path, **request)
        if response.is_error:
            raise RuntimeError(f"{method} {path}: {response.status_code} {response.text}")
        return dict(response.json()) if response.content else {}

    def upload(self, path: Path) -> Json:
        with path.open("rb") as file:
            chunks = iter(lambda: file.read(2**20), b"")
            return self.call("POST", "/v1/datasets", params={"name": path.name}, content=chunks)

    def upload_array(self, values: Array) -> Json:
        path = self.folder / "array.npy"
        np.save(path, values)
        dataset = self.upload(path)
        path.unlink()
        return dataset

    def request_for(self, problem: Json, dataset: Json) -> Json:
        """The problem as a request body, on an uploaded table."""
        data = {name: self._constant(value) for name, value in problem.get("data", {}).items()}
        return problem | {"data": data, "scenarios": {"dataset": dataset["id"]}}

    def _constant(self, value: Any) -> Any:
        if np.size(value) > INLINE_NUMBERS:
            return {"dataset": self.upload_array(value)["id"]}
        return np.asarray(value).tolist()

    def submit(self, problem: Json) -> str:
        return str(self.call("POST", "/v1/jobs", json=problem)["id"])

    def result(self, job: str) -> Json:
        """With the requests that `tailbound.Client` makes."""
        path = f"/v1/jobs/{job}"
        if (first := self.http.get(f"{path}/result", params={"wait": 0.5})).is_success:
            return dict(first.json())
        while self.call("GET", path, params={"wait": 30})["state"] in ("queued", "running"):
            pass
        return self.call("GET", f"{path}/result")

    def solve(self, problem: Json, **options: Any) -> tuple[float, Json]:
        """Wall-clock seconds from submission to result, and the result."""
        started = time.perf_counter()
        job = self.submit(problem | {"options": problem.get("options", {}) | options})
        result = self.result(job)
        return time.perf_counter() - started, result

    def memory(self) -> int:
        """Bytes of the server and all its descendants, counting shared pages once (PSS)."""
        total = 0
        for process in [self.process, *self.process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                total += process.memory_full_info().pss
        return total

    def wait_until_ready(self) -> None:
        started = time.perf_counter()
        while self.process.status() != psutil.STATUS_ZOMBIE:
            with suppress(httpx.TransportError):
                if self.http.get("/readyz").is_success:
                    self.start_seconds = time.perf_counter() - started
                    return
            if time.perf_counter() - started > START_SECONDS:
                break
            time.sleep(0.05)
        raise RuntimeError("The server did not start:\n" + (self.folder / "log").read_text())


def command(*words: object) -> list[str]:
    return [str(Path(sys.executable).with_name("tailbound")), *map(str, words)]


@contextmanager
def serving(
    workers: int = 2, *, empty_cache: bool = False, flags: Sequence[str] = ()
) -> Iterator[Service]:
    """A new server on a new data folder; with `empty_cache` it has no compiled problem either."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (
        tempfile.TemporaryDirectory(prefix="tailbound-benchmark-") as name,
        Path(name, "log").open("w") as log,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=600, trust_env=False) as http,
    ):
        folder = Path(name)
        env = {key: value for key, value in environ.items() if not key.startswith("TAILBOUND_")}
        if empty_cache:
            env["TAILBOUND_CACHE_DIR"] = str(folder / "cache")
        serve = command(
            "serve", "--port", port, "--workers", workers, "--data-dir", folder / "data", *flags
        )
        with subprocess.Popen(serve, stdout=log, stderr=log, env=env) as process:
            try:
                service = Service(http, psutil.Process(process.pid), folder)
                service.wait_until_ready()
                yield service
            finally:
                process.terminate()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(30)
                process.kill()


@contextmanager
def peak_memory(service: Service) -> Iterator[list[int]]:
    """Readings of the service's memory, taken throughout the block. They slow it a little."""
    readings, done = [service.memory()], Event()

    def watch() -> None:
        while not done.wait(0.1):
            readings.append(service.memory())

    watcher = Thread(target=watch)
    watcher.start()
    try:
        yield readings
    finally:
        done.set()
        watcher.join()
        readings.append(service.memory())
