"""Leases and fencing tokens, the database's identity, and 64-bit integers on PostgreSQL."""

import secrets

from alembic import op
from sqlalchemy import BigInteger, Column, Float, Integer, Text

revision = "0002"
down_revision = "0001"
NUMBERED = ("datasets", "submissions", "jobs")


def upgrade() -> None:
    op.add_column("jobs", Column("server", Text))
    op.add_column("jobs", Column("fence", Integer, nullable=False, server_default="0"))
    op.create_table(
        "servers", Column("id", Text, primary_key=True), Column("expires_at", Float, nullable=False)
    )
    identity = op.create_table("identity", Column("id", Text, primary_key=True))
    op.bulk_insert(identity, [{"id": secrets.token_hex(8)}])
    if op.get_bind().dialect.name == "postgresql":  # SQLite's integers have 64 bits already
        op.alter_column("datasets", "size", type_=BigInteger)
        op.alter_column("history", "round", type_=BigInteger)
        for table in NUMBERED:
            op.alter_column(table, "number", type_=BigInteger)
            op.execute(f"ALTER SEQUENCE {table}_number_seq AS bigint")
