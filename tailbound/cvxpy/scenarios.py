"""Find the tails among the nodes, and lay the nodes out as scenarios.

Nodes that hold each other form a tree, and trees of one shape a family. The families of one length
stand side by side in a sheet, with a row for each scenario. The other nodes are not random.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tailbound.arrays import AnyArray, Array, Indices, Mask, Matrix
from tailbound.cvxpy.conic import NoStructure
from tailbound.cvxpy.epigraphs import LEAST_ALIKE, Forest
from tailbound.problem.risk.cvar import CVaR

ROUNDING = 1e-13  # numbers that differ by this share were equal on paper
LEAST_LEVEL = 1e-9  # below which a tail is the whole distribution, and has no best threshold
THIN = 0.25  # the share of entries under which a family may be several, on different decisions


@dataclass(frozen=True, eq=False)
class Tail:
    """Nodes tₛ = max(lossₛ − γu, 0) that are used only in  γu + Σ pₛtₛ/(1 − level).

    The least of that over the threshold u is the loss's CVaR.
    """

    threshold: int  # among the decisions
    factor: float  # γ
    nodes: Indices
    arms: Indices  # with the losses
    probabilities: Array
    level: float


@dataclass(frozen=True, eq=False)
class Layout:
    forest: Forest
    sheet: Indices  # nodes, by scenario and slot
    fixed: Indices  # the other nodes that are used
    probabilities: Array
    tails: list[Tail]  # those that fill a slot, and have these probabilities

    @cached_property
    def entries(self) -> Indices:
        """For each column of the forest, how many it has in the scenarios' arms."""
        forest, inside = self.forest, np.zeros(self.forest.count, bool)
        inside[self.sheet] = True
        mine = np.repeat(inside[forest.owners], np.diff(forest.arms.indptr))
        return np.bincount(forest.arms.indices[mine], minlength=forest.arms.shape[1])

    def point(self, decisions: Array) -> Array:
        """Of the program, with each tail's threshold at its best."""
        decisions = decisions.copy()
        decisions[[tail.threshold for tail in self.tails]] = 0.0
        arms = self.forest.evaluate(decisions)[1]
        for tail in self.tails:
            worst = CVaR(tail.level).weigh(arms[tail.arms], tail.probabilities, len(tail.arms))
            decisions[tail.threshold] = worst.threshold / tail.factor
        return self.forest.point(decisions)


def lay_out(forest: Forest) -> Layout:
    used = _used(forest)
    if used.sum() < LEAST_ALIKE or not len(forest.decisions):
        raise NoStructure("it has no scenarios")
    tails, entries = _tails(forest, used), np.diff(forest.arms.indptr[forest.starts])
    families = [part for each in _families(forest, used, tails) for part in _parted(forest, each)]
    families = [each for each in families if len(each) >= LEAST_ALIKE]
    if not families:
        raise NoStructure("it has no scenarios")
    weights = np.bincount([len(f) for f in families], [entries[f].sum() for f in families])
    main = max(tails, key=lambda tail: entries[tail.nodes].sum(), default=None)
    count = int(weights.argmax())
    if main and len(main.nodes) < len(weights) and weights[len(main.nodes)]:
        count = len(main.nodes) if count % len(main.nodes) == 0 else count
    folded = [np.split(each, len(each) // count) for each in families if len(each) % count == 0]
    sheet = np.hstack([part for parts in folded for part in parts])
    used[sheet] = False
    slots = {nodes[0]: nodes for nodes in sheet.T}
    tails = [tail for tail in tails if np.array_equal(slots.get(tail.nodes[0], ()), tail.nodes)]
    chances = (main if main in tails else tails[0]).probabilities if tails else np.ones(count)
    tails = [tail for tail in tails if equal(tail.probabilities, chances)]
    return Layout(forest, sheet, np.flatnonzero(used), chances / chances.sum(), tails)


def equal(a: Array, b: Array | float) -> bool:
    return bool((np.abs(a - b) <= ROUNDING * np.abs(a)).all())


def _used(forest: Forest) -> Mask:
    """Whether a node counts for anything. That of a scenario with no probability does not."""
    used = forest.is_limit
    used[forest.tops[:, len(forest.decisions) :].indices] = used[forest.squares.indices] = True
    for _ in range(forest.levels.max(initial=0)):
        used |= used[forest.owners] @ forest.children > 0
    return used


def _tails(forest: Forest, used: Mask) -> list[Tail]:
    conic, size = forest.conic, len(forest.decisions)
    free = ~conic.bounded & (np.diff(conic.P.indptr) == 0)
    free &= conic.entries(slice(conic.zero)) == 0
    free &= conic.entries(slice(conic.inequalities.stop, None)) == 0
    priced = np.bincount(forest.tops.indices, minlength=size)[:size] > 0
    candidates = np.flatnonzero(free[forest.decisions] & priced)
    empty = (np.diff(forest.arms.indptr) == 0) & (forest.constants == 0)
    hinges = (forest.arity == 2) & (np.bincount(forest.owners, empty) == 1)
    hinges[forest.children.indices] = hinges[forest.squares.indices] = False
    columns, tops, found = forest.arms[:, candidates].tocsc(), forest.tops.tocsc(), []
    for threshold, first, end in zip(
        candidates.tolist(), columns.indptr, columns.indptr[1:], strict=False
    ):
        live = used[forest.owners[columns.indices[first:end]]]
        arms, factors = columns.indices[first:end][live], -columns.data[first:end][live]
        nodes = forest.owners[arms]
        if len(nodes) < LEAST_ALIKE or not hinges[nodes].all() or not equal(factors, factors[0]):
            continue
        shares = _shares(tops[:, [threshold]] / factors[0], tops[:, size + nodes])
        if shares is not None and (level := 1 - 1 / shares.sum()) > LEAST_LEVEL:
            hinges[nodes] = False
            found.append(Tail(threshold, factors[0], nodes, arms, shares / shares.sum(), level))
    return found


def _shares(prices: Matrix, weights: Matrix) -> Array | None:
    """q, if the weights are  prices · qᵀ  with positive prices."""
    rows = prices.indices
    if (prices.data <= 0).any() or weights.nnz != len(rows) * weights.shape[1]:
        return None
    shares = weights.tocsr()[rows].toarray() / prices.data[:, None]
    return shares[0] if equal(shares, shares[0]) else None


def _families(forest: Forest, used: Mask, tails: list[Tail]) -> list[Indices]:
    """The nodes of each, by tree and slot. Two nodes are alike if they have the same level, arity,
    threshold and array, and stand in the same constraints."""
    nodes, links = np.flatnonzero(used), forest.children.tocoo()
    graph = sparse.csr_array((links.data, (forest.owners[links.row], links.col)), 2 * (len(used),))
    trees = connected_components(graph[nodes][:, nodes], directed=False)[1]
    thresholds = np.zeros(forest.count, np.intp)
    for tail in tails:
        thresholds[tail.nodes] = 1 + tail.threshold
    arrays = np.zeros(forest.count, np.intp)
    arrays[: len(forest.columns)] = forest.conic.arrays[forest.columns]
    arrays[np.bincount(arrays)[arrays] < LEAST_ALIKE] = 0  # as from a loop over the scenarios
    users = sparse.vstack([forest.tops[:, len(forest.decisions) :], forest.squares]).tocoo()
    kinds = _hash_by(users.col, users.row, forest.count)
    for feature in (forest.levels, forest.arity, forest.is_limit, thresholds, arrays):
        kinds = _mixed(kinds + feature.astype(np.uint64))
    sizes, ordered = np.bincount(trees), nodes[np.lexsort((kinds[nodes], trees))]
    starts = np.cumsum(sizes) - sizes
    groups = _groups(_hash_by(trees, kinds[nodes], len(sizes)))
    return [ordered[starts[each, None] + np.arange(sizes[each[0]])] for each in groups]


def _parted(forest: Forest, family: Indices) -> list[Indices]:
    """A sum over scenarios and products is a family for each product."""
    arms, size = forest.arms, len(forest.decisions)
    if len(family) < 2 * LEAST_ALIKE:
        return [family]
    trees = np.full(forest.count, -1)
    trees[family] = np.arange(len(family))[:, None]
    rows = np.flatnonzero(trees[forest.owners] >= 0)
    if np.diff(arms.indptr)[rows].sum() >= THIN * len(family) * size:
        return [family]
    entries = arms[rows][:, :size].tocoo()
    groups = _groups(_hash_by(trees[forest.owners[rows]][entries.row], entries.col, len(family)))
    lengths = [len(each) for each in groups]
    even = np.gcd.reduce(lengths) >= LEAST_ALIKE
    return [family[each] for each in groups] if even else [family]


def _groups(keys: AnyArray) -> list[Indices]:
    """The places of each distinct key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(keys[order])))


def _hash_by(owners: AnyArray, members: AnyArray, count: int) -> AnyArray:
    """For each owner, a hash of its members in any order."""
    sums = np.zeros(count, np.uint64)
    np.add.at(sums, owners, _mixed(members.astype(np.uint64)))
    return sums


def _mixed(keys: AnyArray) -> AnyArray:
    """Multiply and shift, so that sums of unlike keys differ."""
    for _ in range(3):
        keys = (keys + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys
