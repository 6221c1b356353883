"""Tables as people hold them: prices, several in a file, stacked headers, codes and long forms."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

from input.reading import bind, read, refused, scenarios, taken, workbook
from tailbound.problem.data import make_data
from tailbound.tables.read import table_from
from tailbound.tables.store import import_table, open_table

DAYS = pd.bdate_range("2023-12-11", periods=40, name="Date")
MOVES = np.random.default_rng(0).normal(0, 0.02, (40, 2))
PRICES = pd.DataFrame((50 * np.exp(MOVES.cumsum(axis=0))).round(2), DAYS, ["A", "B"])


def columns(frame):
    return {name: approx(column.tolist()) for name, column in frame.items()}


RETURNS = columns(PRICES.pct_change().dropna())
SPELLINGS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%Y%m%d",
    "%d-%b-%y",
    "%B %d, %Y",
    "%d.%m.%Y %H:%M",
    "%Y-%m-%d 00:00:00-05:00",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_order_the_prices(spelling):
    for frame in (PRICES[::-1], PRICES.sample(frac=1, random_state=0)):
        assert scenarios(frame.to_csv(date_format=spelling), returns="simple") == RETURNS


FRAMES = {
    "index": PRICES[::-1],
    "zoned": PRICES[::-1].tz_localize("Asia/Tokyo"),
    "periods": PRICES[::-1].to_period("D"),
    "column": PRICES[::-1].reset_index(),
    "polars": pl.from_pandas(PRICES[::-1].reset_index()),
    "undated": PRICES.reset_index(drop=True),
}


@pytest.mark.parametrize("form", FRAMES)
def test_returns_from_a_frame(form):
    bound = bind(table_from(FRAMES[form]), returns="simple")
    assert (taken(bound), bound.warnings) == (RETURNS, [])


def test_log_returns_and_their_weights():
    bound = bind(read(PRICES.assign(p=range(40))[::-1].to_csv()), returns="log", probability="p")
    assert taken(bound) == columns(np.log(PRICES).diff().dropna())
    assert bound.probabilities == approx(np.arange(1, 40) / 780)


def test_no_return_spans_a_gap():
    holed = PRICES.copy()
    holed.iloc[5, 0] = np.nan
    assert "Row 7" in refused(scenarios, holed.to_csv(), returns="simple")
    found = scenarios(holed.to_csv(), returns="simple", drop_incomplete=True)
    assert found == columns(PRICES.pct_change().drop(DAYS[[0, 5, 6]]))
    bound = bind(read(PRICES.drop(DAYS[10:30]).to_csv()), returns="simple")
    assert taken(bound) == columns(PRICES.pct_change().drop([DAYS[0], *DAYS[10:31]]))
    assert "1 gap" in bound.warnings[0]


def test_prices_are_pointed_out_and_nothing_else_is():
    assert "returns: simple" in bind(read(PRICES.to_csv())).warnings[0]
    gross = PRICES.pct_change().dropna() + 1
    for text in (gross.to_csv(), (gross - 1).to_csv(), PRICES.to_csv(index=False)):
        assert bind(read(text)).warnings == []


LIBRARY = """Made from the 202312 database.
Missing data are indicated by -99.99.

  Monthly returns
,Food ,Soda
202301,  1.5, -99.99
202302, -2.5, -99.99
202303,  0.5,   1.25
202304,  3.5,  -1.25

  Annual returns: January-December
,Food ,Soda
2021, 11.5, 12.5
2022, -7.5,  9.5

Copyright 2024 Example
"""
MONTHLY = {"Food": [0.5, 3.5], "Soda": [1.25, -1.25]}
ANNUAL = {"Food": [11.5, -7.5], "Soda": [12.5, 9.5]}


def as_sheet(text):
    def cell(part):
        return float(part) if part.strip()[-1:].isdigit() else part

    return workbook({"a": [list(map(cell, line.split(","))) for line in text.split("\n")]})


@pytest.mark.parametrize(
    "save", [str, as_sheet, lambda text: text.replace(",", ";").replace("\n", ";;\r\n")]
)
def test_several_tables_are_never_joined(save):
    content = save(LIBRARY)
    for options in ({}, {"drop_incomplete": True}):
        message = refused(scenarios, content, **options)
        assert "2 tables: 1, 'Monthly returns'" in message and "table: 1" in message
    assert scenarios(content, table=1, drop_incomplete=True) == MONTHLY
    assert scenarios(content, table=2) == scenarios(content, table="annual") == ANNUAL
    assert "Several tables fit" in refused(scenarios, content, table="returns")
    assert "no table '3'" in refused(scenarios, content, table=3)


def test_codes_for_missing_values():
    table = read(LIBRARY, table=1)
    assert "Row 6 of the file, column 'Soda', holds -99.99" in refused(bind, table)
    assert "-99.99 is taken to mean" in " ".join(bind(table, drop_incomplete=True).warnings)
    assert taken(bind(table, missing=[]))["Soda"][0] == -99.99
    assert taken(bind(table, missing=[0.5], drop_incomplete=True))["Food"] == [1.5, -2.5, 3.5]
    losses = [-999, 400, -999, -850, 2000, -300]
    assert taken(bind(None, rows=losses)) == {"0": losses}


ROWS = "2024-01-02,1.5,2.5,3.5,4.5\n2024-01-03,5.5,6.5,7.5,8.5\n"
JOINED = ["Close A", "Close B", "Open A", "Open B"]
HEADERS = {
    "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n": JOINED,
    ",Close,Close,Open,Open\n,A,B,A,B\nDate,,,,\n": JOINED,
    "Price,Close,Close,Open,Open\n\nTicker,A,B,A,B\n,,,,\nDate,,,,\n": JOINED,
    ",Close,,Open,\nDate,A,B,A,B\n": JOINED,
    "Date,Close,Close,Open,Open\n,A,B,A,B\n": JOINED,
    "Price,Close,Close,Close,Close\nTicker,A,B,C,D\nDate,,,,\n": list("ABCD"),
    "Price,Close,Close,Close,Close\nTicker,7203,6758,9984,8306\nDate,,,,\n": [
        "7203",
        "6758",
        "9984",
        "8306",
    ],
    "Price,Close,High,Low,Open\nTicker,A,A,A,A\nDate,,,,\n": ["Close", "High", "Low", "Open"],
    ",Tech,,Banks,\nDate,A,B,C,D\n": list("ABCD"),
    "Date,A,B,C,D\n-,-,-,-,-\n": list("ABCD"),
    "Date,A,B,C,D\n,-,-,-,-\n": list("ABCD"),
    "```csv\nDate,A,B,C,D\n": list("ABCD"),
}


@pytest.mark.parametrize("header", HEADERS)
def test_a_header(header):
    found = scenarios(header + ROWS + "```\n" * header.startswith("`"))
    assert found == {name: [1.5 + at, 5.5 + at] for at, name in enumerate(HEADERS[header])}


def test_a_markdown_table():
    text = "```\n| A | B |\n|---|--:|\n| 1.5 | 2 |\n| 3.5 | 4 |\n```\n"
    assert scenarios(text) == {"A": [1.5, 3.5], "B": [2, 4]}


def test_dashes_beside_a_date_are_missing_values():
    assert "Row 2" in refused(scenarios, "Date,A,B,C,D\n2024-01-01,-,-,-,-\n" + ROWS)


def test_a_pattern_takes_columns_in_the_order_of_the_file():
    table = read("wind_2,price [1],wind_1\n1.5,2.5,3.5\n")
    assert list(taken(bind(table, {"r": {"columns": "wind_*"}}))) == ["wind_2", "wind_1"]
    assert list(taken(bind(table, {"r": {"columns": "* [?]"}}))) == ["price [1]"]
    assert "No column fits" in refused(bind, table, {"r": {"columns": "sun*"}})


LONG = PRICES.melt(var_name="ticker", value_name="close", ignore_index=False)
PIVOT = {"index": "Date", "columns": "ticker", "values": "close"}


@pytest.mark.parametrize("load", [table_from, lambda frame: read(frame.to_csv())])
def test_prices_in_rows_or_in_a_long_table(load):
    turned = load(PRICES[::-1].T.rename_axis("ticker"))
    assert taken(bind(turned, transpose=True, returns="simple")) == RETURNS
    assert taken(bind(load(LONG[::-1]), pivot=PIVOT, returns="simple")) == RETURNS
    assert "drop_incomplete" in refused(bind, load(LONG[1:]), pivot=PIVOT)
    assert taken(bind(load(LONG[1:]), pivot=PIVOT, drop_incomplete=True)) == columns(PRICES[1:])
    assert "both hold Date" in refused(bind, load(LONG.iloc[[0, 1, 0]]), pivot=PIVOT)
    assert "`pivot`" in refused(bind, load(LONG), returns="simple")


def test_a_pivot_sorts_numbered_columns():
    table = read("scenario,hour,price\n1,10,0.5\n1,2,1.5\n2,2,2.5\n2,10,3.5\n")
    bound = bind(table, pivot={"index": "scenario", "columns": "hour", "values": "price"})
    assert list(taken(bound).items()) == [("2", [1.5, 2.5]), ("10", [0.5, 3.5])]


def stored(folder, text, *, labels):
    folder.mkdir()
    (folder / "upload").write_text(text)
    import_table(folder / "upload", folder / "table")
    if not labels:
        manifest = json.loads((folder / "table/table.json").read_text())
        del manifest["texts"], manifest["index"]
        (folder / "table/table.json").write_text(json.dumps(manifest))
        (folder / "table/texts.parquet").unlink()
    return open_table(folder / "table")


def test_a_dataset_stored_without_labels_is_matched_by_position(tmp_path):
    text, warnings = ",B,A\nB,2.5,0.5\nA,0.5,1.5\n", []
    tables = {name: stored(tmp_path / name, text, labels=name == "new") for name in ("old", "new")}
    old, new = (sheet.whole() for sheet in make_data({}, tables, (), warnings).values())
    assert old.array.tolist() == new.array.tolist() == [[2.5, 0.5], [0.5, 1.5]]
    assert [axis.labels for axis in (*old.axes, *new.axes)] == [None, None, ("B", "A"), ("B", "A")]
    assert len(warnings) == 1 and "data.old" in warnings[0]
    prices = stored(tmp_path / "prices", PRICES.to_csv(), labels=False)
    assert "Upload the file again" in refused(bind, prices, returns="simple")
    assert taken(bind(prices)) == columns(PRICES)
    assert (
        taken(
            bind(stored(tmp_path / "again", PRICES[::-1].to_csv(), labels=True), returns="simple")
        )
        == RETURNS
    )
