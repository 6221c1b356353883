"""SuperLU's factors, made and freed in a thread of their own.

SciPy frees their memory only in the thread that allocated it. Dropped in any other, they leak.
"""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tailbound.arrays import Array, Indices, Matrix
from tailbound.csr import with_entries
from tailbound.execution.pool import POLL_SECONDS
from tailbound.execution.waiting import Check
from tailbound.interior.dense import Singular

PIVOT_THRESHOLD = 0.01  # a diagonal pivot is kept down to this share of its column's largest
SHORT_COLUMN = 8  # entries in the column of a typical entry
SOLVED_TOGETHER = 2**18  # cells of right-hand sides, between two looks at the clock
RELEASE_SECONDS = 1.0  # the longest wait for the memory to be freed


class SparseLU:
    def __init__(
        self, matrix: Matrix, check: Check, factorise: Callable[[Matrix], Any] | None = None
    ) -> None:
        """If `check` raises, the factorisation is abandoned, and ends by itself."""
        self._held: list[Any] = []
        made, unused = Future[None](), SimpleQueue[None]()
        work = partial(factorise or _pivoted, matrix)
        owner = threading.Thread(target=_own, args=(work, self._held, made, unused), daemon=True)
        owner.start()
        weakref.finalize(self, _release, owner, made, unused)
        while not wait([made], POLL_SECONDS).done:
            check()
        try:
            made.result()
        except RuntimeError as error:
            raise Singular from error

    def solve(self, right: Array) -> Array:
        solution: Array = self._held[0].solve(right)
        return solution

    def solve_each(self, rows: Array, check: Check) -> Array:
        solved, step = np.empty(rows.shape), max(1, SOLVED_TOGETHER // rows.shape[1])
        for at in range(0, len(rows), step):
            solved[at : at + step] = self.solve(rows[at : at + step].T).T
            check()
        return solved

    @property
    def order(self) -> Indices:
        """In which the columns were eliminated."""
        return np.argsort(self._held[0].perm_c)

    @property
    def pivots(self) -> Array:
        """In that order."""
        return np.asarray(self._held[0].U.diagonal())


class Ordering:
    """Of some rows, such that their products have sparse factors. Finding it takes as long as a
    factorisation, so the steps of a solve share one."""

    def __init__(self) -> None:
        self._chosen = self._order = np.zeros(0, np.intp)

    def of(self, matrix: Matrix, chosen: Indices, check: Check) -> Indices:
        if not np.array_equal(chosen, self._chosen):
            rows = matrix[chosen]
            rows = with_entries(rows, np.ones(rows.nnz))
            linked = sparse.csc_array(rows @ rows.T + sparse.eye_array(len(chosen)))
            self._order, self._chosen = chosen[SparseLU(linked, check, definite).order], chosen
        return self._order


def definite(matrix: Matrix, ordering: str = "MMD_AT_PLUS_A") -> Any:
    """Every pivot is on the diagonal."""
    return splu(matrix, ordering, 0.0, options={"SymmetricMode": True})


def in_order(matrix: Matrix) -> Any:
    return definite(matrix, "NATURAL")


def _pivoted(matrix: Matrix) -> Any:
    """An equality's pivot may leave the diagonal, and a symmetric ordering can then fill in. One
    for AᵀA bounds the fill whatever the pivots, and costs little where columns are short."""
    lengths = np.diff(matrix.indptr).astype(float)
    if matrix.diagonal().min() <= 0 and lengths @ lengths <= SHORT_COLUMN * matrix.nnz:
        return splu(matrix, "COLAMD", PIVOT_THRESHOLD)
    return splu(matrix, "MMD_AT_PLUS_A", PIVOT_THRESHOLD, options={"SymmetricMode": True})


def _own(
    work: Callable[[], Any], held: list[Any], made: Future[None], unused: SimpleQueue[None]
) -> None:
    try:
        held.append(work())
    except BaseException as error:
        made.set_exception(error)
        return
    made.set_result(None)
    unused.get()
    held.clear()


def _release(owner: threading.Thread, made: Future[None], unused: SimpleQueue[None]) -> None:
    unused.put(None)
    if made.done() and owner is not threading.current_thread():
        owner.join(RELEASE_SECONDS)
