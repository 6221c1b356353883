"""Convex forms that the usual rules miss: the same values as written, or else a refusal."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import tailbound
from random_models import NUMPY, RandomModel, read
from solving import build, solve
from tailbound.problem.sparse_data import as_document

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:tailbound")

RNG = np.random.default_rng(0)
TABLE = np.column_stack([RNG.normal(size=(6, 3)), 1 + RNG.random((6, 3))])
TABLE = np.column_stack([TABLE, TABLE[:, 3:] * RNG.random((6, 3))])
ROOT = RNG.normal(size=(3, 2)) * [[1e-3], [1], [1e3]]
DATA = {"P": ROOT @ ROOT.T, "hi": np.array([3.0, 2, 5]), "lo": np.array([1.0, 2, 0.5])}
BAND = np.array([[1.0, 0.5, 0.9], [0.5, 4, 0], [0.9, 0, 2]])
PROBLEM = {
    "variables": {"x": {"size": 3, "lower": -2, "upper": 2}, "y": {"lower": -2, "upper": 2}},
    "data": {k: v.tolist() for k, v in DATA.items()} | {"B": as_document(sparse.csr_array(BAND))},
    "scenarios": {"columns": list("abcdefghi"), "rows": TABLE.tolist()},
    "random": {
        "d": {"columns": list("abc")},
        "buy": {"columns": list("def")},
        "sell": {"columns": list("ghi")},
    },
}
ACCEPTED = [
    "sqrt(x @ P @ x)",
    "sqrt(252 * (x - d) @ B @ (x - d))",
    "(quad_form(x, P) / 4 + y**2) ** 0.5",
    "sqrt(x**2 + y * y + 1)",
    "sqrt(hi @ square(pos(x - d)) + buy[0])",
    "sqrt(sum(buy * (x - d) ** 2) + norm(x, 1) ** 2 + y**4)",
    "sqrt(sum(square(x[:, None] - d), axis=0))",
    "sqrt(cumsum(x**2))",
    "238 * pos(0.2 - y) - 170 * pos(y - 0.2)",
    "-36 * minimum(y, 0.6) - 10 * pos(y - 0.6) + square(y)",
    "hi @ pos(d - x) - lo @ pos(x - d)",
    "buy * pos(d - x) - sell * pos(x - d)",
    "sum(buy * pos(d * x - y)) - 0.8 * buy @ pos(y - x * d)",
    "3 * maximum(x, d) + 2 * minimum(d, x) + abs(y)",
    "abs(3 * y - 0.3 * x[0] - 0.7) - 7 * pos(0.1 * y - 0.01 * x[0] - 0.7 / 30)",
    "sum(abs(x)) - pos(x[1]) - maximum(0, -x[2])",
    "2 * pos(y) - pos(-y) + 4 * pos(y - 1) - abs(1 - y)",
    "2 * pos(cumsum(x - d)) - pos(cumsum(d) - cumsum(x))",
    "pos(x[:, None] - d) - pos(d - x[:, None])",
    "abs(y) * buy - pos(y)",
]
REFUSED = [
    "sqrt(x[0] ** 2 - x[1] ** 2)",
    "sqrt(y**2 + y + 3)",
    "sqrt(y**2 + d[0])",
    "sqrt(abs(y))",
    "170 * pos(0.2 - y) - 238 * pos(y - 0.2) + square(y)",
    "3 * pos(y - 1) - 2 * pos(y - 1.0000001)",
    "3 * pos(y + 1e-12 * x[0]) - 2 * pos(y)",
    "3 * pos(y - pos(d[0] - 9)) - 2 * pos(y)",
    "3 * pos(d[0] * y) - 2 * pos(d[1] * y)",
    "sell @ pos(d - x) - 0.4 * sum(pos(x - d))",
    "[2, 1, 2] @ pos(x) - [1, 2, 1] @ pos(-x)",
    "2 * pos(y**2 - 1) - pos(y**2 - 1)",
]


@pytest.mark.parametrize("text", ACCEPTED)
def test_a_form_has_the_values_that_were_written(text):
    problem = build(
        PROBLEM | {"minimize": "y", "subject_to": {"g": f"cvar({text} + 0 * d[0], 0.5) <= 0"}}
    )
    for x in np.random.default_rng(1).uniform(-2, 2, (20, 4)):
        names = NUMPY | DATA | {"B": BAND, "x": x[:3], "y": x[3]}
        rows = [dict(zip(("d", "buy", "sell"), row.reshape(3, 3), strict=True)) for row in TABLE]
        written = np.array([np.ravel(read(text, names | row)) for row in rows])
        assert problem.rows.values_of(problem.terms[0].loss, x) == approx(
            written, rel=1e-9, abs=1e-12
        )


@pytest.mark.parametrize("text", REFUSED)
def test_what_is_not_convex_is_still_refused(text):
    with pytest.raises(tailbound.InvalidInput, match=r"not convex|outside its domain"):
        build(PROBLEM | {"minimize": f"mean({text})"})


@pytest.mark.parametrize("seed", range(15))
def test_a_random_model(seed):
    case = RandomModel(seed, "forms")
    status, optimum = case.reference()
    result = solve(case.document(), time_limit=60)
    assert case.faults(result, status, optimum) == []
    assert result.status == status or status == "unsure"


@pytest.mark.parametrize(
    "objective",
    [
        {"minimize": "mean(2 * q + bought - sold)"},
        {"minimize": "2 * q + mean(bought) - mean(sold)"},
        {"maximize": "-2 * q + mean(sold - bought)"},
    ],
)
def test_the_newsvendor_who_sells_the_surplus(objective):
    problem = {
        "variables": {"q": {"lower": 0}},
        "random": {"d": {"values": list(range(1, 11))}},
        "define": {"bought": "5 * pos(d - q)", "sold": "pos(q - d)"},
    }
    result = tailbound.solve(problem | objective, relative_tolerance=1e-8)
    assert result.variables["q"] == approx(8)  # the quantile at (5 − 2)/(5 − 1)
    assert abs(result.objective.value) == approx(16 + 5 * 0.3 - 2.8)


def test_one_random_price_on_both_sides_of_a_kink():
    problem = {
        "variables": {"q": {"lower": 0, "upper": 2}},
        "random": {"price": {"distribution": "gamma", "a": 4}},
        "minimize": "3.5 * q + mean(price * pos(1 - q) - 0.8 * price * pos(q - 1))",
    }
    assert tailbound.solve(problem).variables["q"] == approx(1, abs=1e-3)
