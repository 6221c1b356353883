"""Projections and linear minima over each kind of set, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from solving import build
from tailbound.kernels.projections import project


def random_set(rng):
    size = int(rng.integers(1, 9))
    inside = rng.normal(size=size)
    lower = np.where(rng.random(size) < 0.8, inside - rng.choice([0, 0.1, 2], size), -np.inf)
    upper = np.where(rng.random(size) < 0.7, inside + rng.choice([0, 0.1, 2], size), np.inf)
    box = {"lower": lower.tolist(), "upper": upper.tolist()}
    x = cp.Variable(size)
    rows = [x[j] >= end for j, end in enumerate(lower) if end > -np.inf]
    rows += [x[j] <= end for j, end in enumerate(upper) if end < np.inf]
    budget = box | {"sum": float(inside.sum())}, [*rows, cp.sum(x) == inside.sum()]
    ball = {"size": size, "max_norm": 1.3}, [cp.norm(x) <= 1.3]
    declared, rows = [(box, rows), budget, budget, ball][rng.integers(4)]
    return build({"variables": {"x": declared}, "minimize": "x[0]"}).domain, declared, x, rows


@pytest.mark.parametrize("seed", range(60))
def test_against_an_independent_solver(seed):
    rng = np.random.default_rng(seed)
    domain, declared, x, rows = random_set(rng)
    point, cost = rng.normal(0, 3, (2, domain.size))
    weight = np.ones(domain.size) if domain.balls else rng.uniform(0.1, 5, domain.size)
    distance = cp.sum_squares(cp.multiply(x - point, weight**-0.5))
    nearest = cp.Problem(cp.Minimize(distance), rows).solve(cp.CLARABEL)
    ours = project(domain, point, weight)
    assert ((ours - point) ** 2 / weight).sum() == approx(nearest, rel=1e-6, abs=1e-6)
    assert (domain.lower <= ours).all() and (ours <= domain.upper).all()
    assert ours.sum() == approx(declared.get("sum", ours.sum()), abs=1e-13)
    assert np.linalg.norm(ours) <= declared.get("max_norm", np.inf) * (1 + 1e-15)
    lowest = cp.Problem(cp.Minimize(cost @ x), rows).solve(cp.CLARABEL)
    assert domain.lowest(cost) == approx(lowest, abs=1e-6)


@pytest.mark.parametrize("distance", [1e-9, 1.0, 1e6, 1e14])
def test_a_budget_holds_from_any_distance(distance):
    variables = {"x": {"size": 300, "lower": 0, "upper": 0.02, "sum": 1}}
    domain = build({"variables": variables, "minimize": "x[0]"}).domain
    for point in np.random.default_rng(0).normal(0, distance, (20, 300)):
        assert project(domain, point).sum() == approx(1, abs=1e-13)
