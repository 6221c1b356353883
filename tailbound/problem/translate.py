"""Turn the text of expressions and constraints into graph nodes, locating each mistake."""

import ast
import re
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from tailbound.errors import InvalidInput, invalid, shorten, suggestion
from tailbound.problem.expressions.node import Node, Refusal
from tailbound.problem.expressions.syntax import Parsed, names_in, normal, parse
from tailbound.problem.language import Language

DECIMAL_COMMA = re.compile(r"[(,] ?-?\d+,\d+ ?[,)]")
RELATIONS = {ast.LtE: "<=", ast.GtE: ">=", ast.Eq: "=="}
OTHER_NAMES = {"e": "mean", "expectation": "mean", "avg": "mean", "average": "mean", "ln": "log"}


class Translator:
    def __init__(self, graph: Language, names: dict[str, Node]) -> None:
        self.graph, self.names = graph, names
        self.risk_texts: dict[Node, str] = {}
        self.functions = graph.functions()
        self._depths: dict[str, int] = {}
        self._deepest = 0
        self._path = ""
        self._parsed: Parsed

    def define(self, texts: Mapping[str, str]) -> None:
        """Definitions may come in any order, since JSON does not promise to keep one."""
        texts = {normal(name): normal(text) for name, text in texts.items()}
        uses = {name: [n for n in names_in(text) if n in texts] for name, text in texts.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1]
            message = f"is defined in terms of itself: {shorten(' → '.join(reversed(cycle)))}."
            raise invalid(f"define.{cycle[0]}", message) from None
        for name in order:
            self.names[name] = self.expression(f"define.{name}", texts[name])[0]
            self._depths[name] = self._deepest

    def expression(self, path: str, text: str) -> tuple[Node, list[Node]]:
        """The whole expression, and its additive terms."""
        return self._side(self._start(path, text))

    def comparison(self, path: str, text: str) -> tuple[Node, str, Node, list[Node]]:
        """The left side, the relation, the right side and all additive terms."""
        tree = self._start(path, text)
        if not isinstance(tree, ast.Compare):
            raise self._mistake(tree, "is not a constraint: compare two sides with <=, >= or ==")
        if len(tree.ops) > 1:
            raise self._mistake(tree, "has several comparisons: write one constraint for each")
        if type(tree.ops[0]) not in RELATIONS:
            raise self._mistake(tree, "is a strict inequality: use <= or >=")
        (left, first), (right, second) = self._side(tree.left), self._side(tree.comparators[0])
        return left, RELATIONS[type(tree.ops[0])], right, first + second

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

    def _side(self, tree: ast.expr) -> tuple[Node, list[Node]]:
        whole = self._visit(tree, 0)
        return whole, self._terms(tree, 0) if _is_sum(tree) else []

    def _visit(self, tree: ast.expr, depth: int) -> Node:
        self._reach(tree, depth)
        try:
            node = self._node(tree, depth + 1)
        except Refusal as refusal:
            raise self._mistake(tree, refusal) from None
        if not node.origin:
            node.origin = f"{self._path}: '{shorten(self._parsed.quote(tree, 200))}'"
        if node.is_risk:
            self.risk_texts.setdefault(node, self._parsed.quote(tree))
        return node

    def _reach(self, tree: ast.expr, depth: int) -> None:
        self._deepest = max(self._deepest, depth)
        if depth > (limit := self.graph.limits.expression_depth):
            raise self._mistake(
                tree, f"is nested deeper than the limit of {limit} (expression_depth)"
            )

    def _terms(self, tree: ast.expr, depth: int) -> list[Node]:
        """A chain of + and −, read in a loop because it may be long."""
        signed = []
        while isinstance(tree, ast.BinOp) and _is_sum(tree):
            signed.append((isinstance(tree.op, ast.Sub), tree.right))
            tree = tree.left
        terms = [
            (minus, self._visit(term, depth)) for minus, term in [(False, tree), *signed[::-1]]
        ]
        return [self.graph.negate(term) if minus else term for minus, term in terms]

    def _node(self, tree: ast.expr, depth: int) -> Node:
        graph = self.graph
        binary = {
            ast.Mult: graph.multiply,
            ast.Div: graph.divide,
            ast.Pow: graph.power,
            ast.MatMult: graph.matmul,
        }
        match tree:
            case ast.Constant(int() | float() as value):
                return graph.number(float(value) if abs(value) < 1e308 else np.inf)
            case ast.Name():
                return self._name(tree, depth)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                node = self._visit(operand, depth)
                return graph.negate(node) if isinstance(sign, ast.USub) else node
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return graph.add_all(self._terms(tree, depth))
            case ast.BinOp(left, op, right) if type(op) in binary:
                return binary[type(op)](self._visit(left, depth), self._visit(right, depth))
            case ast.Subscript(operand, index):
                parts = index.elts if isinstance(index, ast.Tuple) else [index]
                keys = tuple(self._key(part, depth) for part in parts)
                return graph.index(self._visit(operand, depth), keys)
            case ast.List(items):
                return graph.stack([self._visit(item, depth) for item in items])
            case ast.Attribute(operand, "n") if self._parsed.quote(tree).endswith("T"):
                return graph.transpose(self._visit(operand, depth))
            case ast.Call(ast.Name() as function):
                return self._call(self._parsed.quote(function), tree, depth)
            case ast.Compare():
                raise Refusal("is a comparison, which belongs under subject_to")
            case ast.Tuple():
                raise Refusal("has a stray comma. Write decimals with a point, and lists in [ ]")
        raise Refusal("is not part of the expression language")

    def _name(self, tree: ast.Name, depth: int) -> Node:
        name = self._parsed.quote(tree)
        if name in self.names:
            self._reach(tree, depth - 1 + self._depths.get(name, 0))
            return self.names[name]
        if name in self.functions:
            raise Refusal(f"is a function: call it, as in {name}(...)")
        hint = suggestion(name, self.names)
        raise Refusal(f"is not declared under variables, data, random or define.{hint}")

    def _key(self, tree: ast.expr | None, depth: int) -> Any:
        if tree is None:
            return None
        if isinstance(tree, ast.Slice):
            ends = [self._key(end, depth) for end in (tree.lower, tree.upper, tree.step)]
            if any(isinstance(end, list) for end in ends) or ends[2] == 0:
                raise Refusal("needs single whole numbers in a slice, and a step other than 0")
            return slice(*ends)
        node = self._visit(tree, depth)
        if not node.is_constant or len(node.shape) > 1 or (node.array % 1).any():
            raise Refusal("needs constant whole numbers as indices")
        return node.array.clip(-(2**40), 2**40).astype(int).tolist()

    def _call(self, name: str, call: ast.Call, depth: int) -> Node:
        if name not in self.functions:
            known = OTHER_NAMES.get(name.casefold())
            hint = suggestion(known or name, self.functions)
            listing = f" The functions are {', '.join(self.functions)}."
            raise Refusal(f"calls an unknown function '{shorten(name)}'.{hint or listing}")
        function, parameters = self.functions[name]
        given = list(call.args)
        for keyword in call.keywords:
            word = self._parsed.quote(keyword).partition("=")[0].strip().replace("ord", "p")
            if len(given) >= len(parameters) or word != parameters[len(given)].rstrip("?"):
                raise Refusal(f"has an argument name that {name} does not take in that place")
            given.append(keyword.value)
        if len(given) > min(len(parameters), 2) and DECIMAL_COMMA.search(self._parsed.quote(call)):
            raise Refusal("seems to hold a decimal comma. Write decimals with a point, as in 0.95")
        least = sum(not word.endswith(("?", "*")) for word in parameters)
        if len(given) < least or (len(given) > len(parameters) and "*" not in parameters):
            usage = ", ".join(parameters).replace("*", "...").replace("?", " (optional)")
            hint = f" To compare values, use {name}imum(x, y)." if name in ("max", "min") else ""
            raise Refusal(f"has the wrong number of arguments: write {name}({usage}).{hint}")
        if name == "norm" and len(given) == 2 and self._parsed.quote(given[1]) == "inf":
            return self.graph.norm(self._visit(given[0], depth), np.inf)
        return function(*(self._visit(arg, depth) for arg in given))


def _is_sum(tree: ast.expr) -> bool:
    return isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub)
