"""What CVXPY's users expect of any solver."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from conic_models import assert_conflict, assert_optimality, solved
from serving import free_port
from tailbound import InvalidInput
from tailbound.cvxpy import TailboundSolver, answering
from tailbound.cvxpy.writing import Written

RETURNS = np.random.default_rng(0).standard_t(4, (600, 12)) + np.linspace(0, 0.3, 12)


def portfolio(limit=1.2, returns=RETURNS, **attributes):
    w = cp.Variable(returns.shape[1], **attributes or {"nonneg": True})
    rules = [cp.sum(w) == 1, cp.sum_largest(-returns @ w, 30) / 30 <= limit]
    return cp.Problem(cp.Maximize(returns.mean(0) @ w), rules)


def answer(problem, solver="TAILBOUND", **options):
    problem.solve(solver=solver, **options)
    duals = (rule.dual_value for rule in problem.constraints)
    return np.hstack([problem.value, problem.variables()[0].value, *duals])


def statistics(problem):
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize("solver", ["TAILBOUND", TailboundSolver()], ids=["name", "object"])
def test_values_duals_and_the_certificate(solver):
    problem = portfolio()
    assert answer(problem, solver) == approx(answer(portfolio(), "CLARABEL"), abs=1e-5)
    found = statistics(problem)
    assert (found["solver"], found["scenarios"], found["reason"]) == ("TAILBOUND", 600, None)
    assert found["result"].objective.bound == approx(-problem.value, rel=1e-6)
    assert max(found["residuals"].values()) < 1e-8
    assert problem.solver_stats.solver_name == "TAILBOUND" and problem.solver_stats.solve_time > 0


def test_the_default_solver_stays():
    problem = portfolio()
    problem.solve()
    assert "TAILBOUND" in cp.installed_solvers() and problem.solver_stats.solver_name != "TAILBOUND"


def test_parameters_and_warm_starts():
    limit = cp.Parameter(value=1.1)
    problem = portfolio(limit)
    for limit.value, warm in ((1.1, False), (1.3, True), (1.4, False)):
        expected = answer(portfolio(limit.value), "CLARABEL")
        assert answer(problem, warm_start=warm) == approx(expected, abs=1e-5)
        assert bool(statistics(problem)["result"].chains) != warm


def test_a_parameter_may_change_the_structure():
    weight, w = cp.Parameter(nonneg=True), cp.Variable(12, nonneg=True)
    goal = cp.sum(cp.pos(-RETURNS @ w)) + weight * cp.sum(cp.pos(RETURNS @ w))
    problem = cp.Problem(cp.Minimize(goal), [cp.sum(w) == 1])
    for weight.value in (1, 0, 2):
        twin = cp.Problem(problem.objective, problem.constraints)
        assert problem.solve(solver="TAILBOUND") == approx(twin.solve(solver="CLARABEL"), rel=1e-6)
        assert statistics(problem)["scenarios"] == 600


def test_infeasible():
    problem = portfolio(0.1)
    data, _, z = solved(problem)
    assert (problem.status, problem.value) == (cp.INFEASIBLE, -np.inf)
    assert statistics(problem)["solver"] == "TAILBOUND"
    assert_conflict(data, z)


def test_unbounded_is_left_to_clarabel_to_prove():
    w = cp.Variable(12)
    problem = cp.Problem(cp.Minimize(cp.cvar(-(RETURNS + 5) @ w, 0.9)))
    assert problem.solve(solver="TAILBOUND") == -np.inf and problem.status == cp.UNBOUNDED
    assert statistics(problem)["result"].status == "unbounded"
    assert statistics(problem)["solver"] == "CLARABEL"


@pytest.mark.parametrize("rows", [600, 30])
def test_a_time_limit(rows):
    problem = portfolio(returns=RETURNS[:rows])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver="TAILBOUND", time_limit=1e-9)
    assert problem.status == cp.USER_LIMIT and np.isfinite(problem.variables()[0].value).all()
    problem.solve(solver="TAILBOUND")
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("relative", [1e-2, 1e-9])
def test_a_tolerance(relative):
    problem = portfolio()
    value = problem.solve(solver="TAILBOUND", relative_tolerance=relative)
    assert statistics(problem)["result"].objective.tolerance == approx(relative * value)
    assert value == approx(portfolio().solve(solver="SCIPY"), rel=relative)


def test_verbose(capsys):
    portfolio().solve(solver="TAILBOUND")
    assert capsys.readouterr() == ("", "")
    portfolio().solve(solver="TAILBOUND", verbose=True)
    portfolio(returns=RETURNS[:30]).solve(solver="TAILBOUND", verbose=True)
    printed = capsys.readouterr().out
    for text in ("600 scenarios and 12 decisions", "Certified", "to Clarabel: it is small"):
        assert text in printed


@pytest.mark.parametrize("rows", [600, 30])
def test_mistaken_keywords_are_refused_whoever_solves(rows):
    problem = portfolio(returns=RETURNS[:rows])
    with pytest.raises(TypeError, match=r"tolerence.*relative_tolerance"):
        problem.solve(solver="TAILBOUND", tolerence=1)
    for keyword in ("relative_tolerance", "time_limit", "workers"):
        with pytest.raises(InvalidInput, match=keyword):
            problem.solve(solver="TAILBOUND", **{keyword: -1})
    problem.solve(solver="TAILBOUND", tol_gap_abs=1e-9, max_iter=100)
    assert problem.status == cp.OPTIMAL


def test_integers_are_refused():
    with pytest.raises(cp.SolverError):
        portfolio(boolean=True).solve(solver="TAILBOUND")


def others():
    rng, x = np.random.default_rng(1), cp.Variable(12, nonneg=True)
    down, wide = cp.Variable(601, nonneg=True), cp.Variable(400, nonneg=True)
    rules, thin = [cp.sum(x) == 1], rng.random((1500, 400)) * (rng.random((1500, 400)) < 0.02)
    chain = [down[1:] >= down[:-1] - RETURNS @ x, *rules]
    yield "small", cp.sum_largest(RETURNS[:50] @ x, 5) / 5, rules
    yield "no scenarios", cp.sum_squares(RETURNS @ x), rules
    yield "exponential", cp.log_sum_exp(RETURNS @ x), rules
    yield "second-order", cp.sum_largest(cp.square(RETURNS @ x), 5) / 5, rules
    yield "neither maxima", cp.sum_largest(down, 5) / 5, chain
    yield "few scenarios", cp.sum_largest(rng.random((35, 400)) @ wide, 5) / 5, [cp.sum(wide) == 1]
    yield "sparse", cp.sum_largest(thin @ wide, 5) / 5, [cp.sum(wide) == 1]


@pytest.mark.parametrize("case", list(others()), ids=lambda case: case[0])
def test_other_models_go_to_clarabel(case):
    reason, goal, rules = case
    problem, twin = (cp.Problem(cp.Minimize(goal), rules) for _ in range(2))
    assert problem.solve(solver="TAILBOUND") == approx(twin.solve(solver="CLARABEL"), abs=1e-7)
    found = statistics(problem)
    assert (found["solver"], found["scenarios"]) == ("CLARABEL", 0) and reason in found["reason"]


@pytest.mark.parametrize("limit", [0.1, 1.1, 1.4], ids=["conflict", "tighter", "looser"])
def test_an_answer_to_another_problem_is_not_passed_on(limit, monkeypatch):
    class Miswritten(Written):
        def __init__(self, layout):
            super().__init__(layout)
            data = self.problem["data"]
            data |= {name: -limit for name in data if np.array_equal(data[name], -1.2)}

    monkeypatch.setattr(answering, "Written", Miswritten)
    problem = portfolio()
    assert answer(problem) == approx(answer(portfolio(), "CLARABEL"), abs=1e-5)
    assert "no duals bore that out" in statistics(problem)["reason"]


def test_numbers_that_a_table_reader_would_doubt():
    """A column that counts the rows, and one with a usual code for a missing value."""
    table = RETURNS.copy()
    table[:, 0], table[::7, 1] = np.arange(600), -999
    problem = portfolio(1.5, table)
    assert_optimality(*solved(problem), problem.value)
    assert statistics(problem)["scenarios"] == 600


def test_a_tracking_error_that_is_zero_at_the_start():
    w = cp.Variable(12, nonneg=True)
    rules = [cp.sum(w) == 1, cp.norm(RETURNS @ w - RETURNS.mean(1)) <= 2]
    problem = cp.Problem(cp.Minimize(cp.cvar(-RETURNS @ w, 0.9)), rules)
    assert_optimality(*solved(problem), problem.value)
    assert statistics(problem)["scenarios"] == 600


def test_skfolio_may_be_imported_first():
    pytest.importorskip("skfolio")
    code = (
        "import numpy, skfolio.optimization as o, tailbound.cvxpy; "
        "o.MeanRisk(solver='TAILBOUND').fit(numpy.random.default_rng(0).normal(0, 0.01, (50, 3)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_on_a_server(server):
    limit, chances = cp.Parameter(), np.linspace(1, 2, 600) / 900
    w, u = cp.Variable(12, nonneg=True), cp.Variable()
    risk = u + 10 * chances @ cp.pos(-RETURNS @ w - u)
    goal = RETURNS.mean(0) @ w - cp.sum_squares(w) - 0.01 * cp.norm1(cp.diff(w))
    problem = cp.Problem(cp.Maximize(goal), [cp.sum(w) == 1, risk <= limit])
    for limit.value in (0.6, 0.7):
        assert_optimality(*solved(problem, url=server.url), problem.value)
        assert statistics(problem)["scenarios"] == 600
    assert "from CVXPY" in [job["name"] for job in server.call("GET", "/v1/jobs")["jobs"]]


def test_a_mistaken_address_of_a_server():
    with pytest.raises(InvalidInput, match="url"):
        portfolio().solve(solver="TAILBOUND", url=f"ftp://127.0.0.1:{free_port()}")
