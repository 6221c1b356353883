"""Small quadratic programs, which pivoting solves with no step of Newton's method."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import tailbound
from tailbound.interior import triangle
from tailbound.interior.jacobian import Basis, Jacobian, Term
from tailbound.interior.rows import Rows
from tailbound.interior.solver import Solver

OBJECTIVES = {
    "variance(r @ w)": lambda centred, mean, w: cp.sum_squares(centred @ w),
    "3 * std(r @ w) + 1": lambda centred, mean, w: 3 * cp.norm(centred @ w) + 1,
    "variance(r @ w) - mean(r @ w)": lambda centred, mean, w: (
        cp.sum_squares(centred @ w) - mean @ w
    ),
    "quad_form(w, P) + sum_squares(w - 0.2)": lambda centred, mean, w: (
        cp.sum_squares(centred @ w) + cp.sum_squares(w - 0.2)
    ),
}


@pytest.fixture
def steps(monkeypatch):
    taken, step = [], Solver.step
    monkeypatch.setattr(Solver, "step", lambda self: taken.append(1) or step(self))
    return taken


def portfolio(seed, text, size=12, rows=300):
    """The result, and CVXPY's optimum, weights and price of the floor on the mean."""
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(rows, size)) * rng.uniform(0.5, 2, size)
    table += rng.normal(size=(rows, 1)) + rng.uniform(0, 0.5, size)
    mean = table.mean(axis=0)
    centred, floor, cap = (table - mean) / rows**0.5, float(np.quantile(mean, 0.6)), 3 / size
    document = {
        "variables": {"w": {"size": size, "lower": 0, "upper": cap, "sum": 1}},
        "random": {"r": {"columns": "all"}},
        "data": {"P": centred.T @ centred},
        "minimize": text,
        "subject_to": {"gain": f"mean(r @ w) >= {floor}", "pair": "w[0] == w[1]"},
    }
    w = cp.Variable(size)
    limits = [mean @ w >= floor, w[0] == w[1], w >= 0, w <= cap, cp.sum(w) == 1]
    optimum = cp.Problem(cp.Minimize(OBJECTIVES[text](centred, mean, w)), limits).solve(cp.CLARABEL)
    result = tailbound.solve(document, scenarios=table, relative_tolerance=1e-8)
    assert result.status == "optimal"
    assert result.objective.bound <= result.objective.value == approx(optimum, rel=1e-6)
    return result, w.value, limits[0].dual_value


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("text", OBJECTIVES)
def test_a_quadratic_program_takes_no_step(text, seed, steps):
    result, weights, price = portfolio(seed, text)
    found = np.array(result.variables["w"])
    assert not steps
    assert found == approx(weights, abs=2e-3)
    assert ((found == 0) | (found > 1e-6)).all()
    assert result.constraints["gain"].multiplier == approx(price, rel=1e-2, abs=1e-4)


@pytest.mark.parametrize("text", list(OBJECTIVES)[:3])
def test_a_singular_one_is_left_to_newton(text, steps):
    portfolio(0, text, size=20, rows=18)
    assert steps


def test_conflicting_limits_are_still_proved():
    document = {
        "variables": {"x": {"size": 3}},
        "minimize": "sum_squares(x)",
        "subject_to": {"high": "sum(x) >= 2", "low": "x <= 0.5"},
    }
    assert tailbound.solve(document).status == "infeasible"


def test_a_triangle_after_many_other_variables_takes_no_room_for_them():
    table = np.random.default_rng(0).normal(size=(500, 3))
    term = Term(Basis(table, slice(10**7, 10**7 + 3)), None, np.ones(500))
    factor = triangle.triangle_of(Rows(np.ones(500), Jacobian(500, (term,))), lambda: None).factor
    assert factor[:, :3].T @ factor[:, :3] == approx(table.T @ table)


@pytest.mark.parametrize("level", [0.0, 1e4])
@pytest.mark.parametrize("apart", [1.0, 1e-2, 1e-5, 1e-8, 0.0])
def test_a_triangle_keeps_every_length_however_alike_the_columns(apart, level):
    """The columns are centred by a second term, as those of a variance are."""
    rng = np.random.default_rng(0)
    table = level + rng.normal(size=(500, 1)) + apart * rng.normal(size=(500, 6))
    mean, constant, ones = table.mean(axis=0)[None], apart * rng.normal(size=500), np.ones(500)
    terms = (
        Term(Basis(table, slice(2, 8)), None, ones),
        Term(Basis(mean, slice(2, 8)), np.zeros(500, np.intp), -ones),
    )
    factor = triangle.triangle_of(Rows(constant, Jacobian(500, terms)), lambda: None).factor
    whole = np.column_stack([table - mean, constant])
    expected = np.linalg.svd(whole, compute_uv=False)
    assert np.linalg.svd(factor, compute_uv=False) == approx(expected, rel=1e-10, abs=1e-12)
