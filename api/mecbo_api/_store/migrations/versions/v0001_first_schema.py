"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _columns(kind: Any, names: str, **flags: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, **{"nullable": False, **flags}) for name in names.split()]


def _key(names: str) -> list[sa.Column[Any]]:
    return _columns(sa.BigInteger, names, primary_key=True, autoincrement=False)


def upgrade() -> None:
    op.create_table(
        "deployments",
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), unique=True),
        *_columns(sa.BigInteger, "seed version revision next_slot records cut suggestions observations logged failed"),
        *_columns(sa.Double, "created_at"),
        *_columns(sa.Double, "claimed_until suggested_at observed_at", nullable=True),
        *_columns(sa.Text, "kind controller options origin recent_costs alerts"),
        sqlite_autoincrement=True,
    )
    op.create_table("problems", *_key("deployment revision"), *_columns(sa.Text, "definition"))
    op.create_table(
        "suggestions",
        *_key("deployment slot"),
        *_columns(sa.BigInteger, "revision"),
        *_columns(sa.Double, "at"),
        *_columns(sa.Text, "nonce"),
        *_columns(sa.Text, "request_id prediction", nullable=True),
        *_columns(sa.Text, "decision context"),
        *_columns(sa.Text, "memo", nullable=True),
    )
    given = sa.text("request_id IS NOT NULL")
    op.create_index(
        "suggestions_by_request",
        "suggestions",
        ["deployment", "request_id"],
        unique=True,
        sqlite_where=given,
        postgresql_where=given,
    )
    op.create_table(
        "records",
        *_key("deployment position"),
        *_columns(sa.BigInteger, "slot", nullable=True),
        *_columns(sa.Double, "at"),
        *_columns(sa.Double, "cost", nullable=True),
        *_columns(sa.Text, "type"),
        *_columns(sa.Text, "gauges", nullable=True),
        *_columns(sa.Text, "body"),
    )
    op.create_index("records_by_slot", "records", ["deployment", "slot"], unique=True)
    op.create_table("fingerprints", *_key("deployment"), *_columns(sa.Text, "fingerprint", primary_key=True))
    op.create_table(
        "snapshots",
        *_key("deployment position"),
        *_columns(sa.BigInteger, "revision next_slot"),
        *_columns(sa.Integer, "format"),
        *_columns(sa.Text, "release sha256"),
        *_columns(sa.LargeBinary, "state"),
    )
    if op.get_context().dialect.name == "postgresql":  # arrays of floats hardly compress
        op.execute("ALTER TABLE snapshots ALTER COLUMN state SET STORAGE EXTERNAL")
    op.create_table(
        "api_keys",
        *_columns(sa.Text, "id", primary_key=True),
        *_columns(sa.Text, "name sha256"),
        *_columns(sa.Boolean, "read_only"),
        *_columns(sa.Text, "deployments", nullable=True),
        *_columns(sa.Double, "created_at"),
        *_columns(sa.Double, "revoked_at", nullable=True),
    )
