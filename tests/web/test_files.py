"""Problems that come in several files."""

import pytest
from playwright.sync_api import expect
from pytest import approx
from xlsxwriter import Workbook

from tailbound.limits import Limits
from tailbound.problem.axes import REARRANGING
from tailbound.problem.risk_language import RiskLanguage
from tailbound.problem.spec import ProblemSpec
from web.browsing import card, choose, drop, edit, editor, press, rows, solve, tile

IN_A_WORKBOOK = """variables: {x: {lower: 1, upper: 2}}
data: {fee: {file: book.xlsx, sheet: Fees}}
scenarios: {file: book.xlsx, sheet: Summer}
random:
  a: {column: a}
  k: {file: factor.csv, column: k}
minimize: mean(a * k * x) + sum(fee)
"""
SMPS = {
    "shop.cor": """NAME SHOP
ROWS
 N COST
 L ROOM
 G NEED
COLUMNS
    M 'MARKER' 'INTORG'
    ORDER COST 1 ROOM 1
    ORDER NEED 1
    M 'MARKER' 'INTEND'
    RUSH COST 1.5 NEED 1
RHS
    RHS ROOM 50 NEED 10
BOUNDS
 UP BND ORDER 50
ENDATA
""",
    "shop.tim": "TIME SHOP\nPERIODS\n    ORDER ROOM NOW\n    RUSH NEED LATER\nENDATA\n",
    "shop.sto": "STOCH SHOP\nINDEP DISCRETE\n    RHS NEED 10 0.5\n    RHS NEED 30 0.5\nENDATA\n",
}


@pytest.fixture
def folder(tmp_path):
    sheets = {"Winter": ("a", 1.5, 2.5), "Summer": ("a", 6.5, 3.5), "Fees": ("fee", 100.5, 199.5)}
    with Workbook(tmp_path / "book.xlsx") as book:
        for name, cells in sheets.items():
            book.add_worksheet(name).write_column(0, 0, cells)
    (tmp_path / "factor.csv").write_text("k\n3.5\n2.5\n")
    (tmp_path / "problem.yaml").write_text(IN_A_WORKBOOK)
    return tmp_path


def test_sheets_of_one_workbook_and_a_further_table(either, server, folder):
    choose(either, "Open", *folder.iterdir())
    expect(card(either, "Data: fee")).to_contain_text("sheet “Fees”")
    assert solve(either, server)["objective"]["value"] == approx(5 * 3 + 300)
    either.go_back()
    edit(either, "Summer", "Winter")
    assert solve(either, server)["objective"]["value"] == approx(2 * 3 + 300)
    either.go_back()
    either.reload()
    expect(card(either, "Data: k")).to_contain_text("2 rows")
    edit(either, "Winter", "Summer")
    press(either, "Solve")
    expect(either.locator(".faults")).to_contain_text("Drop book.xlsx on this page again")
    choose(either, "Open", folder / "book.xlsx")
    assert solve(either, server)["objective"]["value"] == approx(5 * 3 + 300)


def test_a_second_file_waits_until_it_is_named(page, server):
    text = "variables: {x: {lower: 1}}\nscenarios: {file: a.csv}\nrandom: {a: {column: a}}\n"
    editor(page).fill(f"{text}minimize: mean(a * x)")
    drop(page, "a.csv", "a\n1.5\n2.5\n")
    drop(page, "fee.csv", "a\n10.5\n29.5\n")
    expect(card(page, "Other files")).to_contain_text("fee.csv")
    edit(page, "minimize: ", "data: {fee: {file: fee.csv}}\nminimize: sum(fee) + ")
    assert solve(page, server)["objective"]["value"] == approx(2 + 40)
    page.go_back()
    expect(card(page, "Data: fee")).to_be_visible()
    drop(page, "b.csv", "a\n6.5\n7.5\n")
    press(page, "Use as scenarios")
    assert solve(page, server)["objective"]["value"] == approx(7 + 40)


def test_an_smps_triple_and_its_second_stage(either, server):
    for name, text in SMPS.items():
        drop(either, name, text)
        advice = {"cor": ".tim and .sto", "tim": "its .sto", "sto": "integer column"}[name[-3:]]
        expect(either.locator(".faults")).to_contain_text(advice)
    press(either, "Relax the integers")
    expect(either.locator(".copy")).to_contain_text("recourse")
    solve(either, server)
    assert tile(either, "Objective") == approx(10 + 1.5 * 10)
    ((name, _, mean, tail),) = rows(card(either, "Second stage"))
    assert (name, float(mean), float(tail)) == ("RUSH", 10, 20)


def test_the_editor_lists_every_key_and_function(either):
    either.get_by_text("Keys and functions").click()
    keys = ", ".join(either.locator(".reference dt code").all_inner_texts()).split(", ")
    calls = {
        text.partition("(")[0] for text in either.locator(".reference dd code").all_inner_texts()
    }
    assert {*keys} - {""} == ProblemSpec.model_fields.keys()
    assert calls >= {*RiskLanguage([], None, Limits()).functions(), *REARRANGING}
