"""Solve, evaluate, plan and sweep in the caller's process, with no server and no Ray."""

import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from tailbound.errors import invalid
from tailbound.execution.pool import LocalPool, Pool
from tailbound.frontier import Frontier
from tailbound.inputs import ProblemLike, gather
from tailbound.points import PointLike, decision_of
from tailbound.results import Evaluation, Plan, Result
from tailbound.runs import Loaded, evaluate_on, solve_on, sweep_on


@cache
def _blas() -> Any:
    """NumPy's and SciPy's, which are loaded by now. Finding them takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


@cache
def _process_wide() -> Any:
    """Those whose limit holds for every thread."""
    shared = [each for each in _blas().info() if each.get("threading_layer") != "openmp"]
    return _blas().select(filepath=[each["filepath"] for each in shared])


class _SharedLimit:
    """It is set by the first of some overlapping runs, and lifted by the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            self._limit = self._limit if self._runs else _process_wide().limit(limits=1)
            self._runs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                with self._limit:  # leaving it restores the first numbers
                    pass


_shared_limit = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The pool fills the cores itself. The inner limit serves where each thread has its own. Its
    end also lets other threads change a shared one, which threadpoolctl keeps for whoever set it.
    """
    with _shared_limit, _blas().limit(limits=1):
        yield


@contextmanager
def local_pool(workers: int | None) -> Iterator[Pool]:
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise invalid("workers", "Give a whole number, 1 or more.")
    with one_blas_thread(), LocalPool(workers) as pool:
        yield pool


def solve(
    problem: ProblemLike,
    *,
    scenarios: Any = None,
    data: Mapping[str, Any] | None = None,
    random: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Solve a problem, given as a dict, a path or YAML text.

    Args:
        scenarios: A pandas or Polars frame, an array or a path, in place of the problem's table.
        data: Numbers or arrays by name, over the problem's `data`.
        random: Entries over the problem's `random`. A function `(rng, count) -> array` is one,
            and so is a frame or an array whose rows are its outcomes.
        workers: Threads to use. By default, one for each core.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
        options: Any of the problem's `options`. `warm_start` takes an earlier result.

    Raises:
        InvalidInput: The problem is refused.
        SolveFailed: The run ended without an answer.
        Interrupted: Ctrl-C was pressed; its `result` is the best point so far.
    """
    loaded = Loaded(gather(problem, scenarios, data, random, options))
    return solve_on(local_pool(workers), loaded, progress)


def plan(
    problem: ProblemLike,
    *,
    scenarios: Any = None,
    data: Mapping[str, Any] | None = None,
    random: Mapping[str, Any] | None = None,
    **options: Any,
) -> Plan:
    """The planned method's steps, step size and guarantees. The arguments are those of `solve`."""
    return Loaded(gather(problem, scenarios, data, random, options)).plan()


def evaluate(
    problem: ProblemLike,
    point: PointLike,
    *,
    scenarios: Any = None,
    data: Mapping[str, Any] | None = None,
    random: Mapping[str, Any] | None = None,
    samples: int | None = None,
    rows: int | None = None,
    workers: int | None = None,
    **options: Any,
) -> Evaluation:
    """Judge a decision on another table or on fresh samples, with standard errors.

    Args:
        point: A result, a dict of the variables, or the path of a JSON file that holds either.
        samples: How many scenarios to draw, where they cannot be listed. By default 100,000.
        rows: How many scenarios get a row in `to_frame("scenarios")`. By default, as many as
            five million numbers hold.

    The other arguments are those of `solve`.
    """
    loaded = Loaded(gather(problem, scenarios, data, random, options))
    return evaluate_on(local_pool(workers), *loaded.trial(decision_of(point), samples, rows))


def sweep(
    problem: ProblemLike,
    parameter: str,
    values: Iterable[float],
    *,
    scenarios: Any = None,
    data: Mapping[str, Any] | None = None,
    random: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Frontier:
    """Solve for each value of the `data` number `parameter`, starting from a solved neighbour.

    A point that is infeasible or fails is marked, and the rest go on. The other arguments are
    those of `solve`.
    """
    loaded = Loaded(gather(problem, scenarios, data, random, options))
    return sweep_on(local_pool(workers), loaded, parameter, values, progress)
