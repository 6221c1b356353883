"""Plans against the paper's figures and the formulas' own definitions."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

from solving import PAPER, build
from tailbound.errors import InvalidInput
from tailbound.planning.guarantee import ChainError, tail_bound
from tailbound.planning.plan import admit, make_plan
from tailbound.planning.schedule import Theorem, power_sum

NORMAL = PAPER | {"random": {"w": {"distribution": "normal", "scale": 0.1}}}


def plan_of(document=PAPER, **options):
    return make_plan(build(document, **{"tolerance": 0.005, "dual_bound": 2} | options))


def test_the_papers_figures():
    plan = plan_of()
    constants = [plan.constants.C_F, *plan.constants.C_G, *plan.constants.D_G]
    assert constants == approx([4 / 3, 1, 5 / 6])
    assert approx([3197 / 81, 93.827948, 50]) == [plan.P1, plan.P2, plan.P3]
    assert (plan.gamma, plan.iterations) == (approx(0.0808047), 1_355_959_625)
    assert plan.violation["cap"].chains_needed == 1294
    assert "says little" in plan.violation["cap"].note


@pytest.mark.parametrize("seed", range(10))
def test_gamma_minimises_the_bound(seed):
    theorem = Theorem(*10 ** np.random.default_rng(seed).uniform(-2, 4, 3))
    ends = 1e-9, theorem.P3**-0.5
    best = optimize.minimize_scalar(
        lambda g: theorem.error(g, g * g), bounds=ends, options={"xatol": 1e-12}
    )
    assert theorem.best_gamma == approx(best.x, rel=1e-4)


@pytest.mark.parametrize("power", [0.51, 0.75, 1.0, 1.5])
def test_sums_of_decaying_steps(power):
    assert power_sum(10**6, power) == approx(np.sum(np.arange(1.0, 10**6 + 1) ** -power), rel=1e-12)


def test_a_decaying_plan_is_the_shortest_that_meets_the_tolerance():
    plan = plan_of(decay=0.6, tolerance=0.5)
    shorter = plan_of(decay=0.6, iterations=plan.iterations - 1)
    assert plan.expected_error <= 0.5 < shorter.expected_error


def test_given_constants_replace_the_derived_ones():
    plan = plan_of(constants={"C_F": 2, "C_G": [3], "D_G": 1, "P1": 10})
    assert approx([10, 16 * 5 / 0.49 + 2 * 1.5**2, 16 * 10 / 0.64]) == [plan.P1, plan.P2, plan.P3]
    assert set(plan.basis.values()) == {"given"}
    assert plan.violation["cap"].basis == plan.suboptimality.basis == "given"
    assert plan_of().violation["cap"].basis == "derived"


def test_a_missing_dual_bound_covers_the_multiplier():
    plan = plan_of(dual_bound=None)
    assert plan.basis["dual_bound"] == "estimated" and 0.9 < plan.constants.dual_bound < 2.5
    table = {"scenarios": {"columns": ["w"], "rows": [[-0.2]]}, "random": {"w": {"column": "w"}}}
    plan = plan_of(PAPER | table, dual_bound=None)
    assert plan.basis["dual_bound"] == "derived" and 0.1 <= plan.constants.dual_bound < 1


def test_unbounded_noise_is_estimated():
    plan = plan_of(NORMAL)
    assert plan.basis["C_F"] == plan.violation["cap"].basis == "estimated"
    assert approx(1, rel=0.05) == plan.constants.C_F  # E|x − w − ½| at x = −½


def test_unbounded_noise_leaves_only_markovs_bound():
    """A limit that the sampled points of the set all meet, though a corner breaks it by 20."""
    signs = np.resize([1.0, -1.0], 40).tolist()
    document = NORMAL | {
        "variables": {"x": {"size": 40, "lower": -1, "upper": 1}},
        "minimize": f"sum_squares(x - {signs})",
        "subject_to": {"cap": f"cvar({signs} @ x + w, 0.9) <= 20"},
    }
    plan = plan_of(document, tolerance=1, chains=10_000)
    bound = plan.violation["cap"]
    assert (bound.rate, bound.chains_needed) == (0, None) and "Markov" in bound.note
    assert bound.probability == plan.summed_violation.probability == approx(0.5, abs=0.01)
    assert plan_of(document, tolerance=1, slack=30).violation["cap"].chains_needed == 1


@pytest.mark.parametrize("text", ["mean(x + w) == 0", "mean([1, -1] * (x + w)) <= 0"])
def test_a_bound_covers_all_rows_of_its_constraint(text):
    plan = plan_of(PAPER | {"subject_to": {"both": text}}, chains=1)
    mean = (plan.eta + sum(plan.constants.D_G) / 2) / math.sqrt(plan.iterations)
    assert len(plan.constants.D_G) == 2
    assert plan.violation["both"].probability == approx(mean / 0.01, rel=1e-9)


def test_jacobi_promises_nothing():
    plan = plan_of(dual_update="jacobi")
    assert plan.expected_error is None and plan.violation["cap"].probability == 1


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"gamma": 0.2}, "0.141421"),
        ({}, {"gamma": 0.12, "decay": 0.75}, "gamma below"),
        ({}, {"tolerance": 1e-6}, "would fit.*adaptive"),
        ({}, {"tolerance": 1e-200}, "adaptive"),
        ({}, {"decay": 1, "tolerance": 0.005}, "no number of these steps"),
        ({"variables": {"x": {"lower": 0}}}, {}, "unbounded"),
        ({"minimize": "-sqrt(x + 0.5)"}, {}, "no bound on the set"),
    ],
)
def test_refusals(change, options, words):
    with pytest.raises(InvalidInput, match=words):
        admit(build(PAPER | change, method="planned", dual_bound=2, **options))


@pytest.mark.parametrize("chains", [1, 10, 100, 1000])
def test_the_tail_bound_holds_for_the_worst_chains(chains):
    """Among errors in [0, 1] of one mean, a coin has the heaviest tail."""
    for mean, threshold in [(0.01, 0.02), (0.1, 0.3), (0.4, 0.5), (0.3, 1.0)]:
        bound = tail_bound(ChainError(mean, mean, 1, 1), threshold, chains, 0.95, "derived")
        assert stats.binom.sf(
            math.ceil(threshold * chains) - 1, chains, mean
        ) <= bound.probability * (1 + 1e-9)
