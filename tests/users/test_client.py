"""The client against a real server, and against a go-between that fails as networks do."""

from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from uuid import uuid4

import httpx
import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import sparse

import tailbound
from serving import Server, free_port, until
from tailbound.client.connection import is_loopback


@pytest.fixture
def client(server):
    with tailbound.Client(server.url) as client:
        yield client


def datasets(server):
    return {dataset["id"] for dataset in server.call("GET", "/v1/datasets")["datasets"]}


def test_every_form_of_table_gives_the_local_answer(client, problem, returns, portfolio):
    table = portfolio.with_name("returns.csv")
    arrays = [returns.to_numpy(), returns.to_numpy(np.float32)[::2], returns.to_numpy().tolist()]
    for form in [table, returns, returns.reset_index(), pl.read_csv(table), *arrays]:
        remote = client.submit(problem, scenarios=form).result()
        local = tailbound.solve(problem, scenarios=form)
        assert (remote.status, remote.labels) == ("optimal", local.labels)
        assert remote.variables["w"] == approx(local.variables["w"], abs=1e-9)


def test_data_files_and_large_arrays_are_uploaded_in_their_own_shapes(client, server, tmp_path):
    (tmp_path / "goal.csv").write_text("goal\n1,5\n2,5\n")
    problem = {
        "variables": {"x": {"size": 2, "lower": 0, "upper": [np.inf, 9]}, "y": {"size": 1}},
        "data": {"goal": {"file": tmp_path / "goal.csv", "decimal": "comma"}},
        "minimize": "sum(abs(wide @ (x - goal))) + sum(abs(tall @ y - 3)) + 1000",
    }
    data = {"wide": np.tile(np.eye(2), (3000, 1)), "tall": np.ones((10_001, 1))}
    before = datasets(server)
    result = client.submit(problem, data=data).result()
    assert result.variables == {"x": approx([1.5, 2.5], abs=0.01), "y": approx([3], abs=0.01)}
    assert len(datasets(server) - before) == 3


def test_each_source_may_bring_a_table_of_its_own(client, server, tmp_path):
    (tmp_path / "organ.csv").write_text("b;a;p\n1;0;0,5\n0,5;3;0,5\n")
    problem = {
        "variables": {"x": {"like": "target", "lower": 0}},
        "random": {"organ": {"file": tmp_path / "organ.csv", "probability": "p"}},
        "minimize": "cvar(organ @ x, 0.5) + mean(noise * x[0])",
        "subject_to": {"cold": "cvar(-target @ x, 0.5) <= -6"},
    }
    random = {"target": pl.DataFrame({"a": [1, 2], "b": [2, 3]}), "noise": np.array([-1.0, 1])}
    before = datasets(server)
    result = client.submit(problem, random=random, relative_tolerance=1e-8).result()
    assert (result.status, result.certificate.kind) == ("optimal", "exact")
    assert dict(zip(result.labels["x"], result.variables["x"], strict=True)) == approx(
        {"a": 6 / 13, "b": 36 / 13}
    )
    assert len(datasets(server) - before) == 3


def test_sparse_data_and_matrices_travel_whole(client):
    wide = sparse.eye_array(100_000, 2, format="coo") * 3
    problem = {
        "variables": {"f": {"size": [2, 2], "upper": [[1], [np.inf]]}},
        "minimize": "sum_squares(A.T @ A @ f - [[18, 9], [27, 36]]) + 1",
    }
    first = tailbound.solve(problem, data={"A": wide})
    result = client.submit(problem, data={"A": wide}, warm_start=first, tolerance=1e-9).result()
    assert np.array(result.variables["f"]) == approx(np.array([[1, 1], [3, 4]]), abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.95", "95"),
        ("<= limit", ">= limit"),
        ("columns: all", "columns: [Gold, Bond]"),
        ("returns.csv\n", "absent.csv\n"),
        ("returns.csv\n", "ragged.csv\n"),
        ("returns.csv\n", "blank.csv\n"),
        ("relative_tolerance", "method: planned\n  relative_tolerance"),
    ],
)
def test_refusals_are_the_local_ones_and_leave_no_upload(client, server, portfolio, old, new):
    portfolio.write_text(portfolio.read_text().replace(old, new))
    portfolio.with_name("ragged.csv").write_text("a,b,c\n1,2,3\n4,5,6,7\n1,2,3\n")
    portfolio.with_name("blank.csv").write_text("a,b,c\n1,2,3\n4,,6\n1,2,3\n")
    before = datasets(server)
    with pytest.raises(tailbound.InvalidInput) as local:
        tailbound.solve(portfolio)
    with pytest.raises(tailbound.InvalidInput) as remote:
        client.submit(portfolio)
    places = [[(f.path, f.line) for f in refusal.value.errors] for refusal in (local, remote)]
    assert places[0] == places[1] and places[0][0][1] is not None
    assert "planned" in new or str(remote.value) == str(local.value)  # that one quotes a time
    assert datasets(server) == before


def test_a_failed_run_raises_the_local_error(client):
    problem = {"variables": {"x": {"lower": 800, "upper": 900}}, "minimize": "exp(x)"}
    with pytest.raises(tailbound.NumericalError) as local:
        tailbound.solve(problem)
    with pytest.raises(tailbound.NumericalError) as remote:
        client.submit(problem).result()
    assert str(remote.value) == str(local.value)


def test_code_is_never_sent(client, problem):
    with pytest.raises(tailbound.InvalidInput, match="never carries code"):
        client.submit(problem, random={"r": lambda rng, count: rng.random((count, 3))})


def test_a_key_gives_the_first_job_back(client, portfolio):
    key = uuid4().hex
    first = client.submit(portfolio, idempotency_key=key)
    assert client.submit(portfolio, idempotency_key=key).id == first.id
    with pytest.raises(tailbound.TailboundError, match=r"(?i)key"):
        client.submit(portfolio, idempotency_key=key, seed=1)
    assert first.result().status == "optimal"


def test_plans_sweeps_and_warm_starts(client, server, portfolio):
    before = datasets(server)
    assert client.plan(portfolio).iterations == tailbound.plan(portfolio).iterations
    assert datasets(server) == before
    values = [0.02, 0.001, 0.015]
    remote = client.get_sweep(client.sweep(portfolio, "limit", values).id).result()
    local = tailbound.sweep(portfolio, "limit", values)
    assert [p.status for p in remote.points] == ["optimal", "infeasible", "optimal"]
    objectives = [approx(point.objective, rel=3e-4) for point in local.points[::2]]
    assert [point.objective for point in remote.points] == [objectives[0], None, objectives[1]]
    job = client.submit(portfolio)
    for start in (job.result(), job, job.id):
        warm = client.submit(portfolio, warm_start=start).result()
        assert warm.objective.value == approx(local.points[0].objective, rel=3e-4)


def test_a_refused_value_fails_its_own_point_here_and_there(client, portfolio):
    portfolio.write_text(portfolio.read_text().replace("0.95) <= limit", "limit) <= 0.02"))
    answers = []
    for sweep in (tailbound.sweep, lambda *given: client.sweep(*given).result()):
        refused, solved = sweep(portfolio, "limit", [95, 0.95]).points
        assert (refused.status, solved.status) == ("failed", "optimal")
        with pytest.raises(tailbound.InvalidInput) as refusal:
            sweep(portfolio, "limit", [95, 99])
        answers.append((refused.message, refusal.value.errors))
    assert answers[0] == answers[1]


def test_a_jobs_life(client, endless):
    job = client.submit(endless)
    with pytest.raises(TimeoutError):
        job.result(timeout=0)
    until(lambda: job.info().progress.iterations)
    assert job.id in [listed.id for listed in client.jobs("running")]
    job.cancel()
    assert job.result().status == "cancelled"
    job.cancel()
    job.delete()
    with pytest.raises(tailbound.ServiceError) as gone:
        job.info()
    assert gone.value.status == 404


def test_answers_that_are_lost_make_no_second_job(client, server, portfolio, monkeypatch):
    send, lost = httpx.HTTPTransport.handle_request, set()

    def losing_each_first_answer(transport, request):
        response = send(transport, request)
        if request.method == "POST" and request.url.path not in lost:
            lost.add(request.url.path)
            response.close()
            raise httpx.ReadError("connection reset")
        return response

    jobs, tables = {job.id for job in client.jobs()}, datasets(server)
    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", losing_each_first_answer)
    job = client.submit(portfolio)
    assert job.result().status == "optimal" and len(lost) == 2
    assert {job.id for job in client.jobs()} - jobs == {job.id}
    assert len(datasets(server) - tables) <= 1


def test_waiting_survives_a_restart_and_needs_the_token(tmp_path, endless, caplog):
    with (
        Server(tmp_path / "data", token="a-long-enough-test-token", workers=1) as own,
        ThreadPoolExecutor() as threads,
    ):
        with pytest.raises(tailbound.ServiceError) as refusal:
            tailbound.Client(own.url).jobs()
        assert refusal.value.status == 401
        job = tailbound.Client(own.url, token="a-long-enough-test-token", patience=120).submit(
            endless
        )
        waiting = threads.submit(job.result, timeout=200)
        until(lambda: job.info().progress.iterations)
        own.stop()
        until(lambda: "Trying again" in caplog.text)
        own.start()
        done = job.info().progress.iterations
        until(lambda: job.info().progress.iterations > done)
        job.cancel()
        assert waiting.result().status == "cancelled"


@pytest.fixture
def stub():
    """A server that gives the answers in its `script`, and records the paths asked for."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            stub.asked.append(self.path)
            status, body = stub.script.pop(0)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as stub:
        stub.url, stub.script, stub.asked = f"http://127.0.0.1:{stub.server_port}", [], []
        Thread(target=stub.serve_forever, args=[0.01]).start()
        yield stub
        stub.shutdown()


def test_a_busy_server_is_asked_again_and_a_foreign_one_is_named(stub):
    stub.script += [
        (429, b""),
        (503, b"<html>"),
        (200, b'{"jobs": [], "next": null}'),
        (200, b"hi"),
    ]
    assert tailbound.Client(stub.url).jobs() == []
    with pytest.raises(tailbound.ServiceError, match="not answer as a Tailbound server"):
        tailbound.Client(stub.url).jobs()


def test_loopback_never_goes_through_a_proxy(server, stub, monkeypatch):
    for name in ("http_proxy", "all_proxy", "no_proxy"):
        for spelling in (name, name.upper()):
            monkeypatch.setenv(spelling, "" if name == "no_proxy" else stub.url)
    for url in (server.url, server.url.replace("127.0.0.1", "localhost")):
        tailbound.Client(url, patience=0).jobs()
    assert stub.asked == []
    assert all(map(is_loopback, ["127.0.0.2", "::1", "::ffff:127.0.0.1", "app.localhost"]))
    assert not any(map(is_loopback, ["localhost.example", "127.0.0.1.example", "192.0.2.1"]))


def test_a_wrong_address_is_explained():
    with pytest.raises(tailbound.ServiceError, match="Cannot reach"):
        tailbound.Client(f"http://127.0.0.1:{free_port()}", patience=0).jobs()
    with pytest.raises(tailbound.InvalidInput, match="not an address"):
        tailbound.Client("localhost:8000")
