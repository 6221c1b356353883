"""Write all functions as `linear @ x + offset + weights @ pieces(x)`, with convex pieces.

Row 0 is the objective. No weight is negative, so a cut below each piece gives a cut below each
function; and the smaller the pieces, the fewer cuts describe them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Mask, Matrix
from tailbound.budget import afford
from tailbound.csr import compacted, with_entries
from tailbound.problem.expressions.linear import (
    Add,
    Dot,
    MatVec,
    Multiply,
    RunningSum,
    Sum,
    Take,
    compressed,
    dense,
    matrix_of,
    selection,
)
from tailbound.problem.expressions.node import Constant, Decision, Node, in_order
from tailbound.problem.graph import Graph
from tailbound.problem.intervals import Interval
from tailbound.problem.junctions import FEW_ENTRIES, Junctions
from tailbound.problem.risk.mean import Mean
from tailbound.problem.risk.measure import RiskMeasure

MOST_SLOPES = 2_000_000  # entries of a piece's subgradients that are worked out at once
WEIGHT_BYTES = 32  # of a weight with its index, and of their copy in the finished form
Key = tuple[RiskMeasure | None, Node]


@dataclass(frozen=True, eq=False)
class Piece:
    """`sign` times the node itself or its risk measure, element by element."""

    measure: RiskMeasure | None  # None where the node is not random
    node: Node
    sign: float
    span: slice  # its columns of the weights
    owners: Indices | None  # the one element that each variable affects (or −1), if so

    @property
    def tail(self) -> float:
        return self.measure.tail if self.measure else 1.0

    @property
    def has_threshold(self) -> bool:
        return self.measure is not None and not self.measure.additive

    @property
    def banded(self) -> bool:
        """Whether only the scenarios near its tail's edge need be held one by one."""
        return self.measure is not None and self.measure.banded

    @property
    def risk(self) -> RiskMeasure:
        assert self.measure is not None, "a fixed piece has no measure"
        return self.measure


@dataclass(frozen=True, eq=False)
class CanonicalForm:
    linear: Matrix
    offset: Array
    weights: Matrix
    pieces: list[Piece]
    bounds: Interval  # of the pieces
    junctions: list[Node]  # among the pieces and inside them

    def values(self, x: Array, pieces: Array) -> Array:
        finite = np.isfinite(pieces).all()  # or else a zero weight would make NaN
        linear, weights = self.compact if finite else (self.linear, self.weights)
        return np.asarray(linear @ x + self.offset + weights @ pieces)

    @cached_property
    def compact(self) -> tuple[Array | Matrix, Array | Matrix]:
        """`linear` and `weights`."""
        return compacted(self.linear), compacted(self.weights)

    @cached_property
    def fixed(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.measure is None]

    @cached_property
    def means(self) -> list[Piece]:
        """The pieces that a pass can sum as it goes."""
        return [piece for piece in self.pieces if piece.measure and piece.measure.additive]

    @cached_property
    def tails(self) -> list[Piece]:
        """The pieces whose worst scenarios a pass must collect, which may be all of them."""
        return [piece for piece in self.pieces if piece.has_threshold]

    @cached_property
    def crowded(self) -> list[Piece]:
        """The fixed pieces whose subgradients, element by element or row by row, are too many."""
        uses, junctions = (
            np.bincount(self.weights.indices, minlength=len(self.bounds.low)),
            {*self.junctions},
        )
        return [
            piece
            for piece in self.fixed
            if (piece.owners is None or piece.node in junctions)
            and max(piece.node.size, uses[piece.span].sum()) * self.linear.shape[1] > MOST_SLOPES
        ]

    @cached_property
    def entangled(self) -> set[Piece]:
        """The vector tails that hold a junction. A tangent to each element would be dense."""
        junctions = {*self.junctions}
        vectors = (piece for piece in self.tails if junctions and piece.node.size > 1)
        return {piece for piece in vectors if not junctions.isdisjoint(in_order([piece.node]))}

    def is_summable(self, tail: Piece) -> bool:
        """Whether one tangent can stand for the scenarios deep in it."""
        return bool(tail.node.affine.all()) and tail not in self.entangled

    @property
    def has_pieces(self) -> Mask:
        """For each row; the others are plain linear ones."""
        return np.asarray(self.weights.indptr[1:] > self.weights.indptr[:-1])

    @property
    def thinnest_tail(self) -> float:
        return min((piece.tail for piece in self.pieces), default=1.0)

    def piece_of(self, risk: Node) -> Piece:
        """Of a risk term that has a threshold."""
        return self._by_term[risk.op, risk.args[0]]

    @cached_property
    def _by_term(self) -> dict[tuple[object, Node], Piece]:
        return {(piece.measure, piece.node): piece for piece in self.tails}


def both_forms(
    graph: Graph, functions: list[Node], variables: int
) -> tuple[CanonicalForm, CanonicalForm]:
    """With means split, and with each risk term as one piece. With no mean, the first will do."""
    with np.errstate(all="ignore"):
        split = canonical_form(graph, functions, variables, True)
        outer = in_order(functions, inside_risks=False)
        if not any(isinstance(node.op, RiskMeasure) and node.op.additive for node in outer):
            return split, split
        return split, canonical_form(graph, functions, variables, False)


def canonical_form(
    graph: Graph, functions: list[Node], variables: int, split_means: bool
) -> CanonicalForm:
    """With `split_means`, a mean is taken term by term, and exactly where that is possible."""
    splitter = _Splitter(graph, sum(f.size for f in functions), variables, split_means)
    splitter.junctions.visit(functions)
    first = 0
    for function in functions:
        starts = (np.arange(splitter.rows + 1) - first).clip(0, function.size)
        own = np.ones(function.size), np.arange(function.size), starts
        splitter.give(function, sparse.csr_array(own, (splitter.rows, function.size)))
        first += function.size
    return splitter.finish()


class _Splitter:
    """Pushes each row's weights down through the linear operations, until they meet a piece."""

    def __init__(self, graph: Graph, rows: int, variables: int, split_means: bool) -> None:
        self.graph, self.rows, self.variables = graph, rows, variables
        self.split_means = split_means
        self.waiting: dict[Node, Matrix] = {}
        self.leaves: dict[Key, Matrix] = {}
        self.linear: list[tuple[Matrix, int]] = []
        self.offset = np.zeros(rows)
        self.junctions = Junctions(variables)
        self.held = 0  # bytes of the weights that wait, and of those that are kept

    def give(self, node: Node, weights: Matrix) -> None:
        if weights.shape[1] != node.size:  # the node was broadcast
            weights = sparse.csr_array(weights.sum(axis=1)[:, None])
        if node in self.waiting:
            weights = self._taken(node) + weights
        self.waiting[node] = self._counted(weights)

    def _counted(self, weights: Matrix) -> Matrix:
        self.held += _bytes_of(weights)
        afford(self.held)
        return weights

    def _product(self, weights: Matrix, matrix: Matrix) -> Matrix:
        """A row has at most the entries of the rows that it combines."""
        if self.rows * matrix.shape[1] > MOST_SLOPES:
            reached = np.append(0, np.diff(matrix.indptr)[weights.indices].cumsum())
            entries = np.diff(reached[weights.indptr]).clip(max=matrix.shape[1]).sum()
            afford(self.held + WEIGHT_BYTES * int(entries))
        return weights @ matrix

    def _taken(self, node: Node) -> Matrix:
        self.held -= _bytes_of(weights := self.waiting.pop(node))
        return weights

    def finish(self) -> CanonicalForm:
        while self.waiting:  # again for the new nodes that stand for exact means
            for node in reversed(in_order(self.waiting)):
                if node in self.waiting:
                    self._push(node, self._taken(node))
        pieces: list[Piece] = []
        columns: list[Matrix] = []
        ends = [np.zeros((2, 0))]
        for (measure, leaf), signed in reversed(self.leaves.items()):
            for sign in (1.0, -1.0):
                sizes = (sign * signed.data).clip(0)
                reported = measure is not None and not measure.additive and sign > 0
                if sizes.any() or reported:
                    weights = with_entries(signed, sizes)
                    node, weights, owners = self._grouped(measure, leaf, weights)
                    first = pieces[-1].span.stop if pieces else 0
                    span = slice(first, first + node.size)
                    pieces.append(Piece(measure, node, sign, span, owners))
                    columns.append(weights)
                    bounds = measure.bounds((node,)) if measure else node.bounds
                    ends.append(np.sort(sign * np.array(bounds), axis=0))
        columns = columns or [sparse.csr_array((self.rows, 0))]
        weights = columns[0] if len(columns) == 1 else sparse.hstack(columns, format="csr")
        junctions = self.junctions.found
        inside = in_order(piece.node for piece in pieces) if junctions else []
        bounds, used = Interval(*np.hstack(ends)), [node for node in inside if node in junctions]
        return CanonicalForm(self._linear(), self.offset, weights, pieces, bounds, used)

    def _linear(self) -> Matrix:
        total = sparse.csr_array((self.rows, self.variables))
        for part, first in self.linear:
            total += sparse.csr_array((part.data, part.indices + first, part.indptr), total.shape)
        return total

    def _push(self, node: Node, weights: Matrix) -> None:
        args = node.args
        factor = next((arg for arg in args if arg.is_constant), None)
        other = next((arg for arg in args if arg is not factor), node)
        match node.op:
            case _ if node in self.junctions.found:
                self._whole(node, weights)
            case Constant():
                self.offset += weights @ node.array.reshape(-1)
            case Decision(variable):
                self.linear.append((self._counted(weights), variable.span.start))
            case Add():
                for arg in args:
                    self.give(arg, weights)
            case Dot() if factor is not None:
                self.give(other, self._product(weights, compressed(factor.array.reshape(1, -1))))
            case Multiply() if factor is not None:
                scaled = weights.copy()
                scaled.data *= np.broadcast_to(factor.array.ravel(), node.size)[weights.indices]
                self.give(other, scaled)
            case Sum() | MatVec() | RunningSum() | Take():
                self.give(args[0], self._product(weights, sparse.csr_array(matrix_of(node))))
            case RiskMeasure(additive=True) if self.split_means:
                self.give(args[0], weights)
            case RiskMeasure() as measure:
                self._keep((measure, args[0]), weights)
            case _:
                self._whole(node, weights)

    def _whole(self, node: Node, weights: Matrix) -> None:
        """A random node is reached only from inside a mean."""
        if node.noise and (twin := self.graph.at_mean(node)):
            self.junctions.visit([twin])
            if node in self.junctions.found:
                self.junctions.add(twin)
            self.give(twin, weights)
        else:
            self._keep((Mean() if node.noise else None, node), weights)

    def _keep(self, key: Key, weights: Matrix) -> None:
        self._counted(weights)
        self.leaves[key] = self.leaves[key] + weights if key in self.leaves else weights

    def _grouped(
        self, measure: RiskMeasure | None, node: Node, weights: Matrix
    ) -> tuple[Node, Matrix, Indices | None]:
        """Join a mean's elements row by row where each would cost a sweep over the scenarios."""
        owners = _owners(node, self.variables) if node.size > 1 and self.split_means else None
        splits = self.split_means and measure is not None and measure.additive
        if not splits or owners is not None or node.size == 1:
            return node, weights, owners
        if len(used := np.flatnonzero(np.diff(weights.indptr))) >= node.size:
            return node, weights, owners
        rows = weights[used] if len(used) * node.size > FEW_ENTRIES else dense(weights[used])
        joined = self.graph.make(MatVec(rows), (node,), (len(used),))
        return joined, selection(used, self.rows).T.tocsr(), None


def _bytes_of(weights: Matrix) -> int:
    return int(WEIGHT_BYTES * weights.data.size + weights.indptr.nbytes)


def _owners(root: Node, variables: int) -> Indices | None:
    """Follow the least and greatest element number that each value feeds, down to the variables."""
    numbers = np.arange(root.size, dtype=float)
    feeds = {root: np.array([-numbers, numbers])}  # both rows combine by maximum
    found = np.full((2, variables), -np.inf)
    for node in reversed(in_order([root])):
        if node not in feeds:
            continue
        marks = feeds[node]
        if isinstance(node.op, Decision):
            found[:, node.op.variable.span] = marks
        for arg in (arg for arg in node.args if arg.varies):
            passed = np.full((2, arg.size), -np.inf)
            if isinstance(node.op, Take):
                np.maximum.at(passed.T, node.op.indices, marks.T)
            elif isinstance(node.op, RunningSum):
                passed = node.op.transposed.accumulate(marks, np.maximum)
            elif isinstance(node.op, MatVec) and sparse.issparse(node.op.matrix):
                rows, columns = node.op.matrix.nonzero()
                np.maximum.at(passed.T, columns, marks.T[rows])
            elif isinstance(node.op, MatVec):
                passed = np.array(
                    [np.where(node.op.matrix.T, row, -np.inf).max(axis=1) for row in marks]
                )
            else:
                passed[:] = marks if arg.size == node.size else marks.max(axis=1, keepdims=True)
            feeds[arg] = np.maximum(feeds.get(arg, passed), passed)
    reached = np.isfinite(found[1])
    if (found[0] != -found[1])[reached].any():
        return None
    return np.where(reached, found[1], -1).astype(np.intp)
