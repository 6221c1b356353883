"""Wait for a library call that cannot be interrupted, while watching the clock and the user."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

import numpy as np

from tailbound.execution.pool import POLL_SECONDS

T = TypeVar("T")
Check = Callable[[], None]  # looks at the clock and the user, and raises to end the work


def patiently(call: Callable[[], T], check: Check) -> T:
    """If `check` raises, the call is abandoned, and ends by itself. So it must change nothing."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            with np.errstate(all="ignore"):
                future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not wait([future], POLL_SECONDS).done:
        check()
    return future.result()
