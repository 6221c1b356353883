"""Refusals that only a server makes."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from tailbound.errors import TailboundError


class NotFound(TailboundError):
    """Its argument is the kind of thing."""

    def __str__(self) -> str:
        return f"There is no {self.args[0]} with this id."


class Conflict(TailboundError):
    """The request does not suit the present state of a job, sweep or dataset."""


class QueueFull(TailboundError):
    pass


class TooLarge(TailboundError):
    pass


class OutOfMemory(TooLarge):
    def __str__(self) -> str:
        return (
            "The request needs more memory than the server can give it "
            "(TAILBOUND_REQUEST_MEMORY_BYTES). Make it smaller; a .npy table needs the least."
        )


class Crashed(TooLarge):
    def __str__(self) -> str:
        return (
            "The process that was reading the request ended, most likely for lack of memory. "
            "Make the request smaller, or give the server more memory."
        )


class DiskFull(TailboundError):
    def __str__(self) -> str:
        return (
            "The server's disk is full, so nothing was changed. Free some space, for instance by "
            "deleting datasets, and try again."
        )


class Unavailable(TailboundError):
    def __str__(self) -> str:
        return "The server's database does not answer. Try again shortly."


class Superseded(Exception):
    """A later run has the job, so this one may write nothing more."""


@contextmanager
def writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFull from error
        raise
