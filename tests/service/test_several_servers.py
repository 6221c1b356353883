"""Two servers on one PostgreSQL database and one data folder act as one."""

import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from shutil import copytree

import pytest
from pytest import approx

from serving import TAILBOUND, Server, until
from workloads import ENDLESS, EXPOSURE, LOSSES, SHORT, planned

LONG = planned(200_000_000)


@pytest.fixture(scope="module")
def servers(postgres, tmp_path_factory):
    folder, url = tmp_path_factory.mktemp("several") / "data", postgres.new_database()
    copytree(Path(__file__).with_name("first_schema"), folder)
    subprocess.run([TAILBOUND, "migrate", "--data-dir", folder, "--database-url", url], check=True)
    with (
        Server(folder, database_url=url, workers=1) as first,
        Server(folder, database_url=url, workers=1) as second,
    ):
        yield first, second


def running(servers, problem):
    """A job with a checkpoint, the server that runs it, and the other."""
    job = servers[0].submit(problem)
    until((servers[0].data_dir / "checkpoints" / job).exists)
    events = [(job, "job started") in server.events() for server in servers]
    return job, servers[events.index(True)], servers[events.index(False)]


def test_a_migrated_job_resumes(servers):
    first, second = servers
    jobs = {job["name"]: job["id"] for job in first.call("GET", "/v1/jobs")["jobs"]}
    resumed, undisturbed = (second.result(jobs[name]) for name in ("interrupted", "undisturbed"))
    assert resumed["variables"] == approx(undisturbed["variables"], abs=1e-10)


def test_any_server_answers_for_anything(servers):
    first, second = servers
    dataset = first.upload("losses.csv", LOSSES)["id"]
    request = {
        "json": EXPOSURE,
        "params": {"dataset": dataset},
        "headers": {"Idempotency-Key": "k"},
    }
    with ThreadPoolExecutor(4) as threads:
        jobs = threads.map(lambda each: each.call("POST", "/v1/jobs", 202, **request), servers * 2)
        (job,) = {each["id"] for each in jobs}
    assert first.result(job) == second.result(job)
    second.call("DELETE", f"/v1/datasets/{dataset}", 204)
    first.call("POST", "/v1/jobs", 422, json=EXPOSURE, params={"dataset": dataset})

    job, _, other = running(servers, ENDLESS)
    with ThreadPoolExecutor(1) as threads:
        waiting = threads.submit(other.job, job, wait=3600)
        until(lambda: other.metric("tailbound_waiting_requests"))
        assert other.fraction(job) > 0 and other.job(job)["waiting_for"] is None
        other.call("POST", f"/v1/jobs/{job}/cancel")
        assert waiting.result()["status"] == "cancelled"


def test_a_job_outlives_a_frozen_server_and_a_crash_of_the_database(servers, postgres):
    expected = servers[0].solve(LONG)
    job, owner, other = running(servers, LONG)
    owner.process.send_signal(signal.SIGSTOP)
    try:
        until(lambda: (job, "job resumed") in other.events(), 30)
    finally:
        owner.process.send_signal(signal.SIGCONT)
    until(lambda: (job, "job taken over by another server") in owner.events())

    postgres.kill()
    try:
        assert "Retry-After" in owner.http.post("/v1/jobs", json=SHORT).headers
        owner.call("GET", "/v1/jobs", 503)
        until(lambda: not other.answers("/readyz"))
    finally:
        postgres.start()
    assert owner.result(job)["variables"] == expected["variables"]
    assert other.solve(SHORT)["status"] == "completed"
