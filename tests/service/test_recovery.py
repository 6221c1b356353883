"""Whatever dies, a job gives the answer of an undisturbed run. The server starts on old data."""

import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from serving import Server, alive, until
from tailbound_service.run import MAX_ATTEMPTS
from two_stages import depots
from workloads import EXPOSURE, SHORT, planned

LONG = planned(500_000_000)


@pytest.fixture(scope="module")
def mortal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mortal") / "data"
    shutil.copytree(Path(__file__).with_name("first_schema"), folder)
    with Server(folder, workers=1) as running:
        yield running


def answer(result):
    return [result[key] for key in ("status", "variables", "objective", "constraints")]


def checkpointed(server, job):
    """Wait for a checkpoint later than the present one."""
    path = server.data_dir / "checkpoints" / job
    before = path.exists() and path.read_bytes()
    until(lambda: path.exists() and path.read_bytes() != before)
    assert server.job(job)["state"] == "running"


def test_data_of_the_first_schema_still_serves(mortal):
    jobs = {job["name"]: job["id"] for job in mortal.call("GET", "/v1/jobs")["jobs"]}
    assert mortal.result(jobs["exposure"])["objective"]["value"] == approx(50 / 95.5, rel=1e-5)
    assert mortal.call("GET", f"/v1/jobs/{jobs['exposure']}/history")["points"]
    (sweep,) = mortal.call("GET", "/v1/sweeps")["sweeps"]
    assert [point["status"] for point in sweep["points"]] == ["infeasible", "optimal"]
    (dataset,) = mortal.call("GET", "/v1/datasets")["datasets"]
    assert mortal.solve(EXPOSURE, dataset=dataset["id"])["status"] == "optimal"
    resumed, undisturbed = (mortal.result(jobs[name]) for name in ("interrupted", "undisturbed"))
    assert resumed["variables"] == approx(undisturbed["variables"], abs=1e-10)
    assert "job resumed" in mortal.log.read_text()


def test_one_job_lives_through_every_fault(server, mortal):
    expected = answer(server.solve(LONG))
    job = mortal.submit(LONG)

    checkpointed(mortal, job)
    for actor in (frozen := mortal.actors()):
        actor.suspend()
    until(lambda: not mortal.answers("/readyz"), 15)
    until(lambda: not any(map(alive, frozen)), 100)

    checkpointed(mortal, job)
    for process in mortal.actors() + mortal.clerks():
        process.kill()

    for number in (signal.SIGKILL, signal.SIGTERM):
        checkpointed(mortal, job)
        children = mortal.descendants()
        mortal.process.send_signal(number)
        assert mortal.process.wait() == (0 if number == signal.SIGTERM else -number)
        until(lambda: not any(map(alive, children)))  # noqa: B023
        mortal.start("/healthz")
        assert mortal.fraction(job) > 0

    checkpointed(mortal, job)
    (head,) = mortal.descendants("gcs_server")
    head.kill()
    assert answer(mortal.result(job)) == expected  # and no request is dropped meanwhile
    assert mortal.descendants("gcs_server")
    assert not (mortal.data_dir / "checkpoints" / job).exists()


def test_a_two_stage_job_lives_through_a_lost_worker_and_a_lost_server(server, mortal):
    rng = np.random.default_rng(0)
    demand, freight = {"values": rng.gamma(4, 3, (9000, 20)).tolist()}, rng.uniform(1, 9, (12, 20))
    problem = depots(demand, freight) | {"options": {"relative_tolerance": 1e-7}}
    expected, job = server.solve(problem), mortal.submit(problem)
    checkpointed(mortal, job)
    mortal.actors()[0].kill()
    mortal.kill()
    mortal.start()
    result = mortal.result(job)
    assert (answer(result), result["recourse"]) == (answer(expected), expected["recourse"])


def test_after_a_crash_a_sweep_goes_on_and_a_job_that_crashes_servers_is_given_up(mortal):
    problem = planned(3 * 10**7) | {
        "data": {"cap": 0},
        "subject_to": {"c": "cvar(x + w, 0.2) <= cap"},
    }
    body = {"problem": problem, "parameter": "cap", "values": [0, 0.1]}
    sweep = mortal.call("POST", "/v1/sweeps", 202, json=body)["id"]
    suspect = mortal.submit(LONG)
    mortal.kill()
    with closing(sqlite3.connect(mortal.data_dir / "tailbound.db")) as connection, connection:
        connection.execute("UPDATE jobs SET attempts = ? WHERE id = ?", (MAX_ATTEMPTS, suspect))
    (debris := mortal.data_dir / "datasets" / "upload-cut-short").mkdir()
    mortal.start()
    assert "went down" in mortal.ended(f"/v1/jobs/{suspect}")["error"]
    points = mortal.ended(f"/v1/sweeps/{sweep}")["points"]
    assert [point["status"] for point in points] == ["completed"] * 2
    assert mortal.solve(SHORT)["status"] == "completed" and not debris.exists()
