"""The order in time of a table's rows."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from tailbound.arrays import Array, Indices
from tailbound.tables.cells import DATE
from tailbound.tables.table import DATES, LABELS, Table, quoted, refusal

DAY = 86_400
MONTH_NAMES = "jan feb mar|mär apr may|mai jun jul aug sep oct|okt nov dec|dez"
CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:([-+])(\d\d):?(\d\d)?)?"
COMPACT = r"^((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)?(\D|$)"  # 20190315 or 201903
FIRST_SHORT_YEAR = 69  # 69 is 1969 and 68 is 2068, as in POSIX
SPELLINGS = {1: ["y"], 2: ["ym", "my"], 3: ["ymd", "dmy", "mdy"]}  # by count of numbers
PERIODS = ("year", "quarter", "month", "week", "day", "hour", "minute")
ROWS_SAMPLED = 20
MEND = "Write the dates as 2024-01-31, or sort the rows oldest first and remove that column."


@dataclass(frozen=True)
class Chronology:
    order: Indices  # of the rows, oldest first
    days: Array | None  # of the rows in that order, where the dates are a calendar's


def date_columns(table: Table) -> list[str]:
    """The columns that date the rows, the coarsest first."""
    reasons = dict.fromkeys(table.index, "") | table.report.left_out
    names = [
        name
        for name, reason in reasons.items()
        if reason == DATES or (reason != LABELS and _looks_dated(table, name))
    ]
    return sorted(names, key=lambda name: _coarseness(name.casefold()))


def _coarseness(name: str) -> int:
    return len(PERIODS) if name == "time" else PERIODS.index(name) if name in PERIODS else -1


def _looks_dated(table: Table, name: str) -> bool:
    if name not in table.texts and name not in table.aside:
        return False
    head = table.text(name).head(ROWS_SAMPLED)
    dated = head.str.contains(DATE) | head.str.contains(COMPACT)
    return bool((dated | head.str.contains(r"^(19|20)\d\d$")).all())


def chronology(table: Table) -> Chronology:
    """Rows without dates keep their order."""
    names = date_columns(table)
    if not names:
        return Chronology(np.arange(len(table.values)), None)
    keys, calendar = list[Array](), False
    for name in names:
        key, is_calendar = _times(table, name)
        calendar |= is_calendar and not keys
        keys.append(key)
        order = np.lexsort(keys[::-1])
        tied = (np.diff(np.stack(keys)[:, order]) == 0).all(axis=0)
        if not tied.any():
            return Chronology(order, keys[0][order] / DAY if calendar else None)
    first, second = map(int, order[int(tied.argmax()) :][:2])
    raise refusal(
        f"Rows {table.row_number(first)} and {table.row_number(second)} have the same date, "
        f"{quoted(table.text(names[0])[first])}. Remove one, or set `pivot` if the table has a row "
        "for each date and asset."
    )


def _times(table: Table, name: str) -> tuple[Array, bool]:
    """Numbers in the order of time, and whether they are seconds."""
    if name not in table.texts and name not in table.aside:
        raise refusal(
            f"This dataset was stored without its dates (column {quoted(name)}), which decide the "
            "order of the prices. Upload the file again."
        )
    texts = table.text(name)
    numbers = texts.cast(pl.Float64, strict=False)
    if not numbers.has_nulls() and not texts.str.contains(COMPACT + "$").all():
        return numbers.to_numpy(), False
    readings = _readings(texts)
    whole = [times for times in readings if np.isfinite(times).all()]
    if not whole:
        at = int(np.isnan(min(readings, key=lambda times: np.isnan(times).sum())).argmax())
        raise refusal(
            f"Row {table.row_number(at)}, column {quoted(name)}, holds {quoted(texts[at])}, which "
            f"cannot be read as a date. {MEND}"
        )
    ordered = [times for times in whole if len(set(np.sign(np.diff(times))) - {0}) < 2] or whole
    orders = [np.argsort(times, kind="stable") for times in ordered]
    if any((order != orders[0]).any() for order in orders):
        raise refusal(
            f"The dates in column {quoted(name)}, such as {quoted(texts[0])}, may have the day or "
            f"the month first, and the order of the rows depends on it. {MEND}"
        )
    return min(ordered, key=lambda times: np.abs(np.diff(times)).max(initial=0)), True


def _floats(texts: pl.Series) -> Array:
    return texts.cast(pl.Float64, strict=False).to_numpy()


def _readings(texts: pl.Series) -> list[Array]:
    """The seconds since 1970 under each order of day, month and year; NaN where it fails."""
    texts = texts.str.to_lowercase()
    seconds = _time_of_day(texts)
    dates = texts.str.replace(CLOCK, "").str.replace(COMPACT, "${1}-${2}-${3}${4}")
    named = np.full(len(texts), np.nan)
    for number, spelling in enumerate(MONTH_NAMES.split(), 1):
        named[dates.str.contains(spelling).to_numpy()] = number
    numbers = dates.str.extract_all(r"\d+")
    counts = numbers.list.len().to_numpy()
    count = int(np.median(counts))
    parts = [_floats(numbers.list.get(at, null_on_oob=True)) for at in range(min(count, 3))]
    seconds[(counts != count) | (texts == "").to_numpy()] = np.nan
    has_names = not np.isnan(named).all()
    readings = []
    year_first = bool(parts) and bool((parts[0] > 31).any())
    beside_a_name = {1: ["y"], 2: ["yd" if year_first else "dy"]}
    for spelling in (beside_a_name if has_names else SPELLINGS).get(count, []):
        ones = np.ones(len(texts))
        fields = {"y": ones, "m": named if has_names else ones, "d": ones}
        fields |= dict(zip(spelling, parts, strict=True))
        readings.append(DAY * _days(fields["y"], fields["m"], fields["d"]) + seconds)
    return readings or [np.full(len(texts), np.nan)]


def _days(year: Array, month: Array, day: Array) -> Array:
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (year < 10_000)
    year = year + np.select([year < FIRST_SHORT_YEAR, year < 100], [2000, 1900], 0)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64)
    first = months.astype("datetime64[M]").astype("datetime64[D]").astype(float)
    return np.where(valid, first + day - 1, np.nan)


def _time_of_day(texts: pl.Series) -> Array:
    """In seconds, less the offset from UTC where there is one."""
    groups = texts.str.extract_groups(CLOCK).struct.unnest().fill_null("").get_columns()
    hour, minute, second, _, _, zone_hour, zone_minute = (np.nan_to_num(_floats(g)) for g in groups)
    half, west = groups[3].to_numpy(), (groups[4] == "-").to_numpy()
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    offset = np.where(west, -1, 1) * (60 * zone_hour + zone_minute)
    return np.asarray(60 * (60 * hour + minute - offset) + second)
