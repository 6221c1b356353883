"""Build a problem for evaluation alone.

A decision has a value on any data, also on data that would make the problem non-convex. And each
risk term stays a term, though a solve would fold it into a constant, since it has an error too.
"""

from collections.abc import Mapping

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.errors import InvalidInput, invalid
from tailbound.limits import Limits
from tailbound.problem.canonical import both_forms
from tailbound.problem.declarations import Declarations, budget_for, declare
from tailbound.problem.expressions.node import Args, Node, Operation, Refusal, in_order
from tailbound.problem.functions import Functions, make_functions
from tailbound.problem.language import Language, number_of
from tailbound.problem.model import Term, Trial, table_scenarios
from tailbound.problem.recourse.decisions import definitions_of
from tailbound.problem.recourse.operations import stages_in
from tailbound.problem.risk.drawdown import CDaR
from tailbound.problem.risk.mean import Mean
from tailbound.problem.risk.measure import RiskMeasure
from tailbound.problem.risk_language import RiskLanguage
from tailbound.problem.scenario_set import ScenarioSet
from tailbound.problem.scenarios import Scenarios
from tailbound.problem.sources import Columns
from tailbound.problem.spec import ProblemSpec, Sampler
from tailbound.tables.labels import label_column
from tailbound.tables.table import Table

UNUSED_TABLE = (
    "The table under `scenarios` is not used, since no entry of `random` takes its columns. To "
    "replace a source's own table, give the new one under `random`."
)
MOST_ROW_LABELS = 200_000  # a longer table's rows go by their numbers


class Measuring(RiskLanguage):
    """Every node claims to be affine, so that no rule of convexity refuses it."""

    folds = False  # whether a risk term of the data alone becomes a constant
    strict = False  # whether the rules hold outside risk terms, as a second stage needs

    def risk(self, kind: type[RiskMeasure], loss: Node, *numbers: Node) -> Node:
        measure = kind.written(*map(number_of, numbers, kind.parameters[1:]))
        if isinstance(measure, CDaR) and not self._is_history(loss):
            raise Refusal(f"needs the rows of one table: {measure.why_not_sampled(loss)}")
        if measure.centred:
            loss = self.add_all([loss, self.negate(self.make(Mean(), (loss,), loss.shape))])
        loss = self.unary(measure.inner, loss) if measure.inner else loss
        if not loss.noise:
            return self.unary(measure.single, loss) if measure.single else loss
        return self.make(measure, (loss,), loss.shape)

    def make(self, op: Operation, args: Args, shape: tuple[int, ...]) -> Node:
        return Language.make(self, op, args, shape)

    def divide(self, a: Node, b: Node) -> Node:
        return Language.divide(self, a, b)

    def _derive(self, op: Operation, args: Args, shape: tuple[int, ...]) -> Node:
        of_data = op.is_risk and self.folds and not args[0].varies
        plain = self.strict and not (op.is_risk or any(arg.has_risk for arg in args))
        if of_data or plain or all(arg.is_constant for arg in args):
            return super()._derive(op, args, shape)
        return self._applied(op, args, shape)


def build_trial(
    spec: ProblemSpec,
    table: Table | None,
    arrays: Mapping[str, Array | Table],
    samplers: Mapping[str, Sampler],
    limits: Limits = Limits(),
    held_out: bool = False,
) -> Trial:
    """On the whole table, or on the rows that are `held_out`."""
    if not held_out:
        options = spec.options.model_copy(update={"holdout": None})
        spec = spec.model_copy(update={"options": options})
    try:
        with budget_for(table, limits):
            return _trial(spec, declare(spec, table, arrays, samplers, limits, held_out), limits)
    except Refusal as refusal:
        raise invalid("", f"An expression {refusal}.") from None


def _trial(spec: ProblemSpec, declared: Declarations, limits: Limits) -> Trial:
    scenarios, sources = declared.scenarios, declared.sources
    table, weights = (scenarios.table, scenarios.probabilities) if scenarios else (None, None)
    graph, functions = _functions(spec, declared, table_scenarios(sources, table, weights), limits)
    defined = [each.node for each in (functions.defined | functions.random_defined).values()]
    risks = [node for node in in_order([*functions.roots, *defined]) if node.is_risk]
    empty, _ = both_forms(graph, [graph.number(0.0)], declared.domain.size)
    title, names = _row_names(spec, scenarios)
    if scenarios and not scenarios.columns:
        declared.warnings.append(UNUSED_TABLE)
    return Trial(
        domain=declared.domain,
        sources=sources,
        table=table,
        probabilities=weights,
        sense=1.0 if spec.minimize is not None else -1.0,
        functions=functions,
        terms=[Term(node, functions.risk_texts.get(node, ""), None) for node in risks],
        form=empty,
        written=empty,
        singular=False,
        options=spec.options,
        warnings=[] if spec.options.holdout else list(dict.fromkeys(declared.warnings)),
        own_tables=frozenset(k for k, entry in enumerate(spec.random.values()) if entry.has_table),
        row_title=title,
        row_names=names,
        source_labels={s.name: [a.shown_labels() for a in declared.axes[s.name]] for s in sources},
    )


def _functions(
    spec: ProblemSpec, declared: Declarations, rows: ScenarioSet, limits: Limits
) -> tuple[Measuring, Functions]:
    def made(folds: bool) -> tuple[Measuring, Functions]:
        finite = all(isinstance(source, Columns) for source in declared.sources)
        graph = Measuring(declared.sources, rows if finite else None, limits)
        graph.table, graph.folds, graph.strict = rows, folds, bool(spec.recourse)
        functions = make_functions(spec, declared, graph)
        for stage in stages_in(functions.roots):
            functions.random_defined.update(definitions_of(graph, stage))
        return graph, functions

    try:
        return made(folds=False)
    except InvalidInput:  # a statistic of the data may stand where only a constant can
        return made(folds=True)


def _row_names(spec: ProblemSpec, scenarios: Scenarios | None) -> tuple[str, Indices | list[str]]:
    if scenarios is None:
        return "", []
    read = scenarios.read
    rows = np.arange(len(scenarios.table.values)) if scenarios.rows is None else scenarios.rows
    index = (spec.scenarios and spec.scenarios.index) or read.report.options.index
    if len(rows) <= MOST_ROW_LABELS and (column := label_column(read, index, ())) is not None:
        return column, read.text(column).gather(rows).to_list()
    return "row", rows + 1 if read.row_numbers is None else read.row_numbers[rows]
