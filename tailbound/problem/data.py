"""An entry under `data`: its numbers, the labels of its rows and columns, and its groups."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tailbound.arrays import Array
from tailbound.budget import afford, allow_for
from tailbound.errors import invalid, shorten, suggestion
from tailbound.problem.expressions.node import Refusal
from tailbound.problem.labels import Axis, Labels, Rank, owner
from tailbound.problem.shaping import MATRIX_CELLS
from tailbound.problem.sparse_data import SparseData, checked_sparse
from tailbound.problem.spec import DataSource
from tailbound.tables.labels import label_column
from tailbound.tables.missing import usual_codes, without_codes
from tailbound.tables.options import TableOptions
from tailbound.tables.reshape import reshaped
from tailbound.tables.select import Selection
from tailbound.tables.table import LABELS, Table, numbered, quoted, refusal, under

SYMMETRY = 1e-6  # of the largest entry: what rounding may leave between a covariance's halves


class Constant(NamedTuple):
    array: Array
    axes: tuple[Axis, ...]


def unlabelled(name: str, array: Array) -> Constant:
    return Constant(array, tuple(Axis(size, None, owner(name), Rank.DATA) for size in array.shape))


class Sheet:
    """A table as data. A bad cell matters only once its row and its column are in use."""

    def __init__(
        self,
        name: str,
        table: Table,
        options: TableOptions,
        known: Collection[str],
        notes: list[str],
    ) -> None:
        options = options.over(table.report.options)
        if options.pivot is not None or options.transpose:
            table, options = reshaped(table, options.model_copy(update={"drop_incomplete": False}))
            options = options.model_copy(update={"index": None})
        codes = options.missing
        table = without_codes(
            table, usual_codes(table, table.columns, notes) if codes is None else codes
        )
        self.name, self.table, self.selection = name, table, Selection(table, options)
        self._named, self.index = options.index, label_column(table, options.index, known)
        if options.index is None and self.index in self.selection.included:
            self.index = None
        self.labels: Labels | None = None
        if self.index is not None:
            self.labels = tuple(table.text(self.index).to_list())
        if not table.has_labels and LABELS in table.report.left_out.values():
            notes.append(
                "This dataset was stored without its labels, so it is matched by position. "
                "Upload it again to match by label."
            )

    @property
    def has_text(self) -> bool:
        """In a column other than that of its labels."""
        return any(name != self.index for name in self.table.texts)

    def has_row(self, name: str) -> bool:
        """Whether a name is meant for a row, or for an element of a vector."""
        table, names = self.table, (*self.table.columns, *self.table.aside, *self.table.texts)
        if table.dimensions == 1 or (self.labels is None and len(table.values) == 1):
            return True
        if name in names or self.labels is None:
            return False
        return name in self.labels or (len(table.columns) == 1 and not suggestion(name, names))

    def whole(self) -> Constant:
        """Every column of numbers. A file of one row or one column is a vector."""
        table, selection = self.table, self.selection
        names = selection.rest([] if self.index is None else [self.index])
        if not names:
            raise refusal("It has no column of numbers. For a column of text, use groups(...).")
        if table.report.options.header is False:
            for name in set(table.aside) - selection.included - selection.excluded - {self._named}:
                raise refusal(
                    f"Column {quoted(name)} looks like {table.report.left_out[name]}. Settle it "
                    f"with exclude: [{quoted(name)}] or include: [{quoted(name)}]."
                )
        array, (rows, columns) = self.columns(names)
        if table.dimensions == 2 or (
            table.dimensions is None and 1 not in (len(table.values), len(names))
        ):
            if rows.labels is None and is_symmetric(array):  # the header names the rows too
                rows = replace(rows, labels=columns.labels)
            return Constant(array, (rows, columns))
        if table.dimensions == 0:
            return Constant(array.reshape(()), ())
        return Constant(array.ravel(), (rows if columns.size == 1 else columns,))

    def column(self, name: str) -> Constant:
        array, (rows, _) = self.columns([name])
        return Constant(array[:, 0], (replace(rows, owner=owner(f"{self.name}.{name}")),))

    def columns(self, wanted: Sequence[str]) -> Constant:
        table, selection = self.table, self.selection
        names = [selection.find(name) for name in wanted]
        values = table.values
        if tuple(names) != table.columns:
            afford(8 * len(names) * len(values))
            values = np.column_stack([selection.values(name) for name in names])
        rows = Axis(len(values), self.labels, owner(self.name), Rank.DATA)
        if flawed := selection.flawed(set(names)):
            bad = ~np.isfinite(values)
            if self.labels is None or bad.any(axis=1).all():
                raise selection.bad_cell(flawed, can_drop=False)
            faults = {at: names[column] for at, column in np.argwhere(bad)[::-1].tolist()}
            rows = self._without(rows, faults, "number")
            values = values[~bad.any(axis=1)]
        named = table.has_labels and table.columns != numbered(len(table.columns))
        columns = Axis(len(names), tuple(names) if named else None, owner(self.name), Rank.DATA)
        return Constant(values, (rows, columns))

    def _without(self, rows: Axis, faults: dict[int, str], what: str) -> Axis:
        """`faults` has the column of each row's bad cell."""
        labels = rows.labels or ()
        gaps = {
            labels[at]: f"Row {self.table.row_number(at)} ({quoted(labels[at])}) has no {what} in "
            f"column {quoted(column)}. Fill it in."
            for at, column in sorted(faults.items())
        }
        kept = rows.at(np.delete(np.arange(rows.size), list(faults)))
        return replace(kept, gaps=gaps)

    def groups(self, column: str | None) -> Constant:
        """A row of zeros and ones for each of a column's values, in sorted order."""
        if column is None:
            others = [
                name for name in (*self.table.texts, *self.table.columns) if name != self.index
            ]
            if len(others) != 1:
                raise Refusal(f"needs one column, as in groups({self.name}.sector)")
            column = others[0]
        cells = self.table.text(column)
        members = Axis(len(cells), self.labels, owner(self.name), Rank.DATA)
        if blank := (cells == "").arg_true().to_list():
            if self.labels is None or len(blank) == len(cells):
                row = self.table.row_number(blank[0])
                raise refusal(f"Row {row}, column {quoted(column)}, is blank. Give it a group.")
            members = self._without(members, dict.fromkeys(blank, column), "group")
        texts = cells.filter(cells != "").to_list()
        names = sorted(set(texts), key=lambda name: (len(name) if name.isdigit() else np.inf, name))
        if len(names) * len(texts) > MATRIX_CELLS:
            raise Refusal(f"would make {len(names):,} groups of {len(texts):,} rows: too many")
        afford(8 * len(names) * len(texts))
        places = {name: at for at, name in enumerate(names)}
        matrix = np.zeros((len(names), len(texts)))
        matrix[[places[text] for text in texts], np.arange(len(texts))] = 1
        what = f"the groups of {owner(f'{self.name}.{column}')}"
        return Constant(
            matrix, (Axis(len(names), tuple(names), what, Rank.DATA, of_groups=True), members)
        )


def is_symmetric(array: Array) -> bool:
    if array.shape[0] != array.shape[1]:
        return False
    return bool(np.abs(array - array.T).max() <= SYMMETRY * np.abs(array).max())


Data = Array | Sheet  # the array may be a sparse matrix


def _mapping_table(entries: Mapping[str, Any]) -> Table:
    """Of {label: cell}, or of {label: {column: cell}}."""
    from tailbound.tables.cells import strings  # imports Polars
    from tailbound.tables.frames import data_table

    index = {"(label)": lambda: strings(entries)}
    rows = list(entries.values())
    if not isinstance(rows[0], Mapping):
        return data_table(["value"], [rows], index, 1)
    names = list(dict.fromkeys(name for row in rows for name in row))
    if len(names) * len(rows) > 10 * sum(map(len, rows)):
        raise refusal("The rows name different columns. Give every row the same keys.")
    return data_table(names, [[row.get(name) for row in rows] for name in names], index, None)


def make_data(
    given: Mapping[str, Any],
    supplied: Mapping[str, Array | Table],
    known: Collection[str],
    warnings: list[str],
) -> dict[str, Data]:
    """`known` are the labels that the problem has elsewhere."""
    data: dict[str, Data] = {}
    for name, value in {**given, **supplied}.items():
        path = f"data.{shorten(name)}"
        if isinstance(value, DataSource):
            raise invalid(path, "names a file that was not supplied. Upload it as a dataset.")
        value = value.matrix() if isinstance(value, SparseData) else value
        if sparse.issparse(value):
            data[name] = checked_sparse(path, value)
            continue
        if not isinstance(value, Table | Mapping):
            data[name] = _array(path, value)
            continue
        source, notes = given.get(name), list[str]()
        options = source if isinstance(source, DataSource) else TableOptions()
        with under(path):
            table = value if isinstance(value, Table) else _mapping_table(value)
            data[name] = Sheet(name, table, options, known, notes)
        warnings += [f"{path}: {note}" for note in (*table.report.warnings, *notes)]
    for entry in data.values():
        allow_for(8 * (entry.table.values if isinstance(entry, Sheet) else entry).size)
    return data


def _array(path: str, value: Any) -> Array:
    try:
        array = np.asarray(value, float)
    except (ValueError, TypeError):
        raise invalid(path, "must be numbers, in rows of equal length.") from None
    if array.ndim > 2 or not array.size:
        raise invalid(path, f"has shape {array.shape}: give a number, a vector or a matrix.")
    if not np.isfinite(array).all():
        at = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise invalid(path, f"holds NaN or infinity{f' at {at}' if array.ndim else ''}.")
    return array
