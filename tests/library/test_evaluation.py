"""A decision's figures beside NumPy's, and its standard errors beside the spread of its figures."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import tailbound
from random_models import KINDS, RandomModel
from random_problems import cvar
from random_risks import drawdowns, evar, variance
from tailbound.evaluation import cases
from tailbound.examples import FOLDER, catalogue

RNG = np.random.default_rng(5)
TABLE = pd.DataFrame(0.2 + RNG.standard_normal((300, 3)), columns=["a", "b", "c"])
W = np.array([0.5, 0.3, 0.2])
STOCK = {
    "variables": {"stock": {"lower": 0}},
    "random": {"demand": {"column": "d"}},
    "recourse": {
        "sales": {
            "variables": {"sold": {"lower": 0}, "bought": {"lower": 0, "upper": 3}},
            "maximize": "5 * sold - 7 * bought",
            "subject_to": {"held": "sold <= stock + bought", "met": "sold == demand"},
        }
    },
    "minimize": "2 * stock + cvar(-sales, 0.5)",
}


def portfolio(objective, **more):
    variables = {"w": {"like": "r", "lower": 0, "sum": 1}}
    random = {"r": {"columns": "all"}} | more.pop("random", {})
    define = {"gain": "r @ w"} | more.pop("define", {})
    return {
        "variables": variables,
        "random": random,
        "define": define,
        "minimize": objective,
    } | more


def judged(objective, table=TABLE, point=W, asked=(), **more):
    problem = portfolio(objective, **more)
    return tailbound.evaluate(problem, {"w": point}, scenarios=table, **dict(asked))


def deviation(g, p):
    return variance(g, p) ** 0.5


TRUTHS = {
    "mean(gain)": lambda g, p: p @ g,
    "mean(r) @ w": lambda g, p: p @ g,
    "cvar(-gain, 0.9)": lambda g, p: cvar(-g, 0.9, p),
    "worst(-gain)": lambda g, p: -g.min(),
    "evar(-gain, 0.8)": lambda g, p: evar(-g, 0.8, p),
    "entropic(-gain, 2)": lambda g, p: special.logsumexp(-2 * g, b=p) / 2,
    "variance(gain)": variance,
    "rms(gain)": lambda g, p: (p @ g**2) ** 0.5,
    "cdar(-gain, 0.9)": lambda g, p: cvar(drawdowns(-g), 0.9, p),
    "-mean(gain) / std(gain)": lambda g, p: -(p @ g) / deviation(g, p),
    "square(pos(cvar(-gain, 0.9))) + abs(mean(gain) - 1)": lambda g, p: (
        cvar(-g, 0.9, p) ** 2 + abs(p @ g - 1)
    ),
    "mean(pos(mean(gain) - gain))": lambda g, p: p @ (p @ g - g).clip(0),
    "-cvar(gain * gain, 0.5)": lambda g, p: -cvar(g * g, 0.5, p),  # which no solve would take
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("objective", TRUTHS)
def test_every_term_and_function_of_terms(objective, weighted):
    p = (
        np.random.default_rng(1).random(300) * (np.arange(300) % 7 > 0)
        if weighted
        else np.ones(300)
    )
    table = TABLE.assign(p=p / p.sum())
    found = judged(objective, table, scenarios={"probability": "p"})
    truth = TRUTHS[objective](TABLE.to_numpy()[p > 0] @ W, p[p > 0] / p.sum())
    assert found.objective.value == approx(truth, rel=1e-7)
    assert (found.objective.standard_error is None) == ("worst" in objective)
    assert list(found.to_frame()["gain"]) == approx(TABLE @ W)


@pytest.mark.parametrize("starter", catalogue(), ids=lambda each: each.name)
def test_an_answer_has_its_own_figures_on_its_own_data(starter):
    result = tailbound.solve(path := FOLDER / f"{starter.name}.yaml")
    found = tailbound.evaluate(path, result, samples=20_000)
    noise = 4 * found.objective.standard_error * (found.basis == "samples")
    assert found.objective.value == approx(result.objective.value, rel=1e-8, abs=noise + 1e-9)
    for name, own in result.constraints.items() if found.basis != "samples" else ():
        assert found.constraints[name].holds and found.constraints[name].labels == own.labels
        assert np.array(found.constraints[name].value) == approx(np.array(own.value), abs=1e-6)
    assert all(found.defined[name] == approx(own) for name, own in result.defined.items())


@pytest.mark.parametrize("kind", KINDS)
def test_random_models_at_random_points(kind):
    for seed in range(12):
        model, rng = RandomModel(seed, kind), np.random.default_rng(seed)
        point = {
            "X": rng.random((model.data["m"], model.data["n"])),
            "y": rng.random(model.data["n"]),
        }
        found = tailbound.evaluate(model.document(), point, workers=1).objective.value
        assert found == approx(model.value(model.objective, point)), seed


@pytest.mark.parametrize(
    ("objective", "further"),
    [
        ("cvar(-gain, 0.8) - 3 * mean(r) @ w", None),
        ("mean(gain) / std(gain)", None),
        ("rms(pos(mean(gain) - gain))", None),
        ("cvar(-gain * sum(k), 0.8)", "table"),
        ("cvar(-gain * k, 0.8) + mean(gain)", {"distribution": "gamma", "a": 4, "scale": 0.25}),
    ],
)
def test_a_standard_error_is_the_spread_over_other_tables(objective, further):
    def once(seed):
        rng = np.random.default_rng(seed)
        k = rng.gamma(4, 0.25, (30, 1)) if further == "table" else further
        asked = {"samples": 400, "seed": seed, "rows": 0, "workers": 1}
        table, random = 0.2 + rng.standard_normal((200, 3)), {} if k is None else {"k": k}
        return judged(objective, table, asked=asked, random=random).objective

    found = [once(seed) for seed in range(100)]
    spread = np.std([each.value for each in found])
    assert np.mean([each.standard_error for each in found]) == approx(spread, rel=0.2)


def test_listed_outcomes_are_exact():
    problem = {
        "variables": {"x": {}},
        "random": {
            "a": {"values": [1, 2], "probabilities": [0.25, 0.75]},
            "b": {"values": [0, 10]},
        },
        "define": {"cost": "a * x + b"},
        "minimize": "cvar(cost, 0.5) + worst(a * x)",
    }
    found = tailbound.evaluate(problem, {"x": 2})
    assert (found.objective.value, found.objective.standard_error) == (13.5 + 4, 0)
    rows = found.to_frame()[["probability", "a", "b", "cost"]].to_numpy().tolist()
    assert sorted(rows) == [
        [1 / 8, 1, 0, 2],
        [1 / 8, 1, 10, 12],
        [3 / 8, 2, 0, 4],
        [3 / 8, 2, 10, 14],
    ]


@pytest.mark.parametrize(
    "source",
    [{"distribution": "normal", "size": 2}, lambda rng, count: rng.normal(size=(count, 2))],
)
def test_fresh_samples_depend_on_the_seed_alone(source, monkeypatch):
    problem = {"variables": {"x": {"size": 2}}, "random": {"z": source}}
    problem["minimize"] = "sum(cvar(z * x, 0.9)) + std(z @ x)"

    def at(**given):
        return tailbound.evaluate(problem, {"x": [3, 4]}, samples=30_000, rows=10, **given)

    first, truth = at(), 7 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1 + 5
    assert abs(first.objective.value - truth) < 3 * first.objective.standard_error < 0.4
    assert (first.basis, first.count, len(first.to_frame())) == ("samples", 30_000, 10)
    assert at(seed=1).objective != first.objective
    monkeypatch.setattr(cases, "LOCAL_CELLS", 0)
    monkeypatch.setattr(cases, "BATCH_CELLS", 1)
    assert at(workers=3) == first


def test_constraints_say_which_rows_fail_and_how_often():
    limits = {"each": "-1 <= mean(r * w) <= 0.05", "risk": "cvar(-gain, 0.9) <= 5"}
    found = judged("mean(gain)", subject_to=limits | {"whole": "sum(w) / 3 == 1 / 3"})
    each, parts = found.constraints["each"], TABLE * W
    assert each.value == approx(parts.mean() - 0.05) and each.labels == ["a", "b", "c"]
    assert each.standard_error == approx(parts.sem()) and each.exceedance == approx(
        (parts > 0.05).mean()
    )
    assert [c.holds for c in found.constraints.values()] == [False, True, True]
    assert "The limit each[a] fails here" in str(found) and "limit risk" not in str(found)


def test_a_matrix_is_matched_by_both_labels():
    result = tailbound.solve(path := FOLDER / "transport.yaml")
    frame = pd.DataFrame(
        result.variables["flow"], result.labels["flow"], result.column_labels["flow"]
    )
    found = tailbound.evaluate(path, {"flow": frame.iloc[::-1, ::-1]})
    assert found.objective.value == approx(result.objective.value) and found.count == 1200


def test_a_result_chooses_the_columns_of_another_table():
    problem = portfolio("cvar(-gain, 0.9) + fee @ w", data={"fee": [0.3, 0, 0.1]})
    result = tailbound.solve(problem, scenarios=TABLE)
    shuffled = TABLE[["c", "a", "b"]].assign(newcomer=1.5)
    for table in (shuffled, TABLE.to_numpy()):
        found = tailbound.evaluate(problem, result, scenarios=table)
        assert found.objective.value == approx(result.objective.value)


@pytest.mark.parametrize(
    ("point", "path", "words"),
    [
        ({"v": W}, "point.v", "no such variable"),
        ({}, "point.w", "is missing"),
        ({"w": [0.5, 0.5]}, "point.w", "has 2 values, but here the variable has 3"),
        ({"w": {"a": 0.5, "b": 0.5}}, "point.w", "no value for 'c'"),
        ({"w": {"a": 0.5, "b": 0.2, "c": 0.2, "d": 0.1}}, "point.w", "a value for 'd'"),
        ({"w": [0.5, np.nan, 0.5]}, "point.w", "finite"),
        ({"w": [[1, 2], [3]]}, "point.w", "same length"),
        ([0.5, 0.3, 0.2], "point", "not a list"),
        ("absent.json", "point", "Cannot read"),
    ],
)
def test_a_point_that_does_not_fit_is_refused(point, path, words):
    with pytest.raises(tailbound.InvalidInput, match=words) as caught:
        tailbound.evaluate(portfolio("mean(gain)"), point, scenarios=TABLE)
    assert caught.value.errors[0].path == path


def test_what_is_amiss_gets_a_warning_and_no_false_figure():
    found = judged("-mean(log(gain))", point=[2, -0.5, 0])
    assert found.objective.value is None and len(found.warnings) == 3
    assert all(words in str(found.warnings) for words in ("bounds at 'b'", "up to 1.5", "domain"))
    assert "is not used" in judged("mean(gain)", random={"r": {"values": [[1, 2, 3]]}}).warnings[0]
    assert judged("cvar(-gain, 0.999)").objective.standard_error is None


def test_holdout_keeps_the_latest_returns_out_of_the_solve():
    prices = pd.read_csv(FOLDER / "prices.csv", index_col=0).sort_index()
    returns = prices.pct_change().dropna()
    held = tailbound.solve(FOLDER / "rebalance.yaml", holdout=0.2)
    weights = pd.Series(held.variables["w"], held.labels["w"])
    for figure, rows in (
        (held.objective, returns[:-100]),
        (held.holdout.objective, returns[-100:]),
    ):
        assert figure.value == approx(
            cvar(-(rows @ weights).to_numpy(), 0.95, np.full(len(rows), 1 / len(rows)))
        )
    assert list(held.holdout.to_frame()["Date"]) == list(returns.index[-100:])
    assert tailbound.Result.model_validate_json(held.model_dump_json()) == held


def test_the_report_says_when_a_limit_fails_on_the_held_out_rows():
    table = pd.concat([TABLE, 3 * TABLE[:100]], ignore_index=True)
    problem = portfolio("-mean(gain)", subject_to={"risk": "cvar(-gain, 0.9) <= limit"})
    problem["data"] = {"limit": 1}
    text = " ".join(str(tailbound.solve(problem, scenarios=table, holdout=0.25)).split())
    assert "violation of risk fails 0 " in text and "limit risk fails on the held-out rows" in text
    frontier = tailbound.sweep(problem, "limit", [0, 1, 9], scenarios=table, holdout=0.25)
    assert list(frontier.to_frame()["failing"]) == ["", "risk", ""]


@pytest.mark.parametrize(
    ("share", "words"), [(20, "fraction"), (1e-4, "none to hold"), (0.9999, "none to fit")]
)
def test_a_holdout_that_leaves_no_rows_is_refused(share, words):
    with pytest.raises(tailbound.InvalidInput, match=words):
        tailbound.solve(portfolio("mean(gain)"), scenarios=TABLE, holdout=share)


def test_a_second_stage_is_decided_in_each_scenario():
    demand = pd.DataFrame({"d": [2.0, 4, 6, 7]})
    found = tailbound.evaluate(STOCK, {"stock": 5}, scenarios=demand)
    frame, stage = found.to_frame(), found.recourse["sales"]
    assert list(frame["sales.bought"]) == approx([0, 0, 1, 2])
    assert list(frame["sales"]) == approx([10, 20, 23, 21])
    assert (stage.mean, stage.tail_mean, found.objective.value) == approx((18.5, 15, 10 - 15))
    assert (stage.variables["sold"], stage.tail_variables["sold"]) == approx((4.75, 3))
    short = tailbound.evaluate(STOCK, {"stock": 3.5}, scenarios=demand)
    assert short.objective.value is None and short.no_recourse == {"sales": 0.25}
    assert "no feasible second stage in 1 of 4" in short.warnings[0]
