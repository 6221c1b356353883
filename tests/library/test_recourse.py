"""Two-stage problems, against their extensive forms and against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from pytest import approx
from scipy import sparse, stats
from scipy.optimize import linprog

import tailbound
from random_recourse import RandomRecourse
from solving import build
from tailbound.examples import example
from tailbound.problem.recourse import simplex
from tailbound.problem.recourse.operations import block_of
from tailbound.problem.recourse.program import LinearProgram
from tailbound.problem.recourse.solving import Ending, solve_block
from tailbound.refinement.cutting_planes import l_shaped
from two_stages import FREIGHT, NEWSVENDOR, depots

FARMER = yaml.safe_load(example("farmer").text)
UNIFORM = {"distribution": "uniform", "loc": 5, "scale": 10, "size": 3}
DEMAND = np.random.default_rng(0).gamma(4, 3, (3000, 3))


@pytest.mark.parametrize("seed", [*range(20), 207, 1373, 1378])
def test_against_the_extensive_form(seed):
    case = RandomRecourse(seed)
    status, optimum = case.reference()
    result = tailbound.solve(case.document(), workers=1)
    assert not case.faults(result, status, optimum)
    assert status in (result.status, "unsure")


def random_program(rng):
    rows, columns = rng.integers(1, 6, 2)
    matrix = rng.integers(-2, 4, (rows, columns)) * (rng.random((rows, columns)) < 0.7)
    random = np.nonzero(rng.random(matrix.shape) < rng.choice([0, 0.2]))
    matrix[random] = 0
    return LinearProgram(
        sparse.csr_array(matrix.astype(float)),
        rng.integers(-1, 6, columns).astype(float),
        rng.choice([0, -2, -np.inf], columns, p=[0.6, 0.3, 0.1]),
        rng.choice([4, np.inf], columns),
        rng.random(rows) < 0.3,
        np.flatnonzero(rng.random(columns) < rng.choice([0, 0.5])),
        *random,
        np.ones(rows),
        np.ones(columns),
    )


def by_scipy(program, rhs, coefficients):
    costs, matrix, equal = program.costs.copy(), program.matrix.toarray(), program.equal
    costs[program.cost_columns] += coefficients[: len(program.cost_columns)]
    matrix[program.entry_rows, program.entry_columns] = coefficients[len(program.cost_columns) :]
    rows = -matrix[~equal], -rhs[~equal], matrix[equal], rhs[equal]
    return linprog(costs, *rows, np.c_[program.lower, program.upper], options={"presolve": False})


@pytest.mark.parametrize("seed", range(25))
def test_each_scenario_is_solved_and_its_cut_holds_elsewhere(seed):
    rng = np.random.default_rng(seed)
    program, count = random_program(rng), 16
    rhs, elsewhere = rng.normal(0, 2, (2, count, len(program.equal))).round(1)
    coefficients = rng.integers(1, 4, (count, len(program.cost_columns) + len(program.entry_rows)))
    scaled = program.equilibrated(np.full(len(program.entry_rows), 3.0))
    found = solve_block(scaled, rhs, coefficients, np.abs(rhs))
    endings = {0: Ending.SOLVED, 2: Ending.INFEASIBLE, 3: Ending.UNBOUNDED}
    for k in range(count):
        here, there = (by_scipy(program, each[k], coefficients[k]) for each in (rhs, elsewhere))
        cut, other = (found.constants[k] + found.prices[k] @ each[k] for each in (rhs, elsewhere))
        assert found.endings[k] == endings[here.status]
        if here.status == 0:
            assert cut == approx(here.fun, abs=1e-9)
        assert here.status != 2 or cut > 0
        if there.status == 0:
            assert other <= there.fun * (here.status == 0) + 1e-9


def test_a_solver_that_lies_is_not_believed(monkeypatch):
    honest = simplex.Simplex.solve

    def lying(self, scenario, start=None):
        vertex = honest(self, scenario, start)
        return vertex and simplex.Vertex(vertex.decisions, 1.01 * vertex.prices, vertex.basis)

    monkeypatch.setattr(simplex.Simplex, "solve", lying)
    with pytest.raises(tailbound.NumericalError, match="no solution passed its check"):
        tailbound.solve(FARMER)


@pytest.mark.parametrize("noisy", ["prices", "shares"])
@pytest.mark.parametrize("level", [0, 0.9])
def test_rounding_gives_no_slope_to_a_free_good_in_surplus(monkeypatch, noisy, level):
    solve, prove = simplex.Simplex.solve, l_shaped.proof_from

    def with_noisy_prices(*args):
        vertex = solve(*args)
        return replace(vertex, prices=vertex.prices + 1e-16 * vertex.prices.max())

    def with_noisy_shares(parts, model, goal, found, near):
        shares = found.shares * (1 - 1e-15) + 1e-18
        return prove(parts, model, goal, replace(found, shares=shares), near)

    if noisy == "prices":
        monkeypatch.setattr(simplex.Simplex, "solve", with_noisy_prices)
        monkeypatch.setattr("tailbound.problem.recourse.solving.LEAST_BUNCH", np.inf)
    else:
        monkeypatch.setattr(l_shaped, "proof_from", with_noisy_shares)
    later = {
        "variables": {"bought": {"size": 3, "lower": 0}},
        "minimize": "5 * sum(bought)",
        "subject_to": {"met": "bought + stock >= demand"},
    }
    problem = {
        "variables": {"stock": {"size": 3, "lower": 0}},
        "random": {"demand": {"columns": "all"}},
        "recourse": {"later": later},
        "minimize": f"2 * stock[0] + cvar(later, {level})",
    }
    result = tailbound.solve(problem, scenarios=DEMAND[:200], workers=1)
    demand = np.sort(DEMAND[:200, 0])
    tail = demand[round(200 * level) :]
    optimum = min(2 * x + 5 * (tail - x).clip(0).mean() for x in demand)
    assert result.status == "optimal"
    assert result.objective.bound <= optimum * (1 + 1e-12)
    assert result.objective.value == approx(optimum, rel=1e-6)


def test_known_bases_replace_nearly_all_programs(monkeypatch):
    honest, calls = simplex.Simplex.solve, []
    monkeypatch.setattr(simplex.Simplex, "solve", lambda *args: calls.append(1) or honest(*args))
    result = tailbound.solve(depots({"columns": "all"}), scenarios=DEMAND, workers=1)
    assert result.status == "optimal" and len(calls) < 0.05 * result.samples
    assert sum(result.variables["stock"]) == approx(DEMAND.sum(axis=1).max())


def test_the_workers_do_not_change_the_answer():
    rng = np.random.default_rng(1)
    problem = depots({"columns": "all"}, freight=rng.uniform(1, 9, (12, 20)))
    demand = rng.gamma(4, 3, (150, 20))
    one, three = (tailbound.solve(problem, scenarios=demand, workers=count) for count in (1, 3))
    assert one.status == "optimal"
    assert one.model_dump(exclude={"timing"}) == three.model_dump(exclude={"timing"})


def test_the_means_of_the_decisions():
    result = tailbound.solve(FARMER)
    trade = result.recourse["trade"]
    assert result.variables["acres"] == approx([170, 80, 250])
    assert trade.variables["sell"] == approx([225, 16, 5000, 0], abs=1e-6)
    assert trade.tail_variables["buy"] == approx([0, 48], abs=1e-6)
    assert (trade.mean, trade.tail_mean, trade.level) == approx((217_290, 157_720, 0.8))
    sold = ["wheat", "corn", "beets", "beets over quota"]
    assert trade.labels == {"buy": ["wheat", "corn"], "sell": sold}
    assert sum(result.risk_terms[0].histogram.probabilities) == approx(1)


def test_a_sweep():
    frontier = tailbound.sweep(FARMER, "aversion", [0, 2])
    assert [point.objective for point in frontier.points] == approx([108_390, 220_700])


def test_rows_of_no_probability_need_no_second_stage():
    problem = depots({"columns": ["a", "b", "c"]}, upper=20)
    rows = [[5, 5, 5, 0.5], [99, 99, 99, 0], [9, 6, 6, 0.5]]
    problem["scenarios"] = {"columns": [*"abcp"], "rows": rows, "probability": "p"}
    assert sum(tailbound.solve(problem).variables["stock"]) == approx(21)


def test_a_block_that_nothing_uses_must_still_be_feasible():
    problem = depots({"values": [[1, 2, 3], [4, 5, 6]]}) | {"minimize": "sum(stock)"}
    assert tailbound.solve(problem).objective.value == approx(15)


def test_a_scenario_that_no_decision_serves_is_named():
    problem = depots({"values": [[1, 2, 3], [40, 50, 60], [4, 5, 6]]}, upper=20)
    result = tailbound.solve(problem)
    assert result.status == "infeasible"
    assert "'delivery' in scenario 2 (demand = [40, 50, 60])" in result.message
    block = problem["recourse"]["delivery"]  # as the message advises
    block["variables"]["short"] = {"size": 3, "lower": 0}
    block["minimize"] += " + 100 * sum(short)"
    block["subject_to"]["met"] = "sum(f, axis=0) + short == demand"
    assert tailbound.solve(problem).status == "optimal"


def test_a_constraint_in_conflict_with_a_second_stage():
    problem = depots({"values": [[1, 2, 3], [4, 5, 6]]})
    result = tailbound.solve(problem | {"subject_to": {"room": "sum(stock) <= 11"}})
    assert (result.status, result.conflict) == ("infeasible", ["room"])
    assert "'room' by 4 " in result.message and "'delivery' in scenario 2" in result.message


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("worst(delivery)", 21),
        ("evar(delivery, 0.9)", 21),
        ("rms(delivery)", (0.5 * (9**2 + 21**2)) ** 0.5),
        ("square(mean(delivery)) / 10", 22.5),
        ("sum(cvar(hstack(delivery, 2 * delivery), 0.5))", 63),
    ],
)
def test_any_risk_term(term, expected):
    """With free stock, each market is served from its cheapest depot."""
    problem = depots({"values": [[1, 2, 3], [4, 5, 6]]}, upper=50) | {"minimize": term}
    result = tailbound.solve(problem)
    assert (result.status, result.objective.value) == ("optimal", approx(expected))


@pytest.mark.filterwarnings("error")
def test_a_first_stage_whose_slope_is_infinite_at_an_edge():
    problem = depots({"values": [[1, 2, 3], [4, 5, 6]]}, upper=50)
    problem["minimize"] = "mean(delivery) + sum(stock) - 20 * sum(log(stock))"
    result = tailbound.solve(problem, relative_tolerance=1e-7)
    assert (result.status, result.objective.value) == ("optimal", approx(55 - 40 * np.log(20)))


def changed(**parts):
    problem = depots({"values": [[1, 2, 3], [4, 5, 6]]})
    problem["recourse"]["delivery"] |= parts.pop("block", {})
    return problem | parts


OTHER = {"variables": {"g": {"lower": 0}}, "minimize": "g", "subject_to": {"a": "g >= delivery"}}
MISTAKES = [
    (changed(block={"minimize": "sum_squares(f)"}), "delivery.minimize", "not linear"),
    (changed(block={"minimize": "norm(f[0])"}), "delivery.minimize", "'norm(f[0])' is not linear"),
    (changed(block={"minimize": "-sum(abs(f - 1))"}), "delivery.minimize", "convex"),
    (changed(block={"minimize": "stock @ f[:, 0]"}), "delivery.minimize", "multiplies"),
    (changed(block={"minimize": "mean(sum(f))"}), "delivery.minimize", "sees one scenario"),
    (changed(block={"minimize": "f"}), "delivery.minimize", "one number"),
    (changed(block={"maximize": "0"}), "delivery.maximize", "only one"),
    (changed(block={"subject_to": {"a": "abs(f - 1) == 2"}}), "subject_to.a", "affine"),
    (changed(block={"subject_to": {"a": "f <= 1"}}), "delivery", "nothing random"),
    (changed(block={"minimize": "-demand @ f[0]", "subject_to": {}}), "delivery", "unbounded"),
    (changed(block={"variables": {"stock": {}}}), "delivery.variables.stock", "already"),
    (changed(block={"variables": {"f": {"integer": True}}}), "f.integer", "Integer"),
    (changed(minimize="sum(stock) + delivery"), "minimize", "Write mean(delivery)"),
    (changed(minimize="mean(sum(f))"), "minimize", "belongs to the second stage 'delivery'"),
    (changed(minimize="-mean(delivery)"), "minimize", "concave"),
    (
        changed(recourse=changed()["recourse"] | {"third": OTHER}),
        "third.subject_to.a",
        "two stages",
    ),
    (changed(options={"method": "planned"}), "options.method", "Use method: adaptive"),
    (changed(options={"refine": False}), "options.refine", "Use refine: true"),
]


@pytest.mark.parametrize(("problem", "path", "words"), MISTAKES, ids=[each[2] for each in MISTAKES])
def test_a_mistake_is_located(problem, path, words):
    with pytest.raises(tailbound.InvalidInput) as caught:
        tailbound.solve(problem)
    assert caught.value.errors[0].path.endswith(path) and words in str(caught.value)


def test_there_is_no_plan():
    with pytest.raises(tailbound.InvalidInput, match="second stage"):
        tailbound.plan(FARMER)


def test_a_second_stage_that_is_unbounded_in_one_rare_scenario():
    problem = NEWSVENDOR | {"random": {"d": {"values": [1, -1], "probabilities": [1, 1e-9]}}}
    block = {"variables": {"s": {"lower": "x"}}, "minimize": "d * s"}
    problem |= {"recourse": {"sales": block}, "maximize": "-mean(sales)"}
    with pytest.raises(tailbound.InvalidInput, match=r"unbounded in scenario 2 \(d = -1\)"):
        tailbound.solve(problem)


def test_kinks_become_columns_and_moving_bounds_rows():
    block = {"variables": {"s": {"upper": "d"}}, "minimize": "abs(s - x) + maximum(s, d / 2)"}
    problem = build(NEWSVENDOR | {"recourse": {"sales": block}, "maximize": "-mean(sales)"})
    assert block_of(problem.stages[0]).program.matrix.shape == (5, 3)


@pytest.mark.parametrize(
    "cost", ["8 * pos(d - x) - price * pos(x - d)", "8 * pos(d - x) - price * pos(x - d - 1)"]
)
def test_a_cost_that_is_not_convex_is_sent_to_a_second_stage(cost):
    """A surplus sometimes sells for more than a shortfall costs, but only 5 can be bought."""
    problem = {
        "variables": {"x": {"lower": 0, "upper": 20}},
        "random": {"d": {"values": [10, 14]}, "price": {"values": [1, 9]}},
        "minimize": f"6 * x + mean({cost})",
    }
    with pytest.raises(tailbound.InvalidInput, match="second stage under `recourse`"):
        tailbound.solve(problem)
    trade = {
        "variables": {"buy": {"lower": 0, "upper": 5}, "sell": {"lower": 0}},
        "minimize": "8 * buy - price * sell",
        "subject_to": {"balance": "x + buy - sell == d"},
    }
    result = tailbound.solve(
        problem | {"recourse": {"trade": trade}, "minimize": "6 * x + mean(trade)"}
    )
    assert result.objective.value == approx(6 * 14 + (-4 + (40 - 81) + 0 + (40 - 45)) / 4)


@pytest.mark.parametrize("seed", range(2))
def test_a_statistical_certificate_covers_the_closed_form(seed):
    best = 200 - 5 * 20 * stats.norm.pdf(stats.norm.ppf(0.4))
    result = tailbound.solve(NEWSVENDOR, seed=seed)
    assert (result.status, result.certificate.kind) == ("optimal", "statistical")
    assert best <= result.objective.bound <= best + 2 * result.objective.tolerance
    assert result.variables["x"] == approx(100 + 20 * stats.norm.ppf(0.4), abs=1)


def test_a_tail_limit_on_a_distribution():
    """Profit's worst tenth is 5 E[d | d in its lowest tenth] − 3x."""
    low = 100 - 20 * stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1
    limited = NEWSVENDOR | {"subject_to": {"risk": "cvar(3 * x - sales, 0.9) <= -80"}}
    result = tailbound.solve(limited, relative_tolerance=3e-3)
    assert result.status == "optimal"
    assert result.variables["x"] == approx((5 * low - 80) / 3, abs=0.2)
    limited["subject_to"]["risk"] = "cvar(3 * x - sales, 0.9) <= -400"
    assert tailbound.solve(limited).status == "infeasible"


def test_the_worst_corner_of_a_bounded_distribution_is_served():
    result = tailbound.solve(depots(UNIFORM))
    assert result.status == "optimal" and sum(result.variables["stock"]) == approx(45)
    assert result.objective.value == approx(90 + 10 * np.min(FREIGHT, axis=0).sum(), rel=1e-3)
    assert tailbound.solve(depots(UNIFORM, upper=22)).status == "infeasible"


def test_the_chance_of_no_second_stage_is_bounded():
    """A simulator has no corner to be found. Its three values pass s with chance (45 − s)³/6000."""
    result = tailbound.solve(depots(lambda rng, count: rng.uniform(5, 15, (count, 3))))
    chance = (45 - sum(result.variables["stock"])) ** 3 / 6000
    assert 0 < chance <= result.certificate.no_recourse_probability < 1e-3
    assert "may still have no second stage" in result.message


def test_a_decision_sized_for_extreme_draws_is_flagged():
    result = tailbound.solve(
        depots({"distribution": "gamma", "a": 4, "size": 3}), relative_tolerance=0.01
    )
    assert result.objective.bound <= result.objective.value
    assert "'demand' has no bound" in " ".join(result.warnings)


def test_a_search_that_ends_before_its_first_proposal_gives_its_point():
    case = RandomRecourse(920291)
    result, (status, optimum) = tailbound.solve(case.document()), case.reference()
    assert result.objective.value == approx(optimum) and not case.faults(result, status, optimum)
