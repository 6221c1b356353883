"""Evaluations, which are answered at once and never stored. A large one runs on the workers."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tailbound.errors import SolveFailed
from tailbound_service.desk import Desk, Request
from tailbound_service.errors import Unavailable
from tailbound_service.run import Parts
from tailbound_workers.evaluating import Evaluate
from tailbound_workers.lease import NoWorkers, WorkerLost

WAIT_SECONDS = 60  # for a worker
ATTEMPTS = 3


class NotNow(Unavailable):
    """Its argument is the reason."""

    def __str__(self) -> str:
        return f"The evaluation cannot run now: {self.args[0]}. Try again shortly."


@dataclass(frozen=True)
class _Caller:
    parts: Parts
    gone: Callable[[], bool]

    def cancelled(self) -> bool:
        if self.gone() or self.parts.stopping.is_set():
            raise NotNow("the server is stopping, or the caller has left")
        return False

    def hear(self, news: Any) -> None:
        pass


def evaluate(parts: Parts, request: Request, gone: Callable[[], bool]) -> str:
    """As JSON. The work ends when its caller is `gone`."""
    caller, scratch = _Caller(parts, gone), parts.scratch()
    found = parts.clerks.watched(caller.cancelled, Desk.evaluate, request, scratch.path)
    if isinstance(found, str):
        return found
    built, asked = found
    with parts.pool.lease() as lease:
        for losses in range(ATTEMPTS):
            _wait_for_worker(caller)
            try:
                return lease.host(Evaluate(asked), built.parcel, caller, losses)
            except (NoWorkers, WorkerLost):
                continue
    raise SolveFailed(
        f"The evaluation's worker was lost {ATTEMPTS} times. It may need more memory."
    )


def _wait_for_worker(caller: _Caller) -> None:
    deadline = time.monotonic() + WAIT_SECONDS
    while not caller.parts.pool.wait_for_workers(1):
        if caller.cancelled() or time.monotonic() > deadline:
            raise NotNow("there is no worker")
