"""A server that joins a cluster. deploy/rehearse.py goes further, with separate hosts."""

from io import BytesIO

import numpy as np
import pytest

from clusters import Cluster
from serving import Server, alive, until
from workloads import EXPOSURE, LOSSES, SHORT, planned, with_options


@pytest.fixture(scope="module")
def cluster():
    with Cluster(store_bytes=80 * 2**20) as running:
        yield running


@pytest.fixture(scope="module")
def joined(cluster, tmp_path_factory):
    settings = {"ray_address": cluster.address, "workers": "", "idle_seconds": 2}
    folder = tmp_path_factory.mktemp("joined") / "data"
    server = Server(folder, env=cluster.env, retention_days=5 / 86400, **settings).start("/healthz")
    yield server
    server.stop()


def actors(cluster):
    found = cluster.processes()
    return [each for each in found if alive(each) and each.name().startswith("ray::Solver")]


def test_the_pool_follows_the_cluster(server, cluster, joined):
    np.save(table := BytesIO(), np.random.default_rng(0).uniform(1, 100, (20_000, 1)))
    problem = planned(10**6, EXPOSURE | {"random": {"loss": {"column": "0"}}})
    expected = server.solve(problem, dataset=server.upload("a.npy", table.getvalue())["id"])

    job = joined.submit(problem, dataset=joined.upload("a.npy", table.getvalue())["id"])
    assert "no node with a CPU" in joined.job(job)["waiting_for"]
    joined.call("GET", "/readyz", 503)
    cluster.add_node()
    assert joined.result(job)["variables"] == expected["variables"]

    job = joined.submit(planned(10**11, time_limit=10**7))
    cluster.add_node()
    until(lambda: joined.call("GET", "/healthz")["workers"] == 2)
    assert len({actor.ppid() for actor in actors(cluster)}) == 2
    joined.call("POST", f"/v1/jobs/{job}/cancel")

    until(lambda: not actors(cluster))
    joined.call("GET", "/readyz")
    assert joined.solve(SHORT)["status"] == "completed"


def test_a_table_that_fits_no_node_gives_the_same_answers_in_shards(server, cluster, joined):
    np.save(table := BytesIO(), np.random.default_rng(0).normal(0.001, 0.02, (250_000, 40)))
    problem = {
        "variables": {"w": {"like": "r", "lower": 0, "sum": 1}},
        "random": {"r": {"columns": "all"}},
        "minimize": "cvar(-r @ w, 0.995)",
    }
    some = problem | {"random": {"r": {"columns": ["7", "2", "3"]}}}
    problems = [with_options(problem, relative_tolerance=0.01), planned(500, some, gamma=0.2)]

    def answers(server):
        dataset = server.upload("a.npy", table.getvalue())["id"]
        results = [server.solve(each, dataset=dataset) for each in problems]
        return [(found["variables"], found["objective"]) for found in results]

    assert answers(joined) == answers(server)
    assert any(alive(each) and "Reader" in each.name() for each in cluster.processes())


@pytest.mark.parametrize("which", ["server", "joined"])
def test_a_problem_with_large_constants_reaches_the_actors(request, which):
    server, rng = request.getfixturevalue(which), np.random.default_rng(0)
    loadings = rng.normal(size=(800, 5))
    sigma = loadings @ loadings.T + np.diag(rng.uniform(1, 2, 800))
    np.save(matrix := BytesIO(), sigma)
    problem = {
        "variables": {"x": {"size": 800, "lower": -1, "upper": 1, "sum": 1}},
        "data": {"sigma": {"dataset": server.upload("a.npy", matrix.getvalue())["id"]}},
        "minimize": "quad_form(x, sigma)",
    }
    least = 1 / np.linalg.solve(sigma, np.ones(800)).sum()
    assert server.solve(problem)["objective"]["value"] == pytest.approx(least, rel=1e-4)

    chains = server.solve(planned(100, problem, gamma=1e-3))  # whose tasks need the problem too
    x = np.array(chains["variables"]["x"])
    assert chains["objective"]["value"] == pytest.approx(x @ sigma @ x)
    until(lambda: not list((server.data_dir / "datasets").glob("scratch-*/problem")))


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
