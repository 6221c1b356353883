"""A live progress bar, on standard error or in a notebook."""

import sys
import time
from functools import cached_property
from typing import Any, Self

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar as Bar
from rich.table import Table

from tailbound.display.layout import duration, number
from tailbound.display.terminal import plain
from tailbound.results import Progress

QUIET_SECONDS = 0.5  # a run that is over by then shows no bar in a notebook
LOG_SECONDS = 5.0


def describe(progress: Progress) -> str:
    parts = [f"{progress.fraction:4.0%} {progress.phase}"]
    figures = {"gap": progress.gap, "violation": progress.violation}
    parts += [f"{name} {number(value, 2)}" for name, value in figures.items() if value is not None]
    if progress.seconds_left is not None:
        parts.append(f"{duration(round(progress.seconds_left))} left")
    return ", ".join(parts)


def of_sweep(point: Progress, done: int, total: int) -> Progress:
    """The progress of a whole sweep, from that of the point which is running."""
    return Progress(
        fraction=(done + point.fraction) / total,
        phase=f"point {done + 1} of {total}",
        gap=point.gap,
        violation=point.violation,
    )


class ProgressBar:
    """Shown where someone is watching, unless `show` decides. A log gets a line now and then."""

    def __init__(self, show: bool | None = None) -> None:
        watched = show is not False and (self._console.is_terminal or self._console.is_jupyter)
        self.shown = watched if show is None else show
        self._progress = Progress()
        self._due = time.monotonic() + (QUIET_SECONDS if watched else LOG_SECONDS)
        self._live: Live | None = None
        self._cell: Any = None

    @cached_property
    def _console(self) -> Console:
        return Console(stderr=True)

    def __enter__(self) -> Self:
        if self.shown and self._console.is_terminal and not self._console.is_jupyter:
            self._live = Live(
                console=self._console,
                get_renderable=self._render,
                transient=True,
                redirect_stdout=False,
            )
            self._live.start()
        return self

    def update(self, progress: Progress) -> None:
        self._progress = progress
        if not self.shown or self._live or time.monotonic() < self._due:
            return
        if self._console.is_jupyter:
            self._show_in_notebook()
        else:
            print(plain(describe(progress)), file=sys.stderr, flush=True)
        self._due = time.monotonic() + (QUIET_SECONDS if self._cell else LOG_SECONDS)

    def _render(self) -> Table:
        line = Table.grid(padding=(0, 1))
        line.add_row(Bar(1, self._progress.fraction, width=20), plain(describe(self._progress)))
        return line

    def _show_in_notebook(self) -> None:
        """Rich's own live display would need ipywidgets."""
        if self._cell is None:
            self._cell = sys.modules["IPython.display"].DisplayHandle()
            self._cell.display(self._render())
        else:
            self._cell.update(self._render())

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()
        if self._cell:
            self._cell.update({"text/plain": ""}, raw=True)
