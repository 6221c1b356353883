"""What commands print, and the one place where endings and errors become exit codes."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

from tailbound.errors import Fault, InvalidInput, TailboundError, invalid

if TYPE_CHECKING:
    from rich.console import RenderableType

    from tailbound.display.files import Answer

SOLVED, NOT_SOLVED, BAD_INPUT = 0, 1, 2


def show(renderable: "RenderableType") -> None:
    from rich.console import Console

    Console(width=None if sys.stdout.isatty() else 100).print(renderable)


def tell(message: str, style: str = "") -> None:
    """A line for the person, which stays out of piped output."""
    from rich.console import Console

    from tailbound.display.terminal import plain

    Console(stderr=True).print(plain(message, style), soft_wrap=True)


def _located(fault: Fault, problem: Path | None) -> str:
    from tailbound.smps import is_smps  # whose faults name their own file and line

    located = problem and fault.line and not is_smps(problem)
    return f"{problem}:{fault.line}: {fault}" if located else str(fault)


@contextmanager
def explained(problem: Path | None = None) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        for fault in error.errors:
            tell(f"error: {_located(fault, problem)}", "red")
        raise typer.Exit(BAD_INPUT) from None
    except BrokenPipeError:
        raise
    except (TailboundError, OSError) as error:
        tell(f"error: {error}", "red")
        raise typer.Exit(NOT_SOLVED) from None
    except KeyboardInterrupt:
        tell("Stopped.")
        raise typer.Exit(NOT_SOLVED) from None


class Destination:
    """Where an answer goes. It is made first, so that a bad path is refused before a long run."""

    def __init__(self, as_json: bool, files: list[Path] | None, sources: list[Path]) -> None:
        self._as_json, self._files = as_json, files or []
        for file in self._files:
            _check_writable(file)
            if file.exists() and any(path.exists() and file.samefile(path) for path in sources):
                raise invalid("--output", f"{file} is an input of this problem.")

    def finish(self, answer: "Answer", title: str) -> NoReturn:
        from tailbound.display.files import save
        from tailbound.display.report import report_of
        from tailbound.display.terminal import renderable
        from tailbound.results import Evaluation

        report = report_of(answer)
        try:
            if self._as_json:
                print_json(answer.model_dump(mode="json"))
            else:
                show(renderable(report))
        finally:  # also when the reader of a pipe has gone
            for file in self._files:
                save(answer, file, title)
                tell(f"Saved {file}")
        raise typer.Exit(SOLVED if report.good or isinstance(answer, Evaluation) else NOT_SOLVED)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def _check_writable(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".xlsx", ".html", ".json"):
        raise invalid("--output", f"{path} must end in .csv, .xlsx, .html or .json.")
    if not path.parent.is_dir():
        raise invalid("--output", f"The folder {path.parent} does not exist.")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise invalid("--output", f"{path} cannot be written.")
