"""Each atom, and compositions of them, against the subgradient inequality and their bounds."""

import numpy as np
import pytest
from pytest import approx

from random_problems import IN_NUMPY
from solving import build
from tailbound.errors import InvalidInput
from tailbound.kernels.projections import project
from tailbound.planning.constants import derive_bounds
from tailbound.problem.expressions.atoms import CHOICES, ELEMENTWISE, REDUCTIONS
from tailbound.problem.expressions.node import in_order
from tailbound.problem.expressions.program import Program

DATA = {
    "A": np.array([[1, -2, 0.5], [0, 1, 3]]),
    "P": np.array([[2, 1, 0], [1, 2, 0], [0, 0, 0.0]]),
    "c": np.array([0.5, -1, 2]),
}
ANYWHERE = [
    *(f"{name}(c @ x - 0.2)" for name in ("abs", "pos", "square", "exp", "logistic")),
    *(f"{name}(A @ x + 0.1)" for name in ("max", "norm", "sum_squares", "log_sum_exp")),
    *("sum(huber(x * c, 0.4))", "-min(x - c)", "norm(x, 1)", "norm(x - c, 3.5)", "norm(x, inf)"),
    *("sum(maximum(x, c, -x))", "-sum(minimum(x[0], c))", "quad_form(x - c, P)", "x @ P @ x"),
    *("(x[0] - x[2]) ** 4", "abs(x[1]) ** 1.5", "2 ** x[0]", "x[0] * x[0]", "sum(x[[0, 0, 2]])"),
    *("exp(norm(x))", "square(pos(max(x)))", "norm([x[0], abs(x[1]), 2])", "sum(x[::-1] / c)"),
]
POSITIVE = ["-sum(sqrt(x))", "-log(x[0] + x[1])", "sum(1 / x)", "-x[0] ** 0.3", "sum(x ** 3)"]
POSITIVE += ["x[1] ** -2.5", "-log(min(x))", "-sqrt(sum(sqrt(x)))"]


def random_set(rng, positive):
    low = rng.uniform(0.05, 0.3, 3) if positive else rng.uniform(-3, 1, 3)
    box = {"lower": low.tolist(), "upper": (low + rng.uniform(0.1, 3, 3)).tolist()}
    budget = box | {"sum": float(low.sum() + 0.25)}
    return [box, budget, box if positive else {"size": 3, "max_norm": 1.5}][rng.integers(3)]


def problem_of(text, variable):
    data = {name: value.tolist() for name, value in DATA.items()}
    return build({"variables": {"x": variable}, "data": data, "minimize": text})


@pytest.mark.parametrize("text", ANYWHERE + POSITIVE)
def test_value_subgradient_and_bounds(text):
    rng = np.random.default_rng(0)
    for _ in range(6):
        problem = problem_of(text, random_set(rng, text in POSITIVE))
        root, program = problem.objective.node, Program([problem.objective.node])
        raw = np.vstack([rng.normal(0, 2, (30, 3)), rng.integers(-1, 2, (15, 3))])  # with kinks
        x = np.array([project(problem.domain, point) for point in raw])
        values = program.forward(x)
        f = values[root][:, 0, 0]
        slopes = program.backward(values, {root: np.ones((len(x), 1, 1))}, 3)
        names = IN_NUMPY | DATA | {"inf": np.inf, "maximum": lambda *a: np.max(a, axis=0)}
        assert f == approx([eval(text, names | {"x": point}) for point in x])
        tangents = f[:, None] + np.einsum("ik,ijk->ij", slopes, x[None] - x[:, None])
        assert (tangents <= f + 1e-9 * (1 + np.abs(tangents))).all()
        for node in program.nodes:
            slack = 1e-12 * (1 + np.abs(values[node]))
            assert (node.bounds.low - slack <= values[node]).all(), node.op
            assert (values[node] <= node.bounds.high + slack).all(), node.op
        assert np.linalg.norm(slopes, axis=1).max() <= derive_bounds(problem).slopes[0] + 1e-9


def test_every_atom_is_tried():
    box = {"size": 3, "lower": 1, "upper": 2}
    problems = [problem_of(text, box) for text in ANYWHERE + POSITIVE]
    used = {
        getattr(node.op, "name", None) for problem in problems for node in in_order(problem.roots)
    }
    assert used >= {*ELEMENTWISE, *CHOICES, *REDUCTIONS}


@pytest.mark.parametrize("name", REDUCTIONS)
def test_a_reduction_is_the_same_in_kernels(name):
    atom = REDUCTIONS[name]
    for vector in np.random.default_rng(1).normal(0, 30, (20, 4)):
        for p in (2.0, 3.5):
            assert atom.loop(vector, p) == approx(atom.value(vector, p)[0])


@pytest.mark.parametrize(
    "text",
    [
        *("x[0] ** 3", "x[0] * x[1]", "c @ square(x)", "abs(square(x[0]) - 1)", "-norm(x)"),
        *("sqrt(sum(abs(x)))", "min(abs(x))", "norm(square(x) - 1)", "sum(A @ abs(x))"),
        *("quad_form(x, P - 1)", "quad_form(abs(x), P)", "exp(-square(x[0]))", "norm(x, 0.5)"),
    ],
)
def test_what_is_not_convex_is_refused(text):
    with pytest.raises(InvalidInput, match="convex"):
        problem_of(text, {"size": 3, "lower": -2, "upper": 2})


def test_signs_come_from_the_table_itself():
    """Each price is above its own cost, although the columns' ranges overlap."""
    table = {"columns": ["price", "cost", "d"], "rows": [[3, 1, 5], [9, 7, 2]]}
    document = {
        "variables": {"q": {"lower": 0, "upper": 9}},
        "scenarios": table,
        "random": {name: {"column": name} for name in table["columns"]},
        "maximize": "mean((price - cost) * minimum(q, d))",
    }
    assert build(document).objective.node.convex.all()
    table["rows"].append([1, 2, 3])
    with pytest.raises(InvalidInput, match="sign"):
        build(document)


@pytest.mark.parametrize("text", ["sum(abs(A) @ x)", "abs(c) @ x", "sum(x)", "max(abs(A) @ x)"])
@pytest.mark.parametrize("low", [1e-3, 7e-5, 0.1])
def test_a_distant_upper_bound_does_not_blur_the_lower_one(text, low):
    bounds = problem_of(text, {"size": 3, "lower": low, "upper": 1e13}).objective.node.bounds
    assert bounds.low[0] == approx(eval(text, IN_NUMPY | DATA | {"x": np.full(3, low)}), rel=1e-14)
