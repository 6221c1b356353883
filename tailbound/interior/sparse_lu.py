"""SuperLU's factors, made and freed in a thread of their own.

SciPy frees their memory only in the thread that allocated it. Dropped in any other, they leak.
"""

import threading
import weakref
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from tailbound.arrays import Array, Matrix
from tailbound.execution.pool import POLL_SECONDS
from tailbound.interior.dense import Check, Singular

PIVOT_THRESHOLD = 0.01  # a diagonal pivot is kept down to this share of its column's largest
SHORT_COLUMN = 8  # entries in the column of a typical entry
RELEASE_SECONDS = 1.0  # the longest wait for the memory to be freed


class SparseLU:
    def __init__(self, matrix: Matrix, check: Check) -> None:
        """If `check` raises, the factorisation is abandoned, and ends by itself."""
        self._held: list[Any] = []
        made, unused = Future[None](), SimpleQueue[None]()
        owner = threading.Thread(target=_own, args=(matrix, self._held, made, unused), daemon=True)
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


def _factorised(matrix: Matrix) -> Any:
    """An equality's pivot may leave the diagonal, and a symmetric ordering can then fill in. One
    for AᵀA bounds the fill whatever the pivots, and costs little where columns are short."""
    lengths = np.diff(matrix.indptr).astype(float)
    if matrix.diagonal().min() <= 0 and lengths @ lengths <= SHORT_COLUMN * matrix.nnz:
        return splu(matrix, "COLAMD", PIVOT_THRESHOLD)
    return splu(matrix, "MMD_AT_PLUS_A", PIVOT_THRESHOLD, options={"SymmetricMode": True})


def _own(matrix: Matrix, held: list[Any], made: Future[None], unused: SimpleQueue[None]) -> None:
    try:
        held.append(_factorised(matrix))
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
