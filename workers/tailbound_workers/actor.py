"""The Ray actor: it keeps problems and tables, and runs one task at a time.

Numerical libraries size their thread pools on import, so they are imported after the limits
are set.
"""

import gc
import os
import pickle
import traceback
from dataclasses import replace
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tailbound.problem.model import Problem
    from tailbound.tables.table import Table

THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "POLARS_MAX_THREADS",
)
VALUES_PER_PAGE = 512


def touch(table: "Table") -> None:
    """Read a value from each page, so that the first pass meets no page fault."""
    table.values.reshape(-1)[::VALUES_PER_PAGE].sum()


class Solver:
    def __init__(self) -> None:
        self._problems: dict[str, Problem] = {}
        self._tables: dict[str, Table] = {}

    def start(self, home: str | None) -> str:
        """Get ready, and say which version of Tailbound this is."""
        if home is not None:
            os.environ["HOME"] = home  # where the kernel cache is, unlike an embedded Ray's own
        os.environ.update(dict.fromkeys(THREAD_LIMITS, "1"))
        from threadpoolctl import threadpool_limits

        from tailbound.driver.loop import warm_up

        warm_up()
        threadpool_limits(1)
        gc.freeze()
        return version("tailbound")

    def ping(self) -> None:
        pass

    def hold(self, shell: "Table", values: Any) -> None:
        """Keep a table. Without `values`, it is mapped from its file."""
        import numpy as np

        if values is None and shell.path is not None:
            values = np.asarray(np.load(shell.path, mmap_mode="r"))
        table = self._tables[shell.key] = replace(shell, values=values)
        touch(table)

    def drop(self, problems: list[str], tables: list[str]) -> None:
        for key in problems:
            self._problems.pop(key, None)
        for key in tables:
            self._tables.pop(key, None)

    def run(self, key: str, task: bytes, problem: bytes | None, table: str | None) -> bytes:
        """The pickled pair (answer, error). `problem` comes with the first task of its key."""
        if problem is not None:
            held = None if table is None else self._tables[table]
            self._problems[key] = pickle.loads(problem).with_table(held)
        outcome: tuple[object, Exception | None]
        try:
            outcome = pickle.loads(task)(self._problems[key]), None
        except Exception as error:
            error.add_note(f"In the worker: {traceback.format_exc()}")
            outcome = None, error
        return pickle.dumps(outcome, pickle.HIGHEST_PROTOCOL)
