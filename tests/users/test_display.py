"""Reports, frames, figures and files show the answer's own figures, and labels stay text."""

import csv
import io
import json
import pickle
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tailbound
from tailbound.display import records
from tailbound.display.files import as_csv
from tailbound.display.html import as_page
from tailbound.display.layout import number
from tailbound.display.progress import describe
from tailbound.examples import FOLDER
from tailbound.results import Constraint, Progress

LABELS = [
    "=1+1",
    " @SUM(A1)",
    "-2+3",
    "</script><img src=x>",
    "[bold]A[/red]",
    "\x1b[2Jwiped",
    'Société, "G"',
    "+cmd",
]


@pytest.fixture(scope="module")
def frontier():
    table = pd.read_csv(FOLDER / "returns.csv", index_col="Date")
    frontier = tailbound.sweep(FOLDER / "portfolio.yaml", "limit", [0.001, 0.02], scenarios=table)
    for point in frontier.points:
        point.result.labels["w"] = LABELS
    return frontier


@pytest.fixture
def result(frontier):
    return frontier.points[1].result.model_copy(deep=True)


@pytest.fixture(params=["result", "infeasible", "plan", "frontier"])
def answer(request, result, frontier):
    choices = {"result": result, "plan": result.plan, "frontier": frontier}
    return choices.get(request.param, frontier.points[0].result)


SHOW_UNPICKLED = """
import json, pickle, sys
print(json.dumps([
    [repr(each), str(each), each._repr_html_(), each.plot().to_json(), each.to_frame().to_csv()]
    for each in pickle.load(sys.stdin.buffer)
]))
"""


def test_answers_are_shown_in_a_process_that_only_unpickles_them(result, frontier):
    answers = [result, result.plan, frontier]
    ended = subprocess.run(
        [sys.executable, "-c", SHOW_UNPICKLED], input=pickle.dumps(answers), capture_output=True
    )
    assert ended.returncode == 0, ended.stderr.decode()
    assert json.loads(ended.stdout) == [
        [repr(each), str(each), each._repr_html_(), each.plot().to_json(), each.to_frame().to_csv()]
        for each in answers
    ]


def tags_of(page):
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    return tags


def test_text_shows_the_figures_and_the_labels_as_they_are(result):
    text = str(result)
    assert text == repr(result) and text.startswith("optimal")
    assert f"{result.objective.value:.7g}" in text and "binding" in text
    assert "[bold]A[/red]" in text and "\x1b" not in text


def test_a_point_that_is_no_answer_is_not_called_one(frontier):
    infeasible = frontier.points[0].result
    assert "not a certified answer" in str(infeasible) and "violated" in str(infeasible)
    assert "not a certified answer" in infeasible.plot().layout.title.text
    assert frontier.to_frame().iloc[0, 2:].isna().all()


def test_html_holds_no_label_as_markup_and_links_to_nothing(answer):
    for page in (answer._repr_html_(), as_page(answer, LABELS[3])):
        tags = tags_of(page)
        assert "table" in dict(tags) and "img" not in dict(tags)
        assert not any(
            each.get("src") or each.get("href", "data:,") != "data:," for _, each in tags
        )
    assert "<img" not in json.dumps(json.loads(answer.plot().to_json()))


def test_csv_has_no_formula_and_keeps_every_digit(result):
    text = as_csv(result).removeprefix("\ufeff")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [row["label"].removeprefix("'") for row in rows] == LABELS
    assert not any(row["label"].strip().startswith(tuple("=+-@")) for row in rows)
    assert [float(row["value"]) for row in rows] == result.variables["w"]


def test_frames_are_pandas_or_else_polars(answer, monkeypatch):
    first = answer.to_frame()
    monkeypatch.setattr(records, "find_spec", lambda name: None)
    second = answer.to_frame()
    assert isinstance(first, pd.DataFrame) and isinstance(second, pl.DataFrame) and len(first)
    assert json.loads(first.to_json(orient="values")) == json.loads(
        pd.DataFrame(second.to_dict(as_series=False)).to_json(orient="values")
    )


def test_the_plot_marks_var_and_cvar(result):
    (term,) = (term for term in result.risk_terms if term.cvar is not None)
    figure = result.plot()
    assert list(figure.data[0].y) == result.variables["w"]
    assert [line.x0 for line in figure.layout.shapes] == [term.var, term.cvar]


def test_long_tables_keep_the_rows_that_matter(result):
    values = np.full(5000, -1.0)
    values[[1234, 4321]] = 0, 1
    figures = {"value": list(values), "upper": list(values), "tolerance": [1e-6] * 5000}
    result.constraints = {"line": Constraint(**figures, multiplier=None)}
    result.variables, result.labels = {"x": list(values + 1)}, {}
    text = str(result)
    assert len(text.splitlines()) < 100 and "of 5,000" in text
    assert "line[1234] binding" in " ".join(text.split()) and "line[4321] violated" in " ".join(
        text.split()
    )
    assert len(result.to_frame()) == len(result.to_frame("constraints")) == 5000


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (None, "–"),
        (-0.0, "0"),
        (1_355_959_625, "1,355,959,625"),
        (10**30, "1e+30"),
        (22044682.3, "22,044,682"),
        (-1.5e-9, "-1.5e-09"),
    ],
)
def test_numbers(value, text):
    assert number(value) == text


def test_progress_tells_the_gap_the_violation_and_the_time_left():
    progress = Progress(fraction=0.5, phase="chains", gap=0.012, violation=0, seconds_left=600)
    assert describe(progress) == " 50% chains, gap 0.012, violation 0, 10 min left"
