"""The export format. Every later release must read version 1, so these shapes never change.

A file is JSON lines: a header; one `{"deployment": …}`; lines of `problem`, `suggestion`, `record`, `fingerprint`
and `snapshot`, each snapshot after the `state` lines that hold its bytes; and last the SHA-256 of all that came before.
"""

from typing import Annotated, Any, Literal

from pydantic import Field
from sqlalchemy import Table

from mecbo.validation import LAST_SLOT, Name, Schema, Seed, Slot
from mecbo_api._requests import DeploymentId
from mecbo_api._store import _tables
from mecbo_api._views import RECENT_COSTS

NAME = "mecbo-export"
VERSION = 1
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


class RecordLine(Schema):
    position: Count
    type: Literal["observation", "failed", "logged", "problem"]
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
    "problem": (_tables.problems, ProblemLine),
    "suggestion": (_tables.suggestions, SuggestionLine),
    "record": (_tables.records, RecordLine),
    "fingerprint": (_tables.fingerprints, FingerprintLine),
    "snapshot": (_tables.snapshots, SnapshotLine),
}
# Columns that the store keeps as text, and the file as JSON values.
NESTED = frozenset(
    {"options", "recent_costs", "alerts", "definition", "context", "decision", "prediction", "body", "gauges"}
)


def last_line(sha256: str) -> bytes:
    return f'{{"sha256":"{sha256}"}}\n'.encode()
