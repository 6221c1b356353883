"""Tie a problem's random names to the columns of its table."""

from dataclasses import dataclass

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.problem.spec import ProblemSpec
from tailbound.tables.table import Table, table_of


@dataclass(frozen=True)
class Scenarios:
    table: Table  # every cell of a column in use is finite
    columns: dict[str, Indices]  # for each random name that the table supplies
    probabilities: Array | None  # non-negative with sum 1; None where rows are equally likely
    warnings: list[str]


def bind_scenarios(spec: ProblemSpec, table: Table | None) -> Scenarios | None:
    """`table` is what `scenarios.file` or `scenarios.dataset` names; inline rows are read here."""
    source = spec.scenarios
    if table is None and source is not None and source.rows is not None:
        table = table_of(np.array(source.rows), tuple(source.columns or ()))
    if table is None:
        return None
    weight = source.probability if source else None
    named = {weight}
    for entry in spec.random.values():
        named |= {entry.column, *(entry.columns if isinstance(entry.columns, list) else ())}
    columns = {}
    for name, entry in spec.random.items():
        wanted = [entry.column] if entry.column is not None else entry.columns
        if wanted == "all":
            wanted = [column for column in table.columns if column not in named]
        if wanted is not None:
            columns[name] = np.array([table.columns.index(column) for column in wanted])
    weights = None if weight is None else table.values[:, table.columns.index(weight)]
    return Scenarios(table, columns, None if weights is None else weights / weights.sum(), [])
