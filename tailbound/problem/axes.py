"""The functions that work along an axis or rearrange a value, and what becomes of its labels."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from tailbound.problem.expressions.node import Node, Refusal
from tailbound.problem.labelled import Algebra, Key, Value
from tailbound.problem.labels import Axis, Rank
from tailbound.problem.language import number_of
from tailbound.problem.shaping import Shape, axis_of

REDUCTIONS = ("sum", "sum_squares", "max", "min", "norm", "log_sum_exp")
# Each with its parameters, as in `Language.functions`.
REARRANGING = {
    "cumsum": ("x",),
    "diff": ("x", "n?"),
    "reshape": ("x", "size", "*"),
    "hstack": ("x", "*"),
    "vstack": ("x", "*"),
}
MOST_DIFFERENCES = 20


def keywords_of(name: str) -> tuple[str, ...]:
    """Those that follow the function's parameters, and must be given by name."""
    if name in REDUCTIONS:
        return "axis", "keepdims"
    return ("axis",) if name in ("cumsum", "diff") else ()


def reduced(
    algebra: Algebra,
    function: Callable[..., Node],
    args: Sequence[Value],
    axis: int | None = None,
    keepdims: int = False,
) -> Value:
    node, axes = function(*(arg.node for arg in args), axis=axis), list(args[0].axes)
    gone = range(len(axes)) if axis is None else [axis_of(args[0].node.shape, axis)]
    for at in reversed(gone):
        algebra.matcher.settle(axes[at])
        axes[at : at + 1] = [Axis(1, None, axes[at].owner, axes[at].rank)] if keepdims else []
    return algebra.value(algebra.graph.reshape(node, tuple(each.size for each in axes)), axes)


def rearranged(
    algebra: Algebra, name: str, args: Sequence[Value], axis: int | None = None
) -> Value:
    first, numbers = args[0], [arg.node for arg in args[1:]]
    if name == "cumsum":
        return _cumsum(algebra, first, axis)
    if name == "diff":
        order = _whole(numbers[0], "n") if numbers else 1
        return _diff(algebra, algebra.as_vector(first), order, -1 if axis is None else axis)
    if name == "reshape":
        return _reshape(algebra, first, tuple(_whole(node, "size") for node in numbers))
    return _stacked(algebra, args, horizontal=name == "hstack")


def _whole(node: Node, role: str) -> int:
    if (number := number_of(node, role)) % 1:
        raise Refusal(f"needs a whole number as its {role}")
    return int(number)


def _cumsum(algebra: Algebra, value: Value, axis: int | None) -> Value:
    value = algebra.as_vector(value) if axis is None else value
    node = algebra.graph.cumsum(value.node, axis)
    if node.shape == value.node.shape:
        algebra.matcher.settle(value.axes[axis or 0])
    return algebra.value(node, value.axes)


def _diff(algebra: Algebra, value: Value, order: int, axis: int) -> Value:
    """x[1:] - x[:-1], with the labels of the later elements."""
    graph, axis = algebra.graph, axis_of(value.node.shape, axis)
    size = value.node.shape[axis]
    if order < 0:
        raise Refusal(f"has order {order}, but the order must be at least 0")
    if order > (most := min(MOST_DIFFERENCES, size - 1)):
        cause = f" on an axis of length {size}" if most < MOST_DIFFERENCES else ""
        raise Refusal(f"has order {order}, but the order is limited to {most}{cause}")
    before: list[Key] = [slice(None)] * axis
    for _ in range(order):
        later = algebra.index(value, [*before, slice(1, None)])
        earlier = graph.index(value.node, (*before, slice(-1)))
        value = replace(later, node=graph.add_all([later.node, graph.negate(earlier)]))
    return value


def _reshape(algebra: Algebra, value: Value, shape: Shape) -> Value:
    """A vector that becomes a row or a column keeps its labels, and the other way round."""
    node = algebra.graph.reshape(value.node, shape)
    long = [axis for axis in value.axes if axis.size > 1]
    if [axis.size for axis in long] != [size for size in node.shape if size > 1]:
        return algebra.value(node, value.axes)
    kept = iter(long)
    return algebra.value(node, [next(kept) if size > 1 else _bare(1) for size in node.shape])


def _bare(size: int) -> Axis:
    return Axis(size, None, "a list", Rank.DATA)


def _stacked(algebra: Algebra, items: Sequence[Value], horizontal: bool) -> Value:
    """The axis that they share is matched by label. The other has none."""
    graph, axis = algebra.graph, int(horizontal)
    if horizontal and len({len(item.axes) == 2 for item in items}) > 1:
        raise Refusal("joins a matrix to a vector. Make the vector a column, as v[:, None]")
    flat = horizontal and len(items[0].axes) < 2
    rows = [item if len(item.axes) == 2 else _reshape(algebra, item, (1, -1)) for item in items]
    for each in rows:
        algebra.matcher.settle(each.axes[axis])
    rows, shared = algebra.aligned_along(rows, -1 - axis)
    node = graph.concatenate([each.node for each in rows], axis)
    if flat:
        return algebra.value(graph.flat(node), [_bare(node.size)])
    joined = _bare(node.shape[axis])
    return algebra.value(node, (shared, joined) if horizontal else (joined, shared))
