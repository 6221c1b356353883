"""Each refusal or warning here is followed to the letter, and then gives the right answer."""

import re

import numpy as np
import pytest
import yaml
from pytest import approx
from scipy import stats

import tailbound

BASE = {"variables": {"x": {"lower": 0, "upper": 500}}}
GRID = {"variables": {"f": {"size": [2, 3], "lower": 0, "upper": 9}}, "data": {"v": [1, 2]}}


def refusal_of(problem):
    with pytest.raises(tailbound.InvalidInput) as refusal:
        tailbound.solve(problem)
    return str(refusal.value)


def optimum_of(problem, **given):
    result = tailbound.solve(problem, relative_tolerance=1e-7, **given)
    assert result.status == "optimal"
    assert not any("nothing random" in warning for warning in result.warnings)
    return result.objective.value


@pytest.mark.parametrize(
    "entry",
    [
        {"distribution": "discrete"},
        {"distribution": "categorical", "p": [0.5, 0.5]},
        {"distribution": "discrete", "values": [1, 2], "probabilities": [0.5, 0.5]},
        {"values": [1, 2], "probability": "p"},
    ],
)
def test_a_discrete_distribution_is_sent_to_values(entry):
    problem = BASE | {"random": {"d": entry}, "minimize": "mean(abs(x - d))"}
    advised = yaml.safe_load(re.search(r"\{values: .*?\}", refusal_of(problem))[0])
    assert optimum_of(problem | {"random": {"d": advised}}) == approx(0.3 * 20 + 0.1 * 300)


def refusal_of_law(name, **parameters):
    entry = {"distribution": name, **parameters}
    return refusal_of(BASE | {"random": {"d": entry}, "minimize": "x + mean(sum(d))"})


def test_no_law_of_scipy_is_said_not_to_be_one():
    families = stats.rv_continuous | stats.rv_discrete
    laws = {
        name
        for name, law in vars(stats).items()
        if any(hasattr(law, method) for method in ("pdf", "pmf", "rvs"))
        and not isinstance(law, families)
    }
    for name in laws - {"multivariate_normal", "multivariate_t"} | {"poisson_binom"}:
        assert f"'{name}' is in scipy.stats, but is not supported. " in refusal_of_law(name)
    for name in ("describe", "qmc", "__doc__", "norml"):
        assert f"'{name}' is not a distribution of scipy.stats." in refusal_of_law(name)


def test_poisson_binom_is_sent_to_a_sum_of_bernoullis():
    advised = yaml.safe_load(re.search(r"\{.*\}", refusal_of_law("poisson_binom", p=[0.2, 0.7]))[0])
    problem = BASE | {"random": {"d": advised}, "minimize": "x + mean(square(sum(d)))"}
    counts = np.arange(3)
    assert optimum_of(problem) == approx(stats.poisson_binom([0.2, 0.7]).pmf(counts) @ counts**2)


@pytest.mark.parametrize(
    ("name", "parameters", "second_moment"),
    [
        ("Binomial", {"n": 4, "p": 0.5}, 5),
        ("Logistic", {"loc": 1, "scale": 3}, 1 + 3 * np.pi**2),
        ("Normal", {"loc": 1, "scale": 3}, 10),
        ("Uniform", {"loc": 1, "scale": 3}, 7),
    ],
)
def test_a_class_of_scipy_is_sent_to_its_family(name, parameters, second_moment):
    if not hasattr(stats, name):
        pytest.skip("this SciPy is older than the class")
    family, advice = re.search(r"Write '(\w+)', with (.*)", refusal_of_law(name)).groups()
    assert set(parameters) <= set(re.findall(r"\w+", advice))
    random = {"d": {"distribution": family, **parameters}}
    problem = BASE | {"random": random, "minimize": "x + mean(square(d))"}
    assert optimum_of(problem) == approx(second_moment)


def test_another_multivariate_law_is_sent_to_a_table_of_draws(tmp_path):
    assert "{file: PATH}" in refusal_of_law("dirichlet", alpha=[1, 2])
    draws = stats.dirichlet([1, 2]).rvs(50, random_state=0)
    np.savetxt(path := tmp_path / "draws.csv", draws, delimiter=",", header="a,b", comments="")
    problem = BASE | {"random": {"d": {"file": path}}, "minimize": "x + mean(max(d))"}
    assert optimum_of(problem) == approx(draws.max(axis=1).mean())


@pytest.mark.parametrize("entry", [{"integer": True}, {"binary": True}, {"type": "int"}])
def test_integers_are_said_to_be_unsupported(entry):
    message = refusal_of({"variables": {"x": entry}, "minimize": "x"})
    assert "Integer and binary variables are not supported" in message


def test_the_lower_tail_of_a_gain_gets_both_minus_signs():
    problem = BASE | {"random": {"d": {"values": [1, 2, 3, 4]}}}
    problem["define"] = {"gain": "3 * minimum(x, d) - x", "level": "0.5"}
    message = refusal_of(problem | {"maximize": "cvar(gain, level)"})
    advised = re.search(r"-?cvar\(-gain, level\)", message)[0]
    assert optimum_of(problem | {"maximize": advised}) == approx(2.5)


def test_a_tail_of_data_says_how_to_make_it_a_source(tmp_path):
    (tmp_path / "organ.csv").write_text("a,b\n1,0\n0,1\n1,1\n4,2\n")
    organ = {"organ": {"file": tmp_path / "organ.csv"}}
    problem = {
        "variables": {"x": {"size": 2, "lower": 0}},
        "maximize": "sum(x)",
        "subject_to": {"tail": "cvar(organ @ x, 0.5) <= 3"},
    }
    [warning] = tailbound.solve(problem | {"data": organ}).warnings[:1]
    assert "nothing random" in warning and "from `data` to `random`" in warning
    assert optimum_of(problem | {"random": organ}) == approx(2)
    assert "{values: MATRIX}" in warning
    listed = {"data": {"rows": organ["organ"]}, "random": {"organ": {"values": "rows"}}}
    assert optimum_of(problem | listed) == approx(2)


@pytest.mark.parametrize(
    ("written", "says", "mended", "value"),
    [
        ("sum(abs(f - v)) + 1", "v[:, None]", "sum(abs(f - v[:, None])) + 1", 1),
        ("norm(f + 1, 1)", "norm(reshape(x, -1), p)", "norm(reshape(f + 1, -1), 1)", 6),
        ("max(mean(f + 1, axis=0))", "sum(x, axis=0)", "max(sum(f + 1, axis=0) / 2)", 1),
        ("sum(hstack([f, v]))", "v[:, None]", "sum(hstack([f, v[:, None]]))", 3),
        ("(f + 1).sum()", "sum(x)", "sum(f + 1)", 6),
    ],
)
def test_advice_on_shapes(written, says, mended, value):
    assert says in refusal_of(GRID | {"minimize": written})
    assert optimum_of(GRID | {"minimize": mended}) == approx(value)


@pytest.mark.parametrize(
    ("size", "order", "says", "allowed"),
    [
        (30, 21, "is limited to 20.", 20),
        (30, 30, "is limited to 20.", 20),
        (5, 5, "is limited to 4 on an axis of length 5.", 4),
        (5, 21, "is limited to 4 on an axis of length 5.", 4),
        (5, -1, "must be at least 0.", 0),
    ],
)
def test_a_difference_names_the_limit_that_its_order_passes(size, order, says, allowed):
    signs = [(-1) ** k for k in range(size)]
    problem = BASE | {"data": {"v": signs}}
    message = refusal_of(problem | {"minimize": f"x + max(diff(v, {order}))"})
    assert message.endswith(f"has order {order}, but the order {says}")
    assert optimum_of(problem | {"minimize": f"x + max(diff(v, {allowed}))"}) == approx(2**allowed)


@pytest.mark.parametrize(
    ("change", "path"),
    [
        ({"rows": [2]}, "data.A.sparse.rows"),
        ({"columns": [0, 1]}, "data.A.sparse.columns"),
        ({"values": [np.nan]}, "data.A.sparse.values.0"),
        ({"size": [2, 10**12]}, "data.A.sparse.size"),
    ],
)
def test_a_faulty_sparse_matrix_is_located(change, path):
    entries = {"size": [2, 2], "rows": [0], "columns": [1], "values": [3]} | change
    with pytest.raises(tailbound.InvalidInput) as refusal:
        tailbound.solve(BASE | {"data": {"A": {"sparse": entries}}, "minimize": "x"})
    assert refusal.value.errors[0].path == path
