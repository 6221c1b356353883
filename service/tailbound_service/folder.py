"""The data folder: who may use it, and files that are either whole or absent."""

import fcntl
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tailbound.errors import invalid
from tailbound_service.errors import DiskFull, writing

RESERVE_BYTES = 16 * 2**20  # new work leaves this much for the results of accepted jobs
URGENT_BYTES = 2**20  # and checkpoints leave this much for cancelling and deleting


@contextmanager
def claimed(folder: Path, shared: bool) -> Iterator[None]:
    """The system drops the lock when the process ends, however it ends."""
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = stack.enter_context((folder / "lock").open("a+"))
            fcntl.flock(lock, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            message = f"Another server is using {folder}. Stop it, or choose another folder."
            raise invalid("--data-dir", message) from None
        except OSError as error:
            raise invalid("--data-dir", f"{folder} cannot be used: {error.strerror}.") from None
        yield


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(folder).free


def require_room(folder: Path, size: int = 0, reserve: int = RESERVE_BYTES) -> None:
    if free_bytes(folder) < size + reserve:
        raise DiskFull


def sync(path: Path) -> None:
    """Put a file, or a folder's list of names, safely on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Checkpoints:
    """The latest checkpoint of each job that has not ended. The library owns their format.

    A run writes a draft, has the database confirm its fencing token, and renames the draft.
    Its successor first removes older drafts, so a run that wakes late has nothing to rename.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(exist_ok=True)

    @contextmanager
    def saving(self, job: str, fence: int, state: bytes) -> Iterator[None]:
        """The block confirms the token, or raises."""
        draft = self._folder / f"{job}.{fence}"
        require_room(self._folder, len(state), URGENT_BYTES)
        try:
            with writing():
                draft.write_bytes(state)
                sync(draft)
                yield
                draft.replace(self._folder / job)
                sync(self._folder)
        finally:
            draft.unlink(missing_ok=True)

    def exists(self, job: str) -> bool:
        return (self._folder / job).exists()

    def take_over(self, job: str, fence: int) -> bytes | None:
        """The checkpoint to go on from."""
        for draft in self._folder.glob(f"{job}.*") if fence > 1 else ():
            if not draft.suffix[1:].isdigit() or int(draft.suffix[1:]) < fence:
                draft.unlink(missing_ok=True)
        return (self._folder / job).read_bytes() if self.exists(job) else None

    def remove(self, job: str) -> None:
        (self._folder / job).unlink(missing_ok=True)

    def keep_only(self, unended: Callable[[], set[str]]) -> None:
        paths, jobs = list(self._folder.iterdir()), unended()  # in this order, as others add jobs
        for path in paths:
            if path.stem not in jobs:
                path.unlink(missing_ok=True)
