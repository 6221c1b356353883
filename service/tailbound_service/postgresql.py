"""PostgreSQL, which several servers can share."""

import threading
from collections.abc import Callable
from contextlib import suppress

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Connection, bindparam, create_engine, func, select
from sqlalchemy.exc import DBAPIError, OperationalError

from tailbound.errors import TailboundError, invalid
from tailbound_service.database import Database
from tailbound_service.errors import DiskFull, Unavailable

CHANNEL = "tailbound"
WRITERS_LOCK = int.from_bytes(b"tailboun")
FROZEN_WRITER = "8s"  # after which the database ends a transaction that has gone quiet
TAKE_TURN = select(
    func.set_config("idle_in_transaction_session_timeout", bindparam("quiet"), True),
    func.pg_advisory_xact_lock(WRITERS_LOCK),
)
# A host that has vanished is noticed in about 10 s. The URL may say otherwise.
DEFAULTS = {
    "application_name": "tailbound",
    "client_encoding": "utf8",
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "10000",
}
KEPT_CONNECTIONS, MORE_CONNECTIONS = 8, 8
RETRY_SECONDS = 1


class PostgreSQL(Database):
    shared, flag = True, "--database-url"

    def __init__(self, url: str) -> None:
        self._address = psycopg.conninfo.make_conninfo(**DEFAULTS | _parts(url))
        engine = create_engine(
            "postgresql+psycopg://",
            creator=lambda: psycopg.connect(self._address),
            isolation_level="READ COMMITTED",
            pool_size=KEPT_CONNECTIONS,
            max_overflow=MORE_CONNECTIONS,
            pool_timeout=None,
            pool_pre_ping=True,
        )
        super().__init__(engine, "The database")

    def upgrade(self) -> None:
        try:
            super().upgrade()
        except (Unavailable, DBAPIError) as error:
            cause = error if isinstance(error, DBAPIError) else error.__cause__
            reason = str(getattr(cause, "orig", cause)).strip().splitlines()[0]
            raise invalid(self.flag, f"The database cannot be used: {reason}") from None

    def publish(self, connection: Connection, name: str) -> None:
        connection.execute(select(func.pg_notify(CHANNEL, name)))

    def attend(self, hear: Callable[[str | None], None], stopping: threading.Event) -> None:
        while not stopping.is_set():
            with suppress(psycopg.Error), psycopg.connect(self._address, autocommit=True) as line:
                line.execute(f"LISTEN {CHANNEL}")
                hear(None)
                while not stopping.is_set():
                    for notice in line.notifies(timeout=RETRY_SECONDS):
                        hear(notice.payload)
            stopping.wait(RETRY_SECONDS)

    def _take_turn(self, connection: Connection) -> None:
        connection.execute(TAKE_TURN, {"quiet": FROZEN_WRITER})

    def _meaning(self, error: DBAPIError) -> TailboundError | None:
        if isinstance(error.orig, psycopg.errors.DiskFull):
            return DiskFull()
        passing = error.connection_invalidated or isinstance(error, OperationalError)
        return Unavailable() if passing else None


def _parts(url: str) -> dict[str, str]:
    """libpq reads the URL. Its own complaint could quote the password."""
    url = url.replace("postgresql+psycopg://", "postgresql://", 1)
    if url.startswith(("postgresql://", "postgres://")):
        with suppress(psycopg.Error):
            return {key: str(value) for key, value in conninfo_to_dict(url).items()}
    raise invalid(
        PostgreSQL.flag,
        "Write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with any special character of the "
        "password percent-encoded. For SQLite, leave this out.",
    )
