"""The schema. A change here needs a migration.

JSON is kept as text, so that key order and floats come back exactly from both databases. Times are Unix seconds.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Dialect,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    text,
)

from mecbo_api._store.packing import from_stored, to_stored

SCHEMA_VERSION = "0002"

metadata = MetaData()


class Packed(TypeDecorator[str]):
    """JSON text that is stored packed, so SQL cannot look into it. Rows from schema 0001 stay as they were."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> Any:
        return value and to_stored(value, dialect.name == "sqlite")

    def process_result_value(self, value: Any, dialect: Dialect) -> str | None:
        return value and from_stored(value)


def _owner() -> Column[int]:
    return Column("deployment", BigInteger, primary_key=True, autoincrement=False)


def _required(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


deployments = Table(
    "deployments",
    metadata,
    Column("number", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    # Null while an import fills the deployment in, or a delete clears it out.
    Column("id", Text().with_variant(Text(collation="C"), "postgresql"), unique=True),
    _required("kind", Text),
    _required("controller", Text),
    _required("options", Text),
    _required("seed", BigInteger),
    _required("origin", Text),  # a digest of the call that created it
    _required("created_at", Double),
    # The id of the last write, which a writer must name. It is random, so a database that has lost commits cannot
    # come to the same version by another history.
    _required("version", BigInteger),
    Column("tip", BigInteger),  # the id of the last write that added a suggestion or a record
    Column("claimed_until", Double),  # other processes hold back until then
    Column("staged", Boolean),  # true while records and fingerprints may lie past the last record; see `staging`
    _required("revision", BigInteger),  # of the problem
    _required("next_slot", BigInteger),
    _required("records", BigInteger),  # the position of the last record
    _required("cut", BigInteger),  # records up to here may be gone; the snapshot here stands for them
    _required("suggestions", BigInteger),
    _required("observations", BigInteger),
    _required("logged", BigInteger),
    _required("failed", BigInteger),
    Column("suggested_at", Double),
    Column("observed_at", Double),
    _required("recent_costs", Text),
    _required("alerts", Text),
    sqlite_autoincrement=True,
)

problems = Table(
    "problems",
    metadata,
    _owner(),
    Column("revision", BigInteger, primary_key=True),
    _required("definition", Text),
)

suggestions = Table(
    "suggestions",
    metadata,
    _owner(),
    Column("slot", BigInteger, primary_key=True),
    _required("nonce", Text),  # the id of its write; with the slot, the id that the caller holds
    Column("request_id", Text),
    _required("revision", BigInteger),
    _required("at", Double),
    _required("context", Packed),
    _required("decision", Packed),
    Column("memo", Packed),
    Column("prediction", Packed),
    Column("position", BigInteger),  # its place among the records, if the controller follows suggestions
    Column("notes", Packed),  # the supervisor's
)

# What a controller's state is a fold over, in order of arrival. By `type`, the body is:
#   observation  the feedback on the suggestion at `slot`
#   failed       {"failed": true}, for the suggestion at `slot`
#   logged       {slot, context, decision, feedback}
#   problem      {revision}
#   control      {slot, control}: an operator's command, and the first slot that it bore on
records = Table(
    "records",
    metadata,
    _owner(),
    Column("position", BigInteger, primary_key=True),
    _required("type", Text),
    Column("slot", BigInteger),
    _required("at", Double),
    _required("body", Packed),
    Column("cost", Double),
    Column("gauges", Packed),
    Column("write", BigInteger),
)

# Old slots, each a row of `suggestions` with its row of `records`; see `sealing`. A block spans the slots after the
# block before it, up to `last_slot`.
blocks = Table(
    "blocks",
    metadata,
    _owner(),
    Column("last_slot", BigInteger, primary_key=True),
    _required("first_position", BigInteger),  # of its records, and of the suggestions that have one; 0 if it is empty
    _required("last_position", BigInteger),
    _required("revision", BigInteger),  # the oldest that it needs
    _required("slots", LargeBinary),  # those that it holds
    _required("data", LargeBinary),
)

# Where to look for a sealed request id. The digest is of the deployment's number too, which saves a column.
sealed_requests = Table(
    "sealed_requests",
    metadata,
    Column("digest", BigInteger, primary_key=True, autoincrement=False),
    Column("slot", BigInteger, primary_key=True, autoincrement=False),
    sqlite_with_rowid=False,
)

# Outlives retention, so that a log sent again is never learned twice.
fingerprints = Table(
    "fingerprints",
    metadata,
    _owner(),
    Column("fingerprint", Text, primary_key=True),
    Column("position", BigInteger),  # of its log's last record
)

snapshots = Table(
    "snapshots",
    metadata,
    _owner(),
    Column("position", BigInteger, primary_key=True),  # of the last record folded in
    _required("revision", BigInteger),
    _required("next_slot", BigInteger),
    _required("format", Integer),
    _required("release", Text),
    _required("sha256", Text),
    _required("state", LargeBinary),
    Column("parts", BigInteger),  # the `write` of the parts that hold a large state
)

snapshot_parts = Table(
    "snapshot_parts",
    metadata,
    _owner(),
    Column("write", BigInteger, primary_key=True),
    Column("start", BigInteger, primary_key=True),
    _required("position", BigInteger),
    _required("bytes", LargeBinary),
)

api_keys = Table(
    "api_keys",
    metadata,
    Column("id", Text, primary_key=True),
    _required("name", Text),
    _required("sha256", Text),
    _required("read_only", Boolean),
    Column("deployments", Text),  # null for all of them
    _required("created_at", Double),
    Column("revoked_at", Double),
)

_GIVEN = text("request_id IS NOT NULL")
Index(
    "suggestions_by_request",
    suggestions.c.deployment,
    suggestions.c.request_id,
    unique=True,
    sqlite_where=_GIVEN,
    postgresql_where=_GIVEN,
)
Index("records_by_slot", records.c.deployment, records.c.slot, unique=True)
Index("blocks_by_position", blocks.c.deployment, blocks.c.last_position)
IS_CONTROL = text("type = 'control'")
Index("controls", records.c.deployment, records.c.position, sqlite_where=IS_CONTROL, postgresql_where=IS_CONTROL)

# Each table that belongs to a deployment, with the column that orders its rows.
PARTS = {
    problems: problems.c.revision,
    suggestions: suggestions.c.slot,
    records: records.c.position,
    blocks: blocks.c.last_slot,
    fingerprints: fingerprints.c.fingerprint,
    snapshots: snapshots.c.position,
    snapshot_parts: snapshot_parts.c.start,
}
PACKED = {table: [column.name for column in table.c if isinstance(column.type, Packed)] for table in PARTS}
