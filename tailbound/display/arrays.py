"""The decisions and defined values of an answer, and how each is best drawn."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal

from pydantic import BaseModel, Field

from tailbound.display.records import decisions, element_name
from tailbound.frontier import SOLVED, Frontier
from tailbound.results import Evaluation, Figures, Result

Kind = Literal["number", "bars", "schedule", "matrix"]
MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
DAYS = "mon tue wed thu fri sat sun"
TIMES = re.compile(
    r"(?<![a-z])(h|hr|he|hour|t|time|step|period|slot|d|day|w|wk|week|m|month|q|quarter|y|year)s?"
    r"(?![a-z])|\d[-/:.]\d",
    re.IGNORECASE,
)
NUMBER = re.compile(r"(\d{1,18})")
REGULAR = 0.75  # the share of its steps that are alike
FEWEST_STEPS = 6  # of a schedule whose labels do not speak of time
SERIES = 9  # of one variable, along a sweep
FIXED_TOTAL = 1e-6  # relative


class Drawn(BaseModel):
    name: str
    part: Literal["variables", "defined", "recourse"]
    kind: Kind = Field(description="`bars` are sorted by size, and a `schedule` keeps its order")
    values: Figures
    tail_values: Figures = Field(
        None, description="Of a second-stage decision: its mean in the tail"
    )
    labels: list[str] | None
    column_labels: list[str] | None


def _in_sequence(labels: Sequence[str]) -> bool:
    """Whether they differ only in numbers that rise evenly, but may wrap round as hours do."""
    parts = [NUMBER.split(label) for label in labels]
    if len(parts[0]) < 2 or any(each[::2] != parts[0][::2] for each in parts):
        return False
    numbers = [[int(number) for number in each[1::2]] for each in parts]
    rises = [(a, b) for a, b in pairwise(numbers) if a < b]
    steps = Counter(b[0] - a[0] if len(a) == 1 else 1 for a, b in rises)
    return max(steps.values(), default=0) >= REGULAR * (len(labels) - 1)


def _kind(values: Any, labels: list[str] | None) -> Kind:
    if not isinstance(values, list):
        return "number"
    if values and isinstance(values[0], list):
        return "matrix"
    if len(values) < 3:
        return "bars"
    words = {label[:3].lower() for label in labels or ()}
    if labels and (words <= {*MONTHS.split()} or words <= {*DAYS.split()}):
        return "schedule"
    if labels and not _in_sequence(labels):
        return "bars"
    if labels and TIMES.search(labels[0]):
        return "schedule"
    weights = abs(sum(value or 0 for value in values) - 1) < 1e-6
    return "bars" if weights or len(values) < FEWEST_STEPS else "schedule"


def arrays_of(answer: Result | Evaluation) -> list[Drawn]:
    found = []

    def add(name: str, part: Any, values: Any, rows: Any, columns: Any, tail: Any = None) -> None:
        labels = {"labels": rows, "column_labels": columns}
        kind = _kind(values, rows)
        found.append(
            Drawn(name=name, part=part, kind=kind, values=values, tail_values=tail, **labels)
        )

    columns = answer.column_labels
    if isinstance(answer, Result):
        for name, values in answer.variables.items():
            add(name, "variables", values, answer.labels.get(name), columns.get(name))
    for name, figures in answer.defined.items():
        add(name, "defined", figures, answer.defined_labels.get(name), columns.get(name))
    for block, stage in answer.recourse.items():
        for name, means in stage.variables.items():
            axes = stage.labels.get(name), stage.column_labels.get(name)
            add(f"{block}.{name}", "recourse", means, *axes, stage.tail_variables.get(name))
    return found


class Path(BaseModel):
    """How one variable changes along a sweep."""

    name: str
    values: list[float] = Field(description="Of the parameter, at the solved points, rising")
    series: list[tuple[str, list[float]]] = Field(description="The elements that matter most")
    stacked: bool = Field(description="They are shares of a fixed total, and the last is the rest")
    left_out: int


def paths_of(frontier: Frontier) -> list[Path]:
    points = sorted(frontier.points, key=lambda point: point.value)
    solved = [(p.value, p.result) for p in points if p.result and p.status in SOLVED]
    by_name = dict[str, dict[str, list[float]]]()
    for _, result in solved:
        for name, label, value in decisions(result).rows:
            by_name.setdefault(name, {}).setdefault(element_name(name, label), []).append(value)
    return [_path(name, [value for value, _ in solved], each) for name, each in by_name.items()]


def _path(name: str, values: list[float], elements: dict[str, list[float]]) -> Path:
    """Shares are ranked by size, and others by how much they change."""
    series = [(label, each) for label, each in elements.items() if len(each) == len(values)]
    totals = [sum(each) for each in zip(*(own for _, own in series), strict=True)]
    shares = len(series) > 1 and all(min(own) >= 0 for _, own in series)
    stacked = shares and max(totals) - min(totals) < FIXED_TOTAL * max(totals)
    series = [each for each in series if any(each[1])] or series[:1]
    series.sort(key=lambda each: -(max(each[1]) if stacked else max(each[1]) - min(each[1])))
    shown, rest = series[:SERIES], series[SERIES:]
    if stacked and rest:
        sums = [sum(each) for each in zip(*(own for _, own in rest), strict=True)]
        shown, rest = [*shown, (f"{len(rest):,} more", sums)], []
    return Path(name=name, values=values, series=shown, stacked=stacked, left_out=len(rest))
