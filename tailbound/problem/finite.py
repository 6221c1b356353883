"""Sources with listed outcomes: `values` with `probabilities`, or a table of their own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import InvalidInput, invalid
from tailbound.problem.labels import Axis, Labels, Rank, owner
from tailbound.problem.parameters import Parameters
from tailbound.problem.scenarios import SUM_TOLERANCE, bind_scenarios
from tailbound.problem.sources import Finite
from tailbound.problem.spec import ProblemSpec, RandomSpec, ScenariosSpec
from tailbound.tables.options import TableOptions
from tailbound.tables.table import Table, numbered


def finite_source(
    name: str,
    spec: ProblemSpec,
    table: Array | Table | None,
    parameters: Parameters,
    warnings: list[str],
) -> tuple[Finite, list[Labels | None]]:
    """With the labels of its axes. `table` is what its `file` or `dataset` names."""
    path, entry = f"random.{name}", spec.random[name]
    chances: Array | None = None
    if entry.values is not None:
        values, axes = parameters.listed(f"{path}.values", entry.values)
        if not values.ndim or not values.size or values.ndim > 3:
            raise invalid(f"{path}.values", "must list the outcomes, as in [80, 100, 400].")
        outcomes, labels = axes[0].labels, [axis.labels for axis in axes[1:]]
    elif isinstance(table, Table):
        values, columns, chances = _own_table(name, spec, table, warnings)
        outcomes, labels = None, [columns]
    else:
        raise invalid(path, "names a file that was not supplied. Upload it as a dataset.")
    if entry.probabilities is not None:
        axis = Axis(len(values), outcomes, owner(name), Rank.RANDOM)
        given = parameters.along(f"{path}.probabilities", entry.probabilities, axis)
        chances = _normalised(f"{path}.probabilities", given, len(values), warnings)
    shape, values = values.shape[1:], values.reshape(len(values), -1)
    if chances is None:
        chances = np.full(len(values), 1 / len(values))
    elif not chances.all():  # an impossible outcome may hold anything
        values, chances = values[chances > 0], chances[chances > 0]
    return Finite.of(name, shape, values, chances), labels


def _normalised(path: str, chances: Array, count: int, warnings: list[str]) -> Array:
    if chances.shape != (count,):
        message = f"has {chances.size} entries, but there are {count} outcomes. Give one for each."
        raise invalid(path, message)
    if chances.min() < 0 or not (largest := float(chances.max())):
        raise invalid(path, "must be 0 or more, and one must be positive.")
    total = float((chances / largest).sum())
    if abs(total * largest - 1) > SUM_TOLERANCE:
        warnings.append(f"{path} sum to {total * largest:.7g}, and were normalised to sum to 1.")
    return chances / largest / total


def _own_table(
    name: str, spec: ProblemSpec, table: Table, warnings: list[str]
) -> tuple[Array, Labels | None, Array | None]:
    """Read by the rules of `scenarios`."""
    entry = spec.random[name]
    options = {key: getattr(entry, key) for key in (*TableOptions.model_fields, "probability")}
    columns = entry.columns or (None if entry.column is not None else "all")
    alone = {
        "scenarios": ScenariosSpec.model_construct(**options),
        "random": {name: RandomSpec.model_construct(column=entry.column, columns=columns)},
    }
    with _in_place_of_scenarios(f"random.{name}"):
        bound = bind_scenarios(spec.model_copy(update=alone), table)
    assert bound is not None
    warnings += [f"random.{name}: {_reworded(note, name)}" for note in bound.warnings]
    at, values = bound.columns[name], np.asarray(bound.table.values)
    values = values if np.array_equal(at, np.arange(values.shape[1])) else values[:, at]
    names = tuple(bound.table.columns[k] for k in at)
    labels = None if names == numbered(len(names)) else names
    return values if columns else values[:, 0], labels, bound.probabilities


def _reworded(text: str, name: str) -> str:
    return text.replace("under `scenarios`", f"under `{name}`")


@contextmanager
def _in_place_of_scenarios(path: str) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        name = path.partition(".")[2]
        error.errors = [
            replace(
                fault,
                path=fault.path
                if fault.path.startswith(path)
                else path + fault.path[len("scenarios") :],
                message=_reworded(fault.message, name),
            )
            for fault in error.errors
        ]
        raise
