"""A step of the cut model in which the scenarios nearest each tail's edge are held one by one.

Cuts fix every scenario's share of the tail. Here the LP chooses the shares of those near the edge
itself, so once the rest are on the right sides, one step solves a piecewise-linear problem.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tailbound.arrays import Array, Indices
from tailbound.execution.context import Context
from tailbound.kernels.projections import fit_shares
from tailbound.oracles.cuts import Cuts, cuts_at
from tailbound.oracles.table import Edge, Evaluation, Oracle
from tailbound.problem.intervals import Interval
from tailbound.refinement.master import MasterProblem, Solution

MOST_CELLS = 300_000
MOST_EDGES = 30


@dataclass
class _Held:
    place: int
    edge: Edge
    value: float  # of the rows that keep their shares
    slope: Array
    row: int  # its first in the LP


def edge_rows(context: Context, x: Array, edges: int) -> int:
    """How many scenarios to hold for each edge; none where the LP would be too large to pay."""
    domain = context.problem.domain
    loose = int(((x > domain.lower) & (x < domain.upper)).sum())
    if not 0 < edges <= MOST_EDGES:
        return 0
    rows = min(20 + (40 + 4 * loose) // edges, MOST_CELLS // (len(x) * edges))
    return rows if rows * edges >= 2 * loose else 0


class EdgeModel(MasterProblem):
    def __init__(
        self,
        context: Context,
        oracle: Oracle,
        cuts: Cuts,
        at: Evaluation,
        unit: Array,
        places: Indices,
        rows: int,
    ) -> None:
        wanted = np.zeros(len(at.pieces), bool)
        wanted[places] = True
        slopes = oracle.subgradients(at, wanted)
        self.kept = ~np.isin(cuts.piece, places) | (cuts.idle <= 2)
        own = cuts.only(self.kept)
        self.fresh = cuts_at(at.x, places, at.pieces[places], slopes)
        own.extend(self.fresh)
        super().__init__(context, own, at.x, at.pieces, unit)
        self.held: list[_Held] = []
        for place, slope in zip(places, slopes.toarray(), strict=True):
            edge = oracle.edge(at, int(place), rows)
            if self.column[place] >= 0 and np.isfinite(edge.slopes).all():
                rest = (
                    at.pieces[place] - edge.shares @ edge.losses,
                    slope - edge.shares @ edge.slopes,
                )
                self._hold(_Held(int(place), edge, *rest, self.highs.getNumRow()))

    def _hold(self, held: _Held) -> None:
        """Add Rockafellar and Uryasev's rows: a threshold, and each scenario's excess over it."""
        edge, own, first = held.edge, self.piece_unit[held.place], self.highs.getNumCol()
        count, room = len(edge.losses), float(edge.shares.sum())
        self.highs.addVars(
            count + 1, np.append(-np.inf, np.zeros(count)), np.full(count + 1, np.inf)
        )
        steps = np.vstack([held.slope, edge.slopes]) * (self.unit / own)
        piece = sparse.csr_array(
            ([-1.0], ([0], [self.column[held.place] - len(self.x)])),
            (count + 1, first - len(self.x)),
        )
        threshold = np.append(room, -np.ones(count))[:, None]
        excesses = sparse.vstack([sparse.csr_array(edge.caps[None]), -sparse.eye_array(count)])
        rows = sparse.hstack(
            [sparse.csr_array(steps), piece, sparse.csr_array(threshold), excesses.tocsr()],
            format="csr",
        )
        level = self.pieces[held.place] - held.value - room * edge.var
        self._add_rows(
            np.append(level, edge.var - edge.losses) / own,
            rows.indptr[:-1],
            rows.indices,
            rows.data,
        )
        self.held.append(held)

    def step(
        self, box: Interval, weights: Array, limits: Array, penalty: Array
    ) -> tuple[Solution, Cuts] | None:
        """The solution, and new cuts with the shares that it chose. Its `shares` are for all the
        cuts that were given, followed by the new ones."""
        found = self.solve(box, weights, limits, penalty)
        if found is None:
            return None
        shares, old = np.zeros(len(self.kept)), int(self.kept.sum())
        shares[self.kept] = found.shares[:old]
        cuts, parts = self.fresh, [shares, found.shares[old:]]
        for held in self.held:
            edge, room = held.edge, float(held.edge.shares.sum())
            total, each = self.duals[held.row], self.duals[held.row + 1 :][: len(edge.caps)]
            if total <= 0:
                continue
            chosen = each / total
            if fit_shares(chosen, edge.caps, room):
                value, slope = held.value + chosen @ edge.losses, held.slope + chosen @ edge.slopes
                cut = cuts_at(
                    self.x, np.array([held.place]), np.array([value]), sparse.csr_array(slope[None])
                )
                cuts.extend(cut)
                parts.append(np.full(len(cut), total / self.piece_unit[held.place]))
        return replace(found, shares=np.concatenate(parts)), cuts
