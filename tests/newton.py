"""For tests of the interior-point step alone. Importing the fixture turns it on."""

import cvxpy as cp
import pytest
from pytest import approx

import tailbound
from tailbound.refinement.cutting_planes.step import CuttingPlanes


@pytest.fixture(autouse=True)
def no_cutting_planes(monkeypatch):
    monkeypatch.setattr(CuttingPlanes, "propose", lambda *_: pytest.fail("it fell back on cuts"))


def cvar(loss, level):
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(loss - threshold)) / (1 - level)


def assert_solves(document, table, twin, solver=cp.CLARABEL):
    optimum = twin.solve(solver)
    result = tailbound.solve(document, scenarios=table, relative_tolerance=1e-7)
    assert result.status == "optimal", result.message
    assert result.objective.value == approx(optimum, rel=1e-6)
    return result
