"""Evaluations and exports, the same by every way in."""

import csv
import io
import json
import zipfile

import fastexcel
import httpx
import numpy as np
import pytest
from pytest import approx
from typer.testing import CliRunner

import tailbound
from tailbound.examples import FOLDER
from tailbound_api.app import EVALUATIONS
from tailbound_api.cli import app

HOSTILE = ["=1+1", "@SUM(A1)", "http://127.0.0.1/", "<r><t>x</t></r>", "007", "{=A1}", "+a", "-b"]


def run(*words):
    ended = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert ended.exit_code == 0, ended.output
    return ended.stdout


def sheets(content):
    book = fastexcel.read_excel(content)
    return {name: book.load_sheet(name).to_polars() for name in book.sheet_names}


def test_every_way_in_gives_one_answer(server, portfolio, returns, tmp_path):
    saved, later = tmp_path / "result.json", tmp_path / "later.csv"
    (3 * returns[500:]).to_csv(later)
    job = tailbound.Client(server.url).submit(portfolio)
    job.result().save(saved)
    local = tailbound.evaluate(portfolio, saved, scenarios=later)
    assert not local.constraints["risk"].holds and len(local.to_frame()) == 250
    assert tailbound.Client(server.url).evaluate(portfolio, job, scenarios=later) == local
    words = "evaluate", portfolio, "--point", saved, "--scenarios", later, "--json"
    answers = [json.loads(run(*words, *place)) for place in ([], ["--url", server.url])]
    params = {"dataset": server.upload("later.csv", later.read_bytes())["id"]}
    whole = {"problem": portfolio.read_text(), "point": json.loads(saved.read_text())}
    for body in (whole, {"job": job.id}):
        answers.append(server.call("POST", "/v1/evaluations", params=params, json=body))
    assert answers == 4 * [local.model_dump(mode="json")]


def test_a_large_evaluation_runs_on_the_workers(server):
    asked = FOLDER / "three-assets.yaml", {"x": [0.4, 0.2, 0.4]}
    before = server.metric("tailbound_tasks_total")
    remote = tailbound.Client(server.url).evaluate(*asked, samples=1_500_000, rows=5)
    assert server.metric("tailbound_tasks_total") > before
    assert remote == tailbound.evaluate(*asked, samples=1_500_000, rows=5)


def test_an_evaluation_ends_when_its_caller_leaves(server):
    """As many as may run at once, each of which would take an hour."""
    random = {"z": {"distribution": "normal", "size": 10_000}}
    problem = {"variables": {"x": {}}, "random": random, "minimize": "mean(x * max(z))"}
    body = {"problem": problem, "point": {"x": 1}, "rows": 0}
    for _ in range(EVALUATIONS):
        with pytest.raises(httpx.ReadTimeout):
            server.http.post("/v1/evaluations", json=body | {"samples": 10**7}, timeout=0.5)
    assert server.call("POST", "/v1/evaluations", json=body | {"samples": 10})["count"] == 10


def test_a_server_holds_rows_out_too(server, portfolio):
    remote = tailbound.Client(server.url).submit(portfolio, holdout=0.2).result()
    assert remote.holdout.objective == tailbound.solve(portfolio, holdout=0.2).holdout.objective


@pytest.mark.parametrize(
    ("body", "path"),
    [
        ({"job": "absent"}, "job"),
        ({"point": {"x": 1}}, "problem"),
        ({"problem": "variables: {x: {}}\nminimize: x"}, "point"),
        ({"problem": "variables: {x: {}}\nminimize: x", "point": {"x": "a"}}, "point.x"),
        (
            {"problem": "variables: {x: {}}\nminimize: x", "point": {"x": 1}, "samples": 0},
            "samples",
        ),
    ],
)
def test_a_bad_request_names_its_field(server, body, path):
    assert server.call("POST", "/v1/evaluations", 422, json=body)["errors"][0]["path"] == path


def test_text_stays_text_in_a_workbook(server, problem, returns, tmp_path):
    returns.columns, problem["subject_to"]["=cap"] = HOSTILE, "w <= 0.3"
    job = tailbound.Client(server.url).submit(problem, scenarios=returns, holdout=0.2)
    result, saved = job.result(), tmp_path / "result.xlsx"
    run("result", job.id, "--url", server.url, "--output", saved)
    served = server.http.get(f"/v1/jobs/{job.id}/export", params={"format": "xlsx"}).content
    for content in (saved.read_bytes(), served):
        book = sheets(content)
        assert [label.strip() for label in book["Decisions"]["label"]] == HOSTILE
        assert list(book["Decisions"]["value"]) == approx(result.variables["w"])
        assert book["Constraints"]["constraint"][1] == "=cap[=1+1]"
        assert book["Held out"]["held_out"][0] == approx(result.holdout.objective.value)
        with zipfile.ZipFile(io.BytesIO(content)) as parts:
            cells = b"".join(parts.read(name) for name in parts.namelist() if "sheets/" in name)
        assert b"<f" not in cells and b"hyperlink" not in cells


def test_a_sweep_is_exported_and_listed_under_its_name(server, problem, returns):
    named = problem | {"name": "100% frontier"}
    sweep = tailbound.Client(server.url).sweep(named, "limit", [0.001, 0.02], scenarios=returns)
    frame, path = sweep.result().to_frame(), f"/v1/sweeps/{sweep.id}/export"
    rows = list(csv.DictReader(io.StringIO(server.http.get(path).text)))
    assert list(rows[0]) == list(frame.columns) and rows[0]["status"] == "infeasible"
    book = sheets(server.http.get(path, params={"format": "xlsx"}).content)
    assert list(book["Decisions"]["value"]) == approx(list(frame.iloc[1, 3:]))

    def listed(**params):
        return [
            each["id"] for each in server.call("GET", "/v1/submissions", params=params)["items"]
        ]

    assert listed(search="0% FRONT") == listed(search="0% f", ending="infeasible") == [sweep.id]
    assert listed(search="1%frontier") == listed(search="0% f", ending="failed") == []


def test_rounding_noise_is_shown_as_zero(tmp_path):
    problem = {
        "variables": {"x": {"size": 3, "lower": 0}},
        "define": {"left": "0.1 * x[0] + 0.2 * x[0] - 0.3 * x[0]"},
        "minimize": "sum_squares(x - 1)",
        "subject_to": {"cap": "sum(x) / 3 <= 0.7"},
    }
    result = tailbound.solve(problem)
    result.variables["x"][1:], result.constraints["cap"].value = [-7e-15, 1e-9], -7e-15
    result.save(tmp_path / "result.csv")
    assert result.defined == {"left": 0}
    for text in (str(result).partition("Decisions")[2], (tmp_path / "result.csv").read_text()):
        assert "e-15" not in text and "1e-09" in text


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        ([f"hour_{hour:02}" for hour in range(24)], "scatter"),
        ([f"2025-{month:02}-01" for month in range(1, 13)] + ["2026-01-01"], "scatter"),
        (["Oct", "Nov", "Dec", "Jan"], "scatter"),
        (list("ABCDEFGHIJKLMN"), "bar"),
        ([f"asset {number}" for number in range(20)], "bar"),
    ],
)
def test_a_schedule_is_drawn_in_its_order_and_weights_by_size(labels, kind):
    shares = np.random.default_rng(0).dirichlet(np.ones(len(labels)))
    variables = {"x": {"labels": labels}, "m": {"size": [2, 3]}}
    problem = {"variables": variables, "minimize": "sum_squares(x - shares) + sum_squares(m - 1)"}
    vector, matrix = tailbound.solve(problem, data={"shares": shares}).plot().data
    assert (vector.type, matrix.type) == (kind, "heatmap")
    assert vector.y == approx(shares if kind == "scatter" else np.sort(shares)[::-1], abs=1e-6)


def test_risk_constraints_come_before_long_runs_of_rows():
    text = str(tailbound.solve(FOLDER / "storage.yaml"))
    assert text.index("bad_days") < text.index("refilled") < text.index("room[hour_")
