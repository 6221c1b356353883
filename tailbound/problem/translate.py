"""Turn the text of expressions and constraints into graph nodes, locating each mistake."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tailbound.errors import InvalidInput, invalid, shorten, suggestion
from tailbound.problem.axes import REARRANGING, keywords_of, rearranged, reduced
from tailbound.problem.data import Constant, Data, Sheet, unlabelled
from tailbound.problem.expressions.node import Node, Refusal, in_order
from tailbound.problem.expressions.syntax import Parsed, normal, parse
from tailbound.problem.labelled import Algebra, Key, Value, is_by_name
from tailbound.problem.labels import Labels
from tailbound.problem.language import Language
from tailbound.problem.ordering import Block, in_order_of_use
from tailbound.problem.risk import MEASURES
from tailbound.problem.risk.mean import Mean
from tailbound.problem.risk.measure import measure_of
from tailbound.tables.table import under

DECIMAL_COMMA = re.compile(r"[(,] ?-?\d+,\d+ ?[,)]")
RELATIONS = {ast.LtE: "<=", ast.GtE: ">=", ast.Eq: "=="}
RISK_TERMS = {measure.name for measure in MEASURES}
WORDS = {"None": None, "True": 1, "False": 0}
OTHER_NAMES = {"e": "mean", "expectation": "mean", "avg": "mean", "average": "mean", "ln": "log"}


class Translator:
    def __init__(
        self,
        graph: Language,
        names: dict[str, Value],
        data: Mapping[str, Data],
        warnings: list[str],
    ) -> None:
        self.graph, self.names, self.algebra = graph, names, Algebra(graph, warnings)
        self._data = {normal(name): entry for name, entry in data.items()}
        self._constants: dict[tuple[str, ...], Value] = {}
        self.risk_texts: dict[Node, str] = {}
        self.functions = graph.functions()
        self.signatures = {name: each[1] for name, each in self.functions.items()} | REARRANGING
        self._depths: dict[str, int] = {}
        self._deepest = 0
        self.in_second_stage = False
        self.out_of_scope: dict[str, str] = {}  # the block that declares each of these names
        self._path = ""
        self._parsed: Parsed

    def define(self, texts: Mapping[str, str], blocks: Sequence[Block] = ()) -> None:
        for name, entry in in_order_of_use(texts, blocks):
            if isinstance(entry, str):
                self.names[name] = self.expression(f"define.{name}", entry)
                self._depths[name] = self._deepest
            else:
                self.names[name] = entry.value()

    def expression(self, path: str, text: str) -> Value:
        return self._side(self._start(path, text))

    def comparison(self, path: str, text: str) -> tuple[list[Value], str, list[Labels | None]]:
        """Two sides or three, in one order; the relation between them; and each axis's labels."""
        tree = self._start(path, text)
        if not isinstance(tree, ast.Compare):
            raise self._mistake(tree, "is not a constraint: compare two sides with <=, >= or ==")
        if any(type(op) not in RELATIONS for op in tree.ops):
            raise self._mistake(tree, "is a strict inequality: use <= or >=")
        relations = [RELATIONS[type(op)] for op in tree.ops]
        if len(relations) > 1 and relations not in (["<=", "<="], [">=", ">="]):
            mend = "write low <= x <= high, or one constraint for each"
            raise self._mistake(tree, f"has several comparisons: {mend}")
        sides = [self._side(side) for side in (tree.left, *tree.comparators)]
        order = [1, 0, 2] if len(sides) == 3 else [0, 1]  # the middle leads
        try:
            sides, axes = self.algebra.aligned([sides[at] for at in order])
            for axis in axes:
                self.algebra.matcher.settle(axis)
        except Refusal as refusal:
            raise self._mistake(tree, refusal) from None
        return [sides[at] for at in order], relations[0], [axis.shown_labels() for axis in axes]

    def _start(self, path: str, text: str) -> ast.expr:
        self._path, self._deepest = path, 0
        try:
            self._parsed = parse(text, self.graph.limits)
        except Refusal as refusal:
            raise invalid(path, f"{refusal}.") from None
        return self._parsed.tree

    def _mistake(self, tree: ast.expr, message: object) -> InvalidInput:
        ending = "" if str(message).endswith(("?", ".")) else "."
        return invalid(self._path, f"'{shorten(self._parsed.quote(tree))}' {message}{ending}")

    def _side(self, tree: ast.expr) -> Value:
        whole = self._visit(tree, 0)
        return whole if _is_sum(tree) else replace(whole, terms=())

    def _visit(self, tree: ast.expr, depth: int) -> Value:
        self._reach(tree, depth)
        try:
            value = self._value(tree, depth + 1)
        except Refusal as refusal:
            raise self._mistake(tree, refusal) from None
        node = value.node
        if not node.origin:
            node.origin = f"{self._path}: '{shorten(self._parsed.quote(tree, 200))}'"
        if node.is_risk:
            self.risk_texts.setdefault(node, self._parsed.quote(tree))
        elif node.has_risk and not (_is_sum(tree) and value.terms):  # a rewrite may have made some
            for risk in (each for each in in_order([node], inside_risks=False) if each.is_risk):
                what = "means" if isinstance(risk.op, Mean) else measure_of(risk).title
                self.risk_texts.setdefault(risk, f"the {what} in {self._parsed.quote(tree)}")
                risk.origin = risk.origin or node.origin
        return value

    def _reach(self, tree: ast.expr, depth: int) -> None:
        self._deepest = max(self._deepest, depth)
        if depth > (limit := self.graph.limits.expression_depth):
            raise self._mistake(
                tree, f"is nested deeper than the limit of {limit} (expression_depth)"
            )

    def _terms(self, tree: ast.expr, depth: int) -> list[Value]:
        """A chain of + and −, read in a loop because it may be long."""
        signed = []
        while isinstance(tree, ast.BinOp) and _is_sum(tree):
            signed.append((isinstance(tree.op, ast.Sub), tree.right))
            tree = tree.left
        terms = [
            (minus, self._visit(term, depth)) for minus, term in [(False, tree), *signed[::-1]]
        ]
        return [
            self.algebra.apply(self.graph.negate, term) if minus else term for minus, term in terms
        ]

    def _value(self, tree: ast.expr, depth: int) -> Value:
        graph, algebra = self.graph, self.algebra
        binary = {ast.Mult: graph.multiply, ast.Div: graph.divide, ast.Pow: graph.power}
        match tree:
            case ast.Constant(int() | float() as number):
                return Value(graph.number(float(number) if abs(number) < 1e308 else np.inf))
            case ast.Constant(str()):
                raise Refusal('is text, which can only pick by label, as in w["AAPL"]')
            case ast.Name():
                return self._name(tree, depth)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                value = self._visit(operand, depth)
                return algebra.apply(graph.negate, value) if isinstance(sign, ast.USub) else value
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return algebra.add_all(self._terms(tree, depth))
            case ast.BinOp(left, ast.MatMult(), right):
                return algebra.matmul(self._visit(left, depth), self._visit(right, depth))
            case ast.BinOp(left, op, right) if type(op) in binary:
                sides = self._visit(left, depth), self._visit(right, depth)
                return algebra.apply(binary[type(op)], *sides)
            case ast.Attribute(operand) if self._parsed.attribute(tree) == "T":
                return algebra.transpose(self._visit(operand, depth))
            case ast.Attribute() | ast.Subscript():
                return self._part(tree, depth)
            case ast.List(items):
                return algebra.stack([self._visit(item, depth) for item in items])
            case ast.Call(ast.Name() as function) if self._parsed.quote(function) == "groups":
                return self._groups(tree, depth)
            case ast.Call(ast.Name() as function):
                return self._call(self._parsed.quote(function), tree, depth)
            case ast.Call(ast.Attribute() as method):
                name = shorten(self._parsed.attribute(method))
                raise Refusal(f"calls a method. Write it as a function, as in {name}(x)")
            case ast.Compare():
                raise Refusal("is a comparison, which belongs under subject_to")
            case ast.Tuple():
                raise Refusal("has a stray comma. Write decimals with a point, and lists in [ ]")
        raise Refusal("is not part of the expression language")

    def _name(self, tree: ast.Name, depth: int) -> Value:
        name = self._parsed.quote(tree)
        if name in self.names:
            self._reach(tree, depth - 1 + self._depths.get(name, 0))
            return self.names[name]
        if isinstance(entry := self._data.get(name), Sheet):
            return self._constant((name,), entry.whole)
        if entry is not None:
            return self._constant((name,), lambda: unlabelled(name, entry))
        if name in self.signatures or name == "groups":
            raise Refusal(f"is a function: call it, as in {name}(...)")
        if block := self.out_of_scope.get(name):
            raise Refusal(
                f"belongs to the second stage '{shorten(block)}', and is known only there. Move "
                "this expression into that block, whose name stands for its optimal value"
            )
        hint = suggestion(name, [*self.names, *self._data])
        raise Refusal(f"is not declared under variables, data, random or define.{hint}")

    def _constant(self, key: tuple[str, ...], make: Callable[[], Constant]) -> Value:
        """One node for each part of the data. Each use may be matched in a way of its own."""
        if key not in self._constants:
            with under(f"data.{shorten(key[0])}"):
                array, axes = make()
            self._constants[key] = Value(self.graph.const(array), axes)
        known = self._constants[key]
        return Value(known.node, tuple(replace(axis, partners=[]) for axis in known.axes))

    def _sheet(self, tree: ast.expr) -> Sheet | None:
        entry = self._data.get(self._parsed.quote(tree)) if isinstance(tree, ast.Name) else None
        return entry if isinstance(entry, Sheet) else None

    def _part(self, tree: ast.Attribute | ast.Subscript, depth: int) -> Value:
        """A lone name picks a table's column if there is one, and otherwise a row."""
        operand, keys = tree.value, self._keys(tree, depth)
        sheet, key = self._sheet(operand), keys[0]
        if sheet is not None and len(keys) == 1 and is_by_name(key):
            names = [str(name) for name in key] if isinstance(key, list) else [str(key)]
            if not sheet.has_row(names[0]):
                if isinstance(key, list):
                    return self._constant(
                        (sheet.name, "columns", *names), lambda: sheet.columns(names)
                    )
                return self._constant(
                    (sheet.name, "column", *names), lambda: sheet.column(names[0])
                )
        return self.algebra.index(self._visit(operand, depth), keys)

    def _groups(self, call: ast.Call, depth: int) -> Value:
        argument = call.args[0] if len(call.args) == 1 and not call.keywords else call
        given, keys = argument, list[Key]()
        if isinstance(argument, ast.Attribute | ast.Subscript):
            given, keys = argument.value, self._keys(argument, depth)
        column = keys[0] if len(keys) == 1 and isinstance(keys[0], str) else None
        if (sheet := self._sheet(given)) is None or (keys and column is None):
            raise Refusal(
                "needs a column of a table under `data`, as in groups(assets.sector), or the name "
                "of a mapping such as {AAPL: Tech, XOM: Energy}"
            )
        return self._constant((sheet.name, "groups", column or ""), lambda: sheet.groups(column))

    def _keys(self, tree: ast.Attribute | ast.Subscript, depth: int) -> list[Key]:
        if isinstance(tree, ast.Attribute):
            return [self._parsed.attribute(tree)]
        parts = tree.slice.elts if isinstance(tree.slice, ast.Tuple) else [tree.slice]
        return [self._key(part, depth) for part in parts]

    def _key(self, tree: ast.expr | None, depth: int) -> Any:
        if tree is None or self._word(tree) == "None":
            return None
        if isinstance(tree, ast.Constant) and tree.value is ...:
            return ...
        if isinstance(tree, ast.Slice):
            ends = [self._key(end, depth) for end in (tree.lower, tree.upper, tree.step)]
            if any(not isinstance(end, int | None) for end in ends) or ends[2] == 0:
                raise Refusal("needs single whole numbers in a slice, and a step other than 0")
            return slice(*ends)
        items = tree.elts if isinstance(tree, ast.List) else [tree]
        if items and None not in (labels := [self._parsed.label(item) for item in items]):
            return labels if isinstance(tree, ast.List) else labels[0]
        if (
            isinstance(tree, ast.Name)
            and (name := self._parsed.quote(tree)) not in self.names
            and name not in self._data
        ):
            raise Refusal(
                f"uses the undeclared name {shorten(name)}. "
                f'A label needs quotes: ["{shorten(name)}"]'
            )
        node = self._visit(tree, depth).node
        if not node.is_constant or len(node.shape) > 1 or (node.array % 1).any():
            raise Refusal("needs constant whole numbers as indices")
        return node.array.clip(-(2**40), 2**40).astype(int).tolist()

    def _warn_of_no_noise(self, name: str, call: ast.Call) -> None:
        mend = " To average elements, divide their sum by their number." * (name == "mean")
        self.algebra.matcher.warn(
            f"{self._path}: '{shorten(self._parsed.quote(call))}' has nothing random in it, so "
            "each element is a single scenario. To take it over a table's rows, make the table a "
            "source: move NAME: {file: PATH} from `data` to `random`, or write "
            f"row: {{values: MATRIX}} under `random`.{mend}"
        )

    def _word(self, tree: ast.expr) -> str | None:
        """One of Python's, unless the problem declares it."""
        name = self._parsed.quote(tree) if isinstance(tree, ast.Name) else ""
        return name if name in WORDS and name not in self.names and name not in self._data else None

    def _option(self, word: str, tree: ast.expr, depth: int) -> Any:
        number = WORDS[known] if (known := self._word(tree)) else self._key(tree, depth)
        if not isinstance(number, int | None):
            raise Refusal(f"needs one whole number as its {word}")
        return number

    def _call(self, name: str, call: ast.Call, depth: int) -> Value:
        if name not in self.signatures:
            known = OTHER_NAMES.get(name.casefold())
            hint = suggestion(known or name, [*self.signatures, "groups"])
            listing = f" The functions are {', '.join(self.signatures)}, groups."
            raise Refusal(f"calls an unknown function '{shorten(name)}'.{hint or listing}")
        parameters, given, options = self.signatures[name], list(call.args), {}
        if name in ("sum", "cumsum") and len(given) == 2 and _is_whole_number(given[1]):
            options["axis"] = self._option("axis", given.pop(), depth)
        for keyword in call.keywords:
            word = self._parsed.quote(keyword).partition("=")[0].strip().replace("ord", "p")
            if word in keywords_of(name) and word not in options:
                options[word] = self._option(word, keyword.value, depth)
            elif word == "axis" and name == "mean":
                raise Refusal(
                    "has an axis, but mean is over the scenarios. To average a matrix's rows or "
                    "columns, divide sum(x, axis=0) or sum(x, axis=1) by their number"
                )
            elif len(given) >= len(parameters) or word != parameters[len(given)].rstrip("?"):
                raise Refusal(f"has an argument name that {name} does not take in that place")
            else:
                given.append(keyword.value)
        if name in REARRANGING and "*" in parameters:  # the last arguments may come as one list
            first, listed = len(parameters) - 2, given[-1] if given else None
            if len(given) == first + 1 and isinstance(listed, ast.List | ast.Tuple):
                given[first:] = listed.elts
        elif len(given) > min(len(parameters), 2) and DECIMAL_COMMA.search(
            self._parsed.quote(call)
        ):
            raise Refusal("seems to hold a decimal comma. Write decimals with a point, as in 0.95")
        least = sum(not word.endswith(("?", "*")) for word in parameters)
        if len(given) < least or (len(given) > len(parameters) and "*" not in parameters):
            usage = ", ".join(parameters).replace("*", "...").replace("?", " (optional)")
            hint = f" To compare values, use {name}imum(x, y)." if name in ("max", "min") else ""
            raise Refusal(f"has the wrong number of arguments: write {name}({usage}).{hint}")
        if name in REARRANGING:
            args = [self._visit(arg, depth) for arg in given]
            return rearranged(self.algebra, name, args, **options)
        function = self.functions[name][0]
        if name == "norm" and len(given) == 2 and self._parsed.quote(given[1]) == "inf":
            function, given = partial(function, p=np.inf), given[:1]
        args = [self._visit(arg, depth) for arg in given]
        if name in RISK_TERMS and self.in_second_stage and args[0].node.varies:
            raise Refusal(
                "is a risk term, but a second stage sees one scenario. Use the block's name "
                "inside a risk term instead"
            )
        if name in RISK_TERMS and not args[0].node.noise:
            self._warn_of_no_noise(name, call)
        if options:
            return reduced(self.algebra, function, args, **options)
        return (
            self.algebra.quad_form(*args)
            if name == "quad_form"
            else self.algebra.apply(function, *args)
        )


def _is_whole_number(tree: ast.expr) -> bool:
    tree = tree.operand if isinstance(tree, ast.UnaryOp) else tree
    return isinstance(tree, ast.Constant) and isinstance(tree.value, int)


def _is_sum(tree: ast.expr) -> bool:
    return isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub)
