"""What helps a user read and judge an answer."""

import csv
import json
from uuid import uuid4

import fastexcel
import numpy as np
import pandas as pd
from playwright.sync_api import expect
from pytest import approx

import tailbound
from tailbound.examples import FOLDER
from web.browsing import (
    card,
    choose,
    edit,
    figure,
    fits_its_window,
    pick,
    press,
    rows,
    solve,
    traces,
)


def saved(page, button):
    with page.expect_download() as download:
        press(page, button)
    return download.value.path()


def test_a_schedule_keeps_its_order_and_its_risk_comes_first(either, server):
    pick(either, "storage")
    result = solve(either, server)
    assert traces(card(either, "Decisions"))[0]["y"] == approx(result["variables"]["charge"])
    level = card(either, "Defined").locator(".array").last
    assert traces(level)[0]["y"] == approx(result["defined"]["level"])
    first, second, third, *_ = rows(card(either, "Constraints"))
    assert (first[0], first[3], second[0], third[0][:5]) == ("bad_days", "0", "refilled", "room[")
    book = fastexcel.read_excel(saved(either, "Excel").read_bytes())
    assert list(book.load_sheet("Defined").to_polars()["value"][24:]) == approx(
        result["defined"]["level"]
    )


def test_a_large_matrix_is_painted_and_can_be_read(tab, server):
    problem = {"variables": {"m": {"size": [3, 50]}}, "minimize": "sum_squares(m - c)"}
    job = server.submit(problem | {"data": {"c": np.arange(150).reshape(3, 50).tolist()}})
    tab.goto(f"{server.url}/#/jobs/{job}")
    tab.locator("canvas").hover(position={"x": 3, "y": 130})
    expect(card(tab, "Decisions")).to_contain_text("1, 0: 50")


def test_held_out_rows_and_another_table_stand_beside_the_fit(either, server, tmp_path):
    edit(either, "options:", "options:\n  holdout: 0.2")
    result = solve(either, server)
    held = result["holdout"]["objective"]
    _, fitted, later, error = rows(card(either, "Held out"))[0]
    assert [figure(fitted), figure(later)] == approx(
        [result["objective"]["value"], held["value"]], rel=1e-3
    )
    assert figure(error[2:]) == approx(held["standard_error"], rel=0.05)
    (2 * pd.read_csv(FOLDER / "returns.csv", index_col=0)).to_csv(tmp_path / "wild.csv")
    choose(either, "Another table…", tmp_path / "wild.csv")
    expect(card(either, "Evaluate")).to_contain_text("A limit fails on wild.csv: risk.")
    assert rows(card(either, "Evaluate"))[1][0] == "Violation of risk fails"


def test_the_chart_shows_the_best_bound_so_far(tab, server):
    job = server.submit({"variables": {"x": {"lower": 5}}, "minimize": "x"})
    rounds = [{"index": k, "objective": 6, "bound": b} for k, b in enumerate([1, 4, None, 3, 5], 1)]
    tab.route("**/history*", lambda route: route.fulfill(json={"points": rounds}))
    server.result(job)
    tab.goto(f"{server.url}/#/jobs/{job}")
    assert traces(card(tab, "Convergence"))[1]["y"] == [1, 4, 4, 4, 5]


def test_the_chart_does_not_magnify_rounding(tab, server):
    job = server.submit({"variables": {"x": {"lower": 5}}, "minimize": "x"})
    rounds = [{"index": k, "objective": 108390, "bound": 108390 - 4e-9 / k} for k in (1, 2, 3)]
    tab.route("**/history*", lambda route: route.fulfill(json={"points": rounds}))
    server.result(job)
    tab.goto(f"{server.url}/#/jobs/{job}")
    ticks = card(tab, "Convergence").locator(".ytick")
    expect(ticks.first).to_be_visible()
    assert max(map(len, ticks.all_text_contents())) <= len("108,389.95")


def test_a_sweep_is_found_unfolded_and_compared(either, server):
    name = uuid4().hex
    problem = (FOLDER / "portfolio.yaml").read_text().replace("name: portfolio", f"name: x{name}")
    table = FOLDER / "returns.csv"
    sweep = tailbound.Client(server.url).sweep(problem, "limit", [0.015, 0.02], scenarios=table)
    low, high = (point.result for point in sweep.result().points)
    either.get_by_role("link", name="Jobs").click()
    either.get_by_label("Search").fill(name.upper())
    expect(either.locator("tbody tr")).to_have_count(1)
    either.get_by_label("Status").select_option("Infeasible")
    expect(either.get_by_text("No job matches.")).to_be_visible()
    either.get_by_label("Status").select_option("Solved")
    either.get_by_role("link", name=name).click()

    shares = {
        each["name"]: each["y"] for each in traces(card(either, "Decisions along the frontier"))
    }
    for label, *weights in zip(
        low.labels["w"], low.variables["w"], high.variables["w"], strict=True
    ):
        assert shares.get(f"w[{label}]", [0, 0]) == approx(weights, abs=1e-9)
    points = list(csv.DictReader(saved(either, "CSV").open()))
    assert [float(p["objective"]) for p in points] == [low.objective.value, high.objective.value]
    assert fits_its_window(either)

    either.go_back()
    either.get_by_role("button", name="2 points").click()
    for value in ("0.015", "0.02"):
        either.get_by_label(f"Compare limit = {value}").check()
    assert fits_its_window(either)
    press(either, "Compare")
    assert [[key, *map(json.loads, both)] for key, *both in rows(card(either, "Problems"))] == [
        ["data.limit", 0.015, 0.02]
    ]
    changes = [figure(row[3]) for row in rows(card(either, "Decisions"))]
    assert changes == approx(np.subtract(high.variables["w"], low.variables["w"]), abs=1e-4)
