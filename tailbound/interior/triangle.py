"""Many affine rows that matter only through their length, as a few.

With A = [J c] = QR, ‖J y + c‖ = ‖R (y, 1)‖. So a variance over any number of scenarios costs
one factorisation, and Newton's steps then work on as many rows as there are variables.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from tailbound.arrays import Array
from tailbound.execution.waiting import Check
from tailbound.interior.hessian import assemble
from tailbound.interior.jacobian import Basis, Curvature, Gradient, Image, Jacobian, Term
from tailbound.interior.rows import Rows

LEAST_ROWS, LEAST_HEIGHT = 200, 3  # rows, and rows for each column, from which it pays
BLOCK_CELLS, LEAST_BLOCK = 2**15, 256  # of A, that are held at once
REFLECTORS = 4  # applied together
MOST_SKIPPED = 1000  # variables before its columns, for which JᵀJ holds zeros
RANK = 1e-14  # of its first pivot, under which R is singular
ORTHOGONAL = 1e-12  # the most error in QᵀQ, of a factor that reflections did not make


@dataclass(frozen=True)
class Triangle:
    tall: Rows
    columns: slice
    factor: Array  # R

    @property
    def count(self) -> int:
        return len(self.factor)

    def rows(self, weights: Array) -> Rows:
        term = Term(self.basis, None, weights)
        return Rows(weights * self.factor[:, -1], Jacobian(self.count, (term,)))

    @cached_property
    def basis(self) -> Basis:
        return Basis(np.ascontiguousarray(self.factor[:, :-1]), self.columns)

    def restored(self, values: Array) -> Array:
        """Q v = A R⁺ v: a value for each of the tall rows."""
        if not np.isfinite(values).all():
            return np.full(self.tall.count, np.nan)
        lengths = np.linalg.norm(self.factor, axis=0).clip(1e-300)
        free = np.zeros(self.count, np.int32)  # any column may be a pivot
        mix = lapack.dgelsy(self.factor / lengths, values, free, RANK, 5 * self.count)[1] / lengths
        image = Image(np.append(np.zeros(self.columns.start), mix[:-1]))
        return self.tall.affine.times(image, mix[-1] * self.tall.constant)


def triangle_of(rows: Rows, check: Check) -> Triangle | None:
    """None where the rows are few, or sparse."""
    bases = [term.basis for term in rows.affine.terms]
    if rows.count < LEAST_ROWS or not any(
        isinstance(basis.matrix, np.ndarray) and basis.count >= LEAST_ROWS for basis in bases
    ):
        return None
    columns = slice(min(b.columns.start for b in bases), max(b.columns.stop for b in bases))
    width = columns.stop - columns.start + 1
    if rows.count < LEAST_HEIGHT * width:
        return None
    near = columns.start <= max(width, MOST_SKIPPED)
    factor = _by_cholesky(rows, columns, check) if near else None
    factor = _by_reflections(rows, columns, check) if factor is None else factor
    return Triangle(rows, columns, factor) if np.isfinite(factor).all() else None


def _by_cholesky(rows: Rows, columns: slice, check: Check) -> Array | None:
    """From JᵀJ = RᵀR, which is several times quicker but squares the condition number. None unless
    Q = J R⁻¹ then gives QᵀQz = z for a probe z."""
    jacobian, size = rows.affine, columns.stop
    gram = assemble([Curvature(jacobian, np.ones(rows.count))], size, check)[columns, columns]
    factor, failed = lapack.dpotrf(gram.T)
    if failed:
        return None

    def times_q(z: Array) -> Array:
        y = np.concatenate([np.zeros(columns.start), lapack.dtrtrs(factor, z)[0]])
        return jacobian.times(Image(y), np.zeros(1))

    def transposed(v: Array) -> Array:
        (sums := Gradient()).add(jacobian, v)
        return np.asarray(lapack.dtrtrs(factor, sums.total(size)[columns], trans=1)[0])

    probe = np.cos(np.arange(len(factor)) ** 2.0)
    if not np.abs(transposed(times_q(probe)) - probe).max() <= ORTHOGONAL:
        return None
    whole = np.zeros((len(factor) + 1,) * 2)
    whole[:-1, :-1], whole[:-1, -1] = factor, transposed(rows.constant)
    whole[-1, -1] = blas.dnrm2(rows.constant - times_q(whole[:-1, -1]))
    return whole


def _by_reflections(rows: Rows, columns: slice, check: Check) -> Array:
    width = columns.stop - columns.start + 1
    factor, step = np.zeros((width, width), order="F"), max(LEAST_BLOCK, BLOCK_CELLS // width)
    for first in range(0, rows.count, step):
        part = slice(first, min(first + step, rows.count))
        block = np.column_stack([rows.affine.block(part, columns), rows.constant[part]])
        factor = lapack.dtpqrt(0, min(REFLECTORS, width), factor, block, overwrite_a=True)[0]
        check()
    return factor
