"""Measure each risk term of a trial, and then any function of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from tailbound.arrays import Array
from tailbound.evaluation.cases import Cases, Evaluator
from tailbound.evaluation.errors import Grouping, Shifts, standard_error
from tailbound.evaluation.figures import histogram_of
from tailbound.problem.expressions.node import Node, Values
from tailbound.problem.expressions.program import Program
from tailbound.problem.functions import risks_in
from tailbound.problem.risk.measure import measure_of
from tailbound.problem.scenario_set import BLOCK_CELLS
from tailbound.results import Histogram

MOST_INNER = 256  # elements of the terms inside another, each of which takes a pass
MOST_INNER_CELLS = 2 * 10**9  # of those passes


@dataclass
class Measured:
    """One risk term, element by element."""

    value: Array
    threshold: Array
    mean: Array  # of its argument
    size: Array  # the mean magnitude of its argument
    shifts: Shifts
    histogram: Histogram | None


@dataclass
class Terms:
    evaluator: Evaluator
    measured: dict[Node, Measured] = field(default_factory=dict)
    drawn: frozenset[int] = frozenset()  # the tables whose rows were sampled

    @property
    def values(self) -> dict[Node, Array]:
        return {node: each.value for node, each in self.measured.items()}

    def measure_all(self) -> None:
        """Terms that have the same scenarios share a pass, once those inside them are known."""
        waiting = [term.node for term in self.evaluator.trial.terms]
        while waiting:
            cases, known = self.evaluator.cases(waiting[0]), self.values
            ready = [
                node
                for node in waiting
                if self.evaluator.cases(node) is cases and known.keys() >= {*risks_in([*node.args])}
            ]
            self.measured |= self._measure(ready, cases, known)
            self.drawn |= set() if cases.listed else cases.table_rows.keys()
            for node in ready:
                self._add_inner_shifts(node, cases)
            waiting = [node for node in waiting if node not in self.measured]

    def _measure(self, nodes: list[Node], cases: Cases, known: Values) -> dict[Node, Measured]:
        grouping = cases.trial.cached((Grouping, cases), lambda _: Grouping.of(cases))
        by_loss = dict[Node, list[Node]]()
        for node in nodes:
            by_loss.setdefault(node.args[0], []).append(node)
        columns = self.evaluator.columns(list(by_loss), cases, known)
        found = dict[Node, Measured]()
        for loss, terms in by_loss.items():
            each = [
                [_element(node, losses, cases, grouping) for node in terms]
                for _, losses in islice(columns, loss.size)
            ]
            found |= dict(zip(terms, map(_joined, zip(*each, strict=True)), strict=True))
        return found

    def _add_inner_shifts(self, node: Node, cases: Cases) -> None:
        """The chain rule, by differences of one standard error. A deviation from the mean is least
        at the mean, so it has no slope there."""
        inner, own = risks_in([*node.args]), self.measured[node]
        count = sum(term.size for term in inner)
        costly = count > MOST_INNER or count * cases.count * cases.trial.width > MOST_INNER_CELLS
        for term in () if costly or measure_of(node).centred else inner:
            steps, slopes = self.error(term), np.zeros((term.size, node.size))
            for at in np.flatnonzero(steps > 0):
                moved = self.measured[term].value + steps * (np.arange(term.size) == at)
                known = {each: self.measured[each].value for each in inner} | {term: moved}
                slopes[at] = (self._measure([node], cases, known)[node].value - own.value) / steps[
                    at
                ]
            for kind, shifts in self.measured[term].shifts.items():
                own.shifts[kind] = own.shifts.get(kind, 0.0) + shifts @ slopes

    def at(self, nodes: Sequence[Node]) -> Values:
        known = {node: value.reshape(1, 1, -1) for node, value in self.values.items()}
        return Program(nodes).forward(self.evaluator.x[None], (), known)

    def error(self, node: Node) -> Array:
        """The standard error of each element of an expression that is not random."""
        terms = {term: self.measured[term] for term in risks_in([node])}
        counts = {kind: len(shifts) for t in terms.values() for kind, shifts in t.shifts.items()}
        program, x, centre = Program([node]), self.evaluator.x[None], self.at([node])
        steady = {each: value for each, value in centre.items() if not each.has_risk}
        step = max(1, BLOCK_CELLS // max(1, sum(n.size for n in program.nodes if n.has_risk)))

        def changes(kind: int) -> Iterator[Array]:
            for first in range(0, counts[kind], step):
                shifted = {
                    term: centre[term] - each.shifts[kind][None, first : first + step]
                    if kind in each.shifts
                    else centre[term]
                    for term, each in terms.items()
                }
                yield (centre[node] - program.forward(x, (), steady | shifted)[node])[0]

        return standard_error(counts, self.drawn, changes, node.size)


def _element(node: Node, losses: Array, cases: Cases, grouping: Grouping) -> Measured:
    measure, chances = measure_of(node), cases.chances
    if cases.weights is not None and not chances.all():  # an impossible row may hold anything
        losses = np.where(chances > 0, losses, losses[chances.argmax()])
    at, mean = measure.weigh(losses, cases.weights, cases.count), chances @ losses
    value = at.value if np.isfinite(losses).all() else np.nan
    shifts = grouping.shifts(measure, at, losses, cases)
    drawn = node.size == 1 and not measure.centred
    figures = np.array([[value], [at.threshold], [mean], [chances @ np.abs(losses)]])
    histogram = histogram_of(losses, chances) if drawn else None
    return Measured(figures[0], figures[1], figures[2], figures[3], shifts, histogram)


def _joined(elements: Sequence[Measured]) -> Measured:
    figures = zip(*((e.value, e.threshold, e.mean, e.size) for e in elements), strict=True)
    value, threshold, mean, size = map(np.concatenate, figures)
    shifts = {kind: np.hstack([e.shifts[kind] for e in elements]) for kind in elements[0].shifts}
    return Measured(value, threshold, mean, size, shifts, elements[0].histogram)
