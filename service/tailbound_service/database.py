"""SQLite, upgraded on opening. A commit is on the disk when it returns."""

import secrets
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import (
    URL,
    ColumnElement,
    Connection,
    RowMapping,
    Table,
    create_engine,
    event,
    select,
)
from sqlalchemy.exc import DatabaseError, OperationalError

from tailbound.errors import invalid
from tailbound_service.errors import DiskFull

MIGRATIONS = Path(__file__).with_name("migrations")
PRAGMAS = (
    "journal_mode = WAL",
    "journal_size_limit = 16777216",
    "synchronous = FULL",
    "foreign_keys = ON",
)
NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE)


def new_id() -> str:
    return secrets.token_hex(8)


class Database:
    def __init__(self, path: Path) -> None:
        self._writer = threading.Lock()
        self._engine = create_engine(
            URL.create("sqlite", database=str(path)), pool_size=16, max_overflow=-1
        )
        event.listen(self._engine, "connect", _configure)
        event.listen(self._engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
        try:
            self._upgrade(path)
        except DatabaseError as error:
            message = f"{path} cannot be opened: {error.orig}. If it is damaged, restore a backup."
            raise invalid("--data-dir", message) from None

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """Writers take turns, so what a transaction reads holds until it commits."""
        try:
            with self._writer, self._engine.begin() as connection:
                yield connection
        except OperationalError as error:
            if getattr(error.orig, "sqlite_errorcode", None) in NO_ROOM:
                raise DiskFull from error
            raise

    def rows(self, query: Any) -> Sequence[RowMapping]:
        with self._engine.connect() as connection:
            return connection.execute(query).mappings().all()

    def row(self, query: Any) -> RowMapping | None:
        return next(iter(self.rows(query)), None)

    def page(
        self, query: Any, number: ColumnElement[int], limit: int, cursor: str | None
    ) -> tuple[Sequence[RowMapping], str | None]:
        """Up to `limit` rows, newest first, and the cursor of the rest."""
        if cursor is not None:
            query = query.where(number <= int(cursor))
        rows = self.rows(query.order_by(number.desc()).limit(limit + 1))
        return rows[:limit], str(rows[limit]["number"]) if len(rows) > limit else None

    def earlier(self, table: Table, key: str | None, digest: str | None) -> str | None:
        """The id that the same request got before, by its idempotency key."""
        if key is None:
            return None
        row = self.row(select(table.c.id, table.c.digest).where(table.c.idempotency_key == key))
        if row is not None and row["digest"] != digest:
            message = "This key was used for a different request. Give each request its own key."
            raise invalid("Idempotency-Key", message)
        return None if row is None else str(row["id"])

    def close(self) -> None:
        self._engine.dispose()

    def _upgrade(self, path: Path) -> None:
        config = Config()
        config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
        known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
        with self.transaction() as connection:
            found = MigrationContext.configure(connection).get_current_revision()
            if found is not None and found not in known:
                raise invalid(
                    "--data-dir",
                    f"{path} was written by a newer Tailbound (schema {found}). Upgrade Tailbound, "
                    "or restore a backup made by this version.",
                )
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


def _configure(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None  # or the driver would leave reads and DDL out of transactions
    if connection.execute("PRAGMA page_count").fetchone() == (0,):
        connection.execute("PRAGMA auto_vacuum = FULL")  # deleting gives the space back
    for pragma in PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")
