"""Cuts: affine functions that lie below the pieces everywhere."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from tailbound.arrays import AnyArray, Array, Indices, Mask, Matrix
from tailbound.csr import rows_of

BALL = -1  # the "piece" of a tangent to a ball, which only guides the LP
ROUNDING = 2e-15  # taken off each figure that enters a bound, relative to its terms


def _no_integers() -> Indices:
    return np.zeros(0, np.intp)


@dataclass
class Cuts:
    """Cut k says that element piece[k] of the pieces is at least offset[k] + slopes[k] @ x."""

    width: int
    piece: Indices = field(default_factory=_no_integers)
    offset: Array = field(default_factory=lambda: np.zeros(0))
    idle: Indices = field(default_factory=_no_integers)  # solves since it last had a multiplier
    data: Array = field(default_factory=lambda: np.zeros(0))
    columns: AnyArray = field(default_factory=_no_integers)
    lengths: Indices = field(default_factory=_no_integers)

    def __len__(self) -> int:
        return len(self.piece)

    @property
    def rows(self) -> Indices:
        """The cut of each entry."""
        return np.arange(len(self)).repeat(self.lengths)

    @property
    def slopes(self) -> Matrix:
        starts = np.concatenate([[0], np.cumsum(self.lengths)])
        return sparse.csr_array((self.data, self.columns, starts), (len(self), self.width))

    def extend(self, other: "Cuts") -> None:
        for name in ("piece", "offset", "idle", "data", "columns", "lengths"):
            setattr(self, name, np.concatenate([getattr(self, name), getattr(other, name)]))

    def only(self, kept: Mask) -> "Cuts":
        entries = np.repeat(kept, self.lengths)
        whole = self.piece[kept], self.offset[kept], self.idle[kept]
        return Cuts(
            self.width, *whole, self.data[entries], self.columns[entries], self.lengths[kept]
        )

    def at(self, x: Array) -> Array:
        """The value of each."""
        return self.offset + np.bincount(self.rows, self.data * x[self.columns], len(self))

    def model(self, x: Array, floor: Array) -> Array:
        """The most that the cuts say of each piece at x."""
        values = floor.copy()
        np.maximum.at(values, self.piece, self.at(x))
        return values


def cuts_at(x: Array, elements: Indices, values: Array, slopes: Matrix) -> Cuts:
    """Tangents through `values` at x, less a margin for rounding. Infinite ones are left out."""
    lengths = np.diff(slopes.indptr).astype(np.intp)
    rows = rows_of(slopes)
    with np.errstate(all="ignore"):
        terms = slopes.data * x[slopes.indices]
        size = np.abs(values) + np.bincount(rows, np.abs(terms), len(elements))
        offset = values - np.bincount(rows, terms, len(elements)) - ROUNDING * size
    idle = np.zeros(len(elements), np.intp)
    cuts = Cuts(
        len(x), elements, offset, idle, slopes.data, slopes.indices.astype(np.intp), lengths
    )
    finite = np.isfinite(offset)
    return cuts if finite.all() else cuts.only(finite)
