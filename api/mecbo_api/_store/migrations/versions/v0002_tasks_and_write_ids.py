"""Suggestions that a controller follows, a supervisor's notes and controls, and an id for each write."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("deployments", sa.Column("tip", sa.BigInteger))
    op.add_column("suggestions", sa.Column("position", sa.BigInteger))
    op.add_column("suggestions", sa.Column("notes", sa.Text))
    op.add_column("records", sa.Column("write", sa.BigInteger))
    control = sa.text("type = 'control'")
    op.create_index("controls", "records", ["deployment", "position"], sqlite_where=control, postgresql_where=control)
