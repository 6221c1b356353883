"""The parts of a proof, each alone: minorants, the dual bound and the master problem."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, sparse

from random_problems import RandomProblem
from solving import build
from tailbound.execution.context import Context, Interrupted
from tailbound.execution.observer import Observer
from tailbound.kernels.projections import project
from tailbound.oracles.cuts import Cuts, cuts_at
from tailbound.oracles.minorant import minorant_of
from tailbound.oracles.scaling import scaling_of
from tailbound.oracles.table import TableOracle
from tailbound.problem.expressions.node import in_order
from tailbound.problem.intervals import Interval
from tailbound.refinement.cutting_planes.master import Master, Solution, empty_model
from tailbound.refinement.cutting_planes.parts import Parts
from tailbound.refinement.cutting_planes.proof import proof_from
from tailbound.refinement.goal import goal_of


def points(problem, case, rng, count):
    units = np.append(case.x_unit, 1.0)
    middle = project(problem.domain, units / len(units))  # on an edge, a slope may be infinite
    drawn = (
        project(problem.domain, units * rng.uniform(0.01, 2, len(units))) for _ in range(count)
    )
    return [0.9 * x + 0.1 * middle for x in drawn]


@pytest.mark.parametrize("seed", range(40))
def test_no_hint_makes_a_minorant_false(seed):
    case, rng = RandomProblem(seed), np.random.default_rng(seed)
    problem = build(case.document())
    rows, (x, *others) = problem.rows, points(problem, case, rng, 12)
    for piece in problem.form.pieces:
        count = rows.count if piece.measure else 1
        weights = piece.sign * rng.random((count, piece.node.size))
        hints = {
            node: rng.normal(
                0, 2, (1, count if node.noise else 1, max(node.size, node.args[0].size))
            )
            for node in in_order([piece.node])
            if node.args
        }

        def truth(point, piece=piece, weights=weights):
            return (weights * rows.values_of(piece.node, point)).sum()

        tangent = minorant_of(piece.node, x, rows.block(0, rows.count), weights, {})
        hinted = minorant_of(piece.node, x, rows.block(0, rows.count), weights, hints)
        assert tangent.offset + tangent.slope @ x == approx(truth(x), rel=1e-9, abs=1e-9)
        for cut in (tangent, hinted):  # NaN proves nothing, and so is not false
            assert not any(cut.offset + cut.slope @ y > truth(y) + 1e-9 * cut.size for y in others)


def test_a_convex_function_with_a_negative_weight_has_no_minorant():
    problem = build({"variables": {"x": {"size": 2}}, "minimize": "norm(x)"})
    cut = minorant_of(problem.objective.node, np.ones(2), [], -np.ones((1, 1)), {})
    assert np.isnan(cut.slope).all()


def cuts_of(problem, xs):
    oracle, cuts = TableOracle(Context(problem)), Cuts(problem.domain.size)
    for at in map(oracle.evaluate, xs):
        every = np.arange(len(at.pieces))
        cuts.extend(cuts_at(at.x, every, at.pieces, oracle.subgradients(at, every >= 0)))
    return oracle, cuts


def master_of(context, cuts, x):
    model = replace(empty_model(len(x)), cuts=cuts)
    master = Master(context, Parts(context.problem), model, x, np.ones(len(x)))
    return master, goal_of(scaling_of(context.problem))


@pytest.mark.parametrize("seed", range(30))
def test_any_multipliers_give_a_true_bound(seed):
    case, rng = RandomProblem(seed), np.random.default_rng(seed)
    problem = build(case.document())
    xs = points(problem, case, rng, 16)
    oracle, cuts = cuts_of(problem, xs[:4])
    master, goal = master_of(Context(problem), cuts, xs[0])
    z = np.append(0, rng.random(problem.row_count - 1))
    guess = Solution(xs[0], None, None, z, rng.random(len(cuts)), np.zeros(0))
    proof = proof_from(master.parts, master.model, goal, guess, xs[0])
    assert proof.bound <= min((goal.weights + z) @ oracle.evaluate(x).values for x in xs)


BOWL = {
    "variables": {"x": {"size": 3, "lower": -1, "upper": 2, "sum": 1}},
    "minimize": "norm(x - [1, 2, -3]) + x[0]",
    "subject_to": {"cap": "x[1] - x[0] <= 0.5"},
}


def test_the_master_problem_is_the_lp_of_its_cuts_and_its_multipliers_prove_its_value():
    problem, rng = build(BOWL), np.random.default_rng(0)
    xs = [project(problem.domain, x) for x in rng.normal(size=(6, 3))]
    _, cuts = cuts_of(problem, xs)
    master, goal = master_of(Context(problem), cuts, xs[0])
    found = master.solve(problem.domain.hull, goal)
    rows = np.vstack([np.c_[cuts.slopes.toarray(), -np.ones(6)], [-1, 1, 0, 0]])
    ranges = [(-1, 2)] * 3 + [(problem.form.bounds.low[0], None)]
    plain = optimize.linprog([1, 0, 0, 1], rows, [*-cuts.offset, 0.5], [[1, 1, 1, 0]], [1], ranges)
    assert found.values[0] == approx(plain.fun)
    assert proof_from(master.parts, master.model, goal, found, found.x).bound == approx(plain.fun)


@pytest.mark.parametrize("field", ["offset", "data"])
@pytest.mark.parametrize("number", [np.inf, np.nan])
def test_highs_is_given_only_numbers_when_a_master_problem_overflows(monkeypatch, field, number):
    def run_simplex(highs, *_):
        lp = highs.getLp()
        assert np.isfinite([*lp.col_cost_, *lp.a_matrix_.value_]).all()
        assert not np.isnan([*lp.col_lower_, *lp.row_upper_]).any()
        return False

    monkeypatch.setattr("tailbound.refinement.cutting_planes.master.run_simplex", run_simplex)
    problem, x = build(BOWL), np.array([1.0, 0, 0])
    _, cuts = cuts_of(problem, [x])
    getattr(cuts, field)[0] = number
    with np.errstate(all="ignore"):
        master, goal = master_of(Context(problem), cuts, x)
        assert master.solve(problem.domain.hull, goal) is None


class Cancelled(Observer):
    def cancelled(self):
        return True


def test_cancelling_gets_into_a_long_lp():
    size, rng = 300, np.random.default_rng(0)
    problem = build(
        {"variables": {"x": {"size": size, "lower": -1, "upper": 1}}, "minimize": "norm(x - 0.1)"}
    )
    x, slopes = np.zeros(size), sparse.csr_array(rng.normal(size=(2 * size, size)))
    cuts = cuts_at(x, np.zeros(2 * size, np.intp), 5 + rng.random(2 * size), slopes)
    master, goal = master_of(Context(problem, observer=Cancelled()), cuts, x)
    with pytest.raises(Interrupted):
        master.solve(Interval(x - 1, x + 1), goal)
    assert master.highs.getInfo().simplex_iteration_count < 10
