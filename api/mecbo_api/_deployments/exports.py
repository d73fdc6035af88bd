"""The export format. Every later release must read versions 1 and 2, so these shapes never change.

A file is JSON lines: a header; one `{"deployment": …}`; lines of `problem`, `suggestion`, `record`, `fingerprint`
and `snapshot`, each snapshot after the `state` lines that hold its bytes; and last the SHA-256 of all that came before.
From version 2, a line of `suggestions`, `records` or `fingerprints` holds many: for each field, a JSON array of its
values, packed as in `_store.packing`, in base64. And `deflated` lines stand in for `state` lines.
"""

import hashlib
import zlib
from base64 import b64encode
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO, Annotated, Any, Literal

from pydantic import Field
from sqlalchemy import Connection, Row, Table, bindparam, select

from mecbo.validation import LAST_SLOT, Name, Schema, Seed, Slot
from mecbo_api._deployments.requests import DeploymentId, no_deployment
from mecbo_api._deployments.views import RECENT_COSTS
from mecbo_api._json import dump
from mecbo_api._store import queries, tables
from mecbo_api._store.database import Database
from mecbo_api._store.history import Stored, record_in, unseal
from mecbo_api._store.packing import pack
from mecbo_api._store.snapshots import RELEASE, read_state
from mecbo_api._store.tables import PARTS

NAME = "mecbo-export"
VERSION = 2
MEDIA_TYPE = "application/x-ndjson"

Count = Annotated[int, Field(ge=0, le=LAST_SLOT + 1)]
Time = Annotated[float, Field(ge=0, le=2e11)]
Digest = Annotated[str, Field(pattern="^[0-9a-f]{1,64}$")]
Object = dict[str, Any]


class AlertLine(Schema):
    code: str
    message: str


class DeploymentLine(Schema):
    id: DeploymentId
    kind: Name
    controller: Name
    options: Object
    seed: Seed
    origin: Digest
    created_at: Time
    revision: Count
    next_slot: Count
    records: Count
    cut: Count
    suggestions: Count
    observations: Count
    logged: Count
    failed: Count
    suggested_at: Time | None
    observed_at: Time | None
    recent_costs: Annotated[list[float], Field(max_length=RECENT_COSTS)]
    alerts: Annotated[list[AlertLine], Field(max_length=1_000)]


class ProblemLine(Schema):
    revision: Count
    definition: Object


class SuggestionLine(Schema):
    slot: Slot
    nonce: Digest
    request_id: Name | None
    revision: Count
    at: Time
    context: Object
    decision: Object
    memo: str | None  # JSON as text, since it may hold infinities
    prediction: dict[str, float] | None
    position: Count | None = None
    notes: Object | None = None


class RecordLine(Schema):
    position: Count
    type: Literal["observation", "failed", "logged", "problem", "control"]
    slot: Slot | None
    at: Time
    body: Object
    cost: float | None
    gauges: dict[str, float] | None


class LoggedBody(Schema):
    slot: Annotated[int, Field(ge=-LAST_SLOT - 1, le=LAST_SLOT)]
    context: Object
    decision: Object
    feedback: Object


class ProblemBody(Schema):
    revision: Count


class ControlBody(Schema):
    slot: Count
    control: Object


class FingerprintLine(Schema):
    fingerprint: Name


class SnapshotLine(Schema):
    position: Count
    revision: Count
    next_slot: Count
    format: Annotated[int, Field(ge=0, le=2**31 - 1)]
    release: Name
    sha256: Digest


LINES: dict[str, tuple[Table, type[Schema]]] = {
    "problem": (tables.problems, ProblemLine),
    "suggestion": (tables.suggestions, SuggestionLine),
    "record": (tables.records, RecordLine),
    "fingerprint": (tables.fingerprints, FingerprintLine),
    "snapshot": (tables.snapshots, SnapshotLine),
}
BLOCKS = {f"{name}s": LINES[name] for name in ("suggestion", "record", "fingerprint")}
# Columns that the store keeps as text, and the file as JSON values.
NESTED = frozenset(
    {"options", "recent_costs", "alerts", "definition", "context", "decision", "prediction", "body", "gauges", "notes"}
)


def last_line(sha256: str) -> bytes:
    return f'{{"sha256":"{sha256}"}}\n'.encode()


# An import holds a state in memory, so a small file must not unpack into a huge one.
MOST_INFLATION = 32
_ROWS_AT_ONCE = 50
_BLOCK_TEXT = 2**18
_STATE_BYTES_A_LINE = 3 * 2**18


def export_deployment(database: Database, id: str, file: IO[bytes]) -> None:
    digest = hashlib.sha256()
    with database.read() as connection:
        for text in _lines(connection, id):
            line = f"{text}\n".encode()
            digest.update(line)
            file.write(line)
    file.write(last_line(digest.hexdigest()))


def _lines(connection: Connection, id: str) -> Iterator[str]:
    deployment = connection.execute(queries.DEPLOYMENT, {"id": id}).first()
    if deployment is None:
        raise no_deployment(id)
    yield dump({"format": NAME, "version": VERSION, "release": RELEASE})
    yield _line("deployment", DeploymentLine, deployment)
    for row in _rows(connection, tables.problems, deployment):
        yield _line("problem", ProblemLine, row)
    for name, (table, shape) in BLOCKS.items():
        rows = chain(_sealed(connection, table, deployment), _rows(connection, table, deployment))
        yield from _blocks(name, shape, rows)
    for row in _rows(connection, tables.snapshots, deployment):
        if state := read_state(lambda query: connection.execute(query).all(), row):
            for start in range(0, len(state), _STATE_BYTES_A_LINE):
                yield dump({"deflated": b64encode(_deflated(state[start : start + _STATE_BYTES_A_LINE])).decode()})
            yield _line("snapshot", SnapshotLine, row)


def _deflated(data: bytes) -> bytes:
    deflated = zlib.compress(data, 1)
    if len(data) <= MOST_INFLATION * len(deflated):
        return deflated
    deflate = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)  # which spends at least a bit on each byte
    return deflate.compress(data) + deflate.flush()


def _rows(connection: Connection, table: Table, deployment: Row[Any]) -> Iterator[Row[Any]]:
    order = PARTS[table]
    first = select(table).where(table.c.deployment == deployment.number).order_by(order).limit(_ROWS_AT_ONCE)
    later = first.where(order > bindparam("after"))
    page = connection.execute(first).all()
    while page:
        # Those past the last record are staged, and do not count yet.
        yield from (row for row in page if (row._mapping.get("position") or 0) <= deployment.records)
        page = connection.execute(later, {"after": page[-1]._mapping[order]}).all()


def _sealed(connection: Connection, table: Table, deployment: Row[Any]) -> Iterator[Stored]:
    """The table's rows that have moved into blocks."""
    if table is tables.fingerprints:
        return
    for block in _rows(connection, tables.blocks, deployment):
        if table is tables.suggestions:
            yield from unseal(block.data, SuggestionLine.model_fields)
        else:
            yield from map(
                record_in, unseal(block.data, (*RecordLine.model_fields, "observed_position", "observed_at"))
            )


def _texts(fields: Iterable[str], row: Stored) -> list[str]:
    values = row._mapping
    return [(values[field] or "null") if field in NESTED else dump(values[field]) for field in fields]


def _line(name: str, shape: type[Schema], row: Row[Any]) -> str:
    fields = zip(shape.model_fields, _texts(shape.model_fields, row), strict=True)
    joined = ",".join(f'"{field}":{text}' for field, text in fields)
    return f'{{"{name}":{{{joined}}}}}'


def _blocks(name: str, shape: type[Schema], rows: Iterator[Stored]) -> Iterator[str]:
    fields = list(shape.model_fields)
    while block := _next_block(fields, rows):
        columns = (b64encode(pack(f"[{','.join(column)}]".encode())).decode() for column in zip(*block, strict=True))
        yield dump({name: dict(zip(fields, columns, strict=True))})


def _next_block(fields: list[str], rows: Iterator[Stored]) -> list[list[str]]:
    block, size = [], 0
    for row in rows:
        block.append(_texts(fields, row))
        if (size := size + sum(map(len, block[-1]))) > _BLOCK_TEXT:
            break
    return block
