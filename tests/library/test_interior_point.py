"""The interior-point step alone, with no other to fall back on, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import tailbound
from newton import assert_solves, cvar, no_cutting_planes  # noqa: F401
from random_problems import RandomProblem, Term
from solving import solve
from tailbound.display import records
from tailbound.execution.context import Interrupted
from tailbound.execution.observer import Observer
from tailbound.interior import bordered, hessian, lifting, low_rank, program
from tailbound.interior.affine import AffineParts
from tailbound.interior.program import LiftedProgram
from tailbound.interior.solver import Solver
from tailbound.refinement import interior_point
from tailbound.refinement.settings import BANDS, CHOICE

LOSSES = [
    *(f"{name}(e - r @ x - t)" for name in ("abs", "pos", "square", "logistic")),
    *(f"{name}(A @ (x * r) - t)" for name in ("max", "sum_squares", "log_sum_exp")),
    *(f"norm(A @ x + e, {p})" for p in (1, 2, 3)),
    *("huber(r @ x - e, 0.3)", "exp(0.3 * abs(r @ x - t))", "abs(r @ x + e) ** 1.5", "r @ x"),
    *("square(pos(max(x - r)))", "sum(maximum(x - r, 2 * (r - x)))", "quad_form(x - r, P)"),
    *("-log(min(x + 2 + k))", "-sum(sqrt(x + 1 + k))", "norm(x, 1) + r @ x", "-minimum(e, r @ x)"),
]


@pytest.mark.parametrize("kind", ["cvar", "mean"])
@pytest.mark.parametrize("loss", LOSSES)
def test_each_kind_of_loss(loss, kind):
    """In the objective and in a constraint, with unequal probabilities and a free variable."""
    case = RandomProblem(5)
    case.x_set, case.t_set = {"lower": -0.5, "upper": 0.9, "sum": 1}, {}
    case.x_unit[:], case.options = 10.0, {"relative_tolerance": 1e-7}
    case.objective = [Term(1, kind, loss, 0.7), Term(0.3, "plain", "c @ x + 4 * abs(t - 1) + 5")]
    limited = [Term(1, "cvar", loss, 0.4)]
    limit = case.value(limited, np.full(case.size, 1 / case.size), 0.5) + 0.01
    case.constraints, case.units = [(limited, "<=", limit)], np.array([1e3, 1e-2])
    result = solve(case.document())
    status, optimum = case.reference()
    assert (result.status, status) == ("optimal", "optimal")
    assert case.faults(result, status, optimum) == []


@pytest.mark.parametrize("banded", [False, True])
def test_a_neutral_portfolio_with_many_assets(banded, monkeypatch):
    """Its right sides are zero. With narrow bands, rows must join the working set."""
    if banded:
        monkeypatch.setattr(CHOICE, "few_variables", 1000)
        for name in ("held_cells", "rows_per_variable", "least_saving"):
            monkeypatch.setattr(CHOICE, name, 0)
        monkeypatch.setattr(BANDS, "least_side", 0)
    rng = np.random.default_rng(0)
    returns, beta = rng.standard_t(4, (600, 60)) + rng.normal(0, 0.1, 60), rng.normal(1, 0.3, 60)
    document = {
        "variables": {"w": {"like": "r", "lower": -0.1, "upper": 0.1}},
        "data": {"beta": beta},
        "random": {"r": {"columns": "all"}},
        "maximize": "mean(r @ w) - 0.1 * sum_squares(w)",
        "subject_to": {
            "dollar": "sum(w) == 0",
            "market": "beta @ w == 0",
            "gross": "norm(w, 1) <= 2",
            "risk": "cvar(-r @ w, 0.9) <= 0.4",
        },
    }
    w = cp.Variable(60, bounds=[-0.1, 0.1])
    rules = [w.sum() == 0, beta @ w == 0, cp.norm1(w) <= 2, cvar(-returns @ w, 0.9) <= 0.4]
    twin = cp.Problem(cp.Maximize(returns.mean(0) @ w - 0.1 * cp.sum_squares(w)), rules)
    result = assert_solves(document, returns, twin)
    assert abs(sum(result.variables["w"])) < 1e-12
    assert result.constraints["risk"].multiplier == approx(rules[-1].dual_value, rel=1e-3)


def test_with_fewer_days_than_assets_the_smaller_system_is_theirs(monkeypatch):
    used, build = [], low_rank.LowRankSystem.__init__
    monkeypatch.setattr(
        low_rank.LowRankSystem, "__init__", lambda *a, **k: used.append(build(*a, **k))
    )
    days = np.random.default_rng(2).normal(0.05, 1, (40, 300))
    document = {
        "variables": {"w": {"like": "r", "lower": 0, "upper": 0.05, "sum": 1}},
        "random": {"r": {"columns": "all"}},
        "minimize": "cvar(-r @ w, 0.9) + 0.1 * norm(w - 1 / 300, 1)",
        "subject_to": {"half": "sum(w[:150]) == 0.4", "first": "w[0] + w[1] >= 0.03"},
    }
    w = cp.Variable(300, bounds=[0, 0.05])
    rules = [w.sum() == 1, w[:150].sum() == 0.4, w[0] + w[1] >= 0.03]
    goal = cp.Minimize(cvar(-days @ w, 0.9) + 0.1 * cp.norm1(w - 1 / 300))
    assert_solves(document, days, cp.Problem(goal, rules))
    assert used


@pytest.mark.parametrize("system", [bordered.BorderedSystem, low_rank._ShortRows])
def test_storage_stays_sparse(system, monkeypatch):
    used, build = [], system.__init__
    monkeypatch.setattr(system, "__init__", lambda *a: used.append(build(*a)))
    if system is bordered.BorderedSystem:
        monkeypatch.setattr(low_rank, "MOST_OPERATIONS", 0)
    hours, rng = 600, np.random.default_rng(1)
    price = 60 + 25 * np.sin(np.arange(hours) / 4) + 10 * rng.standard_t(4, (30, hours))
    rate = {"size": hours, "lower": 0, "upper": 10}
    document = {
        "variables": {"buy": rate, "sell": rate, "level": rate | {"upper": 40}},
        "random": {"price": {"columns": "all"}},
        "define": {"flow": "0.9 * buy - sell"},
        "minimize": "cvar(price @ (buy - sell), 0.8)",
        "subject_to": {
            "first": "level[0] == flow[0]",
            "next": "level[1:] == level[:-1] + flow[1:]",
        },
    }
    buy, sell, level = (cp.Variable(hours, bounds=[0, most]) for most in (10, 10, 40))
    rule = cp.diff(cp.hstack([0, level])) == 0.9 * buy - sell
    result = assert_solves(
        document, price, cp.Problem(cp.Minimize(cvar(price @ (buy - sell), 0.8)), [rule])
    )
    assert used and result.variables["buy"].count(0.0) > hours / 4  # exactly on their bounds


def test_a_tail_that_many_rows_share():
    rng = np.random.default_rng(2)
    returns, room = rng.normal(0.1, 1, (200, 12)), rng.uniform(0.6, 1, 12)
    document = {
        "variables": {
            "w": {"like": "r", "lower": 0, "sum": 1},
            "idle": {"lower": 0},
            "fixed": {"lower": 2, "upper": 2},
        },
        "data": {"room": room},
        "random": {"r": {"columns": "all"}},
        "maximize": "mean(r @ w) + fixed",
        "subject_to": {"each": "w + cvar(-r @ w, 0.9) <= room"},
    }
    w = cp.Variable(12, nonneg=True)
    rules = [w.sum() == 1, w + cvar(-returns @ w, 0.9) <= room]
    result = assert_solves(
        document, returns, cp.Problem(cp.Maximize(returns.mean(0) @ w + 2), rules)
    )
    assert result.variables["idle"] < 100


def test_only_binding_rows_have_a_price():
    rng = np.random.default_rng(5)
    r, groups = rng.normal(0.001, 0.02, (300, 40)), rng.random((12, 40))
    limits = groups.mean(1) * np.tile([0.97, 1.3], 6)
    document = {
        "variables": {"w": {"size": 40, "lower": 0, "sum": 1}},
        "data": {"groups": groups, "limits": limits},
        "random": {"r": {"columns": "all"}},
        "minimize": "cvar(-r @ w, 0.9) + sum_squares(w)",
        "subject_to": {"caps": "groups @ w <= limits"},
    }
    w = cp.Variable(40, nonneg=True)
    rules = [groups @ w <= limits, cp.sum(w) == 1]
    cp.Problem(cp.Minimize(cvar(-r @ w, 0.9) + cp.sum_squares(w)), rules).solve(cp.CLARABEL)
    binding = rules[0].dual_value > 1e-5
    result = tailbound.solve(document, scenarios=r)
    assert 0 < binding.sum() < 12
    assert list(np.array(result.constraints["caps"].multiplier) > 0) == list(binding)
    assert [row[1] == "binding" for row in records.constraints(result).rows] == list(binding)


def test_a_solve_that_is_cut_short_keeps_the_point_it_had_reached(monkeypatch):
    """Ten Newton steps take this problem most of the way."""
    r = np.random.default_rng(6).normal(0.001, 0.02, (400, 120)) * np.linspace(0.2, 3, 120)
    document = {
        "variables": {"w": {"size": 120, "lower": 0, "sum": 1}},
        "random": {"r": {"columns": "all"}},
        "minimize": "cvar(-r @ w, 0.9)",
    }
    best = tailbound.solve(document, scenarios=r).objective.value
    step = Solver.step

    def step_until_late(self):
        if self.progress.steps == 10:
            raise Interrupted("time_limit")
        return step(self)

    monkeypatch.setattr(Solver, "step", step_until_late)
    monkeypatch.setattr(interior_point, "PAUSE_SECONDS", 0.0)
    result = tailbound.solve(document, scenarios=r)
    assert result.status == "time_limit"
    assert best <= result.objective.value <= best + 0.05 * abs(best)


@pytest.mark.parametrize("seed", [200086, 200244, 200325])
def test_a_wide_norm_is_proved_at_its_tip_and_along_free_variables(seed):
    result = tailbound.solve(RandomProblem(seed, "wide").document(), time_limit=120)
    assert result.status == "optimal"


@pytest.mark.parametrize("kind, seed", [("wide", 200398), ("hostile", 400154), ("hostile", 400322)])
def test_free_variables_do_not_drift_along_a_level_optimum(kind, seed):
    assert tailbound.solve(RandomProblem(seed, kind).document()).status == "optimal"


TALL = {
    "variance(r @ x - e)": lambda h: cp.mean(cp.square(h - cp.mean(h))),
    "std(r @ x - e)": lambda h: cp.norm(h - cp.mean(h)) / h.size**0.5,
    "rms(r @ x - e)": lambda h: cp.norm(h) / h.size**0.5,
    "norm(R @ x - y)": cp.norm,
    "-log(1e4 - sum_squares(R @ x - y))": lambda h: -cp.log(1e4 - cp.sum(cp.square(h))),
}


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("text", TALL)
def test_many_squares_are_held_as_a_triangle(text, noise, monkeypatch):
    """With a repeated column; and with no noise, the optimum is at the norm's kink."""
    rng, made, reduce = np.random.default_rng(1), [], lifting.triangle_of
    monkeypatch.setattr(lifting, "triangle_of", lambda *a: made.append(reduce(*a)) or made[-1])
    rows = rng.normal(0.3, 1, (300, 5))[:, [0, 1, 2, 3, 4, 4]]
    target = rows @ rng.uniform(-0.1, 0.1, 6) + noise * rng.normal(size=300)
    document = {
        "variables": {"x": {"size": 6} | ({"lower": -0.2, "upper": 0.2} if "log" in text else {})},
        "data": {"R": rows, "y": target},
        "random": {"r": {"columns": list("012345")}, "e": {"column": "6"}},
        "minimize": f"{text} + 0.01 * norm(x, 1)",
    }
    x = cp.Variable(6)
    twin = cp.Problem(cp.Minimize(TALL[text](rows @ x - target) + 0.01 * cp.norm(x, 1)))
    assert_solves(document, np.column_stack([rows, target]), twin)
    assert made and all(made)


def inventory(weeks, count):
    """Random yields and demands, so that the running sum has random coefficients."""
    rng = np.random.default_rng(0)
    yields, demand = rng.uniform(0.8, 1, (count, weeks)), rng.gamma(9, 1, (count, weeks))
    columns = list(map(str, range(2 * weeks)))
    document = {
        "variables": {"make": {"size": weeks, "lower": 0, "upper": 14}},
        "random": {"y": {"columns": columns[:weeks]}, "d": {"columns": columns[weeks:]}},
        "define": {"stock": "cumsum(y * make - d)"},
        "minimize": "sum(make) + cvar(sum(0.1 * pos(stock) + 2 * pos(-stock)), 0.6)",
    }
    make = cp.Variable(weeks, bounds=[0, 14])
    stock = cp.cumsum(cp.multiply(yields, make[None]) - demand, axis=1)
    cost = cp.sum(0.1 * cp.pos(stock) + 2 * cp.pos(-stock), axis=1)
    return document, np.c_[yields, demand], cp.Problem(cp.Minimize(make.sum() + cvar(cost, 0.6)))


def test_a_threshold_starts_above_the_hinges_inside_its_tail(monkeypatch):
    """Left at the exact losses, it sent the first step 10⁴ times too far."""
    values, step = [], Solver.step
    monkeypatch.setattr(Solver, "step", lambda s: values.append(s.residuals.objective) or step(s))
    assert_solves(*inventory(100, 10))
    assert max(values) < 10 * values[0]


def test_a_long_running_sum_with_random_coefficients_stays_sparse(monkeypatch):
    monkeypatch.setattr(AffineParts, "_gradients", lambda *_: pytest.fail("it was multiplied out"))
    assert_solves(*inventory(700, 4))


def test_losses_that_tie_at_the_start_leave_their_threshold_room():
    case = RandomProblem(810099, "wide")
    result = solve(case.document())
    assert result.status == "optimal" and not case.faults(result, *case.reference())


@pytest.fixture
def steps(monkeypatch):
    """For each of Newton's steps, the number of those before it in its solve."""
    taken, step = [], Solver.step
    monkeypatch.setattr(Solver, "step", lambda s: taken.append(s.progress.steps) or step(s))
    return taken


def test_many_kinks_under_one_hinge_do_not_bend_the_central_path(steps):
    demand = np.random.default_rng(0).gamma(4, 10, (100, 100)).cumsum(axis=1)
    document = {
        "variables": {"q": {"like": "d", "lower": 0, "upper": 45}},
        "random": {"d": {"columns": "all"}},
        "define": {"cost": "sum(maximum(cumsum(q) - d, 5 * (d - cumsum(q))))"},
        "minimize": "mean(cost) + cvar(cost, 0.9)",
    }
    stock = cp.cumsum(cp.Variable((1, 100), bounds=[0, 45]), axis=1) - demand
    cost = cp.sum(stock + 6 * cp.pos(-stock), axis=1)
    assert_solves(document, demand, cp.Problem(cp.Minimize(cp.mean(cost) + cvar(cost, 0.9))))
    assert len(steps) < 30


@pytest.mark.parametrize("seed", [2, 5, 6, 8, 18, 35, 42, 50])
def test_variables_at_their_only_bound_are_proved_by_the_first_solve(seed, steps):
    rng = np.random.default_rng(seed)
    lamps, points = rng.uniform(-1, 1, (60, 2)), rng.uniform(-0.5, 0.5, (2, 300, 1, 2))
    points[1] = 0.6 * points[1] + [0.7, 0]
    desk, window = np.exp(-((points - lamps) ** 2).sum(3) / 0.05) + 0.002
    names = [str(k) for k in range(120)]
    document = {
        "variables": {"x": {"size": 60, "lower": 0}},
        "random": {"desk": {"columns": names[:60]}, "window": {"columns": names[60:]}},
        "minimize": "cvar(window @ x, 0.8)",
        "subject_to": {"lit": "cvar(-desk @ x, 0.95) <= -57", "cool": "cvar(desk @ x, 0.95) <= 70"},
    }
    x = cp.Variable(60, nonneg=True)
    rules = [cvar(-desk @ x, 0.95) <= -57, cvar(desk @ x, 0.95) <= 70]
    twin = cp.Problem(cp.Minimize(cvar(window @ x, 0.8)), rules)
    assert_solves(document, np.c_[desk, window], twin, cp.HIGHS)
    assert steps.count(0) == 1


def test_the_two_sides_of_a_range_share_their_rows(monkeypatch):
    rng, heights, gram = np.random.default_rng(0), set(), hessian._add_gram
    flows, prices = rng.normal(size=(180, 130)), rng.normal(0.3, 1, (50, 130))
    monkeypatch.setattr(hessian, "_add_gram", lambda *a: heights.add(a[1].count) or gram(*a))
    document = {
        "variables": {"g": {"like": "p"}},
        "data": {"flows": flows},
        "random": {"p": {"columns": "all"}},
        "minimize": "cvar(-p @ g, 0.8)",
        "subject_to": {"up": "flows @ g <= 2", "down": "flows @ g >= -1"},
    }
    g = cp.Variable(130)
    twin = cp.Problem(cp.Minimize(cvar(-prices @ g, 0.8)), [flows @ g <= 2, flows @ g >= -1])
    result = assert_solves(document, prices, twin)
    assert max(heights) == 180
    for name, rule in zip(("up", "down"), twin.constraints, strict=True):
        assert result.constraints[name].multiplier == approx(rule.dual_value, abs=1e-4)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
@pytest.mark.parametrize("floor", [0, 200, 400])
def test_a_schedule_whose_cost_of_change_starts_at_zero(unit, floor, steps):
    """Its vertex is degenerate: the store is empty for hours, and nothing changes in them."""
    rng, rate = np.random.default_rng(0), {"like": "p", "lower": 0, "upper": 25 * unit}
    prices = 50 + 25 * np.sin(np.arange(24) / 2) + rng.normal(0, 12, (200, 24))
    document = {
        "variables": {"buy": rate, "sell": rate},
        "random": {"p": {"columns": "all"}},
        "define": {
            "level": f"50 + cumsum(0.9 * buy - sell / 0.9) / {unit}",
            "gain": "p @ (sell - buy) - 0.5 * sum(abs(diff(sell - buy)))",
        },
        "maximize": "mean(gain)",
        "subject_to": {
            "room": "10 <= level <= 100",
            "end": "level[-1] == 50",
            "bad": f"cvar(-gain, 0.95) <= {-floor * unit}",
        },
    }
    result = tailbound.solve(document, scenarios=prices, relative_tolerance=1e-6)
    rates = np.ravel(list(result.variables.values())) / rate["upper"]
    assert result.status == "optimal" and len(steps) < 35
    assert set(rates[np.minimum(rates, 1 - rates) < 1e-6]) == {0, 1}


@pytest.mark.parametrize("long_pass", [0, program.LONG_PASS])
@pytest.mark.parametrize("passes", range(1, 9))
def test_a_cancel_waits_for_one_pass_through_the_trees(passes, long_pass, monkeypatch):
    monkeypatch.setattr(program, "LONG_PASS", long_pass)
    made = []

    def counted(method):
        def run(*args):
            answer = method(*args)
            made.append(method)
            return answer

        return run

    class Cancelling(Observer):
        def cancelled(self):
            return len(made) >= passes

    for name in ("values", "residuals", "factorise", "_sweep"):
        monkeypatch.setattr(LiftedProgram, name, counted(getattr(LiftedProgram, name)))
    result = solve(RandomProblem(1).document(), observer=Cancelling())
    assert (result.status, len(made)) == ("cancelled", passes)
