"""Problems on distributions whose objective and constraints are known exactly at any point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import integrate, optimize, stats

from solving import PAPER


@dataclass
class Case:
    document: dict
    rows: Callable  # the variables -> the objective, then each constraint
    optimum: float

    def covered(self, result):
        """Whether every limit in the certificate holds. One that is withheld claims nothing."""
        if result.objective.gap is None:
            return result.status == "stalled"
        value, *excesses = self.rows(np.array(result.variables["x"]))
        uppers = [row.upper for row in result.constraints.values()]
        held = all(excess <= upper + 1e-12 for excess, upper in zip(excesses, uppers, strict=True))
        claim = result.objective
        return held and claim.bound <= self.optimum and value - self.optimum <= claim.gap


def upper_tail(law, level, function):
    start = law.ppf(level)
    return integrate.quad(lambda w: function(w) * law.pdf(w), start, law.support()[1])[0] / (
        1 - level
    )


def paper_rows(x, alpha=0.3, beta=0.2):
    """For x ≤ ½ both losses rise with w, so their tails are w's."""
    law = stats.beta(2, 2, scale=1 / 3)
    return upper_tail(law, alpha, lambda w: 0.5 * (x - w - 0.5) ** 2), upper_tail(
        law, beta, lambda w: x + w
    )


MEAN = np.array([0.010111, 0.0043532, 0.0137058])
COVARIANCE = np.array(
    [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
)
ASSETS = {
    "variables": {"x": {"size": 3, "lower": 0, "sum": 1}},
    "random": {
        "r": {
            "distribution": "multivariate_normal",
            "mean": MEAN.tolist(),
            "cov": COVARIANCE.tolist(),
        }
    },
    "minimize": "cvar(-r @ x, 0.95)",
    "subject_to": {"target": "mean(r @ x) >= 0.011"},
    "options": {"relative_tolerance": 0.01},
}


def asset_rows(x):
    return stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 * np.sqrt(
        x @ COVARIANCE @ x
    ) - MEAN @ x, 0.011 - MEAN @ x


def least_variance():
    """At the optimum only the sum and the target bind."""
    rows = np.array([np.ones(3), MEAN])
    directions = np.linalg.solve(COVARIANCE, rows.T)
    return directions @ np.linalg.solve(rows @ directions, [1, 0.011])


NEWSVENDOR = {
    "variables": {"x": {"lower": 0}},
    "random": {"d": {"distribution": "expon", "scale": 100}},
    "minimize": "3 * x - mean(10 * minimum(x, d))",
    "subject_to": {"shortage": "cvar(pos(d - x), 0.9) <= 180"},
    "options": {"relative_tolerance": 0.02},
}


def newsvendor_rows(x):
    quantile = 100 * np.log(10)
    shortage = quantile + 100 - x if x < quantile else 1000 * np.exp(-x / 100)
    return 3 * x - 1000 * (1 - np.exp(-x / 100)), shortage - 180


def on_the_limit(rows, low, high):
    return rows(optimize.brentq(lambda x: rows(x)[1], low, high, xtol=1e-13))[0]


CASES = {
    "paper": Case(
        PAPER | {"options": {"tolerance": 0.005}}, paper_rows, on_the_limit(paper_rows, -0.5, 0.5)
    ),
    "three assets": Case(ASSETS, asset_rows, asset_rows(least_variance())[0]),
    "newsvendor": Case(NEWSVENDOR, newsvendor_rows, on_the_limit(newsvendor_rows, 0, 230)),
}
