"""Suggestions that a controller follows, a supervisor's notes and controls, an id for each write, large writes
in steps, and sealed history. No row is rewritten.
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
    op.create_table(
        "blocks",
        *(
            sa.Column(name, sa.BigInteger, primary_key=True, autoincrement=False)
            for name in ("deployment", "last_slot")
        ),
        *(sa.Column(name, sa.BigInteger, nullable=False) for name in ("first_position", "last_position", "revision")),
        *(sa.Column(name, sa.LargeBinary, nullable=False) for name in ("slots", "data")),
    )
    op.create_index("blocks_by_position", "blocks", ["deployment", "last_position"])
    op.create_table(
        "sealed_requests",
        *(sa.Column(name, sa.BigInteger, primary_key=True, autoincrement=False) for name in ("digest", "slot")),
        sqlite_with_rowid=False,
    )
    if op.get_context().dialect.name == "postgresql":  # neither arrays of floats nor packed text compress
        op.execute("ALTER TABLE blocks ALTER COLUMN data SET STORAGE EXTERNAL")
        op.execute("ALTER TABLE snapshot_parts ALTER COLUMN bytes SET STORAGE EXTERNAL")
    control = sa.text("type = 'control'")
    op.create_index("controls", "records", ["deployment", "position"], sqlite_where=control, postgresql_where=control)
