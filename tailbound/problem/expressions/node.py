"""The nodes of an expression graph, and what every operation must say of itself."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar

from tailbound.arrays import Array, Mask
from tailbound.problem.expressions.curvature import Curvature
from tailbound.problem.intervals import Interval
from tailbound.problem.sets import Variable

Args = tuple["Node", ...]
Values = dict["Node", Array]


class Refusal(Exception):
    """An operation is not allowed. Whoever knows the text adds the path and the quotation."""


class Noise(IntEnum):
    """How a value depends on the random values."""

    NONE = 0
    AFFINE = 1
    NONLINEAR = 2


class Leaf:
    """What a node with no arguments stands for."""


@dataclass(frozen=True, eq=False)
class Constant(Leaf):
    array: Array


@dataclass(frozen=True)
class Decision(Leaf):
    variable: Variable


@dataclass(frozen=True)
class Random(Leaf):
    source: int  # its number among the problem's sources


class Operation(ABC):
    """A function of other nodes.

    Values have three axes: groups, scenarios and elements. Each has length 1 where the value does
    not depend on it.
    """

    linear: ClassVar[bool] = False  # in each argument, while the others are held
    product: ClassVar[bool] = False  # of its two arguments, of which only one may vary
    is_risk: ClassVar[bool] = False  # it sums up its argument over all scenarios

    @property
    def key(self) -> Hashable:
        """Equal for operations that compute the same thing."""
        return self

    def followed(self, args: Args) -> Args:
        """The first arguments, through which the whole derivative passes."""
        return args

    @abstractmethod
    def value(self, args: Sequence[Array]) -> Array: ...

    @abstractmethod
    def pull(self, node: "Node", position: int, adjoint: Array, values: Values) -> Array:
        """The adjoint of one argument, before it is summed over what was broadcast."""

    @abstractmethod
    def bounds(self, args: Args) -> Interval:
        """Over the variables' sets and the sources' supports."""

    @abstractmethod
    def curvature(self, args: Args) -> Curvature:
        """By the rules of disciplined convex programming."""

    @abstractmethod
    def why_not_convex(self, args: Args) -> str:
        """The advice to give where the result is neither convex nor concave."""


@dataclass(eq=False, repr=False)
class Node:
    id: int  # larger than those of its arguments
    op: Leaf | Operation
    args: Args
    shape: tuple[int, ...]  # only a constant can be a matrix
    bounds: Interval
    convex: Mask
    concave: Mask
    depth: int
    varies: bool = False  # depends on a variable or holds a risk term
    has_risk: bool = False
    noise: Noise = Noise.NONE
    origin: str = ""  # where the user wrote it, for messages

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def affine(self) -> Mask:
        return self.convex & self.concave

    @property
    def curvature(self) -> Curvature:
        return Curvature(self.convex, self.concave)

    @property
    def is_constant(self) -> bool:
        return isinstance(self.op, Constant)

    @property
    def is_risk(self) -> bool:
        return isinstance(self.op, Operation) and self.op.is_risk

    @property
    def array(self) -> Array:
        assert isinstance(self.op, Constant), "only a constant has an array"
        return self.op.array

    @property
    def operation(self) -> Operation:
        assert isinstance(self.op, Operation), "a leaf has no operation"
        return self.op


def in_order(roots: Iterable[Node], inside_risks: bool = True) -> list[Node]:
    """All that the roots need, arguments first."""
    found: dict[Node, None] = {}
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in found:
            found[node] = None
            if inside_risks or not node.is_risk:
                stack += node.args
    return sorted(found, key=lambda node: node.id)


def unknown(node: Node) -> TypeError:
    """For code that treats each kind of operation apart, and has met a new kind."""
    return TypeError(f"no rule for the operation {type(node.op).__name__}")
