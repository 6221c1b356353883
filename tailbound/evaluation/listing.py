"""The table with a row for each scenario."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from tailbound.evaluation.cases import TABLE, Cases
from tailbound.evaluation.figures import figures_of, labels_of
from tailbound.evaluation.terms import Terms
from tailbound.problem.expressions.node import Node, Random, in_order
from tailbound.problem.functions import Definition
from tailbound.problem.model import Term, Trial
from tailbound.problem.sources import Law

MOST_DRAWN = 32  # values of a source that is shown beside the figures which it causes


def scenario_columns(
    terms: Terms, shown: list[Term], cases: Cases, rows: int | None, most_cells: int
) -> dict[str, Any]:
    """Of the first `rows` scenarios, or of as many as fit."""
    trial, listed = cases.trial, _listed(cases.trial, shown)
    width = 2 + sum(each.node.size for each in listed.values())
    count = min(cases.count, most_cells // width, cases.count if rows is None else rows)
    if not (count and cases.sources):
        return {}
    columns = dict[str, Any]()

    def add(name: str, values: Any) -> None:
        while name in columns:
            name += "_"
        columns[name] = values

    nodes = list(dict.fromkeys(each.node for each in listed.values()))
    values = {node: list[Any]() for node in nodes}
    for node, column in terms.evaluator.columns(nodes, cases, terms.values, count):
        finite = np.isfinite(column).all()
        values[node].append(column.tolist() if finite else figures_of(column, column.shape))
    for name, each in listed.items():
        for title, column in zip(_titles(name, each), values[each.node], strict=True):
            add(title, column)
    figures = list(columns)
    if (at := cases.table_rows.get(TABLE)) is not None:
        names = trial.row_names
        own = (
            [names[k] for k in at[:count]]
            if isinstance(names, list)
            else names[at[:count]].tolist()
        )
        add(trial.row_title, own)
    if cases.weights is not None:
        add("probability", cases.weights[:count].tolist())
    return {name: columns[name] for name in [*list(columns)[len(figures) :], *figures]}


def _listed(trial: Trial, shown: list[Term]) -> dict[str, Definition]:
    """Small sources that are in no table, each random `define`, and each loss that has no name."""
    listed = dict(trial.functions.random_defined)
    named = {each.node for each in listed.values()}
    for term in shown:
        if term.node.size == 1 and not term.measure.centred and not _named(term.loss, named):
            listed.setdefault(_argument(term), Definition(term.loss, []))
    drawn = {}
    for node in in_order([*trial.roots, *named]):
        source = trial.sources[node.op.source] if isinstance(node.op, Random) else None
        if isinstance(source, Law) and source.size <= MOST_DRAWN:
            drawn[source.name] = Definition(node, trial.source_labels[source.name])
    return drawn | listed


def _argument(term: Term) -> str:
    """The text of its loss."""
    inside = term.text.partition("(")[2].removesuffix(")")
    return inside.rsplit(",", len(term.measure.parameters) - 1)[0].strip()


def _named(loss: Node, named: set[Node]) -> bool:
    """Whether it is one of them, or is one but for a constant or a factor."""
    random = [arg for arg in loss.args if not arg.is_constant]
    return loss in named or (len(random) == 1 and loss.operation.linear and random[0] in named)


def _titles(name: str, defined: Definition) -> Iterator[str]:
    shape = defined.node.shape
    axes = [labels_of(defined.labels, k, shape) or range(size) for k, size in enumerate(shape)]
    return (f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*axes))
