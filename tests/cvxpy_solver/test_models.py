"""Values, duals and statuses, beside HiGHS, Clarabel and the optimality conditions."""

from collections import Counter

import pytest

from conic_models import EXTRAS, RISKS, judge, model

TAILS = {
    "pos",
    "sum_largest",
    "by_hand",
    "of_gains",
    "in_a_loop",
    "by_equalities",
    "nested",
}


@pytest.mark.parametrize("risk", RISKS)
def test_each_way_of_writing_a_risk(risk):
    for seed in (1, 2):
        status, statistics = judge(lambda seed=seed: model(seed, [risk]))
        assert status == "optimal"
        assert statistics["scenarios"] > 0 or risk == "drawdown"
        if risk in TAILS:
            assert [term.expression[:5] for term in statistics["result"].risk_terms] == ["cvar("]


@pytest.mark.parametrize("extra", EXTRAS)
def test_each_term_beside_a_tail(extra):
    status, statistics = judge(lambda: model(3, ["pos", extra]))
    assert (status, statistics["solver"]) == ("optimal", "TAILBOUND")


@pytest.mark.parametrize("seed", [575, 10244], ids=["exactly zero", "beside other kinks"])
def test_squared_shortfalls(seed):
    status, statistics = judge(lambda: model(seed))
    assert (status, statistics["solver"]) == ("optimal", "TAILBOUND")


def test_random_models():
    verdicts = [judge(lambda seed=seed: model(seed)) for seed in range(60)]
    ours = Counter(status for status, statistics in verdicts if statistics["scenarios"])
    assert ours["optimal"] >= 40 and ours["infeasible"] >= 8
