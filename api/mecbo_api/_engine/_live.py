"""One deployment in memory, and the one way in which it writes to the store."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Row, Table

from mecbo._controller import PENDING_WINDOW, Controller
from mecbo._records import Json, Suggestion
from mecbo._state import encode_state
from mecbo_api._engine import _faults
from mecbo_api._json import load
from mecbo_api._store import _direct, _queries, _snapshots
from mecbo_api._store._database import Database

# A snapshot is taken when a load would otherwise replay this many records, or for this long.
SNAPSHOT_RECORDS = 50
SNAPSHOT_SECONDS = 1.0


class Stale(Exception):
    """Another process changed the deployment meanwhile. Nothing was written; start the call again."""


class Issued(NamedTuple):
    suggestion: Suggestion
    nonce: str
    revision: int
    text_size: int

    @classmethod
    def from_row(cls, row: Mapping[Any, Any]) -> "Issued":
        size = len(row["context"]) + len(row["decision"]) + len(row["memo"] or "")
        return cls(read_suggestion(row), row["nonce"], row["revision"], size)


def read_suggestion(row: Mapping[Any, Any]) -> Suggestion:
    """Controllers only ever see what was read back from text, so a restart cannot change what they see."""
    decision, prediction = load(row["decision"], finite=True), load(row["prediction"], finite=True)
    return Suggestion(row["slot"], load(row["context"]), decision, load(row["memo"]), prediction)


class Live:
    """A controller that has folded in exactly the records that `row` counts, unless it is `dirty`."""

    def __init__(self, database: Database, row: Json, controller: Controller[Any], definition: str) -> None:
        self.database = database
        self.row = row
        self.controller = controller
        self.definition = definition
        self.recent: dict[int, Issued | None] = {}  # the latest suggestions by slot; None once answered
        self.dirty = False  # true from the first change in memory until the store has it too
        self.snapshot_position = 0
        self.replay_s = 0.0  # processor time that the records after the snapshot took
        self.state_size = 0

    @property
    def pending(self) -> list[Suggestion]:
        return [issued.suggestion for issued in self.recent.values() if issued]

    @property
    def size(self) -> int:
        """Bytes of memory, roughly: parsed JSON takes about ten times its text."""
        text = len(self.definition) + sum(issued.text_size for issued in self.recent.values() if issued)
        return 20_000 + 3 * self.state_size + 10 * text

    def _snapshot_due(self, row: Json) -> bool:
        behind = row["records"] - self.snapshot_position
        return behind >= SNAPSHOT_RECORDS or (behind > 0 and self.replay_s >= SNAPSHOT_SECONDS)

    def remember(self, issued: Issued) -> None:
        self.recent[issued.suggestion.slot] = issued
        if len(self.recent) > PENDING_WINDOW:
            del self.recent[next(iter(self.recent))]

    def first(self, query: Any, **values: Any) -> Row[Any] | None:
        return self.database.first(query, owner=self.row["number"], **values)

    def all(self, query: Any, **values: Any) -> Sequence[Row[Any]]:
        return self.database.all(query, owner=self.row["number"], **values)

    def commit(self, changes: Json, inserts: Mapping[Table, list[Json]], retain: int | None = None) -> None:
        """Writes all of it or none, and only if nobody else has written since `row` was read."""
        number, seen = self.row["number"], self.row["version"]
        changes = changes | {"version": seen + 1, "claimed_until": None}
        row = self.row | changes
        snapshot_due = "records" in changes and self._snapshot_due(row)
        snapshot = self._snapshot(row) if snapshot_due else None
        with self.database.write() as connection:
            if not _direct.run(connection, _queries.ADVANCE, {"owner": number, "seen": seen, **changes}).rowcount:
                raise Stale
            for table, rows in inserts.items():
                owned = [{"deployment": number, **each} for each in rows]
                if len(owned) == 1:
                    _direct.run(connection, _queries.INSERT[table], owned[0])
                else:
                    connection.execute(_queries.INSERT[table], owned)
            if snapshot:
                row["cut"] = _snapshots.keep(connection, snapshot, row["cut"], retain, next(iter(self.recent), 0))
        self.row, self.dirty = row, False
        if snapshot_due:
            self.snapshot_position, self.replay_s = row["records"], 0.0

    def _snapshot(self, row: Json) -> Json | None:
        state = self.saved_state()
        return None if state is None else _snapshots.snapshot_row(row, state)

    def saved_state(self) -> bytes | None:
        state = _faults.attempt(self.row, "save its state", lambda: encode_state(self.controller.save()), None)
        self.state_size = len(state or b"")
        return state
