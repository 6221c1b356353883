"""Problems on distributions that need no samples, against quadrature and CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

from solving import build, solve

RNG = np.random.default_rng(0)
MEAN, ROOT, MAP = RNG.normal(0.05, 0.03, 4), RNG.normal(0, 0.1, (4, 4)), RNG.normal(size=(4, 4))
SHAPE = ROOT.T @ ROOT
JOINT = {
    np.inf: {"distribution": "multivariate_normal", "mean": MEAN.tolist(), "cov": SHAPE.tolist()},
    4: {"distribution": "multivariate_t", "loc": MEAN.tolist(), "shape": SHAPE.tolist(), "df": 4},
}
WEIGHTS = {"variables": {"x": {"size": 4, "lower": 0, "sum": 1}}, "data": {"A": MAP.tolist()}}
LOADINGS = {  # of r, in each loss
    "-r @ x": -np.eye(4),
    "sum((A @ r) * x) / 2": MAP.T / 2,
    "r[0] * sum(x[1:]) - r[::-1] @ x": np.outer([1, 0, 0, 0], [0, 1, 1, 1]) - np.eye(4)[::-1],
    "sum(r[1] * x + r * x[2])": np.outer([0, 1, 0, 0], np.ones(4))
    + np.outer(np.ones(4), [0, 0, 1, 0]),
}


def tail_mean(law, level):
    return law.expect(lb=law.ppf(level), conditional=True)


def exact(document, **options):
    result = solve(document, relative_tolerance=1e-6, **options)
    assert (result.status, result.certificate.kind) == ("optimal", "exact")
    return result


@pytest.mark.parametrize("df", JOINT)
@pytest.mark.parametrize("loss", LOADINGS)
def test_an_affine_loss_of_a_joint_law(loss, df):
    text, law = f"cvar({loss} + 1, 0.95)", stats.t(df)
    result = exact(WEIGHTS | {"random": {"r": JOINT[df]}, "minimize": text})
    x = cp.Variable(4, nonneg=True)
    b = LOADINGS[loss] @ x
    goal = 1 + MEAN @ b + tail_mean(law, 0.95) * cp.norm(ROOT @ b)
    best = cp.Problem(cp.Minimize(goal), [cp.sum(x) == 1]).solve(cp.CLARABEL)
    assert result.objective.value == approx(best, rel=2e-6)
    x.value, (term,) = result.variables["x"], result.risk_terms
    centre, scale = 1 + MEAN @ b.value, np.linalg.norm(ROOT @ b.value)
    assert (term.expression, term.level) == (text, 0.95) and term.histogram
    assert [term.cvar, term.var, term.mean] == approx(
        [goal.value, centre + scale * law.ppf(0.95), centre]
    )


def test_independent_sources_in_a_vector_constraint():
    random = {
        "a": {"distribution": "normal", "loc": [1, 2], "scale": [3, 5]},
        "b": {"distribution": "normal", "scale": [4, 12]},
        "c": {"distribution": "t", "df": [3, 7], "scale": 2},
    }
    limits = {"first": "cvar(a - b - x, 0.9) <= 0", "second": "cvar(c - y, 0.8) <= 0"}
    variables = {"x": {"size": 2}, "y": {"size": 2}}
    result = exact(
        {"variables": variables, "random": random, "minimize": "sum(x + y)", "subject_to": limits}
    )
    sums = [stats.norm(1, 5), stats.norm(2, 13)]
    assert result.variables["x"] == approx([tail_mean(law, 0.9) for law in sums], rel=1e-5)
    students = [tail_mean(stats.t(df, scale=2), 0.8) for df in (3, 7)]
    assert result.variables["y"] == approx(students, rel=1e-5)
    beyond = stats.norm.sf(tail_mean(stats.norm(), 0.9))
    assert result.constraints["first"].exceedance == approx([beyond] * 2, rel=0.05)


@pytest.mark.parametrize(
    ("objective", "best"),
    [
        ("mean(square(x - t))", 3),
        ("mean(square(t) * x + square(x))", -2.25),
        ("mean(hit * prize * x + square(x))", -25),
        ("mean(square(x - row - z))", 3 + 0.25),
        ("mean(exp(z * x - x))", np.exp(-2)),
    ],
)
def test_means(objective, best):
    random = {
        "t": {"distribution": "t", "df": 3},
        "hit": {"distribution": "bernoulli", "p": 1e-9},
        "prize": {"distribution": "expon", "scale": 1e10},
        "z": {"distribution": "normal", "scale": 0.5},
        "row": {"column": "a"},
    }
    table = {"columns": ["a", "p"], "rows": [[0, 0.75], [4, 0.25]], "probability": "p"}
    document = {"variables": {"x": {"lower": -9, "upper": 9}}, "scenarios": table, "random": random}
    assert exact(document | {"minimize": objective}).objective.value == approx(best, rel=2e-6)


def test_finite_sources_are_listed():
    document = {
        "variables": {"x": {}},
        "scenarios": {"columns": ["a"], "rows": [[1], [2], [7]]},
        "random": {
            "hit": {"distribution": "bernoulli", "p": [1e-7, 0.3]},
            "a": {"column": "a"},
            "k": {"distribution": "binom", "n": 5, "p": 0.4, "loc": 2},
        },
        "minimize": "cvar(x + 3 * pos(a * k + [1e7, 5] @ hit - x), 0.5)",
    }
    laws = [stats.bernoulli(1e-7), stats.bernoulli(0.3), stats.binom(5, 0.4, loc=2)]
    outcomes = np.array(list(itertools.product([0, 1], [0, 1], range(2, 8), [1, 2, 7])))
    chances = np.prod([law.pmf(v) for law, v in zip(laws, outcomes.T, strict=False)], axis=0) / 3
    needs = outcomes[:, 2] * outcomes[:, 3] + outcomes[:, :2] @ [1e7, 5]
    # The optimum is at a kink, and the loss's median is then x itself.
    best = min(x + 6 * chances @ (needs - x).clip(0) for x in needs)
    assert exact(document).objective.value == approx(best, rel=2e-6)


@pytest.mark.parametrize(
    "objective",
    [
        "cvar(t @ x, 0.9)",
        "cvar(t[0] * x[0] + z, 0.9)",
        "cvar(z * z + x[0], 0.9)",
        "mean(abs(z) * z * x[0])",
    ],
)
def test_what_has_no_closed_form_is_sampled(objective):
    random = {"t": {"distribution": "t", "df": 5, "size": 4}, "z": {"distribution": "normal"}}
    assert not build(WEIGHTS | {"random": random, "minimize": objective}).finite


def test_planned_chains_run_the_problem_as_written():
    document = WEIGHTS | {"random": {"r": JOINT[4]}, "minimize": "cvar(-r @ x, 0.9)"}
    assert build(document).finite and not build(document, method="planned").finite
