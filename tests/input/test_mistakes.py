"""The mistakes that people make with CVaR each get the place, the offending part and the mend."""

import numpy as np
import pytest

from tailbound.errors import InvalidInput
from tailbound.limits import Limits
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_document, parse_spec

RETURNS = np.random.default_rng(3).normal(0, 0.02, (400, 3)).tolist()
PROBLEM = {
    "variables": {"w": {"like": "r", "lower": 0, "sum": 1}, "x": {"lower": -1, "upper": 1}},
    "data": {"pair": [1, 2], "level": 99},
    "scenarios": {"columns": ["a", "b", "c"], "rows": RETURNS},
    "random": {"r": {"columns": "all"}},
    "minimize": "cvar(-r @ w, 0.95)",
}


def built(change, **limits):
    bounds = Limits(**limits)
    return build_problem(parse_spec(PROBLEM | change, bounds), limits=bounds)


def objective(text):
    return {"minimize": text}


def constraint(text):
    return {"subject_to": {"cap": text}}


def variable(**entry):
    return {"variables": PROBLEM["variables"] | {"v": entry}}


def noise(distribution, **parameters):
    return {"random": PROBLEM["random"] | {"e": {"distribution": distribution, **parameters}}}


MISTAKES = {
    "level in percent": (objective("cvar(-r @ w, 95)"), "minimize", "cvar(-r @ w, 95)", "0.95"),
    "named level in percent": (objective("cvar(-r @ w, level)"), "minimize", "99", "0.99"),
    "level with a percent sign": (objective("cvar(-r @ w, 95%)"), "minimize", "%", "0.95"),
    "level with a decimal comma": (objective("cvar(-r @ w, 0,95)"), "minimize", "0,95", "point"),
    "level one": (objective("cvar(-r @ w, 1)"), "minimize", "level 1", "below 1"),
    "no level": (objective("cvar(-r @ w)"), "minimize", "cvar(-r @ w)", "level"),
    "maximised CVaR": (
        {"minimize": None, "maximize": "cvar(r @ w, 0.9)"},
        "maximize",
        "cvar(r @ w, 0.9)",
        "-cvar(-",
    ),
    "CVaR bounded from below": (
        constraint("cvar(r @ w, 0.9) >= 0"),
        "subject_to.cap",
        "cvar(r @ w, 0.9)",
        "from below",
    ),
    "CVaR held equal": (
        constraint("cvar(r @ w, 0.9) == 1"),
        "subject_to.cap",
        "cvar(r @ w, 0.9)",
        "<=",
    ),
    "bare random name": (objective("-r @ w"), "minimize", "'r'", "mean("),
    "bare random name in a constraint": (
        constraint("r @ w >= 0"),
        "subject_to.cap",
        "'r'",
        "cvar(",
    ),
    "nested risk": (
        objective("cvar(r @ w + cvar(r @ w, 0.5), 0.9)"),
        "minimize",
        "cvar(r @ w + cvar(r @ w, 0.5), 0.9)",
        "nests",
    ),
    "shapes of a product": (objective("pair @ w"), "minimize", "'pair @ w'", "(2,) and (3,)"),
    "shapes of a sum": (objective("sum(w + pair)"), "minimize", "'w + pair'", "(3,) and (2,)"),
    "shapes of a constraint": (
        constraint("w <= pair"),
        "subject_to.cap",
        "w <= pair",
        "(3,) and (2,)",
    ),
    "vector objective": (objective("cvar(-r * w, 0.9)"), "minimize", "(3,)", "sum"),
    "bounds of another size": (variable(size=3, upper=[1, 2]), "variables.v.upper", "2", "3"),
    "upper bounds under the sum": (
        variable(size=3, upper=0.3, sum=1),
        "variables.v.sum",
        "0.9",
        "Widen",
    ),
    "lower bounds over the sum": (
        variable(size=3, lower=0.5, sum=1),
        "variables.v.sum",
        "1.5",
        "Widen",
    ),
    "crossed bounds": (variable(lower=2, upper=1), "variables.v.lower", "2", "upper"),
    "logarithm's domain": (objective("-log(x)"), "minimize", "'log(x)'", "-1", "bounds"),
    "root's domain": ({"define": {"d": "sqrt(x + 0.5)"}}, "define.d", "'sqrt(x + 0.5)'", "-0.5"),
    "product of variables": (objective("x * sum(w)"), "minimize", "'x * sum(w)'", "not convex"),
    "negative scale": (noise("normal", scale=-1), "random.e", "scale = -1", "> 0"),
    "invalid shape parameter": (noise("beta", a=-1, b=2), "random.e", "a = -1", "scipy.stats.beta"),
    "missing parameter": (noise("gamma"), "random.e.a", "gamma takes a"),
    "another tool's parameter": (noise("normal", std=1), "random.e.std", "loc, scale"),
    "misspelt distribution": (noise("lognormal"), "random.e.distribution", "'lognorm'?"),
    "no variance": (noise("t", df=2), "random.e", "df = 2", "finite variance"),
    "impossible covariance": (
        noise("multivariate_normal", cov=[[1, 2], [2, 1]]),
        "random.e.cov",
        "semidefinite",
    ),
    "misspelt name": (objective("piar @ w"), "minimize", "'piar'", "'pair'?"),
    "misspelt function": (objective("CVaR(-r @ w, 0.9)"), "minimize", "'CVaR'", "'cvar'?"),
    "missing product sign": (objective("2x"), "minimize", "2x", "2 * x"),
    "single equals sign": (constraint("x = 1"), "subject_to.cap", "x = 1", "=="),
    "strict inequality": (constraint("x < 1"), "subject_to.cap", "x < 1", "<="),
    "two comparisons": (
        constraint("0 <= x >= 1"),
        "subject_to.cap",
        "0 <= x >= 1",
        "one constraint for each",
    ),
    "index from 1": (objective("w[3]"), "minimize", "'w[3]'", "start at 0"),
    "no objective": ({"minimize": None}, "minimize", "maximize"),
    "two objectives": ({"maximize": "x"}, "minimize", "exactly one"),
}


def assert_refused(change, path, words, **limits):
    with pytest.raises(InvalidInput) as caught:
        built(change, **limits)
    [fault] = caught.value.errors
    assert fault.path == path
    assert [word for word in words if word not in fault.message] == [], fault.message
    assert len(fault.message) < 600


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake(name):
    change, path, *words = MISTAKES[name]
    assert_refused(change, path, words)


NESTED_NAMES = {"d0": "x"} | {f"d{at}": f"abs(d{at - 1})" for at in range(1, 30)}
LIMITS = {
    "length": ("expression_length", 50, objective("x" + " + x" * 20), "minimize"),
    "depth": ("expression_depth", 20, objective("abs(" * 25 + "x" + ")" * 25), "minimize"),
    "depth through define": ("expression_depth", 20, {"define": NESTED_NAMES}, "define.d"),
    "operations": (
        "expression_nodes",
        50,
        objective(" + ".join(f"abs(x - {at})" for at in range(50))),
        "minimize",
    ),
    "variables": ("variables", 50, variable(size=47), "variables.v.size"),
    "constraints": ("constraints", 2, constraint("w <= 0.5"), "subject_to"),
    "chains": ("chains", 50, {"options": {"chains": 51}}, "options.chains"),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_is_stated_and_can_be_raised(name):
    limit, value, change, path = LIMITS[name]
    with pytest.raises(InvalidInput) as caught:
        built(change, **{limit: value})
    [fault] = caught.value.errors
    assert fault.path.startswith(path) and f" {value}" in fault.message
    assert built(change).domain.size >= 4


def test_a_level_that_looks_like_a_tail_share_gets_a_warning():
    [warning] = built(objective("cvar(-r @ w, 0.05)")).warnings
    assert "cvar(-r @ w, 0.05)" in warning and "0.95" in warning


def test_a_thin_tail_gets_a_warning():
    assert built({}).warnings == []
    [warning] = built(objective("cvar(-r @ w, 0.99)")).warnings
    assert "4 rows" in warning


@pytest.mark.parametrize("level", ["0.5^2 + 0.5", "-0.5^2 + 1", "3 * 2^-2", "0.75^1^2", "75e-2"])
def test_a_caret_is_a_power_with_its_precedence(level):
    assert built(objective(f"cvar(-r @ w, {level})")).terms[0].measure.level == 0.75


@pytest.mark.parametrize("name", ["y", "no", "on", "lambda", "in", "None", "true", "coût", "λ"])
def test_any_word_is_a_name(name):
    text = f"variables:\n  {name}: {{lower: 0}}\nminimize: 2 * {name}\n"
    problem = build_problem(parse_spec(parse_document(text.encode()).data))
    assert [variable.name for variable in problem.domain.variables] == [name]
