"""The tables as they are today. Each change to them needs a revision in `migrations`.

Times are Unix seconds, and documents are JSON. `number` orders rows by age and is never reused.
"""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Dialect,
    Float,
    ForeignKey,
    Integer,
    MetaData,
    Table,
    TypeDecorator,
    types,
)


class Text(TypeDecorator[str]):
    """PostgreSQL cannot hold a NUL character, so there a name or an id gets U+FFFD for it."""

    impl, cache_ok = types.Text, True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return value.replace("\0", "\ufffd") if value and dialect.name == "postgresql" else value


Long = BigInteger().with_variant(Integer, "sqlite")
metadata = MetaData()

datasets = Table(
    "datasets",
    metadata,
    Column("number", Long, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("name", Text, nullable=False),
    Column("size", Long, nullable=False),
    Column("created_at", Float, nullable=False),
    Column("idempotency_key", Text, unique=True),
    Column("digest", Text),
    Column("report", Text, nullable=False),
    sqlite_autoincrement=True,
)

# An accepted request: one job, which shares its id, or a sweep, which has a parameter.
submissions = Table(
    "submissions",
    metadata,
    Column("number", Long, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("name", Text),
    Column("parameter", Text),
    Column("created_at", Float, nullable=False),
    Column("idempotency_key", Text, unique=True),
    Column("digest", Text),
    Column("problem", Text, nullable=False),
    Column("warm_start", Text),  # a copy of the result, whose job may be deleted
    sqlite_autoincrement=True,
)

dataset_uses = Table(
    "dataset_uses",
    metadata,
    Column("submission", ForeignKey("submissions.id", ondelete="CASCADE"), primary_key=True),
    Column("dataset", ForeignKey("datasets.id", ondelete="CASCADE"), primary_key=True, index=True),
)

jobs = Table(
    "jobs",
    metadata,
    Column("number", Long, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column(
        "submission", ForeignKey("submissions.id", ondelete="CASCADE"), nullable=False, index=True
    ),
    Column("position", Integer),  # among a sweep's values
    Column("value", Float),
    Column("name", Text),
    Column("state", Text, nullable=False, index=True),
    Column("cancelling", Boolean, nullable=False, default=False),
    Column("attempts", Integer, nullable=False, default=0),  # starts since it last got anywhere
    Column("created_at", Float, nullable=False),
    Column("started_at", Float),
    Column("finished_at", Float),
    Column("status", Text),
    Column("objective", Float),
    Column("error", Text),
    Column("error_kind", Text),
    Column("progress", Text),
    Column("plan", Text),
    Column("server", Text),  # that started it last
    Column("fence", Integer, nullable=False, server_default="0"),  # counts its starts
    sqlite_autoincrement=True,
)

results = Table(
    "results",
    metadata,
    Column("job", ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    Column("result", Text, nullable=False),
)

history = Table(
    "history",
    metadata,
    Column("job", ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    Column("round", Long, primary_key=True),
    Column("point", Text, nullable=False),
)

# The servers that share a PostgreSQL database, and when each one's lease runs out.
servers = Table(
    "servers",
    metadata,
    Column("id", Text, primary_key=True),
    Column("expires_at", Float, nullable=False),
)

# One random value, by which a data folder knows its database.
identity = Table("identity", metadata, Column("id", Text, primary_key=True))
