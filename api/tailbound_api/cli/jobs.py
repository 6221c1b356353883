"""Commands for the jobs of a running server."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from tailbound.errors import SolveFailed
from tailbound_api.cli import parameters as given
from tailbound_api.cli.output import Destination, explained, print_json, show, tell

if TYPE_CHECKING:
    from tailbound.client.handles import JobHandle
    from tailbound.jobs import Job

State = Literal["queued", "running", "finished", "failed", "cancelled"]


def _handle(job: str, url: str | None, token: str | None) -> "JobHandle":
    from tailbound.client.handles import JobHandle

    return JobHandle(given.connect(url, token), job)


def _show_job(job: "Job", as_json: bool) -> None:
    from tailbound.display.jobs import job_report
    from tailbound.display.terminal import renderable

    if as_json:
        print_json(job.model_dump(mode="json"))
    else:
        show(renderable(job_report(job)))


def submit(
    problem: given.ProblemFile,
    changes: given.Changes = None,
    scenarios: given.Scenarios = None,
    relax_integers: given.RelaxIntegers = False,
    idempotency_key: Annotated[
        str | None, typer.Option(help="Submitting again with this key gives the first job.")
    ] = None,
    as_json: given.Json = False,
    url: given.Url = None,
    token: given.Token = None,
) -> None:
    """Queue a problem, and print its job's id."""
    from tailbound.client.submitting import submit_job

    with explained(problem):
        inputs = given.read_problem(problem, changes, scenarios, relax_integers)
        handle = submit_job(given.connect(url, token), inputs, idempotency_key)
        if as_json:
            _show_job(handle.info(), as_json)
        else:
            print(handle.id)


def jobs(
    state: Annotated[State | None, typer.Option(help="List only jobs in this state.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="List at most this many.")] = 20,
    as_json: given.Json = False,
    url: given.Url = None,
    token: given.Token = None,
) -> None:
    """List jobs, newest first."""
    from tailbound.client.handles import list_jobs
    from tailbound.display.jobs import job_table

    with explained():
        listed = list_jobs(given.connect(url, token), state, limit)
        if as_json:
            print_json({"jobs": [job.model_dump(mode="json") for job in listed]})
        elif listed:
            show(job_table(listed))
        else:
            tell("There are no jobs." if state is None else f"No job is {state}.")


def status(
    job: given.JobId, as_json: given.Json = False, url: given.Url = None, token: given.Token = None
) -> None:
    """Show a job's state and progress."""
    with explained():
        _show_job(_handle(job, url, token).info(), as_json)


def result(
    job: given.JobId,
    wait: Annotated[bool, typer.Option(help="Wait for the end. Ctrl-C leaves the job.")] = True,
    as_json: given.Json = False,
    output: given.Outputs = None,
    progress: given.Progress = None,
    url: given.Url = None,
    token: given.Token = None,
) -> None:
    """Show a job's result."""
    with explained():
        destination, handle = Destination(as_json, output, []), _handle(job, url, token)
        info = handle.info()
        if not (wait or info.ended):
            raise SolveFailed(f"The job is still {info.state}.")
        destination.finish(handle.result(progress=progress), info.name or info.id)


def cancel(
    job: given.JobId, as_json: given.Json = False, url: given.Url = None, token: given.Token = None
) -> None:
    """Stop a job. Its result is the best point so far."""
    with explained():
        handle = _handle(job, url, token)
        handle.cancel()
        _show_job(handle.info(wait=10), as_json)
