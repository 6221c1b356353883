"""Jobs and sweeps, from submission to what the page shows."""

import json

import numpy as np
from playwright.sync_api import expect
from pytest import approx

from web.browsing import (
    card,
    drop,
    edit,
    editor,
    figure,
    fits_its_window,
    has_status,
    pick,
    press,
    rows,
    solve,
    tile,
    traces,
)

MARKUP = "<b>x</b><img src=y>&amp;"


def test_a_result_shows_the_server_s_figures(page, server):
    result = solve(page, server)
    assert tile(page, "Objective") == approx(result["objective"]["value"], rel=1e-4)
    assert tile(page, "Bound") == approx(result["objective"]["bound"], rel=1e-4)
    shown = {label: figure(value) for label, _, value in rows(card(page, "Decisions"))}
    weights = dict(zip(result["labels"]["w"], result["variables"]["w"], strict=True))
    assert shown == approx(weights, abs=1e-5)

    [[name, state, price, *_]] = rows(card(page, "Constraints"))
    assert (name, state) == ("risk", "binding")
    assert figure(price) == approx(result["constraints"]["risk"]["multiplier"], rel=1e-3)

    losses, term = card(page, "Loss distribution"), result["risk_terms"][-1]
    assert traces(losses)[0]["y"] == term["histogram"]["probabilities"]
    marks = dict(text.split() for text in losses.locator(".annotation-text").all_text_contents())
    assert [figure(marks["VaR"]), figure(marks["CVaR"])] == approx([term["var"], 0.02], rel=1e-3)

    with page.expect_download() as download:
        press(page, "JSON")
    assert json.loads(download.value.path().read_text()) == result


def test_a_job_has_a_link_and_can_be_edited_and_deleted(page, server):
    pick(page, "dispatch")
    first, link = solve(page, server), page.url
    page.evaluate("sessionStorage.clear()")
    page.reload()
    assert "forward[1]" in [row[0] for row in rows(card(page, "Constraints"))]
    press(page, "Edit problem")
    expect(page.get_by_text("1,000 rows × 2 columns")).to_be_visible()
    assert solve(page, server)["variables"] == first["variables"]
    press(page, "Delete")
    page.get_by_role("link", name="dispatch", exact=True).first.click()
    expect(page).to_have_url(link)


def test_an_infeasible_job_names_its_conflict(page, server):
    edit(page, "limit: 0.02", "limit: 0.001")
    result = solve(page, server, "infeasible")
    expect(page.get_by_text(result["message"])).to_be_visible()
    assert rows(card(page, "Constraints"))[0][:2] == ["risk", "in conflict"]
    expect(card(page, "Decisions")).to_have_count(0)


def test_arrays_in_conflict_are_marked_with_their_violated_rows_first(page, server):
    problem = {
        "variables": {"x": {"size": 2, "lower": 0, "upper": 9}},
        "data": {"floor": [-1, 5], "cap": [[20, 20], [20, 3]]},
        "minimize": "sum(x)",
        "subject_to": {"spare": "x <= 30", "a": "x >= floor", "m": "vstack([x, x]) <= cap"},
    }
    editor(page).fill(json.dumps(problem))
    assert solve(page, server, "infeasible")["conflict"] == ["a", "m"]
    states = {name: state for name, state, *_ in rows(card(page, "Constraints"))}
    marked = ["a[0]", "a[1]", "m[0, 0]", "m[0, 1]", "m[1, 0]", "m[1, 1]"]
    assert states == dict.fromkeys(marked, "in conflict") | {
        "spare[0]": "slack",
        "spare[1]": "slack",
    }
    assert set(list(states)[:2]) == {"a[1]", "m[1, 1]"}


def test_a_running_job_shows_its_bounds_and_can_be_cancelled(page):
    pick(page, "paper")
    edit(page, "tolerance: 0.005", "tolerance: 1e-7")
    press(page, "Solve")
    expect(card(page, "Convergence").locator(".trace")).to_have_count(2)
    has_status(page, "running")
    press(page, "Cancel")
    has_status(page, "cancelled")
    assert tile(page, "Objective") == approx(0.4043, abs=0.05)


def test_a_sweep_shows_its_frontier(page, server):
    press(page, "Sweep…")
    for label, value in {"From": "0.001", "To": "0.031", "Points": "4"}.items():
        page.get_by_label(label, exact=True).fill(value)
    press(page, "Run sweep")
    has_status(page, "finished")
    points = server.call("GET", "/v1" + page.url.partition("#")[2])["points"]
    assert [row[1] for row in rows(card(page, "Points"))] == ["infeasible"] + ["optimal"] * 3
    expect(card(page, "Frontier").locator(".scatterlayer .point")).to_have_count(4)
    solved, missing = traces(card(page, "Frontier"))
    assert (solved["x"], missing["x"]) == ([0.011, 0.021, 0.031], [0.001])
    assert solved["y"] == [point["objective"] for point in points[1:]]
    card(page, "Frontier").locator(".scatterlayer .point").first.click(force=True)
    expect(page).to_have_url(f"{server.url}/#/jobs/{points[1]['job']}")


def test_names_and_labels_stay_text(page, server):
    problem = {
        "name": MARKUP,
        "variables": {"w": {"like": "r", "lower": 0, "sum": 1}},
        "random": {"r": {"columns": "all"}},
        "maximize": "mean(r @ w)",
        "subject_to": {MARKUP: "cvar(-r @ w, 0.5) <= 1"},
    }
    editor(page).fill(json.dumps(problem))
    drop(page, "<i>.csv", f"{MARKUP},b\n0.1,0.2\n0.3,-0.1\n-0.2,0.15\n")
    expect(page.get_by_role("columnheader", name=MARKUP)).to_be_visible()
    press(page, "Preview plan")
    expect(page.locator(".legendtext", has_text=MARKUP)).to_have_text(f"Violation of {MARKUP}")
    expect(page.locator("main :is(b, i, img)")).to_have_count(0)
    solve(page, server)
    expect(page.get_by_role("heading", name=MARKUP)).to_be_visible()
    assert rows(card(page, "Decisions"))[0][0] == rows(card(page, "Constraints"))[0][0] == MARKUP
    expect(page.locator("main :is(b, i, img)")).to_have_count(0)


def test_every_view_fits_a_phone(page, server):
    page.set_viewport_size({"width": 360, "height": 740})
    press(page, "Preview plan")
    traces(card(page, "Plan"))
    assert fits_its_window(page)
    solve(page, server)
    traces(card(page, "Loss distribution"))
    assert fits_its_window(page)
    page.get_by_role("link", name="Jobs").click()
    rows(card(page, "Jobs"))
    assert fits_its_window(page)


def test_a_link_to_nothing_says_so(tab, server):
    tab.goto(f"{server.url}/#/jobs/absent")
    expect(tab.get_by_role("alert")).to_have_text(server.call("GET", "/v1/jobs/a", 404)["detail"])


def test_a_matrix_is_shown_by_the_labels_of_both_axes(page, server):
    pick(page, "transport")
    result = solve(page, server)
    flow = card(page, "Decisions")
    assert flow.locator("th").all_text_contents() == ["flow", *result["column_labels"]["flow"]]
    shown = {plant: list(map(figure, cells)) for plant, *cells in rows(flow)}
    assert list(shown) == result["labels"]["flow"]
    assert np.array([*shown.values()]) == approx(np.array(result["variables"]["flow"]), abs=0.01)
    states = {name: state for name, state, *_ in rows(card(page, "Constraints"))}
    assert states["second_source[Leeds, Glasgow]"] == "binding"
