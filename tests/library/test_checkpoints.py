"""A run that resumes from any checkpoint ends exactly as the undisturbed one."""

import io
import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from solving import PAPER, solve
from tailbound.driver import checkpoint, records
from tailbound.driver import loop as driver
from tailbound.errors import SolveFailed
from tailbound.execution.observer import Observer
from tailbound.interior import lifting
from tailbound.methods import planned
from tailbound.refinement import interior_point
from tailbound.refinement.settings import BANDS, CHOICE
from two_stages import depots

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
    "ratio": (PORTFOLIO | {"maximize": "mean(r @ x) / evar(0.1 - r @ x, 0.9)"}, {}),
    "inside": (PORTFOLIO | {"maximize": "mean(r @ x) - square(cdar(-r @ x, 0.9))"}, {}),
    "average": (PORTFOLIO, {"refine": False, "relative_tolerance": 0.003}),
    "samples": (PAPER, {"tolerance": 0.001}),
    "two stages": (depots({"values": (10 + 50 * RETURNS[:, :3]).tolist()}), {}),
    "two stages, drawn": (depots({"distribution": "uniform", "size": 3}), {}),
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
    monkeypatch.setattr(interior_point, "PAUSE_SECONDS", 0)
    if name == "banded":
        for setting in ("large_table", "newton_cells", "held_cells", "rows_per_variable"):
            monkeypatch.setattr(CHOICE, setting, 0)
        monkeypatch.setattr(BANDS, "least_side", 20)
    document, options = RUNS[name]
    keeper = Keeper()
    whole = solve(document, observer=keeper, **options).model_dump(exclude={"timing", "plan"})
    assert len(keeper.saved) >= 2
    for saved in keeper.saved[:: 1 + len(keeper.saved) // 5]:
        resumed = solve(document, workers=3, checkpoint=saved, **options)
        assert resumed.model_dump(exclude={"timing", "plan"}) == whole


@pytest.mark.parametrize(
    "name, newton", [("infeasible", True), ("ratio", True), ("ratio", False), ("samples", False)]
)
def test_a_checkpoint_gets_into_a_factorisation_or_an_lp(name, newton, monkeypatch):
    monkeypatch.setattr(driver, "CHECKPOINT_SECONDS", np.inf)
    monkeypatch.setattr(driver, "LATE_SECONDS", 0)
    monkeypatch.setattr(lifting, "MOST_ENTRIES", lifting.MOST_ENTRIES * newton)
    document, options = RUNS[name][0], RUNS[name][1] | {"relative_tolerance": 0.05}
    keeper = Keeper()
    whole = solve(document, observer=keeper, **options).model_dump(exclude={"timing", "plan"})
    assert len(keeper.saved) >= 2
    for saved in keeper.saved[1 :: 1 + len(keeper.saved) // 2]:
        resumed = solve(document, checkpoint=saved, **options)
        assert resumed.model_dump(exclude={"timing", "plan"}) == whole


def test_a_newer_or_damaged_checkpoint_is_refused(monkeypatch):
    content = checkpoint.encode(records.Checkpoint(np.ones(9), 0.0, {}))
    assert all(a.dtype != object for a in np.load(io.BytesIO(content), allow_pickle=False).values())
    with pytest.raises(SolveFailed, match="damaged"):
        checkpoint.decode(content[:-40])
    monkeypatch.setattr(checkpoint, "VERSION", 0)
    with pytest.raises(SolveFailed, match="newer"):
        checkpoint.decode(content)


FORMAT_1 = Path(__file__).with_name("format_1")


@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("*.npz")), ids=lambda path: path.stem)
def test_a_checkpoint_of_format_1_goes_on(path):
    """The files were written by the first release, and runs.json holds how its runs ended."""
    stored = json.loads((FORMAT_1 / "runs.json").read_text())
    run = stored["runs"][path.stem.rpartition("-")[0]]
    document = run["problem"]
    if "r" in document["random"]:
        document |= {"scenarios": stored["scenarios"]}
    result = solve(document, checkpoint=path.read_bytes())
    assert result.status == run["status"] and len(result.chains) == 8
    if run["status"] == "completed":
        assert result.variables == {k: approx(v, rel=1e-9) for k, v in run["variables"].items()}
    elif run["status"] == "optimal":
        allowed = 2 * result.objective.tolerance
        assert result.objective.value == approx(run["objective"], abs=allowed)


def test_a_run_of_format_1_restarts_from_its_best_point():
    best = json.loads((FORMAT_1 / "runs.json").read_text())["runs"]["table"]["variables"]["x"]
    start = checkpoint.decode((FORMAT_1 / "table-late.npz").read_bytes()).state
    assert start.x == approx(best, abs=0.05) and start.rounds >= 1


@pytest.mark.parametrize("record", records.RECORDS, ids=lambda record: record.tag)
def test_every_field_of_a_state_is_stored(record):
    assert set(record.fields.values()) == {field.name for field in fields(record.kind)}
