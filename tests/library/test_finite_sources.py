"""Listed values and tables of their own: exact term by term, and never multiplied out."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import tailbound
from random_models import RandomModel
from random_problems import cvar
from solving import build, solve
from tailbound.problem.exact.outcomes import _side_by_side

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:tailbound")


@pytest.mark.parametrize("seed", range(25))
def test_a_random_model(seed):
    case = RandomModel(seed, "finite")
    status, optimum = case.reference()
    result = solve(case.document(), time_limit=60)
    assert case.faults(result, status, optimum) == []
    assert result.status == status or status == "unsure"


@pytest.mark.parametrize("seed", range(10))
def test_rows_keep_the_law_of_each_group(seed):
    rng = np.random.default_rng(seed)
    laws = [np.ones(6), np.ones(900), 10 ** rng.uniform(-30, 0, 50), rng.random(rng.integers(1, 9))]
    laws = [law / law.sum() for law in laws]
    chances, places = _side_by_side(laws)
    assert len(chances) <= sum(map(len, laws)) - 6 and chances.min() > 0
    for law, place in zip(laws, places, strict=True):
        assert np.bincount(place, chances) == approx(law, rel=1e-12, abs=0)


RNG = np.random.default_rng(0)
TARGET, ORGAN = 1 + RNG.random((1500, 4)), RNG.random((1100, 4)) ** [1, 2, 3, 4]
DOSE = {
    "variables": {"x": {"like": "target", "lower": 0, "upper": 60}},
    "define": {"typical": "mean(square(organ @ x))"},
    "minimize": "cvar(organ @ x, 0.9)",
    "subject_to": {"cold": "cvar(-target @ x, 0.95) <= -57"},
}


@pytest.fixture(scope="module")
def best_dose():
    x = cp.Variable(4, bounds=[0, 60])
    cold = cp.cvar(-TARGET @ x, 0.95) <= -57
    return cp.Problem(cp.Minimize(cp.cvar(ORGAN @ x, 0.9)), [cold]).solve(cp.CLARABEL)


def test_tables_in_separate_terms_are_not_multiplied_out(tmp_path, best_dose):
    pd.DataFrame(TARGET, columns=list("abcd")).to_csv(tmp_path / "target.csv", index=False)
    organ = pd.DataFrame(ORGAN, columns=list("abcd"))[list("dbca")]
    random = {"target": {"file": tmp_path / "target.csv"}, "organ": organ}
    result = tailbound.solve(DOSE, random=random, relative_tolerance=1e-7)
    assert (result.status, result.certificate.kind) == ("optimal", "exact")
    assert result.certificate.samples <= len(TARGET) + len(ORGAN)
    assert result.objective.value == approx(best_dose, rel=1e-6)
    x = np.array(result.variables["x"])
    assert result.labels["x"] == list("abcd")
    assert result.defined["typical"] == approx(np.mean((ORGAN @ x) ** 2))
    assert result.constraints["cold"].exceedance == approx(np.mean(TARGET @ x < 57))


@pytest.mark.parametrize(
    "options",
    [{"refine": False, "relative_tolerance": 0.05}, {"method": "planned", "iterations": 2000}],
)
def test_the_chains_alone_are_measured_exactly(options, best_dose):
    problem = DOSE | {"random": {"target": {"columns": "all"}, "organ": {"values": "doses"}}}
    result = tailbound.solve(problem, scenarios=TARGET, data={"doses": ORGAN}, **options)
    losses = ORGAN @ result.variables["x"]
    assert result.certificate.kind == "exact"
    assert result.objective.value == approx(cvar(losses, 0.9, np.full(len(ORGAN), 1 / len(ORGAN))))
    assert result.objective.bound is None or result.objective.bound <= best_dose + 1e-6


def test_two_groups_in_one_constraint_are_still_independent():
    problem = {
        "variables": {"x": {"upper": 1}},
        "random": {name: {"values": [0, 1]} for name in "ab"},
        "maximize": "x",
        "subject_to": {"both": "cvar(a + x, 0.2) + cvar(b + x, 0.2) <= 1.5"},
    }
    result = tailbound.solve(problem)
    assert result.variables["x"] == approx(0.125)
    assert result.constraints["both"].exceedance == approx(0.25, abs=0.01)


def test_values_beside_a_continuous_distribution():
    sizes, chances = np.array([80, 100, 400]), np.array([0.3, 0.699, 0.001])
    problem = {
        "variables": {"q": {"lower": 0, "upper": 500}},
        "random": {
            "d": {"values": {"low": 80, "mid": 100, "high": 400}, "probabilities": "p"},
            "e": {"distribution": "normal", "scale": 5},
        },
        "data": {"p": {"high": 0.001, "low": 0.3, "mid": 0.699}},
        "minimize": "q + 6 * mean(pos(d + e - q))",
    }
    result = tailbound.solve(problem)
    z = (sizes - np.linspace(90, 120, 3001)[:, None]) / 5
    costs = np.linspace(90, 120, 3001) + 30 * (z * stats.norm.cdf(z) + stats.norm.pdf(z)) @ chances
    assert (result.status, result.certificate.kind) == ("optimal", "statistical")
    assert result.objective.value == approx(costs.min(), rel=2e-3)
    assert result.objective.bound <= costs.min() * (1 + 1e-4)


def test_a_statistic_of_a_source_is_a_number():
    problem = {
        "variables": {"x": {}},
        "random": {"d": {"values": [[1, 3], [2, 5], [9, 0]], "probabilities": [1, 3, 0]}},
        "minimize": "cvar(d[1], 0.5) * square(x) + mean((d[1] - d[0] - 2) * abs(x - 1))",
    }
    result = tailbound.solve(problem, relative_tolerance=1e-9)
    assert result.variables["x"] == approx(0.075, rel=1e-4)
    assert "sum to 4" in result.warnings[0]


def test_an_own_table_takes_the_keys_of_a_scenario_table():
    frame = pd.DataFrame({"a": [1.0, 2, None, 4], "b": 5.0, "p": [0.5, 0.25, 0.1, 0.25]})
    entry = {"file": frame, "column": "a", "probability": "p"}
    problem = {"variables": {"x": {}}, "minimize": "mean(square(x - d))"}
    with pytest.raises(tailbound.InvalidInput, match="drop_incomplete") as refusal:
        tailbound.solve(problem, random={"d": entry})
    assert refusal.value.errors[0].path == "random.d"
    result = tailbound.solve(problem, random={"d": entry | {"drop_incomplete": True}})
    assert result.variables["x"] == approx(2, rel=1e-3)


def test_too_many_joint_outcomes_are_sampled():
    random = {name: {"values": list(range(101))} for name in "abc"}
    problem = {"variables": {"x": {}}, "random": random}
    assert not build(problem | {"minimize": "mean(abs(x - a - b - c))"}).finite
    assert build(problem | {"minimize": "mean(abs(x - a - b)) + mean(abs(x - b - c))"}).finite
