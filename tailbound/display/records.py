"""Answers as flat tables of unrounded figures, for frames and files."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from tailbound.errors import invalid
from tailbound.frontier import SOLVED, Frontier, Point
from tailbound.results import Evaluation, Plan, Result, TailBound


@dataclass(frozen=True)
class Records:
    columns: dict[str, type]
    rows: list[tuple[Any, ...]]


Place = tuple[int, ...]
Parts = dict[str, Callable[[Any], Records]]
NOISE_ERRORS = 2  # a violation of fewer standard errors may be chance


def elements(*figures: Any) -> Iterator[tuple[Any, ...]]:
    """The place (empty for a scalar) and each figure, element by element."""
    size = next((len(figure) for figure in figures if isinstance(figure, list)), None)
    if size is None:
        yield ((), *figures)
    for index in range(size or 0):
        inner = (each[index] if isinstance(each, list) else each for each in figures)
        for place, *rest in elements(*inner):
            yield ((index, *place), *rest)


def label_at(place: Place, rows: list[str] | None = None, columns: list[str] | None = None) -> str:
    axes = zip((rows, columns), place, strict=False)
    return ", ".join(labels[index] if labels else str(index) for labels, index in axes)


def element_name(name: str, label: object) -> str:
    return name if label in (None, "") else f"{name}[{label}]"


def decisions(result: Result) -> Records:
    rows = [
        (name, label_at(place, result.labels.get(name), result.column_labels.get(name)), value)
        for name, values in result.variables.items()
        for place, value in elements(values)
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
            element_name(name, label_at(place)),
            _state(solved and bool(row[3]), *row[:3]),
            *row,
            label_at(place, constraint.labels, constraint.column_labels),
        )
        for name, constraint in result.constraints.items()
        for place, *row in elements(*(getattr(constraint, figure) for figure in figures))
    ]
    columns: dict[str, type] = {"constraint": str, "state": str}
    return Records(columns | dict.fromkeys(figures, float) | {"label": str}, rows)


def by_label(table: Records) -> Records:
    """Constraints, each named by its label where a frame has its number."""
    rows = [
        (element_name(name.rpartition("[")[0], label) if label else name, *figures)
        for name, *figures, label in table.rows
    ]
    return Records(dict(list(table.columns.items())[:-1]), rows)


def _verdict(value: float | None, error: float | None, tolerance: float | None) -> str:
    if value is None or tolerance is None:
        return "unknown"
    if value <= tolerance:
        return "holds"
    return "fails within noise" if value <= NOISE_ERRORS * (error or 0) else "fails"


def evaluated_constraints(evaluation: Evaluation) -> Records:
    figures = ("value", "standard_error", "tolerance", "exceedance")
    rows = [
        (element_name(name, label), _verdict(*row[:3]), *row, label)
        for name, constraint in evaluation.constraints.items()
        for place, *row in elements(*(getattr(constraint, figure) for figure in figures))
        for label in [label_at(place, constraint.labels, constraint.column_labels)]
    ]
    columns: dict[str, type] = {"constraint": str, "state": str}
    return Records(columns | dict.fromkeys(figures, float) | {"label": str}, rows)


def defined(answer: Result | Evaluation) -> Records:
    labels, columns = answer.defined_labels, answer.column_labels
    rows = [
        (name, label_at(place, labels.get(name), columns.get(name)), value)
        for name, values in answer.defined.items()
        for place, value in elements(values)
    ]
    return Records({"name": str, "label": str, "value": float}, rows)


def recourse(answer: Result | Evaluation) -> Records:
    """Each block's value, and then its decisions."""
    rows: list[tuple[Any, ...]] = []
    for block, stage in answer.recourse.items():
        rows.append((block, "", stage.mean, stage.tail_mean))
        for name, means in stage.variables.items():
            labels = stage.labels.get(name), stage.column_labels.get(name)
            for place, *row in elements(means, stage.tail_variables.get(name)):
                rows.append((f"{block}.{name}", label_at(place, *labels), *row))
    return Records({"name": str, "label": str, "mean": float, "tail_mean": float}, rows)


def risk_terms(answer: Result | Evaluation) -> Records:
    figures = ["cvar", "var", "mean", "value", *["standard_error"] * isinstance(answer, Evaluation)]
    rows = [
        (element_name(term.expression, label_at(place)), *row)
        for term in answer.risk_terms
        for place, *row in elements(*(getattr(term, figure) for figure in figures))
    ]
    return Records({"expression": str} | dict.fromkeys(figures, float), rows)


def scenarios(evaluation: Evaluation) -> Records:
    columns = evaluation.scenarios
    kinds: dict[str, type] = {
        name: type(cells[0]) if cells and cells[0] is not None else float
        for name, cells in columns.items()
    }
    return Records(kinds, list(zip(*columns.values(), strict=True)))


def beside_holdout(result: Result, held: Evaluation) -> Records:
    """The objective, each constraint that depends on the rows, and each risk term."""
    objective = held.objective
    rows: list[tuple[Any, ...]] = [
        ("objective", "", result.objective.value, objective.value, objective.standard_error)
    ]
    fitted = {name: value for name, _, value, *_ in by_label(constraints(result)).rows}
    for name, state, value, error, *_ in evaluated_constraints(held).rows:
        if error != 0 or state != "holds":
            rows.append((f"violation of {name}", state, fitted.get(name), value, error))
    fitted = {name: value for name, *_, value in risk_terms(result).rows}
    for name, *_, value, error in risk_terms(held).rows:
        rows.append((name, "", fitted.get(name), value, error))
    figures: dict[str, type] = dict.fromkeys(("fitted", "held_out", "standard_error"), float)
    return Records({"figure": str, "state": str} | figures, rows)


SHARED_PARTS = {"defined": defined, "recourse": recourse, "risk_terms": risk_terms}
RESULT_PARTS: Parts = {"variables": decisions, "constraints": constraints, **SHARED_PARTS}
EVALUATION_PARTS: Parts = {
    "scenarios": scenarios,
    "constraints": evaluated_constraints,
    **SHARED_PARTS,
}


def parts_of(answer: Result | Evaluation) -> Parts:
    """The main one comes first."""
    return RESULT_PARTS if isinstance(answer, Result) else EVALUATION_PARTS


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
    held = any(point.result and point.result.holdout for point in frontier.points)
    columns |= {"held_out": float, "standard_error": float, "failing": str} if held else {}
    for variable, label, _ in widest:
        name = element_name(variable, label)
        while name in columns:
            name += "_"
        columns[name] = float
    rows = [
        (point.value, point.status, point.objective)
        + (_held_out(point) if held else ())
        + (tuple(row[2] for row in own) or (None,) * len(widest))
        for point, own in zip(frontier.points, chosen, strict=True)
    ]
    return Records(columns, rows)


def _held_out(point: Point) -> tuple[Any, ...]:
    if not (point.result and (held := point.result.holdout)):
        return None, None, ""
    failing = ", ".join(name for name, each in held.constraints.items() if not each.holds)
    return held.objective.value, held.objective.standard_error, failing


def stacked(frontier: Frontier, part: str) -> Records:
    """One part of each solved point's result, after the point's value."""
    columns: dict[str, type] = {"point": float}
    rows = []
    for point in frontier.points:
        if point.result and point.status in SOLVED:
            table = records_of(point.result, part)
            table = by_label(table) if part == "constraints" else table
            columns |= table.columns
            rows += [(point.value, *row) for row in table.rows]
    return Records(columns, rows)


def records_of(answer: object, part: str | None = None) -> Records:
    match answer:
        case Result() | Evaluation():
            parts = parts_of(answer)
            if part not in (None, *parts):
                raise invalid("part", f"Choose one of {', '.join(parts)}.")
            return parts[part or next(iter(parts))](answer)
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
