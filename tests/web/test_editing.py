"""The first view: the editor, its errors, tables and the plan."""

import math

import pytest
from playwright.sync_api import expect
from pytest import approx

from serving import until
from tailbound.examples import example
from web.browsing import card, drop, edit, editor, pick, press, rows, solve, tile, traces

MEAN_OF_A = """variables: {x: {lower: 1, upper: 2}}
scenarios: {file: old.csv}  # file: other.csv
random: {a: {column: a}}
minimize: mean(a * x)
"""


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.95) <=", "95) <=", "0.95"),
        ("subject_to:", "subjct_to:", "subject_to"),
        ("limit: 0.02", "limit: 0.02: 3", "Line 9"),
        ("file: returns.csv", "file: data/mine.csv", "Drop mine.csv"),
    ],
)
def test_an_error_marks_its_line(page, old, new, words):
    edit(page, old, new)
    press(page, "Solve")
    expect(page.locator(".faults")).to_contain_text(words)
    expect(page.locator(".faulty")).to_contain_text(new)
    page.locator(".faults").get_by_role("button").click()
    page.keyboard.type(" # here")
    assert any(new in line and "# here" in line for line in editor(page).input_value().split("\n"))
    expect(page.locator(".faulty")).to_have_count(0)


def test_the_coloured_copy_follows_every_edit(page):
    for text in ["a: 1\na: 1\nb: 2", "a: 1\nb: 2", "", "x\n\n\n  y: cvar(z) # c\n", "x\n\nx"]:
        editor(page).fill(text)
        assert page.locator(".copy > div").all_text_contents() == text.split("\n")
    editor(page).fill("data:")
    page.keyboard.press("Enter")
    expect(editor(page)).to_have_value("data:\n  ")


def test_a_draft_and_its_table_outlast_a_reload(page, server):
    edit(page, "limit: 0.02", "limit: 0.021")
    page.reload()
    expect(page.get_by_text("750 rows × 8 columns")).to_be_visible()
    assert solve(page, server)["risk_terms"][-1]["cvar"] == approx(0.021, rel=1e-3)


def test_a_dropped_table_shows_how_it_was_read(page, server):
    drop(page, "problem.yaml", MEAN_OF_A)
    expect(editor(page)).to_have_value(MEAN_OF_A)
    drop(page, "my, table.csv", "Date;a;b\n2024-01-02;1,5;2\n2024-01-03;2,5;-4,25\n")
    panel = card(page, "Scenario table")
    for words in ("2 rows × 2 columns", "semicolons", "decimal comma", "Left out: Date"):
        expect(panel).to_contain_text(words)
    assert rows(panel) == [["1.5", "2"], ["2.5", "−4.25"]]
    expect(editor(page)).to_have_value(MEAN_OF_A.replace("old.csv", '"my, table.csv"'))
    assert solve(page, server)["objective"]["value"] == approx(2, rel=1e-3)


def test_an_ambiguous_table_is_settled_on_the_page(page):
    drop(page, "unclear.csv", "a\tb\n1,234\t2,500\n3,125\t4,750\n")
    panel = card(page, "Scenario table")
    expect(panel.get_by_role("alert")).to_contain_text("decimal")
    for mark, first in ("comma", "1.234"), ("point", "1,234"):
        panel.locator("details").evaluate("details => details.open = true")
        panel.get_by_label("Decimal mark").select_option(mark)
        press(page, "Read again")
        expect(panel.locator("td").first).to_have_text(first)


def test_incomplete_rows_are_shown_and_can_be_dropped(page, server):
    editor(page).fill(MEAN_OF_A)
    drop(page, "gaps.csv", "a,b\n1.5,2\n,3\n2.5,4\n")
    expect(page.get_by_text("a has 1 cell without a number, first in row 3")).to_be_visible()
    press(page, "Solve")
    expect(page.locator(".faults")).to_contain_text("drop_incomplete")
    edit(page, "gaps.csv", "gaps.csv, drop_incomplete: true")
    assert solve(page, server)["objective"]["value"] == approx(2, rel=1e-3)


def test_a_left_out_column_can_be_used(page):
    drop(page, "years.csv", "Year,a\n2001,0.5\n2002,0.7\n2003,0.1\n")
    expect(page.get_by_text("3 rows × 1 column")).to_be_visible()
    press(page, "Use it")
    expect(page.get_by_text("3 rows × 2 columns")).to_be_visible()


def test_the_form_offers_every_upload_option(page, server):
    upload = server.call("GET", "/openapi.json")["paths"]["/v1/datasets"]["post"]
    offered = page.locator("details [name]").evaluate_all("all => all.map(each => each.name)")
    known = {each["name"] for each in upload["parameters"] if each["in"] == "query"}
    by_buttons = ["name", "include", "exclude"]
    assert {*offered, *by_buttons} == known


def test_the_plan_of_the_paper(page):
    pick(page, "paper")
    press(page, "Preview plan")
    assert tile(page, "Steps per chain, K⋆") == 1_355_959_625
    assert tile(page, "Step constant, γ⋆") == 0.080805
    expect(card(page, "Plan")).to_contain_text(
        "worst-case schedule, and not the run that Solve starts"
    )
    curve = next(each for each in traces(card(page, "Plan")) if each["name"] == "Violation of cap")
    assert math.log(0.05) / math.log(curve["y"][-1]) * curve["x"][-1] == approx(1294, abs=1)
    edit(page, "0.005", "0.05")
    expect(page.get_by_text("The problem has changed")).to_be_visible()


def test_what_is_typed_while_a_table_is_being_named_is_kept(page):
    editor(page).fill(MEAN_OF_A)
    held = []
    page.route("**/scenario-file?name=new.csv", lambda route: held.append(route), times=1)
    drop(page, "new.csv", "a,b\n1.5,2\n2.5,4\n")
    expect(page.get_by_text("2 rows × 2 columns")).to_be_visible()
    edit(page, "upper: 2", "upper: 3")
    until(lambda: page.title() and held)[0].continue_()  # a call to the page lets the route fire
    expected = MEAN_OF_A.replace("upper: 2", "upper: 3").replace("old.csv", "new.csv")
    expect(editor(page)).to_have_value(expected)


def test_a_table_dropped_on_broken_text_is_asked_for_by_name(page):
    editor(page).fill(MEAN_OF_A + "data: [")
    with page.expect_response("**/scenario-file?name=new.csv"):
        drop(page, "new.csv", "a,b\n1.5,2\n2.5,4\n")
    press(page, "Sweep…")
    expect(page.locator(".faults")).to_contain_text("Line 5 is not valid YAML")
    edit(page, "data: [", "")
    press(page, "Solve")
    expect(page.locator(".faults")).to_contain_text("or write new.csv here")


def test_the_sweep_form_offers_the_plain_numbers(page):
    editor(page).fill("data: {costs: {file: c.csv, skip_rows: 2}, v: [1], cap: 4, level: 0.9}")
    press(page, "Sweep…")
    expect(page.locator("form.sweep option")).to_have_text(["cap", "level"])
    expect(page.get_by_label("To", exact=True)).to_have_value("6")
    press(page, "Sweep…")
    expect(page.locator("form.sweep")).to_have_count(0)


def test_an_example_s_table_is_served_whole(server):
    table = example("portfolio").tables["returns.csv"]
    assert (
        server.http.get("/v1/examples/portfolio/tables/returns.csv").content == table.read_bytes()
    )
    server.call("GET", "/v1/examples/portfolio/tables/portfolio.yaml", 404)


def test_a_data_file_is_asked_for_and_matched_by_label(page, server):
    starter = example("rebalance")
    editor(page).fill(starter.text)
    drop(page, "prices.csv", starter.tables["prices.csv"].read_text())
    press(page, "Solve")
    expect(page.locator(".faults")).to_contain_text("Drop assets.csv")
    drop(page, "assets.csv", starter.tables["assets.csv"].read_text())
    result = solve(page, server)
    assert "sectors[Staples]" in [row[0] for row in rows(card(page, "Constraints"))]
    shown = {label: value for label, _, value in rows(card(page, "Defined"))}["Banks"]
    assert float(shown) == approx(result["defined"]["exposure"][0], rel=1e-4)


def test_a_source_s_own_table_is_asked_for(page, server):
    editor(page).fill(
        "variables: {x: {}}\nrandom:\n  d: {file: d.csv, column: b}\nminimize: mean((x - d)^2)\n"
    )
    press(page, "Solve")
    expect(page.locator(".faults")).to_contain_text("Drop d.csv")
    drop(page, "d.csv", "a,b\n1.5,2\n0.5,6\n")
    assert solve(page, server)["variables"]["x"] == approx(4, rel=1e-3)
