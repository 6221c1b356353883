"""A table of numbers, as the solver sees it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from hashlib import sha256
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

import numpy as np

from tailbound.arrays import AnyArray, Array, Indices
from tailbound.errors import InvalidInput, invalid, shorten, suggestion
from tailbound.limits import Limits
from tailbound.tables.report import BadCells, TableReport

if TYPE_CHECKING:
    import polars as pl

CHUNK_CELLS = 2**19
LONG_ROW = 1024  # cells
PREVIEW_ROWS, PREVIEW_COLUMNS = 5, 50
# Reasons to leave a column out.
EMPTY, EXCLUDED = "empty", "excluded on request"
DATES, INDEX, LABELS = "dates or times", "a row index", "labels"
FRAME_INDEX = "the data frame's index"

Texts = Mapping[str, Callable[[], "pl.Series"]]  # each is spelt out only when it is needed


@dataclass(frozen=True, eq=False)
class Table:
    values: Array  # rows × columns, C order, never written to; a bad cell is not finite
    columns: tuple[str, ...]
    low: Array  # each column's least, greatest and unweighted mean value
    high: Array
    mean: Array
    path: Path | None = None  # the .npy file that `values` maps, if any
    key: str = field(default_factory=lambda: uuid4().hex)  # the same key means the same values
    report: TableReport = field(
        default_factory=lambda: TableReport(format="array", rows=0, columns=[])
    )
    aside: Mapping[str, Array] = field(default_factory=dict)  # left out, but usable by name
    row_numbers: Indices | None = None  # each row's place in its file; None for 1, 2, ...
    dimensions: int | None = None  # of the array that it came from, if any
    texts: Texts = field(default_factory=dict)  # the columns of labels and dates
    index: tuple[str, ...] = ()  # those of `texts` that were a data frame's index
    codes: tuple[str, ...] = ()  # the numbers that were made bad cells, as messages spell them
    stray_words: bool = False  # whether a column of numbers holds a word
    has_labels: bool = True  # False for a dataset that was stored without its `texts`

    def find(self, name: str) -> str:
        """The name of a column of any kind whose cells are known."""
        known = [*self.texts, *self.aside, *self.columns]
        if name in known:
            return name
        if name in self.report.left_out and not self.has_labels:
            raise refusal(
                f"This dataset was stored without the text of column {quoted(name)}. "
                "Upload the file again."
            )
        near = suggestion(name, known) or f" Its columns are {listing(known)}."
        raise refusal(f"The table has no column {quoted(name)}.{near}")

    def text(self, name: str) -> "pl.Series":
        """Any column as labels, which are empty for blank cells."""
        from tailbound.tables.cells import spelt_numbers, tidy_cells  # imports Polars

        if self.find(name) in self.texts:
            return tidy_cells(self.texts[name]())
        if name in self.aside:
            return spelt_numbers(self.aside[name]).fill_null("")
        return spelt_numbers(self.values[:, self.columns.index(name)]).fill_null("")

    def derived_key(self, *how: object) -> str:
        """The key of a table that is made from this one."""
        return sha256(repr((self.key, *how)).encode()).hexdigest()[:32]

    def for_workers(self) -> "Table":
        """Without what only labels and messages need."""
        return replace(self, aside={}, row_numbers=None, texts={}, index=())

    def row_number(self, index: int) -> int:
        return index + 1 if self.row_numbers is None else int(self.row_numbers[index])


def refusal(message: str) -> InvalidInput:
    """An error in a table. It has no path, as only the caller knows who named the table."""
    return invalid("", message)


@contextmanager
def under(path: str) -> Iterator[None]:
    """Give `path` to each fault that has none, such as those of a table that is being read."""
    try:
        yield
    except InvalidInput as error:
        error.errors = [replace(fault, path=fault.path or path) for fault in error.errors]
        raise


def quoted(text: str) -> str:
    return repr(shorten(text, 60))


def listing(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def row_slices(rows: int, width: int) -> Iterator[slice]:
    step = max(1, CHUNK_CELLS // max(width, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def _down_columns(operation: np.ufunc, chunk: Array) -> Array:
    """NumPy is slow along short rows, so several are laid end to end."""
    together = LONG_ROW // max(chunk.shape[1], 1)
    if not (1 < together < len(chunk) and chunk.size and chunk.flags.c_contiguous):
        return np.asarray(operation.reduce(chunk))
    whole = len(chunk) - len(chunk) % together
    folded = operation.reduce(chunk[:whole].reshape(whole // together, -1)).reshape(together, -1)
    return np.asarray(operation.reduce(np.concatenate([folded, chunk[whole:]])))


class Summary:
    """Column statistics, gathered one chunk of rows at a time."""

    def __init__(self, rows: int, width: int) -> None:
        self.rows = rows
        self.low = np.full(width, np.inf)
        self.high = np.full(width, -np.inf)
        self.mean = np.zeros(width)
        self.bad: dict[int, BadCells] = {}
        self._seen = 0

    def add(self, chunk: Array) -> None:
        low, high = _down_columns(np.minimum, chunk), _down_columns(np.maximum, chunk)
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
        with np.errstate(all="ignore"):
            total = _down_columns(np.add, chunk)
            finite = np.isfinite(total).all()
            self.mean += total / self.rows if finite else (chunk / self.rows).sum(axis=0)
        for column in np.flatnonzero(~(np.isfinite(low) & np.isfinite(high))).tolist():
            at = np.flatnonzero(~np.isfinite(chunk[:, column]))
            if column not in self.bad:
                text = str(chunk[at[0], column]).replace("nan", "NaN")
                self.bad[column] = BadCells(count=0, row=self._seen + int(at[0]) + 1, text=text)
            self.bad[column].count += len(at)
        self._seen += len(chunk)

    def table(self, values: Array, columns: tuple[str, ...], form: str) -> Table:
        corner = values[:PREVIEW_ROWS, :PREVIEW_COLUMNS].tolist()
        report = TableReport(
            format=form,
            rows=self.rows,
            columns=list(columns),
            bad_cells={columns[at]: self.bad[at] for at in sorted(self.bad)},
            preview=[[cell if isfinite(cell) else None for cell in row] for row in corner],
        )
        return Table(values, columns, self.low, self.high, self.mean, report=report)


def table_of(values: AnyArray, columns: tuple[str, ...], form: str = "array") -> Table:
    """A table over a matrix, which is copied only if it is not C-ordered float64."""
    values = np.ascontiguousarray(values, dtype=float)
    summary = Summary(*values.shape)
    for rows in row_slices(*values.shape):
        summary.add(values[rows])
    return summary.table(values, columns, form)


def numbered(width: int) -> tuple[str, ...]:
    """The names of columns that have none."""
    return tuple(map(str, range(width)))


def check_size(rows: int, width: int, limits: Limits) -> None:
    if width > limits.table_columns:
        raise refusal(
            f"The table has {width:,} columns, over the {limits.table_columns:,} of the limit "
            "table_columns. Scenarios go in rows: is it transposed?"
        )
    if 8 * rows * width > limits.unpacked_bytes:
        raise too_large(limits)


def too_large(limits: Limits) -> InvalidInput:
    return refusal(
        f"The table unpacks to more than the {limits.unpacked_bytes:,} bytes of the limit "
        "unpacked_bytes. Use fewer rows, or raise the limit."
    )
