"""One deployment in memory, and the one way in which it writes to the store."""

import gc
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sqlalchemy import Row

from mecbo import MissingExtra, Problem, Suggestion
from mecbo.hosting import PENDING_WINDOW, Supervisor
from mecbo.typing import Json
from mecbo_api import _metrics
from mecbo_api._deployments import faults
from mecbo_api._deployments.draft import Draft
from mecbo_api._deployments.views import open_suggestions
from mecbo_api._errors import Stale, StoreAway, Unavailable
from mecbo_api._json import load
from mecbo_api._store import queries, retention, snapshots, staging
from mecbo_api._store.appends import CHANGED, TABLES, Append
from mecbo_api._store.database import Database
from mecbo_api._store.history import History
from mecbo_api._store.tables import fingerprints

T = TypeVar("T")

# A snapshot is taken when a load would otherwise replay this many records, or for this long.
SNAPSHOT_RECORDS = 50
SNAPSHOT_SECONDS = 1.0
# A controller that follows suggestions has two records for each, and far cheaper ones.
_FOLLOWER_SNAPSHOT_FACTOR = 10
# Its open suggestions among this many latest slots stay in memory, so that their feedback needs no read.
_FOLLOWER_WINDOW = 256
# A large state waits until a replay would take a second for each this many bytes, or saving would be most of the work.
_STATE_BYTES_A_SECOND = 5 * 2**20
# A log with more text than this is staged. A row counts as at least 500 bytes.
_STAGED_BYTES = 2**18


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
    return Suggestion(row["slot"], load(row["context"]), decision, load(row["memo"]), prediction, load(row["notes"]))


class Live:
    """A controller that has folded in exactly the records that `row` counts, unless it is `dirty`."""

    def __init__(self, database: Database, row: Json, supervisor: Supervisor, definition: str) -> None:
        self.database = database
        self.row = row
        self.supervisor = supervisor
        self.definition = definition
        self.recent: dict[int, Issued | None] = {}  # the latest suggestions by slot; None once answered
        self.earlier_problem: tuple[int, Problem] | None = None  # the last one that late feedback needed
        self.dirty = False  # true from the first change in memory until the store has it too
        self.snapshot_position = 0
        self.replay_s = 0.0  # processor time that the records after the snapshot took
        self.snapshot_bytes = 0
        self.snapshot_soon = False
        self.retain: int | None = None
        self.writes_alone = 0  # since another process last wrote
        self._controller_size = 0

    @property
    def history(self) -> History:
        return History(self.database, self.row["number"])

    @property
    def pending(self) -> list[Suggestion]:
        if self.supervisor.follows_suggestions:
            return []
        return [issued.suggestion for issued in self.recent.values() if issued]

    @property
    def size(self) -> int:
        """Bytes of memory. Parsed JSON takes about six times its text."""
        text = sum(issued.text_size for issued in self.recent.values() if issued)
        return 10_000 + self._controller_size + len(self.definition) + 6 * text

    def measure(self) -> None:
        """Too slow for every call, so it is done on loading, at the first record, and with each snapshot."""
        self._controller_size = held_bytes(self.supervisor)

    @property
    def snapshot_records(self) -> int:
        return SNAPSHOT_RECORDS * (_FOLLOWER_SNAPSHOT_FACTOR if self.supervisor.follows_suggestions else 1)

    def remember(self, issued: Issued) -> None:
        self.dirty = True
        recent, slot = self.recent, issued.suggestion.slot
        recent[slot] = issued
        if self.supervisor.follows_suggestions:
            while (oldest := next(iter(recent))) <= slot - _FOLLOWER_WINDOW:
                del recent[oldest]
        elif len(recent) > PENDING_WINDOW:
            del recent[next(iter(recent))]

    def forget(self, slot: int) -> None:
        if self.supervisor.follows_suggestions:
            self.recent.pop(slot, None)
        elif slot in self.recent:
            self.recent[slot] = None

    def teach(self, doing: str, method: Callable[[T], None], record: T) -> None:
        """Gives the supervisor a record that the store does not have yet."""
        self.dirty = True
        started = time.thread_time()
        try:
            method(record)
        except MissingExtra:
            raise
        except Exception:
            raise faults.report(self.row, doing) from None
        self.replay_s += time.thread_time() - started

    def first(self, query: Any, **values: Any) -> Row[Any] | None:
        return self.database.first(query, owner=self.row["number"], **values)

    def all(self, query: Any, **values: Any) -> Sequence[Row[Any]]:
        return self.database.all(query, owner=self.row["number"], **values)

    def commit(self, draft: Draft) -> None:
        """Writes all of it or none, and only if nobody else has written since `row` was read."""
        number, seen = self.row["number"], self.row["version"]
        if draft.row["records"] != self.row["records"]:
            draft.change(alerts=faults.alerts(self.row, self.supervisor))
        row = draft.row
        snapshot_due, kept = self._snapshot_due(row), self._suggestions_to_keep(draft)
        if not (snapshot_due or kept) and draft.changed <= CHANGED.keys() and draft.rows.keys() <= {*TABLES}:
            self.database.append(append := Append(seen, row, draft.rows))
            if not append.written:
                raise StoreAway if append.met_outage else Stale
            self._advance(row)
            return
        snapshot = self._snapshot(row) if snapshot_due else None
        retain, window_start = self._retained(row)
        planned = retention.plan(self.database, snapshot, row["cut"], retain) if snapshot else [row["cut"]]
        draft.change(cut=planned[0], staged=None)
        if _is_long_log(draft):
            seen, draft.rows = staging.stage(self.database, number, seen, draft.rows), {}
        with self.database.write() as connection:
            staging.advance(connection, number, seen, {name: row[name] for name in draft.changed})
            for table, rows in draft.rows.items():
                connection.execute(queries.INSERT[table], rows)
            if snapshot:
                retention.keep(connection, snapshot, planned, window_start if retain else None)
            if kept:
                retention.drop_unanswered(connection, number, kept)
        self._advance(row)
        if snapshot_due:
            self.snapshot_position, self.replay_s, self.snapshot_soon = row["records"], 0.0, False
            self.measure()
            with suppress(Unavailable):  # the call is stored, and the next snapshot will try again
                snapshots.drop_loose_parts(self.database, number, row["records"])

    def _advance(self, row: Json) -> None:
        is_first_record = row["records"] and not self.row["records"]
        if learned := row["observations"] - self.row["observations"]:
            _metrics.series(_metrics.OBSERVATIONS, row["kind"]).inc(learned)
        self.row, self.dirty = row, False
        self.writes_alone += 1
        if is_first_record:
            self.measure()

    def keep_what_was_rebuilt(self) -> None:
        """After a call that wrote nothing, so that no other process has to replay a long history again."""
        if self.replay_s >= SNAPSHOT_SECONDS and self._snapshot_due(self.row):
            with suppress(Stale, Unavailable):
                self.commit(Draft(self.row))

    def _snapshot_due(self, row: Json) -> bool:
        if self.snapshot_bytes > snapshots.PART_BYTES and self.replay_s < self.snapshot_bytes / _STATE_BYTES_A_SECOND:
            return False
        behind, is_urgent = row["records"] - self.snapshot_position, self.replay_s >= SNAPSHOT_SECONDS
        return behind >= self.snapshot_records or (behind > 0 and (self.snapshot_soon or is_urgent))

    def _retained(self, row: Json) -> tuple[int | None, int]:
        """How many records retention keeps, and the first slot that any process may hold in memory."""
        if self.supervisor.follows_suggestions:
            return self.retain and 2 * self.retain, row["next_slot"] - _FOLLOWER_WINDOW
        return self.retain, next(iter(self.recent), 0)

    def _suggestions_to_keep(self, draft: Draft) -> int | None:
        """Now and then under retention, if so many are unanswered that the cut may not be keeping up."""
        if self.retain is None or self.supervisor.follows_suggestions or "suggestions" not in draft.changed:
            return None
        is_time = draft.row["suggestions"] % min(self.retain, 1_000) == 0
        return 2 * self.retain if is_time and open_suggestions(self.row) > self.retain else None

    def _snapshot(self, row: Json) -> Json | None:
        state = faults.attempt(row, "save its state", self.supervisor.save, None)
        if state is None:
            return None
        self.snapshot_bytes = len(state)
        return snapshots.write_parts(self.database, snapshots.describe(row, state), state)


def _is_long_log(draft: Draft) -> bool:
    if fingerprints not in draft.rows:
        return False
    return sum(max(len(row.get("body", "")), 500) for rows in draft.rows.values() for row in rows) > _STAGED_BYTES


# What these refer to is shared by all controllers.
_CODE = (type, ModuleType, FunctionType, BuiltinFunctionType)


def held_bytes(root: object) -> int:
    """Bytes in all the objects and NumPy arrays that can be reached from `root`."""
    seen: set[int] = set()
    total, layer = 0, [root]
    while layer:
        fresh = {id(each): each for each in layer if id(each) not in seen and not isinstance(each, _CODE)}
        seen.update(fresh)
        total += sum(map(sys.getsizeof, fresh.values()))  # an array's includes its data, unless it is a view
        layer = gc.get_referents(*fresh.values())
        layer += [each.base for each in fresh.values() if isinstance(each, np.ndarray)]
    return total
