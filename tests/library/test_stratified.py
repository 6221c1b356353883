"""The weighted samples, against known probabilities of rare events."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from solving import build
from tailbound.methods.validation import proposal_near
from tailbound.problem.sampling.inversion import exact_quantiles, quantiles
from tailbound.problem.sampling.mixture import _uniforms, stratified
from tailbound.tables.read import table_from


def law(name, **parameters):
    return {"distribution": name, **parameters}


def estimate(random, loss, table=None):
    """Of the loss's mean."""
    document = {"variables": {"x": {}}, "random": {"e": random}, "minimize": f"mean({loss} + x)"}
    if table is not None:
        document["scenarios"] = {"file": "given"}
    problem, x = build(document, table, refine=False), np.zeros(1)
    proposal = proposal_near(problem, 1, x)
    rows = stratified(problem, np.random.default_rng(0), 2**14, proposal).rows
    assert rows.weights.sum() == approx(1) and rows.weights.max() < 4.2 / 2**14
    return rows.weights @ rows.values_of(problem.terms[0].loss, x)[:, 0]


def above(text, edge):
    """Nearly the event's indicator, and exactly so for whole numbers."""
    return f"minimum(1e6 * pos({text} - {edge}), 1)"


STUDENT = law("multivariate_t", shape=np.eye(3).tolist(), df=4)
EVENTS = [
    (law("gumbel_r"), above("-e", 3), stats.gumbel_r.cdf(-3)),
    (law("uniform"), above("1e9 * e", 1e9 - 1), 1e-9),
    (law("geom", p=0.2), above("e", 90), 0.8**90),
    (law("binom", n=10**9, p=1e-8), above("e", 35), stats.binom.sf(35, 10**9, 1e-8)),
    (law("bernoulli", p=1 - 2**-30), "1 - e", 2**-30),
    (law("bernoulli", p=1e-4, size=50), above("sum(e)", 2), stats.binom.sf(2, 50, 1e-4)),
    (law("bernoulli", p=1e-4, size=40), "e[3] * e[30]", 1e-8),
    (law("normal", size=50), above("abs(sum(e))", 42), 2 * stats.norm.sf(42 / 50**0.5)),
    (law("normal", size=3), "*".join(above(f"e[{k}]", 3) for k in range(3)), stats.norm.sf(3) ** 3),
    (STUDENT, above("sum(e)", 300), stats.t.sf(300 / 3**0.5, 4)),
]


@pytest.mark.parametrize(("random", "event", "probability"), EVENTS)
def test_a_rare_event_has_its_probability(random, event, probability):
    assert estimate(random, event) == approx(probability, rel=0.2, abs=0)


def test_one_outlying_row_of_a_long_table():
    values = np.random.default_rng(0).random(200_000)
    values[77_777] = 1e9
    assert estimate({"column": "a"}, "e", table_from({"a": values})) == approx(
        values.mean(), rel=0.01
    )


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        *[("beta", (2, 2)), ("beta", (0.1, 30)), ("t", (2.5,)), ("gamma", (0.05,)), ("chi2", (4,))],
        *[("triang", (0.3,)), ("dweibull", (3,)), ("pareto", (0.7,)), ("lognorm", (40,))],
        *[("uniform", ()), ("laplace", ()), ("truncnorm", (-1, 9))],
    ],
)
def test_tabulated_quantiles_are_scipys_in_the_tails_and_at_kinks(name, shapes):
    rng, shapes = np.random.default_rng(0), [np.array([each], float) for each in shapes]
    z = np.concatenate([rng.uniform(-9, 9, 4000), rng.normal(size=4000), [-8, 0, 8]])[:, None]
    exact = exact_quantiles(getattr(stats, name), shapes, z)
    assert quantiles(name, shapes, z) == approx(exact, rel=1e-10, abs=1e-12 * (exact.min() < 0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("axes", [2, 120, 256, 300])
@pytest.mark.parametrize("sizes", [[8, 8, 4, 4, 4, 4], [256], [1024, 1024]])
def test_every_stratum_of_every_axis_gets_one_point(sizes, axes):
    for size, part in zip(sizes, _uniforms(np.random.default_rng(0), sizes, axes), strict=True):
        assert part.shape == (size, axes)
        assert (np.sort(np.floor(part * size), axis=0) == np.arange(size)[:, None]).all()
