"""Tie a problem's random names to the columns of its table."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from tailbound.arrays import Array, Indices, Mask
from tailbound.errors import InvalidInput, invalid
from tailbound.limits import Limits
from tailbound.problem.spec import ProblemSpec, ScenariosSpec
from tailbound.tables.names import PROBABILITY, says
from tailbound.tables.select import Selection, dropped_rows
from tailbound.tables.table import Table, counted, quoted, refusal

SUM_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Scenarios:
    table: Table  # every cell of a column in use is finite
    columns: dict[str, Indices]  # for each random name that the table supplies
    probabilities: Array | None  # non-negative with sum 1; None where rows are equally likely
    warnings: list[str]


@contextmanager
def _at(path: str) -> Iterator[None]:
    """Give a table's errors their place in the problem."""
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(*(replace(f, path=f.path or path) for f in error.errors)) from None


def bind_scenarios(spec: ProblemSpec, table: Table | None) -> Scenarios | None:
    """`table` is what `scenarios.file` or `scenarios.dataset` names; inline rows are read here."""
    source = spec.scenarios or ScenariosSpec()
    if table is None and source.rows is not None:
        table = _inline(source)
    if table is None:
        _check_no_table_is_needed(spec, source)
        return None
    with _at("scenarios"):
        selection = Selection(table, source)
    with _at("scenarios.probability"):
        weight = None if source.probability is None else selection.find(source.probability)
    wanted, warnings = _wanted_columns(spec, selection, weight)
    used = dict.fromkeys(name for names in wanted.values() for name in names)
    used |= {} if weight is None else {weight: None}
    with _at("scenarios"):
        kept = _kept_rows(selection, selection.flawed(used), warnings)
    with _at("scenarios.probability"):
        weights = None if weight is None else _probabilities(selection, weight, kept, warnings)
    places = selection.places
    if kept is not None or not used.keys() <= places.keys():
        table = selection.narrowed(list(used), kept)
        places = {name: at for at, name in enumerate(used)}
    columns = {
        name: np.array([places[column] for column in names], dtype=np.intp)
        for name, names in wanted.items()
    }
    # Workers get this table, and have no use for what only messages need.
    light = replace(table, aside={}, row_numbers=None)
    return Scenarios(light, columns, weights, [*selection.report.warnings, *warnings])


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
    with _at("scenarios.rows"):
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
            with _at(f"random.{name}.column"):
                wanted[name] = [selection.find(entry.column)]
        elif isinstance(entry.columns, list):
            with _at(f"random.{name}.columns"):
                wanted[name] = _distinct([selection.find(column) for column in entry.columns])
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
    with _at(f"random.{takers[0]}.columns"):
        rest = wanted[takers[0]] = selection.rest(named)
        if not rest:
            raise refusal("No column is left for `all`: each is named elsewhere or left out.")
    notes = _left_out_note(selection.left_out({*named, *rest}))
    return wanted, notes if weight is not None else notes + _unused_weights_note(selection, rest)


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
    like_weights = (table.low >= 0) & (np.isclose(total, 1, 1e-2) | np.isclose(total, 100, 1e-2))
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
    selection: Selection, name: str, kept: Mask | None, warnings: list[str]
) -> Array:
    weights = np.array(selection.values(name))
    negative = weights < 0 if kept is None else (weights < 0) & kept
    if negative.any():
        at = int(negative.argmax())
        raise refusal(
            f"Row {selection.table.row_number(at)}, column {quoted(name)}, holds the negative "
            f"probability {weights[at]:g}. Probabilities must be 0 or more."
        )
    weights = weights if kept is None else weights[kept]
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
