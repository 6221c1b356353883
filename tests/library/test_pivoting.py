"""Bases that are repaired in a compiled loop give what SciPy gives."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

import tailbound
from random_recourse import RandomRecourse
from tailbound.problem.recourse import pivoting, simplex, solving
from tailbound.problem.recourse.program import LinearProgram
from tailbound.problem.recourse.solving import Ending, solve_block
from two_stages import depots

COUNT = 20


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(pivoting, "LEAST_SIZE", 0)
    monkeypatch.setattr(pivoting, "LEAST_CELLS", 0)


@pytest.fixture
def calls(monkeypatch):
    """Of HiGHS."""
    honest, made = simplex.Simplex.solve, []
    monkeypatch.setattr(simplex.Simplex, "solve", lambda *args: made.append(1) or honest(*args))
    return made


def program_and_needs(rng, complete):
    """Whole numbers make it degenerate. It has boxed, fixed and free columns, and equalities."""
    rows, columns = rng.integers(5, 50), rng.integers(30, 90)
    matrix = rng.integers(-2, 4, (rows, columns)) * (rng.random((rows, columns)) < rng.random() / 3)
    matrix[np.arange(rows), rng.integers(columns, size=rows)] = 1
    costs = rng.integers(-1, 6, columns) + rng.choice([0, 1]) * rng.random(columns)
    lower = rng.choice([0, -2, -np.inf, 4], columns, p=[0.6, 0.3, 0.05, 0.05])
    upper = np.where((costs < 0) | (lower == 4) | (rng.random(columns) < 0.3), 4, np.inf)
    prices = rng.random(rows)
    costs = np.where(lower == -np.inf, prices @ matrix, costs.clip(prices @ matrix - 1 / upper))
    needs = matrix @ rng.uniform(0, 3, columns).clip(lower)
    if complete:
        matrix = np.hstack([matrix, np.eye(rows), -np.eye(rows)])
        costs, lower, upper = (
            np.append(each, np.full(2 * rows, value))
            for each, value in ((costs, 50), (lower, 0), (upper, np.inf))
        )
    none, dear = np.zeros(0, int), np.flatnonzero((lower > -np.inf) & (rng.random() < 0.3))
    ends = costs, lower, upper, rng.random(rows) < 0.3, dear, none, none
    return LinearProgram(sparse.csr_array(matrix * 1.0), *ends, np.ones(rows), 0 * costs + 1), needs


@pytest.mark.parametrize("seed", range(16))
def test_against_scipy_from_no_basis_and_then_from_their_own(always, calls, seed):
    rng = np.random.default_rng(seed)
    program, needs = program_and_needs(rng, complete := seed % 2)
    scaled, matrix, equal = program.equilibrated(np.zeros(0)), program.matrix, program.equal
    extra, start = rng.random((COUNT, len(program.cost_columns))), None
    for _ in range(2):
        rhs = (needs + rng.normal(0, 3, (COUNT, len(needs)))).round()
        calls.clear()
        found = solve_block(scaled, rhs, extra, np.abs(rhs), start, decide=True)
        for k, r in enumerate(rhs):
            costs = program.costs.copy()
            costs[program.cost_columns] += extra[k]
            rows = -matrix[~equal], -r[~equal], matrix[equal], r[equal]
            truth = linprog(costs, *rows, np.c_[program.lower, program.upper])
            assert found.endings[k] == {0: Ending.SOLVED, 2: Ending.INFEASIBLE}[truth.status]
            if truth.status == 0:
                assert found.constants[k] + found.prices[k] @ r == approx(truth.fun, abs=1e-7)
                assert costs @ found.decisions[k] == approx(truth.fun, abs=1e-7)
        start = found.bases
    assert not complete or len(calls) <= 1


@pytest.mark.parametrize("seed", range(10))
def test_a_start_that_is_no_basis_does_no_harm(always, seed):
    rng = np.random.default_rng(seed)
    program, needs = program_and_needs(rng, complete=True)
    rhs, extra = np.tile(needs, (COUNT, 1)), np.zeros((COUNT, len(program.cost_columns)))
    good = solve_block(program, rhs, extra, np.abs(rhs))
    statuses = rng.permuted(good.bases.statuses[good.bases.index], axis=1)
    statuses[0], statuses[1] = simplex.BASIC, simplex.AT_LOWER
    instances = program.instances(rhs, extra, np.abs(rhs))
    found = pivoting.repair(instances, statuses, np.ones(COUNT, bool))
    assert not found.solved[:2].any()
    values = found.decisions[found.solved] @ program.costs * instances.unit
    assert values == approx(np.full(len(values), good.constants[0] + good.prices[0] @ needs))


@pytest.mark.parametrize("seed", range(30, 45))
def test_whole_problems_against_the_extensive_form(always, seed):
    case = RandomRecourse(seed)
    status, optimum = case.reference()
    result = tailbound.solve(case.document(), workers=1)
    assert not case.faults(result, status, optimum)
    assert status in (result.status, "unsure")


def test_highs_is_seldom_needed_and_a_wrong_repair_is_not_believed(monkeypatch, calls):
    rng = np.random.default_rng(1)
    problem = depots({"columns": "all"}, freight=rng.uniform(1, 9, (10, 20)))
    demand = rng.gamma(4, 3, (100, 20))
    honest = tailbound.solve(problem, scenarios=demand, relative_tolerance=1e-6)
    assert honest.status == "optimal" and len(calls) < 0.1 * honest.samples

    def lying(*args):
        found = pivoting.repair(*args)
        found.prices[::9] *= 1.01
        return found

    monkeypatch.setattr(solving, "repair", lying)
    doubted = tailbound.solve(problem, scenarios=demand, relative_tolerance=1e-6)
    assert doubted.status == "optimal"
    assert doubted.objective.value == approx(honest.objective.value, rel=2e-6)
