"""One tightly configured server: a token, small limits, one job at a time, a small disk."""

import os
import secrets
import subprocess
from pathlib import Path

import httpx
import pytest

from serving import Server, until
from workloads import ENDLESS, LOSSES, PAPER, SHORT, planned

TOKEN = secrets.token_hex(16)
OWN_MOUNTS = ["unshare", "--map-root-user", "--mount"]
SMALL_DISK = 'mount -t tmpfs -o size=32m disk "$0" && exec "$@"'
# Plug-ins, as an operator would install them, that take down or fill whichever process calls them.
CRASHING = """
import os, sys, time

def crash(rng, count):
    if "default_worker" in sys.argv[0]:
        os._exit(1)
    return rng.random(count)

def hoard(rng, count):
    held = [b"x" * 2**24 for _ in range(32)]
    time.sleep(60)

def abort(rng, count):
    os._exit(1)
"""


def can_mount(folder):
    try:
        trial = subprocess.run([*OWN_MOUNTS, "sh", "-c", SMALL_DISK, folder, "true"])
    except FileNotFoundError:
        return False
    return trial.returncode == 0


def install_sampler(folder):
    (folder / "crashing.py").write_text(CRASHING)
    (info := folder / "crashing-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: crashing\nVersion: 1\n")
    entries = "".join(f"{name} = crashing:{name}\n" for name in ("crash", "hoard", "abort"))
    (info / "entry_points.txt").write_text(f"[tailbound.samplers]\n{entries}")


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("tight") / "data").mkdir()
    install_sampler(plugins := tmp_path_factory.mktemp("plugins"))
    with Server(
        folder,
        prefix=[*OWN_MOUNTS, "sh", "-c", SMALL_DISK, folder] if can_mount(folder) else [],
        env={
            "PYTHONPATH": os.pathsep.join([str(plugins), *os.environ.get("PYTHONPATH", "").split()])
        },
        token=TOKEN,
        queue_size=3,
        running_jobs=2,
        request_memory_bytes=300_000_000,
        limits__request_bytes=10_000,
        limits__upload_bytes=100_000,
    ) as running:
        yield running


def cancel(server, *jobs):
    for job in jobs:
        server.call("POST", f"/v1/jobs/{job}/cancel")
    return [server.ended(f"/v1/jobs/{job}") for job in jobs]


def test_every_guarded_route_needs_the_token(tight):
    with httpx.Client(base_url=tight.url, trust_env=False) as stranger:
        for path, operations in stranger.get("/openapi.json").json()["paths"].items():
            expected = 200 if path in ("/healthz", "/readyz") else 401
            for method in operations:
                for wrong in ("", "Bearer", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}"):
                    response = stranger.request(method, path, headers={"Authorization": wrong})
                    assert response.status_code == expected, path
    tight.call("GET", "/v1/jobs", headers={"Host": "tailbound.example"})
    assert TOKEN not in tight.log.read_text()


@pytest.mark.parametrize(("path", "limit"), [("jobs", "REQUEST"), ("datasets", "UPLOAD")])
def test_a_body_over_its_limit_whether_declared_or_not(tight, path, limit):
    for content in (b"1\n" * 60_000, iter([b"1\n" * 1000] * 60)):
        assert limit in tight.call("POST", f"/v1/{path}", 413, content=content)["detail"]


def test_a_full_queue_and_a_short_job_behind_long_ones(tight):
    long = [tight.submit(ENDLESS) for _ in range(2)]
    short = tight.submit(SHORT)
    response = tight.http.post("/v1/jobs", json=SHORT)
    assert response.status_code == 429 and int(response.headers["Retry-After"]) > 0
    assert tight.result(short)["status"] == "completed"
    until(lambda: all(tight.job(job)["state"] == "running" for job in long))
    assert [job["status"] for job in cancel(tight, *long)] == ["cancelled"] * 2


def test_a_full_disk_refuses_new_work_and_loses_none(tight):
    if tight.command[0] != "unshare":
        pytest.skip("this user cannot mount a small file system")
    job, other, old = tight.submit(ENDLESS), tight.submit(ENDLESS), tight.submit(SHORT)
    dataset = tight.upload("losses.csv", LOSSES)["id"]
    tight.result(old)
    until(lambda: all(tight.job(each)["state"] == "running" for each in (job, other)))
    filler = Path(f"/proc/{tight.process.pid}/root{tight.data_dir}/filler")
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(2**25))
    assert "disk is full" in tight.call("POST", "/v1/jobs", 507, json=SHORT)["detail"]
    tight.call("POST", "/v1/datasets", 507, content=LOSSES)
    assert "disk" in tight.call("GET", "/readyz", 503)["detail"]
    until(lambda: "disk" in (tight.job(job)["waiting_for"] or ""))

    def fill():
        with pytest.raises(OSError, match="No space"), filler.open("ab") as file:
            file.write(bytes(2**25))

    fill()
    tight.call("DELETE", f"/v1/datasets/{dataset}", 204)
    fill()
    tight.call("DELETE", f"/v1/jobs/{old}", 204)
    fill()
    assert cancel(tight, other)[0]["status"] == "cancelled"
    filler.unlink()
    assert cancel(tight, job)[0]["status"] == "cancelled"
    assert tight.solve(SHORT)["status"] == "completed"


def test_a_job_that_keeps_killing_its_worker_fails_alone(tight):
    bystander = tight.submit(planned(10**8))
    deadly = PAPER | {"random": {"w": {"sampler": "crash"}}}
    job = tight.ended(f"/v1/jobs/{tight.submit(planned(1000, deadly))}")
    assert job["state"] == "failed" and "worker crashed" in job["error"]
    assert job["error"] in tight.call("GET", f"/v1/jobs/{job['id']}/result", 409)["detail"]
    assert tight.result(bystander)["status"] == "completed"


@pytest.mark.parametrize("sampler", ["hoard", "abort"])
def test_a_request_that_takes_its_process_down_fails_alone(tight, sampler):
    bystander = tight.submit(ENDLESS)
    deadly = planned(1000, PAPER | {"random": {"w": {"sampler": sampler}}})
    assert "memory" in tight.call("POST", "/v1/jobs", 413, json=deadly)["detail"]
    assert tight.solve(SHORT)["status"] == "completed"
    assert cancel(tight, bystander)[0]["status"] == "cancelled"
