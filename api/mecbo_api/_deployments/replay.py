"""Brings a controller up to the store: from a snapshot if one is usable, then through the records after it."""

import logging
import time
from collections.abc import Iterator
from typing import Any

from sqlalchemy import Row

from mecbo import MissingExtra, Observation, Problem
from mecbo.hosting import OtherVersion, Supervisor, build_controller, read_problem, replace_state
from mecbo.typing import Json
from mecbo_api import _metrics
from mecbo_api._deployments import faults
from mecbo_api._deployments.draft import nonce_of
from mecbo_api._deployments.live import Issued, Live, read_suggestion
from mecbo_api._errors import Damaged, Refusal, Stale
from mecbo_api._json import load
from mecbo_api._store import queries
from mecbo_api._store.database import Database
from mecbo_api._store.history import SealedRecords, Stored
from mecbo_api._store.snapshots import RELEASE, read_state

log = logging.getLogger("mecbo_api.store")
_PAGE = 64
# In place of a state that it cannot take, a controller learns from this many snapshots' worth of records.
_STRETCH = 10


def load_live(database: Database, row: Json) -> Live:
    _metrics.LOADS.inc()
    live = _from_snapshot(database, row)
    catch_up(live, row)
    # What was loaded once may well be dropped and loaded again, and a snapshot costs less than this many records.
    live.snapshot_soon |= row["records"] - live.snapshot_position >= 10
    live.measure()
    return live


def can_catch_up(live: Live, row: Json) -> bool:
    """Whether the store is a short way ahead of memory, on the same history. Further ahead, a snapshot is quicker."""
    known = live.row
    nearest = max(row["cut"], row["records"] - 2 * live.snapshot_records)
    if row["number"] != known["number"] or not nearest <= known["records"] <= row["records"] or known["tip"] is None:
        return False
    # After a failover or a restore, the store may have lost the last write that memory has.
    place = {"slot": known["next_slot"] - 1, "position": known["records"]}
    return live.all(queries.HAS_WRITE, **place, nonce=nonce_of(known["tip"]), write=known["tip"])[0][0]


def catch_up(live: Live, row: Json) -> None:
    """Folds in what other processes wrote, up to the moment at which `row` was read."""
    live.dirty, live.row = True, dict(live.row)
    for page in _pages(live, row):
        started = time.thread_time()
        for record in page:
            _fold(live, row, record)
        live.replay_s += time.thread_time() - started
    if not live.supervisor.follows_suggestions:
        recent: dict[int, Issued | None] = {}
        for slot, answered_at in reversed(live.all(queries.RECENT, before=row["next_slot"])):
            is_open = answered_at is None or answered_at > row["records"]
            recent[slot] = (live.recent.get(slot) or _issued(live, row, slot)) if is_open else None
        live.recent = recent
    live.row, live.dirty = row, False


def _pages(live: Live, row: Json) -> Iterator[list[Stored]]:
    """Records in order, with the suggestions that have a position among them."""
    followed, sealed = _followed(live, live.row["next_slot"]), SealedRecords(live.all)
    ahead = None  # a suggestion that was read, and belongs to a later page
    for first in range(live.row["records"] + 1, row["records"] + 1, _PAGE):
        last = min(first + _PAGE - 1, row["records"])
        page: list[Stored] = list(live.all(queries.RECORDS, first=first, last=last))
        while len(page) <= last - first and (ahead := ahead or next(followed, None)) and ahead.position <= last:
            page += [ahead] if ahead.position >= first else []
            ahead = None
        if lacking := set(range(first, last + 1)) - {record.position for record in page}:
            page += sealed.take(lacking)
        page.sort(key=lambda record: record.position)
        if [record.position for record in page] != list(range(first, last + 1)):
            raise _missing(live.database, row, "records")
        yield page


def _followed(live: Live, start: int) -> Iterator[Row[Any]]:
    while rows := live.all(queries.FOLLOWED, start=start, limit=_PAGE):
        yield from rows
        start = rows[-1].slot + 1


def problem_at(live: Live, row: Json, revision: int) -> Problem:
    if revision == live.row["revision"]:
        return live.supervisor.problem
    if live.earlier_problem is None or live.earlier_problem[0] != revision:
        live.earlier_problem = revision, stored_problem(live.database, row, revision)[0]
    return live.earlier_problem[1]


def stored_problem(database: Database, row: Json, revision: int) -> tuple[Problem, str]:
    found = database.first(queries.PROBLEM, owner=row["number"], revision=revision)
    if found is None:
        raise _missing(database, row, "problem")
    return read_problem(load(found.definition)), found.definition


def _issued(live: Live, row: Json, slot: int) -> Issued:
    found = live.first(queries.SLOT, slot=slot)
    if found is None:
        raise _missing(live.database, row, "suggestions")
    return Issued.from_row(found._mapping)


def _fold(live: Live, row: Json, record: Stored) -> None:
    supervisor, stored = live.supervisor, record._mapping
    type, body = stored.get("type", "suggestion"), load(stored.get("body"))
    try:
        if type == "suggestion":
            if supervisor.follows_suggestions:
                live.remember(issued := Issued.from_row(stored))
                supervisor.follow(issued.suggestion)
        elif type == "observation":
            live.forget(record.slot)
            supervisor.observe(problem_at(live, row, record.revision).observation(read_suggestion(stored), body))
        elif type == "failed":
            live.forget(record.slot)
            supervisor.observe_failure(read_suggestion(stored))
        elif type == "logged":
            supervisor.observe(Observation(**body))
        elif type == "control":
            supervisor.control(body["control"])
        elif type == "problem":
            problem, live.definition = stored_problem(live.database, row, body["revision"])
            supervisor.change(problem)
            live.row["revision"] = body["revision"]
            live.measure()
    except (Stale, Refusal, MissingExtra, MemoryError):
        raise
    except Exception:
        fault = faults.report(row, f"replay record {record.position}")
        # One slot that a later release cannot learn from must not cost the deployment. The other records are needed.
        if type in ("problem", "control"):
            raise fault from None


def _from_snapshot(database: Database, row: Json) -> Live:
    last = row["records"]
    while snapshot := database.first(queries.LATEST_SNAPSHOT, owner=row["number"], first=row["cut"], last=last):
        state = read_state(database.all, snapshot)
        if state and (live := _restored(database, row, snapshot, state)):
            return live
        if state is None and _has_moved_on(database, row):
            raise Stale  # a newer snapshot may have replaced its parts
        _metrics.SNAPSHOTS_PASSED_OVER.inc()
        log.warning("A snapshot is damaged.", extra={"deployment": row["id"]})
        last = snapshot.position - 1
    if row["records"] >= _PAGE // 2 and last == row["records"] and _has_moved_on(database, row):
        raise Stale  # a newer snapshot has just replaced the one that was due
    if row["cut"]:
        raise _missing(database, row, "snapshot that stands for its dropped history")
    return _untaught(database, row, revision=0, position=0, next_slot=0)


def _restored(database: Database, row: Json, snapshot: Row[Any], state: bytes) -> Live | None:
    def untaught() -> Live:
        return _untaught(database, row, snapshot.revision, snapshot.position, snapshot.next_slot)

    fault = _load(live := untaught(), state)
    is_outdated = snapshot.release != RELEASE or isinstance(fault, OtherVersion)
    if fault and is_outdated:
        learner = _from_recent_records(untaught(), row)
        try:
            state = replace_state(state, learner.supervisor.controller)
        except ValueError:
            return None
        fault = _load(live := untaught(), state)
        live.replay_s = learner.replay_s
        _metrics.SNAPSHOTS_PASSED_OVER.inc()
        log.warning("A snapshot could not be migrated, so recent records stand in.", extra={"deployment": row["id"]})
    if is_outdated:  # so that the next write stores it anew
        live.snapshot_position, live.snapshot_soon = snapshot.position - 1, True
    else:
        live.snapshot_position, live.snapshot_bytes = snapshot.position, len(state)
    return None if fault else live


def _load(live: Live, state: bytes) -> Exception | None:
    try:
        live.supervisor.load(state)
    except (MissingExtra, MemoryError):
        raise
    except Exception as error:
        return error
    return None


def _from_recent_records(live: Live, row: Json) -> Live:
    """Teaches a new controller the last slots before its place in the history, however long that is.

    It has the problem of that place throughout, and meets the slots of earlier problems as it would late feedback.
    """
    end, count = row | {"records": live.row["records"]}, _STRETCH * live.snapshot_records
    start, first_slot = max(end["records"] - count, row["cut"]), 0
    if live.supervisor.follows_suggestions:
        latest = live.all(queries.FOLLOWED_BEFORE, before=live.row["next_slot"], limit=count)
        first_slot = min((each.slot for each in latest if (each.position or 0) > start), default=live.row["next_slot"])
    live.row |= {"records": start, "next_slot": first_slot}
    started = time.thread_time()
    for page in _pages(live, end):
        for record in page:
            type = record._mapping.get("type")
            if type is None:  # a suggestion, which may have been sealed, and so be before those that were found
                first_slot = min(first_slot, record.slot)
            if type not in ("problem", "control") and (record.slot is None or record.slot >= first_slot):
                _fold(live, row, record)
    live.replay_s = time.thread_time() - started
    return live


def _untaught(database: Database, row: Json, revision: int, position: int, next_slot: int) -> Live:
    problem, definition = stored_problem(database, row, revision)
    controller = build_controller(problem, {"kind": row["controller"], **load(row["options"])}, row["seed"])
    then = {"revision": revision, "records": position, "next_slot": next_slot}
    return Live(database, row | then, Supervisor(controller), definition)


def _missing(database: Database, row: Json, part: str) -> Exception:
    """Rows vanish under a reader when another process deletes or trims the deployment. Otherwise it is damage."""
    if _has_moved_on(database, row):
        return Stale()
    if row["id"] is not None:
        log.error("The store has lost a deployment's %s.", part, extra={"deployment": row["id"]})
    return Damaged(part)


def _has_moved_on(database: Database, row: Json) -> bool:
    if row["id"] is None:  # an import, which nobody else can see yet
        return False
    head = database.first(queries.HEAD, id=row["id"])
    return head is None or (head.number, head.version) != (row["number"], row["version"])
