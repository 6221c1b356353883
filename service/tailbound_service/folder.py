"""The data folder: one server at a time, and files that are either whole or absent."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tailbound.errors import invalid
from tailbound_service.errors import DiskFull, writing

RESERVE_BYTES = 16 * 2**20  # new work leaves this much for the results of accepted jobs


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """The system drops the lock when the process ends, however it ends."""
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = stack.enter_context((folder / "lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            message = f"Another server is using {folder}. Stop it, or choose another folder."
            raise invalid("--data-dir", message) from None
        except OSError as error:
            raise invalid("--data-dir", f"{folder} cannot be used: {error.strerror}.") from None
        yield


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(folder).free


def require_room(folder: Path, size: int = 0) -> None:
    if free_bytes(folder) < size + RESERVE_BYTES:
        raise DiskFull


def sync(path: Path) -> None:
    """Put a file, or a folder's list of names, safely on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Checkpoints:
    """The latest checkpoint of each job that has not ended. The library owns their format."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(exist_ok=True)

    def save(self, job: str, state: bytes) -> None:
        draft = self._folder / f"{job}.part"
        try:
            with writing():
                draft.write_bytes(state)
                sync(draft)
                draft.replace(self._folder / job)
                sync(self._folder)
        finally:
            draft.unlink(missing_ok=True)

    def exists(self, job: str) -> bool:
        return (self._folder / job).exists()

    def load(self, job: str) -> bytes | None:
        return (self._folder / job).read_bytes() if self.exists(job) else None

    def remove(self, job: str) -> None:
        (self._folder / job).unlink(missing_ok=True)

    def keep_only(self, jobs: set[str]) -> None:
        for path in self._folder.iterdir():
            if path.name not in jobs:
                path.unlink()
