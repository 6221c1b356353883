"""Recover the dual of every row from a solved point.

Only arms that tie at the optimum need a dual of their own. Drop the arms and limits that are
clearly slack at the point, and substitute the nodes. What remains has about as many rows as there
are decisions. Near the point it is a relaxation, so its duals are feasible for the whole program,
and its proof of a conflict holds there too. All of these are proposals, which the caller checks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import clarabel
import numpy as np
from scipy import linalg, sparse

from tailbound.arrays import Array, Mask, Matrix
from tailbound.cvxpy.conic import STRAY, TINY, Conic
from tailbound.cvxpy.epigraphs import Forest
from tailbound.cvxpy.reductions import Substitution, shortened

TIGHT = 1e-7  # of a row's terms: a slack that is none at a point solved to many digits
NEARNESS = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1)  # the slacks that a relaxation keeps, in turn
MOST_CELLS = 4_000_000  # of a dense least-squares problem
ACCURACY = 1e-10  # of Clarabel's solve


@dataclass(frozen=True)
class Proposal:
    x: Array | None  # None where z is to prove a conflict
    z: Array


def proposals(
    forest: Forest, x: Array, solved: bool, seconds: Callable[[], float]
) -> Iterator[Proposal]:
    """By least squares, if the point is `solved`; then from ever wider relaxations, by Clarabel."""
    conic, count = forest.conic, -1
    sizes = _sizes(forest, x)
    slacks = _slacks(forest, x, sizes)
    unit = (
        max(conic.objective_size(x), STRAY * float(np.abs(conic.c) @ sizes)) if solved else np.inf
    )
    if solved:
        step = _relaxation(forest, slacks <= TIGHT, _first_of_each(forest, slacks == 0))
        if (z := _least_squares(step.after, x[step.free], sizes[step.free])) is not None:
            yield Proposal(x, step.duals(z, x))
    for nearness in NEARNESS:
        near = slacks <= nearness
        if count == (count := int(near.sum())) or not seconds():
            continue
        step = _relaxation(
            forest, near, near & (np.bincount(forest.owners, near) == 1)[forest.owners]
        )
        if found := _by_clarabel(step.after, sizes[step.free], unit, seconds()):
            point = None if found.x is None else step.point(found.x)
            yield Proposal(point, step.duals(found.z, point))


def _sizes(forest: Forest, x: Array) -> Array:
    """For each variable, the size of its terms. A decision at zero counts as a usual one."""
    decisions = np.abs(x[forest.decisions])
    decisions += max(np.median(decisions), decisions.mean() / len(decisions), forest.conic.length)
    absolute = replace(forest, arms=abs(forest.arms), constants=np.abs(forest.constants))
    sizes = np.abs(absolute.point(decisions))
    return np.where(sizes > 0, sizes, decisions.min())


def _slacks(forest: Forest, x: Array, sizes: Array) -> Array:
    """Of each arm, as a share of its node's terms."""
    values, arms = forest.evaluate(x[forest.decisions])
    limits = forest.rows[forest.starts[len(forest.columns)] :]
    own = abs(forest.conic.A[limits]) @ sizes + np.abs(forest.conic.b[limits])
    terms = np.append(sizes[forest.columns], own).clip(TINY)
    tops = np.where(forest.is_limit, 0.0, values[len(forest.decisions) :])
    slacks = (tops[forest.owners] - arms) / terms[forest.owners]
    flat = (tops <= TIGHT * terms) & ~forest.is_limit  # a square has no kink at zero
    flat[forest.tops[:, len(forest.decisions) :].indices] = flat[forest.children.indices] = False
    needless = flat[forest.owners] & ~_first_of_each(forest, slacks == 0)
    return np.asarray(np.where(needless, slacks.clip(NEARNESS[1]), slacks))


def _first_of_each(forest: Forest, arms: Mask) -> Mask:
    first, places = np.zeros(len(arms), bool), np.flatnonzero(arms)
    first[places[np.diff(forest.owners[places], prepend=-1) > 0]] = True
    return first


def _relaxation(forest: Forest, near: Mask, pivots: Mask) -> Substitution:
    """It keeps the `near` arms, of which the `pivots` stand for their nodes."""
    kept, pivots = np.ones(len(forest.conic.b), bool), pivots & ~forest.is_limit[forest.owners]
    kept[forest.rows] = near
    columns = forest.columns[forest.owners[pivots]]
    return Substitution(forest.conic, kept, forest.rows[pivots], columns)


def _least_squares(conic: Conic, x: Array, sizes: Array) -> Array | None:
    """Solve  Px + c + Aᵀz = 0  for the duals of the tight rows. A variable on its bound leaves the
    equations, and the bound's dual takes up its slope. A cone's dual mirrors its slack."""
    slack, terms = conic.b - conic.A @ x, (conic.absolute @ sizes + np.abs(conic.b)).clip(TINY)
    tight, first = slack <= TIGHT * terms, conic.A.indptr[:-1]
    bounds = np.flatnonzero(tight & conic.is_bound)
    columns, factors = conic.A.indices[first[bounds]], conic.A.data[first[bounds]]
    rows = np.flatnonzero((tight & ~conic.is_bound)[: conic.inequalities.stop])
    rays = [sparse.diags_array(1 / terms, format="csr")[rows]]
    for span in conic.spans:
        ray = np.zeros(len(slack))
        ray[span], ray[span.start] = -slack[span], np.linalg.norm(slack[span][1:])
        if slack[span.start] - ray[span.start] <= TIGHT * terms[span.start] and ray.any():
            rays.append(sparse.csr_array(ray[None] / (ray[span.start] * terms[span.start])))
    basis, free = sparse.vstack(rays, format="csr"), np.setdiff1d(np.arange(conic.size), columns)
    if basis.shape[0] * len(free) > MOST_CELLS:
        return None
    slope, z = conic.P @ x + conic.c, np.zeros(len(slack))
    if basis.shape[0] and len(free):
        system = (basis @ conic.A)[:, free].toarray() * sizes[free]
        z = linalg.lstsq(system.T, -(sizes * slope)[free], lapack_driver="gelsy")[0] @ basis
    needed = -(slope + conic.A.T @ z)[columns] / factors
    z[bounds] = needed.clip(0) / np.bincount(columns, needed > 0)[columns].clip(1)
    return z


def _by_clarabel(conic: Conic, sizes: Array, unit: float, seconds: float) -> Proposal | None:
    """In units where variables and rows are about 1, since its tolerances are partly absolute.
    With an infinite unit of the objective, it only looks for a point."""
    short, lift = _with_short_cones(conic)
    terms = short.absolute @ sizes + np.abs(short.b)
    for span in short.spans:
        terms[span] = terms[span].max()
    terms[terms == 0] = 1.0
    across, down = sparse.diags_array(sizes), sparse.diags_array(1 / terms)
    unit /= conic.size
    P = sparse.triu(across @ short.P @ across / unit, format="csc")
    A, c, b = (down @ short.A @ across).tocsc(), sizes * short.c / unit, short.b / terms
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, seconds
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = ACCURACY
    settings.tol_infeas_abs = settings.tol_infeas_rel = ACCURACY
    cones = [clarabel.ZeroConeT(short.zero), clarabel.NonnegativeConeT(len(b[short.inequalities]))]
    cones += map(clarabel.SecondOrderConeT, short.cones)
    found = clarabel.DefaultSolver(P, c, A, b, cones, settings).solve()
    status, z = str(found.status), lift @ (np.array(found.z) / terms)
    if status.endswith("PrimalInfeasible"):
        return Proposal(None, z)
    return (
        None
        if status.endswith("DualInfeasible")
        else Proposal(sizes * found.x, unit * z if unit < np.inf else z)
    )


def _with_short_cones(conic: Conic) -> tuple[Conic, Matrix]:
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
