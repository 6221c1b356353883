"""Sweeps over REST."""

import pytest
import yaml
from pytest import approx

from serving import until
from workloads import EXPOSURE, LOSSES, planned


@pytest.fixture(scope="module")
def submit(server):
    dataset = server.upload("losses.csv", LOSSES)["id"]

    def submit(parameter, values, problem=EXPOSURE, status=202, **more):
        body = {"problem": problem, "parameter": parameter, "values": values}
        return server.call("POST", f"/v1/sweeps?dataset={dataset}", status, json=body, **more)

    return submit


def test_a_frontier_with_an_infeasible_point(server, submit):
    path = "/v1/sweeps/" + submit("limit", [60, 5, 200, 20], yaml.safe_dump(EXPOSURE))["id"]
    sweep = server.ended(path)
    assert sweep["state"] == "finished"
    assert [(point["value"], point["status"], point["objective"]) for point in sweep["points"]] == [
        (60, "optimal", approx(60 / 95.5, rel=1e-5)),
        (5, "infeasible", None),
        (200, "optimal", approx(1, rel=1e-5)),
        (20, "optimal", approx(20 / 95.5, rel=1e-5)),
    ]
    job = f"/v1/jobs/{sweep['points'][0]['job']}"
    assert server.call("GET", job)["sweep"] == sweep["id"]
    assert server.call("GET", f"{job}/problem")["data"]["limit"] == 60
    assert server.call("GET", "/v1/sweeps?limit=1")["sweeps"] == [sweep]
    server.call("DELETE", job, 409)
    server.call("DELETE", path, 204)
    server.call("GET", job, 404)


def test_each_point_starts_from_its_lower_neighbour(server, submit):
    low, high = server.ended("/v1/sweeps/" + submit("limit", [20, 60])["id"])["points"]
    problem = server.call("GET", f"/v1/jobs/{high['job']}/problem")
    cold = server.solve(problem)
    problem["options"]["warm_start"] = low["job"]
    chains = [
        [chain["variables"] for chain in result["chains"]]
        for result in (server.result(high["job"]), server.solve(problem), cold)
    ]
    assert chains[0] == chains[1] != chains[2]


def test_a_refused_value_fails_alone(server, submit):
    sweep = server.ended("/v1/sweeps/" + submit("level", [-1, 0.5, 95])["id"])
    assert [point["state"] for point in sweep["points"]] == ["failed", "finished", "failed"]
    assert sweep["state"] == "finished" and "0.95" in sweep["points"][2]["error"]
    assert server.job(sweep["points"][2]["job"])["error_kind"] == "invalid_input"


def test_mistakes_in_a_sweep(submit):
    assert "'limit'" in submit("limt", [1], status=422)["detail"]
    assert submit("limit", [], status=422)["errors"][0]["path"] == "values"
    broken = EXPOSURE | {"maximize": "y"}
    assert submit("limit", [1, 2], broken, 422)["errors"][0]["path"] == "maximize"


def test_cancelling_stops_every_point(server, submit):
    problem, key = planned(10**11, EXPOSURE, time_limit=10**7), {"Idempotency-Key": "a sweep"}
    sweep = submit("limit", [20, 30, 40], problem, headers=key)
    assert submit("limit", [20, 30, 40], problem, headers=key)["id"] == sweep["id"]
    path = f"/v1/sweeps/{sweep['id']}"
    until(lambda: server.fraction(sweep["points"][0]["job"]) > 0)
    server.call("DELETE", path, 409)
    server.call("POST", f"{path}/cancel")
    sweep = server.ended(path)
    assert sweep["state"] == "cancelled"
    assert [point["status"] for point in sweep["points"]] == ["cancelled", None, None]
