"""One operation of an expression graph, with all that is known about its value."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from tailbound.arrays import Mask
from tailbound.problem.intervals import Interval

RISKS = ("cvar", "mean")


@dataclass(eq=False, repr=False)
class Node:
    """`op` is an atom's name or one of these, with this `data`:

    const (the array), variable (its Variable), random (the source's number), add, mul, sum, dot,
    matvec (the matrix), take (the indices), quad (of v and P @ v), cvar (the level), mean.
    """

    id: int  # larger than those of its arguments
    op: str
    args: tuple["Node", ...]
    data: Any
    shape: tuple[int, ...]  # only a constant can be a matrix
    bounds: Interval  # over the variables' sets and the support
    convex: Mask
    concave: Mask
    varies: bool  # depends on a variable or holds a risk term
    has_risk: bool
    noise: int  # 0: not random; 1: affine in the random values; 2: any other way
    depth: int
    origin: str = ""  # where the user wrote it, for messages

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def affine(self) -> Mask:
        return self.convex & self.concave


def in_order(roots: Iterable[Node], stop_at: tuple[str, ...] = ()) -> list[Node]:
    """All that the roots need, arguments first, without looking inside the ops of `stop_at`."""
    found: dict[Node, None] = {}
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in found:
            found[node] = None
            if node.op not in stop_at:
                stack += node.args
    return sorted(found, key=lambda node: node.id)


class Refusal(Exception):
    """An operation is not allowed. Whoever knows the text adds the path and the quotation."""
