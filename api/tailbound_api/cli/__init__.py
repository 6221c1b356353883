"""The `tailbound` command. Each command imports its work when it runs, so that help is instant."""

import sys
from collections.abc import Callable

import typer

from tailbound_api.cli import jobs, problems, starting

app = typer.Typer(
    help="Decisions under tail risk: CVaR optimisation with certified answers.",
    epilog="Exit codes: 0 for optimal or completed, 1 for any other ending, 2 for bad input.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)
app.callback()(starting.root)
COMMANDS: list[Callable[..., None]] = [
    starting.example,
    problems.solve,
    problems.evaluate,
    problems.plan,
    problems.sweep,
    starting.serve,
    starting.migrate,
    jobs.submit,
    jobs.jobs,
    jobs.status,
    jobs.result,
    jobs.cancel,
]
for command in COMMANDS:
    app.command()(command)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy code page has no γ
            stream.reconfigure(errors="replace")
    app(prog_name="tailbound")
