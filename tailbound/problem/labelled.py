"""The language's operations on values with labels, which are matched before a node is made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Any

import numpy as np

from tailbound.arrays import Indices
from tailbound.problem.expressions.linear import MatVec, Multiply
from tailbound.problem.expressions.node import Node, Refusal
from tailbound.problem.kinks import netted_sum
from tailbound.problem.labels import Axis, Matcher, Rank, look_up, runs_down
from tailbound.problem.language import Language

Axes = tuple[Axis, ...]
Key = int | slice | list[int] | str | list[str] | EllipsisType | None  # None adds an axis


@dataclass(frozen=True, eq=False)
class Value:
    node: Node
    axes: Axes = ()
    terms: tuple[Node, ...] = ()  # of a sum, each in the order of the whole


def is_by_name(key: Key) -> bool:
    return isinstance(key[0] if isinstance(key, list) and key else key, str)


class Algebra:
    def __init__(self, graph: Language, warnings: list[str]) -> None:
        self.graph, self.matcher = graph, Matcher(warnings)

    def value(self, node: Node, axes: Sequence[Axis] = ()) -> Value:
        """The axes are kept if the node has their shape."""
        if tuple(axis.size for axis in axes) != node.shape:
            for axis in axes:
                self.matcher.settle(axis)
            axes = [Axis(size, None, "a list", Rank.DATA) for size in node.shape]
        if not node.is_constant:
            axes = [replace(a, rank=Rank.PRODUCT) if a.rank == Rank.DATA else a for a in axes]
        return Value(node, tuple(axes))

    def apply(self, function: Callable[..., Node], *args: Value) -> Value:
        """A function that works element by element, or reduces its argument to a number."""
        values, axes = self.aligned(args)
        return self.value(function(*(value.node for value in values)), axes)

    def add_all(self, terms: Sequence[Value]) -> Value:
        values, axes = self.aligned([replace(term, terms=()) for term in terms])
        nodes = tuple(value.node for value in values)
        try:
            return replace(self.value(self.graph.add_all(nodes), axes), terms=nodes)
        except Refusal:
            return self.value(netted_sum(self.graph, nodes), axes)

    def aligned(self, given: Sequence[Value]) -> tuple[list[Value], list[Axis]]:
        """The values with their elements in one order, and the axes of their broadcast."""
        values = list(given)
        live = [value.axes for value in values if not value.node.is_constant]
        if max(map(len, live), default=0) == 1:
            values = [self.as_vector(value) for value in values]
        if matrices := [value.axes for value in values if len(value.axes) == 2]:
            down = (any(runs_down(v.axes, matrix) for matrix in matrices) for v in values)
            values = [
                self.index(value, [slice(None), None]) if turned else value
                for value, turned in zip(values, down, strict=True)
            ]
        axes = []
        for dimension in range(-max(len(value.axes) for value in values), 0):
            values, axis = self.aligned_along(values, dimension)
            axes.append(axis)
        return values, axes

    def aligned_along(self, given: Sequence[Value], dimension: int) -> tuple[list[Value], Axis]:
        """`dimension` counts back from the last."""
        values = list(given)
        holders = [at for at, value in enumerate(values) if len(value.axes) >= -dimension]
        longest = max(values[at].axes[dimension].size for at in holders)
        holders = [at for at in holders if longest == 1 or not _is_spread(values[at], dimension)]
        holders = [at for at in holders if not _is_uniform(values[at])] or holders
        axis = values[holders[0]].axes[dimension]
        for count, at in enumerate(holders[1:], 1):
            size = axis.size
            axis, first, second = self.matcher.match(axis, values[at].axes[dimension])
            values[at] = self._picked(values[at], dimension, second)
            for earlier in holders[:count] if first is not None else ():
                if values[earlier].axes[dimension].size == size:
                    values[earlier] = self._picked(values[earlier], dimension, first)
        return values, axis

    def as_vector(self, value: Value) -> Value:
        """A frame of one labelled column, where a matrix could not stand."""
        column = len(value.axes) == 2 and value.axes[1].size == 1
        if (
            column
            and value.node.is_constant
            and value.axes[0].labels
            and value.axes[1].rank == Rank.DATA
        ):
            node = self.graph.const(value.node.array[:, 0], ("as vector", value.node))
            return Value(node, value.axes[:1])
        return value

    def _picked(self, value: Value, dimension: int, places: Indices | None) -> Value:
        if places is None:
            return value
        axes = list(value.axes)
        axes[dimension] = axes[dimension].at(places)
        terms = (
            self._take(term, dimension, places) if term.shape == value.node.shape else term
            for term in value.terms
        )
        return Value(self._take(value.node, dimension, places), tuple(axes), tuple(terms))

    def _take(self, node: Node, dimension: int, places: Indices) -> Node:
        """A product keeps its form, so that w @ S @ w is still seen to be quadratic."""
        graph, op = self.graph, node.op
        keys = (*[slice(None)] * (dimension % len(node.shape)), places)
        if node.is_constant:
            return graph.const(node.matrix[keys], ("take", node, len(keys), places.tobytes()))
        if isinstance(op, MatVec) and len(node.shape) == 1:
            matrix = graph.const(op.matrix[places], ("rows", node, places.tobytes()))
            return graph.through(matrix.matrix, node.args[0], places.shape)
        if isinstance(op, Multiply) and not node.args[0].shape and node.args[1].shape == node.shape:
            return graph.pair(op, node.args[0], self._take(node.args[1], dimension, places))
        return graph.index(node, keys)

    def _contracted(self, a: Value, b: Value, dimension: int = 0) -> tuple[Value, Value]:
        """With the last axis of `a` matched to one of `b`."""
        if not (a.axes and b.axes) or _is_uniform(a) or _is_uniform(b):
            for axis in (*a.axes[-1:], *b.axes[:1]):
                self.matcher.settle(axis)
            return a, b
        axis, first, second = self.matcher.match(a.axes[-1], b.axes[dimension])
        self.matcher.settle(axis)
        return self._picked(a, -1, first), self._picked(b, dimension, second)

    def matmul(self, a: Value, b: Value) -> Value:
        if b.axes and b.axes[0].size > 1:
            a = self.as_vector(a)
        a, b = self._contracted(a, b)
        a, b = self._without_empty_groups(a, 0), self._without_empty_groups(b, 1)
        return self.value(self.graph.matmul(a.node, b.node), (*a.axes[:-1], *b.axes[1:]))

    def _without_empty_groups(self, matrix: Value, dimension: int) -> Value:
        """A group whose members were all left out is left out too."""
        if len(matrix.axes) < 2 or not (
            matrix.axes[dimension].of_groups and matrix.node.is_constant
        ):
            return matrix
        filled = abs(matrix.node.matrix).sum(axis=1 - dimension) > 0
        if filled.all() or not filled.any():
            return matrix
        return self._picked(matrix, dimension, np.flatnonzero(filled))

    def quad_form(self, vector: Value, matrix: Value) -> Value:
        if len(matrix.axes) == 2:
            for dimension in (0, 1):
                vector, matrix = self._contracted(vector, matrix, dimension)
        return Value(self.graph.quad_form(vector.node, matrix.node))

    def transpose(self, value: Value) -> Value:
        return Value(self.graph.transpose(value.node), value.axes[::-1])

    def stack(self, items: list[Value]) -> Value:
        if not items or len({len(item.axes) for item in items}) > 1:
            raise Refusal("must list one or more items of one shape")
        items, axes = self.aligned(items)
        node = self.graph.stack([item.node for item in items])
        rank = Rank.DATA if node.is_constant else Rank.VARIABLE
        return self.value(node, (Axis(len(items), None, "a list", rank), *axes))

    def index(self, value: Value, keys: Sequence[Key]) -> Value:
        if ... in keys:
            at, taken = keys.index(...), sum(key not in (None, ...) for key in keys)
            if keys.count(...) > 1:
                raise Refusal("has more than one ...")
            keys = [*keys[:at], *[slice(None)] * (len(value.axes) - taken), *keys[at + 1 :]]
        if None in keys:
            return self._with_new_axes(value, keys)
        if len(keys) > len(value.axes) or not any(map(is_by_name, keys)):
            node = self.graph.index(value.node, tuple(keys))
            pairs = zip(value.axes, keys, strict=False)
            kept = filter(None, (_cut(axis, key, len(value.axes) == 1) for axis, key in pairs))
            return self.value(node, (*kept, *value.axes[len(keys) :]))
        for dimension, key in reversed(list(enumerate(keys))):
            value = self._along(value, dimension, key)
        return value

    def _with_new_axes(self, value: Value, keys: Sequence[Key]) -> Value:
        plain = [key for key in keys if key is not None]
        if any(key != slice(None) for key in plain) or len(plain) > len(value.axes):
            value = self.index(value, plain)
        axes = list(value.axes)
        for at, key in enumerate(key for key in keys if not isinstance(key, int | str)):
            axes[at:at] = [Axis(1, None, "a new axis", Rank.PRODUCT)] if key is None else []
        return self.value(self.graph.reshape(value.node, tuple(a.size for a in axes)), axes)

    def _along(self, value: Value, dimension: int, key: Any) -> Value:
        if not is_by_name(key):
            return self.index(value, [*[slice(None)] * dimension, key])
        axes = list(value.axes)
        places = look_up(axes[dimension], [key] if isinstance(key, str) else key)
        if isinstance(key, str):
            del axes[dimension]
        else:
            axes[dimension] = replace(axes[dimension].at(places), gaps={}, lost=(), cut_from=None)
        chosen = int(places[0]) if isinstance(key, str) else places
        return self.value(self.graph.index(value.node, (*[slice(None)] * dimension, chosen)), axes)


def _cut(axis: Axis, key: Any, only: bool) -> Axis | None:
    """What an index by position leaves of an axis. A lone [:] asks for matching by position."""
    if key == slice(None):
        if only:
            axis.check_whole()
        return Axis(axis.size, None, axis.owner, axis.rank) if only else axis
    axis.check_whole()
    if isinstance(key, int):
        return None
    return replace(axis.at(np.arange(axis.size)[key]), cut_from=axis.cut_from or axis.labels)


def _is_spread(value: Value, dimension: int) -> bool:
    """Whether it is a row or a column with no label there, which only broadcasts."""
    axis = value.axes[dimension]
    return len(value.axes) == 2 and axis.size == 1 and not axis.named


def _is_uniform(value: Value) -> bool:
    """Whether it is a list that is the same in any order."""
    if not value.node.is_constant or any(axis.labels or axis.partners for axis in value.axes):
        return False
    array = value.node.matrix
    return bool(array.min() == array.max())
