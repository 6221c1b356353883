"""Uploads, and how tables reach the workers."""

from io import BytesIO
from uuid import uuid4

import numpy as np
import psutil
from pytest import approx

from serving import until
from workloads import EXPOSURE, LOSSES, planned


def npy(array):
    np.save(content := BytesIO(), array)
    return content.getvalue()


def stored(server):
    return set((server.data_dir / "datasets").iterdir())


def test_the_answer_shows_how_the_table_was_read(server):
    dataset = server.upload("a.csv", "day;x;y\n2020-01-01;1,5;2\n2020-01-02;2,5;3\n", exclude="y")
    assert (dataset["rows"], dataset["columns"]) == (2, ["x"])
    assert dataset["preview"] == [[1.5], [2.5]] and set(dataset["left_out"]) == {"day", "y"}
    assert server.call("GET", f"/v1/datasets/{dataset['id']}") == dataset
    assert server.call("GET", "/v1/datasets?limit=1")["datasets"] == [dataset]


def test_a_refused_upload_leaves_nothing(server):
    before = stored(server)
    server.call("POST", "/v1/datasets?name=empty.csv", 422, content=b"")
    misspelt = server.call("POST", "/v1/datasets?delimeter=tab", 422, content=LOSSES)
    assert "delimiter" in misspelt["detail"]
    form = server.call("POST", "/v1/datasets", 422, files={"file": ("a.csv", LOSSES)})
    assert "--data-binary" in form["detail"]
    assert stored(server) == before


def test_a_name_is_only_a_name(server):
    dataset = server.upload("../../up.csv", LOSSES)
    assert dataset["name"] == "../../up.csv"
    assert not list(server.data_dir.parent.rglob("up.csv"))


def test_one_key_makes_one_dataset(server):
    def upload(content, status):
        return server.call("POST", "/v1/datasets", status, content=content, headers=headers)

    headers = {"Idempotency-Key": uuid4().hex}
    assert upload(LOSSES, 201) == upload(LOSSES, 201)
    upload(LOSSES + "101\n", 422)


def test_data_can_be_a_dataset(server):
    costs = {"dataset": server.upload("costs.npy", npy([3.0, 1.0, 2.0]))["id"]}
    variables = {"x": {"size": 3, "lower": 0, "sum": 1}}
    result = server.solve({"variables": variables, "data": {"c": costs}, "minimize": "c @ x"})
    assert result["objective"]["value"] == approx(1, rel=1e-3)


def test_options_beside_a_data_dataset_apply(server):
    costs = {"dataset": server.upload("costs.csv", "a,b\n3,9\n1,8\n")["id"], "exclude": ["a"]}
    problem = {"variables": {"x": {"size": 2, "lower": 0, "sum": 1}}, "minimize": "c @ x"}
    assert server.solve(problem | {"data": {"c": costs}})["objective"]["value"] == approx(8, 1e-3)
    wrong = problem | {"data": {"c": costs | {"exclude": ["z"]}}}
    assert server.call("POST", "/v1/jobs", 422, json=wrong)["errors"][0]["path"] == "data.c"


def test_a_dataset_in_use_cannot_be_deleted(server):
    dataset = server.upload("losses.csv", LOSSES)["id"]
    job = server.submit(planned(10**11, EXPOSURE, time_limit=10**7), dataset=dataset)
    assert job in server.call("DELETE", f"/v1/datasets/{dataset}", 409)["detail"]
    server.call("POST", f"/v1/jobs/{job}/cancel")
    server.ended(f"/v1/jobs/{job}")
    server.call("DELETE", f"/v1/datasets/{dataset}", 204)
    server.call("GET", f"/v1/datasets/{dataset}", 404)
    assert not (server.data_dir / "datasets" / dataset).exists()


def test_all_actors_map_one_file_until_it_is_deleted(server):
    def mapping(processes):
        return [any(dataset in area.path for area in p.memory_maps()) for p in processes]

    dataset = server.upload("big.npy", npy(np.random.default_rng(0).random((50_000, 8))))["id"]
    until(lambda: mapping(server.actors()) == [True] * 2)
    assert mapping([psutil.Process(server.process.pid)]) == [False]
    server.solve(EXPOSURE | {"random": {"loss": {"column": "0"}}}, dataset=dataset)
    server.call("DELETE", f"/v1/datasets/{dataset}", 204)
    until(lambda: not any(mapping(server.actors() + server.clerks())))


def test_a_large_table_that_is_made_for_one_job_reaches_the_workers_and_goes(server):
    table = np.random.default_rng(0).uniform(1, 100, (700_000, 1))
    table[5] = np.nan
    dataset = server.upload("gap.npy", npy(table))["id"]
    before, source = stored(server), {"dataset": dataset, "drop_incomplete": True}
    problem = EXPOSURE | {"scenarios": source, "random": {"loss": {"column": "0"}}}
    job = server.submit(planned(10**11, problem, time_limit=10**7))
    until(lambda: server.fraction(job) > 0)
    assert stored(server) > before
    server.call("POST", f"/v1/jobs/{job}/cancel")
    assert server.result(job)["status"] == "cancelled"
    worst = np.sort(table[~np.isnan(table)])[-70_000:].mean()
    assert server.solve(problem)["objective"]["value"] == approx(50 / worst, rel=1e-5)
    until(lambda: stored(server) == before)
