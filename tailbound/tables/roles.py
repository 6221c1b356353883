"""Decide which columns hold scenarios, and finish the table and its report."""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import suggestion
from tailbound.tables import names
from tailbound.tables.blocks import Gathered
from tailbound.tables.cells import Kind
from tailbound.tables.names import says
from tailbound.tables.options import ReadOptions
from tailbound.tables.report import BadCells
from tailbound.tables.table import (
    DATES,
    EMPTY,
    EXCLUDED,
    INDEX,
    LABELS,
    Table,
    counted,
    listing,
    quoted,
    refusal,
    table_of,
)

TELLING_ROWS = 8  # in fewer rows, a column may count 1, 2, 3 by chance
FEWEST_WORDS = 0.1  # the share of them for which a column of numbers is kept as text too
BY_NAME = "its name suggests dates or an index, but its numbers do not"


class Role(Enum):
    DATA = auto()
    DOUBTFUL = auto()
    LEFT_OUT = auto()


Verdict = tuple[Role, str]
DATA: Verdict = Role.DATA, ""


def _is_whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def _is_monotone(values: Array) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _are_days(values: Array) -> bool:
    """Whether each is a date written like 20190315."""
    month, day = values // 100 % 100, values % 100
    valid = (values > 1800_00_00) & (values < 2200_00_00) & (month >= 1) & (month <= 12)
    return bool((valid & (day >= 1) & (day <= 31)).all())


def _pattern(values: Array) -> str | None:
    """What a first column of whole numbers looks like, if not like data."""
    low, high = values.min(), values.max()
    if not _is_monotone(values) or low == high or high > 2e18:
        return None
    steps = np.abs(np.diff(values))
    if (steps == 1).all():
        return "it counts the rows"
    months = low > 1800_00 and high < 2200_00 and set(values % 100) <= set(range(1, 13))
    serial_days = low > 20_000 and high < 60_000 and np.median(steps) in (1, 7, 30, 30.5, 31)
    epoch = any(low / unit > 3e8 and high / unit < 4e9 for unit in (1, 1e3, 1e6, 1e9))
    return "its numbers look like dates" if months or serial_days or epoch else None


class _Judge:
    def __init__(self, gathered: Gathered, given: Sequence[str], form: str) -> None:
        self.gathered, self.given, self.header = gathered, given, any(given)
        self.typed_in = form == "inline"  # where a column 1, 2, 3 is meant as it stands
        self.numeric = np.flatnonzero(gathered.counts[Kind.NUMBER]).tolist()
        self.first_named = next((at for at, name in enumerate(given) if name), len(given))
        self.several = sum(not says(names.PROBABILITY, given[at]) for at in self.numeric[:3]) > 1

    def verdict(self, at: int) -> Verdict:
        name, counts = self.given[at], self.gathered.counts[:, at]
        if counts[Kind.BLANK] == self.gathered.height:
            return Role.LEFT_OUT, EMPTY
        if says(names.DATE, name):
            return self.under_a_date(at)
        marks = names.marks_rows(name) or (self.header and not name)
        words = counts[Kind.DATE :].sum()
        if counts[Kind.NUMBER]:
            if marks and words > counts[Kind.NUMBER]:
                return Role.LEFT_OUT, LABELS
            return self.of_numbers(at, marks)
        if marks or counts[Kind.NEAR_NUMBER] < words / 2:
            return Role.LEFT_OUT, DATES if counts[Kind.DATE] > words / 2 else LABELS
        return DATA  # of bad cells only: numbers with units, or NaN throughout

    def under_a_date(self, at: int) -> Verdict:
        """`Year to date` may be a return."""
        values = self.finite(at)
        like_dates = _is_whole(values) or values.min() > 1800 or _is_monotone(values)
        return (Role.LEFT_OUT, DATES) if like_dates else (Role.DOUBTFUL, BY_NAME)

    def finite(self, at: int) -> Array:
        values = self.gathered.column(at)
        return values[np.isfinite(values)]

    def of_numbers(self, at: int, marks: bool) -> Verdict:
        name, leading = self.given[at], at == self.numeric[0] and self.several
        if self.header and not name:
            return (
                (Role.LEFT_OUT, INDEX)
                if at < self.first_named
                else (Role.DOUBTFUL, "it has no name")
            )
        if not (marks or leading or 1800_00_00 < self.sample(at) < 2200_00_00):
            return DATA
        values = self.finite(at)
        whole = _is_whole(values)
        if whole and _are_days(values) and (len(values) >= TELLING_ROWS or _is_monotone(values)):
            return Role.LEFT_OUT, DATES
        if marks:
            return self.by_name(name, values, whole, leading)
        if (
            self.typed_in
            or not (whole and leading)
            or len(values) < 3
            or not (pattern := _pattern(values))
        ):
            return DATA
        counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts and (not name or says(names.MAYBE_INDEX, name)):
            beside_fractions = not _is_whole(np.nan_to_num(self.gathered.column(self.numeric[-1])))
            if len(values) >= TELLING_ROWS:
                return Role.LEFT_OUT, INDEX
            return (Role.DOUBTFUL, pattern) if beside_fractions else DATA
        return (Role.DOUBTFUL, pattern) if len(values) >= TELLING_ROWS else DATA

    def by_name(self, name: str, values: Array, whole: bool, leading: bool) -> Verdict:
        """A column named like time or index may also be a delay or a market's return."""
        ordered = len(values) > 2 and _is_monotone(values)
        if says(names.PERIOD, name):
            if ordered or (whole and leading):
                return Role.LEFT_OUT, DATES
            if whole and name.casefold() == "time":
                return Role.DOUBTFUL, BY_NAME
            return (Role.LEFT_OUT, DATES) if whole else DATA
        if not whole:
            return DATA
        counts_up = values.max() < values.min() + 2 * len(values)
        other_meaning = name in ("NO", "ID", "ROW") or (name.casefold() == "index" and not leading)
        if other_meaning and not (ordered or counts_up):
            return Role.DOUBTFUL, BY_NAME
        return Role.LEFT_OUT, LABELS if says(names.LABEL, name) else INDEX

    def sample(self, at: int) -> float:
        return next(float(part[0, at]) for part in self.gathered.parts if len(part))


def _verdicts(
    gathered: Gathered, given: Sequence[str], full: list[str], form: str, options: ReadOptions
) -> list[Verdict]:
    judge = _Judge(gathered, given, form)
    verdicts = [judge.verdict(at) for at in range(len(full))]
    if all(role is Role.LEFT_OUT for role, _ in verdicts):  # they can still be used by name
        for at in judge.numeric:
            verdicts[at] = Role.DOUBTFUL, f"it looks like {verdicts[at][1]}"
    places = {name: at for at, name in enumerate(full)}
    for key, verdict in (("include", DATA), ("exclude", (Role.LEFT_OUT, EXCLUDED))):
        for name in map(names.tidy, getattr(options, key) or ()):
            if name not in places and options.transpose:
                continue  # it may label a row
            if name not in places:
                raise refusal(
                    f"There is no column {quoted(name)} to {key}.{suggestion(name, full)}"
                )
            verdicts[places[name]] = verdict
    return verdicts


def finish(
    gathered: Gathered, given: Sequence[str], form: str, options: ReadOptions, warnings: list[str]
) -> Table:
    """`given` are the header's names, blank where there is none; `options` are as detected."""
    full = names.complete(given)
    if not gathered.height:
        raise refusal("The table is empty: it has a header but no rows.")
    verdicts = _verdicts(gathered, given, full, form, options)
    used = [at for at, (role, _) in enumerate(verdicts) if role is not Role.LEFT_OUT]
    out = [at for at, (role, _) in enumerate(verdicts) if role is Role.LEFT_OUT]
    labelling = all(given[at] for at in out[1:]) and [v[1] for v in verdicts].count(LABELS) > 1
    if not used and not (labelling or options.index is not None):
        mend = " If the cells are not split as they should be, set delimiter." * (form == "text")
        raise refusal(f"No column holds numbers. The columns are {listing(full)}.{mend}")
    numbers = gathered.counts[Kind.NUMBER]
    aside = {full[at]: gathered.column(at) for at in out if numbers[at]}
    words = gathered.counts[Kind.DATE :].sum(axis=0)
    worded = {
        full[at]: at
        for at in np.flatnonzero(words).tolist()
        if at == 0 or full[at] == options.index or words[at] >= FEWEST_WORDS * numbers[at]
    }
    texts = gathered.texts(worded)
    table = table_of(gathered.take(used), tuple(full[at] for at in used), form)
    report = table.report
    report.left_out = {
        full[at]: verdicts[at][1] for at in out if given[at] or verdicts[at][1] != EMPTY
    }
    report.doubtful = {full[at]: verdicts[at][1] for at in used if verdicts[at][0] is Role.DOUBTFUL}
    report.bad_cells = {
        full[at]: BadCells(count=gathered.height - int(numbers[at]), row=row, text=text)
        for at, (row, text) in sorted(gathered.first_bad.items())
        if verdicts[at][0] is not Role.LEFT_OUT or numbers[at]
    }
    report.options = options
    report.warnings = warnings + _stray_words(gathered, full, out)
    return replace(
        table,
        aside=aside,
        row_numbers=gathered.row_numbers(),
        texts=texts,
        stray_words=bool(gathered.counts[Kind.WORD, used].any()),
    )


def _stray_words(gathered: Gathered, full: list[str], out: list[int]) -> list[str]:
    for at in out:
        words = gathered.counts[Kind.WORD, at]
        if 0 < words <= gathered.counts[Kind.DATE, at] / 20:
            row, text = gathered.first_word[at]
            return [
                f"Column {quoted(full[at])} holds dates, but row {row} has {quoted(text)} there. "
                "Check that this row is a scenario."
            ]
    return []


def finish_sheet(
    gathered: Gathered, given: Sequence[str], form: str, options: ReadOptions, warnings: list[str]
) -> Table:
    """As `finish`, for files that people lay out by hand, with totals and gaps."""
    table = finish(gathered, given, form, options, warnings)
    rows = len(table.values)
    first, last = table.row_number(0), table.row_number(rows - 1)
    if skipped := last - first + 1 - rows:
        note = f"Skipped between the scenarios: {counted(skipped, 'blank or comment row')}."
        table.report.warnings.append(note)
    if options.skip_footer is not None:
        return table
    if gathered.total_row is not None:
        row, text = gathered.total_row
        raise refusal(
            f"Row {row} ({quoted(text)}) looks like a total, not a scenario. Remove it, or set "
            "skip_footer to the number of rows to leave out at the end (0 keeps them all)."
        )
    if _ends_in_sum(table):
        raise refusal(
            f"Row {last} is the sum of the rows above it. Set skip_footer=1 if it is a total, "
            "or skip_footer=0 if it is a scenario."
        )
    return table


def _ends_in_sum(table: Table) -> bool:
    rows, width = table.values.shape
    last = table.values[-1]
    with np.errstate(all="ignore"):
        above = table.mean * rows - last
        sums = np.abs(above - last) <= (1e-3 if width > 2 else 1e-6) * np.abs(last)
    if rows * width < TELLING_ROWS or rows < 4 or not sums.all():
        return False
    exceeds = (np.abs(last) > np.abs(table.values[:-1]).max(axis=0)).any()
    return bool(exceeds or np.count_nonzero(last) > 2)
