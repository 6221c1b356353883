"""Commands that take a problem file and wait for its answer."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from tailbound.errors import invalid
from tailbound_api.cli import parameters as given
from tailbound_api.cli.output import Destination, explained, tell

if TYPE_CHECKING:
    from tailbound.client.handles import JobHandle, SweepHandle
    from tailbound.display.files import Answer
    from tailbound.execution.pool import Pool
    from tailbound.inputs import Inputs


def _check_place(url: str | None, in_process: bool, workers: int | None) -> None:
    if url is not None and (in_process or workers):
        raise invalid("--url", "A server has its own workers: drop --in-process and --workers.")


def _prepare(
    problem: Path, inputs: "Inputs", as_json: bool, output: list[Path] | None, *others: Path
) -> "Callable[[Answer], NoReturn]":
    """What delivers the answer. The outputs are checked before any work."""
    destination = Destination(as_json, output, [problem, *inputs.files(), *others])
    return lambda answer: destination.finish(answer, inputs.spec.name or problem.stem)


def _pool(in_process: bool, workers: int | None) -> "AbstractContextManager[Pool]":
    if in_process:
        from tailbound.local import local_pool

        return local_pool(workers)
    return _ray_pool(workers)


@contextmanager
def _ray_pool(workers: int | None) -> "Iterator[Pool]":
    from tailbound.local import one_blas_thread
    from tailbound_workers import embedded_pool

    with one_blas_thread(), redirect_stdout(sys.stderr), embedded_pool(workers) as pool:
        yield pool


def _run_here(run: "Callable[[], Answer]") -> "Answer":
    from tailbound.interrupts import Interrupted

    try:
        return run()
    except Interrupted as interrupted:
        return interrupted.result


def _wait_for(handle: "JobHandle | SweepHandle", progress: bool | None) -> "Answer":
    try:
        return handle.result(progress=progress)
    except KeyboardInterrupt:
        tell(f"Cancelling {handle.id}.")
        handle.cancel()
        return handle.result(progress=False)


def solve(
    problem: given.ProblemFile,
    changes: given.Changes = None,
    scenarios: given.Scenarios = None,
    relax_integers: given.RelaxIntegers = False,
    as_json: given.Json = False,
    output: given.Outputs = None,
    progress: given.Progress = None,
    in_process: given.InProcess = False,
    workers: given.Workers = None,
    url: given.OnServer = None,
    token: given.Token = None,
) -> None:
    """Solve a problem.

    With neither --url nor --in-process, it runs on an embedded Ray. Ctrl-C prints the best point
    so far.
    """
    with explained(problem):
        _check_place(url, in_process, workers)
        inputs = given.read_problem(problem, changes, scenarios, relax_integers)
        finish = _prepare(problem, inputs, as_json, output)
        if url is not None:
            from tailbound.client.submitting import submit_job

            answer = _wait_for(submit_job(given.connect(url, token), inputs), progress)
        else:
            from tailbound.runs import Loaded, solve_on

            pool = _pool(in_process, workers)
            answer = _run_here(lambda: solve_on(pool, Loaded(inputs), progress))
        finish(answer)


def sweep(
    problem: given.ProblemFile,
    parameter: Annotated[str, typer.Option(help="The name of a number under data.")],
    values: Annotated[str, typer.Option(help="As 0.018,0.02,0.025, or as first:last:count.")],
    changes: given.Changes = None,
    scenarios: given.Scenarios = None,
    relax_integers: given.RelaxIntegers = False,
    as_json: given.Json = False,
    output: given.Outputs = None,
    progress: given.Progress = None,
    in_process: given.InProcess = False,
    workers: given.Workers = None,
    url: given.OnServer = None,
    token: given.Token = None,
) -> None:
    """Solve for each value of one number: an efficient frontier."""
    with explained(problem):
        _check_place(url, in_process, workers)
        numbers = given.read_values(values)
        inputs = given.read_problem(problem, changes, scenarios, relax_integers)
        finish = _prepare(problem, inputs, as_json, output)
        if url is not None:
            from tailbound.client.submitting import submit_sweep

            handle = submit_sweep(given.connect(url, token), inputs, parameter, numbers)
            answer = _wait_for(handle, progress)
        else:
            from tailbound.runs import Loaded, sweep_on

            pool = _pool(in_process, workers)
            answer = _run_here(lambda: sweep_on(pool, Loaded(inputs), parameter, numbers, progress))
        finish(answer)


def evaluate(
    problem: given.ProblemFile,
    point: Annotated[
        Path, typer.Option(metavar="FILE", help="A result saved as JSON, or its variables alone.")
    ],
    changes: given.Changes = None,
    scenarios: given.Scenarios = None,
    relax_integers: given.RelaxIntegers = False,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Draws from distributions. By default 100,000.")
    ] = None,
    rows: Annotated[
        int | None, typer.Option(metavar="N", help="Scenarios to list in --json and --output.")
    ] = None,
    as_json: given.Json = False,
    output: given.Outputs = None,
    in_process: given.InProcess = False,
    workers: given.Workers = None,
    url: given.OnServer = None,
    token: given.Token = None,
) -> None:
    """Judge a decision on another table or on fresh samples.

    With neither --url nor --in-process, a large evaluation runs on an embedded Ray.
    """
    from tailbound.points import decision_of

    with explained(problem):
        _check_place(url, in_process, workers)
        inputs = given.read_problem(problem, changes, scenarios, relax_integers)
        finish, decision = _prepare(problem, inputs, as_json, output, point), decision_of(point)
        if url is not None:
            from tailbound.client.submitting import request_evaluation

            answer = request_evaluation(given.connect(url, token), inputs, decision, samples, rows)
        else:
            from tailbound.evaluation.judging import is_large
            from tailbound.runs import Loaded, evaluate_on

            trial = Loaded(inputs).trial(decision, samples, rows)
            answer = evaluate_on(_pool(in_process or not is_large(*trial), workers), *trial)
        finish(answer)


def plan(
    problem: given.ProblemFile,
    changes: given.Changes = None,
    scenarios: given.Scenarios = None,
    relax_integers: given.RelaxIntegers = False,
    as_json: given.Json = False,
    output: given.Outputs = None,
    url: given.OnServer = None,
    token: given.Token = None,
) -> None:
    """Show the planned method's steps, time and guarantees."""
    with explained(problem):
        inputs = given.read_problem(problem, changes, scenarios, relax_integers)
        finish = _prepare(problem, inputs, as_json, output)
        if url is not None:
            from tailbound.client.submitting import request_plan

            answer = request_plan(given.connect(url, token), inputs)
        else:
            from tailbound.runs import Loaded

            answer = Loaded(inputs).plan()
        finish(answer)
