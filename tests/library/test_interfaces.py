"""A new risk measure is one class, and an operation that is not known is an error."""

from dataclasses import dataclass

import numpy as np
import pytest
from pytest import approx

from solving import build, solve
from tailbound.kernels.emit import Emitter
from tailbound.kernels.writer import Writer
from tailbound.planning.constants import derive_bounds
from tailbound.problem import risk_language
from tailbound.problem.expressions.linear import Linear
from tailbound.problem.expressions.node import Leaf, in_order
from tailbound.problem.expressions.program import Program
from tailbound.problem.risk.measure import RiskMeasure
from tailbound.problem.risk.tails import tail_of


@dataclass(frozen=True)
class WorseHalf(RiskMeasure):
    name, title, parameters = "worse_half", "worse half", ("loss",)
    banded, tail = True, 0.5

    def weigh(self, losses, probabilities, count):
        return tail_of(losses, probabilities, count, 0.5)


def test_a_new_measure_needs_no_other_change(monkeypatch):
    monkeypatch.setattr(risk_language, "MEASURES", (*risk_language.MEASURES, WorseHalf))
    rows = np.random.default_rng(0).normal(size=(50, 3)).tolist()
    document = {
        "variables": {"x": {"like": "r", "lower": 0, "sum": 1}},
        "scenarios": {"columns": ["a", "b", "c"], "rows": rows},
        "random": {"r": {"columns": "all"}},
    }
    new, old = (
        solve(document | {"minimize": text}) for text in ("worse_half(r @ x)", "cvar(r @ x, 0.5)")
    )
    assert new.status == "optimal" and new.objective.value == approx(old.objective.value)


def test_an_unknown_operation_is_never_the_identity(monkeypatch):
    problem = build({"variables": {"x": {"lower": 0, "upper": 1}}, "minimize": "exp(x)"})
    root = problem.objective.node
    monkeypatch.setattr(Linear, "__abstractmethods__", frozenset())
    root.op = Linear()
    with pytest.raises(TypeError, match="no rule"):
        derive_bounds(problem)
    with pytest.raises(TypeError, match="no rule"):
        Emitter(Writer(), in_order([root])).forward(root)
    root.op = Leaf()
    with pytest.raises(TypeError, match="no rule"):
        Program([root]).forward(np.zeros((1, 1)))
