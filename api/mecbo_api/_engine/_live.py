"""One deployment in memory, and the one way in which it writes to the store."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from sqlalchemy import Row, Table

from mecbo import Controller, Suggestion
from mecbo.hosting import PENDING_WINDOW, save_state
from mecbo.typing import Json
from mecbo_api._engine import _faults
from mecbo_api._engine._memory import held_by
from mecbo_api._errors import StoreAway, Unavailable
from mecbo_api._json import load
from mecbo_api._store import _queries, _snapshots
from mecbo_api._store._appends import CHANGED, Append
from mecbo_api._store._database import Database
from mecbo_api._views import open_suggestions

# A snapshot is taken when a load would otherwise replay this many records, or for this long.
SNAPSHOT_RECORDS = 50
SNAPSHOT_SECONDS = 1.0
_ROWS_AT_ONCE = 2_000
# These never stop to refit. A call's time follows the size of their state and of their problem, and up to these
# (a hundred devices at most) it is a few milliseconds.
_STEADY_CONTROLLERS = frozenset({"structured-tvbo", "mab", "bco", "random"})
_QUICK_STATE, _QUICK_DEFINITION = 4 * 2**20, 8 * 2**10

Inserts = Mapping[Table, list[Json]]


class Stale(Exception):
    """Another process changed the deployment meanwhile. Nothing was written; start the call again."""


class Draft(NamedTuple):
    """A call that has been worked out, and is yet to be committed."""

    changes: Json
    inserts: Inserts
    finish: Callable[[], Json]  # once it has been; gives the answer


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
        self.snapshot_soon = False
        self.retain: int | None = None
        self.writes_alone = 0  # since another process last wrote
        self._controller_size = 0

    @property
    def pending(self) -> list[Suggestion]:
        return [issued.suggestion for issued in self.recent.values() if issued]

    @property
    def size(self) -> int:
        """Bytes of memory. Parsed JSON takes about six times its text."""
        text = sum(issued.text_size for issued in self.recent.values() if issued)
        return 10_000 + self._controller_size + len(self.definition) + 6 * text

    @property
    def is_quick(self) -> bool:
        """Whether its next call is sure to be short. Its size is known once it has had a record."""
        is_small = self._controller_size <= _QUICK_STATE and len(self.definition) <= _QUICK_DEFINITION
        return is_small and self.row["records"] > 0 and self.row["controller"] in _STEADY_CONTROLLERS

    def measure(self) -> None:
        """Too slow for every call, so it is done on loading, at the first record, and with each snapshot."""
        self._controller_size = held_by(self.controller)

    def remember(self, issued: Issued) -> None:
        self.recent[issued.suggestion.slot] = issued
        if len(self.recent) > PENDING_WINDOW:
            del self.recent[next(iter(self.recent))]

    def first(self, query: Any, **values: Any) -> Row[Any] | None:
        return self.database.first(query, owner=self.row["number"], **values)

    def all(self, query: Any, **values: Any) -> Sequence[Row[Any]]:
        return self.database.all(query, owner=self.row["number"], **values)

    def commit(self, changes: Json, inserts: Inserts) -> None:
        """Writes all of it or none, and only if nobody else has written since `row` was read."""
        if append := self.as_append(changes, inserts):
            self.database.append(append)
            self.take_up(append)
            return
        number, seen = self.row["number"], self.row["version"]
        changes = changes | {"version": seen + 1, "claimed_until": None}
        row = self.row | changes
        snapshot_due, kept = self._snapshot_due(row), self._suggestions_to_keep(changes)
        snapshot = self._snapshot(row) if snapshot_due else None
        with self.database.write() as connection:
            if not connection.execute(_queries.ADVANCE, {"owner": number, "seen": seen, **changes}).rowcount:
                raise Stale
            for table, rows in inserts.items():
                for start in range(0, len(rows), _ROWS_AT_ONCE):
                    owned = [{"deployment": number, **each} for each in rows[start : start + _ROWS_AT_ONCE]]
                    connection.execute(_queries.INSERT[table], owned)
            if snapshot:
                window_start = next(iter(self.recent), 0)
                row["cut"] = _snapshots.keep(connection, snapshot, row["cut"], self.retain, window_start)
            if kept:
                _snapshots.drop_unanswered(connection, number, kept)
        self._advance(row)
        if snapshot_due:
            self.snapshot_position, self.replay_s, self.snapshot_soon = row["records"], 0.0, False
            self.measure()

    def as_append(self, changes: Json, inserts: Inserts) -> Append | None:
        """The commit in its cheap form, if it has one."""
        if len(inserts) != 1 or not changes.keys() <= CHANGED.keys():
            return None
        [(table, rows)] = inserts.items()
        row = {**self.row, **changes, "version": self.row["version"] + 1, "claimed_until": None}
        if len(rows) != 1 or self._snapshot_due(row) or self._suggestions_to_keep(changes):
            return None
        return Append(row, table, {"deployment": row["number"], **rows[0]})

    def take_up(self, append: Append) -> None:
        """Once the store has answered."""
        if not append.written:
            raise StoreAway if append.met_outage else Stale
        self._advance(append.deployment)

    def _advance(self, row: Json) -> None:
        is_first_record = row["records"] and not self.row["records"]
        self.row, self.dirty = row, False
        self.writes_alone += 1
        if is_first_record:
            self.measure()

    def keep_what_was_rebuilt(self) -> None:
        """After a call that wrote nothing, so that no other process has to replay a long history again."""
        if self.replay_s >= SNAPSHOT_SECONDS:
            with suppress(Stale, Unavailable):
                self.commit({}, {})

    def _snapshot_due(self, row: Json) -> bool:
        behind = row["records"] - self.snapshot_position
        return behind >= SNAPSHOT_RECORDS or (behind > 0 and (self.snapshot_soon or self.replay_s >= SNAPSHOT_SECONDS))

    def _suggestions_to_keep(self, changes: Json) -> int | None:
        """Now and then under retention, if so many are unanswered that the cut may not be keeping up."""
        if self.retain is None or "suggestions" not in changes or changes["suggestions"] % min(self.retain, 1_000):
            return None
        return 2 * self.retain if open_suggestions(self.row) > self.retain else None

    def _snapshot(self, row: Json) -> Json | None:
        state = _faults.attempt(row, "save its state", lambda: save_state(self.controller), None)
        return None if state is None else _snapshots.snapshot_row(row, state)
