"""A job's life over REST."""

import json
from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import httpx
import pytest
from pytest import approx

from serving import until
from workloads import ENDLESS, EXPOSURE, LOSSES, PAPER, SHORT, planned, with_options


@pytest.fixture(scope="module")
def losses(server):
    return server.upload("losses.csv", LOSSES)["id"]


@pytest.fixture
def endless(server):
    job = server.submit(ENDLESS)
    until(lambda: server.fraction(job) > 0)
    yield job
    server.http.post(f"/v1/jobs/{job}/cancel")


def newest(server):
    return [job["id"] for job in server.call("GET", "/v1/jobs", params={"limit": 1})["jobs"]]


def test_from_submission_to_deletion(server, losses):
    response = server.http.post("/v1/jobs", json=EXPOSURE, params={"dataset": losses})
    assert response.status_code == 202
    path = response.headers["Location"]
    job = server.ended(path)
    assert (job["state"], job["status"], job["name"]) == ("finished", "optimal", "exposure")
    assert job["created_at"] <= job["started_at"] <= job["finished_at"]
    assert job["progress"]["fraction"] == 1 and job["plan"]["iterations"] > 0
    result = server.call("GET", f"{path}/result")
    assert result["objective"]["value"] == job["objective"] == approx(50 / 95.5, rel=1e-5)
    assert 0 < result["timing"]["queue"] < result["timing"]["total"]
    assert server.call("GET", f"{path}/problem") == EXPOSURE | {"scenarios": {"dataset": losses}}
    assert server.call("POST", f"{path}/cancel") == job
    server.call("DELETE", path, 204)
    for part in ("", "/result", "/history", "/problem"):
        server.call("GET", path + part, 404)


def test_a_yaml_body_and_the_line_of_its_mistake(server):
    text = "variables:\n  x: {lower: 1e-3, upper: .inf}\nminimize: {}\n"
    request = {"headers": {"Content-Type": "application/yaml"}}
    job = server.call("POST", "/v1/jobs", 202, content=text.replace("{}", "x"), **request)["id"]
    assert server.result(job)["variables"]["x"] == approx(1e-3)
    stored = server.http.get(f"/v1/jobs/{job}/problem").text
    assert server.solve(json.loads(stored, parse_constant=pytest.fail))["status"] == "optimal"
    refusal = server.call("POST", "/v1/jobs", 422, content=text.replace("{}", "y"), **request)
    assert [(error["path"], error["line"]) for error in refusal["errors"]] == [("minimize", 3)]


@pytest.mark.parametrize(
    ("change", "path", "words"),
    [
        ({"scenarios": {"file": "losses.csv"}}, "scenarios.file", "/v1/datasets"),
        ({"data": {"c": {"file": "costs.csv"}}}, "data.c.file", "/v1/datasets"),
        ({"scenarios": {"dataset": "../datasets"}}, "scenarios.dataset", "no dataset"),
        ({"options": {"warm_start": "absent"}}, "options.warm_start", "no job"),
    ],
)
def test_what_a_server_cannot_look_up_is_refused(server, change, path, words):
    before = newest(server)
    response = server.http.post("/v1/jobs", json=PAPER | change)
    assert response.status_code == 422
    assert response.headers["Content-Type"] == "application/problem+json"
    (error,) = response.json()["errors"]
    assert error["path"] == path and words in error["message"]
    assert newest(server) == before


@pytest.mark.parametrize(
    "change",
    [
        {"name": "\ud800"},
        {"\ud800": 1},
        {"minimize": "x + \ud800"},
        {"scenarios": {"dataset": "\ud800"}},
        {"options": {"warm_start": "\ud800"}},
        {"subject_to": {"\ud800": "x <= 0"}},
        {"variables": {"x": {"size": 1, "lower": 0, "upper": 1, "labels": ["\ud800"]}}},
    ],
    ids=ascii,
)
def test_text_that_is_not_unicode_is_refused(server, change):
    server.call("POST", "/v1/jobs", 422, content=json.dumps(PAPER | change))


def test_a_plan_queues_nothing(server):
    before = newest(server)
    assert server.call("POST", "/v1/plans", json=PAPER)["iterations"] == approx(1_355_959_625)
    assert newest(server) == before


def test_one_key_makes_one_job_even_in_a_race(server):
    headers = {"Idempotency-Key": uuid4().hex}

    def submit(problem, status=202):
        return server.call("POST", "/v1/jobs", status, json=problem, headers=headers)

    with ThreadPoolExecutor(6) as threads:
        assert len({job["id"] for job in threads.map(submit, [SHORT] * 6)}) == 1
    assert submit(with_options(SHORT, seed=1), 422)["errors"][0]["path"] == "Idempotency-Key"


def test_pages_hold_each_job_once_newest_first(server):
    jobs = [server.submit(SHORT) for _ in range(5)]
    for job in jobs:
        server.result(job)
    listed, query = [], {"limit": 2, "state": "finished"}
    while len(listed) < 5:
        page = server.call("GET", "/v1/jobs", params=query)
        listed += [job["id"] for job in page["jobs"]]
        query["cursor"] = page["next"]
    assert listed[:5] == jobs[::-1]
    assert server.call("GET", "/v1/jobs?state=done", 422)["errors"][0]["path"] == "state"


def test_history_after_an_index(server):
    job = server.submit(with_options(PAPER, tolerance=0.001))
    server.result(job)
    points = server.call("GET", f"/v1/jobs/{job}/history")["points"]
    assert points and [point["index"] for point in points] == list(range(1, len(points) + 1))
    assert server.call("GET", f"/v1/jobs/{job}/history?after=1")["points"] == points[1:]


def test_a_warm_start_needs_the_same_variables(server, losses):
    first = server.submit(EXPOSURE, dataset=losses)
    server.result(first)
    again = server.submit(with_options(EXPOSURE, warm_start=first), dataset=losses)
    server.call("DELETE", f"/v1/jobs/{first}", 204)
    assert server.result(again)["objective"]["value"] == approx(50 / 95.5, rel=1e-5)
    other = {"variables": {"y": {"lower": 0, "upper": 1}}, "minimize": "y"}
    server.call("POST", "/v1/jobs", 422, json=with_options(other, warm_start=again))


def test_short_jobs_pass_a_long_one_which_keeps_its_point_when_cancelled(server, endless):
    path = f"/v1/jobs/{endless}"
    assert server.solve(PAPER)["status"] == "optimal"
    assert server.job(endless, wait=0.05)["state"] == "running"
    server.call("GET", f"{path}/result", 409)
    server.call("DELETE", path, 409)
    server.call("POST", f"{path}/cancel")
    assert server.ended(path)["state"] == server.result(endless)["status"] == "cancelled"
    assert abs(server.result(endless)["variables"]["x"]) <= 0.5


def test_metrics_and_logs_follow_a_job(server):
    def completed():
        lines = server.http.get("/metrics").text.splitlines()
        assert "tailbound_workers 2.0" in lines
        name = 'tailbound_jobs_ended_total{status="completed"}'
        return sum(float(line.split()[1]) for line in lines if line.startswith(name))

    before, job = completed(), server.submit(SHORT)
    server.result(job)
    assert until(lambda: completed() > before)
    until(lambda: server.log.read_text().count(job) == 3)
    events = [json.loads(line) for line in server.log.read_text().splitlines() if job in line]
    assert {event["event"] for event in events} == {"job accepted", "job started", "job ended"}
    assert job not in server.http.get("/metrics").text


def test_what_a_wait_answers_is_what_was_stored(server):
    path = "/v1/jobs/" + server.call("POST", "/v1/jobs", 202, json=planned(10**6))["id"]
    with ThreadPoolExecutor(2) as threads:
        paths = [path, f"{path}/result"]
        waited = list(threads.map(lambda each: server.call("GET", f"{each}?wait=100"), paths))
    assert waited[0]["state"] == "finished" and waited[1]["status"] == "completed"
    assert waited == [server.call("GET", each) for each in paths]
    assert waited[1] == server.call("GET", f"{path}/result?wait=100")
    server.call("DELETE", path, 204)
    server.call("GET", f"{path}/result?wait=100", 404)


def test_a_wait_for_a_result_runs_out(server, endless):
    assert "wait=" in server.call("GET", f"/v1/jobs/{endless}/result?wait=0.2", 409)["detail"]


def test_a_wait_ends_when_its_client_leaves(server, endless):
    def wait():
        with pytest.raises(httpx.ReadTimeout):
            server.http.get(f"/v1/jobs/{endless}?wait=3600", timeout=2)

    with ThreadPoolExecutor(5) as threads:
        waits = [threads.submit(wait) for _ in range(5)]
        until(lambda: server.metric("tailbound_waiting_requests") > 0)
        assert [each.result() for each in waits] == [None] * 5
    until(lambda: server.metric("tailbound_waiting_requests") == 0, 10)


def test_uploads_that_wait_their_turn_hold_up_nothing_else(server):
    """Frozen clerks stand for slow parsing. There are more uploads than the server has threads."""

    def staged():
        return len(list((server.data_dir / "datasets").glob("scratch-*/content")))

    with ThreadPoolExecutor(60) as threads:
        list(threads.map(lambda _: server.call("POST", "/v1/plans", json=PAPER), range(8)))
        clerks = server.clerks()
        assert len(clerks) >= 2
        for clerk in clerks:
            clerk.suspend()
        try:
            uploads = [threads.submit(server.upload, "a.csv", LOSSES) for _ in range(60)]
            until(lambda: staged() == 60)
            server.call("GET", "/v1/jobs", timeout=20)
        finally:
            for clerk in clerks:
                clerk.resume()
    for upload in uploads:
        server.call("DELETE", f"/v1/datasets/{upload.result()['id']}", 204)
