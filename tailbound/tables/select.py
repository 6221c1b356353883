"""Choose columns of a table that has been read, and refuse those that cannot be used."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from tailbound.arrays import Array, Mask
from tailbound.errors import InvalidInput, suggestion
from tailbound.tables.names import tidy
from tailbound.tables.options import ReadOptions
from tailbound.tables.table import (
    EXCLUDED,
    Table,
    counted,
    listing,
    quoted,
    refusal,
    row_slices,
    table_of,
)

FIXED_AT_READING = (
    "encoding",
    "delimiter",
    "decimal",
    "header",
    "skip_rows",
    "skip_footer",
    "sheet",
    "table",
)


class Selection:
    """A table's columns under the options of one problem."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.report = table, table.report
        self.places = {name: at for at, name in enumerate(table.columns)}
        _check_reading(table, options)
        earlier = self.report.options
        self.included = {self.find(name) for name in options.include or ()}
        self.excluded = {self.find(name, usable=False) for name in options.exclude or ()}
        self.excluded |= set(map(tidy, earlier.exclude or ())) - self.included
        drop = options.drop_incomplete
        self.drop_incomplete = bool(earlier.drop_incomplete if drop is None else drop)

    def find(self, name: str, *, usable: bool = True) -> str:
        """The table's own spelling of a column's name."""
        name = name if name in self.places else tidy(name)
        left_out = self.report.left_out
        if name in self.places or name in self.table.aside or (name in left_out and not usable):
            return name
        if name in left_out:
            raise refusal(f"Column {quoted(name)} holds no numbers ({left_out[name]}).")
        near = suggestion(name, [*self.places, *left_out])
        raise refusal(
            f"The table has no column {quoted(name)}."
            + (near or f" Its columns are {listing(self.places)}.")
        )

    def rest(self, named: Collection[str]) -> list[str]:
        """What `columns: all` takes."""
        taken = {*named, *self.excluded}
        for name, reason in self.report.doubtful.items():
            if name not in taken and name not in self.included:
                raise refusal(
                    f"Column {quoted(name)} may not be data: {reason}. Settle it with "
                    f"exclude: [{quoted(name)}] or include: [{quoted(name)}], as an upload "
                    "parameter or beside `file` or `dataset`."
                )
        aside = [name for name in self.table.aside if name in self.included]
        return [name for name in (*aside, *self.table.columns) if name not in taken]

    def matching(self, pattern: str) -> list[str]:
        """The columns that fit a pattern with * and ?, in the table's order."""
        wild = tidy(pattern).replace("[", "[[]")
        names = [name for name in (*self.table.aside, *self.places) if name not in self.excluded]
        usable = [name for name in names if name in self.places or name in self.included]
        if found := [name for name in usable if fnmatchcase(name, wild)]:
            return found
        raise refusal(
            f"No column fits {quoted(pattern)}. The columns of numbers are {listing(self.places)}."
        )

    def left_out(self, used: Collection[str]) -> dict[str, str]:
        reasons = dict.fromkeys(sorted(self.excluded), EXCLUDED) | self.report.left_out
        return {name: reason for name, reason in reasons.items() if name not in used}

    def values(self, name: str) -> Array:
        if name in self.places:
            return self.table.values[:, self.places[name]]
        return self.table.aside[name]

    def flawed(self, used: Collection[str]) -> list[str]:
        """The columns in use that have bad cells, the one with the earliest first."""
        bad = self.report.bad_cells
        return sorted((name for name in bad if name in used), key=lambda name: bad[name].row)

    def bad_cell(self, flawed: list[str], *, can_drop: bool) -> InvalidInput:
        bad, report = self.report.bad_cells[flawed[0]], self.report
        where = "of the file" if report.format in ("text", "xlsx") else "(counting from 1)"
        coded = bad.text in self.table.codes
        what = f"holds {quoted(bad.text)}, which is not a finite number" if bad.text else "is blank"
        if coded:
            what = f"holds {bad.text}, which means no value unless you set missing: []"
        total = sum(report.bad_cells[name].count for name in flawed)
        others = f" There are {total:,} such cells, in {listing(flawed, 5)}." * (total > 1)
        mend = "Correct it" + ", or set drop_incomplete: true to drop such rows" * can_drop + "."
        if bad.count > report.rows / 2 and not coded:
            mend = (
                f"Write plain numbers, or leave the column out with exclude: [{quoted(flawed[0])}]."
            )
        elif (
            bad.row == self.table.row_number(0) and report.options.header and bad.text and not coded
        ):
            mend += f" If that row is the header, set skip_rows: {bad.row - 1}."
        return refusal(f"Row {bad.row} {where}, column {quoted(flawed[0])}, {what}.{others} {mend}")

    def complete_rows(self, flawed: Iterable[str]) -> Mask:
        kept = np.ones(len(self.table.values), dtype=bool)
        for name in flawed:
            kept &= np.isfinite(self.values(name))
        return kept

    def narrowed(self, names: list[str], kept: Mask | None) -> Table:
        """A copy of these columns and rows, whose key follows from the table's."""
        rows = np.arange(len(self.table.values)) if kept is None else np.flatnonzero(kept)
        values = np.empty((len(rows), len(names)))
        inner = [at for at, name in enumerate(names) if name in self.places]
        sources = [self.places[names[at]] for at in inner]
        for part in row_slices(len(rows), len(self.places)):
            values[part, inner] = self.table.values[rows[part]][:, sources]
        for at, name in enumerate(names):
            if name not in self.places:
                values[:, at] = self.table.aside[name][rows]
        key = self.table.derived_key(names, kept is None)
        return replace(table_of(values, tuple(names), self.report.format), key=key)


def dropped_rows(selection: Selection, flawed: list[str], kept: Mask) -> str:
    first = selection.report.bad_cells[flawed[0]]
    return (
        f"Dropped {counted(len(kept) - int(kept.sum()), 'incomplete row')} of {len(kept):,}; "
        f"the first is row {first.row}, for column {quoted(flawed[0])}."
    )


def _check_reading(table: Table, options: ReadOptions) -> None:
    """An option that shapes the parsing cannot change a table that is parsed already."""
    if table.report.format not in ("text", "xlsx"):
        return
    for key in FIXED_AT_READING:
        wanted, had = getattr(options, key), getattr(table.report.options, key)
        if key == "skip_footer":
            had = had or 0
        if key == "table" and wanted is not None:
            had = had or "1"
        if wanted is not None and had is not None and wanted != had:
            raise refusal(
                f"The dataset was read with {key} {had!r}, not {wanted!r}. "
                f"Upload the file again, with {key} as a parameter."
            )
