"""Everyday models that are hard to finish or to prove, by Newton's method alone."""

from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import tailbound
from newton import assert_solves, cvar, no_cutting_planes  # noqa: F401
from tailbound.interior import dense
from tailbound.interior.redundancy import needed_rows
from tailbound.refinement import interior_point


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("cost", "twin"),
    [
        ("sum(abs(x) ** 1.5)", lambda x, gain: cp.sum(cp.abs(x) ** 1.5)),
        ("sum(abs(x) ** 1.5 + abs(x) / 9)", lambda x, _: cp.sum(cp.abs(x) ** 1.5 + cp.abs(x) / 9)),
        ("100 * sum(abs(x) ** 3)", lambda x, _: 100 * cp.sum(cp.abs(x) ** 3)),
        ("sum(abs(diff(x)) ** 1.5)", lambda x, _: cp.sum(cp.abs(cp.diff(x)) ** 1.5)),
        ("mean(abs(r @ x) ** 1.5)", lambda _, gain: cp.mean(cp.abs(gain) ** 1.5)),
        ("mean(pos(-r @ x) ** 3)", lambda _, gain: cp.mean(cp.pos(-gain) ** 3)),
    ],
)
def test_a_power_of_a_kink_with_free_variables(cost, twin, seed):
    table = np.random.default_rng(seed).standard_t(5, (300, 40)) + 0.05
    x = cp.Variable(40)
    document = {
        "variables": {"x": {"size": 40, "sum": 0}},
        "random": {"r": {"columns": "all"}},
        "maximize": f"mean(r @ x) - 0.3 * ({cost})",
        "subject_to": {"risk": "cvar(-r @ x, 0.9) <= 0.5"},
    }
    goal = cp.Maximize(cp.mean(table @ x) - 0.3 * twin(x, table @ x))
    assert_solves(document, table, cp.Problem(goal, [cp.sum(x) == 0, cvar(-table @ x, 0.9) <= 0.5]))


def network(seed, capacity, nodes=40, arcs=200):
    """Its balances add up to nothing, so any one of them follows from the rest."""
    rng, every = np.random.default_rng(seed), np.arange(arcs)
    tails = every % nodes
    heads = (tails + np.where(every < nodes, 1, rng.integers(1, nodes, arcs))) % nodes
    incidence = np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads]
    supply = incidence @ rng.random(arcs)
    document = {
        "variables": {"x": {"size": arcs, "lower": 0, "upper": capacity}},
        "data": {"incidence": incidence, "supply": supply},
        "random": {"cost": {"columns": "all"}},
        "minimize": "cvar(cost @ x, 0.9)",
        "subject_to": {"balance": "incidence @ x == supply"},
    }
    return document, rng.uniform(1, 5, arcs) * rng.lognormal(0, 0.5, (150, arcs))


@pytest.mark.parametrize("capacity", [10, 1e3, 1e5])
@pytest.mark.parametrize("seed", range(4))
def test_a_network_with_wide_capacities_takes_one_solve(seed, capacity, monkeypatch):
    endings, proposal = [], interior_point._proposal
    monkeypatch.setattr(
        interior_point, "_proposal", lambda *args: endings.append(args[-1]) or proposal(*args)
    )
    document, table = network(seed, capacity)
    x, (incidence, supply) = cp.Variable(200, bounds=[0, capacity]), document["data"].values()
    twin = cp.Problem(cp.Minimize(cvar(table @ x, 0.9)), [incidence @ x == supply])
    assert_solves(document, table, twin, cp.HIGHS)
    assert endings == ["converged"]


def nothing():
    pass


@pytest.mark.parametrize("held", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("seed", range(5))
def test_only_an_equality_that_is_implied_is_dropped(seed, held):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(6, 12)) * 10.0 ** rng.integers(-4, 4, (6, 1))
    mixed = (rng.normal(size=(3, 6)) / np.abs(rows).max(axis=1)) @ rows
    rows, radius = np.r_[rows, mixed], 10.0 ** rng.uniform(-1, 1, 12)
    targets = rows @ rng.normal(size=12)
    needed = needed_rows(held(rows), targets, radius, nothing)
    assert needed.sum() == np.linalg.matrix_rank(rows[needed]) == 6
    assert needed_rows(held(rows * rng.normal(1, 1e-8, rows.shape)), targets, radius, nothing).all()
    assert needed_rows(held(rows), targets * rng.normal(1, 1e-6, 9), radius, nothing).all()


@pytest.mark.parametrize("islands", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_large_network_loses_one_balance_for_each_island(seed, islands):
    parts = [network(10 * seed + k, 10, 2400 // islands, 3000)[0]["data"] for k in range(islands)]
    rows = sparse.block_diag([sparse.csr_array(part["incidence"]) for part in parts], "csr")
    targets = np.concatenate([part["supply"] for part in parts])
    radius = 10 ** np.random.default_rng(seed).uniform(-1, 1, rows.shape[1])
    dropped = ~needed_rows(rows, targets, radius, nothing)
    assert dropped.reshape(islands, -1).sum(axis=1).tolist() == [1] * islands
    targets[0] += 1e-4
    assert (~needed_rows(rows, targets, radius, nothing)).sum() == islands - 1


@pytest.mark.parametrize("seed", range(3))
def test_a_range_with_no_width_is_an_equality(seed, monkeypatch):
    endings, proposal = [], interior_point._proposal
    monkeypatch.setattr(
        interior_point, "_proposal", lambda *args: endings.append(args[-1]) or proposal(*args)
    )
    rng = np.random.default_rng(seed)
    table, shares = rng.standard_t(5, (300, 60)), rng.random((8, 60))
    least = shares.mean(axis=1)
    most = least + 0.01 * (np.arange(8) % 3 == 0)
    document = {
        "variables": {"x": {"size": 60, "lower": 0, "upper": 1000}},
        "data": {"shares": shares, "least": least, "most": most},
        "random": {"r": {"columns": "all"}},
        "minimize": "cvar(-r @ x, 0.9)",
        "subject_to": {"low": "shares @ x >= least", "high": "shares @ x <= most"},
    }
    x = cp.Variable(60, bounds=[0, 1000])
    low, high = shares @ x >= least, shares @ x <= most
    twin = cp.Problem(cp.Minimize(cvar(-table @ x, 0.9)), [low, high])
    found = assert_solves(document, table, twin, cp.HIGHS).constraints
    net = np.subtract(found["high"].multiplier, found["low"].multiplier)
    assert endings == ["converged"] and net == approx(high.dual_value - low.dual_value, abs=1e-4)


def test_balances_that_do_not_add_up_are_infeasible(monkeypatch):
    monkeypatch.undo()  # the least violation may need cuts
    document, table = network(0, 10)
    document["data"]["supply"][0] += 1e-3
    assert tailbound.solve(document, scenarios=table).status == "infeasible"


@pytest.mark.parametrize("good", [0, 1, 5])
def test_balances_are_met_when_a_factorisation_fails(good, monkeypatch):
    monkeypatch.undo()
    document, table = network(0, 10, nodes=4, arcs=8)
    optimum = tailbound.solve(document, scenarios=table).objective.value
    made, assemble = count(), dense.assemble
    monkeypatch.setattr(
        dense, "assemble", lambda *args: assemble(*args) * (1 if next(made) < good else np.nan)
    )
    result = tailbound.solve(document, scenarios=table, relative_tolerance=1e-7)
    assert (result.status, result.objective.value) == ("optimal", approx(optimum, rel=1e-6))


def regression(loss):
    return {
        "variables": {"x": {"like": "u"}},
        "random": {"y": {"column": "0"}, "u": {"columns": "all"}},
        "minimize": loss,
    }


@pytest.mark.parametrize("columns", ["categories", "with a constant too", "sparse"])
@pytest.mark.parametrize(
    ("loss", "twin"),
    [
        ("mean((y - u @ x) ** 2)", lambda error: cp.sum_squares(error) / error.size),
        ("mean(abs(y - u @ x))", lambda error: cp.mean(cp.abs(error))),
        ("mean(huber(y - u @ x, 1))", lambda error: cp.mean(cp.huber(error))),
        ("cvar(abs(y - u @ x), 0.8)", lambda error: cvar(cp.abs(error), 0.8)),
    ],
)
def test_a_regression_on_columns_that_are_mostly_zero(loss, twin, columns):
    rng = np.random.default_rng(0)
    u = np.eye(80)[np.sort(rng.choice(80, 1000, p=rng.dirichlet(np.full(80, 2))))]
    if columns == "sparse":
        u = rng.normal(size=u.shape) * (rng.random(u.shape) < 0.02)
    u = np.c_[u, rng.normal(size=(1000, 3)), np.ones((1000, int(columns != "categories")))]
    y = u @ rng.normal(size=u.shape[1]) + rng.standard_t(3, 1000)
    goal = cp.Minimize(twin(y - u @ cp.Variable(u.shape[1])))
    assert_solves(regression(loss), np.c_[y, u], cp.Problem(goal))


@pytest.mark.parametrize("epoch", [0, 1.7e9, 1.7e12, 1.7e14])
@pytest.mark.parametrize("seed", range(3))
def test_time_stamps_in_a_rare_category_prove_nothing_false(seed, epoch, monkeypatch):
    monkeypatch.undo()
    rng = np.random.default_rng(seed)
    rare, time = rng.random(4000) < 0.004, rng.integers(0, 100, 4000)
    plain = np.c_[rng.normal(size=(4000, 3)), np.ones(4000), rare]
    y = plain.sum(axis=1) + 0.3 * rare * time + rng.normal(size=4000)
    least = np.linalg.lstsq(np.c_[plain, rare * time], y)[1][0] / 4000
    table = np.c_[y, plain, rare * (time + epoch)]
    result = tailbound.solve(regression("mean((y - u @ x) ** 2)"), scenarios=table)
    assert result.objective.bound is None or result.objective.bound <= least * (1 + 1e-9)
    assert result.status == "optimal" or epoch > 1e10
