"""Matrices, running sums and sparse data: right in every method, and never dense."""

import tracemalloc

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, sparse

import tailbound
from random_models import MATRICES, NUMPY, VECTORS, RandomModel, read
from solving import build, solve
from tailbound.execution.context import Context
from tailbound.interior import lifting
from tailbound.oracles.table import TableOracle
from tailbound.planning.constants import derive_bounds
from tailbound.problem import canonical, junctions, shaping
from tailbound.problem.expressions.linear import RunningSum
from tailbound.problem.sparse_data import as_document

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:tailbound")


@pytest.fixture
def all_junctions(monkeypatch):
    """The ways of large problems, on small ones."""
    monkeypatch.setattr(junctions, "FEW_ENTRIES", 0)
    monkeypatch.setattr(junctions, "MOST_FILL", 1)
    monkeypatch.setattr(canonical, "MOST_SLOPES", 0)


def check(case):
    status, optimum = case.reference()
    result = solve(case.document(), time_limit=60)
    assert case.faults(result, status, optimum) == []
    assert result.status == status or status == "unsure"


@pytest.mark.parametrize("seed", range(20))
def test_a_random_model(seed):
    check(RandomModel(seed))


@pytest.mark.parametrize("seed", range(40, 60))
def test_a_random_model_with_junctions(seed, all_junctions):
    check(RandomModel(seed))


@pytest.mark.parametrize("seed", [0, 2, 5])
def test_cutting_planes_with_junctions(seed, all_junctions, monkeypatch):
    monkeypatch.setattr(lifting, "MOST_ENTRIES", 0)
    check(RandomModel(seed))


@pytest.mark.parametrize(
    "text", [*MATRICES[False], *VECTORS[False], "X - sum(X, -1)[..., None]", "diff(X, 1, axis=0)"]
)
def test_values_are_numpys_and_the_plan_bounds_their_slopes(text, all_junctions):
    case = RandomModel(3)
    document = case.document() | {"minimize": "0 * y[0]", "subject_to": {"g": f"{text} <= 0"}}
    document["variables"]["X"] = {"size": case.shape, "lower": -1, "upper": 1}
    problem = build(document)

    def by_numpy(x):
        X, y = np.split(x, [np.prod(case.shape)])
        return read(text, NUMPY | case.data | {"X": X.reshape(case.shape), "y": y}).ravel()

    x = np.random.default_rng(0).uniform(-1, 1, problem.domain.size)
    assert TableOracle(Context(problem)).evaluate(x).values[1:] == approx(by_numpy(x))
    low, high = problem.roots[1].bounds
    assert (low <= by_numpy(x) + 1e-12).all() and (by_numpy(x) <= high + 1e-12).all()
    slopes = np.array([by_numpy(unit) - by_numpy(0 * x) for unit in np.eye(len(x))])
    assert (derive_bounds(problem).slopes[1:] >= np.linalg.norm(slopes, axis=0) - 1e-9).all()


RESERVOIRS = {
    "variables": {"f": {"size": [2, 4], "lower": 0, "upper": 1, "start": 0.7}},
    "data": {"mix": as_document(sparse.csr_array([[1.0, 0.5], [0, 1]])), "gain": [1, 3, 2, 4]},
    "random": {"e": {"distribution": "uniform", "loc": 0.8, "scale": 0.4, "size": [2, 4]}},
    "minimize": "cvar(-sum((e * (mix @ f)) @ gain), 0.5) + sum_squares(f)",
    "subject_to": {
        "water": "cumsum(f, axis=1) <= [0.5, 1, 1.2, 2]",
        "pipe": "sum(f, axis=0) <= 1.6",
    },
}


def test_the_chains_alone_reach_the_sampled_answer():
    best = solve(RESERVOIRS, relative_tolerance=3e-3)
    result = solve(RESERVOIRS, refine=False, relative_tolerance=0.05)
    assert best.status == result.status == "optimal"
    assert result.objective.value == approx(best.objective.value, rel=0.05)
    assert np.shape(result.constraints["water"].value) == (2, 4)


def test_a_normal_matrix_has_a_closed_form():
    scale = np.array([[1.0, 2, 3], [2, 1, 4]])
    problem = {
        "variables": {"f": {"like": "e", "sum": 1}},
        "random": {"e": {"distribution": "normal", "scale": scale}},
        "minimize": "mean(square(sum(cumsum(e * f, axis=1)[:, -1])))",
    }
    result = tailbound.solve(problem, relative_tolerance=1e-8)
    assert result.certificate.kind == "exact"
    assert np.array(result.variables["f"]) == approx(scale**-2 / (scale**-2).sum(), rel=1e-3)


def peak_of(problem, **given):
    tracemalloc.start()
    try:
        result = tailbound.solve(problem, workers=1, relative_tolerance=1e-7, **given)
        assert result.status == "optimal"
        return result, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


LONG = 5000  # so that one dense square takes 200 MB
MOST_BYTES = 50e6


def test_a_long_running_sum_is_as_good_as_balance_rows():
    price = np.random.default_rng(0).normal(size=LONG)
    problem = {
        "variables": {"c": {"size": LONG, "lower": -1, "upper": 1}},
        "minimize": "price @ c + 0.1 * sum(abs(diff(c)))",
        "subject_to": {"room": "0 <= cumsum(c) <= 4"},
    }
    summed, peak = peak_of(problem, data={"price": price})
    problem["variables"]["s"] = {"size": LONG, "lower": 0, "upper": 4}
    problem["subject_to"] = {"balance": "s == hstack([0, s[:-1]]) + c"}
    balanced, _ = peak_of(problem, data={"price": price})
    assert summed.objective.value == approx(balanced.objective.value, rel=2e-7)
    assert peak < MOST_BYTES


def accumulating(kind, rng, steps):
    """A matrix that only accumulates, or that nearly does."""
    matrix = np.tri(steps)
    if kind == "weighted, two terms a row":
        matrix = np.hstack([np.tri(steps, k=-3), matrix]) * rng.choice([-2.0, 0.0, 0.9], 2 * steps)
    elif kind == "one entry differs":
        matrix[-5, 2] = 3.0
    elif kind == "equal rows":
        matrix[:] = 1.0
    elif kind == "a window":
        matrix -= np.tri(steps, k=-steps // 2)
    return matrix.T if kind == "what is left" else matrix


@pytest.mark.parametrize("written", ["m @ c", "c @ m.T"])
@pytest.mark.parametrize("held", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("kind", "runs"),
    [
        ("so far", True),
        ("what is left", True),
        ("weighted, two terms a row", True),
        ("one entry differs", False),
        ("a window", False),
        ("equal rows", False),
    ],
)
def test_a_matrix_that_accumulates_is_a_running_sum(kind, runs, held, written, monkeypatch):
    monkeypatch.setattr(shaping, "LONG_TRIANGLE", 0)
    monkeypatch.setattr(junctions, "FEW_ENTRIES", 0)
    rng = np.random.default_rng(0)
    matrix = accumulating(kind, rng, 60)
    price = rng.normal(size=matrix.shape[1])
    problem = {
        "variables": {"c": {"size": len(price), "lower": -1, "upper": 1}},
        "minimize": "price @ c",
        "subject_to": {"room": f"0 <= {written} <= 4"},
    }
    data = {"price": price, "m": held(matrix)}
    built = build(problem | {"data": {"price": price.tolist(), "m": matrix.tolist()}})
    assert any(isinstance(node.op, RunningSum) for node in built.form.junctions) == runs
    result = tailbound.solve(problem, data=data, relative_tolerance=1e-7)
    best = optimize.linprog(price, np.r_[matrix, -matrix], np.repeat([4, 0], 60), bounds=(-1, 1))
    assert (result.status, result.objective.value) == ("optimal", approx(best.fun, rel=2e-7))


def test_a_sum_that_every_row_shares():
    gain = np.random.default_rng(0).random(LONG)
    problem = {
        "variables": {"x": {"size": LONG, "lower": 0, "upper": 1}},
        "maximize": "gain @ x",
        "subject_to": {"spread": "x <= 0.1 * sum(x)", "budget": "sum(x) <= 5"},
    }
    result, peak = peak_of(problem, data={"gain": gain})
    assert result.objective.value == approx(np.sort(gain)[-10:].sum() / 2)
    assert peak < MOST_BYTES


def test_a_tail_of_each_running_sum():
    hours, rng = 400, np.random.default_rng(0)
    inflow, gain = rng.gamma(4, 2, (40, hours)), rng.random(hours)
    problem = {"variables": {"q": {"size": hours, "lower": 0, "upper": 12}}, "maximize": "gain @ q"}
    given = {"scenarios": inflow, "random": {"d": {"columns": "all"}}, "data": {"gain": gain}}
    limit = {"subject_to": {"dry": "cvar(cumsum(q - d), 0.9) <= 20"}}
    result = tailbound.solve(problem | limit, relative_tolerance=1e-7, **given)
    room = 20 + np.sort(inflow.cumsum(axis=1), axis=0)[:4].mean(axis=0)
    best = optimize.linprog(-gain, np.tri(hours), room, bounds=(0, 12))
    assert (result.status, result.objective.value) == ("optimal", approx(-best.fun, rel=2e-7))


def test_a_plan_for_many_rows_on_unbounded_noise_bounds_their_slopes():
    problem = {
        "variables": {"q": {"size": 700, "lower": 0, "upper": 1}},
        "random": {"e": {"distribution": "normal"}},
        "minimize": "cvar(e * q[0], 0.5)",
        "subject_to": {"room": "cumsum(q) <= 3"},
    }
    constants = tailbound.plan(problem, tolerance=1, dual_bound=1).constants
    assert approx(np.arange(1, 701) ** 0.5) == constants.C_G
    assert approx((2 / np.pi) ** 0.5, rel=0.5) == constants.C_F


def test_sparse_data_stays_sparse():
    rng = np.random.default_rng(0)
    band = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(LONG - 2, LONG))
    y = rng.normal(size=LONG)
    problem = {
        "variables": {"x": {"size": LONG}},
        "define": {"P": "(2 * A).T @ A / 2", "B": "vstack([abs(-A[:10]), A ** 2])"},
        "minimize": "sum_squares(x - y) + x @ P @ x",
        "subject_to": {"loose": "B @ x <= 100"},
    }
    result, peak = peak_of(problem, data={"A": band, "y": y})
    best = sparse.linalg.spsolve(sparse.csc_array(sparse.eye_array(LONG) + band.T @ band), y)
    assert result.variables["x"] == approx(best, abs=1e-4)
    assert peak < MOST_BYTES
    with pytest.raises(tailbound.InvalidInput, match="not positive semidefinite"):
        bent = band.T @ band - sparse.eye_array(LONG)
        tailbound.solve(problem | {"define": {}, "subject_to": {}}, data={"P": bent, "y": y})


FREIGHT = {"Ayr": {"Elm": 4, "Fir": 6, "Oak": 9}, "Bude": {"Elm": 5, "Fir": 3, "Oak": 7}}
TRANSPORT = {
    "variables": {"f": {"like": "freight", "lower": 0, "upper": "supply"}},
    "data": {
        "freight": FREIGHT,
        "supply": {"Bude": 30, "Ayr": 50},
        "need": {"Oak": 25, "Elm": 20, "Fir": 15},
        "lane": 24,
    },
    "define": {"spent": "freight * f"},
    "minimize": "sum(spent)",
    "subject_to": {
        "out": "sum(f, axis=1) <= supply",
        "met": "sum(f, axis=0) == need",
        "lanes": "f <= lane",
    },
}


def test_labels_on_both_axes():
    result = tailbound.solve(TRANSPORT, relative_tolerance=1e-8)
    rows, columns = np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))
    best = optimize.linprog([4, 6, 9, 5, 3, 7], rows, [50, 30], columns, [20, 15, 25], (0, 24))
    assert np.ravel(result.variables["f"]) == approx(best.x, abs=1e-6)
    lanes = result.constraints["lanes"]
    assert result.labels["f"] == result.defined_labels["spent"] == lanes.labels == ["Ayr", "Bude"]
    assert result.column_labels["f"] == lanes.column_labels == ["Elm", "Fir", "Oak"]
    assert result.constraints["met"].labels == result.column_labels["spent"]
    assert result.to_frame().set_index("label").value["Bude, Fir"] == approx(15)
    assert "lanes[Ayr, Oak]" in repr(result)
    assert tailbound.Result.model_validate_json(result.model_dump_json()) == result


@pytest.mark.parametrize(
    "variable",
    [
        {"like": ["supply", "need"]},
        {"labels": [["Bude", "Ayr"], ["Fir", "Oak", "Elm"]]},
        {"size": [2, 3], "upper": "10 * freight"},
    ],
)
def test_each_way_to_label_a_matrix(variable):
    problem = TRANSPORT | {"variables": {"f": variable | {"lower": 0}}}
    problem["define"] = {"spent": "freight * f", "one": 'f["Bude", "Fir"]', "left": "supply - f"}
    result = tailbound.solve(problem, relative_tolerance=1e-8)
    assert result.objective.value == approx(tailbound.solve(TRANSPORT).objective.value, rel=1e-3)
    assert result.defined["one"] == approx(15)
    assert np.sum(result.defined["left"]) == approx(3 * 80 - 60)


def test_a_sweep_starts_each_matrix_from_the_last():
    frontier = tailbound.sweep(TRANSPORT, "lane", [14, 24], relative_tolerance=1e-8)
    alone = tailbound.solve(TRANSPORT, data={"lane": 14}, warm_start=frontier.points[1].result)
    assert frontier.points[0].objective == approx(alone.objective.value, rel=1e-3)
    assert frontier.to_frame()["f[Ayr, Elm]"].tolist() == approx([14, 20])


@pytest.mark.parametrize(
    ("data", "uses", "shape"),
    [
        (FREIGHT, "0", (2, 3)),
        (FREIGHT, "sum(m.Elm)", (2,)),
        ({"a": {"kind": "x", "p": 1, "q": 2}, "b": {"kind": "y", "p": 3, "q": 1}}, "0", (2,)),
        ([[2, 1], [1, 2]], "0", (2,)),
        ([[0, 1], [1, 0]], "0", (2, 2)),
    ],
)
def test_like_takes_the_rows_of_records_and_of_a_covariance(data, uses, shape):
    problem = {"variables": {"x": {"like": "m"}}, "data": {"m": data}}
    result = tailbound.solve(problem | {"minimize": f"sum_squares(x) + {uses}"})
    assert np.shape(result.variables["x"]) == shape
