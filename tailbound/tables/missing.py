"""Numbers that stand for "no value"."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tailbound.arrays import Array, Mask
from tailbound.tables.report import BadCells
from tailbound.tables.table import Table, counted, listing, table_of

USUAL_CODES = (-99.99, -999.0, -9999.0)
FAR = 2.0  # standard deviations below the least of a column's other values
SINGLE_PRECISION = 1e-7  # a code may have been stored as a float32


def _are(values: Array, codes: Collection[float]) -> Mask:
    found = np.zeros(values.shape, dtype=bool)
    for code in codes:
        found |= (values == code) | (values == float(np.float32(np.clip(code, -1e38, 1e38))))
    return found


def usual_codes(table: Table, names: Collection[str], warnings: list[str]) -> list[float]:
    """Those that repeat in the table, and lie far below the other values of a column."""
    if (table.low > USUAL_CODES[0] * (1 - SINGLE_PRECISION)).all():
        return []
    counts, far, users = dict.fromkeys(USUAL_CODES, 0), set(), list[str]()
    for at in np.flatnonzero(np.isnan(table.low) | _are(table.low, USUAL_CODES)):
        column = table.values[:, at]
        coded = _are(column, USUAL_CODES)
        if not coded.any():
            continue
        others = column[np.isfinite(column) & ~coded]
        with np.errstate(all="ignore"):
            floor = others.min() - FAR * others.std() if len(others) else -np.inf
        for code in USUAL_CODES:
            count = int(_are(column[coded], [code]).sum())
            counts[code] += count
            if count and code < floor:
                far.add(code)
        users += [table.columns[at]] * (table.columns[at] in names)
    if not (far and users):
        return []
    codes = sorted((code for code in far if counts[code] > 1), reverse=True)
    for code in codes:
        warnings.append(
            f"{code:g} is taken to mean a missing value, in {counted(counts[code], 'cell')} (see "
            f"{listing(users, 3)}). To keep it as a number, set missing: []."
        )
    for code in far.difference(codes):
        warnings.append(
            f"One cell holds {code:g}, far below its column's other values. If that means a "
            f"missing value, set missing: [{code:g}]."
        )
    return codes


def without_codes(table: Table, codes: Collection[float]) -> Table:
    """The table with a bad cell in the place of each code."""
    if not codes or not (coded := _are(table.values, codes)).any():
        return table
    values = np.where(coded, np.nan, table.values)
    bad = dict(table.report.bad_cells)
    for at in np.flatnonzero(coded.any(axis=0)):
        name, first = table.columns[at], int(coded[:, at].argmax())
        cell = BadCells(count=0, row=table.row_number(first), text=f"{table.values[first, at]:g}")
        cell = min(cell, bad.get(name, cell), key=lambda each: each.row)
        bad[name] = cell.model_copy(update={"count": int((~np.isfinite(values[:, at])).sum())})
    summary = table_of(values, table.columns)
    return replace(
        table,
        values=values,
        low=summary.low,
        high=summary.high,
        mean=summary.mean,
        path=None,
        codes=tuple(f"{code:g}" for code in codes),
        key=table.derived_key("missing", list(codes)),
        report=table.report.model_copy(update={"bad_cells": bad}),
    )
