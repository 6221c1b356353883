"""Start a server, and solve the paper's example through its REST API by both methods."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
from rich.console import Console

import tailbound
from tailbound.examples import example

START_SECONDS = 180
CHAINS = 2

console = Console(highlight=False, markup=False)


@contextmanager
def server() -> Iterator[str]:
    """The address of a `tailbound serve` that lasts as long as the block."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = {key: value for key, value in os.environ.items() if not key.startswith("TAILBOUND_")}
    with tempfile.TemporaryDirectory(prefix="tailbound-demo-") as folder:
        log = Path(folder, "server.log")
        serve = ["serve", "--port", str(port), "--data-dir", str(Path(folder, "data"))]
        with log.open("w") as output:
            process = subprocess.Popen(
                [sys.executable, "-m", "tailbound_api.cli", *serve],
                env=settings,
                stdout=output,
                stderr=output,
            )
        try:
            url = f"http://127.0.0.1:{port}"
            if not becomes_ready(process, url):
                sys.exit(f"The server did not start:\n{log.read_text()}")
            yield url
        finally:
            process.terminate()
            process.wait()


def becomes_ready(process: subprocess.Popen[bytes], url: str) -> bool:
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if httpx.get(f"{url}/readyz", trust_env=False).is_success:
                return True
        time.sleep(0.2)
    return False


def heading(text: str) -> None:
    console.print()
    console.rule(text, align="left")


def main(**planned_options: object) -> None:
    problem = example("paper").text
    heading("The problem")
    print(problem[problem.index("name:") :])
    print("Starting a server and its Ray workers.", flush=True)
    with server() as url, tailbound.Client(url) as client:
        options = {"method": "planned", "chains": CHAINS, **planned_options}
        heading("POST /v1/plans: how many steps guarantee the tolerance")
        print(client.plan(problem, **options))
        heading("POST /v1/jobs: the planned method takes them all, and averages its chains")
        planned = client.submit(problem, **options).result(progress=True)
        print(planned)
        heading("POST /v1/jobs: the adaptive method stops once it can certify the tolerance")
        adaptive = client.submit(problem).result(progress=True)
        print(adaptive)
    heading("Side by side")
    for name, result in (("planned", planned), ("adaptive", adaptive)):
        print(
            f"{name:9} x = {result.variables['x']:.4f}, objective {result.objective.value:.4f}, "
            f"from {result.samples:,} samples in {result.timing.total:.2f} s"
        )
    print(f"\nNext: {Path(sys.executable).with_name('tailbound')} example portfolio")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Stopped.")
