"""The generated kernels against Algorithm 1 written out plainly."""

import numpy as np
import pytest
from pytest import approx

from solving import PAPER, build, solve
from tailbound.kernels.generate import generate
from tailbound.kernels.projections import project
from tailbound.kernels.samplers import BlockSampler
from tailbound.planning.plan import threshold_clips
from tailbound.problem.expressions.program import Program

EVERYTHING = {
    "variables": {
        "x": {"size": 5, "lower": 0.01, "sum": 1},
        "y": {"size": 2, "max_norm": 0.05},
        "t": {"lower": -1, "upper": 1, "start": 0.3},
        "unused": {"size": 2, "lower": 1, "upper": 2},
    },
    "data": {"A": [[1, -2, 0, 1, 3], [0, 1, 1, -1, 2]], "P": [[2, 1], [1, 1]]},
    "random": {
        "r": {"distribution": "uniform", "loc": [-1, -0.5, 0, -2, -1], "scale": 2},
        "e": {"distribution": "beta", "a": 2, "b": 5},
    },
    "define": {"v": "A @ (x * r) + y - t"},
    "minimize": "cvar(max(v) + norm(v) + log_sum_exp(v) + sum(huber(v, 0.5)), 0.8)"
    " + mean(logistic(r @ x) + exp(e * t) + abs(x[1] - e) ** 1.5) + quad_form(y - 1, P)"
    " - sum(sqrt(x)) - log(x[0])",
    "subject_to": {
        "rows": "cvar(maximum(v, -e), 0.6) <= [0.1, -0.2]",
        "level": "mean(e * sum(x[:2])) == pos(0.1) + t",
        "floor": "mean(minimum(t, e)) >= square(x[4]) + 0.2",
    },
}

MATRICES = {
    "variables": {"f": {"size": [2, 4], "lower": 0, "upper": 1, "start": 0.7}},
    "data": {
        "A": {"sparse": {"size": [2, 2], "rows": [0, 1], "columns": [1, 1], "values": [2, 1]}}
    },
    "random": {"e": {"distribution": "uniform", "size": [2, 4]}},
    "minimize": "cvar(sum_squares(cumsum(e * (A @ f), axis=0)) - sum(e @ f.T), 0.5)",
    "subject_to": {
        "pipe": "sum(f, axis=0) + A[:1] @ f[:, 0] <= 1.2",
        "water": "cvar(cumsum(f - e, axis=1)[1], 0.3) <= [0, 0.5, 0.2, 1]",
    },
}


def by_the_paper(problem, steps):
    """Chain 0's weighted means of x and z, with gradients from the NumPy evaluator."""
    jacobi = problem.options.dual_update == "jacobi"
    per_step = 1 if jacobi else 2
    block = BlockSampler(problem, range(1), per_step * len(steps)).fill(0, per_step * len(steps))
    ends = np.cumsum([per_step * len(steps) * source.size for source in problem.sources])
    draws = [part.reshape(per_step * len(steps), -1) for part in np.split(block, ends)[:-1]]
    terms, outer = problem.terms, Program(problem.roots)
    inner = Program(term.loss for term in terms)
    u = {term: np.zeros(term.node.size) for term in terms if not term.measure.additive}
    clips = np.split(threshold_clips(problem), np.cumsum([len(each) for each in u.values()]))
    start = np.concatenate(
        [np.zeros(len(v.lower)) if v.start is None else v.start for v in problem.domain.variables]
    )
    x, z = project(problem.domain, start), np.zeros(problem.row_count - 1)

    def at(draw):
        losses = inner.forward(x[None], [each[draw][None, None] for each in draws])
        known = {term.node: losses[term.loss] for term in terms}
        for term, level in ((term, term.measure.level) for term in u):
            known[term.node] = u[term] + np.maximum(losses[term.loss] - u[term], 0) / (1 - level)
        values = outer.forward(x[None], known=known)
        return losses, np.concatenate([values[root][0, 0] for root in problem.roots])[1:]

    x_sum, z_sum = 0 * x, 0 * z
    whole = Program([*inner.nodes, *(piece.node for piece in problem.written.pieces)])
    for k, step in enumerate(steps):
        losses, before = at(per_step * k)
        values = whole.forward(x[None], known=losses)
        weights, seeds = np.append(1, z) @ problem.written.weights, {}
        for piece in problem.written.pieces:
            seed = piece.sign * weights[piece.span]
            if piece.has_threshold:
                index, term = next(pair for pair in enumerate(u) if pair[1].loss is piece.node)
                tail = (values[piece.node][0, 0] >= u[term]) / piece.tail
                u[term] = np.clip(u[term] - step * seed * (1 - tail), -clips[index], clips[index])
                seed = seed * tail
            seeds[piece.node] = seeds.get(piece.node, 0) + seed[None, None]
        slope = np.append(1, z) @ problem.written.linear + whole.backward(values, seeds, len(x))[0]
        x = project(problem.domain, x - step * slope)
        z = np.maximum(z + step * (before if jacobi else at(2 * k + 1)[1]), 0)
        x_sum, z_sum = x_sum + step * x, z_sum + step * z
    return x_sum / steps.sum(), z_sum / steps.sum()


@pytest.mark.parametrize(
    ("document", "options"),
    [
        (PAPER, {}),
        (PAPER, {"dual_update": "jacobi"}),
        (PAPER, {"decay": 0.75}),
        (EVERYTHING, {}),
        (MATRICES, {}),
    ],
)
def test_the_kernel_is_algorithm_1(document, options):
    small = {"C_G": 0} if document is not PAPER else {}  # which allows a step that moves
    options = options | {"method": "planned", "iterations": 400, "chains": 1, "dual_bound": 2}
    options |= {"gamma": 0.025, "constants": small}
    result = solve(document, **options)
    decay = options.get("decay")
    steps = 0.025 / (np.arange(1, 401) ** decay if decay else np.full(400, 20.0))
    x, z = by_the_paper(build(document, **options), steps)
    assert np.hstack(list(map(np.ravel, result.variables.values()))) == approx(x, abs=1e-10)
    assert np.ravel(next(iter(result.constraints.values())).multiplier)[0] == approx(
        z[0], abs=1e-10
    )


def test_the_seed_alone_decides_the_answer():
    options = {"method": "planned", "iterations": 30_000, "chains": 37, "dual_bound": 2}
    first, second = (solve(PAPER, workers=count, **options) for count in (1, 5))
    assert first.variables == second.variables and first.objective == second.objective
    means = [chain.variables["x"] for chain in first.chains]
    assert len(set(means)) == 37 and first.variables["x"] == approx(np.mean(means), abs=1e-15)
    assert solve(PAPER, seed=1, **options).variables != first.variables


def test_a_long_run_reaches_the_optimum_and_measures_it():
    result = solve(PAPER, method="planned", tolerance=0.05, chains=2, dual_bound=2)
    assert result.status == "completed"
    assert result.variables["x"] == approx(-0.1929, abs=0.005)
    assert result.objective.bound <= 0.404315 and result.constraints["cap"].upper < 0.01
    assert 0.2 < result.constraints["cap"].exceedance < 0.8


def test_very_many_chains_keep_the_result_small():
    result = solve(PAPER, method="planned", iterations=200, chains=100_000, dual_bound=2)
    assert len(result.chains) == 64 and len(result.model_dump_json()) < 30_000


def test_a_multiplier_above_the_bound_warns():
    result = solve(PAPER, method="planned", iterations=1_000_000, chains=1, dual_bound=0.1)
    assert any("dual_bound" in warning for warning in result.warnings)


def test_the_source_holds_neither_numbers_nor_names_of_the_user():
    def source(name, number, level):
        document = PAPER | {
            "variables": {name: {"lower": -number, "upper": 0.5}},
            "minimize": f"cvar({number} * ({name} - w - 0.5)**2, {level})",
            "subject_to": {"__import__('os')": f"cvar({name} + w, 0.2) <= {number}"},
        }
        problem = build(document)
        return generate(problem, threshold_clips(problem)).source

    assert source("x", 0.5, 0.3) == source("exec", 7.25, 0.2)
