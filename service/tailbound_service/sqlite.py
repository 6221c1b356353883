"""SQLite, for one server and the processes that it starts."""

import os
import sqlite3
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from sqlalchemy import URL, Connection, create_engine, event
from sqlalchemy.exc import DatabaseError, DBAPIError

from tailbound.errors import TailboundError, invalid
from tailbound_service.database import Database
from tailbound_service.errors import DiskFull
from tailbound_service.folder import RESERVE_BYTES, free_bytes

T = TypeVar("T")
FILE = "tailbound.db"
OLDEST = (3, 35)  # the first version with RETURNING
PRAGMAS = (
    "journal_mode = WAL",
    "journal_size_limit = 16777216",
    "synchronous = FULL",
    "foreign_keys = ON",
)
NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE)
TURN_SECONDS = 120  # that a writer waits for one in another process
BALLAST_BYTES, BALLAST_STEP = 4 * 2**20, 2**17
REFILL_SECONDS = 2


class SQLite(Database):
    """Even a deletion must be written, so a ballast file keeps room for it on a full disk."""

    shared, flag = False, "--data-dir"

    def __init__(self, folder: Path) -> None:
        url = URL.create("sqlite", database=str(folder / FILE))
        waiting = {"timeout": TURN_SECONDS}
        engine = create_engine(url, pool_size=16, max_overflow=-1, connect_args=waiting)
        event.listen(engine, "connect", _configure)
        super().__init__(engine, str(folder / FILE))
        self._reader = engine  # which begins no transaction unless it is told to
        self._ballast = folder / "ballast"

    def upgrade(self) -> None:
        if sqlite3.sqlite_version_info < OLDEST:
            raise invalid(
                self.flag,
                f"This Python has SQLite {sqlite3.sqlite_version}, and the server needs "
                f"{OLDEST[0]}.{OLDEST[1]} or newer. Use a newer Python, or --database-url.",
            )
        try:
            self.urgently(super().upgrade)
        except DatabaseError as error:
            advice = "If it is damaged, restore a backup."
            raise invalid(
                self.flag, f"{self.name} cannot be opened: {error.orig}. {advice}"
            ) from None

    def urgently(self, change: Callable[[], T]) -> T:
        while True:
            try:
                return change()
            except DiskFull:
                if not (held := self._ballast_bytes()):
                    raise
                os.truncate(self._ballast, max(0, held - BALLAST_STEP))

    def attend(self, hear: Callable[[str | None], None], stopping: threading.Event) -> None:
        """Nobody else publishes. Refill the ballast whenever there is room."""
        while not stopping.is_set():
            with suppress(OSError):
                lacking = BALLAST_BYTES - self._ballast_bytes()
                if lacking > 0 and free_bytes(self._ballast.parent) > RESERVE_BYTES + lacking:
                    with self._ballast.open("ab") as file:
                        file.write(os.urandom(lacking))  # which no file system can compress
            stopping.wait(REFILL_SECONDS)

    def _ballast_bytes(self) -> int:
        return self._ballast.stat().st_size if self._ballast.exists() else 0

    def _take_turn(self, connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    def _meaning(self, error: DBAPIError) -> TailboundError | None:
        return DiskFull() if getattr(error.orig, "sqlite_errorcode", None) in NO_ROOM else None


def _configure(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None  # or the driver would leave reads and DDL out of transactions
    if connection.execute("PRAGMA page_count").fetchone() == (0,):
        connection.execute("PRAGMA auto_vacuum = FULL")  # deleting gives the space back
    for pragma in PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")
