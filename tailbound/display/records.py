"""Answers as flat tables of unrounded figures, for frames and CSV files."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from tailbound.errors import invalid
from tailbound.frontier import SOLVED, Frontier
from tailbound.results import Plan, Result, TailBound


@dataclass(frozen=True)
class Records:
    columns: dict[str, type]
    rows: list[tuple[Any, ...]]


Place = tuple[int, ...]


def _elements(*figures: Any) -> Iterator[tuple[Any, ...]]:
    """The place (empty for a scalar) and each figure, element by element."""
    size = next((len(figure) for figure in figures if isinstance(figure, list)), None)
    if size is None:
        yield ((), *figures)
    for index in range(size or 0):
        inner = (each[index] if isinstance(each, list) else each for each in figures)
        for place, *rest in _elements(*inner):
            yield ((index, *place), *rest)


def _label(place: Place, rows: list[str] | None = None, columns: list[str] | None = None) -> str:
    axes = zip((rows, columns), place, strict=False)
    return ", ".join(labels[index] if labels else str(index) for labels, index in axes)


def element_name(name: str, label: object) -> str:
    return name if label in (None, "") else f"{name}[{label}]"


def decisions(result: Result) -> Records:
    rows = [
        (name, _label(place, result.labels.get(name), result.column_labels.get(name)), value)
        for name, values in result.variables.items()
        for place, value in _elements(values)
    ]
    return Records({"variable": str, "label": str, "value": float}, rows)


def _state(priced: bool, value: float | None, upper: float | None, tolerance: float | None) -> str:
    if value is None or tolerance is None:
        return "unknown"
    if value > tolerance:
        return "violated"
    if upper is None or upper > tolerance:
        return "not proved"
    return "binding" if priced or value >= -tolerance else "slack"


def constraints(result: Result) -> Records:
    figures = ("value", "upper", "tolerance", "multiplier", "exceedance")
    solved = result.status == "optimal" and result.certificate.kind == "exact"
    rows = [
        (
            element_name(name, _label(place)),
            _state(solved and bool(row[3]), *row[:3]),
            *row,
            _label(place, constraint.labels, constraint.column_labels),
        )
        for name, constraint in result.constraints.items()
        for place, *row in _elements(*(getattr(constraint, figure) for figure in figures))
    ]
    columns: dict[str, type] = {"constraint": str, "state": str}
    return Records(columns | dict.fromkeys(figures, float) | {"label": str}, rows)


def defined(result: Result) -> Records:
    rows = [
        (
            name,
            _label(place, result.defined_labels.get(name), result.column_labels.get(name)),
            value,
        )
        for name, values in result.defined.items()
        for place, value in _elements(values)
    ]
    return Records({"name": str, "label": str, "value": float}, rows)


def risk_terms(result: Result) -> Records:
    rows = [
        (element_name(term.expression, _label(place)), *row)
        for term in result.risk_terms
        for place, *row in _elements(term.cvar, term.var, term.mean, term.value)
    ]
    return Records(
        {"expression": str, "cvar": float, "var": float, "mean": float, "value": float}, rows
    )


def result_records(result: Result, part: str) -> Records:
    parts = {
        "variables": decisions,
        "constraints": constraints,
        "risk_terms": risk_terms,
        "defined": defined,
    }
    if part not in parts:
        raise invalid("part", f"Choose one of {', '.join(parts)}.")
    return parts[part](result)


def tail_bounds(plan: Plan) -> dict[str, TailBound]:
    named = {f"violation of {name}": bound for name, bound in plan.violation.items()}
    others = {"summed violation": plan.summed_violation, "suboptimality": plan.suboptimality}
    return named | {name: bound for name, bound in others.items() if bound is not None}


def plan_records(plan: Plan) -> Records:
    figures = ("threshold", "probability", "rate", "chains_needed")
    rows = [
        (name, *(getattr(bound, figure) for figure in figures), bound.basis)
        for name, bound in tail_bounds(plan).items()
    ]
    return Records({"error": str} | dict.fromkeys(figures, float) | {"basis": str}, rows)


def frontier_records(frontier: Frontier) -> Records:
    """Only solved points show their decisions: another's may break the constraints."""
    chosen = [
        decisions(point.result).rows if point.result and point.status in SOLVED else []
        for point in frontier.points
    ]
    widest = max(chosen, key=len, default=[])
    columns: dict[str, type] = {"value": float, "status": str, "objective": float}
    for variable, label, _ in widest:
        name = element_name(variable, label)
        while name in columns:
            name += "_"
        columns[name] = float
    rows = [
        (point.value, point.status, point.objective)
        + (tuple(row[2] for row in own) or (None,) * len(widest))
        for point, own in zip(frontier.points, chosen, strict=True)
    ]
    return Records(columns, rows)


def records_of(answer: object, part: str = "variables") -> Records:
    match answer:
        case Result():
            return result_records(answer, part)
        case Plan():
            return plan_records(answer)
        case Frontier():
            return frontier_records(answer)
    raise TypeError(f"a {type(answer).__name__} has no records")


def to_frame(records: Records) -> Any:
    if find_spec("pandas") is not None:
        import pandas as pd

        numbers = {name: kind for name, kind in records.columns.items() if kind is float}
        return pd.DataFrame(records.rows, columns=list(records.columns)).astype(numbers)
    import polars as pl

    return pl.DataFrame(records.rows, records.columns, orient="row", strict=False)
