"""Plotly figures. Plotly reads tags in its text, so names and labels are escaped."""

from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from tailbound.display import records
from tailbound.display.report import number
from tailbound.errors import shorten
from tailbound.frontier import SOLVED, Frontier
from tailbound.results import Histogram, Plan, Result, RiskTerm

BLUE, AMBER, RED = "#2f6fb3", "#d98e04", "#c0392b"
PANELS = 4  # of each kind
BARS = 40
CURVES = 10


def _text(text: str) -> str:
    return escape(shorten(text, 70), quote=False)


def _add_decisions(figure: Any, panel: int, rows: list[tuple[Any, ...]]) -> None:
    if len(rows) > BARS:
        rows = sorted(rows, key=lambda row: -abs(row[2]))[:BARS]
    places, labels = list(range(len(rows))), [_text(label or name) for name, label, _ in rows]
    values = [row[2] for row in rows]
    figure.add_bar(
        x=places,
        y=values,
        hovertext=labels,
        hoverinfo="y+text",
        marker_color=BLUE,
        row=panel,
        col=1,
    )
    figure.update_xaxes(tickvals=places, ticktext=labels, row=panel, col=1)


def _add_losses(figure: Any, panel: int, term: RiskTerm, histogram: Histogram) -> None:
    edges = np.array(histogram.edges)
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    figure.add_bar(
        x=middles, y=histogram.probabilities, width=widths, marker_color=BLUE, row=panel, col=1
    )
    height = 1.2 * max(histogram.probabilities)  # room for the marks' names
    figure.update_yaxes(title_text="probability", range=[0, height], row=panel, col=1)
    marks = (("VaR", term.var, AMBER, "top left"), ("CVaR", term.cvar, RED, "top right"))
    for name, value, colour, place in marks:
        if isinstance(value, float):
            note = {"annotation_text": f"{name} {number(value, 4)}", "annotation_position": place}
            figure.add_vline(value, line_color=colour, row=panel, col=1, **note)


def _result(result: Result) -> Any:
    groups: dict[str, list[tuple[Any, ...]]] = {}
    for row in records.decisions(result).rows:
        groups.setdefault(row[0] if row[1] else "scalars", []).append(row)
    groups = dict(list(groups.items())[:PANELS])
    terms = [(t, t.histogram) for t in result.risk_terms if t.histogram and t.cvar is not None]
    terms = terms[:PANELS]
    titles = [
        f"Decisions: {name}" + (f" (the largest {BARS})" if len(rows) > BARS else "")
        for name, rows in groups.items()
    ] + [f"Loss in {term.expression}" for term, _ in terms]
    figure = make_subplots(rows=len(titles), subplot_titles=[_text(title) for title in titles])
    for panel, rows in enumerate(groups.values(), 1):
        _add_decisions(figure, panel, rows)
    for panel, (term, histogram) in enumerate(terms, len(groups) + 1):
        _add_losses(figure, panel, term, histogram)
    title = None if result.status in SOLVED else f"{result.status}: not a certified answer"
    return figure.update_layout(height=100 + 280 * len(titles), showlegend=False, title_text=title)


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
    figure = go.Figure()
    figure.add_scatter(
        x=[point.value for point in points],
        y=[point.objective for point in points],
        mode="lines+markers",
        line_color=BLUE,
    )
    for point in points:
        if point.objective is None:
            note = {"annotation_text": _text(point.status), "annotation_textangle": -90}
            figure.add_vline(point.value, line_color=RED, line_dash="dot", **note)
    return figure.update_layout(xaxis_title=_text(frontier.parameter), yaxis_title="objective")


def figure_of(answer: object) -> Any:
    draw: dict[type, Any] = {Result: _result, Plan: _plan, Frontier: _frontier}
    return draw[type(answer)](answer).update_layout(template="plotly_white")
