"""Turn a table whose scenarios are in columns, or one value to a row, into the usual form."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.tables.labels import label_column
from tailbound.tables.missing import without_codes
from tailbound.tables.options import Pivot, TableOptions
from tailbound.tables.select import Selection
from tailbound.tables.table import Table, numbered, quoted, refusal, table_of

if TYPE_CHECKING:
    import polars as pl

MOST_HOLES = 100_000  # cells that a pivot may leave empty, beyond
HOLES_PER_VALUE = 20  # this many for each that it fills
FORMER_HEADER = "(header)"


def reshaped(table: Table, options: TableOptions) -> tuple[Table, TableOptions]:
    """The table, and the options that still apply to it."""
    options = options.over(table.report.options)
    if options.pivot is not None or options.transpose:
        table = without_codes(table, options.missing or ())
    if options.pivot is not None:
        table = _pivoted(table, options.pivot, options)
    return _transposed(table, options) if options.transpose else (table, options)


def _new_table(
    old: Table, how: object, values: Array, columns: Sequence[str], index: str, labels: "pl.Series"
) -> Table:
    table = table_of(values, tuple(columns), "reshaped")
    table.report.warnings = old.report.warnings
    return replace(table, key=old.derived_key(how), texts={index: lambda: labels}, index=(index,))


def _transposed(table: Table, options: TableOptions) -> tuple[Table, TableOptions]:
    """`include` and `exclude` may name columns of the file, or of the turned table."""
    from tailbound.tables.cells import strings  # imports Polars

    own = {*table.columns, *table.report.left_out}
    lists = {key: getattr(options, key) or () for key in ("include", "exclude")}
    before, after = (
        options.model_copy(
            update={key: [n for n in names if (n in own) == early] for key, names in lists.items()}
        )
        for early in (True, False)
    )
    selection = Selection(table, before)
    index = label_column(table, options.index, ())
    scenarios = selection.rest([] if index is None else [index])
    if not scenarios:
        raise refusal("No column of numbers is left to transpose.")
    names = numbered(len(table.values)) if index is None else table.text(index).to_list()
    first: dict[str, int] = {}
    for at, name in enumerate(names):
        if first.setdefault(name, at) != at:
            raise refusal(
                f"Rows {table.row_number(first[name])} and {table.row_number(at)} are both "
                f"labelled {quoted(name)}. Rename one, or name another label column with `index`."
            )
    values = selection.narrowed(scenarios, None).values.T
    how = "transpose", index, scenarios
    turned = _new_table(table, how, values, names, FORMER_HEADER, strings(scenarios))
    return turned, after.model_copy(update={"index": None})


def _codes(table: Table, name: str) -> tuple["pl.Series", Indices]:
    """A column's distinct cells, and each row's place among them.

    Numbers are sorted, so that hour 2 precedes hour 10. Text keeps the order of the file.
    """
    import polars as pl

    cells = table.text(name)
    if (blank := cells == "").any():
        row = table.row_number(int(blank.arg_true()[0]))
        raise refusal(f"Row {row}, column {quoted(name)}, is blank, but `pivot` needs it.")
    distinct = cells.unique(maintain_order=True)
    numbers = distinct.cast(pl.Float64, strict=False)
    distinct = distinct if numbers.has_nulls() else distinct.gather(numbers.arg_sort())
    return distinct, cells.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.intp)


def _pivoted(table: Table, pivot: Pivot, options: TableOptions) -> Table:
    selection = Selection(table, options.model_copy(update={"include": None, "exclude": None}))
    (labels, rows), (names, columns) = (
        _codes(table, name) for name in (pivot.index, pivot.columns)
    )
    wanted = [selection.find(name) for name in pivot.values]
    if (flawed := selection.flawed(wanted)) and not selection.drop_incomplete:
        raise selection.bad_cell(flawed, can_drop=True)
    if len(labels) * len(names) > MOST_HOLES + HOLES_PER_VALUE * len(rows):
        raise refusal(
            f"The pivot would have {len(labels):,} rows and {len(names):,} columns for only "
            f"{len(rows):,} values. Check its `index` and `columns`."
        )
    places = rows * len(names) + columns
    counts = np.bincount(places, minlength=len(labels) * len(names))

    def pair(place: int) -> str:
        row, column = divmod(place, len(names))
        return f"{pivot.index} {quoted(labels[row])} and {pivot.columns} {quoted(names[column])}"

    if counts.max() > 1:
        first, second = (
            table.row_number(at) for at in np.flatnonzero(places == counts.argmax())[:2]
        )
        raise refusal(
            f"Rows {first} and {second} both hold {pair(int(counts.argmax()))}. Remove one."
        )
    if not counts.all() and not selection.drop_incomplete:
        raise refusal(
            f"No row holds {pair(int(counts.argmin()))}. Add it, or set drop_incomplete: true to "
            f"drop each {pivot.index} that lacks a value."
        )
    values = np.full((len(labels), len(wanted), len(names)), np.nan)
    for at, name in enumerate(wanted):
        values[rows, at, columns] = selection.values(name)
    header = [f"{name} {each}" if len(wanted) > 1 else each for name in wanted for each in names]
    return _new_table(table, pivot, values.reshape(len(labels), -1), header, pivot.index, labels)
