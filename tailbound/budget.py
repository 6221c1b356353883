"""One running budget for the memory that a small input can ask for.

Building a problem and reading a table each open one. Whatever can grow out of proportion to the
input is charged to it, where possible before it is allocated. Outside a budget nothing is counted.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from tailbound.limits import Limits

GROWTH = 16  # bytes that are allowed, beyond the limit, for each byte of input


@dataclass
class _Budget:
    allowed: int
    refuse: Callable[[str], Exception]
    spent: int = 0


_CURRENT: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@contextmanager
def running_budget(limits: Limits, refuse: Callable[[str], Exception]) -> Iterator[None]:
    """`refuse` makes the error, from words that begin with a verb."""
    token = _CURRENT.set(_Budget(limits.working_bytes, refuse))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def allow_for(input_bytes: int) -> None:
    if (budget := _CURRENT.get()) is not None:
        budget.allowed += GROWTH * input_bytes


def afford(size: int) -> None:
    """Refuse unless so many bytes are left. For what is short-lived, or is charged later."""
    if (budget := _CURRENT.get()) is not None and budget.spent + size > budget.allowed:
        raise budget.refuse(
            f"would take the memory in use to {budget.spent + size:,} bytes or more, over the "
            f"{budget.allowed:,} of the limit working_bytes"
        )


def spend(size: int) -> None:
    afford(size)
    if (budget := _CURRENT.get()) is not None:
        budget.spent += size
