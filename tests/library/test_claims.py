"""On a table, `optimal` means feasible, and no verdict depends on offsets, units or order."""

from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

import tailbound
from random_problems import RandomProblem, cvar
from solving import build, solve
from tailbound.certificates.free_directions import lowest
from tailbound.evaluation.figures import histogram_of
from tailbound.oracles import scaling
from tailbound.oracles.scaling import scaling_of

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


@pytest.mark.parametrize("size", [0, 5e-324, 1e-320, 1e-300, 1, 1e299])
@pytest.mark.parametrize("losses", [[1, 1], [1, 3], [-2, 0], [-1, -1]])
def test_losses_of_any_size_have_a_histogram(size, losses):
    found = histogram_of(size * np.array(losses, float), np.array([0.25, 0.75]))
    assert (np.diff(found.edges) > 0).all() and sum(found.probabilities) == 1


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


@pytest.mark.parametrize("depth", [10, 60, 200, 600])
def test_a_function_that_is_flat_at_the_start_excuses_no_slope(depth):
    """The objective falls along x = t. The logistic's slope at zero suggests a huge scale for x."""
    limit = f"square(1000 * (x - t)) + logistic(-{depth} - x) <= 0.01"
    problem = {"variables": {"x": {}, "t": {"lower": -1}}, "minimize": f"-{depth} - t"}
    result = tailbound.solve(problem | {"subject_to": {"g": limit}})
    assert result.status == "unbounded" and result.objective.bound is None


def test_a_start_where_every_slope_is_tiny():
    result = tailbound.solve(RandomProblem(730980, "hostile").document())
    assert result.status in ("unbounded", "stalled") and result.objective.bound is None


def test_exactly_dependent_columns_are_no_obstacle():
    seasons = np.eye(4)[np.arange(40) % 4]
    full, least = (np.column_stack([np.ones(40), TIMES, seasons[:, k:]]) for k in (0, 1))
    first, second = (regression(each, SALES, "mean(abs(y - f @ b))") for each in (full, least))
    assert first.status == second.status == "optimal"
    assert first.objective.value == approx(second.objective.value)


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
