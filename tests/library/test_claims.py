"""On a table, `optimal` means feasible, and no verdict depends on offsets, units or order."""

from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

import tailbound
from random_problems import RandomProblem, cvar
from solving import build, solve
from tailbound.certificates.dual_bound import Proof
from tailbound.certificates.free_directions import lowest
from tailbound.certificates.tolerances import tolerances_of
from tailbound.evaluation.figures import histogram_of
from tailbound.execution.context import Context
from tailbound.oracles import scaling
from tailbound.oracles.scaling import scaling_of
from tailbound.oracles.table import TableOracle
from tailbound.refinement.loop import Refinement, RefinementState, certified_point

RETURNS = np.random.default_rng(3).normal(0.0005, 0.01, (120, 5))
SIMPLEX = {
    "variables": {"w": {"like": "r", "lower": 0, "sum": 1}},
    "random": {"r": {"columns": "all"}},
}


def tail(returns, w):
    return cvar(-returns @ w, 0.9, np.full(len(returns), 1 / len(returns)))


@pytest.mark.parametrize("shift", [0, 1, 1e3, 1e6])
@pytest.mark.parametrize("outlier", [0, 1e6])
@pytest.mark.parametrize("room", [-1e-3, 1e-3])
def test_a_limit_at_the_edge_of_reach(shift, outlier, room):
    """With a constant added to the returns, or one huge gain among them."""
    returns = np.vstack([RETURNS, np.full(5, outlier)])
    least = tailbound.solve(SIMPLEX | {"minimize": "cvar(-r @ w, 0.9)"}, scenarios=returns)
    limit = least.objective.value * (1 + room)
    rule = {"risk": f"cvar(-r @ w, 0.9) <= {limit - shift!r}"}
    result = tailbound.solve(
        SIMPLEX | {"maximize": "mean(r @ w)", "subject_to": rule}, scenarios=returns + shift
    )
    assert result.status == ("optimal" if room > 0 else "infeasible"), result.message
    if room > 0:
        assert tail(returns, result.variables["w"]) <= limit + 1e-13 * (1 + shift)


@pytest.mark.parametrize("size", [1, 1e6, 1e12])
@pytest.mark.parametrize(
    ("share", "status"), [(1e-3, "infeasible"), (1e-8, "infeasible"), (0, "optimal")]
)
def test_limits_that_nearly_meet(size, share, status):
    rules = {"contract": f"sum(q) >= {size * (1 + share)!r}", "capacity": f"sum(q) <= {size}"}
    result = solve(
        {"variables": {"q": {"size": 2, "lower": 0}}, "minimize": "q @ [3, 4]", "subject_to": rules}
    )
    assert result.status == status
    assert status == "infeasible" or result.objective.value == approx(3 * size)


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize(("value", "chance"), [(1e18, 0), (1e300, 0), (1e18, 1e-30)])
@pytest.mark.parametrize("loss", ["mean(abs(d - x))", "cvar(abs(d - x), 0)"])
def test_an_extreme_row_without_weight_changes_nothing(place, value, chance, loss):
    rows = [[1.3, 0.3], [2.9, 0.4], [7.7, 0.3]]
    rows.insert(place, [value, chance])
    table = {"columns": ["d", "p"], "rows": rows, "probability": "p"}
    document = {"variables": {"x": {"lower": 0, "upper": 10}}, "random": {"d": {"column": "d"}}}
    result = solve(document | {"scenarios": table, "minimize": loss})
    assert result.status == "optimal" and result.objective.value == approx(1.92)


@pytest.mark.parametrize("seed", range(200, 215))
def test_offsets_units_and_order_change_no_verdict(seed):
    case = RandomProblem(seed, "hostile")
    first, rng = solve(case.document(), relative_tolerance=1e-7), np.random.default_rng(seed)
    value = first.objective.value / case.units[0]
    case.offsets, case.order = rng.normal(0, 1e4, 4), rng.permutation(case.count + 1)
    case.units, case.x_unit = 10.0 ** rng.integers(-5, 6, len(case.units)), 100 * case.x_unit
    second = solve(case.document(), relative_tolerance=1e-7)
    assert second.status == first.status
    if first.status == "optimal":
        assert second.objective.value / case.units[0] == approx(value, rel=1e-6, abs=1e-8)


def regression(columns, y, loss, tolerance=1e-4):
    document = {"variables": {"b": {"like": "f"}}, "minimize": loss}
    document["random"] = {"y": {"column": "0"}, "f": {"columns": "all"}}
    return tailbound.solve(
        document, scenarios=np.column_stack([y, columns]), relative_tolerance=tolerance
    )


TIMES = np.arange(40.0)
SALES = 3 + 0.5 * TIMES + 0.02 * TIMES**2 + np.random.default_rng(0).normal(size=40)


@pytest.mark.parametrize("loss", ["mean(square(y - f @ b))", "cvar(abs(y - f @ b), 0.5)"])
@pytest.mark.parametrize(
    ("origin", "degree", "provable"),
    [
        (1.7e9, 1, True),
        (1.7e12, 1, False),
        (1e15, 1, False),
        (1985, 3, True),
        (1985, 6, False),
        (1985, 9, False),
    ],
)
def test_nearly_dependent_columns(origin, degree, provable, loss):
    """Time stamps, and powers of the year. Where it stalls, following its advice works."""
    centred = regression(np.vander(TIMES - 20, degree + 1), SALES, loss)
    result = regression(np.vander(origin + TIMES, degree + 1), SALES, loss)
    assert centred.status == "optimal"
    assert result.objective.bound <= centred.objective.value
    if provable or result.status == "optimal":
        assert result.status == "optimal"
        assert result.objective.value == approx(centred.objective.value, rel=2e-4)
    else:
        assert result.status == "stalled" and "centre their columns" in result.message


@pytest.mark.parametrize(
    ("loss", "by_hand"),
    [
        ("mean(square(y - f @ b))", lambda errors: np.square(errors).mean()),
        ("cvar(abs(y - f @ b), 0.75)", lambda errors: np.sort(np.abs(errors))[-10:].mean()),
    ],
)
def test_the_value_survives_cancellation(loss, by_hand):
    """Beside rational arithmetic. In doubles, each error is wrong in its fourth digit."""
    stamps = 1.7e12 + TIMES
    result = regression(np.vander(stamps, 2), SALES, loss, tolerance=0.1)
    slope, intercept = map(Fraction, result.variables["b"])
    errors = [
        Fraction(y) - slope * Fraction(t) - intercept for t, y in zip(stamps, SALES, strict=True)
    ]
    assert result.objective.value == approx(by_hand(np.array(errors, float)), rel=1e-6)


@pytest.mark.parametrize("steep", ["(c @ x) ** 4", "exp(c @ x)", "1e6 * square(c @ x)"])
@pytest.mark.parametrize("start", [1.0, 1e7])
def test_a_steep_term_excuses_no_slope(steep, start):
    """The objective falls without end along (1, 1), where the steep term is constant."""
    document = {
        "variables": {"x": {"size": 2, "lower": 0}},
        "data": {"c": [1, -1]},
        "minimize": f"{steep} - 0.1 * sum(x)",
    }
    problem, x = build(document), np.full(2, start)
    slope, weights = np.full(2, -0.1), np.ones(1)
    assert lowest(problem, slope, np.abs(slope), weights, x, 0.2 * start)[0] == -np.inf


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


@pytest.mark.parametrize("far", [1e9, 1e13, 1e17])
@pytest.mark.parametrize("steep", [0, 42, 100])
@pytest.mark.parametrize("term", ["abs(x - y)", "norm(x - y)", "pos(x - y) + pos(y - x)"])
def test_drift_along_a_level_direction_does_not_widen_the_tolerance(far, steep, term):
    variables = {"x": {}, "y": {}, "t": {}}
    problem = build({"variables": variables, "minimize": f"{term} + exp({steep} - t) + 1"})
    at = TableOracle(Context(problem)).metrics(np.array([far, far, 200.0]))
    assert tolerances_of(problem, at)[0] == approx(1e-3)


@pytest.mark.parametrize(
    "objective",
    [
        "cvar(norm(A @ x + e), 0.99) + cvar(exp(0.3 * (e - t)), 0.9)",
        "cvar(norm(A @ x + e), 0.99) + exp(42 - t)",
        "cvar(norm(A @ x + e) + exp(42 - t), 0.99)",
    ],
)
def test_a_steep_start_does_not_spoil_the_scales(objective):
    """Each has the infimum 122.8024, as t grows. It is not attained, so it may have no proof."""
    result = tailbound.solve(RandomProblem(717367, "hostile").document() | {"minimize": objective})
    assert result.objective.value == approx(122.8024, rel=0.01)
    assert result.objective.bound <= 122.8025


@pytest.mark.parametrize("height", [15, 42, 300])
@pytest.mark.parametrize("side", ["objective", "constraint"])
def test_an_exponential_that_drowns_the_rest_at_the_start(height, side):
    """exp(h − t) + t is least at t = h, and exp(h − t) ≤ 1 from there on."""
    steep, rest = f"exp({height} - t)", "abs(x - 3) + abs(x - y)"
    goal = {"minimize": f"{rest} + t + {steep} - 1"}
    if side == "constraint":
        goal = {"minimize": "abs(x - 3) + t", "subject_to": {"g": f"{steep} + abs(x - y) <= 1"}}
    result = tailbound.solve({"variables": {"x": {}, "y": {}, "t": {}}} | goal)
    assert result.status == "optimal" and result.objective.value == approx(height, rel=1e-3)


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


@pytest.mark.parametrize("size", [0, 5e-324, 1e-320, 1e-300, 1, 1e299])
@pytest.mark.parametrize("losses", [[1, 1], [1, 3], [-2, 0], [-1, -1]])
def test_losses_of_any_size_have_a_histogram(size, losses):
    found = histogram_of(size * np.array(losses, float), np.array([0.25, 0.75]))
    assert (np.diff(found.edges) > 0).all() and sum(found.probabilities) == 1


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


@pytest.mark.parametrize("offset", [1e3, 1e5, 1e9])
@pytest.mark.parametrize("relations", [("==", "=="), ("<=", ">="), (">=", "<=")])
def test_the_rounding_of_constants_is_no_conflict(offset, relations):
    first, second = relations
    result = tailbound.solve(
        {
            "variables": {"x": {"size": 2, "lower": -1, "upper": 1}},
            "minimize": "x[0]",
            "subject_to": {
                "plain": f"sum(x) {first} 0.3721",
                "shifted": f"sum(x) + {offset} {second} 0.3721 + {offset}",
            },
        }
    )
    lost = offset > 1e6  # the constant itself has moved by more than the plain row may
    assert result.objective.bound <= -0.6279 + 1e-12
    if not (lost and result.status == "stalled"):
        assert result.status == "optimal" and result.objective.value == approx(-0.6279, rel=1e-3)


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


@pytest.mark.parametrize("depth", [10, 60, 200, 600])
def test_a_function_that_is_flat_at_the_start_excuses_no_slope(depth):
    """The objective falls along x = t. The logistic's slope at zero suggests a huge scale for x."""
    limit = f"square(1000 * (x - t)) + logistic(-{depth} - x) <= 0.01"
    problem = {"variables": {"x": {}, "t": {"lower": -1}}, "minimize": f"-{depth} - t"}
    result = tailbound.solve(problem | {"subject_to": {"g": limit}})
    assert result.status == "unbounded" and result.objective.bound is None


@pytest.mark.parametrize("seed", [760322, 1, 2, 3])
def test_a_value_that_is_only_rounding_far_out_is_not_certified(seed):
    """The infimum is zero, along a kink. Far out on it, products cancel to any small number."""
    case = RandomProblem(760322, "hostile")
    result = tailbound.solve(case.document(), seed=seed)
    assert not case.faults(result, "optimal", 0.0)


def test_a_start_where_every_slope_is_tiny():
    result = tailbound.solve(RandomProblem(730980, "hostile").document())
    assert result.status in ("unbounded", "stalled") and result.objective.bound is None


def test_exactly_dependent_columns_are_no_obstacle():
    seasons = np.eye(4)[np.arange(40) % 4]
    full, least = (np.column_stack([np.ones(40), TIMES, seasons[:, k:]]) for k in (0, 1))
    first, second = (regression(each, SALES, "mean(abs(y - f @ b))") for each in (full, least))
    assert first.status == second.status == "optimal"
    assert first.objective.value == approx(second.objective.value)


@pytest.mark.parametrize("digits", [4, 8, 11, 13])
def test_constraints_that_meet_far_away(digits):
    gap, both = 10.0**-digits, {"x": {"lower": 0}, "y": {"lower": 0}}
    wedge = {"a": "x - y <= -1", "b": f"y - {1 + gap!r} * x <= 0"}
    funnel = {"a": f"x <= {1 - gap!r} * y + 1", "b": "y <= x"}
    for goal, rules in (({"minimize": "x"}, wedge), ({"maximize": "x"}, funnel)):
        result = solve({"variables": both, "subject_to": rules} | goal)
        assert result.status in (("optimal",) if digits <= 4 else ("optimal", "stalled"))
        assert result.status == "stalled" or result.objective.value == approx(1 / gap, rel=0.01)


@pytest.mark.parametrize(
    "loss", ["mean(abs(r @ w - y))", "mean(square(r @ w - y))", "cvar(abs(r @ w - y), 0.9)"]
)
def test_an_optimum_of_zero_is_certified(loss):
    w = np.array([0.2, 0.3, 0.5, 0, 0])
    random = {"y": {"column": "5"}, "r": {"columns": "all"}}
    table = np.column_stack([RETURNS, RETURNS @ w])
    result = tailbound.solve(SIMPLEX | {"random": random, "minimize": loss}, scenarios=table)
    assert result.status == "optimal" and result.variables["w"] == approx(w, abs=1e-5)


def test_unbounded_names_what_grows():
    variables = {"spare": {}, "q": {"size": 3, "lower": 0, "labels": ["a", "b", "c"]}}
    result = solve({"variables": variables, "minimize": "abs(spare - 2) + q @ [1, -1, 2]"})
    assert result.status == "unbounded" and "as 'q[b]' grows" in result.message


def test_the_chains_alone_cannot_hide_a_violation_behind_an_offset():
    rule = {"risk": "cvar(1 - r @ w, 0.9) <= 1.0085"}
    document = SIMPLEX | {"maximize": "1 + mean(r @ w)", "subject_to": rule}
    result = tailbound.solve(document, scenarios=RETURNS, refine=False, relative_tolerance=0.01)
    assert result.status == "optimal" and tail(RETURNS, result.variables["w"]) <= 0.0085 * 1.02


NEARLY_ZERO = [
    ("-mean(r @ w) + tiny", "cvar(-r @ w, 0.9) <= 1"),
    ("-mean(r @ w) + variance(r @ w) + tiny", "sum(w) <= 1"),
    ("-mean(r @ w) + 0.001 * cvar(-r @ w, 0.9) - tiny", "norm(w, 1) <= 2"),
    ("w[0] + 2 * pos(-w[0] - 1) + tiny * exp(t)", "sum(w) <= 1"),
    ("-mean(r @ w) + variance(r @ w)", "sum(w) == tiny"),
]


def nearly_zero(objective, constraint, tiny):
    document = {
        "variables": {"w": {"like": "r"}, "t": {"lower": 0, "upper": 1}},
        "data": {"tiny": tiny},
        "random": {"r": {"columns": "all"}},
        "minimize": objective,
        "subject_to": {"limit": constraint},
    }
    return tailbound.solve(document, scenarios=RETURNS, relative_tolerance=1e-6)


@pytest.mark.parametrize("tiny", [1e-12, 1e-17, 1e-90])
@pytest.mark.parametrize(("objective", "constraint"), NEARLY_ZERO)
def test_a_residue_of_rounding_solves_as_a_zero_does(objective, constraint, tiny):
    zero, result = (nearly_zero(objective, constraint, each) for each in (0.0, tiny))
    assert result.status == zero.status == "optimal"
    assert result.objective.value == approx(zero.objective.value, rel=2e-6)


@pytest.mark.parametrize(("objective", "constraint"), NEARLY_ZERO)
def test_scales_that_are_far_too_short_show_no_ray(objective, constraint, monkeypatch):
    monkeypatch.setattr(scaling, "stretched", lambda oracle, start, scale: scale)
    assert nearly_zero(objective, constraint, 1e-90).status != "unbounded"


def test_a_stretched_scale_widens_no_tolerance():
    document = {"variables": {"x": {"lower": -1, "upper": 2, "start": 0}}}
    result = tailbound.solve(document | {"minimize": "1 + 1e20 * abs(x)"})
    assert result.status == "optimal" and result.objective.value == approx(1, rel=1e-3)
    assert result.objective.tolerance <= 1.01e-3 * result.objective.value


@pytest.mark.parametrize("seed", [9, 11, 36, 91, 93, 465, 466])
def test_an_objective_less_its_value_at_the_start(seed):
    """As where a gain over the holdings is sought. Only a residue of rounding is left there."""
    case = RandomProblem(seed)
    document, (_, optimum) = case.document(), case.reference()
    sense = "minimize" if "minimize" in document else "maximize"
    first = float(case.sense * scaling_of(build(document)).metrics.values[0])
    document[sense] = f"({document[sense]}) - ({first!r}) + 1e-17"
    result = solve(document, relative_tolerance=1e-6)
    assert result.status == "optimal"
    assert (result.objective.value + first) / (case.sense * case.units[0]) == approx(
        optimum, rel=1e-5, abs=1e-5
    )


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


@pytest.mark.parametrize("costs", [[-0.12, 0.6, 0.6], [0.3, 0.7, 0.7], [-0.12, 0.6, 0.5]])
@pytest.mark.parametrize("units", [[1, 1e-4, 1e-4], [1, 1, 1], [1, 1e-3, 1e-5]])
def test_an_objective_that_an_equality_holds_level_is_not_unbounded(costs, units):
    """Far along the equality, the objective rounds to ever larger numbers of either sign."""
    document = RandomProblem(974285, kind="hostile").document()
    document["data"] |= {"c": costs, "unit": units}
    result = solve(document)
    assert result.status in ("optimal", "stalled")
    assert result.objective.value == approx(1.0402e-5, rel=1e-2)
