"""Far from the start, rounding proves no bound, no feasibility and no ray."""

import numpy as np
import pytest
from pytest import approx

import tailbound
from random_problems import RandomProblem
from solving import build, solve
from tailbound.certificates.dual_bound import Proof
from tailbound.execution.context import Context
from tailbound.oracles.scaling import scaling_of
from tailbound.oracles.table import TableOracle
from tailbound.refinement.loop import Refinement, RefinementState, certified_point


def test_a_bound_is_void_if_what_it_forgives_matters_at_the_best_point():
    proof = Proof(-1e17, np.zeros(1), size=1e17, drift=1e12)
    assert proof.beside(np.ones(1), np.full(1, 1e12)).bound == -np.inf
    assert proof.beside(np.ones(1), np.full(1, 1e17)).bound == -1e17


@pytest.mark.parametrize("far", [1e13, 1e17, 1e20])
@pytest.mark.parametrize(
    "row", ["abs(t) - t + x", "maximum(t - u, u - t) + x", "x + t - minimum(t, u)"]
)
def test_a_point_far_out_does_not_hide_a_conflict_in_its_rounding(far, row):
    """Each row is at least 0.5, but far out the 0.5 is lost."""
    variables = {"x": {"lower": 0.5, "upper": 1}, "t": {}, "u": {}}
    problem = build({"variables": variables, "minimize": "x", "subject_to": {"g": f"{row} <= 0.4"}})
    state = RefinementState()
    refinement = Refinement(TableOracle(Context(problem)), scaling_of(problem), state)
    refinement.offer(np.array([0.5, far, far]), np.zeros(2))
    while state.verdict is None:
        refinement.step()
    assert state.feasible is None and state.verdict in ("infeasible", "stalled")


@pytest.mark.parametrize("x, kept", [(0.2, False), (0.9, True), (0.05, True)])
def test_a_bound_that_a_feasible_answer_beats_is_withheld(x, kept):
    document = {"variables": {"x": {"lower": 0, "upper": 1}}, "minimize": "x"}
    problem, state = build(document | {"subject_to": {"g": "x >= 0.1"}}), RefinementState()
    refinement = Refinement(TableOracle(Context(problem)), scaling_of(problem), state)
    refinement.offer(np.array([x]), np.zeros(2))
    state.optimality.proof = Proof(0.5, np.zeros(2))
    assert certified_point(problem, state).bound == (0.5 if kept else -np.inf)


@pytest.mark.parametrize("seed", [700604, 712076, 718136])
def test_nothing_is_proved_where_the_constraints_have_lost_their_digits(seed):
    """Each is unbounded, and its descent runs out to where a constraint is only rounding."""
    case = RandomProblem(seed, "hostile")
    assert case.reference()[0] == "unbounded"
    result = tailbound.solve(case.document())
    assert result.status in ("unbounded", "stalled") and result.objective.bound is None


@pytest.mark.parametrize("outlier", [1, 1e2, 1e4])
@pytest.mark.parametrize("seed", range(4))
def test_an_outlier_does_not_let_a_far_point_pass_for_feasible(seed, outlier):
    """No sum of squares is negative, though along its null space the objective falls."""
    row = outlier * np.random.default_rng(seed).normal(size=(1, 4))
    problem = {
        "variables": {"x": {"size": 3}},
        "random": {"r": {"columns": "all"}},
        "minimize": "max(x)",
        "subject_to": {"g": "abs(x[0] - x[1]) + cvar(square(r[3] - r[:3] @ x), 0.9) <= -0.001"},
    }
    assert tailbound.solve(problem, scenarios=row).status == "infeasible"


def test_an_infeasible_problem_with_an_outlier_is_not_called_unbounded():
    assert tailbound.solve(RandomProblem(724654, "hostile").document()).status == "infeasible"


def rounded_otherwise(document, seed):
    """The same problem, with the last digit of its table moved."""
    rows = np.array(document["scenarios"]["rows"])
    rows *= 1 + 2.2e-16 * np.random.default_rng(seed).integers(-1, 2, rows.shape) * bool(seed)
    return {**document, "scenarios": {**document["scenarios"], "rows": rows.tolist()}}


@pytest.mark.parametrize("seed", range(8))
def test_nothing_is_proved_where_the_objective_has_lost_its_digits(seed):
    result = tailbound.solve(rounded_otherwise(RandomProblem(810340, "wide").document(), seed))
    assert result.status in ("unbounded", "stalled") and result.objective.bound is None


@pytest.mark.parametrize("seed", [*range(12), 20, 122, 252])
def test_no_bound_along_the_null_space_of_a_quadratic_form(seed):
    rng = np.random.default_rng(seed)
    root, cost = rng.normal(size=(3, 2)), rng.normal(size=3)
    result = tailbound.solve(
        {
            "variables": {"x": {"size": 3}},
            "data": {"P": root @ root.T, "c": cost},
            "minimize": "c @ x",
            "subject_to": {"g": f"quad_form(x - 1, P) <= {10.0 ** -(seed % 4)}"},
        }
    )
    assert result.status in ("unbounded", "stalled") and result.objective.bound is None


@pytest.mark.parametrize("distance, kept", [(10, True), (1e10, False), (1e16, False)])
def test_far_out_a_violation_does_not_excuse_beating_the_bound(distance, kept):
    document = {"variables": {"x": {}, "y": {}}, "minimize": "x", "subject_to": {"g": "y <= 1"}}
    problem, state = build(document), RefinementState()
    refinement = Refinement(TableOracle(Context(problem)), scaling_of(problem), state)
    refinement.offer(np.array([-distance, 2.0]), np.zeros(2))
    state.optimality.proof = Proof(-1.0, np.zeros(2))
    assert certified_point(problem, state).bound == (-1 if kept else -np.inf)


@pytest.mark.parametrize("distance, kept", [(10, True), (1e10, True), (1e16, False)])
def test_beyond_the_horizon_a_loose_bound_is_withheld(distance, kept):
    problem, state = build({"variables": {"x": {}}, "minimize": "x"}), RefinementState()
    refinement = Refinement(TableOracle(Context(problem)), scaling_of(problem), state)
    refinement.offer(np.array([-distance]), np.zeros(1))
    state.optimality.proof = Proof(-2.0 * distance, np.zeros(1), size=distance)
    assert certified_point(problem, state).bound == (-2 * distance if kept else -np.inf)


def test_a_bound_is_void_if_the_multipliers_drown_the_objective():
    weights, units = np.array([1.0, 0.0]), np.array([2.0, 50.0])
    for price, bound in ((1e3, -7.0), (1e12, -np.inf)):
        assert Proof(-7.0, np.array([0.0, price])).unless_drowned(weights, units).bound == bound


@pytest.mark.parametrize("seed", [760322, 1, 2, 3])
def test_a_value_that_is_only_rounding_far_out_is_not_certified(seed):
    """The infimum is zero, along a kink. Far out on it, products cancel to any small number."""
    case = RandomProblem(760322, "hostile")
    result = tailbound.solve(case.document(), seed=seed)
    assert not case.faults(result, "optimal", 0.0)


@pytest.mark.parametrize("digits", [4, 8, 11, 13])
def test_constraints_that_meet_far_away(digits):
    gap, both = 10.0**-digits, {"x": {"lower": 0}, "y": {"lower": 0}}
    wedge = {"a": "x - y <= -1", "b": f"y - {1 + gap!r} * x <= 0"}
    funnel = {"a": f"x <= {1 - gap!r} * y + 1", "b": "y <= x"}
    for goal, rules in (({"minimize": "x"}, wedge), ({"maximize": "x"}, funnel)):
        result = solve({"variables": both, "subject_to": rules} | goal)
        assert result.status in (("optimal",) if digits <= 4 else ("optimal", "stalled"))
        assert result.status == "stalled" or result.objective.value == approx(1 / gap, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unit", [1e-3, 1e-4, 1e-5])
def test_no_gap_is_closed_by_rounding_along_the_null_space_of_a_form(unit, seed):
    """Thousands of scales out, the form's products round to less than zero."""
    document = RandomProblem(920712).document()
    document["data"]["unit"] = [unit, unit]
    result = solve(rounded_otherwise(document, seed))
    assert result.status in ("optimal", "stalled")
    if result.status == "optimal":
        assert result.objective.tolerance < 1e-3
        assert result.objective.value == approx(-9.517, abs=1.1e-3)


@pytest.mark.parametrize("costs", [[-0.12, 0.6, 0.6], [0.3, 0.7, 0.7], [-0.12, 0.6, 0.5]])
@pytest.mark.parametrize("units", [[1, 1e-4, 1e-4], [1, 1, 1], [1, 1e-3, 1e-5]])
def test_an_objective_that_an_equality_holds_level_is_not_unbounded(costs, units):
    """Far along the equality, the objective rounds to ever larger numbers of either sign."""
    document = RandomProblem(974285, kind="hostile").document()
    document["data"] |= {"c": costs, "unit": units}
    result = solve(document)
    assert result.status in ("optimal", "stalled")
    assert result.objective.value == approx(1.0402e-5, rel=1e-2)
