"""The objective's least tolerance certifies an optimum of zero, and excuses nothing else."""

import numpy as np
import pytest
from pytest import approx

import tailbound
from random_problems import RandomProblem
from solving import build, solve
from tailbound.certificates.tolerances import tolerances_of
from tailbound.execution.context import Context
from tailbound.oracles.table import TableOracle


@pytest.mark.parametrize("far", [1e9, 1e13, 1e17])
@pytest.mark.parametrize("steep", [0, 42, 100])
@pytest.mark.parametrize("term", ["abs(x - y)", "norm(x - y)", "pos(x - y) + pos(y - x)"])
def test_drift_along_a_level_direction_does_not_widen_the_tolerance(far, steep, term):
    variables = {"x": {}, "y": {}, "t": {}}
    problem = build({"variables": variables, "minimize": f"{term} + exp({steep} - t) + 1"})
    at = TableOracle(Context(problem)).metrics(np.array([far, far, 200.0]))
    assert tolerances_of(problem, at)[0] == approx(1e-3)


@pytest.mark.parametrize("steepness", [100, 300, 600])
@pytest.mark.parametrize("start", [0.1, 0.2])
def test_a_steep_function_does_not_make_a_huge_objective_count_as_zero(steepness, start):
    """The optimum is at x = y, where both terms are least together."""
    result = tailbound.solve(
        {
            "variables": {"x": {"lower": 0, "start": 1 + start}, "y": {"lower": 1, "upper": 1}},
            "minimize": f"exp({steepness} * (x - y)) + exp({steepness} * (y - x))",
        }
    )
    assert result.objective.tolerance <= 1.001e-3 * result.objective.value
    assert result.status != "optimal" or result.objective.value == approx(2, rel=1e-3)


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("unit", [1e-4, 1e-6, 1e-8])
def test_a_power_of_a_variable_in_small_units_does_not_count_as_zero(power, unit):
    """With z = x / unit, the slope of zᵖ/p − 2√z is zero at z = 1."""
    objective = f"(x / {unit}) ** {power} / {power} - 2 * sqrt(x / {unit})"
    result = tailbound.solve({"variables": {"x": {"lower": 0}}, "minimize": objective})
    assert result.status == "optimal"
    assert result.objective.value == approx(1 / power - 2, rel=1e-3)


@pytest.mark.parametrize("seed", [730191, 735960])
def test_an_outlier_under_a_power_does_not_widen_the_tolerance(seed):
    case = RandomProblem(seed, "hostile")
    result = tailbound.solve(case.document())
    assert result.status == "optimal" and not case.faults(result, *case.reference())


@pytest.mark.parametrize("form", ["quad_form(v / unit - c, P)", "square(way @ (v / unit - c))"])
@pytest.mark.parametrize("unit", [1e-7, 1e-8, 1e-10])
@pytest.mark.parametrize("seed", [1, 2, 9])
def test_a_steep_term_that_vanishes_does_not_make_another_count_as_zero(form, unit, seed):
    """It vanishes along a line, so the optimum is that of the term in t, at t = 0."""
    rng = np.random.default_rng(seed)
    noise, way = rng.normal(size=(20, 1)).repeat(2, axis=0), np.array([1, -1 - rng.random()])
    noise[::2] *= -1
    document = {
        "variables": {"v": {"size": 2, "lower": 0}, "t": {}},
        "data": {"P": np.outer(way, way), "c": rng.random(2), "way": way, "unit": unit},
        "random": {"e": {"column": "0"}},
        "minimize": f"mean(abs(e - t) ** 1.5) + cvar({form}, 0.5)",
    }
    result = tailbound.solve(document, scenarios=noise, relative_tolerance=1e-6, time_limit=5)
    optimum = np.mean(np.abs(noise) ** 1.5)
    assert result.objective.tolerance < 0.01 * abs(result.objective.value)
    assert result.objective.bound is None or result.objective.bound <= optimum
    assert result.status != "optimal" or result.objective.value == approx(optimum, rel=1e-4)


def test_a_stretched_scale_widens_no_tolerance():
    document = {"variables": {"x": {"lower": -1, "upper": 2, "start": 0}}}
    result = tailbound.solve(document | {"minimize": "1 + 1e20 * abs(x)"})
    assert result.status == "optimal" and result.objective.value == approx(1, rel=1e-3)
    assert result.objective.tolerance <= 1.01e-3 * result.objective.value


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
@pytest.mark.parametrize("ridge", [0, 1e-9])
def test_a_form_of_low_rank_is_certified_at_or_near_zero(size, ridge):
    root = size * np.random.default_rng(0).normal(size=(20, 4))
    form = root @ root.T + ridge * size**2 * np.eye(20)
    document = {
        "variables": {"x": {"size": 20}},
        "data": {"P": form},
        "minimize": "quad_form(x, P)",
        "subject_to": {"budget": "sum(x) == 1"},
    }
    result = solve(document, relative_tolerance=1e-6)
    least = 1 / np.linalg.solve(form, np.ones(20)).sum() if ridge else 0.0
    assert result.status == "optimal"
    assert result.objective.value == approx(least, rel=2e-4, abs=0 if ridge else 1e-9 * size**2)


@pytest.mark.parametrize("power", [2, 3, 4])
@pytest.mark.parametrize("size", [1.0, 1e4, 1e6])
@pytest.mark.parametrize("other", [0.0, 0.1])
def test_the_curvature_of_a_close_fit_does_not_widen_the_tolerance(power, size, other):
    """Rows come in pairs, a millionth above and below one plane, which is therefore the best."""
    rng, miss = np.random.default_rng(power), 1e-6 * size
    features = rng.normal(size=(20, 3)).repeat(2, axis=0)
    targets = size * features @ rng.normal(size=3) + np.tile([miss, -miss], 20)
    document = {
        "variables": {"x": {"size": 3}, "t": {}},
        "scenarios": {"columns": list("abcy"), "rows": np.c_[features, targets].tolist()},
        "random": {"r": {"columns": list("abc")}, "y": {"column": "y"}},
        "minimize": f"mean(abs(r @ x - y) ** {power}) + {other} * (abs(t - 1) + 1)",
    }
    result = solve(document, relative_tolerance=1e-6)
    assert result.status == "optimal"
    assert result.objective.value == approx(miss**power + other, rel=2e-6, abs=0)
    assert result.objective.tolerance <= 1e-6 * result.objective.value
