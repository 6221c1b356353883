"""The arguments and options that commands share, and how their text is read."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tailbound.errors import InvalidInput, invalid, shorten

if TYPE_CHECKING:
    from tailbound.client.connection import Connection
    from tailbound.inputs import Inputs

PATIENCE_SECONDS = 300
MOST_VALUES = 10_000

ProblemFile = Annotated[
    Path, typer.Argument(help="A problem in YAML, JSON or SMPS.", metavar="PROBLEM")
]
JobId = Annotated[str, typer.Argument(help="The id that submit printed.", metavar="JOB")]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="PATH=VALUE", help="Change the problem, as in options.method=planned."
    ),
]
Scenarios = Annotated[Path | None, typer.Option(help="A table to use in place of the problem's.")]
RelaxIntegers = Annotated[
    bool, typer.Option("--relax-integers", help="Take an SMPS file's integers as continuous.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
Outputs = Annotated[
    list[Path] | None,
    typer.Option(
        "--output", "-o", metavar="FILE", help="Also save to a .csv, .xlsx, .html or .json."
    ),
]
Progress = Annotated[
    bool | None, typer.Option(help="Show progress. By default, in a terminal.", show_default=False)
]
OnServer = Annotated[str | None, typer.Option("--url", metavar="URL", help="Run on this server.")]
InProcess = Annotated[bool, typer.Option("--in-process", help="Run on threads, with no Ray.")]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="By default, one for each core.")
]
Url = Annotated[
    str | None,
    typer.Option("--url", metavar="URL", help="By default TAILBOUND_URL, or port 8000 here."),
]
Token = Annotated[str | None, typer.Option(help="The server's token. By default TAILBOUND_TOKEN.")]


def _change(text: str) -> tuple[tuple[str, ...], Any]:
    from tailbound.limits import Limits
    from tailbound.problem.yaml_reader import read_yaml

    path, equals, value = text.partition("=")
    steps = tuple(path.strip().split("."))
    if not (equals and all(steps)):
        raise invalid("--set", f"Write PATH=VALUE, as in data.limit=0.02, not '{shorten(text)}'.")
    try:
        return steps, read_yaml(value, Limits())[0]
    except InvalidInput as error:
        raise invalid(f"--set {path}", error.errors[0].message) from None


def read_problem(
    problem: Path, changes: list[str] | None, scenarios: Path | None, relax_integers: bool
) -> "Inputs":
    from tailbound.inputs import gather
    from tailbound.smps import is_smps, read_smps

    if relax_integers and not is_smps(problem):
        raise invalid("--relax-integers", "This is for SMPS files, such as a .cor. Leave it out.")
    source = read_smps(problem, True) if relax_integers else problem
    return gather(source, scenarios, changes=dict(map(_change, changes or ())))


def read_values(text: str) -> list[float]:
    """`a,b,c`, or `first:last:count` for evenly spaced values."""
    try:
        if ":" not in text:
            return [float(value) for value in text.split(",")]
        first, last, count = text.split(":")
        if not 2 <= int(count) <= MOST_VALUES:
            raise invalid("--values", f"The count must be from 2 to {MOST_VALUES:,}.")
        step = (float(last) - float(first)) / (int(count) - 1)
        return [float(f"{float(first) + index * step:.14g}") for index in range(int(count))]
    except ValueError:
        advice = "Write numbers as 0.018,0.02,0.025, or as first:last:count"
        raise invalid("--values", f"{advice}, not '{shorten(text)}'.") from None


def connect(url: str | None, token: str | None) -> "Connection":
    """A wrong address is reported at once; a server that goes away later is waited for."""
    from tailbound.client.connection import Connection

    connection = Connection(url, token, PATIENCE_SECONDS)
    connection.send("GET", "/healthz", patience=0)
    return connection
