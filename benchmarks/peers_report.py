"""The runs of `benchmarks.peers` as a Markdown table and as a plot."""

from collections.abc import Iterable
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from benchmarks.serving import Json

NAMES = {
    "highs": "CVXPY, HiGHS",
    "clarabel": "CVXPY, Clarabel",
    "cvqp": "CVQP, defaults",
    "cvqp-tight": "CVQP, abstol 1e-6, reltol 1e-4",
    "skfolio": "skfolio",
}
HEADER = (
    "Instance",
    "Solver",
    "Seconds",
    "÷ Tailbound's",
    "Status",
    "Certified gap",
    "Objective error",
    "Constraint violation",
    "Bounds violation",
    "Cold start, s",
)
LEGEND = """
Medians over the seeds. Gap and error are shares of the objective. The error is measured from the
reference, the point with the least certified gap (or the best, if none has one).
A negative error with a violation means that a
point gained by breaking a limit. Violations are shares of the limit and of the budget. Cold start
is the service's start with a first job, plus the upload."""
PLOTTED = "Factor(S, 100)"


def name_of(solver: str) -> str:
    return NAMES.get(solver) or solver.replace("tailbound ", "Tailbound, ").replace("e-0", "e-")


def by(key: str, runs: Iterable[Json]) -> dict[str, list[Json]]:
    groups: dict[str, list[Json]] = {}
    for run in runs:
        groups.setdefault(run[key], []).append(run)
    return groups


def relative_gap(run: Json) -> float | None:
    return None if run.get("gap") is None else float(run["gap"] / abs(run["objective"]))


def reference_of(runs: list[Json]) -> Json:
    """The best certified point of one seed, or else the best that breaks nothing."""
    sound = [run for run in runs if run.get("violation", 1) + run.get("outside", 1) < 1e-3]
    if certified := [run for run in sound if run.get("gap") is not None]:
        return min(certified, key=lambda run: max(relative_gap(run) or 0, run["violation"]))
    return min(sound, key=lambda run: run["sense"] * run["objective"], default={})


def error_of(run: Json, reference: Json) -> float | None:
    if "objective" not in run or not reference:
        return None
    best = reference["objective"]
    return float(run["sense"] * (run["objective"] - best) / abs(best))


def middle(figures: Iterable[float | None]) -> str:
    known = [figure for figure in figures if figure is not None]
    if not known:
        return ""
    return (
        "0"
        if abs(median(known)) < 1e-12
        else f"{median(known):.1e}".replace("e-0", "e-").replace("e+0", "e")
    )


def seconds_of(runs: list[Json]) -> float:
    return float(median(run["seconds"] or float("nan") for run in runs))


def is_capped(runs: list[Json]) -> bool:
    return any(run["status"] == "capped" for run in runs)


def did_its_task(run: Json) -> bool:
    """A row that is named for its seconds has no tolerance to certify."""
    return bool(run["status"] == "optimal" or run["solver"].endswith(" s"))


def row(runs: list[Json], references: dict[str, Json], ours: float | None) -> list[str]:
    first, seconds = runs[0], seconds_of(runs)
    over = ">" if is_capped(runs) else ""
    errors = middle(error_of(run, references[run["seed"]]) for run in runs)
    cold = "start" in first and first["start"] + median(run["upload"] for run in runs)
    return [
        name_of(first["solver"]),
        f"{over}{seconds:.3g}",
        f"{over}{seconds / ours:,.1f}" if ours and first["solver"] in NAMES else "",
        ", ".join(by("status", runs)),
        middle(map(relative_gap, runs)),
        errors if any(run is not references[run["seed"]] for run in runs) else "the reference",
        middle(run.get("violation") for run in runs),
        middle(run.get("outside") for run in runs),
        f"{cold:.1f}" if cold else "",
    ]


def rows_of(runs: list[Json]) -> list[list[str]]:
    """One instance. Ratios are to its first Tailbound row, unless that fell short."""
    references = {seed: reference_of(group) for seed, group in by("seed", runs).items()}
    solvers = by("solver", sorted(runs, key=lambda run: run["solver"] in NAMES))
    solvers.pop("reference", None)
    first = next((group for name, group in solvers.items() if name not in NAMES), [])
    ours = seconds_of(first) if first and all(map(did_its_task, first)) else None
    title = runs[0]["family"].replace("(S", f"({runs[0]['scenarios']:,}")
    gap = middle(relative_gap(reference) for reference in references.values())
    notes = iter([f"**{title}**", f"reference {'within ' + gap if gap else 'not certified'}"])
    return [[next(notes, ""), *row(group, references, ours)] for group in solvers.values()]


def markdown(cases: list[list[Json]]) -> str:
    rows = [HEADER, ["---"] * len(HEADER), *(row for runs in cases for row in rows_of(runs))]
    return "\n".join([*("| " + " | ".join(cells) + " |" for cells in rows), LEGEND])


def plot(runs: list[Json], path: Path) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    family = (run for run in runs if run["family"] == PLOTTED and run["solver"] != "reference")
    for solver, group in by("solver", family).items():
        sizes = sorted(by("scenarios", group).items())
        if len(sizes) < 2:
            continue
        points = [(size, seconds_of(repeats)) for size, repeats in sizes]
        axes.loglog(*zip(*points, strict=True), "o-", label=name_of(solver))
        for (size, seconds), (_, repeats) in zip(points, sizes, strict=True):
            if is_capped(repeats):
                axes.annotate("stopped ", (float(size), seconds), ha="right", va="bottom")
    axes.set(xlabel="Scenarios", ylabel="Seconds", title="A portfolio of 100 assets")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)
