"""Solve a problem document in this process, with the library alone."""

from tailbound.driver.loop import run
from tailbound.execution.observer import Observer
from tailbound.execution.pool import LocalPool
from tailbound.planning.plan import admit
from tailbound.problem.build import build_problem
from tailbound.problem.document import parse_spec

PAPER = {
    "variables": {"x": {"lower": -0.5, "upper": 0.5}},
    "random": {"w": {"distribution": "beta", "a": 2, "b": 2, "scale": 1 / 3}},
    "minimize": "cvar(0.5 * (x - w - 0.5)**2, 0.3)",
    "subject_to": {"cap": "cvar(x + w, 0.2) <= 0"},
}


def build(document, table=None, **options):
    document = document | {"options": document.get("options", {}) | options}
    return build_problem(parse_spec(document), table)


def solve(document, table=None, workers=2, observer=None, checkpoint=None, earlier=None, **options):
    problem = build(document, table, **options)
    with LocalPool(workers) as pool:
        watch = observer or Observer()
        return run(problem, admit(problem), pool, watch, checkpoint=checkpoint, warm_start=earlier)
