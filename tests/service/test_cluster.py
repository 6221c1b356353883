"""A server that joins a cluster. deploy/rehearse.py goes further, with separate hosts."""

import os
import secrets
import subprocess
import sys
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
import psutil
import pytest

from serving import Server, alive, until
from tailbound_workers.runtime import BOOTSTRAP, EMBEDDED, QUIET
from workloads import EXPOSURE, LOSSES, SHORT, planned

RAY = QUIET | EMBEDDED | {"RAY_AUTH_TOKEN": secrets.token_hex(16)}


@pytest.fixture(scope="module")
def cluster():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        Path(folder, BOOTSTRAP).write_text("{}")
        command = [sys.executable, Path(__file__).with_name("cluster_host.py")]
        env = os.environ | RAY | {"HOME": folder, "RAY_TMPDIR": folder}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        with subprocess.Popen(command, env=env, **pipes) as host:
            yield host


@pytest.fixture(scope="module")
def joined(cluster, tmp_path_factory):
    address = cluster.stdout.readline().strip()
    assert address, "the cluster did not start"
    settings = {"ray_address": address, "workers": "", "idle_seconds": 2}
    folder = tmp_path_factory.mktemp("joined") / "data"
    server = Server(folder, env=RAY, retention_days=5 / 86400, **settings).start("/healthz")
    yield server
    server.stop()


def actors(cluster):
    found = psutil.Process(cluster.pid).children(recursive=True)
    return [each for each in found if alive(each) and each.name().startswith("ray::Solver")]


def test_the_pool_follows_the_cluster(server, cluster, joined):
    np.save(table := BytesIO(), np.random.default_rng(0).uniform(1, 100, (20_000, 1)))
    problem = planned(10**6, EXPOSURE | {"random": {"loss": {"column": "0"}}})
    expected = server.solve(problem, dataset=server.upload("a.npy", table.getvalue())["id"])

    job = joined.submit(problem, dataset=joined.upload("a.npy", table.getvalue())["id"])
    assert "no node with a CPU" in joined.job(job)["waiting_for"]
    joined.call("GET", "/readyz", 503)
    cluster.stdin.write("\n")
    assert joined.result(job)["variables"] == expected["variables"]

    job = joined.submit(planned(10**11, time_limit=10**7))
    cluster.stdin.write("\n")
    until(lambda: joined.call("GET", "/healthz")["workers"] == 2)
    assert len({actor.ppid() for actor in actors(cluster)}) == 2
    joined.call("POST", f"/v1/jobs/{job}/cancel")

    until(lambda: not actors(cluster))
    joined.call("GET", "/readyz")
    assert joined.solve(SHORT)["status"] == "completed"


def test_retention_removes_what_has_ended_and_is_old(joined):
    dataset = joined.upload("losses.csv", LOSSES)["id"]
    job = joined.submit(planned(10**11, EXPOSURE, time_limit=10**7), dataset=dataset)
    spare = joined.upload("losses.csv", LOSSES)["id"]
    until(lambda: joined.http.get(f"/v1/datasets/{spare}").status_code == 404)
    assert [each["id"] for each in joined.call("GET", "/v1/jobs")["jobs"]] == [job]
    joined.call("GET", f"/v1/datasets/{dataset}")
    joined.call("POST", f"/v1/jobs/{job}/cancel")
    until(lambda: not any((joined.data_dir / "datasets").iterdir()))
    joined.call("GET", f"/v1/jobs/{job}", 404)
