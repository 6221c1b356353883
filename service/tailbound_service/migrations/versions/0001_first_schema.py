"""The first schema."""

from typing import Any

from alembic import op
from sqlalchemy import Boolean, Column, Float, ForeignKey, Integer, Text

revision = "0001"
down_revision = None


def upgrade() -> None:
    _records(
        "datasets",
        Column("name", Text, nullable=False),
        Column("size", Integer, nullable=False),
        Column("created_at", Float, nullable=False),
        Column("idempotency_key", Text, unique=True),
        Column("digest", Text),
        Column("report", Text, nullable=False),
    )
    _records(
        "submissions",
        Column("name", Text),
        Column("parameter", Text),
        Column("created_at", Float, nullable=False),
        Column("idempotency_key", Text, unique=True),
        Column("digest", Text),
        Column("problem", Text, nullable=False),
        Column("warm_start", Text),
    )
    _records(
        "jobs",
        _owner("submission", index=True),
        Column("position", Integer),
        Column("value", Float),
        Column("name", Text),
        Column("state", Text, nullable=False, index=True),
        Column("cancelling", Boolean, nullable=False),
        Column("attempts", Integer, nullable=False),
        Column("created_at", Float, nullable=False),
        *(Column(name, Float) for name in ("started_at", "finished_at")),
        Column("status", Text),
        Column("objective", Float),
        *(Column(name, Text) for name in ("error", "error_kind", "progress", "plan")),
    )
    op.create_table(
        "dataset_uses",
        _owner("submission", primary_key=True),
        _owner("dataset", primary_key=True, index=True),
    )
    op.create_table(
        "results", _owner("job", primary_key=True), Column("result", Text, nullable=False)
    )
    op.create_table(
        "history",
        _owner("job", primary_key=True),
        Column("round", Integer, primary_key=True),
        Column("point", Text, nullable=False),
    )


def _records(name: str, *columns: Column[Any]) -> None:
    number = Column("number", Integer, primary_key=True)
    identity = Column("id", Text, nullable=False, unique=True)
    op.create_table(name, number, identity, *columns, sqlite_autoincrement=True)


def _owner(kind: str, **options: Any) -> Column[str]:
    key = ForeignKey(f"{kind}s.id", ondelete="CASCADE")
    return Column(kind, Text, key, nullable=False, **options)
