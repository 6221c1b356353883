"""Refusals that only a server makes."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from tailbound.errors import TailboundError


class NotFound(TailboundError):
    def __init__(self, kind: str) -> None:
        super().__init__(f"There is no {kind} with this id.")


class Conflict(TailboundError):
    """The request does not suit the present state of a job, sweep or dataset."""


class QueueFull(TailboundError):
    pass


class TooLarge(TailboundError):
    pass


class DiskFull(TailboundError):
    def __init__(self) -> None:
        super().__init__(
            "The server's disk is full, so nothing was changed. Free some space, for instance by "
            "deleting datasets, and try again."
        )


@contextmanager
def writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFull from error
        raise
