"""Plotly figures. Plotly reads tags in its text, so names and labels are escaped."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from tailbound.display import records
from tailbound.display.arrays import Drawn, arrays_of, paths_of
from tailbound.display.layout import number
from tailbound.display.noise import without_noise
from tailbound.errors import shorten
from tailbound.frontier import SOLVED, Frontier
from tailbound.results import Evaluation, Histogram, Plan, Result, RiskTerm

BLUE, AMBER, RED = "#2f6fb3", "#d98e04", "#c0392b"
PANELS = 4  # of each kind
UNSORTED_BARS, BARS = 12, 40
TICKS = 12
WRITTEN_CELLS = 150  # a larger heat map has colours alone
TITLES = {"variables": "Decisions", "defined": "Defined", "recourse": "Second stage"}
CURVES = 10


def _text(text: str) -> str:
    return escape(shorten(text, 70), quote=False)


def _ticks(labels: Sequence[str], most: int) -> dict[str, Any]:
    """For an axis of places, since labels may repeat or look like numbers."""
    places = range(0, len(labels), math.ceil(len(labels) / most))
    return {"tickvals": list(places), "ticktext": [labels[at] for at in places]}


def _labels(labels: list[str] | None, count: int) -> list[str]:
    return [_text(label) for label in labels or map(str, range(count))]


def _add_vector(figure: Any, panel: int, array: Drawn) -> None:
    means: Any = array.values
    order, labels = list(range(len(means))), _labels(array.labels, len(means))
    if array.kind == "bars" and len(order) > UNSORTED_BARS:
        order = sorted(order, key=lambda at: -abs(means[at] or 0))[:BARS]
    labels, places = [labels[at] for at in order], list(range(len(order)))
    series: Any = [("mean", means, BLUE), ("in the tail", array.tail_values, AMBER)]
    for name, values, colour in series[: 1 + (array.tail_values is not None)]:
        trace = {"x": places, "y": [values[at] for at in order], "name": name, "hovertext": labels}
        trace |= {"hoverinfo": "y+text", "showlegend": array.tail_values is not None}
        if array.kind == "schedule":
            line = {"shape": "hvh", "color": colour}
            figure.add_scatter(**trace, mode="lines", fill="tozeroy", line=line, row=panel, col=1)
        else:
            figure.add_bar(**trace, marker_color=colour, row=panel, col=1)
    figure.update_xaxes(**_ticks(labels, BARS if array.kind == "bars" else TICKS), row=panel, col=1)


def _add_matrix(figure: Any, panel: int, array: Drawn) -> None:
    cells = np.array(array.values, float)
    rows, columns = map(_labels, (array.labels, array.column_labels), cells.shape)
    low, high = figure.get_subplot(panel, 1).yaxis.domain
    signed = bool((cells < 0).any())
    figure.add_heatmap(
        z=array.values,
        colorscale=[AMBER, "white", BLUE][1 - signed :],
        **({"zmid": 0} if signed else {"zmin": 0}),
        colorbar={"y": (low + high) / 2, "len": high - low, "thickness": 12},
        texttemplate="%{z:.4~g}" if cells.size <= WRITTEN_CELLS else None,
        hoverinfo="x+y+z",
        row=panel,
        col=1,
    )
    figure.update_xaxes(**_ticks(columns, TICKS), showgrid=False, row=panel, col=1)
    figure.update_yaxes(
        **_ticks(rows, TICKS), showgrid=False, autorange="reversed", row=panel, col=1
    )


def _panels(answer: Result | Evaluation) -> Iterator[tuple[str, Drawn]]:
    """Scalar decisions share one."""
    arrays = arrays_of(answer)
    if numbers := [a for a in arrays if a.kind == "number" and a.part == "variables"]:
        names, values = [a.name for a in numbers], [a.values for a in numbers]
        together = {"name": "scalars", "kind": "bars", "values": values, "labels": names}
        arrays.insert(0, numbers[0].model_copy(update=together))
    for part, title in TITLES.items():
        for array in [a for a in arrays if a.part == part and a.kind != "number"][:PANELS]:
            cut = array.kind == "bars" and np.size(array.values) > BARS  # type: ignore[arg-type]
            yield f"{title}: {array.name}" + f" (the largest {BARS})" * cut, array


def _add_losses(figure: Any, panel: int, term: RiskTerm, histogram: Histogram) -> None:
    edges = np.array(histogram.edges)
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    figure.add_bar(
        x=middles,
        y=histogram.probabilities,
        width=widths,
        marker_color=BLUE,
        showlegend=False,
        row=panel,
        col=1,
    )
    height = 1.2 * max(histogram.probabilities)  # room for the marks' names
    figure.update_yaxes(title_text="probability", range=[0, height], row=panel, col=1)
    marks = (("VaR", term.var, AMBER, "top left"), ("CVaR", term.cvar, RED, "top right"))
    for name, value, colour, place in marks:
        if isinstance(value, float):
            note = {"annotation_text": f"{name} {number(value, 4)}", "annotation_position": place}
            figure.add_vline(value, line_color=colour, row=panel, col=1, **note)


def _result(answer: Result | Evaluation) -> Any:
    arrays = list(_panels(answer))
    terms = [(t, t.histogram) for t in answer.risk_terms if t.histogram]
    tails = [(term, histogram) for term, histogram in terms if term.cvar is not None]
    terms = (tails or terms * isinstance(answer, Evaluation))[:PANELS]
    titles = [title for title, _ in arrays] + [f"Loss in {term.expression}" for term, _ in terms]
    count = max(1, len(titles))
    figure = make_subplots(
        count, subplot_titles=list(map(_text, titles)), vertical_spacing=0.35 / count
    )
    for panel, (_, array) in enumerate(arrays, 1):
        (_add_matrix if array.kind == "matrix" else _add_vector)(figure, panel, array)
    for panel, (term, histogram) in enumerate(terms, len(arrays) + 1):
        _add_losses(figure, panel, term, histogram)
    if isinstance(answer, Result) and answer.status not in SOLVED:
        figure.update_layout(title_text=f"{answer.status}: not a certified answer")
    return figure.update_layout(height=100 + 280 * count, legend_orientation="h")


def _plan(plan: Plan) -> Any:
    bounds = sorted(records.tail_bounds(plan).items(), key=lambda item: item[1].rate)[:CURVES]
    needed = max([plan.chains, *(bound.chains_needed or 1 for _, bound in bounds)])
    chains = np.geomspace(1, 4 * float(needed), 200)
    figure = go.Figure()
    for name, bound in bounds:
        chance = np.exp(-bound.rate * chains)
        figure.add_scatter(x=chains, y=chance, name=_text(name), showlegend=True)
    figure.update_xaxes(type="log", title_text="chains (N)")
    return figure.update_yaxes(title_text="bound on the chance: exp(−rate · N)", range=[0, 1.02])


def _frontier(frontier: Frontier) -> Any:
    points = sorted(frontier.points, key=lambda point: point.value)
    values, paths = [point.value for point in points], paths_of(frontier)[:PANELS]
    titles = ["Objective", *(f"Decisions: {_text(each.name)}" for each in paths)]
    figure = make_subplots(len(titles), subplot_titles=titles, vertical_spacing=0.3 / len(titles))
    objectives = [point.objective for point in points]
    line = {"x": values, "mode": "lines+markers", "row": 1, "col": 1}
    figure.add_scatter(**line, y=objectives, name="fitted", line_color=BLUE, showlegend=False)
    held = [p.result and p.result.holdout and p.result.holdout.objective for p in points]
    if any(held):
        errors = {"array": [each and each.standard_error for each in held]}
        means = [each and each.value for each in held]
        figure.add_scatter(**line, y=means, error_y=errors, name="held out", line_color=AMBER)
    for point in points:
        if point.objective is None:
            note = {"annotation_text": _text(point.status), "annotation_textangle": -90}
            figure.add_vline(point.value, line_color=RED, line_dash="dot", row=1, col=1, **note)
    for panel, path in enumerate(paths, 2):
        for name, series in path.series:
            stack = {"stackgroup": str(panel), "line_width": 0.5} if path.stacked else {}
            figure.add_scatter(x=path.values, y=series, name=_text(name), **stack, row=panel, col=1)
    figure.update_xaxes(title_text=_text(frontier.parameter), matches="x")
    figure.update_yaxes(title_text="objective", row=1, col=1)
    return figure.update_layout(height=100 + 340 * len(titles))


def figure_of(answer: object) -> Any:
    draw: dict[type, Any] = {Result: _result, Evaluation: _result, Plan: _plan, Frontier: _frontier}
    return draw[type(answer)](without_noise(answer)).update_layout(template="plotly_white")
