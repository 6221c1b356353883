"""Open a data folder with its database, and move a folder's records from SQLite to PostgreSQL.

A server removes the datasets that its database does not know. So a folder is never opened with
another's database: one that is served from PostgreSQL holds that database's identity in a file.
"""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from sqlalchemy import Connection, Table, func, insert, select

from tailbound.errors import invalid
from tailbound_service import schema
from tailbound_service.database import Database
from tailbound_service.folder import claimed, sync
from tailbound_service.members import IS_LIVE
from tailbound_service.settings import Settings
from tailbound_service.sqlite import FILE, SQLite

MARK = "postgresql"
NOT_COPIED = (schema.identity, schema.servers)
BATCH_BYTES = 2**22


def connect(settings: Settings) -> Database:
    if settings.database_url is None:
        return SQLite(settings.data_dir)
    from tailbound_service.postgresql import PostgreSQL

    return PostgreSQL(settings.database_url.get_secret_value())


@contextmanager
def opened(settings: Settings) -> Iterator[Database]:
    """The upgraded database of a folder that this server may use."""
    folder = settings.data_dir
    with closing(connect(settings)) as database, claimed(folder, database.shared):
        if not database.shared:
            _require_unmarked(folder)
        elif (folder / FILE).exists() and not (folder / MARK).exists():
            raise invalid(
                "--database-url",
                f"The records of {folder} are in SQLite. Copy them first: "
                "tailbound migrate, with the same --data-dir and --database-url.",
            )
        database.upgrade()
        if database.shared:
            _pair(folder, database)
        yield database


def migrate(settings: Settings) -> dict[str, int]:
    """Copy all records in one transaction, and count them by table. SQLite's file is kept."""
    folder = settings.data_dir
    if settings.database_url is None:
        raise invalid("--database-url", "Give the PostgreSQL database to copy the records to.")
    if not (folder / FILE).exists():
        raise invalid("--data-dir", f"{folder} holds no {FILE}, so there is nothing to copy.")
    with ExitStack() as stack:
        target = stack.enter_context(closing(connect(settings)))
        stack.enter_context(claimed(folder, shared=False))
        source = stack.enter_context(closing(SQLite(folder)))
        _require_unmarked(folder)
        source.upgrade()
        target.upgrade()
        with source.transaction() as reading, target.transaction() as writing:
            if _in_use(target, schema.submissions, schema.datasets):
                message = "This database is in use, or holds jobs or datasets. Give an empty one."
                raise invalid("--database-url", message)
            tables = [table for table in schema.metadata.sorted_tables if table not in NOT_COPIED]
            counts = {table.name: _copy(table, reading, writing) for table in tables}
        _mark(folder, _identity(target))
    return counts


def _copy(table: Table, reading: Connection, writing: Connection) -> int:
    count, size, batch = 0, 0, []
    for row in reading.execute(select(table)).mappings():
        batch.append(dict(row))
        count, size = count + 1, size + sum(len(v) for v in row.values() if isinstance(v, str))
        if size > BATCH_BYTES:
            writing.execute(insert(table), batch)
            size, batch = 0, []
    if batch:
        writing.execute(insert(table), batch)
    if "number" in table.c and count:
        sequence = func.pg_get_serial_sequence(table.name, "number")
        writing.execute(select(func.setval(sequence, func.max(table.c.number))))
    return count


def _pair(folder: Path, database: Database) -> None:
    with database.transaction():
        identity, mark = _identity(database), _mark_of(folder)
        if mark is None and not _in_use(database, schema.datasets):
            _mark(folder, identity)
        elif mark != identity:
            raise invalid(
                "--data-dir",
                f"{folder} is not the data folder of this database. "
                "Servers that share a database must share one folder, and only that database.",
            )


def _in_use(database: Database, *tables: Table) -> bool:
    queries = [select(schema.servers.c.id).where(IS_LIVE), *(select(t.c.id) for t in tables)]
    return any(database.row(query.limit(1)) for query in queries)


def _require_unmarked(folder: Path) -> None:
    if (folder / MARK).exists():
        raise invalid(
            "--data-dir",
            f"The records of {folder} are in PostgreSQL. Serve it with that --database-url.",
        )


def _identity(database: Database) -> str:
    return str(database.rows(select(schema.identity))[0]["id"])


def _mark_of(folder: Path) -> str | None:
    return (folder / MARK).read_text().strip() if (folder / MARK).exists() else None


def _mark(folder: Path, identity: str) -> None:
    (draft := folder / f"{MARK}.part").write_text(identity + "\n")
    sync(draft)
    draft.replace(folder / MARK)
    sync(folder)
