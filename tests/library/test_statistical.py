"""The certificate on distributions, against closed forms. benchmarks/coverage.py counts more."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import tailbound
from closed_forms import CASES
from rare_events import FAMILIES, coin, reserve
from solving import PAPER, build, solve
from tailbound import InvalidInput
from tailbound.methods import sampled
from tailbound.methods.validation import Stage, lopsided
from tailbound.planning.plan import admit


@pytest.mark.parametrize("name", CASES)
def test_the_limits_cover_the_truth(name):
    results = [solve(CASES[name].document, seed=seed) for seed in range(5)]
    kind = "exact" if name == "three assets" else "statistical"
    assert {(r.status, r.certificate.kind) for r in results} == {("optimal", kind)}
    assert sum(CASES[name].covered(result) for result in results) >= 4


@pytest.mark.parametrize("name", FAMILIES)
def test_the_limits_cover_a_rare_event(name):
    case = reserve(name, 1e-7)
    result = solve(case.document, relative_tolerance=0.5)
    assert result.status == "optimal" and case.covered(result)


@pytest.mark.parametrize(("unit", "offset", "order"), [(1e-6, 0, 1), (1e6, 1e12, -1)])
def test_units_offsets_and_the_order_of_rows_change_no_verdict(unit, offset, order):
    document = reserve("row", 1e-7).document
    loss = f"{unit} * cvar(pos(y - x) / p, 0.99) + {offset}"
    limit = f"{loss} <= {unit} * limit + {offset}"
    table = document["scenarios"] | {"rows": document["scenarios"]["rows"][::order]}
    variables = {"x": {"lower": 0, "upper": 1.05}}
    result = solve(
        document | {"variables": variables, "scenarios": table, "subject_to": {"rest": limit}},
        relative_tolerance=0.1,
    )
    assert result.status == "optimal" and result.variables["x"] == approx(1, abs=0.1)


def test_the_papers_example_needs_few_samples():
    result = solve(PAPER, tolerance=0.005)
    assert result.status == "optimal" and result.samples < 2.7e9 / 1000


def test_a_table_mixed_with_a_distribution_and_a_free_variable():
    document = {
        "variables": {"x": {}},
        "scenarios": {"columns": ["a", "p"], "rows": [[0, 0.75], [4, 0.25]], "probability": "p"},
        "random": {"a": {"column": "a"}, "e": {"distribution": "normal", "loc": 2}},
        "minimize": "mean(huber(x - a - e, 100))",
    }
    result = solve(document, relative_tolerance=0.01)
    assert result.status == "optimal" and result.objective.bound <= 4
    assert (result.variables["x"] - 3) ** 2 <= result.objective.gap


def test_a_free_variable_held_only_by_a_random_constraint():
    document = PAPER | {"variables": {"x": {}}, "minimize": "1 - x"}
    result = solve(document, tolerance=0.003)
    assert result.status == "optimal" and result.variables["x"] == approx(-0.19285, abs=0.003)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_infeasible_with_confidence(offset):
    result = solve(
        PAPER | {"subject_to": {"cap": f"cvar(x + w + {offset}, 0.2) <= {offset} - 0.4"}}
    )
    assert (result.status, result.conflict) == ("infeasible", ["cap"])
    assert result.constraints["cap"].value == approx(0.4 - 0.5 + 0.19285, abs=0.003)


def test_without_refining_the_answer_is_the_average():
    result = solve(PAPER, tolerance=0.005, refine=False)
    assert result.status == "optimal"
    assert result.variables["x"] == approx(
        np.mean([chain.variables["x"] for chain in result.chains])
    )


TAILS = {
    "t": {"distribution": "t", "df": 3, "size": 2},
    "mild": {"distribution": "t", "df": 30, "scale": 0.01},
    "joint": {"distribution": "multivariate_t", "shape": [[1, 0], [0, 1]], "df": 3.5},
    "z": {"distribution": "normal"},
    "u": {"distribution": "uniform"},
    "e": {"distribution": "expon"},
    "size": {"distribution": "lognorm", "s": 0.5},
    "frechet": {"distribution": "invweibull", "c": 1.5},
    "wild": {"distribution": "invweibull", "c": 0.3},
    "count": {"distribution": "zipf", "a": 4.5},
    "hit": coin(1e-9),
}


GIVEN = {"C_F": 1, "P1": 1}  # so that each has a plan


def with_tails(objective):
    return {"variables": {"x": {"lower": 0, "upper": 1}}, "random": TAILS, "minimize": objective}


@pytest.mark.parametrize(
    "term",
    [
        "mean(exp(-mild * x))",
        "mean(exp(size) * x)",
        "mean(exp(z**2) * x)",
        "mean(wild * x)",
        "mean(-abs(t[0]) ** 1.5 * x)",
        "cvar(square(t[1] - x), 0.9)",
        "cvar(hit * t[0] ** 2 * x, 0.9)",
        "cvar(joint[0] * joint[1] * x, 0.9)",
        "cvar(frechet * x, 0.9)",
        "cvar(count**2 * x, 0.9)",
        "cvar(x / u, 0.9)",
        "cvar(x / (z + 1), 0.9)",
        "cvar(x / abs(u - 0.3), 0.9)",
    ],
)
def test_a_loss_with_no_variance_is_refused_by_name(term):
    with pytest.raises(InvalidInput, match="no finite variance") as refusal:
        admit(build(with_tails(f"x + {term}")))
    assert term in str(refusal.value) and refusal.value.errors[0].path == "minimize"


@pytest.mark.parametrize(
    "term",
    [
        "mean(huber(t[0] - x))",
        "mean(-minimum(x, wild))",
        "mean(frechet * x)",
        "mean(exp(-size * x))",
        "mean(exp(e * x))",
        "mean(log(1 + wild) * x)",
        "mean(log(1 + exp(3 * e)) * x)",
        "mean(t[0] ** 2 / (1 + t[0] ** 2) * x)",
        "cvar(t[0] * t[1] * x, 0.9)",
        "cvar(-(t[0] ** 2) * x, 0.9)",
        "cvar(abs(t[0]) ** 1.4 * x, 0.9)",
        "cvar(exp(3 * z * x), 0.9)",
        "cvar(-log(u) * x / (1 + u), 0.9)",
    ],
)
def test_a_loss_with_a_variance_is_admitted(term):
    assert admit(build(with_tails(f"3 * x + {term}"), tolerance=0.1, constants=GIVEN)).iterations


@pytest.mark.parametrize(
    ("source", "gap", "mean"),
    [
        ({"distribution": "uniform", "loc": 1000}, "e - 1000", 1),
        ({"distribution": "beta", "a": 0.5, "b": 0.5}, "1 - e", np.log(4)),
    ],
)
def test_a_far_draw_stays_inside_its_support(source, gap, mean):
    document = with_tails(f"mean(-log({gap}) * (1 + x))") | {"random": {"e": source}}
    assert solve(document, tolerance=0.01).objective.value == approx(mean, abs=0.01)


def test_a_capped_value_is_solved_as_the_refusal_advises():
    result = solve(with_tails("mean(exp(-maximum(minimum(mild, 1), -1) * x))"))
    assert result.status == "optimal" and result.objective.value == approx(1, rel=1e-3)


@pytest.mark.parametrize(
    "objective", ["mean(1e-12 * exp(1.05 * e * x)) - x", "mean(1e-14 * exp(8 * abs(z)) * x) - x"]
)
def test_no_limit_is_given_where_the_far_tail_decides(objective):
    result = solve(with_tails(objective))
    assert (result.status, result.objective.gap) == ("stalled", None) and "cap" in result.message


def test_an_optimum_of_zero_ends_and_its_advice_works():
    random = {"e": {"distribution": "normal", "size": 2}}
    objective = f"mean(norm(x - e)) - {stats.chi(2).mean()}"
    document = {"variables": {"x": {"size": 2}}, "random": random, "minimize": objective}
    result = solve(document)
    assert result.status == "stalled" and "absolute" in result.message
    result = solve(document, tolerance=0.01)
    assert result.status == "optimal" and result.objective.bound <= 0


def test_a_simulator_says_what_it_may_have_missed():
    document = with_tails("1 + mean(abs(x - d))") | {"random": {"d": lambda rng, n: rng.random(n)}}
    result = tailbound.solve(document, relative_tolerance=0.01, workers=1)
    missed = (1 - result.certificate.unseen_probability) ** result.certificate.samples
    assert missed == approx(0.05, rel=0.01) and "may have been missed" in result.message


def test_one_batch_does_not_make_a_certificate():
    values = [np.zeros(1)] * 19 + [np.ones(1)]
    found = SimpleNamespace(uppers=np.zeros(1), tolerances=np.ones(1))
    assert lopsided(Stage(None, 20, values, [0.0] * 20), found)
    assert not lopsided(Stage(None, 20, values[::-1][:2] * 10, [0.0] * 20), found)


def test_a_tolerance_out_of_reach_stalls_with_true_limits(monkeypatch):
    """The least CVaR of |x − e| at level 0.5, for a uniform e, is 3/8."""
    monkeypatch.setattr(sampled, "PATIENCE", 10**6)
    document = {
        "variables": {"x": {"lower": 0, "upper": 1}},
        "random": {"e": {"distribution": "uniform"}},
        "minimize": "cvar(abs(x - e), 0.5)",
    }
    result = solve(document, relative_tolerance=1e-12)
    assert result.status == "stalled" and "larger relative_tolerance" in result.message
    losses = np.sort(np.abs(result.variables["x"] - (np.arange(10**6) + 0.5) / 10**6))
    assert result.objective.bound <= 0.375
    assert losses[len(losses) // 2 :].mean() - 0.375 <= result.objective.gap
    assert solve(document, relative_tolerance=1e-3).status == "optimal"
