"""The L-shaped master by the barrier method, against SciPy and the extensive form."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

import tailbound
from random_recourse import RandomRecourse
from tailbound.oracles.second_stage import Solved
from tailbound.problem.recourse.solving import Bases
from tailbound.refinement.cutting_planes import l_shaped
from tailbound.refinement.cutting_planes.barrier import solve_barrier
from tailbound.refinement.cutting_planes.settings import L_SHAPED
from two_stages import depots


@pytest.fixture
def solutions(monkeypatch):
    """Of the barrier method, which takes over after the first pivots."""
    honest, found = l_shaped.solve_roughly, []
    monkeypatch.setattr(L_SHAPED, "many_pivots", -1)
    monkeypatch.setattr(L_SHAPED, "dear_work", -1)
    monkeypatch.setattr(l_shaped, "solve_roughly", lambda *a: found.append(honest(*a)) or found[-1])
    return found


@pytest.mark.parametrize("seed", range(5))
def test_a_program_with_cuts_a_row_of_many_parts_and_a_repeated_equality(seed):
    rng, width, parts = np.random.default_rng(seed), 8, 12
    cuts = np.hstack([rng.normal(size=(5 * parts, width)), -np.tile(np.eye(parts), (5, 1))])
    box, budget = np.eye(width, width + parts), np.arange(width + parts) < width
    matrix = np.vstack([cuts, box, -box, ~budget * rng.random(width + parts), budget, budget])
    ends = np.concatenate([rng.random(len(cuts)), np.ones(2 * width), [0.1, 0.3, 0.3]])
    equal, costs = np.arange(len(ends)) >= len(ends) - 2, rng.random(width + parts)
    rows = matrix[~equal], ends[~equal], matrix[equal], ends[equal]
    optimum = linprog(costs, *rows, bounds=(None, None)).fun
    program = sparse.csr_array(matrix), ends, equal, costs, width
    point, duals = solve_barrier(*program, lambda _: 1e-8, lambda: None)
    assert (costs @ point, -duals @ ends) == approx((optimum, optimum), abs=1e-6)
    assert (matrix @ point <= ends + 1e-8).all() and budget @ point == approx(0.3)


@pytest.mark.parametrize("seed", [*range(50, 65), 830246])
def test_whole_problems_against_the_extensive_form(solutions, seed):
    case = RandomRecourse(seed)
    status, optimum = case.reference()
    result = tailbound.solve(case.document(), workers=1)
    assert not case.faults(result, status, optimum)
    assert status in (result.status, "unsure")


def test_it_finds_most_trial_points_and_changes_no_optimum(solutions, monkeypatch):
    rng = np.random.default_rng(1)
    problem = depots({"columns": "all"}, freight=rng.uniform(1, 9, (10, 20)))
    demand = rng.gamma(4, 3, (100, 20))
    rough = tailbound.solve(problem, scenarios=demand, relative_tolerance=1e-6)
    assert len(solutions) > 4 and all(solutions)
    monkeypatch.undo()
    plain = tailbound.solve(problem, scenarios=demand, relative_tolerance=1e-6)
    assert rough.status == plain.status == "optimal"
    assert rough.objective.value == approx(plain.objective.value, rel=2e-6)


@pytest.mark.parametrize("shape", [(0, 5), (3, 1), (4, 8), (2, 11)])
def test_packed_bases_come_back_whole(shape):
    statuses = np.random.default_rng(0).integers(4, size=shape, dtype=np.int8)
    found = Bases(statuses, np.arange(3)).packed().unpacked(shape[1]).statuses
    assert found.dtype == np.int8 and np.array_equal(found, statuses)


def test_cuts_come_back_from_a_worker_as_they_were():
    cuts = np.random.default_rng(0).choice([0, 0, 1.5, -np.inf, np.nan], (7, 3))
    sent = Solved(cuts, np.arange(7), Bases(np.ones((1, 5), np.int8), np.zeros(7)).packed(), None)
    arrived = pickle.loads(pickle.dumps(sent))
    assert np.array_equal(arrived.cuts, cuts, equal_nan=True)
    assert np.array_equal(arrived.endings, sent.endings) and arrived.decisions is None
