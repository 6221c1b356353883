"""The nodes of an expression graph, and what every operation must say of itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from operator import attrgetter
from typing import ClassVar

import numpy as np

from tailbound.arrays import Array, Mask, Matrix
from tailbound.problem.expressions.curvature import Curvature
from tailbound.problem.intervals import Interval
from tailbound.problem.sets import Variable

MOST_FILLED = 10**7  # cells of a sparse matrix, for a use that needs its zeros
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

    is_risk: ClassVar[bool] = False


@dataclass(frozen=True, eq=False)
class Constant(Leaf):
    matrix: Array | Matrix  # only one with two axes can be sparse

    @cached_property
    def array(self) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return self.matrix
        if math.prod(self.matrix.shape) > MOST_FILLED:
            raise Refusal(
                f"would fill in a sparse matrix of shape {self.matrix.shape}, which is too large. "
                "Multiply it by a vector first"
            )
        return np.asarray(self.matrix.toarray())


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
    held: ClassVar[bool] = False  # it counts as data, though it is worked out from the variables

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
    shape: tuple[int, ...]  # of up to two axes; its values are flat, row by row
    bounds: Interval
    convex: Mask
    concave: Mask
    depth: int
    varies: bool = False  # depends on a variable or holds a risk term
    has_risk: bool = False
    noise: Noise = Noise.NONE
    origin: str = ""  # where the user wrote it, for messages
    size: int = field(init=False)

    def __post_init__(self) -> None:
        self.size = math.prod(self.shape)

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
        return self.op.is_risk

    @property
    def array(self) -> Array:
        assert isinstance(self.op, Constant), "only a constant has an array"
        return self.op.array

    @property
    def matrix(self) -> Matrix:
        """A constant's array, or its sparse matrix."""
        assert isinstance(self.op, Constant), "only a constant has a matrix"
        return self.op.matrix

    @property
    def is_sparse(self) -> bool:
        return self.is_constant and not isinstance(self.matrix, np.ndarray)

    @property
    def operation(self) -> Operation:
        assert not isinstance(self.op, Leaf), "a leaf has no operation"
        return self.op


def in_order(
    roots: Iterable[Node], inside_risks: bool = True, known: Container[Node] = ()
) -> list[Node]:
    """All that the roots need, arguments first, where the `known` nodes need nothing."""
    found: dict[Node, None] = {}
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in found:
            found[node] = None
            if (inside_risks or not node.is_risk) and node not in known:
                stack += node.args
    return sorted(found, key=attrgetter("id"))


def unknown(node: Node) -> TypeError:
    """For code that treats each kind of operation apart, and has met a new kind."""
    return TypeError(f"no rule for the operation {type(node.op).__name__}")
