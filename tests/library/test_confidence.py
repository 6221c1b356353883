"""Confidence limits alone, on batches whose expectation is known."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from tailbound.certificates.confidence import largest_share, margin, stage_risk


def test_symmetric_batches_get_students_limit():
    batches = np.array([[-3.0], [-1], [0], [1], [3]]) + 7
    limit = stats.ttest_1samp(batches[:, 0], 0, alternative="less").confidence_interval(0.95).high
    assert batches.mean() + margin(batches, 0.05)[0] == approx(limit)


def failures(law, risk, runs=20_000):
    """The shares of runs in which the lower and the upper limit fail."""
    batches = law.rvs((20, runs), random_state=np.random.default_rng(0))
    errors = (batches.mean(axis=0) - law.mean()) / margin(batches, risk)
    return (errors > 1).mean(), (errors < -1).mean()


def test_normal_batches_fail_no_more_often_than_the_risk():
    assert all(0.02 < share <= 0.05 for share in failures(stats.norm(), 0.05))


@pytest.mark.parametrize("law", [stats.gamma(4), stats.expon()])
def test_skewed_batches_keep_the_confidence_of_a_first_stage(law):
    """One limit alone may pass its risk there, since a sample understates its skewness."""
    assert sum(failures(law, stage_risk(0.95, 1) / 2)) <= 0.05


def test_equal_batches_need_no_margin_and_an_outlier_shows():
    batches = np.ones((20, 2))
    batches[3, 1] = 100
    assert margin(batches, 0.05)[0] == 0
    assert largest_share(batches) == approx([0, 19 / 20])


def test_the_stages_share_the_risk():
    assert sum(stage_risk(0.9, stage) for stage in range(1, 1000)) == approx(0.1 * (1 - 1e-3))
