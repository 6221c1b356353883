"""Recover the dual of every row from a solved point.

Only arms that tie at the optimum need a dual of their own. Drop the arms and limits that are
clearly slack at the point, and substitute each node that is left with one arm. What remains has
about as many rows as there are decisions, and Clarabel solves it. It is a relaxation, so its duals
are feasible for the whole program, and its proof of a conflict holds there too. If they do not
close the gap, too much was dropped.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import clarabel
import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Mask
from tailbound.cvxpy.conic import Conic
from tailbound.cvxpy.epigraphs import Forest
from tailbound.cvxpy.reductions import Substitution, shortened

NEARNESS = (
    1e-6,
    1e-4,
    1e-3,
    1e-2,
    1e-1,
)  # of an arm's terms: the slacks that count as ties, in turn
ACCURACY = 1e-10  # of the relaxation's solve


@dataclass(frozen=True)
class Relaxed:
    x: Array | None  # None where z proves a conflict
    z: Array


def relaxations(forest: Forest, x: Array, seconds: Callable[[], float]) -> Iterator[Relaxed]:
    """The answers of ever wider ones around this point."""
    conic, count = forest.conic, -1
    slacks = _slacks(forest, x)
    for nearness in NEARNESS:
        near = slacks <= nearness
        if count == (count := int(near.sum())) or not seconds():
            continue
        step = _relaxation(forest, near)
        if found := _solved(step.after, conic.objective_size(x), seconds()):
            point = None if found.x is None else step.point(found.x)
            yield Relaxed(point, step.duals(found.z, point))


def _slacks(forest: Forest, x: Array) -> Array:
    """Of each arm, as a share of the terms of its node's longest."""
    values, arms = forest.evaluate(x[forest.decisions])
    size = len(forest.decisions)
    sizes = np.abs(values)
    sizes[:size] += np.median(sizes[:size]) or sizes[:size].mean()
    terms = np.maximum.reduceat(
        abs(forest.arms) @ sizes + np.abs(forest.constants), forest.starts[:-1]
    )
    tops = np.where(forest.is_limit, 0.0, values[size:])
    return np.asarray((tops[forest.owners] - arms) / terms[forest.owners].clip(1e-300))


def _relaxation(forest: Forest, near: Mask) -> Substitution:
    kept = np.ones(len(forest.conic.b), bool)
    kept[forest.rows] = near
    decided = (np.bincount(forest.owners, near) == 1) & ~forest.is_limit
    arms = near & decided[forest.owners]
    return Substitution(forest.conic, kept, forest.rows[arms], forest.columns[forest.owners[arms]])


def _solved(conic: Conic, unit: float, seconds: float) -> Relaxed | None:
    """With the objective in this unit."""
    short, lift = _with_short_cones(conic)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, seconds
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = ACCURACY
    cones = [
        clarabel.ZeroConeT(short.zero),
        clarabel.NonnegativeConeT(len(short.b[short.inequalities])),
    ]
    cones += map(clarabel.SecondOrderConeT, short.cones)
    P = sparse.triu(short.P / unit, format="csc")
    found = clarabel.DefaultSolver(
        P, short.c / unit, short.A.tocsc(), short.b, cones, settings
    ).solve()
    status, z = str(found.status), lift @ np.array(found.z)
    if status.endswith("PrimalInfeasible"):
        return Relaxed(None, z)
    return None if status.endswith("DualInfeasible") else Relaxed(np.array(found.x), unit * z)


def _with_short_cones(conic: Conic) -> tuple[Conic, sparse.csr_array]:
    """And the matrix that maps its duals back."""
    end = conic.inequalities.stop
    rows, constants, lifts, sizes = [conic.A[:end]], [conic.b[:end]], [sparse.eye_array(end)], []
    for span in conic.spans:
        inside = slice(span.start + 1, span.stop)
        A, b, q = shortened(conic.A[inside], conic.b[inside])
        rows += [conic.A[[span.start]], A]
        constants += [conic.b[[span.start]], b]
        lifts += [sparse.eye_array(1), sparse.eye_array(len(b)) if q is None else q]
        sizes.append(1 + len(b))
    A, b = sparse.vstack(rows, format="csr"), np.concatenate(constants)
    return replace(conic, A=A, b=b, cones=tuple(sizes)), sparse.block_diag(lifts, format="csr")
