import pandas as pd
import pytest

from tailbound.examples import example


@pytest.fixture
def portfolio(tmp_path):
    """The path of the portfolio example, with returns.csv beside it."""
    return example("portfolio").write(tmp_path)[0]


@pytest.fixture
def returns():
    return pd.read_csv(example("portfolio").tables["returns.csv"], index_col="Date")


@pytest.fixture
def problem():
    """A portfolio with no table of its own."""
    return {
        "variables": {"w": {"like": "r", "lower": 0, "upper": 0.4, "sum": 1}},
        "data": {"limit": 0.02},
        "random": {"r": {"columns": "all"}},
        "maximize": "252 * mean(r @ w)",
        "subject_to": {"risk": "cvar(-r @ w, 0.95) <= limit"},
        "options": {"relative_tolerance": 1e-4},
    }


@pytest.fixture
def endless(tmp_path):
    """The path of a planned problem that runs for far longer than any test."""
    path = tmp_path / "endless.yaml"
    longer = "method: planned\n  iterations: 100000000000\n  time_limit: 1e7"
    path.write_text(example("paper").text.replace("method: adaptive", longer))
    return path
