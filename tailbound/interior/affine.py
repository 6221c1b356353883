"""The affine parts of expressions, as constants and Jacobians of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Matrix
from tailbound.interior.jacobian import SMALL_CELLS, Basis, Image, Jacobian, Term, basis_of
from tailbound.interior.rows import Rows
from tailbound.interior.tables import table_basis, with_groups, with_mix
from tailbound.interior.unknowns import Unknowns
from tailbound.problem.expressions.linear import (
    Add,
    Dot,
    MatVec,
    Multiply,
    RunningSum,
    Sum,
    Take,
    dense,
    factor_first,
)
from tailbound.problem.expressions.node import Decision, Node, in_order, unknown
from tailbound.problem.expressions.program import Program
from tailbound.problem.scenario_set import BLOCK_CELLS

# A dense row costs the variables squared in each factorisation, and a sparse one this much:
SPARSE_ROW = 400_000
SPARSE_FILL = 240  # and this times the scenarios squared, for what fills in between them


@dataclass(frozen=True)
class Entries:
    """Row rows[k] gains weights[k] times a node's element elements[k] in scenario scenarios[k]."""

    rows: Indices | None  # None where entry k goes to row k
    scenarios: Indices
    elements: Indices
    weights: Array

    def __len__(self) -> int:
        return len(self.weights)

    def picked(self, index: Indices) -> "Entries":
        rows = index if self.rows is None else self.rows[index]
        return Entries(rows, self.scenarios[index], self.elements[index], self.weights[index])

    def on(self, node: Node) -> "Entries":
        """A single number is broadcast."""
        if node.size > 1:
            return self
        return Entries(self.rows, self.scenarios, np.zeros(len(self), np.intp), self.weights)

    def times(self, factors: Array) -> "Entries":
        return Entries(self.rows, self.scenarios, self.elements, self.weights * factors)

    def nonzero(self) -> "Entries":
        return self if self.weights.all() else self.picked(np.flatnonzero(self.weights))

    def spread(self, size: int) -> "Entries":
        """To every element of a vector."""
        picked = self.picked(np.repeat(np.arange(len(self)), size))
        return replace(picked, elements=np.tile(np.arange(size), len(self)))

    def over(self, scenarios: Indices, probabilities: Array) -> "Entries":
        """To each of these scenarios."""
        own = np.arange(len(self)) if self.rows is None else self.rows
        rows, elements = (a[None].repeat(len(scenarios), 0).ravel() for a in (own, self.elements))
        weights = probabilities[scenarios, None] * self.weights
        return Entries(rows, scenarios.repeat(len(self)), elements, weights.ravel())

    def through(self, matrix: Array | Matrix) -> "Entries":
        """From the elements of `matrix @ v` to those of v."""
        used = sparse.csr_array(matrix)[self.elements].tocoo()
        picked = self.picked(used.row.astype(np.intp)).times(used.data)
        return replace(picked, elements=used.col.astype(np.intp))

    def put(self, rows: Rows, values: Array) -> None:
        """Add constants."""
        values = self.weights * values
        summed = values if self.rows is None else np.bincount(self.rows, values, rows.count)
        rows.constant = rows.constant + summed

    def link(self, rows: Rows, basis: Basis, index: Indices) -> None:
        """Add rows of a basis."""
        in_order = len(index) == basis.count and bool((index == np.arange(len(index))).all())
        term = Term(basis, None if in_order else index, self.weights)
        own = Jacobian(len(self), (term,)).gathered(self.rows, rows.count)
        rows.affine = rows.affine.plus(own)


class Scene:
    """Some scenarios, and the values there of all that has been asked for, at the centre."""

    def __init__(self, x: Array, samples: Sequence[Array], rows: Indices) -> None:
        self.x, self.samples, self.rows = x, samples, rows
        self.values: dict[Node, Array] = {}
        self.bases: dict[Node | tuple[Node, bytes], Basis] = {}  # those that depend on them

    def learn(self, node: Node) -> None:
        self.values = Program([node]).forward(self.x[None], self.samples, self.values)

    def read(self, node: Node, entries: Entries) -> Array:
        values = self.values[node][0]
        if len(values) == 1 or values.shape[1] == 1:
            index = entries.elements if len(values) == 1 else entries.scenarios
            return np.full(len(index), values.item()) if values.size == 1 else values.take(index)
        return np.asarray(values[entries.scenarios, entries.elements])


class AffineParts:
    def __init__(
        self, radius: Array, frame: Array | None = None, junctions: Sequence[Node] = ()
    ) -> None:
        """A step y moves the variables by y or, with a frame, by frame @ y. After those come the
        steps of the junctions, where they are affine and the same in every scenario."""
        self.decisions, self.size, self.frame = len(radius), len(radius), frame
        self.identity, self.unknowns = Basis(frame, slice(0, len(radius))), Unknowns(radius)
        self._matrices: dict[Node, Array | Matrix | None] = {}
        self._linear: dict[Node, bool] = {}
        self._bases: dict[Node, Basis] = {}
        self.junctions: dict[Node, slice] = {}
        self._random_sums: set[Node] = set()
        for node in filter(self.holds, junctions if frame is None else ()):
            if not any(map(_scales_at_random, in_order([node]))):
                self.junctions[node] = slice(self.size, self.size + node.size)
                self.size += node.size
            elif isinstance(node.op, RunningSum):
                self._random_sums.add(node)
        self.ties = list(map(self._tie, self.junctions))  # the equalities that give their steps

    def change(self, scene: Scene, node: Node, entries: Entries) -> Array:
        """How far a random step within the variables' radii moves it; zero outside its domain."""
        shares = np.random.default_rng(0).uniform(-1, 1, self.decisions)
        step = shares * self.unknowns.radius[: self.decisions]
        x = scene.x + (step if self.frame is None else self.frame @ step)
        (moved := Scene(x, scene.samples, scene.rows)).learn(node)
        change = np.abs(moved.read(node, entries) - scene.read(node, entries))
        return np.nan_to_num(change, posinf=0.0)

    def _tie(self, node: Node) -> Rows:
        """With J for Jacobians, s = Js y. For a running sum of a, that is sₖ − sₖ₋₁ = (Ja y)ₖ."""
        own, op, squares = self._matrix(node), node.op, np.zeros(self.size)
        squares[: len(self.unknowns.radius)] = self.unknowns.radius**2
        if isinstance(op, RunningSum):
            own, given = op.differences @ own, sparse.csr_array(self._matrix(node.args[0]))
            self.unknowns.add(_radius(op.accumulate(given.power(2) @ squares)))
        else:
            given = sparse.csr_array(self._derive(node))
            self.unknowns.add(_radius(given.power(2) @ squares))
        term = Term(basis_of(sparse.csr_array(own) - given), None, np.ones(node.size))
        return Rows(np.zeros(node.size), Jacobian(node.size, (term,)))

    def _runs_apart(self, scene: Scene, node: Node) -> bool:
        """Whether a sum with random coefficients is to have steps of its own in each scenario."""
        cost = SPARSE_ROW + SPARSE_FILL * len(scene.rows) ** 2
        return node in self._random_sums and self.decisions**2 > cost

    def _running_steps(self, scene: Scene, node: Node, op: RunningSum) -> Basis:
        """Tied as above. Its rows are the elements, scenario by scenario."""
        if node not in scene.bases:
            count = len(scene.rows) * node.size
            tie, every = Rows.zeros(count), np.divmod(np.arange(count), node.size)
            self._link(tie, scene, node.args[0], Entries(None, *every, -np.ones(count)))
            moves = tie.affine.times(Image(self.unknowns.radius), tie.constant)
            spread = op.accumulate(np.square(moves).reshape(-1, node.size))
            scene.bases[node] = steps = self.unknowns.add(_radius(spread.ravel()))
            differences = sparse.kron(sparse.eye_array(len(scene.rows)), op.differences, "csr")
            own = Term(Basis(sparse.csr_array(differences), steps.columns), None, np.ones(count))
            self.ties.append(Rows(tie.constant, tie.affine.plus(Jacobian(count, (own,)))))
        return scene.bases[node]

    def basis(self, matrix: Array | Matrix) -> Basis:
        """Of rows of derivatives in the variables."""
        return basis_of(matrix if self.frame is None else matrix @ self.frame)

    def holds(self, node: Node) -> bool:
        """Whether it is made of linear operations alone. A curved part may have a weight of 0."""
        if node not in self._linear:
            plain = not node.varies or not node.args
            self._linear[node] = plain or (
                node.operation.linear and all(map(self.holds, node.args))
            )
        return self._linear[node]

    def add(self, rows: Rows, scene: Scene, node: Node, entries: Entries) -> None:
        entries.put(rows, scene.read(node, entries))
        self._link(rows, scene, node, entries)
        if self.frame is not None:  # terms cancel there, and must do so before they are squared
            rows.affine = rows.affine.gathered(np.arange(rows.count), rows.count)

    def _link(self, rows: Rows, scene: Scene, node: Node, entries: Entries) -> None:
        """Scaling, shifting and indexing keep their argument's basis, so that it can be shared."""
        varying = [arg for arg in node.args if arg.varies]
        if not node.varies:
            return
        if node in self.junctions:
            varying = []
            entries.link(rows, *self._basis(scene, node, entries))
        elif isinstance(node.op, RunningSum) and self._runs_apart(scene, node):
            varying, places = [], entries.scenarios * node.size + entries.elements
            entries.link(rows, self._running_steps(scene, node, node.op), places)
        elif isinstance(node.op, Take):
            entries = replace(entries, elements=node.op.indices[entries.elements])
        elif isinstance(node.op, Multiply):
            entries = entries.times(scene.read(factor_first(node.args)[0], entries))
        elif not (isinstance(node.op, Add) and (len(varying) == 1 or self._matrix(node) is None)):
            entries.link(rows, *self._basis(scene, node, entries))
            return
        for arg in varying:
            self._link(rows, scene, arg, entries.on(arg))

    def _basis(self, scene: Scene, node: Node, entries: Entries) -> tuple[Basis, Indices]:
        """A basis, and each entry's row in it."""
        if (span := self._span(node)) and self.frame is None:
            return self._bases.setdefault(node, Basis(None, span)), entries.elements
        if (matrix := self._matrix(node)) is not None:
            if node not in self._bases:
                self._bases[node] = self.basis(matrix)
            return self._bases[node], entries.elements
        if node.size == 1:
            if node not in scene.bases:
                scene.bases[node] = self._by_scenario(scene, node)
            return scene.bases[node], entries.scenarios
        pairs, index = np.unique(
            entries.scenarios * node.size + entries.elements, return_inverse=True
        )
        if (key := (node, pairs.tobytes())) not in scene.bases:
            scenarios, elements = np.divmod(pairs, node.size)
            basis = self._gradients(scene, node, scenarios, elements)
            scene.bases[key] = with_groups(basis, elements)
        return scene.bases[key], index

    def _span(self, node: Node) -> slice | None:
        """The steps that are its own."""
        return node.op.variable.span if isinstance(node.op, Decision) else self.junctions.get(node)

    def _by_scenario(self, scene: Scene, node: Node) -> Basis:
        if isinstance(node.op, Dot):
            factor, vector = factor_first(node.args)
            table = scene.values[factor][0]
            if isinstance(vector.op, Decision) and self.frame is None:
                return table_basis(table, vector.op.variable.span)
            if (matrix := self._matrix(vector)) is not None:
                basis = self.basis(dense(table @ matrix))
                return with_mix(basis, table, matrix) if self.frame is None else basis
        scenarios = np.arange(len(scene.rows))
        return self._gradients(scene, node, scenarios, 0 * scenarios)

    def _gradients(self, scene: Scene, node: Node, scenarios: Indices, elements: Indices) -> Basis:
        program, blocks = Program([node]), []
        step = max(1, 8 * BLOCK_CELLS // (program.width + self.decisions))
        for at in range(0, len(scenarios), step):
            part = slice(at, at + step)
            block = program.gradients(scene.x, scene.samples, scenarios[part], elements[part])
            thin = 10 * np.count_nonzero(block) < block.size
            blocks.append(sparse.csr_array(block) if thin else block)
        if all(isinstance(block, np.ndarray) for block in blocks):
            return self.basis(np.concatenate(blocks))
        return self.basis(sparse.vstack([sparse.csr_array(block) for block in blocks]))

    def _matrix(self, node: Node) -> Array | Matrix | None:
        """An affine node's Jacobian, or None if it depends on the scenario."""
        if node not in self._matrices and (span := self._span(node)):
            small = node.size * self.size <= SMALL_CELLS
            eye = np.eye if small else partial(sparse.eye_array, format="csr")
            self._matrices[node] = eye(node.size, self.size, k=span.start)
        elif node not in self._matrices:
            self._matrices[node] = self._derive(node)
        return self._matrices[node]

    def _derive(self, node: Node) -> Array | Matrix | None:
        parts = [self._matrix(arg) for arg in node.args if arg.varies]
        factor = factor_first(node.args)[0]
        if any(part is None for part in parts) or (node.operation.product and factor.noise):
            return None
        known: list[Array | Matrix] = parts
        if isinstance(node.op, Add | Multiply):  # a single number is broadcast
            known = [
                p
                if p.shape[0] == node.size
                else _thinned(p, node.size)[np.zeros(node.size, np.intp)]
                for p in known
            ]
        match node.op:
            case Add():
                known = [_thinned(part, node.size) for part in known]
                return sum(known[1:], known[0])
            case Multiply():
                scaled = known[0] * factor.array.reshape(-1, 1)
                return scaled if isinstance(scaled, np.ndarray) else sparse.csr_array(scaled)
            case Take(indices):
                return _thinned(known[0], node.size)[indices]
            case Dot():
                return factor.array.reshape(1, -1) @ known[0]
            case Sum():
                return np.ones((1, known[0].shape[0])) @ known[0]
            case RunningSum() as op:
                return op.matrix() @ known[0]
            case MatVec(matrix) if sparse.issparse(matrix):
                return matrix @ _thinned(known[0], node.size)
            case MatVec(matrix):
                thin = 10 * np.count_nonzero(matrix) < matrix.size > SMALL_CELLS
                thin |= sparse.issparse(known[0]) and 10 * known[0].size < self.size
                return (sparse.csr_array(matrix) if thin else matrix) @ known[0]
        raise unknown(node)


def _radius(squares: Array) -> Array:
    return np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))


def _scales_at_random(node: Node) -> bool:
    product = node.varies and bool(node.args) and node.operation.product
    return product and bool(factor_first(node.args)[0].noise)


def _thinned(matrix: Array | Matrix, rows: int) -> Array | Matrix:
    """Sparse, if it is mostly zeros and is about to make a large matrix of this many rows."""
    if not isinstance(matrix, np.ndarray) or rows * matrix.shape[1] <= SMALL_CELLS:
        return matrix
    return sparse.csr_array(matrix) if 10 * np.count_nonzero(matrix) < matrix.size else matrix
