"""Fit a given decision to a problem's variables, by label where both have them."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tailbound.arrays import Array
from tailbound.errors import InvalidInput, invalid, shorten, suggestion
from tailbound.evaluation.judging import LISTED_CELLS, Asked
from tailbound.problem.labels import common_spelling, counts
from tailbound.problem.model import Trial
from tailbound.problem.sets import Variable
from tailbound.problem.spec import ProblemSpec, is_pattern
from tailbound.results import Decision
from tailbound.tables.table import listing, quoted

MOST_SAMPLES = 10**7
OUTSIDE = 1e-7  # of a variable's size: how far it may be past a bound with no remark

Axes = list[Sequence[str] | None]


def prepared(
    spec: ProblemSpec,
    build: Callable[[ProblemSpec], Trial],
    decision: Decision,
    samples: int | None,
    rows: int | None,
) -> tuple[Trial, Asked]:
    _check_count("samples", samples, 2, MOST_SAMPLES)
    _check_count("rows", rows, 0, 10**12)
    pinned = _with_its_columns(spec, decision)
    try:
        trial = build(pinned)
    except InvalidInput:
        if pinned is spec:
            raise
        trial = build(spec)
    x, warnings = np.zeros(trial.domain.size), list[str]()
    names = [variable.name for variable in trial.domain.declared]
    for name in decision.variables.keys() - names:
        message = f"The problem has no such variable.{suggestion(name, names)}"
        raise invalid(f"point.{shorten(name)}", message)
    for variable in trial.domain.declared:
        x[variable.span] = values = _values(variable, decision, warnings)
        warnings += _outside(variable, values)
    return trial, Asked(
        x, samples, rows, LISTED_CELLS if rows is None else sys.maxsize, tuple(warnings)
    )


def _check_count(path: str, count: object, least: int, most: int) -> None:
    whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
    if count is not None and not (whole and least <= count <= most):  # type: ignore[operator]
        raise invalid(path, f"Give a whole number from {least} to {most:,}.")


def _with_its_columns(spec: ProblemSpec, decision: Decision) -> ProblemSpec:
    """The decision's labels choose the table's columns and their order, on which unlabelled data
    may rest."""
    random = dict(spec.random)
    for name, variable in spec.variables.items():
        like, labels = variable.like, decision.labels.get(name)
        if not (isinstance(like, str) and like in random and labels) or counts(tuple(labels)):
            continue
        columns = random[like].columns or ()
        open_ended = columns == "all" or any(map(is_pattern, columns))
        if open_ended and random[like].size is None and not variable.labels:
            random[like] = random[like].model_copy(update={"columns": list(labels)})
    return spec if random == spec.random else spec.model_copy(update={"random": random})


def _given(name: str, decision: Decision) -> tuple[Any, Axes]:
    given = decision.variables[name]
    if not isinstance(given, dict):
        return given, [decision.labels.get(name), decision.column_labels.get(name)]
    rows: list[Any] = list(given.values())
    if not (rows and isinstance(rows[0], dict)):
        return rows, [list(given), None]
    if any(row.keys() != rows[0].keys() for row in rows):
        raise invalid(f"point.{name}", "Every row must have the same labels.")
    return [[row[label] for label in rows[0]] for row in rows], [list(given), list(rows[0])]


def _values(variable: Variable, decision: Decision, warnings: list[str]) -> Array:
    path = f"point.{variable.name}"
    if variable.name not in decision.variables:
        raise invalid(path, "is missing. Give a value for each of the problem's variables.")
    given, axes = _given(variable.name, decision)
    try:
        values = np.array(given, float)
    except ValueError:
        raise invalid(path, "Every row must have the same length.") from None
    if not values.ndim or (values.size == 1 and not variable.shape):
        return np.full(len(variable.lower), values.item())
    own = variable.labels, variable.column_labels
    for axis, (labels, wanted) in enumerate(zip(axes[: values.ndim], own, strict=False)):
        if labels and wanted and len(labels) == values.shape[axis]:
            values = values.take(_order(path, labels, wanted, warnings), axis)
    if values.shape != variable.shape:
        has, needs = (
            " by ".join(map(str, shape or [1])) for shape in (values.shape, variable.shape)
        )
        raise invalid(path, f"has {has} values, but here the variable has {needs}.")
    return values.ravel()


def _order(path: str, labels: Sequence[str], wanted: Sequence[str], notes: list[str]) -> list[int]:
    """No value may be left over, or a part of the decision would go unjudged."""
    if tuple(labels) == tuple(wanted) or (counts(tuple(labels)) and counts(tuple(wanted))):
        return list(range(len(labels)))
    if (spelt := common_spelling(tuple(labels), tuple(wanted))) is None:
        if not (counts(tuple(labels)) or counts(tuple(wanted))):
            notes.append(
                f"{path} has the labels {listing(labels, 3)}, and the variable has "
                f"{listing(wanted, 3)}. They were matched by position."
            )
        return list(range(len(labels)))
    places = {label: at for at, label in enumerate(spelt[0])}
    if spare := sorted(places.keys() - spelt[1], key=places.__getitem__):
        message = f"has a value for {listing(spare)}, but here the variable has no such label."
        raise invalid(path, f"{message}{suggestion(spare[0], spelt[1])} Check the table's columns.")
    if absent := [label for label in spelt[1] if label not in places]:
        raise invalid(path, f"has no value for {listing(absent)}. Give one, such as 0.")
    return [places[label] for label in spelt[1]]


def _outside(variable: Variable, values: Array) -> list[str]:
    name, allowed = variable.name, OUTSIDE * max(np.abs(values).max(), 1e-3)
    beyond = np.maximum(variable.lower - values, values - variable.upper)
    notes = []
    if beyond.max() > allowed:
        at = int(beyond.argmax())
        where = f" at {quoted(variable.label_of(at))}" if variable.shape else ""
        notes.append(f"{name} is outside its bounds{where}, by {beyond[at]:.4g}.")
    if variable.total is not None and abs(values.sum() - variable.total) > allowed * len(values):
        notes.append(f"{name} adds up to {values.sum():.7g}, and not to {variable.total:.7g}.")
    if variable.radius is not None and np.linalg.norm(values) > variable.radius + allowed:
        notes.append(f"{name} has the norm {np.linalg.norm(values):.7g}, over its max_norm.")
    return notes
