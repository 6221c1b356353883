"""What SQLite and PostgreSQL have in common. A commit is on the disk when it returns."""

import secrets
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from sqlalchemy import ColumnElement, Connection, Engine, RowMapping, Table, select
from sqlalchemy.exc import DBAPIError

from tailbound.errors import TailboundError, invalid

T = TypeVar("T")
MIGRATIONS = Path(__file__).with_name("migrations")


def new_id() -> str:
    return secrets.token_hex(8)


class Database(ABC):
    shared: ClassVar[bool]  # whether other servers may be using it
    flag: ClassVar[str]  # the option that chose it

    def __init__(self, engine: Engine, name: str) -> None:
        self.name = name
        self._engine = engine
        self._reader: Engine = engine.execution_options(isolation_level="AUTOCOMMIT")
        self._writer = threading.Lock()
        self._current = threading.local()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """Writers of all processes take turns, so what one reads holds until it commits."""
        with self._translated(), self._writer, self._engine.begin() as connection:
            self._take_turn(connection)
            self._current.connection = connection
            try:
                yield connection
            finally:
                self._current.connection = None

    def rows(self, query: Any, **values: Any) -> Sequence[RowMapping]:
        """Within this thread's transaction, if it has one."""
        connection: Connection | None = getattr(self._current, "connection", None)
        if connection is not None:
            return connection.execute(query, values).mappings().all()
        with self._translated(), self._reader.connect() as connection:
            return connection.execute(query, values).mappings().all()

    def row(self, query: Any, **values: Any) -> RowMapping | None:
        return next(iter(self.rows(query, **values)), None)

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

    def urgently(self, change: Callable[[], T]) -> T:
        """Make a change that ends work or frees space, even on a full disk if that can be done."""
        return change()

    def publish(self, connection: Connection, name: str) -> None:  # noqa: B027
        """Tell the other servers, on commit, that this job or sweep has changed."""

    @abstractmethod
    def attend(self, hear: Callable[[str | None], None], stopping: threading.Event) -> None:
        """The work of a server's thread. `hear` gets what is published; None, that any may be."""

    def upgrade(self) -> None:
        from alembic import command
        from alembic.config import Config
        from alembic.runtime.migration import MigrationContext
        from alembic.script import ScriptDirectory

        config = Config()
        config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
        known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
        with self.transaction() as connection:
            found = MigrationContext.configure(connection).get_current_revision()
            if found is not None and found not in known:
                raise invalid(
                    self.flag,
                    f"{self.name} was written by a newer Tailbound (schema {found}). "
                    "Upgrade Tailbound, or restore a backup made by this version.",
                )
            config.attributes["connection"] = connection
            command.upgrade(config, "head")

    def close(self) -> None:
        self._engine.dispose()

    @abstractmethod
    def _take_turn(self, connection: Connection) -> None: ...

    @abstractmethod
    def _meaning(self, error: DBAPIError) -> TailboundError | None:
        """For a failure that may pass."""

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except DBAPIError as error:
            if (meaning := self._meaning(error)) is None:
                raise
            raise meaning from error
