"""What one call will write: a deployment's row as it is to be, and new rows of its history."""

import time

from sqlalchemy import Table

from mecbo.typing import Json
from mecbo_api._json import dump
from mecbo_api._store.lifecycle import new_write_id
from mecbo_api._store.tables import records


class Draft:
    def __init__(self, row: Json) -> None:
        self.id = new_write_id()
        self.row: Json = row | {"version": self.id, "claimed_until": None}
        self.changed = {"version", "claimed_until"}
        self.rows: dict[Table, list[Json]] = {}

    @property
    def nonce(self) -> str:
        return nonce_of(self.id)

    def change(self, **columns: object) -> None:
        self.row |= columns
        self.changed.update(columns)

    def insert(self, table: Table, row: Json) -> None:
        row["deployment"] = self.row["number"]
        self.rows.setdefault(table, []).append(row)
        self.change(tip=self.id)

    def next_position(self) -> int:
        self.change(records=self.row["records"] + 1)
        return self.row["records"]

    def record(self, type: str, body: Json, slot: int | None = None) -> Json:
        """Returns the new row, whose `cost` and `gauges` may still be filled in."""
        row = {"position": self.next_position(), "write": self.id, "type": type, "slot": slot, "at": time.time()}
        row |= {"body": dump(body), "cost": None, "gauges": None}
        self.insert(records, row)
        return row


def nonce_of(write_id: int) -> str:
    return f"{write_id:016x}"
