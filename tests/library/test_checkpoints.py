"""A run that resumes from any checkpoint ends exactly as the undisturbed one."""

import io

import numpy as np
import pytest

from solving import PAPER, solve
from tailbound.errors import SolveFailed
from tailbound.methods import checkpoint, driver, moves, planned
from tailbound.methods.observer import Observer

RETURNS = np.random.default_rng(0).normal(0.01, 0.05, (600, 30))
PORTFOLIO = {
    "variables": {"x": {"like": "r", "lower": 0, "sum": 1}},
    "scenarios": {"columns": [f"c{j}" for j in range(30)], "rows": RETURNS.tolist()},
    "random": {"r": {"columns": "all"}},
    "maximize": "mean(r @ x)",
    "subject_to": {"risk": "cvar(-r @ x, 0.9) <= 0.01"},
}
RUNS = {
    "table": (PORTFOLIO, {"relative_tolerance": 1e-7}),
    "banded": (PORTFOLIO, {"relative_tolerance": 1e-7}),
    "infeasible": (PORTFOLIO | {"subject_to": {"risk": "cvar(-r @ x, 0.9) <= -0.01"}}, {}),
    "average": (PORTFOLIO, {"refine": False, "relative_tolerance": 0.003}),
    "samples": (PAPER, {"tolerance": 0.001}),
    "planned": (PAPER, {"method": "planned", "iterations": 500_000, "decay": 0.6, "dual_bound": 2}),
}


class Keeper(Observer):
    wants_checkpoints = True

    def __init__(self):
        self.saved = []

    def checkpoint(self, state):
        self.saved.append(state)


@pytest.mark.parametrize("name", RUNS)
def test_resuming(name, monkeypatch):
    monkeypatch.setattr(driver, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(planned, "SEGMENT_SECONDS", 0.005)
    if name == "banded":
        monkeypatch.setattr(moves, "BANDED_CELLS", 0)
    document, options = RUNS[name]
    keeper = Keeper()
    whole = solve(document, observer=keeper, **options).model_dump(exclude={"timing", "plan"})
    assert len(keeper.saved) >= 2
    for saved in keeper.saved[:: 1 + len(keeper.saved) // 5]:
        resumed = solve(document, workers=3, checkpoint=saved, **options)
        assert resumed.model_dump(exclude={"timing", "plan"}) == whole


def test_a_newer_or_damaged_checkpoint_is_refused(monkeypatch):
    content = checkpoint.encode(checkpoint.Checkpoint(np.ones(9), 0.0, {}))
    assert all(a.dtype != object for a in np.load(io.BytesIO(content), allow_pickle=False).values())
    with pytest.raises(SolveFailed, match="damaged"):
        checkpoint.decode(content[:-40])
    monkeypatch.setattr(checkpoint, "VERSION", 0)
    with pytest.raises(SolveFailed, match="newer"):
        checkpoint.decode(content)
