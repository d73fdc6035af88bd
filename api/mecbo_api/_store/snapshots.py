"""A controller's saved state in the store.

A large one is written ahead, in parts, so that no write lock is long. It is full of zeros, so each part is deflated.
"""

import hashlib
import zlib
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any

from sqlalchemy import Executable, Row, exists, select

from mecbo.typing import Json
from mecbo_api._store.database import Database
from mecbo_api._store.lifecycle import new_write_id
from mecbo_api._store.queries import INSERT
from mecbo_api._store.tables import snapshot_parts, snapshots

FORMAT = 1
RELEASE = version("mecbo")
PART_BYTES = 2**20

_p = snapshot_parts.c


def describe(deployment: Json, state: bytes) -> Json:
    """A snapshot's row, but for its state."""
    return {
        "deployment": deployment["number"],
        "position": deployment["records"],
        "revision": deployment["revision"],
        "next_slot": deployment["next_slot"],
        "format": FORMAT,
        "release": RELEASE,
        "sha256": hashlib.sha256(state).hexdigest(),
    }


def write_parts(database: Database, snapshot: Json, state: bytes) -> Json:
    """Returns the whole row. Nobody reads the parts until that is stored too."""
    if len(state) <= PART_BYTES:
        return snapshot | {"state": state, "parts": None}
    owner = {"deployment": snapshot["deployment"], "position": snapshot["position"], "write": new_write_id()}
    for start in range(0, len(state), PART_BYTES):
        part = owner | {"start": start, "bytes": zlib.compress(state[start : start + PART_BYTES], 1)}
        with database.write_step() as connection:
            connection.execute(INSERT[snapshot_parts], part)
    return snapshot | {"state": b"", "parts": owner["write"]}


def read_state(rows: Callable[[Executable], Sequence[Row[Any]]], snapshot: Row[Any]) -> bytes | None:
    """None if it is damaged. `rows` runs a query."""
    pieces = [snapshot.state]
    if snapshot.parts is not None:
        own = _p.deployment == snapshot.deployment, _p.write == snapshot.parts
        for (start,) in rows(select(_p.start).where(*own).order_by(_p.start)):
            pieces += [part.bytes for part in rows(select(_p.bytes).where(*own, _p.start == start))]
    if snapshot.format != FORMAT or not all(isinstance(piece, bytes) for piece in pieces):
        return None
    try:
        state = b"".join([snapshot.state, *map(zlib.decompress, pieces[1:])])
    except zlib.error:
        return None
    return state if hashlib.sha256(state).hexdigest() == snapshot.sha256 else None


def drop_loose_parts(database: Database, number: int, before: int) -> None:
    """Those of snapshots that were replaced, or never finished. From `before` on, one may be under way."""
    in_use = exists().where(snapshots.c.deployment == number, snapshots.c.parts == _p.write)
    for part in database.all(select(_p.write, _p.start).where(_p.deployment == number, _p.position < before, ~in_use)):
        with database.write_step() as connection:
            key = _p.deployment == number, _p.write == part.write, _p.start == part.start
            connection.execute(snapshot_parts.delete().where(*key))
