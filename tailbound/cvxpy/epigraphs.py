"""Find the variables that only stand for a maximum.

A variable t is such a node if it has some rows to itself that bound it from below, its arms, and
nothing else gains from raising it. Then t = max(arms) at some optimum. That is how `pos`, `abs`,
`maximum` and `sum_largest` reach a solver, and how tails are written by hand. A variable that is
pushed up is a node once its sign is changed. An arm may hold nodes of lower levels.

The variables that remain are the decisions. Many like constraints, one for each scenario, become
limits: nodes of one arm, which must be at most 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices, Mask, Matrix
from tailbound.cvxpy.conic import Conic
from tailbound.cvxpy.reductions import MOST_ENTRIES

MOST_LEVELS = 6
LEAST_ALIKE = 20  # rows or nodes that hold nodes are scenarios' own only if there are so many
LONG_ROW = 0.25  # of the longest constraint's entries, from which one may be a scenario's
ROWS_PER_ENTRY = 2  # such constraints are limits if there are so many for each of those entries


@dataclass(frozen=True, eq=False)
class Forest:
    """Its matrices have a column for each decision, and then one for each node."""

    conic: Conic
    decisions: Indices  # their columns in the program
    columns: Indices  # those of the nodes, which the limits follow
    signs: Array  # of these nodes: their variable is the sign times the maximum
    levels: Indices
    starts: Indices  # of each node's arms, and the end of the last
    rows: Indices  # of each arm in the program
    arms: Matrix
    constants: Array

    @property
    def count(self) -> int:
        return len(self.levels)

    @cached_property
    def arity(self) -> Indices:
        return np.diff(self.starts)

    @cached_property
    def owners(self) -> Indices:
        """Of each arm."""
        return np.repeat(np.arange(self.count), self.arity)

    @property
    def is_limit(self) -> Mask:
        return np.arange(self.count) >= len(self.columns)

    @cached_property
    def children(self) -> Matrix:
        """The arms' weights on the nodes."""
        return self.arms[:, len(self.decisions) :]

    @cached_property
    def constraints(self) -> Indices:
        """The inequalities that are neither arms nor bounds."""
        other = ~self.conic.is_bound
        other[self.rows] = False
        return np.flatnonzero(other[self.conic.inequalities]) + self.conic.zero

    @cached_property
    def tops(self) -> Matrix:
        """The objective's linear part, and those constraints."""
        rows = sparse.csr_array(self.conic.c[None]), self.conic.A[self.constraints]
        return self.arranged(sparse.vstack(rows, format="csr"))

    @cached_property
    def squares(self) -> Matrix:
        """The weights on the nodes' squares: in the objective, and under each cone's root."""
        conic = self.conic
        rows = [conic.P.diagonal() / 2]
        rows += [conic.A[span].power(2).sum(axis=0) for span in conic.spans]
        return abs(self.arranged(sparse.csr_array(np.array(rows))))[:, len(self.decisions) :]

    def arranged(self, rows: Matrix) -> Matrix:
        """Rows of the program, with the forest's columns."""
        return _arranged(rows, self.decisions, self.columns, self.signs, self.count)

    def evaluate(self, decisions: Array) -> tuple[Array, Array]:
        """The decisions followed by the nodes' values; and the arms' values."""
        values = np.append(decisions, np.zeros(self.count))
        plain = arms = self.arms @ values + self.constants
        for _ in range(self.levels.max(initial=-1) + 1):
            arms = plain + self.children @ values[len(decisions) :]
            values[len(decisions) :] = np.maximum.reduceat(arms, self.starts[:-1])
        return values, arms

    def point(self, decisions: Array) -> Array:
        """Of the program."""
        x, nodes = np.empty(self.conic.size), self.evaluate(decisions)[0][len(decisions) :]
        x[self.decisions], x[self.columns] = decisions, self.signs * nodes[: len(self.columns)]
        return x


def find_forest(conic: Conic) -> Forest:
    peeling = _Peeling(conic)
    for level in range(MOST_LEVELS):
        if not peeling.take(level):
            break
    columns, decisions = np.flatnonzero(peeling.signs), np.flatnonzero(peeling.signs == 0)
    limits, heights = peeling.limits()
    rows = np.flatnonzero(peeling.owners >= 0)
    rows = rows[np.argsort(peeling.owners[rows], kind="stable")]
    arity = np.append(np.bincount(peeling.owners[rows])[columns], np.ones(len(limits), np.intp))
    pivots = np.append(peeling.pivots[rows], np.ones(len(limits)))
    rows, signs, count = np.append(rows, limits), peeling.signs[columns], len(arity)
    arms = _arranged(conic.A[rows], decisions, columns, signs, count)
    lengths = np.diff(arms.indptr)
    arms.data /= np.repeat(pivots, lengths)
    arms.data[(arms.indices >= len(decisions)) & (arms.data < 0)] = 0.0  # the node itself
    arms.eliminate_zeros()
    levels, starts = np.append(peeling.levels[columns], heights), np.append(0, np.cumsum(arity))
    constants = -conic.b[rows] / pivots
    return Forest(conic, decisions, columns, signs, levels, starts, rows, arms, constants)


def _arranged(
    rows: Matrix, decisions: Indices, columns: Indices, signs: Array, nodes: int
) -> Matrix:
    places, factors = np.empty(rows.shape[1], rows.indices.dtype), np.ones(rows.shape[1])
    places[np.append(decisions, columns)], factors[columns] = np.arange(rows.shape[1]), signs
    entries = rows.data * factors[rows.indices], places[rows.indices], rows.indptr.copy()
    return sparse.csr_array(entries, (rows.shape[0], len(decisions) + nodes))


class _Peeling:
    """Takes the nodes level by level: those whose arms hold no other candidate."""

    def __init__(self, conic: Conic) -> None:
        self.conic, size, height = conic, conic.size, len(conic.b)
        self.open, self.squared = _candidates(conic)
        entries = conic.A[:, self.open].tocoo()
        inside = entries.row < conic.inequalities.stop
        self.row, self.value = entries.row[inside], entries.data[inside]
        self.column = np.flatnonzero(self.open)[entries.col[inside]]
        self.signs, self.levels = np.zeros(size), np.full(size, -1)
        self.owners, self.pivots = np.full(height, -1), np.ones(height)

    def _in_rows(self, columns: Mask) -> Array:
        return np.asarray(np.bincount(self.row, columns[self.column], len(self.owners)))

    def _in_columns(self, entries: Array | Mask) -> Array:
        return np.asarray(np.bincount(self.column, entries, self.conic.size))

    def take(self, level: int) -> bool:
        conic, before = self.conic, self.open.sum()
        crowded = self._in_rows(self.open)[self.row] > 1
        held = self._in_rows(self.signs != 0)[self.row]
        floors = (conic.is_bound & (conic.b <= 0))[self.row]
        for sign in (1.0, -1.0):
            arms = self.open[self.column] & (sign * self.value < 0)
            found = (self._in_columns(arms) > 0) & (self._in_columns(arms & crowded) == 0)
            found &= sign * conic.c >= 0
            found &= ~self.squared | (self._in_columns(arms & floors) > 0)  # a square rises from 0
            children = self._in_columns(arms * held) * found
            found &= (children == 0) | (_alike(children) >= LEAST_ALIKE)
            arms &= found[self.column]
            self.owners[self.row[arms]] = self.column[arms]
            self.pivots[self.row[arms]] = np.abs(self.value[arms])
            self.signs[found], self.levels[found], self.open[found] = sign, level, False
        return bool(self.open.sum() < before)

    def limits(self) -> tuple[Indices, Indices]:
        """Their rows and levels."""
        conic, spare = self.conic, np.zeros(len(self.owners), bool)
        spare[conic.inequalities] = self.owners[conic.inequalities] < 0
        held, lengths = self._in_rows(self.signs != 0) * spare, np.diff(conic.A.indptr)
        found = (held > 0) & (_alike(held) >= np.maximum(LEAST_ALIKE, held))
        found |= (held > 0) & conic.is_bound
        plain = lengths * (spare & (held == 0) & ~conic.is_bound)
        long = plain > LONG_ROW * plain.max(initial=0)
        if long.sum() >= max(LEAST_ALIKE, ROWS_PER_ENTRY * plain.max(initial=0)):
            found |= long
        heights = np.zeros(len(found), np.intp)
        np.maximum.at(heights, self.row, self.levels[self.column] + 1)
        return np.flatnonzero(found), heights[found]


def _alike(counts: Array) -> Indices:
    """For each, how many have about the same count."""
    octaves = np.frexp(counts)[1]
    return np.asarray(np.bincount(octaves)[octaves])


def _candidates(conic: Conic) -> tuple[Mask, Mask]:
    """Short columns that are in no equality, and are curved only by their own square. Also which
    columns are squared, in the objective or in a norm."""
    possible = (conic.entries() <= MOST_ENTRIES) & (conic.entries(slice(conic.zero)) == 0)
    squared = conic.P.diagonal() != 0
    possible &= np.diff(conic.P.indptr) == squared
    first = conic.inequalities.stop
    if conic.cones:
        cones = conic.A[first:]
        lengths = np.diff(cones.indptr)
        plain = (lengths == 1) & (conic.b[first:] == 0)
        plain[[span.start - first for span in conic.spans]] = False
        possible[cones.indices[np.repeat(~plain, lengths)]] = False
        squared[cones.indices] = True
    return possible, squared
