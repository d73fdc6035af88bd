"""Keeps snapshots, and drops the history that retention no longer asks for.

A deployment has up to three: the latest; the one at the cut, which stands for the records that were dropped;
and the oldest after the cut, which becomes the cut once enough records have followed it.
"""

from typing import Any

from sqlalchemy import Connection, Row, exists, or_, select

from mecbo.typing import Json
from mecbo_api._store.blocks import unpack_numbers
from mecbo_api._store.database import Database
from mecbo_api._store.queries import BLOCK, INSERT
from mecbo_api._store.sealing import drop_block
from mecbo_api._store.snapshots import RELEASE, read_state
from mecbo_api._store.tables import problems, records, snapshots, suggestions

_DROPPED_AT_ONCE = 2_000


def plan(database: Database, snapshot: Json, cut: int, retain: int | None) -> list[int]:
    """The positions of the snapshots that are to stay beside a new one. The first is the cut."""
    if retain is None:
        return [cut]
    owned, stored_at = snapshots.c.deployment == snapshot["deployment"], snapshots.c.position
    later = select(stored_at).where(owned, stored_at > cut, stored_at < snapshot["position"]).order_by(stored_at)
    waiting = [found.position for found in database.all(later)]
    if waiting and waiting[0] <= snapshot["position"] - retain:
        due = database.first(select(snapshots).where(owned, stored_at == waiting.pop(0)))
        # The cut must be one that this release is sure to load.
        if due and due.release == RELEASE and read_state(database.all, due):
            cut = due.position
    return [cut, *waiting[:1]]


def keep(connection: Connection, snapshot: Json, planned: list[int], window_start: int | None) -> None:
    """Stores a snapshot. History is dropped only before `window_start`, since controllers see the slots from there."""
    number, stored_at = snapshot["deployment"], snapshots.c.position
    replaced = or_(stored_at.not_in(planned), stored_at == snapshot["position"])
    connection.execute(snapshots.delete().where(snapshots.c.deployment == number, replaced))
    connection.execute(INSERT[snapshots], snapshot)
    if planned[0] and window_start is not None:
        _drop_history(connection, number, planned[0], window_start)


def drop_unanswered(connection: Connection, number: int, kept: int) -> None:
    """Drops those before the latest `kept` suggestions. With no feedback there are no records, and so no cut."""
    s, r = suggestions.c, records.c
    owned = select(s.slot).where(s.deployment == number)
    last = connection.scalar(owned.order_by(s.slot.desc()).offset(kept).limit(1))
    if last is not None:
        answered = exists().where(r.deployment == number, r.slot == s.slot)
        step = owned.where(s.slot <= last, ~answered).order_by(s.slot).limit(_DROPPED_AT_ONCE)
        connection.execute(suggestions.delete().where(s.deployment == number, s.slot.in_(step.correlate(None))))


def _drop_history(connection: Connection, number: int, cut: int, window_start: int) -> None:
    s, r = suggestions.c, records.c
    at_cut = select(snapshots.c.next_slot, snapshots.c.revision)
    base = connection.execute(at_cut.where(snapshots.c.deployment == number, snapshots.c.position == cut)).first()
    if base is None:
        return
    oldest = select(s.slot, s.revision).where(s.deployment == number).order_by(s.slot).limit(1)
    horizon = min(base.next_slot, window_start)
    oldest_block = _drop_blocks(connection, number, cut, horizon)
    if step_end := connection.execute(oldest.offset(_DROPPED_AT_ONCE)).first():
        horizon = min(horizon, step_end.slot)
    # A suggestion and its feedback go together. One that was answered after the cut is still needed for replay.
    settled = records.delete().where(r.deployment == number, r.position <= cut)
    connection.execute(settled.where(or_(r.slot.is_(None), r.slot < horizon)))
    answered = exists().where(r.deployment == number, r.slot == s.slot)
    connection.execute(suggestions.delete().where(s.deployment == number, s.slot < horizon, ~answered))
    needed = min(each.revision for each in (base, oldest_block, connection.execute(oldest).first()) if each)
    connection.execute(problems.delete().where(problems.c.deployment == number, problems.c.revision < needed))


def _drop_blocks(connection: Connection, number: int, cut: int, horizon: int) -> Row[Any] | None:
    """Whole, and oldest first. Returns the oldest that is left."""
    dropped = 0
    while block := connection.execute(BLOCK, {"owner": number, "slot": 0}).first():
        if dropped >= _DROPPED_AT_ONCE or block.last_slot >= horizon or block.last_position > cut:
            break
        drop_block(connection, block)
        dropped += len(unpack_numbers(block.slots))
    return block
