"""The planned chains' samples: their accuracy, independence and reproducibility."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from solving import build
from tailbound.kernels.quantiles import TOLERANCE, look_up, quantile_table
from tailbound.kernels.samplers import BlockSampler

TABULATED = [("beta", (2.0, 2.0)), ("beta", (0.7, 1.0)), ("norm", ()), ("t", (3.0,))]
TABULATED += [("gamma", (0.7,)), ("lognorm", (1.5,)), ("pareto", (2.5,)), ("uniform", ())]
SOURCES = {
    "gamma": {"distribution": "gamma", "a": 4, "scale": 2500, "loc": 7},
    "shapes": {"distribution": "beta", "a": [2, 0.7], "b": 3, "scale": [1, 5]},
    "normal": {"distribution": "normal", "loc": [1, -4]},
    "poisson": {"distribution": "poisson", "mu": 3},
    "binomial": {"distribution": "binom", "n": [5, 40], "p": 0.3},
    "urn": {"distribution": "hypergeom", "M": 30, "n": 12, "N": 6},
    "t": {"distribution": "multivariate_t", "loc": [1, 2], "shape": [[1, 0.5], [0.5, 4]], "df": 5},
    "table": {"column": "a"},
}
MARGINS = {
    "gamma": [stats.gamma(4, 7, 2500)],
    "shapes": [stats.beta(2, 3), stats.beta(0.7, 3, scale=5)],
    "normal": [stats.norm(1), stats.norm(-4)],
    "poisson": [stats.poisson(3)],
    "binomial": [stats.binom(5, 0.3), stats.binom(40, 0.3)],
    "urn": [stats.hypergeom(30, 12, 6)],
    "t": [stats.t(5, 1), stats.t(5, 2, 2)],
    "table": [stats.rv_discrete(values=([1, 3], [0.2, 0.8]))],
}


def draw(name, chains, first, count):
    document = {"variables": {"x": {}}, "random": {"w": SOURCES[name]}, "minimize": "x"}
    if name == "table":
        rows = [[1, 0.2], [2, 0], [3, 0.8]]
        document["scenarios"] = {"columns": ["a", "p"], "rows": rows, "probability": "p"}
    problem = build(document, method="planned")
    block = BlockSampler(problem, chains, count).fill(first, count)
    return block[: count * len(chains) * problem.width].reshape(count, len(chains), -1)


@pytest.mark.parametrize(("name", "shapes"), TABULATED)
def test_the_stated_error_holds_far_into_both_tails(name, shapes):
    rng, law = np.random.default_rng(0), getattr(stats, name)(*shapes)
    odd = (2.0 ** rng.uniform(0, 53, 20_000)).astype(np.uint64) | np.uint64(1)
    upper = rng.integers(0, 2, len(odd)).astype(np.uint64)
    found = np.empty(len(odd))
    look_up(found, odd | (upper << np.uint64(63)), quantile_table(name, shapes).ravel())
    exact = np.where(upper, law.isf(odd * 2.0**-54), law.ppf(odd * 2.0**-54))
    size = law.ppf(0.75) - law.ppf(0.25) + np.abs(exact - law.median())
    assert (np.abs(found - exact) <= TOLERANCE * size).all()


def test_a_quantile_that_no_cubic_fits_is_left_to_scipy():
    assert quantile_table("dweibull", (3.0,)) is None


@pytest.mark.parametrize("name", SOURCES)
def test_samples_follow_their_distribution(name):
    samples = draw(name, range(4), 0, 10_000)
    for values, law in zip(samples.reshape(40_000, -1).T, MARGINS[name], strict=True):
        points = law.ppf([0.01, 0.1, 0.5, 0.9, 0.99])
        assert (values[:, None] <= points).mean(axis=0) == approx(law.cdf(points), abs=0.008)
    series = np.column_stack([samples[1:, :, 0], samples[:-1, :, 0]])
    assert np.abs(stats.spearmanr(series).statistic - np.eye(8)).max() < 0.04


@pytest.mark.parametrize("name", SOURCES)
def test_a_draw_depends_on_neither_its_block_nor_its_neighbours(name):
    whole = draw(name, range(11), 0, 6000)
    assert (draw(name, range(9, 11), 4001, 777) == whole[4001:4778, 9:]).all()
