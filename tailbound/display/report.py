"""What a reader is shown, in plain strings. The terminal and HTML only lay it out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from tailbound.display import records
from tailbound.frontier import SOLVED, Frontier
from tailbound.results import Plan, Result

ROWS = 30  # in one table, on a screen
ROUNDING = 1e-14  # an element this small beside its vector's largest is shown as 0
FRONTIER_DECISIONS = 4


@dataclass(frozen=True)
class Section:
    title: str
    header: list[str]
    rows: list[tuple[Any, ...]]  # text stands to the left, and numbers to the right
    note: str = ""

    def numeric(self, column: int) -> bool:
        return not any(isinstance(row[column], str) for row in self.rows)


@dataclass(frozen=True)
class Report:
    title: str
    good: bool
    message: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def number(value: float | None, digits: int = 6) -> str:
    if value is None:
        return "–"
    if isinstance(value, int) and abs(value) < 10**18:
        return f"{value:,}"
    if 10**digits - 1 < abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def cell(value: str | float | None) -> str:
    return value if isinstance(value, str) else number(value)


def duration(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{number(seconds / length, 3)} {unit}"
    return f"{number(seconds, 3)} s"


def _leading(rows: list[Any], most: int | None, key: Callable[[Any], Any]) -> list[Any]:
    """The `most` rows with the greatest keys, in their own order."""
    ranked = sorted(range(len(rows)), key=lambda index: key(rows[index]), reverse=True)
    return [rows[index] for index in sorted(ranked[:most])]


def _note(shown: list[Any], rows: list[Any], which: str) -> str:
    return f"The {which} {len(shown)} of {len(rows):,}." if len(shown) < len(rows) else ""


def _without_noise(rows: list[Any]) -> list[Any]:
    """Of rows of a name, a label and a value."""
    noise: dict[str, float] = {}
    for name, _, value in rows:
        noise[name] = max(noise.get(name, 0), ROUNDING * abs(value or 0))
    return [
        (name, label, 0.0 if value and abs(value) < noise[name] else value)
        for name, label, value in rows
    ]


def _decisions(result: Result, most: int | None) -> Section:
    rows = _without_noise(records.decisions(result).rows)
    shown = _leading(rows, most, key=lambda row: abs(row[2]))
    title = "Decisions" if result.status in SOLVED else "Point reached (not a certified answer)"
    return Section(title, ["variable", "label", "value"], shown, _note(shown, rows, "largest"))


def _constraints(result: Result, most: int | None) -> Section:
    rows = [
        (
            records.element_name(name.rpartition("[")[0], label) if label else name,
            state,
            value,
            upper,
            multiplier,
        )
        for name, state, value, upper, _, multiplier, _, label in records.constraints(result).rows
    ]
    urgency = ["slack", "unknown", "binding", "not proved", "violated"]
    shown = _leading(rows, most, key=lambda row: (urgency.index(row[1]), row[4] or 0, row[2] or 0))
    header = ["constraint", "state", "violation", "at most", "shadow price"]
    return Section("Constraints", header, shown, _note(shown, rows, "tightest"))


def _defined(result: Result, most: int | None) -> Section:
    rows = _without_noise(records.defined(result).rows)
    shown = _leading(rows, most, key=lambda row: not row[1])
    return Section("Defined", ["name", "label", "value"], shown, _note(shown, rows, "leading"))


def _risk_terms(result: Result, most: int | None) -> Section:
    """A result stored by the first release has no `value`."""
    rows = [
        (name, next((each for each in (value, cvar) if each is not None), mean), var, mean)
        for name, cvar, var, mean, value in records.risk_terms(result).rows
    ]
    shown = _leading(rows, most, key=lambda row: not row[0].endswith("]"))
    return Section("Risk", ["term", "value", "VaR", "mean"], shown, _note(shown, rows, "leading"))


def _result_facts(result: Result) -> dict[str, str]:
    objective, certificate = result.objective, result.certificate
    facts = {"Objective": f"{number(objective.value, 7)} ({result.sense})"}
    if objective.bound is not None:
        side = "least" if result.sense == "minimize" else "most"
        facts["Optimum"] = f"at {side} {number(objective.bound, 7)}"
    if objective.gap is not None:
        facts["Gap"] = f"{number(objective.gap, 3)} (tolerance {number(objective.tolerance, 3)})"
    if result.conflict:
        facts["In conflict"] = ", ".join(result.conflict)
    facts["Certificate"] = "exact"
    if certificate.samples > 1:
        facts["Certificate"] += f", over {certificate.samples:,} scenarios"
    if certificate.kind == "statistical":
        facts["Certificate"] = (
            f"statistical, at {100 * certificate.confidence:.10g}% confidence, "
            f"from {certificate.samples:,} fresh samples"
        )
    if result.plan and result.options.get("method") == "planned":
        facts["Steps"] = _steps(result.plan)
    return facts | {"Time": duration(result.timing.total)}


def _result(result: Result, most: int | None) -> Report:
    sections = [part(result, most) for part in (_decisions, _constraints, _defined, _risk_terms)]
    good, facts = result.status in SOLVED, _result_facts(result)
    return Report(result.status, good, result.message, facts, sections, result.warnings)


def _steps(plan: Plan) -> str:
    chains = "1 chain" if plan.chains == 1 else f"each of {plan.chains:,} chains"
    return f"{number(plan.iterations)} of size {number(plan.step_size, 4)}, in {chains}"


def _plan(plan: Plan, most: int | None) -> Report:
    error = plan.expected_error
    facts = {
        "Steps (K)": _steps(plan),
        "Step scale (γ)": number(plan.gamma),
        "Expected error": "no guarantee" if error is None else f"at most {number(error, 4)}",
        "Samples": number(plan.samples),
        "Estimated time": duration(plan.estimated_seconds),
        "P₁, P₂, P₃": ", ".join(number(value) for value in (plan.P1, plan.P2, plan.P3)),
    }
    constants = []
    for name, value in plan.constants:
        if value != []:
            several = isinstance(value, list) and len(value) > 1
            largest = max(value) if isinstance(value, list) else value
            constants.append((name + " (largest)" * several, largest, plan.basis.get(name, "")))
    bounds = [(*row[:3], row[4]) for row in records.plan_records(plan).rows]
    shown = _leading(bounds, most, key=lambda row: row[2])
    header = ["error", "threshold", "chance at most", "chains needed"]
    sections = [
        Section("Constants", ["constant", "value", "basis"], constants),
        Section("Chance of reaching a threshold", header, shown, _note(shown, bounds, "likeliest")),
    ]
    title = f"plan for a tolerance of {number(plan.tolerance, 4)}"
    return Report(title, True, "", facts, sections, plan.warnings)


def _frontier(frontier: Frontier, most: int | None) -> Report:
    table, points = records.frontier_records(frontier), frontier.points
    header, note = [frontier.parameter, *list(table.columns)[1:]], ""
    if len(header) > 3 + (FRONTIER_DECISIONS if most else ROWS):
        header, note = header[:3], "Each point's decisions are in the frame and the CSV file."
    rows = [row[: len(header)] for row in table.rows]
    unsolved = [point for point in points if point.status not in SOLVED]
    tried = [point for point in unsolved if point.result or point.status == "failed"]
    warnings = [f"{frontier.parameter} = {number(p.value)}. {p.message}" for p in tried[:most]]
    warnings += dict.fromkeys(w for point in points if point.result for w in point.result.warnings)
    return Report(
        f"sweep of {frontier.parameter}",
        not unsolved,
        f"{len(points) - len(unsolved)} of {len(points)} points are solved.",
        sections=[Section("Points", header, rows, note)],
        warnings=warnings,
    )


def report_of(answer: object, most: int | None = ROWS) -> Report:
    """With `most`, a long table shows only the rows that matter most."""
    match answer:
        case Result():
            return _result(answer, most)
        case Plan():
            return _plan(answer, most)
        case Frontier():
            return _frontier(answer, most)
    raise TypeError(f"a {type(answer).__name__} has no report")
