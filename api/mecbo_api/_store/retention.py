"""Keeps snapshots, and drops the history that retention no longer asks for.

A deployment has up to three: the latest; the one at the cut, which stands for the records that were dropped;
and the oldest after the cut, which becomes the cut once enough records have followed it.
"""

import hashlib
from importlib.metadata import version
from typing import Any

from sqlalchemy import Connection, Row, exists, or_, select

from mecbo.typing import Json
from mecbo_api._store.queries import INSERT
from mecbo_api._store.tables import deployments, problems, records, snapshots, suggestions

FORMAT = 1
RELEASE = version("mecbo")
_DROPPED_AT_ONCE = 2_000


def snapshot_row(deployment: Json, state: bytes) -> Json:
    return {
        "deployment": deployment["number"],
        "position": deployment["records"],
        "revision": deployment["revision"],
        "next_slot": deployment["next_slot"],
        "format": FORMAT,
        "release": RELEASE,
        "sha256": hashlib.sha256(state).hexdigest(),
        "state": state,
    }


def is_intact(snapshot: Row[Any]) -> bool:
    state = snapshot.state
    return (
        isinstance(state, bytes) and snapshot.format == FORMAT and hashlib.sha256(state).hexdigest() == snapshot.sha256
    )


def keep(connection: Connection, snapshot: Json, cut: int, retain: int | None, window_start: int) -> int:
    """Stores a snapshot, and returns the cut. Suggestions from `window_start` on stay, for controllers see them."""
    number, position = snapshot["deployment"], snapshot["position"]
    owned, stored_at = snapshots.c.deployment == number, snapshots.c.position
    kept = {cut}
    if retain is not None:
        later = select(stored_at).where(owned, stored_at > cut, stored_at < position).order_by(stored_at)
        waiting = list(connection.scalars(later))
        if waiting and waiting[0] <= position - retain:
            due = connection.execute(select(snapshots).where(owned, stored_at == waiting.pop(0))).one()
            if is_intact(due) and due.release == RELEASE:  # the cut must be one that this release is sure to load
                cut = due.position
                connection.execute(deployments.update().where(deployments.c.number == number), {"cut": cut})
        kept = {cut, *waiting[:1]}
    connection.execute(snapshots.delete().where(owned, or_(stored_at.not_in(kept), stored_at == position)))
    connection.execute(INSERT[snapshots], snapshot)
    if cut and retain is not None:
        _drop_history(connection, number, cut, window_start)
    return cut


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
    if step_end := connection.execute(oldest.offset(_DROPPED_AT_ONCE)).first():
        horizon = min(horizon, step_end.slot)
    # A suggestion and its feedback go together. One that was answered after the cut is still needed for replay.
    settled = records.delete().where(r.deployment == number, r.position <= cut)
    connection.execute(settled.where(or_(r.slot.is_(None), r.slot < horizon)))
    answered = exists().where(r.deployment == number, r.slot == s.slot)
    connection.execute(suggestions.delete().where(s.deployment == number, s.slot < horizon, ~answered))
    first = connection.execute(oldest).first()
    needed = min(base.revision, first.revision) if first else base.revision
    connection.execute(problems.delete().where(problems.c.deployment == number, problems.c.revision < needed))
