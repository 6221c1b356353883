"""The objective and the constraints, from their text to checked nodes."""

from dataclasses import dataclass

from tailbound.errors import invalid, shorten
from tailbound.problem.declarations import (
    Declarations,
)
from tailbound.problem.expressions.linear import Add
from tailbound.problem.expressions.node import Node, Random, in_order
from tailbound.problem.expressions.syntax import normal
from tailbound.problem.language import Language, describe
from tailbound.problem.risk.measure import measure_of
from tailbound.problem.spec import ProblemSpec
from tailbound.problem.translate import Translator


@dataclass(frozen=True, eq=False)
class Function:
    """The objective or one constraint, turned so that less is better."""

    name: str
    node: Node
    rows: slice
    mirror: slice | None  # the rows of an equality's other half
    sides: list[Node]
    terms: list[Node]  # the additive terms of its sides

    @property
    def all_rows(self) -> slice:
        return slice(self.rows.start, (self.mirror or self.rows).stop)


@dataclass(frozen=True, eq=False)
class Functions:
    objective: Function
    constraints: list[Function]
    roots: list[Node]  # the nodes of all rows, in order
    risk_texts: dict[Node, str]  # each risk term as the user wrote it


def make_functions(spec: ProblemSpec, declared: Declarations, graph: Language) -> Functions:
    names = {name: graph.const(value) for name, value in declared.data.items()}
    names |= {variable.name: graph.variable(variable) for variable in declared.domain.variables}
    names |= {source.name: graph.random(index) for index, source in enumerate(graph.sources)}
    translator = Translator(graph, {normal(name): node for name, node in names.items()})
    translator.define(spec.define)
    objective = _objective(spec, translator)
    constraints, roots, first = [], [objective.node], 1
    for name, text in spec.subject_to.items():
        constraint = _constraint(name, text, first, translator)
        constraints.append(constraint)
        roots.append(constraint.node)
        if constraint.mirror:
            roots.append(translator.graph.negate(constraint.node))
        first = (constraint.mirror or constraint.rows).stop
        if first - 1 > (limit := translator.graph.limits.constraints):
            raise invalid("subject_to", f"has more than the limit of {limit} constraint rows.")
    return Functions(objective, constraints, roots, translator.risk_texts)


def _objective(spec: ProblemSpec, translator: Translator) -> Function:
    if (spec.minimize is None) == (spec.maximize is None):
        raise invalid("minimize", "give exactly one objective, as minimize or maximize.")
    path = "minimize" if spec.minimize is not None else "maximize"
    text = spec.minimize or spec.maximize or ""
    written, terms = translator.expression(path, text)
    quoted = f"'{shorten(text.strip())}'"
    _check_enclosed(path, written, translator)
    if written.shape not in ((), (1,)):
        message = f"{quoted} has shape {written.shape}, but an objective is one number."
        raise invalid(path, f"{message} Add its elements with sum or @.")
    node = written if path == "minimize" else translator.graph.negate(written)
    if not node.convex.all():
        own = (measure_of(risk).when_maximised for risk in risks_in([written]))
        mend = next(filter(None, own), "Minimise a convex expression, or maximise a concave one.")
        shape = "concave" if path == "minimize" else "convex"
        raise invalid(path, f"{quoted} is {shape}, so this is not a convex problem. {mend}")
    return Function(path, node, slice(0, 1), None, [written], terms)


def _constraint(name: str, text: str, first: int, translator: Translator) -> Function:
    path, graph, quoted = f"subject_to.{shorten(name)}", translator.graph, shorten(text.strip())
    left, relation, right, terms = translator.comparison(path, text)
    low, high = (right, left) if relation == ">=" else (left, right)
    for side in (left, right):
        _check_enclosed(path, side, translator)
    if max(len(left.shape), len(right.shape)) > 1 or len({left.size, right.size} - {1}) > 1:
        shapes = f"{describe(left.shape)} and {describe(right.shape)}"
        raise invalid(path, f"'{quoted}' compares shapes that do not match: {shapes}.")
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


def _check_enclosed(path: str, root: Node, translator: Translator) -> None:
    if root.noise:
        ops = (node.op for node in in_order([root], inside_risks=False))
        first = next(op for op in ops if isinstance(op, Random))
        name = shorten(translator.graph.sources[first.source].name)
        message = f"the random name '{name}' stands outside a risk term."
        raise invalid(path, f"{message} Put its expression inside mean(...) or cvar(..., level).")
