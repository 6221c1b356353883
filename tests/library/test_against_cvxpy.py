"""No claim of the adaptive method may be false. benchmarks/random_check.py runs many more."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from random_problems import RandomProblem, cvar
from solving import solve
from tailbound.interior import lifting
from tailbound.oracles import table as passes
from tailbound.refinement.settings import BANDS, CHOICE
from tailbound.tables.read import table_from

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:tailbound")


def check(case):
    status, optimum = case.reference()
    result = solve(case.document(), time_limit=60)
    assert case.faults(result, status, optimum) == []
    assert result.status == status or status == "unsure"


@pytest.mark.parametrize("seed", [*range(50), 53, 123, 181, 428, 567, 591])
def test_a_random_problem(seed):
    check(RandomProblem(seed))


@pytest.mark.parametrize("seed", [*range(20), 1041836, 1042189, 1042591, 1071284])
def test_a_hostile_problem(seed):
    check(RandomProblem(seed, "hostile"))


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 6, 7, 500092])
def test_a_wide_problem_with_zero_right_sides(seed):
    check(RandomProblem(seed, "wide"))


@pytest.mark.parametrize("seed", range(10))
def test_cutting_planes_serve_where_the_interior_point_step_cannot(seed, monkeypatch):
    monkeypatch.setattr(lifting, "MOST_ENTRIES", 0)
    check(RandomProblem(seed))


@pytest.mark.parametrize("seed", [*range(50, 75), 1019, 1045, 1063, 1070, 1132, 1143, 1159])
def test_a_random_problem_by_the_ways_of_large_ones(seed, monkeypatch):
    for name in ("large_table", "newton_cells", "held_cells", "rows_per_variable"):
        monkeypatch.setattr(CHOICE, name, 0)
    monkeypatch.setattr(CHOICE, "few_variables", 4)
    monkeypatch.setattr(BANDS, "least_side", 0)
    monkeypatch.setattr(passes, "LOCAL_PASS_CELLS", 50)
    check(RandomProblem(seed))


@pytest.mark.parametrize("weighted", [False, True])
def test_a_large_table_on_any_number_of_workers(weighted, monkeypatch):
    monkeypatch.setattr(passes, "LOCAL_PASS_CELLS", 10**6)
    rng = np.random.default_rng(0)
    returns = rng.standard_t(4, (600_000, 2)) * [0.01, 0.03] + [0.001, 0.004]
    returns = returns[np.argsort(returns[:, 1])]  # sorted rows mislead a careless sample
    p = rng.random(len(returns)) ** 3 if weighted else np.ones(len(returns))
    p /= p.sum()
    document = {
        "variables": {"x": {"like": "r", "lower": 0, "sum": 1}},
        "scenarios": {"dataset": "given"} | ({"probability": "2"} if weighted else {}),
        "random": {"r": {"columns": ["0", "1"]}},
        "maximize": "mean(r @ x)",
        "subject_to": {"risk": "cvar(-r @ x, 0.95) <= 0.05"},
    }
    table = table_from(np.column_stack([returns, p]))
    first, second = (solve(document, table, count, relative_tolerance=1e-6) for count in (1, 3))
    assert first.status == "optimal" and first.variables == second.variables
    risk = cvar(-returns @ first.variables["x"], 0.95, p)
    assert risk == approx(0.05, rel=2e-6)  # the return rises with the risk, so it binds
    assert first.risk_terms[1].cvar == approx(risk, rel=1e-10)


def test_many_free_variables():
    rng = np.random.default_rng(1)
    features = rng.normal(size=(1500, 40)) * 10.0 ** rng.integers(-3, 4, 40)
    response = features @ (1 / features.std(axis=0)) + rng.standard_t(4, 1500)
    document = {
        "variables": {"b": {"like": "f"}},
        "random": {"y": {"column": "40"}, "f": {"columns": "all"}},
        "minimize": "cvar(abs(y - f @ b), 0.7)",
    }
    result = solve(
        document, table_from(np.column_stack([features, response])), relative_tolerance=1e-6
    )
    b, u = cp.Variable(40), cp.Variable()
    errors = cp.abs(response - features / features.std(axis=0) @ b)
    optimum = cp.Problem(cp.Minimize(u + cp.mean(cp.pos(errors - u)) / 0.3)).solve(cp.CLARABEL)
    assert result.status == "optimal" and result.objective.bound <= optimum * (1 + 1e-7)
    assert result.objective.value == approx(optimum, rel=1.1e-6)


def test_many_variables_with_a_quadratic():
    rng = np.random.default_rng(2)
    returns = rng.normal(0.1, 1, (1500, 160)) + rng.normal(0, 0.2, (1500, 1))
    mu, sigma = returns.mean(axis=0), np.cov(returns.T)
    document = {
        "variables": {"x": {"like": "r", "lower": 0, "sum": 1}},
        "data": {"mu": mu.tolist(), "sigma": sigma.tolist()},
        "random": {"r": {"columns": "all"}},
        "minimize": "0.5 * quad_form(x, sigma) - mu @ x",
        "subject_to": {"risk": "cvar(-r @ x, 0.9) <= 0.25"},
    }
    result = solve(document, table_from(returns), relative_tolerance=1e-3)
    x, u = cp.Variable(160, nonneg=True), cp.Variable()
    risk = u + cp.mean(cp.pos(-returns @ x - u)) / 0.1 <= 0.25
    goal = cp.Minimize(0.5 * cp.quad_form(x, cp.psd_wrap(sigma)) - mu @ x)
    optimum = cp.Problem(goal, [risk, cp.sum(x) == 1]).solve(cp.CLARABEL)
    assert result.status == "optimal" and result.objective.bound <= optimum + 1e-8
    assert result.objective.value == approx(optimum, rel=1e-3)
    assert result.constraints["risk"].multiplier == approx(risk.dual_value, rel=0.1)
