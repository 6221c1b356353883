"""What a reader is shown, in plain strings. The terminal and HTML only lay it out."""

import math
from itertools import groupby
from typing import Any

from tailbound.display import records
from tailbound.display.arrays import arrays_of
from tailbound.display.layout import Report, Section, duration, leading, note_on, number
from tailbound.display.noise import without_noise
from tailbound.frontier import SOLVED, Frontier
from tailbound.results import Estimate, Evaluation, Plan, Result

ROWS = 30  # in one table, on a screen
LONG_RUN = 12  # rows of one constraint; with more, it comes after the others
NAMED_FAILURES = 5
FRONTIER_DECISIONS = 4
WORST_CASE = (
    "This is the paper's worst-case schedule, which runs only with method: planned. By default a "
    "solve stops as soon as it can certify its answer."
)


def _decisions(result: Result, most: int | None) -> Section:
    """The scalars and the largest elements; of a schedule, the first."""
    rows = records.decisions(result).rows
    schedules = {each.name for each in arrays_of(result) if each.kind == "schedule"}
    places = [at for _, own in groupby(rows, lambda row: row[0]) for at, _ in enumerate(own)]
    ranked = sorted(range(len(rows)), key=lambda at: -abs(rows[at][2]))
    ranks = {rows[at]: rank for rank, at in enumerate(ranked)}
    ranks |= {
        r: at * len(schedules) for r, at in zip(rows, places, strict=True) if r[0] in schedules
    }
    shown = leading(rows, most, key=lambda row: (not row[1], -ranks[row]))
    title = "Decisions" if result.status in SOLVED else "Point reached (not a certified answer)"
    note = note_on(shown, rows, "leading" if schedules else "largest")
    return Section(title, ["variable", "label", "value"], shown, note)


def _in_reading_order(answer: Result | Evaluation) -> tuple[Any, int]:
    """With risk constraints first and long runs last; and the rows before those."""
    sizes = {
        name: sum(1 for _ in records.elements(c.value)) for name, c in answer.constraints.items()
    }

    def place(name: str) -> int:
        return (
            0 if answer.constraints[name].exceedance is not None else 1 + (sizes[name] > LONG_RUN)
        )

    ordered = {name: answer.constraints[name] for name in sorted(sizes, key=place)}
    count = sum(size for name, size in sizes.items() if place(name) < 2 and size <= LONG_RUN)
    return answer.model_copy(update={"constraints": ordered}), count


def _constraints(result: Result, most: int | None) -> Section:
    result, count = _in_reading_order(result)
    rows = [(*row[:4], row[5]) for row in records.by_label(records.constraints(result)).rows]
    urgency, first = ["slack", "unknown", "binding", "not proved", "violated"], {*rows[:count]}

    def rank(row: Any) -> tuple[Any, ...]:
        state = urgency.index(row[1])
        return state > 2, row in first, state, row[4] or 0, row[2] or 0

    shown = leading(rows, most, key=rank)
    header = ["constraint", "state", "violation", "at most", "shadow price"]
    return Section("Constraints", header, shown, note_on(shown, rows, "tightest"))


def _defined(answer: Result | Evaluation, most: int | None) -> Section:
    rows = records.defined(answer).rows
    shown = leading(rows, most, key=lambda row: not row[1])
    return Section("Defined", ["name", "label", "value"], shown, note_on(shown, rows, "leading"))


def _second_stage(answer: Result | Evaluation, most: int | None) -> Section:
    rows = records.recourse(answer).rows
    shown = leading(rows, most, key=lambda row: (not row[1], abs(row[2] or 0)))
    tails = dict.fromkeys(f"{100 * (1 - each.level):.6g}%" for each in answer.recourse.values())
    note = f"The tail is the worst {' or '.join(tails)} of its value. "
    note += note_on(shown, rows, "largest")
    return Section("Second stage", ["name", "label", "mean", "in the tail"], shown, note.strip())


def _risk_terms(answer: Result | Evaluation, most: int | None) -> Section:
    """A result stored by the first release has no `value`."""
    rows = [
        (name, next((each for each in (value, cvar) if each is not None), mean), *error, var, mean)
        for name, cvar, var, mean, value, *error in records.risk_terms(answer).rows
    ]
    shown = leading(rows, most, key=lambda row: not row[0].endswith("]"))
    header = ["term", "value", *["standard error"] * isinstance(answer, Evaluation), "VaR", "mean"]
    return Section("Risk", header, shown, note_on(shown, rows, "leading"))


def _held_out(result: Result, most: int | None) -> Section:
    rows = records.beside_holdout(result, result.holdout).rows if result.holdout else []
    shown = leading(rows, most, key=lambda row: (not row[0].endswith("]"), "fails" in row[1]))
    header = ["figure", "state", "fitted", "held out", "standard error"]
    return Section("Held out", header, shown, note_on(shown, rows, "leading"))


def _with_error(estimate: Estimate) -> str:
    error = estimate.standard_error
    known = (
        "no standard error can be given" if error is None else f"standard error {number(error, 3)}"
    )
    return f"{number(estimate.value, 7)} ({known})"


def _basis(evaluation: Evaluation) -> str:
    nouns = {"table": "row", "outcomes": "joint outcome", "samples": "fresh sample"}
    return f"{evaluation.count:,} {nouns[evaluation.basis]}{'s' * (evaluation.count != 1)}"


def _failures(evaluation: Evaluation, where: str) -> list[str]:
    """A sentence for each of the limits that fail by the most standard errors."""
    failing = [row for row in records.evaluated_constraints(evaluation).rows if "fails" in row[1]]
    found = []
    for name, state, value, error, *_ in leading(
        failing, NAMED_FAILURES, key=lambda row: row[2] / row[3] if row[3] else math.inf
    ):
        size = f" That is {number(value / error, 2)} standard errors" if error else ""
        chance = size and (", which may be chance." if state != "fails" else ".")
        found.append(f"The limit {name} fails {where}, by {number(value, 3)}.{size}{chance}")
    rest = len(failing) - len(found)
    return found + [f"{rest:,} more rows of constraints fail {where}."] * bool(rest)


def _evaluation(evaluation: Evaluation, most: int | None) -> Report:
    rows = records.evaluated_constraints(_in_reading_order(evaluation)[0]).rows
    rows = [(*row[:4], row[5]) for row in rows]
    shown = leading(rows, most, key=lambda row: (row[1] != "holds", row[3] != 0))
    header = ["constraint", "state", "violation", "standard error", "share exceeded"]
    sections = [Section("Constraints", header, shown, note_on(shown, rows, "leading"))]
    sections += [part(evaluation, most) for part in (_defined, _second_stage, _risk_terms)]
    good = all(each.holds for each in evaluation.constraints.values())
    good &= not evaluation.no_recourse
    verdict = "Every limit holds." if good else "Not every limit holds."
    facts = {"Objective": _with_error(evaluation.objective), "Sense": evaluation.sense}
    warnings = evaluation.warnings + _failures(evaluation, "here")
    title = f"evaluated on {_basis(evaluation)}"
    return Report(title, good, verdict if rows else "", facts, sections, warnings)


def _result_facts(result: Result) -> dict[str, str]:
    objective, certificate = result.objective, result.certificate
    facts = {"Objective": f"{number(objective.value, 7)} ({result.sense})"}
    if objective.bound is not None:
        side = "least" if result.sense == "minimize" else "most"
        facts["Optimum"] = f"at {side} {number(objective.bound, 7)}"
    if objective.gap is not None:
        facts["Gap"] = f"{number(objective.gap, 3)} (tolerance {number(objective.tolerance, 3)})"
    if result.holdout:
        facts["Held out"] = f"{_with_error(result.holdout.objective)}, on {_basis(result.holdout)}"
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
    parts = (_decisions, _constraints, _held_out, _defined, _second_stage, _risk_terms)
    sections = [part(result, most) for part in parts]
    good, facts = result.status in SOLVED, _result_facts(result)
    warnings = result.warnings + _holdout_notes(result)
    return Report(result.status, good, result.message, facts, sections, warnings)


def _holdout_notes(result: Result) -> list[str]:
    held = result.holdout
    return held.warnings + _failures(held, "on the held-out rows") if held else []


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
    shown = leading(bounds, most, key=lambda row: row[2])
    header = ["error", "threshold", "chance at most", "chains needed"]
    sections = [
        Section("Constants", ["constant", "value", "basis"], constants),
        Section(
            "Chance of reaching a threshold", header, shown, note_on(shown, bounds, "likeliest")
        ),
    ]
    title = f"plan for a tolerance of {number(plan.tolerance, 4)}"
    return Report(title, True, WORST_CASE, facts, sections, plan.warnings)


def _frontier(frontier: Frontier, most: int | None) -> Report:
    table, points = records.frontier_records(frontier), frontier.points
    header, note = [frontier.parameter, *list(table.columns)[1:]], ""
    fixed = 6 if any(point.result and point.result.holdout for point in points) else 3
    if len(header) > fixed + (FRONTIER_DECISIONS if most else ROWS):
        header, note = header[:fixed], "Each point's decisions are in the frame and the CSV file."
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
    match answer := without_noise(answer):
        case Result():
            return _result(answer, most)
        case Evaluation():
            return _evaluation(answer, most)
        case Plan():
            return _plan(answer, most)
        case Frontier():
            return _frontier(answer, most)
    raise TypeError(f"a {type(answer).__name__} has no report")
