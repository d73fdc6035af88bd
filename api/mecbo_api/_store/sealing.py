"""Moves old slots, with their feedback, out of their rows and into blocks, where they take a quarter of the room.

Only an answered slot is sealed, so a block never changes. Blocks follow each other in order of slot, and what one
has passed over stays in rows for good: unanswered suggestions, and records that belong to no suggestion.
"""

import hashlib
import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from sqlalchemy import Connection, Row, select

from mecbo.hosting import PENDING_WINDOW
from mecbo.typing import Json
from mecbo_api._errors import Damaged, Stale, Unavailable
from mecbo_api._store import queries
from mecbo_api._store.blocks import FIELDS, pack_block, pack_numbers, unpack_block
from mecbo_api._store.database import Database
from mecbo_api._store.tables import blocks, deployments, records, sealed_requests, suggestions

log = logging.getLogger("mecbo_api.store")

# The latest suggestions stay in rows. Those that a controller sees as pending are looked for only there.
UNSEALED = 2 * PENDING_WINDOW
BLOCK_SLOTS = 128
_BLOCK_TEXT = 2**18
_ROWS_AT_ONCE = 32
# An unanswered suggestion holds its block back for this long, and is then passed over.
PATIENCE_S = 3600.0

_LEFT = "Some history cannot be sealed, and stays as it is."
_b, _s, _r = blocks.c, suggestions.c, records.c


def keep_up(database: Database, deployment: Json, size: int) -> None:
    """After each suggestion, of this much text. It can seal two slots for each new one, and so works off a backlog."""
    due = _slots_a_block(size)
    if deployment["suggestions"] % due or deployment["suggestions"] <= UNSEALED:
        return
    done = 0
    try:
        while done < 2 * due and (passed := seal_next(database, deployment)):
            done += passed
    except Unavailable:  # the call is stored and must be answered, and a later one will try again
        pass
    except Exception:
        log.exception(_LEFT, extra={"deployment": deployment["id"]})


def seal_next(database: Database, deployment: Json) -> int:
    """Seals one block if it is ready, and returns how many suggestions that got past. Any process may, at any time."""
    number = deployment["number"]
    [sealable] = database.all(queries.SEALABLE, owner=number, unsealed=UNSEALED)
    if sealable.limit is None or sealable.last_answered is None:
        return 0
    # The latest feedback stays in its row too, where `/metrics` reads its gauges.
    passed = _ready(database, number, sealable.after, min(sealable.limit, sealable.last_answered - 1))
    if not passed:
        return 0
    settled = [each._asdict() for each in passed if each.type is not None]
    block = _describe(passed, settled) | {"deployment": number, "data": pack_block(settled)}
    if unpack_block(block["data"]) != {name: [each[name] for each in settled] for name in FIELDS}:
        log.error(_LEFT, extra={"deployment": deployment["id"]})
        return 0
    with suppress(Stale):
        with database.write() as connection:
            _replace_rows(connection, sealable.after, block, settled)
        return len(passed)
    return 0


def drop_block(connection: Connection, block: Row[Any]) -> None:
    connection.execute(blocks.delete().where(_b.deployment == block.deployment, _b.last_slot == block.last_slot))
    with suppress(Damaged):  # digests that are left behind lead nowhere
        sealed = unpack_block(block.data, ("slot", "request_id"))
        if requests := _requests(block.deployment, sealed["slot"], sealed["request_id"]):
            connection.execute(queries.FORGET_REQUEST, requests)


def text_size(slot: Mapping[Any, Any]) -> int:
    return sum(len(slot.get(name) or "") for name in ("context", "decision", "memo", "body"))


def request_digest(number: int, request_id: str) -> int:
    return int.from_bytes(hashlib.sha256(f"{number} {request_id}".encode()).digest()[:8], signed=True)


def _slots_a_block(size: int) -> int:
    """A power of two, so that it seldom changes."""
    return min(1 << max((_BLOCK_TEXT // size).bit_length() - 1, 0), BLOCK_SLOTS)


def _ready(database: Database, number: int, after: int, limit: int) -> Sequence[Row[Any]]:
    """The next block's suggestions, answered or not. None of them if it must wait."""
    rows: list[Row[Any]] = []
    text, count, overdue = 0, 1, time.time() - PATIENCE_S
    while page := database.all(queries.SLOTS_AFTER, owner=number, after=after, limit=count):
        for row in page:
            if row.slot > limit or (row.type is None and row.at > overdue):
                return []
            rows.append(row)
            text += text_size(row._mapping)
            if len(rows) == BLOCK_SLOTS or text >= _BLOCK_TEXT:
                return rows
        after, count = rows[-1].slot, min(_slots_a_block(text // len(rows)), _ROWS_AT_ONCE, BLOCK_SLOTS - len(rows))
    return []


def _describe(passed: Sequence[Row[Any]], settled: list[Json]) -> Json:
    positions = [each[name] for each in settled for name in ("position", "observed_position") if each[name]]
    return {
        "last_slot": passed[-1].slot,
        "first_position": min(positions, default=0),
        "last_position": max(positions, default=0),
        "revision": min(each.revision for each in passed),
        "slots": pack_numbers([each["slot"] for each in settled]),
    }


def _replace_rows(connection: Connection, after: int, block: Json, settled: list[Json]) -> None:
    """Raises `Stale` unless the rows are the very ones that were read, which a failover may have changed."""
    number, slots = block["deployment"], [each["slot"] for each in settled]
    own = select(deployments.c.number).where(deployments.c.number == number)
    locked = connection.scalar(own.with_for_update(key_share=True))  # other sealers and retention wait
    if locked is None or connection.scalar(queries.SEALED_TO, {"owner": number}) != after:
        raise Stale
    asked = suggestions.delete().where(_s.deployment == number, _s.slot.in_(slots)).returning(_s.slot, _s.nonce)
    told = records.delete().where(_r.deployment == number, _r.slot.in_(slots)).returning(_r.slot, _r.position, _r.at)
    for deletion, names in ((asked, ("slot", "nonce")), (told, ("slot", "observed_position", "observed_at"))):
        if {tuple(row) for row in connection.execute(deletion)} != {tuple(map(each.get, names)) for each in settled}:
            raise Stale
    # An empty block only marks how far sealing has come.
    connection.execute(blocks.delete().where(_b.deployment == number, _b.last_slot == after, _b.last_position == 0))
    connection.execute(queries.INSERT[blocks], block)
    if requests := _requests(number, slots, [each["request_id"] for each in settled]):
        connection.execute(sealed_requests.insert(), requests)


def _requests(number: int, slots: list[int], request_ids: list[str | None]) -> list[Json]:
    given = zip(slots, request_ids, strict=True)
    return [{"digest": request_digest(number, id), "slot": slot} for slot, id in given if id is not None]
