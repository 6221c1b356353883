"""Returns from price histories, and the signs that a table holds such histories."""

from dataclasses import dataclass, replace

import numpy as np

from tailbound.arrays import Array, Indices, Mask
from tailbound.tables.select import Selection
from tailbound.tables.table import Table, counted, listing, quoted, refusal, table_of

GAP_DAYS = 14  # a step between dates that is longer than any market's holiday,
GAP_STEPS = 5  # and than this many usual steps, is a gap
FEWEST_ROWS, MOST_ROWS, MOST_COLUMNS = 8, 2000, 50  # looked at for signs of prices
LARGEST_USUAL_MOVE = 0.15  # of a price from one row to the next, as a share of it
LARGEST_MOVE_IN_DEVIATIONS = 0.8  # independent rows move by 1.13 of their deviation, on average


@dataclass(frozen=True)
class Periods:
    """Pairs of rows that follow each other in time."""

    starts: Indices
    ends: Indices


def _periods(selection: Selection, flawed: list[str], warnings: list[str]) -> Periods:
    """Those with every price at both ends, and no hole in the calendar between them."""
    from tailbound.tables.dates import chronology  # imports Polars

    table = selection.table
    time = chronology(table)
    starts, ends = time.order[:-1], time.order[1:]
    complete = selection.complete_rows(flawed)
    kept = complete[starts] & complete[ends]
    gaps = np.flatnonzero(kept & (time.days is not None and _calendar_gaps(time.days)))
    if len(gaps):
        kept[gaps] = False
        first, last = (table.row_number(int(rows[gaps[0]])) for rows in (starts, ends))
        warnings.append(
            f"No return is taken across {counted(len(gaps), 'gap')} in the dates; "
            f"the first is between rows {first} and {last}."
        )
    if not kept.any():
        raise refusal("A return needs two complete rows of prices in a row, and there are none.")
    return Periods(starts[kept], ends[kept])


def _calendar_gaps(days: Array) -> Mask:
    steps = np.diff(days)
    return np.asarray(
        steps > max(GAP_DAYS, GAP_STEPS * float(np.median(steps) if len(steps) else 0))
    )


def returns_of(
    selection: Selection, names: list[str], flawed: list[str], kind: str, warnings: list[str]
) -> tuple[Table, Indices]:
    """The returns of these columns, oldest first, and the row at which each ends."""
    periods = _periods(selection, flawed, warnings)
    values = np.empty((len(periods.ends), len(names)))
    for at, name in enumerate(names):
        values[:, at] = _column(selection, name, periods, kind)
    key = selection.table.derived_key(kind, names, flawed)
    return replace(table_of(values, tuple(names)), key=key), periods.ends


def _column(selection: Selection, name: str, periods: Periods, kind: str) -> Array:
    prices = selection.values(name)
    before, after = prices[periods.starts], prices[periods.ends]
    for rows, values in ((periods.starts, before), (periods.ends, after)):
        if values.min() <= 0:
            at = int(rows[values.argmin()])
            raise refusal(
                f"Row {selection.table.row_number(at)}, column {quoted(name)}, holds "
                f"{prices[at]:g}, but `returns` needs positive prices. If the table holds returns "
                f"already, remove `returns`. If this means no price, set missing: [{prices[at]:g}] "
                "and drop_incomplete: true."
            )
    with np.errstate(all="ignore"):
        change = (after - before) / before
        returns = np.log1p(change) if kind == "log" else change
    if not np.isfinite(returns).all():
        raise refusal(f"A return of column {quoted(name)} overflows. Check its prices.")
    return np.asarray(returns)


def price_warning(read: Table, used: Table, columns: Indices) -> list[str]:
    """For columns that are mostly dated, positive, and close in each row to the last."""
    columns = columns[:MOST_COLUMNS]
    positive = columns[used.low[columns] > 0]
    if 2 * len(positive) < len(columns) or len(used.values) < FEWEST_ROWS:
        return []
    values = used.values[:MOST_ROWS, positive]
    with np.errstate(all="ignore"):
        moves = np.abs(np.diff(values, axis=0))
        small = np.median(moves / values[1:], axis=0) < LARGEST_USUAL_MOVE
        persistent = moves.mean(axis=0) < LARGEST_MOVE_IN_DEVIATIONS * values.std(axis=0)
    names = [used.columns[at] for at in positive[small & persistent]]
    if 2 * len(names) < len(columns):
        return []
    from tailbound.tables.dates import date_columns  # imports Polars

    if not date_columns(read):
        return []
    return [
        f"These columns look like price histories, and are used as they stand: {listing(names, 3)}."
        " To use their returns, add returns: simple under `scenarios`."
    ]
