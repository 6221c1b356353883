"""Models whose structure makes Newton's equations cheap, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import tailbound
from newton import assert_solves, cvar, no_cutting_planes  # noqa: F401
from tailbound.interior import dense, low_rank, solver
from tailbound.interior.mending import mended
from tailbound.oracles import forms
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_spec
from tailbound.problem.sparse_data import as_document
from tailbound.refinement import interior_point

TABLE = {"columns": "all"}


@pytest.mark.parametrize("seed", range(3))
def test_a_table_that_is_mostly_zeros(seed):
    rng = np.random.default_rng(seed)
    losses = rng.pareto(3, (1000, 80)) * (rng.random((1000, 80)) < 0.03)
    premiums = losses.mean(axis=0) * rng.uniform(1.1, 2, 80)
    document = {
        "variables": {"x": {"size": 80, "lower": 0, "upper": 1}},
        "data": {"premiums": premiums},
        "random": {"loss": TABLE},
        "minimize": "cvar(loss @ x, 0.8) - 2 * premiums @ x",
    }
    x = cp.Variable(80, bounds=[0, 1])
    twin = cp.Problem(cp.Minimize(cvar(losses @ x, 0.8) - 2 * premiums @ x))
    assert_solves(document, losses, twin, cp.HIGHS)


@pytest.mark.parametrize("seed", range(2))
def test_the_longest_of_some_paths(seed):
    rng = np.random.default_rng(seed)
    days, paths = rng.gamma(3, 3, (300, 100)), 1.0 * (rng.random((5, 100)) < 0.2)
    document = {
        "variables": {"x": {"size": 100, "lower": 0, "upper": 0.5}},
        "data": {"paths": paths},
        "random": {"days": TABLE},
        "minimize": "cvar(max(paths @ (days * (1 - x))), 0.9)",
        "subject_to": {"budget": "sum(x) <= 10"},
    }
    x = cp.Variable(100, bounds=[0, 0.5])
    longest = cp.max(cp.vstack([(days * path) @ (1 - x) for path in paths]), axis=0)
    twin = cp.Problem(cp.Minimize(cvar(longest, 0.9)), [cp.sum(x) <= 10])
    assert_solves(document, days, twin, cp.HIGHS)


@pytest.mark.parametrize("level", ["cumsum(flow)", "so_far @ flow"])
@pytest.mark.parametrize("count", [40, 600])  # fewer scenarios than variables, and more
def test_a_store_with_a_running_level(level, count):
    prices = (
        50 + 10 * np.sin(np.arange(240) / 4) + np.random.default_rng(1).normal(0, 9, (count, 240))
    )
    rate = {"size": 240, "lower": 0, "upper": 2}
    document = {
        "variables": {"buy": rate, "sell": rate},
        "data": {"so_far": np.tri(240)},
        "random": {"price": TABLE},
        "define": {"flow": "0.9 * buy - sell"},
        "minimize": "cvar(price @ (buy - sell), 0.7)",
        "subject_to": {"room": f"0 <= {level} <= 15"},
    }
    buy, sell = (cp.Variable(240, bounds=[0, 2]) for _ in range(2))
    held = cp.cumsum(0.9 * buy - sell)
    twin = cp.Problem(cp.Minimize(cvar(prices @ (buy - sell), 0.7)), [held >= 0, held <= 15])
    assert_solves(document, prices, twin, cp.HIGHS)


def network(seed, sense, nodes=600, arcs=2400):
    rng, every = np.random.default_rng(seed), np.arange(arcs)
    tails = every % nodes
    heads = (tails + np.where(every < nodes, 1, rng.integers(1, nodes, arcs))) % nodes
    links = sparse.csr_array((np.repeat([1.0, -1], arcs), (np.r_[tails, heads], np.tile(every, 2))))
    supply = links @ rng.random(arcs) + 0.1 * (sense == "<=")
    costs = rng.uniform(1, 5, arcs) * rng.lognormal(0, 0.5, (20, arcs))
    document = {
        "variables": {"x": {"size": arcs, "lower": 0, "upper": 100}},
        "data": {"links": as_document(links), "supply": supply},
        "random": {"cost": TABLE},
        "minimize": "cvar(cost @ x, 0.8)",
        "subject_to": {"balance": f"links @ x {sense} supply"},
    }
    x = cp.Variable(arcs, bounds=[0, 100])
    rule = links @ x == supply if sense == "==" else links @ x <= supply
    return document, costs, cp.Problem(cp.Minimize(cvar(costs @ x, 0.8)), [rule])


@pytest.mark.parametrize("sense", ["==", "<="])
@pytest.mark.parametrize("seed", range(2))
def test_a_network_with_no_shape_takes_the_normal_equations(seed, sense, monkeypatch):
    used, build = [], low_rank._ShortRows.__init__
    monkeypatch.setattr(low_rank._ShortRows, "__init__", lambda *a: used.append(build(*a)))
    assert_solves(*network(seed, sense), cp.HIGHS)
    assert 0 < len(used) < 25


def test_digits_beyond_the_tolerance_are_given_up_when_the_factors_have_none(monkeypatch):
    steps, step = [], solver.Solver.step

    def coarse_near_the_end(self):
        feasible = self._unmet(self.residuals) < solver.SETTINGS.feasible
        if feasible and self.progress.best_error * self.aim(1e3) < self.need(1e3):
            monkeypatch.setattr(low_rank, "SHIFT", 1e-9)
            steps.append(self.progress.steps)
        return step(self)

    monkeypatch.setattr(solver.Solver, "step", coarse_near_the_end)
    document, costs, twin = network(0, "==")
    result = tailbound.solve(document, scenarios=costs, relative_tolerance=1e-4)
    assert result.status == "optimal"
    assert result.objective.value == pytest.approx(twin.solve(cp.HIGHS), rel=1e-4)
    assert 0 < len(steps) <= 2


@pytest.mark.parametrize("seed", range(2))
def test_ramps_on_both_sides_share_their_rows(seed, monkeypatch):
    counts, build = set(), low_rank._ShortRows.__init__
    monkeypatch.setattr(
        low_rank._ShortRows, "__init__", lambda *a: counts.add(a[1].shape[0]) or build(*a)
    )
    prices = (
        50 + 20 * np.sin(np.arange(800) / 4) + np.random.default_rng(seed).normal(0, 9, (30, 800))
    )
    document = {
        "variables": {"q": {"size": 800, "lower": 20, "upper": 500}},
        "random": {"price": TABLE},
        "minimize": "cvar((48 - price) @ q, 0.8)",
        "subject_to": {"ramp": "-40 <= diff(q) <= 30"},
    }
    q = cp.Variable(800, bounds=[20, 500])
    twin = cp.Problem(
        cp.Minimize(cvar((48 - prices) @ q, 0.8)), [cp.diff(q) <= 30, cp.diff(q) >= -40]
    )
    assert_solves(document, prices, twin, cp.HIGHS)
    assert counts == {799}


@pytest.mark.parametrize("seed", range(3))
def test_open_stocks_start_at_the_size_of_their_demands(seed, monkeypatch):
    steps, step = [], solver.Solver.step
    monkeypatch.setattr(solver.Solver, "step", lambda self: steps.append(1) or step(self))
    rng = np.random.default_rng(seed)
    costs = rng.uniform(4, 6, 360) * rng.lognormal(0, 0.3, (40, 360))
    demand = rng.random((12, 30)) * 10 ** rng.uniform(1, 4, (12, 1))
    document = {
        "variables": {
            "make": {"size": [12, 30], "lower": 0},
            "held": {"size": [12, 31], "lower": 0},
        },
        "data": {"demand": demand},
        "random": {"cost": TABLE},
        "minimize": "cvar(cost @ reshape(make, -1), 0.9) + 0.1 * sum(held)",
        "subject_to": {
            "balance": "held[:, 1:] == held[:, :-1] + make - demand",
            "first": "held[:, 0] == 0",
        },
    }
    make, held = cp.Variable((12, 30), nonneg=True), cp.Variable((12, 31), nonneg=True)
    goal = cp.Minimize(cvar(costs @ cp.vec(make, order="C"), 0.9) + 0.1 * cp.sum(held))
    rules = [held[:, 1:] == held[:, :-1] + make - demand, held[:, 0] == 0]
    assert_solves(document, costs, cp.Problem(goal, rules), cp.HIGHS)
    assert len(steps) < 45


@pytest.mark.parametrize("apart", [1.0, 1e-3, 1e-9, 0.0])
@pytest.mark.parametrize("seed", range(3))
def test_thin_forms_have_the_spectrum_of_their_dense_twins(seed, apart, monkeypatch):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(900, 150)) * (rng.random((900, 150)) < 0.02)
    rows[:3] = rng.normal(size=(3, 150))
    rows[:, 0] = rows[:, 1] + apart * rows[:, 0]
    rows *= 10 ** rng.uniform(-5, 5, 150)
    assert sparse.issparse(forms._equilibrated(rows)[0])
    thin = forms.spectrum_of(rows)
    monkeypatch.setattr(forms, "THIN", 0)
    full = forms.spectrum_of(rows)
    assert thin.scale == pytest.approx(full.scale, rel=1e-12)
    assert thin.values == pytest.approx(full.values, rel=1e-6, abs=1e-15)


@pytest.mark.parametrize("seed", [100, 101, 102, 105, 109])
def test_the_safest_route_is_feasible_after_one_solve(seed, monkeypatch):
    """Most nodes carry no flow, so their balances allow next to no rounding."""
    solves, proposal = [], interior_point._proposal
    monkeypatch.setattr(interior_point, "_proposal", lambda *a: solves.append(1) or proposal(*a))
    rng, nodes = np.random.default_rng(seed), np.arange(625).reshape(25, 25)
    ends = np.r_[nodes[:-1].flat, nodes[:, :-1].flat, nodes[1:].flat, nodes[:, 1:].flat]
    links = sparse.csr_array((np.repeat([1.0, -1], 1200), (ends, np.tile(np.arange(1200), 2))))
    supply = np.r_[1, np.zeros(623), -1]
    times = rng.uniform(1, 5, 1200) * rng.lognormal(0, 0.5, (50, 1200))
    document = {
        "variables": {"x": {"size": 1200, "lower": 0}},
        "data": {"links": as_document(links), "supply": supply},
        "random": {"time": TABLE},
        "minimize": "cvar(time @ x, 0.8)",
        "subject_to": {"balance": "links @ x == supply"},
    }
    x = cp.Variable(1200, nonneg=True)
    twin = cp.Problem(cp.Minimize(cvar(times @ x, 0.8)), [links @ x == supply])
    result = assert_solves(document, times, twin, cp.HIGHS)
    assert len(solves) == 1 and abs(links @ result.variables["x"] - supply).max() < 1e-13


@pytest.mark.parametrize("seed", range(6))
def test_mending_takes_out_rounding_and_nothing_more(seed):
    rng = np.random.default_rng(seed)
    exact = rng.dirichlet(np.ones(30)) * (rng.random(30) < 0.6)
    rows = rng.normal(size=(12, 30)) * 10.0 ** rng.integers(-3, 4, (12, 1))
    sides = rows @ exact + np.abs(rows).sum(axis=1) * (np.arange(12) > 8)
    document = {
        "variables": {"x": {"size": 30, "lower": 0, "sum": exact.sum()}},
        "data": {"a": rows[:5], "b": sides[:5], "c": rows[5:], "d": sides[5:]},
        "minimize": "x[0]",
        "subject_to": {"equal": "a @ x == b", "most": "c @ x <= d"},
    }
    problem = build_problem(parse_spec(document))
    limits, noise = np.r_[np.inf, np.zeros(17)], rng.random(30)

    def mend(x):
        return mended(problem, x, limits, np.ones(30), lambda: None)

    x = mend(exact + 1e-12 * noise)
    errors = (rows @ x - sides) / (np.abs(rows) @ x)
    assert max(*abs(errors[:5]), *errors[5:], abs(x.sum() - exact.sum())) < 2e-14
    assert x.min() >= 0 and x == pytest.approx(exact, abs=1e-10)
    assert mend(exact) is None and mend(exact + 1e-4 * noise) is None


@pytest.mark.parametrize("sense", ["a @ x <= b", "b <= a @ x <= b"])
def test_many_rows_through_one_point_make_no_large_system(sense, monkeypatch):
    monkeypatch.undo()  # rows with no room between them may need cuts
    counts, build = [], dense.DenseSystem.__init__
    monkeypatch.setattr(
        dense.DenseSystem, "__init__", lambda *a: counts.append(a[2].shape[0]) or build(*a)
    )
    rng = np.random.default_rng(0)
    rows, point = rng.normal(size=(3000, 6)), rng.random(6)
    document = {
        "variables": {"x": {"size": 6, "lower": 0, "upper": 1000}},
        "data": {"a": rows, "b": rows @ point},
        "minimize": "sum(x)",
        "subject_to": {"through": sense},
    }
    result = tailbound.solve(document)
    assert result.status == "optimal" and result.variables["x"] == pytest.approx(point)
    assert max(counts) <= 24
