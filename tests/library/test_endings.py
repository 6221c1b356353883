"""Each way that a run can end, and the figures that come with it."""

import numpy as np
import pytest
from pytest import approx

import tailbound
from solving import PAPER, solve
from tailbound.errors import NumericalError
from tailbound.execution.observer import Observer

ROWS = np.random.default_rng(0).normal(0.01, [0.01, 0.05, 0.1], (200, 3)) + np.array(
    [0, 0.01, 0.03]
)
TABLE = {
    "scenarios": {"columns": ["a", "b", "c"], "rows": ROWS.tolist()},
    "random": {"r": {"columns": "all"}},
}
SIMPLEX = TABLE | {"variables": {"x": {"like": "r", "lower": 0, "sum": 1}}}


def portfolio(limit):
    return SIMPLEX | {
        "maximize": "mean(r @ x)",
        "subject_to": {"risk": f"cvar(-r @ x, 0.9) <= {limit}"},
    }


def scalar(objective, x=None, **subject_to):
    return {"variables": {"x": x or {}, "y": {}}, "minimize": objective, "subject_to": subject_to}


def test_infeasible_gives_the_least_cvar_and_names_only_the_conflict():
    least = solve(
        SIMPLEX | {"minimize": "cvar(-r @ x, 0.9)"}, relative_tolerance=1e-8
    ).objective.value
    document = portfolio(least - 0.001)
    document["subject_to"]["harmless"] = "x[0] >= 0.01"
    result = solve(document)
    assert (result.status, result.conflict) == ("infeasible", ["risk"])
    assert f"the least CVaR you can reach is {least:.4g}" in result.message
    assert result.objective.bound is None and result.constraints["risk"].multiplier is None
    assert solve(portfolio(least + 1e-9), relative_tolerance=1e-6).status == "optimal"


def test_constraints_that_conflict_only_together():
    result = solve(scalar("x + y", a="x + y >= 2", b="x <= 0", c="square(y) <= 1", d="x >= -50"))
    assert (result.status, result.conflict) == ("infeasible", ["a", "b", "c"])


@pytest.mark.parametrize(
    "document",
    [
        scalar("x"),
        scalar("square(y - 3) - x"),
        scalar("square(0.3 * x - 0.7 * y + 1) - x"),
        scalar("(0.3 * x - 0.7 * y) ** 4 - x", near="square(0.9 * x - 2.1 * y) <= 2"),
        scalar("-log(x)", {"lower": 1}),
        scalar("-x - y", near="abs(x - y) <= 1"),
        TABLE | {"variables": {"x": {"like": "r"}}, "minimize": "cvar(-r @ x, 0.2)"},
        PAPER | {"variables": {"x": {}}, "minimize": "mean(x * w)"},
    ],
)
def test_unbounded(document):
    result = solve(document)
    assert result.status == "unbounded" and result.objective.bound is None


@pytest.mark.parametrize("ridge", [0, 1e-9])
@pytest.mark.parametrize("risk", ["variance(r @ w)", "quad_form(w, S)"])
def test_fewer_days_than_assets_leave_a_gain_without_variance(risk, ridge):
    days = np.random.default_rng(3).normal(0.1, 1, (12, 20))
    mean, covariance = days.mean(axis=0), np.cov(days.T, ddof=0)
    document = {
        "variables": {"w": {"size": 20}},
        "data": {"S": covariance},
        "random": {"r": {"columns": "all"}},
        "minimize": f"{risk} - mean(r @ w) + {ridge} * sum_squares(w)",
    }
    result = tailbound.solve(document, scenarios=days)
    if not ridge:
        assert result.status == "unbounded"
        return
    least = -mean @ np.linalg.solve(covariance + ridge * np.eye(20), mean) / 4
    assert result.status == "optimal"
    assert result.objective.value == pytest.approx(least, rel=2e-3)


@pytest.mark.parametrize(
    ("document", "optimum"),
    [
        (scalar("1e-12 * square(x) - x"), -2.5e11),
        (scalar("-x", far="x <= 1e13"), -1e13),
        (scalar("abs(x - 1e7) + abs(y + 1e-9) + 1"), 1),
        (scalar("square(x - 3) + 1", {"lower": -1e12, "upper": 1e12}), 1),
        (scalar("exp(x) - 2 * x", {"lower": -5, "upper": 5000}), 2 - 2 * np.log(2)),
        (scalar("x - sqrt(x)", {"lower": 0}), -0.25),
        (scalar("x - log(x)", {"lower": 0, "upper": 9, "start": 0}), 1),
        (scalar("x + 2", same="x == y", floor="y >= 0"), 2),
    ],
)
def test_awkward_scales_and_edges(document, optimum):
    result = solve(document, relative_tolerance=1e-6)
    assert result.status == "optimal", result.message
    assert result.objective.value == approx(optimum, rel=2e-6)
    assert result.objective.bound <= optimum + 1e-12 * abs(optimum)


def test_a_tolerance_beyond_rounding_is_raised_to_it():
    result = solve(portfolio(0.05), tolerance=1e-30)
    assert result.status == "optimal"
    assert 0 < result.objective.gap <= result.objective.tolerance < 1e-14


@pytest.mark.parametrize(
    "objective", ["mean(exp(800 + x * r[0]))", "cvar(exp(1e5 * r[2] + x), 0.5)"]
)
def test_overflow_names_the_expression(objective):
    with pytest.raises(NumericalError, match=r"minimize: 'exp\("):
        solve(TABLE | {"variables": {"x": {"lower": 0, "upper": 1}}, "minimize": objective})


class CancelAfter(Observer):
    def __init__(self, steps):
        self.steps = steps

    def cancelled(self):
        return self.steps <= 0

    def progress(self, progress):
        self.steps -= 1


@pytest.mark.parametrize("steps", [0, 1, 4])
@pytest.mark.parametrize(
    "options", [{"tolerance": 1e-9}, {"method": "planned", "tolerance": 0.005}]
)
def test_cancelling_keeps_a_measured_point(options, steps):
    result = solve(PAPER, observer=CancelAfter(steps), dual_bound=2, **options)
    assert result.status == "cancelled" and abs(result.variables["x"]) <= 0.5
    assert result.objective.bound is None or result.objective.bound <= 0.404315


def test_the_time_limit():
    result = solve(PAPER, tolerance=1e-9, time_limit=1)
    assert result.status == "time_limit" and result.objective.gap != 0


def test_multipliers_are_shadow_prices():
    def best(limit, share):
        document = portfolio(limit)
        document["subject_to"]["share"] = f"100 * x[1] == {share}"
        return solve(document, relative_tolerance=1e-9)

    base = best(0.05, 10)
    for name, moved, step in (
        ("risk", best(0.050001, 10), 1e-6),
        ("share", best(0.05, 10.001), 1e-3),
    ):
        slope = (moved.objective.value - base.objective.value) / step
        assert base.constraints[name].multiplier == approx(slope, rel=0.01)


def test_without_refining_the_answer_is_the_average():
    result = solve(portfolio(0.05), refine=False, relative_tolerance=1e-2)
    assert result.status == "optimal"
    assert result.variables["x"] == approx(
        np.mean([c.variables["x"] for c in result.chains], axis=0)
    )


def test_a_warm_start_needs_no_chains():
    warm = solve(portfolio(0.051), earlier=solve(portfolio(0.05)), relative_tolerance=1e-6)
    assert warm.status == "optimal" and warm.samples == 0
    assert warm.objective.value == approx(
        solve(portfolio(0.051), relative_tolerance=1e-6).objective.value, rel=2e-6
    )


def test_a_term_without_weight_is_still_reported():
    result = solve(SIMPLEX | {"minimize": "0 * cvar(-r @ x, 0.9) - mean(r) @ x"})
    assert result.risk_terms[0].cvar == approx(np.sort(-ROWS @ result.variables["x"])[-20:].mean())


@pytest.mark.parametrize(
    "objective", ["(x + 1) ** -1", "1e6 * (x + 2) ** -2", "(x + 1) ** -0.5", "(x + 3) ** -0.3"]
)
def test_an_infimum_of_zero_that_is_not_attained_needs_an_absolute_tolerance(objective):
    document = {"variables": {"x": {"lower": 0}}, "minimize": objective}
    result = tailbound.solve(document)
    assert result.status == "stalled" and "; set an absolute tolerance" in result.message
    result = tailbound.solve(document, tolerance=1e-9)
    assert result.status == "optimal" and 0 <= result.objective.value <= 1e-9
