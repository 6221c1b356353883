"""Solving in the caller's process."""

import copy
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import tailbound
from tailbound.display.progress import ProgressBar
from tailbound.driver import loop as driver
from tailbound.local import one_blas_thread

OPTIMUM = approx(0.15930018, rel=2e-4)  # CVXPY's, as in test_examples.py


def test_every_form_of_table_gives_one_answer(problem, returns, portfolio):
    table = portfolio.with_name("returns.csv")
    before = copy.deepcopy(problem)
    forms = [returns, returns.reset_index(), pl.read_csv(table), table, str(table)]
    results = [tailbound.solve(problem, scenarios=form) for form in forms]
    assert all(result.labels["w"] == list(returns) for result in results)
    results += [tailbound.solve(problem, scenarios=returns.to_numpy()), tailbound.solve(portfolio)]
    assert [result.objective.value for result in results] == [OPTIMUM] * 7
    assert problem == before


def test_a_given_table_replaces_the_file_but_keeps_its_probabilities():
    problem = """
    variables: {x: {lower: 0, upper: 10}}
    scenarios: {file: absent.csv, probability: p}
    random: {y: {column: y}}
    minimize: mean(square(x - y))
    """
    table = pd.DataFrame({"y": [0.0, 10.0], "p": [0.9, 0.1]})
    assert tailbound.solve(problem, scenarios=table).objective.value == approx(9, rel=1e-3)


def test_arrays_stand_wherever_lists_do(problem, returns, tmp_path):
    np.save(tmp_path / "mu.npy", 252 * returns.mean())
    problem["variables"]["w"] |= {"lower": np.zeros(8), "upper": (0.4,) * 8, "sum": np.int64(1)}
    problem["maximize"] = "mu @ w"
    for mu in (252 * returns.mean(), np.load(tmp_path / "mu.npy"), {"file": tmp_path / "mu.npy"}):
        data = {"mu": mu, "limit": np.float32(0.02)}
        result = tailbound.solve(problem, scenarios=returns, data=data, chains=np.int64(4))
        assert result.objective.value == OPTIMUM and len(result.chains) == 4


@pytest.mark.parametrize(
    "shuffle", [lambda s: s.sort_values(), lambda s: s.to_frame().T.iloc[:, ::-1]]
)
def test_labels_in_another_order_are_matched(problem, returns, shuffle):
    data = {"mu": shuffle(252 * returns.mean())}
    result = tailbound.solve(problem | {"maximize": "mu @ w"}, scenarios=returns, data=data)
    assert result.objective.value == approx(
        tailbound.solve(problem, scenarios=returns).objective.value, rel=2e-4
    )


@pytest.mark.parametrize(
    ("arguments", "path"),
    [
        ({"tolerence": 1}, "options.tolerence"),
        ({"options": {"seed": 1}}, "options"),
        ({"workers": 0}, "workers"),
        ({"warm_start": "a-job-id"}, "options.warm_start"),
        ({"scenarios": "absent.csv"}, "scenarios"),
        ({"data": {"a": np.array([1, np.nan])}}, "data.a"),
        ({"data": {"a": np.array(["x"])}}, "data.a"),
        ({"data": {"a": np.ones((2, 2, 2))}}, "data.a"),
        ({"data": {"a": np.array([1j])}}, "data.a"),
        ({"data": {"a": np.ma.masked_less([0, 2], 1)}}, "data.a"),
        ({"data": {"a": {"dataset": "on-a-server"}}}, "data.a"),
    ],
)
def test_bad_arguments_are_named(portfolio, arguments, path):
    with pytest.raises(tailbound.InvalidInput) as refusal:
        tailbound.solve(portfolio, **arguments)
    assert [(fault.path, fault.line) for fault in refusal.value.errors] == [(path, None)]


def test_a_misspelt_data_name_is_not_ignored(portfolio):
    with pytest.raises(tailbound.InvalidInput, match="Did you mean 'limit'"):
        tailbound.solve(portfolio, data={"limt": 0.01})


def test_a_function_is_a_random_source():
    problem = {
        "variables": {"order": {"lower": 0, "upper": 200}},
        "random": {"demand": lambda rng, count: rng.normal(100, 20, count)},
        "maximize": "mean(10 * minimum(order, demand)) - 4 * order",
    }
    result = tailbound.solve(problem, tolerance=2)
    best = 6 * 100 - 10 * 20 * stats.norm.pdf(stats.norm.ppf(0.6))
    assert (result.status, result.certificate.kind) == ("optimal", "statistical")
    assert result.objective.value == approx(best, abs=4)
    assert tailbound.solve(problem, tolerance=2, workers=1).variables == result.variables


def test_a_result_is_a_warm_start(portfolio):
    cold = tailbound.solve(portfolio)
    assert tailbound.solve(portfolio, warm_start=cold).objective.value == OPTIMUM
    with pytest.raises(tailbound.InvalidInput, match="warm_start"):
        tailbound.solve({"variables": {"x": {}}, "minimize": "square(x)"}, warm_start=cold)


def test_a_plan_has_the_papers_steps(endless):
    assert tailbound.plan(endless, iterations=None).iterations == 1_355_959_625


def test_a_sweep_matches_single_solves_in_the_order_asked(portfolio):
    values = [0.02, 0.001, 0.015, 0.02]
    frontier = tailbound.sweep(portfolio, "limit", iter(values))
    assert [point.value for point in frontier.points] == values
    assert [point.status for point in frontier.points] == [
        "optimal",
        "infeasible",
        *["optimal"] * 2,
    ]
    single = approx(tailbound.solve(portfolio, data={"limit": 0.015}).objective.value, rel=3e-4)
    assert [point.objective for point in frontier.points] == [OPTIMUM, None, single, OPTIMUM]


def test_a_sweep_starts_from_solved_neighbours_and_passes_a_failure(portfolio, monkeypatch):
    run, starts = driver.run, []

    def failing_third(*arguments, warm_start):
        starts.append(warm_start)
        if len(starts) == 3:
            raise tailbound.NumericalError("exp(x) overflowed.")
        return run(*arguments, warm_start=warm_start)

    monkeypatch.setattr(driver, "run", failing_third)
    points = tailbound.sweep(portfolio, "limit", [0.001, 0.015, 0.018, 0.02]).points
    assert [point.status for point in points] == ["infeasible", "optimal", "failed", "optimal"]
    assert starts == [None, None, points[1].result, points[1].result]


@pytest.mark.parametrize(
    ("parameter", "values", "message"),
    [
        ("limt", [1], "Did you mean 'limit'"),
        ("limit", [], "one or more"),
        ("limit", [np.inf], "finite"),
        ("limit", "0.02", "numbers"),
        ("limit", 0.02, "list"),
    ],
)
def test_a_bad_sweep_is_refused(portfolio, parameter, values, message):
    with pytest.raises(tailbound.InvalidInput, match=message):
        tailbound.sweep(portfolio, parameter, values)


def press_ctrl_c(monkeypatch, when, times=1):
    def update(_, progress):
        if when(progress):
            monkeypatch.undo()
            for _ in range(times):
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(ProgressBar, "update", update)


def test_ctrl_c_ends_the_caller_and_keeps_the_best_point(endless, monkeypatch):
    press_ctrl_c(monkeypatch, lambda progress: progress.iterations > 0)
    with pytest.raises(KeyboardInterrupt) as stop:
        tailbound.solve(endless, progress=True)
    assert stop.value.result.status == "cancelled" and abs(stop.value.result.variables["x"]) <= 0.5
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_does_not_wait(endless, monkeypatch):
    press_ctrl_c(monkeypatch, lambda progress: True, times=2)
    with pytest.raises(KeyboardInterrupt) as stop:
        tailbound.solve(endless, progress=True)
    assert stop.type is KeyboardInterrupt


def test_ctrl_c_keeps_a_sweeps_solved_points(portfolio, monkeypatch):
    press_ctrl_c(monkeypatch, lambda progress: progress.phase == "point 2 of 3")
    with pytest.raises(tailbound.Interrupted) as stop:
        tailbound.sweep(portfolio, "limit", [0.015, 0.018, 0.02], progress=True)
    assert [point.status for point in stop.value.result.points[::2]] == ["optimal", "cancelled"]


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_runs_hold_blas_to_one_thread_until_the_last_ends():
    before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        during = blas_threads()
        other.submit(second.__exit__, None, None, None).result()
        assert (during, blas_threads()) == ({1}, before)


def test_a_solve_holds_blas_to_one_thread_inside_the_callers_own_limit(portfolio, monkeypatch):
    seen = set()
    monkeypatch.setattr(ProgressBar, "update", lambda *_: seen.update(blas_threads()))
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        tailbound.solve(portfolio, progress=True)
        assert (seen, blas_threads()) == ({1}, before)
