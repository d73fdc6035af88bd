"""Suggestions that a controller follows, a supervisor's notes and controls, an id for each write, and large writes
in steps. No row is rewritten.
"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("deployments", sa.Column("tip", sa.BigInteger))
    op.add_column("suggestions", sa.Column("position", sa.BigInteger))
    op.add_column("suggestions", sa.Column("notes", sa.Text))
    op.add_column("records", sa.Column("write", sa.BigInteger))
    op.add_column("deployments", sa.Column("staged", sa.Boolean))
    op.add_column("fingerprints", sa.Column("position", sa.BigInteger))
    op.add_column("snapshots", sa.Column("parts", sa.BigInteger))
    key = ("deployment", "write", "start")
    op.create_table(
        "snapshot_parts",
        *(sa.Column(name, sa.BigInteger, primary_key=True, autoincrement=False) for name in key),
        sa.Column("position", sa.BigInteger, nullable=False),
        sa.Column("bytes", sa.LargeBinary, nullable=False),
    )
    if op.get_context().dialect.name == "postgresql":  # arrays of floats hardly compress
        op.execute("ALTER TABLE snapshot_parts ALTER COLUMN bytes SET STORAGE EXTERNAL")
    control = sa.text("type = 'control'")
    op.create_index("controls", "records", ["deployment", "position"], sqlite_where=control, postgresql_where=control)
