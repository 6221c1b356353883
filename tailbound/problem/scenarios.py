"""Tie a problem's random names to the columns of its table."""

from collections import Counter
from dataclasses import dataclass
from itertools import islice

import numpy as np

from tailbound.arrays import Array, Indices, Mask
from tailbound.errors import invalid
from tailbound.limits import Limits
from tailbound.problem.spec import ProblemSpec, ScenariosSpec, is_pattern
from tailbound.tables.missing import usual_codes, without_codes
from tailbound.tables.names import PERIOD, PROBABILITY, says
from tailbound.tables.prices import price_warning, returns_of
from tailbound.tables.reshape import reshaped
from tailbound.tables.select import Selection, dropped_rows
from tailbound.tables.table import (
    DATES,
    FRAME_INDEX,
    INDEX,
    Table,
    counted,
    listing,
    quoted,
    refusal,
    under,
)

SUM_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Scenarios:
    table: Table  # every cell of a column in use is finite
    columns: dict[str, Indices]  # for each random name that the table supplies
    probabilities: Array | None  # non-negative with sum 1; None where rows are equally likely
    warnings: list[str]
    read: Table  # what the rows were taken from, with their labels
    rows: Indices | None  # the place of each there, if they differ


def bind_scenarios(spec: ProblemSpec, table: Table | None) -> Scenarios | None:
    """`table` is what `scenarios.file` or `scenarios.dataset` names; inline rows are read here."""
    source = spec.scenarios or ScenariosSpec()
    if table is None and source.rows is not None:
        table = _inline(source)
    if table is None:
        _check_no_table_is_needed(spec, source)
        return None
    with under("scenarios"):
        table, options = reshaped(table, source)
        selection = Selection(table, options)
    with under("scenarios.probability"):
        weight = None if source.probability is None else selection.find(source.probability)
    wanted, warnings = _wanted_columns(spec, selection, weight)
    used = dict.fromkeys(name for names in wanted.values() for name in names)
    used |= {} if weight is None else {weight: None}
    with under("scenarios"):
        codes = usual_codes(table, used, warnings) if options.missing is None else options.missing
        selection = Selection(without_codes(table, codes), options) if codes else selection
        flawed = selection.flawed(used)
        kept = _kept_rows(selection, flawed, warnings)
        rows, bound = None if kept is None else np.flatnonzero(kept), selection.table
        if options.returns is not None:
            prices = [name for name in used if name != weight]
            bound, rows = returns_of(selection, prices, flawed, options.returns, warnings)
        elif kept is not None or not used.keys() <= selection.places.keys():
            bound = selection.narrowed(list(used), kept)
    with under("scenarios.probability"):
        weights = None if weight is None else _probabilities(selection, weight, rows, warnings)
    places = {name: at for at, name in enumerate(bound.columns)}
    columns = {
        name: np.array([places[column] for column in names], dtype=np.intp)
        for name, names in wanted.items()
    }
    if options.returns is None:
        found = (note for at in columns.values() for note in price_warning(table, bound, at))
        warnings += islice(found, 1)
    warnings = [*table.report.warnings, *warnings]
    return Scenarios(bound.for_workers(), columns, weights, warnings, table, rows)


def _inline(source: ScenariosSpec) -> Table:
    from tailbound.tables.frames import read_columns  # imports Polars

    rows = source.rows or []
    if not rows or not rows[0]:
        raise invalid("scenarios.rows", "The table is empty: it has no rows.")
    names = [""] * len(rows[0]) if source.columns is None else source.columns
    if len(names) != len(rows[0]):
        raise invalid(
            "scenarios.rows",
            f"Each row has {counted(len(rows[0]), 'cell')}, but `columns` has "
            f"{counted(len(names), 'name')}. Give one name for each cell of a row.",
        )
    with under("scenarios.rows"):
        return read_columns(
            names, list(zip(*rows, strict=True)), "inline", source.read_options(), Limits()
        )


def _check_no_table_is_needed(spec: ProblemSpec, source: ScenariosSpec) -> None:
    if source.file is not None:
        raise invalid(
            "scenarios.file",
            "A file is read by the command line or by Python, never by the server. "
            "Upload it to /v1/datasets, and write dataset: ID in its place.",
        )
    if source.dataset is not None:
        raise invalid(
            "scenarios.dataset", "A dataset lives on a server. Solve there, or use `file`."
        )
    for name, entry in spec.random.items():
        if entry.column is not None or entry.columns is not None:
            raise invalid(
                f"random.{name}",
                "This names columns, but there is no table. Add `scenarios`, with a `file`, a "
                "`dataset`, or `columns` and `rows`.",
            )
    if source.probability is not None:
        raise invalid(
            "scenarios.probability",
            "There is no table to weight. Add a `file`, a `dataset` or `rows`.",
        )


def _wanted_columns(
    spec: ProblemSpec, selection: Selection, weight: str | None
) -> tuple[dict[str, list[str]], list[str]]:
    wanted: dict[str, list[str]] = {}
    for name, entry in spec.random.items():
        if entry.column is not None:
            with under(f"random.{name}.column"):
                wanted[name] = [selection.find(entry.column)]
        elif isinstance(entry.columns, list):
            with under(f"random.{name}.columns"):
                wanted[name] = _distinct(
                    [each for column in entry.columns for each in _named(selection, column)]
                )
    takers = [name for name, entry in spec.random.items() if entry.columns == "all"]
    if not takers:
        return wanted, []
    if len(takers) > 1:
        message = (
            f"{quoted(takers[0])} takes all columns already. List the columns of one of the two."
        )
        raise invalid(f"random.{takers[1]}.columns", message)
    named = {column for names in wanted.values() for column in names}
    named |= set() if weight is None else {weight}
    with under(f"random.{takers[0]}.columns"):
        rest = wanted[takers[0]] = selection.rest(named)
        if not rest:
            if not selection.places:
                raise refusal(
                    f"No column holds numbers: there are {listing(selection.report.left_out)}."
                )
            raise refusal("No column is left for `all`: each is named elsewhere or left out.")
    left_out = selection.left_out({*named, *rest})
    notes = _left_out_note(
        {n: why for n, why in left_out.items() if not _is_usual(selection.table, n, why)}
    )
    return wanted, notes if weight is not None else notes + _unused_weights_note(selection, rest)


def _named(selection: Selection, column: str) -> list[str]:
    known = column in selection.places or column in selection.report.left_out
    return (
        selection.matching(column) if is_pattern(column) and not known else [selection.find(column)]
    )


def _is_usual(table: Table, name: str, reason: str) -> bool:
    """Whether leaving a column out needs no remark. Unordered numbers under `day` may be data."""
    if reason == DATES and name in table.aside and says(PERIOD, name):
        steps = np.diff(table.aside[name])
        return bool((steps >= 0).all() or (steps <= 0).all())
    return reason in (DATES, FRAME_INDEX) or (reason == INDEX and name.lstrip("_") == "0")


def _distinct(names: list[str]) -> list[str]:
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise refusal(f"Column {quoted(name)} is listed {count} times. List each column once.")
    return names


def _left_out_note(left_out: dict[str, str]) -> list[str]:
    shown = [f"{quoted(name)} ({reason})" for name, reason in list(left_out.items())[:10]]
    more = f" and {len(left_out) - len(shown):,} more" if len(left_out) > len(shown) else ""
    return [f"`columns: all` leaves out {', '.join(shown)}{more}."] if shown else []


def _unused_weights_note(selection: Selection, names: list[str]) -> list[str]:
    table = selection.table
    with np.errstate(all="ignore"):
        total = table.mean * len(table.values)
        like_weights = (table.low >= 0) & ((abs(total - 1) <= 0.01) | (abs(total - 100) <= 1))
    for at in np.flatnonzero(like_weights):
        if says(PROBABILITY, name := table.columns[at]) and name in names:
            return [
                f"`columns: all` takes {quoted(name)} as data, and the rows as equally likely. "
                f"If it weights the rows, add probability: {quoted(name)} under `scenarios`."
            ]
    return []


def _kept_rows(selection: Selection, flawed: list[str], warnings: list[str]) -> Mask | None:
    if not flawed:
        return None
    if not selection.drop_incomplete:
        raise selection.bad_cell(flawed, can_drop=True)
    kept = selection.complete_rows(flawed)
    if not kept.any():
        worst = max(flawed, key=lambda name: selection.report.bad_cells[name].count)
        count = selection.report.bad_cells[worst].count
        raise refusal(
            f"Every row is incomplete, so none is left. Column {quoted(worst)} lacks a number in "
            f"{counted(count, 'row')}: correct it, or leave it out with `exclude`."
        )
    warnings.append(dropped_rows(selection, flawed, kept))
    return kept


def _probabilities(
    selection: Selection, name: str, rows: Indices | None, warnings: list[str]
) -> Array:
    weights = np.array(selection.values(name))
    rows = np.arange(len(weights)) if rows is None else rows
    if (negative := weights[rows] < 0).any():
        at = int(rows[negative.argmax()])
        raise refusal(
            f"Row {selection.table.row_number(at)}, column {quoted(name)}, holds the negative "
            f"probability {weights[at]:g}. Probabilities must be 0 or more."
        )
    weights = weights[rows]
    if not (largest := float(weights.max())):
        raise refusal(
            f"The probabilities in column {quoted(name)} are all 0. One must be positive."
        )
    weights /= largest  # so that their sum cannot overflow
    total = float(weights.sum())
    if abs(total * largest - 1) > SUM_TOLERANCE:
        warnings.append(
            f"The probabilities in column {quoted(name)} sum to {total * largest:.7g}, "
            "and were normalised to sum to 1."
        )
    return weights / total
