"""Risk terms beyond the mean and CVaR, terms inside functions, and ratios."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

import tailbound
from random_risks import BY_NUMPY, RandomRatio, RandomRisks
from tailbound.interior.solver import Solver
from tailbound.problem.risk import MEASURES
from tailbound.problem.risk.measure import FullMeasure

RETURNS = np.random.default_rng(0).standard_t(5, (300, 6)) * np.linspace(1, 2, 6) + 0.3
MEAN, COVARIANCE = np.array([0.05, 0.08, 0.12]), np.diag([0.04, 0.09, 0.16]) + 0.01
NORMAL = {"distribution": "multivariate_normal", "mean": MEAN.tolist(), "cov": COVARIANCE.tolist()}
FULL = [kind for kind in MEASURES if issubclass(kind, FullMeasure)]


def portfolio(source=None, weights=None, **parts):
    return {
        "variables": {"w": {"like": "r", "sum": 1} | (weights or {"lower": 0})},
        "random": {"r": source or {"columns": "all"}},
        "define": {"gain": "r @ w"},
    } | parts


def on_table(table=RETURNS, weights=None, **parts):
    options = {"relative_tolerance": 1e-7} | parts.pop("options", {})
    return tailbound.solve(portfolio(None, weights, **parts), scenarios=table, **options)


@pytest.mark.parametrize(
    "make, seeds", [(RandomRisks, [*range(24), 60167, 60177]), (RandomRatio, range(20, 26))]
)
def test_random_problems_against_cvxpy(make, seeds):
    for seed in seeds:
        case = make(seed)
        status, optimum = case.reference()
        result = tailbound.solve(case.document(), workers=1, time_limit=60)
        assert not case.faults(result, status, optimum), seed
        assert status in (result.status, "unsure"), seed


@pytest.mark.parametrize("loss", ["square({})", "huber({}, 0.7)"])
@pytest.mark.parametrize("far", [1e3, 1e5, 1e7])
def test_variables_that_end_far_out_do_not_widen_what_counts_as_zero(loss, far):
    document = {
        "variables": {"x": {"size": 2}},
        "minimize": loss.format("x[0] - x[1] - 1"),
        "subject_to": {"out": f"x[0] + x[1] >= {far}"},
    }
    result = tailbound.solve(document)
    assert result.status == "optimal"
    assert result.objective.value <= result.objective.tolerance <= 1e-9


@pytest.mark.parametrize("kind", FULL, ids=lambda kind: kind.name)
def test_admitted_shares_give_a_cut_and_the_best_ones_attain_the_value(kind):
    rng = np.random.default_rng(1)
    for _ in range(60):
        count, number = rng.choice([1, 2, 9, 40]), rng.choice([0.1, 0.6, 0.97])
        measure = kind.written(*[number][: len(kind.parameters) - 1])
        p = rng.dirichlet(np.full(count, 0.3)).clip(1e-12)
        p, losses = p / p.sum(), rng.normal(size=count).round(rng.integers(3)) * 5
        found = measure.weigh(losses, p, count)
        truth = BY_NUMPY["rms" if kind.centred else kind.name](losses, number, p)
        assert found.value == approx(truth, abs=1e-8)
        shares, penalty = measure.admitted(found.shares, p)
        assert shares @ losses - penalty == approx(truth, abs=1e-7)
        shares, penalty = measure.admitted(np.append(1.0, rng.normal(size=count - 1)) * 3, p)
        assert shares @ losses - penalty <= found.value + 1e-12


def test_an_evar_that_is_the_worst_loss():
    """With many assets, enough scenarios tie at the least worst loss to fill the tail."""
    table = np.random.default_rng(2).normal(size=(60, 40))
    evar, worst = (on_table(table, minimize=t) for t in ("evar(-gain, 0.95)", "worst(-gain)"))
    assert evar.status == worst.status == "optimal"
    assert evar.objective.value == approx(worst.objective.value, rel=1e-7)


@pytest.mark.parametrize(
    "text, kind, number",
    [("worst(-gain)", "worst", 0), ("evar(-gain, 0.9)", "evar", 0.9), ("std(gain)", "std", 0)],
)
def test_a_table_that_is_too_large_to_hold_whole(text, kind, number):
    table = np.random.default_rng(3).standard_t(6, (150_000, 20))
    result = on_table(table, minimize=text, options={"relative_tolerance": 1e-5})
    losses, chances = -table @ result.variables["w"], np.full(len(table), 1 / len(table))
    assert result.status == "optimal"
    assert result.objective.value == approx(BY_NUMPY[kind](losses, number, chances))


@pytest.mark.parametrize(("term", "most"), [("evar", 24), ("cdar", 65)])
def test_a_long_heavy_tailed_table_takes_few_newton_steps(monkeypatch, term, most):
    step, steps = Solver.step, []
    monkeypatch.setattr(Solver, "step", lambda solver: steps.append(1) or step(solver))
    rng = np.random.default_rng(4)
    table = rng.standard_t(3, (4000, 1)) + rng.standard_t(3, (4000, 12)) * rng.uniform(0.5, 2, 12)
    result = on_table(table / 100 + 5e-4, minimize=f"{term}(-gain, 0.95)")
    assert result.status == "optimal" and len(steps) <= most


def test_the_result_shows_what_was_written_and_nothing_hidden():
    text = "maximum(cvar(-gain, 0.9), 2 * std(gain)) + variance(gain)"
    result = on_table(minimize=text, subject_to={"cap": "square(pos(worst(-gain))) <= 100"})
    gain = RETURNS @ result.variables["w"]
    terms = {term.measure: term.value for term in result.risk_terms}
    assert (list(result.variables), list(result.constraints)) == (["w"], ["cap"])
    assert terms["std"] == approx(gain.std()) and terms["variance"] == approx(gain.var())
    assert result.constraints["cap"].value == approx(gain.min() ** 2 - 100)
    assert result.objective.value == approx(max(terms["cvar"], 2 * gain.std()) + gain.var())
    again = on_table(minimize=text, options={"warm_start": result})
    assert again.objective.value == approx(result.objective.value)


def test_a_limit_on_a_function_of_a_term_that_cannot_hold():
    least = on_table(minimize="std(gain)").objective.value
    result = on_table(maximize="mean(gain)", subject_to={"cap": "exp(std(gain)) <= 1.1"})
    assert (result.status, result.conflict) == ("infeasible", ["cap"])
    assert result.constraints["cap"].value == approx(np.exp(least) - 1.1, rel=1e-3)


def test_a_mean_that_is_not_affine_in_the_noise_is_taken_from_the_table():
    result = on_table(minimize="variance(abs(r) @ w)")
    assert result.objective.value == approx((abs(RETURNS) @ result.variables["w"]).var())
    assert result.objective.value == approx(
        on_table(abs(RETURNS), minimize="std(gain)").objective.value ** 2
    )


@pytest.mark.parametrize(
    "text, formula",
    [
        ("variance(gain) - mean(gain)", lambda m, s: s * s - m),
        ("std(gain) - mean(gain)", lambda m, s: s - m),
        ("sqrt(4 * variance(gain) + 0.01)", lambda m, s: np.hypot(2 * s, 0.1)),
        ("sqrt(mean((gain - 0.1)**2))", lambda m, s: np.hypot(m - 0.1, s)),
        ("rms(gain - 0.1)", lambda m, s: np.hypot(m - 0.1, s)),
        ("entropic(-gain, 3)", lambda m, s: 1.5 * s * s - m),
        ("evar(-gain, 0.95)", lambda m, s: s * np.sqrt(-2 * np.log(0.05)) - m),
        ("square(std(gain)) + exp(-mean(gain))", lambda m, s: s * s + np.exp(-m)),
        ("-mean(gain) / std(gain)", lambda m, s: -m / s),
    ],
)
def test_normal_returns_are_solved_exactly(text, formula):
    result = tailbound.solve(portfolio(NORMAL, minimize=text), relative_tolerance=1e-7)
    best = optimize.minimize(
        lambda w: formula(MEAN @ w, (w @ COVARIANCE @ w) ** 0.5),
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-13,
    )
    assert (result.status, result.certificate.kind) == ("optimal", "exact")
    assert result.objective.value == approx(best.fun, rel=1e-6)


def _uniform(kind, number, loss):
    """By the midpoint rule, for a loss of e that is uniform on [0, 1]."""
    e = (np.arange(20_000) + 0.5) / 20_000
    return BY_NUMPY[kind](loss(e), number, np.full(len(e), 1 / len(e)))


SAMPLED = {
    "rms(pos(e - x)) + 0.3 * x": lambda x: _uniform("rms", 0, lambda e: (e - x).clip(0)) + 0.3 * x,
    "entropic(abs(e * e - x), 3)": lambda x: _uniform("entropic", 3, lambda e: abs(e * e - x)),
    "evar(abs(e * e - x), 0.7)": lambda x: _uniform("evar", 0.7, lambda e: abs(e * e - x)),
    "maximum(cvar(e - x, 0.8), 2 * mean(pos(x - e)))": lambda x: max(0.9 - x, x * x),
    "square(mean(abs(e * e - x)))": lambda x: _uniform("mean", 0, lambda e: abs(e * e - x)) ** 2,
}


def _on_uniform(text, **options):
    document = {"variables": {"x": {"lower": 0, "upper": 1}}, "minimize": text}
    result = tailbound.solve(document, random={"e": {"distribution": "uniform"}}, **options)
    best = optimize.minimize_scalar(SAMPLED[text], bounds=(0, 1), options={"xatol": 1e-8}).fun
    return result, SAMPLED[text](result.variables["x"]), best


@pytest.mark.parametrize("text", SAMPLED)
def test_samples_certify_the_true_optimum(text):
    result, value, best = _on_uniform(text, relative_tolerance=0.01)
    assert (result.status, result.certificate.kind) == ("optimal", "statistical")
    assert result.objective.bound <= best + 1e-7 and value - best <= result.objective.gap + 1e-7


@pytest.mark.parametrize("text, gamma", [(list(SAMPLED)[1], None), (list(SAMPLED)[3], 0.02)])
def test_the_planned_chains_take_a_variational_form(text, gamma):
    """The error is within the plan's, and falls at least nearly as 1/√K."""
    errors = []
    for steps in (10**6, 16 * 10**6):
        options = {"method": "planned", "iterations": steps, "gamma": gamma, "chains": 1}
        result, value, best = _on_uniform(text, **options)
        errors.append(value - best)
        assert result.status == "completed" and errors[-1] <= result.plan.expected_error
    assert errors[1] <= max(errors[0] / 3, 1e-4 * best) and errors[1] <= 0.03 * best


def test_a_sampled_limit_on_a_function_of_a_term():
    """The CVaR of an exponential at level 0.9 is 1 + log 10."""
    document = {
        "variables": {"x": {"lower": 0}},
        "random": {"e": {"distribution": "expon"}},
        "minimize": "x",
        "subject_to": {"cap": "exp(cvar(e - x, 0.9)) <= 2"},
    }
    result = tailbound.solve(document, relative_tolerance=0.01, time_limit=60)
    assert result.status == "optimal"
    assert result.objective.bound <= 1 + np.log(5) == approx(result.objective.value, rel=0.02)


def test_an_entropic_risk_of_an_unbounded_loss():
    """Its sampled value, against quadrature."""
    document = {"variables": {"x": {"lower": 1, "upper": 1}}, "minimize": "entropic(abs(x * e), 1)"}
    result = tailbound.solve(document, random={"e": {"distribution": "normal"}})
    truth = np.log(2 * integrate.quad(lambda e: np.exp(e) * stats.norm.pdf(e), 0, 30)[0])
    assert result.status == "optimal" and result.objective.value == approx(truth, rel=1e-3)


LOGNORMAL = {"distribution": "lognorm", "s": [0.1, 0.2, 0.3]}
HISTORY = {"values": RETURNS[:, :3].tolist()}
# The source, the objective, the options, what the refusal says, and the change that it advises.
REFUSED = [
    (NORMAL, "worst(-gain)", {}, "cvar", {"minimize": "cvar(-gain, 0.999)"}),
    (NORMAL, "cdar(-gain, 0.9)", {}, "history", {"random": {"r": HISTORY}}),
    (LOGNORMAL, "evar(gain, 0.9)", {}, "cap", {"minimize": "evar(minimum(r, 3) @ w, 0.9)"}),
    (LOGNORMAL, "entropic(gain, 1)", {}, "cap", {"minimize": "entropic(minimum(r, 3) @ w, 1)"}),
    (LOGNORMAL, "std(pos(r - 1) @ w)", {}, "table", {"random": {"r": HISTORY}}),
    (HISTORY, "max(-gain)", {}, r"worst\(loss\)", {"minimize": "worst(-gain)"}),
    (HISTORY, "-min(gain)", {}, r"-worst\(-gain\)", {"minimize": "-(-worst(-gain))"}),
    (HISTORY, "std(pos(gain))", {}, "affine", {"minimize": "std(gain)"}),
    (HISTORY, "1 - mean(gain) / std(gain)", {}, "whole", {"minimize": "-mean(gain) / std(gain)"}),
    (HISTORY, "evar(-gain, 0.9)", {"method": "planned"}, "adaptive", {"options": {}}),
    (HISTORY, "-mean(gain) / std(gain)", {"refine": False}, "refine: true", {"options": {}}),
    (
        LOGNORMAL,
        "-mean(gain) / cvar(2 - gain, 0.9)",
        {},
        "limit on its denominator",
        {"minimize": "-mean(gain)", "subject_to": {"cap": "cvar(2 - gain, 0.9) <= 1.2"}},
    ),
]


@pytest.mark.parametrize(
    "source, text, options, says, change", REFUSED, ids=[r[1] for r in REFUSED]
)
def test_a_refusal_gives_advice_that_works(source, text, options, says, change):
    document = portfolio(source, minimize=text, options=options)
    with pytest.raises(tailbound.InvalidInput, match=says):
        tailbound.solve(document)
    assert tailbound.solve(document | change, relative_tolerance=0.05).status == "optimal"


def test_a_ratio_in_a_constraint_is_multiplied_out():
    with pytest.raises(tailbound.InvalidInput, match="multiply both sides"):
        on_table(maximize="mean(gain)", subject_to={"s": "mean(gain) / std(gain) >= 0.1"})
    rule = {"s": "mean(gain) >= 0.1 * std(gain)"}
    assert on_table(maximize="mean(gain)", subject_to=rule).status == "optimal"


@pytest.mark.parametrize("shift", [0, 0.2, 5])
def test_the_tangency_portfolio_with_free_weights(shift):
    """At low levels the convex problems have no minimum."""
    table = RETURNS - RETURNS.mean(axis=0) + shift + np.array([1, -0.5, 0.3, 0.6, -0.2, 0.1])
    mean, covariance = table.mean(axis=0), np.cov(table.T, ddof=0)
    best = (252 * mean @ np.linalg.solve(covariance, mean)) ** 0.5
    result = on_table(table, {"lower": None}, maximize="mean(gain) / std(gain) * sqrt(252)")
    assert result.status == "optimal" and result.objective.value == approx(best, rel=1e-7)
    assert best * (1 - 1e-12) <= result.objective.bound <= best * (1 + 1e-7)


def test_risk_for_each_unit_of_return_is_the_inverse():
    most = on_table(maximize="mean(gain) / cvar(-gain, 0.9)")
    least = on_table(minimize="cvar(-gain, 0.9) / mean(gain)")
    assert most.status == least.status == "optimal"
    assert least.objective.value * most.objective.value == approx(1)
    assert least.objective.bound <= 1 / most.objective.value


@pytest.mark.parametrize(
    "shift, limits, statuses, says",
    [
        (-2, {}, ["stalled"], "better than zero"),
        (1.2, {}, ["unbounded", "stalled"], "denominator can be zero"),
        (0, {"cap": "w[0] >= 2"}, ["infeasible"], "cap"),
    ],
)
def test_a_ratio_with_no_optimum_says_why(shift, limits, statuses, says):
    result = on_table(RETURNS + shift, maximize="mean(gain) / cvar(-gain, 0.9)", subject_to=limits)
    assert result.status in statuses and says in result.message
