"""The objective and the constraints, from their text to checked nodes."""

import math
import re
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tailbound.arrays import Array, Indices
from tailbound.budget import spend
from tailbound.errors import invalid, shorten
from tailbound.problem.declarations import (
    Declarations,
)
from tailbound.problem.expressions.linear import Add, Multiply
from tailbound.problem.expressions.node import Node, Random, Refusal, in_order
from tailbound.problem.expressions.ratio import ONLY_AS_OBJECTIVE, Ratio
from tailbound.problem.expressions.syntax import normal
from tailbound.problem.labelled import Value
from tailbound.problem.labels import Labels
from tailbound.problem.language import Language
from tailbound.problem.recourse.blocks import BlockReader
from tailbound.problem.recourse.operations import block_of, stages_in
from tailbound.problem.risk.mean import Mean
from tailbound.problem.risk.measure import measure_of
from tailbound.problem.shaping import common_shape
from tailbound.problem.spec import ProblemSpec
from tailbound.problem.translate import Translator

MOST_DEFINED_CELLS = 10_000, 200_000  # of a matrix in the result: of data alone, and with variables
DEFINED_BYTES = 100  # of an element in the result: as a float, and in each copy of the JSON


@dataclass(frozen=True, eq=False)
class Function:
    """The objective or one constraint, turned so that less is better."""

    name: str
    node: Node
    rows: slice
    mirror: slice | None  # the rows of an equality's other half
    sides: list[Node]
    terms: list[Node]  # the additive terms of its sides
    hidden: bool = False  # it ties a hidden variable to its risk term

    @property
    def all_rows(self) -> slice:
        return slice(self.rows.start, (self.mirror or self.rows).stop)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A constraint as the user wrote it."""

    parts: list[Function]  # one, or one for each of two sides
    labels: list[Labels | None]  # of each axis


@dataclass(frozen=True, eq=False)
class Definition:
    node: Node
    labels: list[Labels | None]


class Epigraphs(NamedTuple):
    """For each hidden variable t: its column, and the row that is sign · (its term − t)."""

    columns: Indices = np.zeros(0, np.intp)
    rows: Indices = np.zeros(0, np.intp)
    signs: Array = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Functions:
    objective: Function
    constraints: list[Function]
    roots: list[Node]  # the nodes of all rows, in order
    risk_texts: dict[Node, str]  # each risk term as the user wrote it
    comparisons: dict[str, Comparison]
    defined: dict[str, Definition]  # those that are not random
    exact_means: dict[Node, Node]  # the risk terms among them that need no sample
    fractional: bool  # the objective is the ratio of its two sides, and its node only holds both
    random_defined: dict[str, Definition]
    epigraphs: Epigraphs = field(default_factory=Epigraphs)


def make_functions(spec: ProblemSpec, declared: Declarations, graph: Language) -> Functions:
    """What the matching of labels has to say is added to `declared.warnings`."""
    nodes = {variable.name: graph.variable(variable) for variable in declared.domain.variables}
    nodes |= {source.name: graph.random(index) for index, source in enumerate(graph.sources)}
    names = {normal(name): Value(node, declared.axes[name]) for name, node in nodes.items()}
    translator = Translator(graph, names, declared.data, declared.warnings)
    for block, own in spec.recourse.items():
        translator.out_of_scope |= dict.fromkeys(map(normal, (*own.variables, *own.define)), block)
    translator.define(
        spec.define, [BlockReader(n, spec, declared, translator) for n in spec.recourse]
    )
    objective = _objective(spec, translator)
    comparisons, roots, first = {}, [objective.node], 1
    for name, text in spec.subject_to.items():
        comparisons[name] = _comparison(name, text, first, translator)
        for part in comparisons[name].parts:
            roots += [part.node, graph.negate(part.node)] if part.mirror else [part.node]
            first = part.all_rows.stop
        if first - 1 > (limit := graph.limits.constraints):
            raise invalid("subject_to", f"has more than the limit of {limit} constraint rows.")
    constraints = [part for comparison in comparisons.values() for part in comparison.parts]
    objective = _with_every_stage(spec, translator, objective, roots)
    roots[0] = objective.node
    defined, random = (_definitions(spec, translator, random) for random in (False, True))
    spend(DEFINED_BYTES * sum(each.node.size for each in defined.values()))
    risks = risks_in([each.node for each in defined.values()])
    means = {risk: twin for risk in risks if (twin := graph.exact_twin(risk))}
    texts, fractional = translator.risk_texts, len(objective.sides) == 2
    return Functions(
        objective, constraints, roots, texts, comparisons, defined, means, fractional, random
    )


def _with_every_stage(
    spec: ProblemSpec, translator: Translator, objective: Function, roots: list[Node]
) -> Function:
    """A block whose value nothing uses must still be feasible. It enters as 0 · mean(block)."""
    used, graph = stages_in(roots), translator.graph
    for name in spec.recourse:
        if (stage := stages_in([translator.names[normal(name)].node])[0]) not in used:
            mean = graph.make(Mean(), (translator.names[normal(name)].node,), ())
            mean.origin, translator.risk_texts[mean] = stage.origin, f"mean({name})"
            nothing = graph.pair(Multiply(), graph.number(0.0), mean)
            objective = replace(objective, node=graph.add_all([objective.node, nothing]))
    return objective


def _definitions(spec: ProblemSpec, translator: Translator, random: bool) -> dict[str, Definition]:
    values = {name: translator.names[normal(name)] for name in spec.define}
    return {
        name: Definition(value.node, [axis.shown_labels() for axis in value.axes])
        for name, value in values.items()
        if bool(value.node.noise) == random
        and (len(value.axes) < 2 or value.node.size <= MOST_DEFINED_CELLS[value.node.varies])
    }


def _objective(spec: ProblemSpec, translator: Translator) -> Function:
    if (spec.minimize is None) == (spec.maximize is None):
        raise invalid("minimize", "give exactly one objective, as minimize or maximize.")
    path = "minimize" if spec.minimize is not None else "maximize"
    text = spec.minimize or spec.maximize or ""
    value = translator.expression(path, text)
    written, terms = value.node, list(value.terms)
    quoted = f"'{shorten(text.strip())}'"
    _check_enclosed(path, text, written, translator)
    if written.size > 1:
        message = f"{quoted} has shape {written.shape}, but an objective is one number."
        raise invalid(path, f"{message} Add its elements with sum or @.")
    node = written if path == "minimize" else translator.graph.negate(written)
    if isinstance(node.op, Ratio):
        return _ratio(path, quoted, node, translator.graph)
    if not node.convex.all():
        own = (measure_of(risk).when_maximised for risk in risks_in([written]))
        mend = next(filter(None, own), "Minimise a convex expression, or maximise a concave one.")
        shape = "concave" if path == "minimize" else "convex"
        raise invalid(path, f"{quoted} is {shape}, so this is not a convex problem. {mend}")
    return Function(path, node, slice(0, 1), None, [written], terms)


def _ratio(path: str, quoted: str, ratio: Node, graph: Language) -> Function:
    above, below = ratio.args
    if not above.convex.all():
        raise invalid(
            path,
            f"{quoted} is not a ratio that can be solved. Maximise a concave expression over a "
            "convex one, or minimise a convex expression over a concave one.",
        )
    both = graph.add_all([above, below if below.convex.all() else graph.negate(below)])
    return Function(path, both, slice(0, 1), None, [above, below], [])


def _comparison(name: str, text: str, first: int, translator: Translator) -> Comparison:
    path, quoted = f"subject_to.{shorten(name)}", shorten(text.strip())
    sides, relation, labels = translator.comparison(path, text)
    try:
        shape = common_shape(*(side.node for side in sides))
    except Refusal as refusal:
        raise invalid(path, f"'{quoted}' {str(refusal).replace('has', 'compares', 1)}.") from None
    if math.prod(shape) > (limit := translator.graph.limits.constraints):
        raise invalid("subject_to", f"has more than the limit of {limit} constraint rows.")
    if len(shape) == 2:
        sides = [_broadcast(translator.graph, side, shape) for side in sides]
    ends = ("lower", "upper") if relation == "<=" else ("upper", "lower")
    parts = []
    for end, pair in zip(ends, pairwise(sides), strict=False):
        title = name if len(sides) == 2 else f"{name} ({end} side)"
        parts.append(_constraint(title, path, quoted, pair, relation, first, translator))
        first = parts[-1].all_rows.stop
    return Comparison(parts, labels)


def _broadcast(graph: Language, side: Value, shape: tuple[int, ...]) -> Value:
    """So that the flat values of all sides and terms correspond."""
    node, *terms = (graph.broadcast(graph.dense(n), shape) for n in (side.node, *side.terms))
    return Value(graph.reshape(node, shape) if node.size > 1 else node, terms=tuple(terms))


def _constraint(
    name: str,
    path: str,
    quoted: str,
    pair: tuple[Value, Value],
    relation: str,
    first: int,
    translator: Translator,
) -> Function:
    graph, (left, right) = translator.graph, (side.node for side in pair)
    terms = [term for side in pair for term in side.terms]
    low, high = (right, left) if relation == ">=" else (left, right)
    for side in (left, right):
        _check_enclosed(path, quoted, side, translator)
        if isinstance(side.op, Ratio):
            raise invalid(path, f"'{quoted}' is not a convex constraint. {ONLY_AS_OBJECTIVE}.")
    equality = relation == "=="
    wrong = [side for side in (low, high) if not side.affine.all()] if equality else []
    wrong += [low] * (not low.convex.all()) + [high] * (not high.concave.all())
    if wrong:
        own = (measure_of(risk).when_bounded_below for risk in risks_in(wrong[:1]))
        mend = next(
            filter(None, own), "The lesser side must be convex, and the greater side concave."
        )
        if equality:
            mend = "Both sides of == must be affine; use <= or >= for a curved one."
        raise invalid(path, f"'{quoted}' is not a convex constraint. {mend}")
    node = graph.pair(Add(), low, graph.negate(high))
    node.origin = node.origin or f"{path}: '{quoted}'"
    rows = slice(first, first + node.size)
    mirror = slice(rows.stop, rows.stop + node.size) if equality else None
    return Function(name, node, rows, mirror, [left, right], terms)


def risks_in(roots: list[Node]) -> list[Node]:
    return [node for node in in_order(roots, inside_risks=False) if node.is_risk]


def _check_enclosed(path: str, text: str, root: Node, translator: Translator) -> None:
    if root.noise:
        outside = in_order([root], inside_risks=False)
        if stages := [node for node in stages_in([root]) if node in outside]:
            name = shorten(block_of(stages[0]).name)
            message = f"the second stage '{name}' is random, but stands outside a risk term."
            raise invalid(path, f"{message} Write mean({name}), or cvar({name}, level).")
        ops = (node.op for node in in_order([root], inside_risks=False))
        first = next(op for op in ops if isinstance(op, Random))
        name = shorten(translator.graph.sources[first.source].name)
        message = f"the random name '{name}' stands outside a risk term."
        mend = "Put its expression inside mean(...), cvar(..., level) or worst(...)."
        if re.search(r"\bm(ax|in) ?\(", text):
            mend = (
                "max and min compare the elements of one scenario. Over all scenarios, the largest "
                "loss is worst(loss), and the least gain is -worst(-gain)."
            )
        raise invalid(path, f"{message} {mend}")


def substituted(graph: Language, functions: Functions, twins: dict[Node, Node]) -> Functions:
    """With these twins in place of their nodes. All that depends on them is added to `twins`."""
    every = [functions.objective, *functions.constraints]
    for node in in_order([*functions.roots, *(n for f in every for n in f.sides + f.terms)]):
        if node not in twins and any(twins.get(arg, arg) is not arg for arg in node.args):
            twins[node] = graph.remake(node, twins)
    for node, twin in twins.items():
        twin.origin = twin.origin or node.origin

    def new(nodes: list[Node]) -> list[Node]:
        return [twins.get(node, node) for node in nodes]

    def moved(old: Function) -> Function:
        return replace(old, node=new([old.node])[0], sides=new(old.sides), terms=new(old.terms))

    objective, *constraints = map(moved, every)
    return replace(
        functions, objective=objective, constraints=constraints, roots=new(functions.roots)
    )
