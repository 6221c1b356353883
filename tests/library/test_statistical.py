"""The certificate on distributions, against closed forms. benchmarks/coverage.py counts more."""

import numpy as np
import pytest
from pytest import approx

from closed_forms import CASES
from solving import PAPER, solve


@pytest.mark.parametrize("name", CASES)
def test_the_limits_cover_the_truth(name):
    results = [solve(CASES[name].document, seed=seed) for seed in range(5)]
    assert {r.status for r in results} == {"optimal"}
    assert sum(CASES[name].covered(result) for result in results) >= 4


def test_the_papers_example_needs_few_samples():
    result = solve(PAPER, tolerance=0.005)
    assert result.status == "optimal" and result.samples < 2.7e9 / 1000


def test_a_table_mixed_with_a_distribution_and_a_free_variable():
    document = {
        "variables": {"x": {}},
        "scenarios": {"columns": ["a", "p"], "rows": [[0, 0.75], [4, 0.25]], "probability": "p"},
        "random": {"a": {"column": "a"}, "e": {"distribution": "normal", "loc": 2}},
        "minimize": "mean(square(x - a - e))",
    }
    result = solve(document, relative_tolerance=0.01)
    assert result.status == "optimal" and result.objective.bound <= 4
    assert (result.variables["x"] - 3) ** 2 <= result.objective.gap


def test_a_free_variable_held_only_by_a_random_constraint():
    document = PAPER | {"variables": {"x": {}}, "minimize": "1 - x"}
    result = solve(document, tolerance=0.003)
    assert result.status == "optimal" and result.variables["x"] == approx(-0.19285, abs=0.003)


def test_infeasible_with_confidence():
    result = solve(PAPER | {"subject_to": {"cap": "cvar(x + w, 0.2) <= -0.4"}})
    assert (result.status, result.conflict) == ("infeasible", ["cap"])
    assert result.constraints["cap"].value == approx(0.4 - 0.5 + 0.19285, abs=0.003)


def test_without_refining_the_answer_is_the_average():
    result = solve(PAPER, tolerance=0.005, refine=False)
    assert result.status == "optimal"
    assert result.variables["x"] == approx(
        np.mean([chain.variables["x"] for chain in result.chains])
    )
