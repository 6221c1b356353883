"""Where two labelled things meet they are matched by label, whatever form the data has."""

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import tailbound
from input.reading import refused, workbook
from tailbound.inputs import gather
from tailbound.problem.expressions.program import Program
from tailbound.runs import Loaded

NAMES = ["GE", "AAPL", "XOM", "NA"]
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0.001, 0.02, (400, 4)), columns=NAMES)
ASSETS = pd.DataFrame(
    {
        "sector": ["Tech", "Banks", "Industry", "Industry", "Mining"],
        "cap": [0.5, 0.3, 0.4, 0.6, np.nan],
        "held": [0.4, 0.1, 0.3, 0.2, 0.0],
    },
    index=pd.Index(["AAPL", "NA", "GE", "XOM", "ZZZ"], name="ticker"),
)
CAP, HELD = (ASSETS.loc[NAMES, column].to_numpy() for column in ("cap", "held"))
COVARIANCE = RETURNS.assign(ZZZ=RETURNS.GE**2).cov()
S, W = RETURNS.cov().to_numpy(), np.array([0.1, 0.2, 0.3, 0.4])
DATA = {"assets": ASSETS, "S": COVARIANCE.iloc[::-1, [2, 0, 4, 1, 3]], "held": ASSETS.held}
BASE = {
    "variables": {"w": {"like": "r", "lower": 0, "sum": 1}},
    "random": {"r": {"columns": "all"}},
    "minimize": "cvar(-r @ w, 0.9)",
}


def built(scenarios=RETURNS, **parts):
    return Loaded(gather(BASE | {"data": DATA} | parts, scenarios))._build({})


def value(text, **parts):
    """At w = W, and with no warning."""
    problem = built(define={"it": text}, **parts)
    assert problem.warnings == []
    node = problem.functions.defined["it"].node
    return Program([node]).forward(W[None])[node].reshape(node.shape)


EXPRESSIONS = {
    "assets.cap @ w": CAP @ W,
    'w * assets["cap"]': CAP * W,
    "norm(w - held, 1)": np.abs(W - HELD).sum(),
    "maximum(held, 0.15, w)": np.maximum(np.maximum(HELD, 0.15), W),
    "(2 * assets.cap - held + 1) @ w": (2 * CAP - HELD + 1) @ W,
    "w @ S @ w": W @ S @ W,
    "w @ (2 * (S @ w))": 2 * W @ S @ W,
    "(w - held) @ S @ (w - held)": (W - HELD) @ S @ (W - HELD),
    "quad_form(w - held, 252 * S)": 252 * (W - HELD) @ S @ (W - HELD),
    "mean(r) @ held": RETURNS.mean().to_numpy() @ HELD,
    "groups(assets.sector) @ w": [0.4, 0.4, 0.2],
    "w @ groups(assets.sector).T": [0.4, 0.4, 0.2],
    "(groups(assets.sector) @ (w - held))['Tech']": -0.2,
    'w["AAPL"] + w.XOM': 0.5,
    'w[["NA", "GE"]] - held': [0.3, -0.2],
    'assets.cap["XOM"] + held["GE"]': 0.9,
    'S["GE", "XOM"]': S[0, 2],
    'w @ assets[["held", "cap"]]': [HELD @ W, CAP @ W],
    "w[1:] - w[:-1]": [0.1, 0.1, 0.1],
    "w[:2] - held": W[:2] - HELD[:2],
    "w - [1, 2, 3, 4] - held": W - [1, 2, 3, 4] - HELD,
}


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_an_expression(text):
    assert value(text) == approx(EXPRESSIONS[text])


def saved(folder, content):
    (folder / "held").write_bytes(content.encode() if isinstance(content, str) else content)
    return {"file": str(folder / "held")}


FORMS = {
    "series": lambda _: ASSETS.held,
    "one-column frame": lambda _: ASSETS[["held"]],
    "frame with a label column": lambda _: ASSETS.held.reset_index(),
    "polars": lambda _: pl.from_pandas(ASSETS.held.reset_index()),
    "mapping": lambda _: ASSETS.held.to_dict(),
    "lower case": lambda _: ASSETS.held.rename(str.lower),
    "with a suffix": lambda _: ASSETS.held.rename("{} US Equity".format),
    "file": lambda at: saved(at, ASSETS.held.to_csv()),
    "no header": lambda at: saved(at, ASSETS.held.to_csv(header=False)),
    "one row": lambda at: saved(at, ASSETS[["held"]].T.to_csv(index=False)),
    "names first": lambda at: saved(
        at, ASSETS.assign(name=list("abcde")).reset_index()[["name", "ticker", "held"]].to_csv()
    ),
    "parquet": lambda at: saved(at, ASSETS[["held"]].to_parquet()),
    "workbook": lambda at: saved(at, workbook({"a": [["", "held"], *ASSETS.held.items()]})),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_vector_in_any_form(form, tmp_path):
    data = {"held": FORMS[form](tmp_path)}
    assert value("w - held", data=data) == approx(W - HELD)
    assert value("held @ w", data=data) == approx(W @ HELD)
    bounded = built(data=data, variables={"w": {"like": "r", "lower": "-held"}})
    assert bounded.domain.lower == approx(-HELD)


def test_tickers_that_are_numbers(tmp_path):
    returns = RETURNS.set_axis(["0700", "9988", "0005", "1299"], axis=1)
    source = saved(tmp_path, "ticker,held\n0005,0.3\n0700,0.1\n1299,0.4\n9988,0.2\n")
    assert value("w - held", scenarios=returns, data={"held": source}) == approx(0)


def test_a_joined_header_meets_plain_tickers():
    assert value("w @ held", scenarios=RETURNS.add_prefix("Close ")) == approx(W @ HELD)


def test_a_header_alone_labels_both_sides_of_a_covariance():
    data = {"S": pl.from_pandas(COVARIANCE.iloc[::-1, ::-1])}
    assert value("w @ S @ w", data=data) == approx(W @ S @ W)


def test_groups_from_a_mapping_or_a_file_with_no_numbers(tmp_path):
    for sector in (ASSETS.sector.to_dict(), ASSETS.sector, saved(tmp_path, ASSETS.sector.to_csv())):
        assert value("groups(sector) @ w", data={"sector": sector}) == approx([0.4, 0.4, 0.2])


@pytest.mark.parametrize(
    "upper", ["assets.cap", "limit", ASSETS.cap.dropna(), dict(zip(NAMES, CAP, strict=True))]
)
def test_bounds_and_sums_from_data(upper):
    entry = {"like": "r", "upper": upper, "sum": "sum(held) / 2", "start": "held"}
    problem = built(variables={"w": entry}, define={"limit": "1 * assets.cap"})
    (variable,) = problem.domain.variables
    assert [*variable.upper, variable.total, *variable.start] == approx([*CAP, 0.5, *HELD])


@pytest.mark.parametrize(
    "given", [{"mean": "mu", "cov": "S"}, {"mean": RETURNS.mean(), "cov": DATA["S"]}]
)
def test_the_parameters_of_a_distribution(given):
    random = {"r": {"distribution": "multivariate_normal", **given}}
    problem = built(None, random=random, data=DATA | {"mu": RETURNS.mean()})
    (law,) = problem.as_written.sources
    assert law.factor.T @ law.factor == approx(S)
    assert problem.domain.variables[0].labels == NAMES


def test_labels_that_share_nothing_are_matched_by_position_with_a_warning():
    problem = built(data={"c": dict(zip("abcd", W, strict=True))}, minimize="c @ w")
    assert "by position" in problem.warnings[0]
    assert built(RETURNS.to_numpy(), data={"c": RETURNS.mean()}, minimize="c @ w").warnings == []


def limit(text):
    return {"subject_to": {"c": text}}


SHORT = {"held": ASSETS.held.rename({"AAPL": "APPL"})}
PLAIN = {"variables": {"w": {"size": 4, "lower": 0, "sum": 1}}, "data": {"a": ASSETS.held[:4]}}
MISTAKES = [  # the problem, the words of its refusal, and the problem once the advice is followed
    (
        limit("w <= held") | {"data": SHORT},
        "'AAPL' in 'held', which 'w' has. Did you mean 'APPL'",
        {"data": DATA},
    ),
    (limit('w["APPL"] >= 0'), "Did you mean 'AAPL'", limit('w["AAPL"] >= 0')),
    (limit("w[AAPL] >= 0"), 'needs quotes: ["AAPL"]', limit('w["AAPL"] >= 0')),
    (limit("w <= assets.caps"), "Did you mean 'cap'", limit("w <= assets.cap")),
    (
        limit("sum(w) <= sum(assets.cap)"),
        "Row 5 ('ZZZ') has no number",
        {"data": {"assets": ASSETS.fillna(1)}},
    ),
    (
        limit("w <= a") | {"data": {"a": ASSETS.held.iloc[[0, 0, 1, 2, 3]]}},
        "'AAPL' 2 times",
        {"data": {"a": ASSETS.held}},
    ),
    (
        limit("groups(assets.sector) @ w <= a") | {"data": DATA | {"a": {"Tech": 1, "Banks": 1}}},
        "no label 'Industry'",
        {"data": DATA | {"a": {"Tech": 1, "Banks": 1, "Industry": 1}}},
    ),
    (
        PLAIN | limit("w <= a"),
        "different orders. Give it their labels: `like`",
        {"variables": BASE["variables"]},
    ),
    (limit("0 <= w >= 1"), "low <= x <= high", limit("0 <= w <= 1")),
    (limit("0.1 <= norm(w) <= 1"), "not a convex constraint", limit("norm(w) <= 1")),
    (
        {"variables": {"w": {"like": "r", "upper": "assets"}}},
        "Pick a column",
        {"variables": {"w": {"like": "r", "upper": "assets.cap"}}},
    ),
    (
        {"variables": {"w": {"like": "r", "upper": "t"}, "t": {}}},
        "under subject_to",
        {"variables": {"w": {"like": "r"}, "t": {}}} | limit("w <= t"),
    ),
]


@pytest.mark.parametrize(("parts", "words", "mend"), MISTAKES)
def test_a_mistake_and_its_mend(parts, words, mend):
    assert words in refused(built, **parts)
    assert built(**parts | mend).warnings == []


def test_a_solve_with_its_labelled_result_here_and_on_a_server(server, tmp_path):
    problem = BASE | {
        "variables": {"w": {"like": "r", "lower": 0, "upper": "assets.cap", "sum": 1}},
        "define": {
            "exposure": "groups(assets.sector) @ w",
            "tail": "cvar(-r @ w, 0.5)",
            "gain": "r @ w",
        },
        "subject_to": {"sectors": "0.42 >= exposure >= 0.27", "moved": "norm(w - held, 1) <= 0.5"},
    }
    w, u = cp.Variable(4, bounds=[0, CAP]), cp.Variable()
    exposure = cp.hstack([w[3], w[0] + w[2], w[1]])
    limits = [exposure >= 0.27, exposure <= 0.42, cp.sum(w) == 1, cp.norm1(w - HELD) <= 0.5]
    best = cp.Problem(cp.Minimize(u + cp.mean(cp.pos(-RETURNS.values @ w - u)) / 0.1), limits)
    best.solve(cp.CLARABEL)
    prices = pd.concat([RETURNS[:1] * 0, RETURNS]).add(1).cumprod()
    prices = prices.set_index(pd.bdate_range("2024-01-01", periods=401))[::-1]
    problem |= {"scenarios": {"returns": "simple"}, "options": {"relative_tolerance": 1e-6}}
    given = {
        "scenarios": prices,
        "data": {"assets": saved(tmp_path, ASSETS.to_csv()), "held": ASSETS.held},
    }
    with tailbound.Client(server.url) as client:
        results = [tailbound.solve(problem, **given), client.submit(problem, **given).result()]
    for result in results:
        assert (result.status, result.warnings) == ("optimal", [])
        assert result.objective.value == approx(best.value, rel=1e-5)
        sectors = result.constraints["sectors"]
        assert sectors.labels == result.defined_labels["exposure"] == ["Banks", "Industry", "Tech"]
        assert sectors.value == approx(
            np.maximum(0.27 - exposure.value, exposure.value - 0.42), abs=1e-4
        )
        assert sectors.multiplier == approx(limits[0].dual_value + limits[1].dual_value, abs=1e-4)
        losses = np.sort(-RETURNS.values @ result.variables["w"])
        assert result.defined == {
            "exposure": approx(exposure.value, abs=1e-4),
            "tail": approx(losses[200:].mean()),
        }
        assert "sectors[Tech]" in str(result)


def test_a_conflict_names_a_two_sided_constraint_as_it_was_written():
    result = tailbound.solve(BASE | limit("0.3 <= w <= 0.9"), scenarios=RETURNS)
    assert (result.status, result.conflict) == ("infeasible", ["c"])


def test_a_certified_answer_without_a_plan_has_no_warning():
    result = tailbound.solve({"variables": {"x": {}}, "minimize": "abs(x - 1) + 1"})
    assert (result.status, result.plan, result.warnings) == ("optimal", None, [])
