"""From the text of a `recourse` block to the node that stands for its optimal value."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from tailbound.errors import InvalidInput, invalid, shorten
from tailbound.problem.declarations import Declarations, make_domain
from tailbound.problem.expressions.linear import Add, Multiply
from tailbound.problem.expressions.node import Node, Refusal
from tailbound.problem.expressions.syntax import is_name, names_in, normal
from tailbound.problem.labelled import Value
from tailbound.problem.parameters import Parameters
from tailbound.problem.recourse.linearise import NOT_LINEAR, Entries, Lineariser, first_curve
from tailbound.problem.recourse.operations import Block, OptimalValue, Prices, stages_in
from tailbound.problem.recourse.program import LinearProgram
from tailbound.problem.sets import Variable
from tailbound.problem.spec import ProblemSpec, VariableSpec
from tailbound.problem.translate import Translator

LIMITS = {"lower": "{name} >= ({limit})", "upper": "{name} <= ({limit})"}
LIMITS["sum"] = "sum({name}) == ({limit})"


@contextmanager
def _inside(path: str) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        error.errors = [replace(fault, path=f"{path}.{fault.path}") for fault in error.errors]
        raise
    except Refusal as refusal:
        raise invalid(path, f"This {refusal}.") from None


class BlockReader:
    """Paths are relative to the block."""

    def __init__(
        self, name: str, spec: ProblemSpec, declared: Declarations, translator: Translator
    ) -> None:
        self.name, self.path = name, f"recourse.{shorten(name)}"
        self.spec, self.own, self.declared = spec, spec.recourse[name], declared
        self.translator, self.graph = translator, translator.graph
        self.rules = {f"subject_to.{shorten(key)}": t for key, t in self.own.subject_to.items()}
        self.uses = names_in(normal(" ".join(self.own.texts())))

    def value(self) -> Value:
        names, outer = self.translator.names, set(self.translator.names)
        with _inside(self.path):
            variables = self._variables()
            nodes = [self.graph.variable(variable) for variable, _ in variables]
            for node, (variable, value) in zip(nodes, variables, strict=True):
                names[normal(variable.name)] = replace(value, node=node)
            self.lineariser = Lineariser(self.graph, nodes)
            self.translator.in_second_stage = True
            self.translator.define(self.own.define)
            cost, rows = (
                self._cost(),
                [row for each in self.rules.items() for row in self._rows(*each)],
            )
            self.translator.in_second_stage = False
        for name in names.keys() - outer:
            del names[name]
        try:
            node = self._optimal_value(cost, rows, [variable for variable, _ in variables])
        except Refusal as refusal:
            raise invalid(self.path, f"This {refusal}.") from None
        node.origin = f"{self.path}: '{shorten(self.name)}'"
        return Value(node if self.own.maximize is None else self.graph.negate(node))

    def _variables(self) -> list[tuple[Variable, Value]]:
        spec, declared = self.spec, self.declared
        taken = {
            normal(name) for name in (*declared.axes, *declared.data, *spec.define, *spec.recourse)
        }
        for section in ("variables", "define"):
            for name in getattr(self.own, section):
                if normal(name) in taken or not is_name(normal(name)):
                    fault = "is already declared" if normal(name) in taken else "is not a name"
                    raise invalid(f"{section}.{shorten(name)}", f"{fault}. Rename it.")
                taken.add(normal(name))
        entries = {name: self._boxed(name, entry) for name, entry in self.own.variables.items()}
        spec, axes = spec.model_copy(update={"variables": entries}), dict(declared.axes)
        parameters = Parameters(spec, declared.data, self.graph.limits, declared.warnings)
        domain = make_domain(spec, axes, parameters, self.graph.limits)
        return [(each, Value(self.graph.number(0.0), axes[each.name])) for each in domain.variables]

    def _boxed(self, name: str, entry: VariableSpec) -> VariableSpec:
        """Its sum, and any bound that is random or moves with the first stage, become rows."""
        if entry.max_norm is not None:
            raise invalid(f"variables.{name}.max_norm", f"A ball {NOT_LINEAR}.")
        for key, rule in LIMITS.items():
            limit, path = getattr(entry, key), f"variables.{name}.{key}"
            used = names_in(normal(limit)) if isinstance(limit, str) else []
            values = [self.translator.names[each] for each in used if each in self.translator.names]
            if all(value.node.is_constant for value in values) and (key != "sum" or limit is None):
                continue
            self.rules[path] = rule.format(name=name, limit=limit)
            entry = entry.model_copy(update={key: None})
            if key != "sum" and (entry.size, entry.like, entry.labels) == (None, None, None):
                shape = self.translator.expression(path, limit).node.shape
                size = list(shape) if len(shape) == 2 else next(iter(shape), None)
                entry = entry.model_copy(update={"size": size})
        return entry

    def _cost(self) -> Node:
        own = self.own
        path, text = (
            ("minimize", own.minimize) if own.maximize is None else ("maximize", own.maximize)
        )
        assert text is not None
        node, quoted = self.translator.expression(path, text).node, f"'{shorten(text.strip())}'"
        if node.size > 1:
            message = f"{quoted} has shape {node.shape}, but an objective is one number."
            raise invalid(path, f"{message} Add its elements with sum or @.")
        node = node if own.maximize is None else self.graph.negate(node)
        lifted = self._lifted(path, node)
        if not node.convex.all():
            mend = "Minimise a convex expression, or maximise a concave one."
            raise invalid(path, f"{quoted} does not make a convex problem. {mend}")
        return lifted

    def _rows(self, path: str, text: str) -> Iterator[tuple[Node, bool]]:
        """Nodes that are at most zero, or equal to it."""
        graph, quoted = self.graph, f"'{shorten(text.strip())}'"
        sides, relation, _ = self.translator.comparison(path, text)
        for low, high in pairwise(sides[::-1] if relation == ">=" else sides):
            try:
                node = graph.pair(Add(), low.node, graph.negate(high.node))
            except Refusal as refusal:
                raise invalid(path, f"{quoted} {refusal}.") from None
            lifted = self._lifted(path, node)
            if not (node.affine if relation == "==" else node.convex).all():
                mend = "The lesser side must be convex, and the greater side concave."
                mend = "Both sides of == must be affine." if relation == "==" else mend
                raise invalid(path, f"{quoted} is not a convex constraint. {mend}")
            yield lifted, relation == "=="

    def _lifted(self, path: str, node: Node) -> Node:
        if stages_in([node]):
            raise invalid(
                path,
                "uses another block's value, which makes more than two stages. "
                "Put the decisions of both into one block.",
            )
        if node.has_risk:
            raise invalid(path, "holds a risk term. Use the block's name inside one instead.")
        try:
            return self.lineariser.lifted(node)
        except Refusal as refusal:
            quoted = first_curve(node, self.lineariser).origin.partition(": ")[2]
            raise invalid(path, f"{quoted or 'This'} {refusal}.") from None

    def _optimal_value(
        self, cost: Node, rows: list[tuple[Node, bool]], variables: list[Variable]
    ) -> Node:
        """A row a·y + rest ≤ 0 becomes −a·y ≥ rest."""
        graph, lineariser = self.graph, self.lineariser
        rows = rows + [(branch, False) for branch in lineariser.branches]
        if not any(self._rest(node).varies for node, _ in rows):  # so that it is never a constant
            first = self.translator.names[normal(self.declared.domain.variables[0].name)].node
            rows.append((graph.pair(Multiply(), graph.number(0.0), graph.sum(first)), False))
        rows.sort(key=lambda row: not self._rest(row[0]).varies)
        rests = [self._rest(node) for node, _ in rows]
        moving, given = ([rest for rest in rests if rest.varies == way] for way in (True, False))
        program, coefficients = self._program(cost, rows)
        parts = moving, given, coefficients, list(map(lineariser.sizes, rests))
        args = tuple(graph.joined(each or [graph.number(0.0)]) for each in parts)
        if not any(arg.noise for arg in args):
            raise Refusal(
                "has nothing random in its constraints or its decisions' costs, so its decisions "
                "need not wait. Move them to `variables`, or use a name from `random`"
            )
        block = Block(self.name, 1.0 if self.own.maximize is None else -1.0, variables, program)
        prices = graph.make(Prices(block), args, (1 + args[0].size,))
        return graph.make(OptimalValue(), (args[0], self._rest(cost), prices), ())

    def _rest(self, node: Node) -> Node:
        return self.lineariser.rest(node) or self.graph.const(np.zeros(node.shape))

    def _program(
        self, cost: Node, rows: list[tuple[Node, bool]]
    ) -> tuple[LinearProgram, list[Node]]:
        """With the nodes of its random coefficients."""
        columns = self.lineariser.columns
        lower, upper = (
            np.concatenate([getattr(v, end) for v in columns]) for end in ("lower", "upper")
        )
        equal = np.repeat([equal for _, equal in rows], [node.size for node, _ in rows])
        if len(equal) > (limit := self.graph.limits.constraints):
            raise Refusal(f"has more than the limit of {limit} constraint rows")
        costs, random_costs = self.lineariser.entries([cost])
        entries, random = self.lineariser.entries([self.graph.negate(node) for node, _ in rows])
        program = LinearProgram(
            matrix=_matrix(entries, (len(equal), len(lower))),
            costs=_matrix(costs, (1, len(lower))).toarray()[0],
            lower=lower,
            upper=upper,
            equal=equal,
            cost_columns=random_costs.columns,
            entry_rows=random.rows,
            entry_columns=random.columns,
            row_scale=np.ones(len(equal)),
            column_scale=np.ones(len(lower)),
        )
        if not (np.isfinite(program.matrix.data).all() and np.isfinite(program.costs).all()):
            raise Refusal("has a coefficient that overflows. Rescale its numbers")
        sizes = random.values.bounds.magnitude if isinstance(random.values, Node) else np.zeros(0)
        nodes = [each.values for each in (random_costs, random) if isinstance(each.values, Node)]
        return program.equilibrated(np.nan_to_num(sizes, posinf=0.0)), nodes


def _matrix(entries: Entries, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((entries.values, (entries.rows, entries.columns)), shape)
    matrix.eliminate_zeros()
    return matrix
