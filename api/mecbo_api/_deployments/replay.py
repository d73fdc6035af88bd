"""Brings a controller up to the store: from a snapshot if one is usable, then through the records after it."""

import logging
import time
from typing import Any

from sqlalchemy import Row

from mecbo import Controller, MissingExtra, Observation, Problem
from mecbo.hosting import build_controller, load_state, read_problem
from mecbo.typing import Json
from mecbo_api import _metrics
from mecbo_api._deployments import faults
from mecbo_api._deployments.live import SNAPSHOT_RECORDS, Issued, Live, Stale, read_suggestion
from mecbo_api._errors import Damaged, Refusal
from mecbo_api._json import load
from mecbo_api._store import queries
from mecbo_api._store.database import Database
from mecbo_api._store.retention import RELEASE, is_intact

log = logging.getLogger("mecbo_api.store")
_PAGE = 64


def load_live(database: Database, row: Json) -> Live:
    _metrics.LOADS.inc()
    live = _from_snapshot(database, row)
    catch_up(live, row)
    # What was loaded once may well be dropped and loaded again, and a snapshot costs less than this many records.
    live.snapshot_soon = row["records"] - live.snapshot_position >= 10
    live.measure()
    return live


def catch_up(live: Live, row: Json) -> None:
    """Folds in what other processes wrote, up to the moment at which `row` was read."""
    live.dirty = True
    for first in range(live.row["records"] + 1, row["records"] + 1, _PAGE):
        last = min(first + _PAGE - 1, row["records"])
        page = live.all(queries.RECORDS, first=first, last=last)
        if len(page) != last - first + 1:
            raise _missing(live.database, row, "records")
        started = time.thread_time()
        for record in page:
            _fold(live, row, record)
        live.replay_s += time.thread_time() - started
        if any(record.type == "problem" for record in page):
            live.measure()
    recent: dict[int, Issued | None] = {}
    for slot, answered_at in reversed(live.all(queries.RECENT, before=row["next_slot"])):
        is_open = answered_at is None or answered_at > row["records"]
        recent[slot] = (live.recent.get(slot) or _issued(live, row, slot)) if is_open else None
    live.row, live.recent, live.dirty = row, recent, False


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


def _fold(live: Live, row: Json, record: Row[Any]) -> None:
    controller, body = live.controller, load(record.body)
    try:
        if record.type == "observation":
            controller.observe(controller.problem.observation(read_suggestion(record._mapping), body))
        elif record.type == "logged":
            controller.observe(Observation(**body))
        elif record.type == "problem":
            problem, live.definition = stored_problem(live.database, row, body["revision"])
            controller.change(problem)
    except (Stale, Refusal, MissingExtra, MemoryError):
        raise
    except Exception:
        fault = faults.report(row, f"replay record {record.position}")
        # One slot that a later release cannot learn from must not cost the deployment. A changed problem is needed.
        if record.type == "problem":
            raise fault from None


def _from_snapshot(database: Database, row: Json) -> Live:
    last = row["records"]
    while snapshot := database.first(queries.LATEST_SNAPSHOT, owner=row["number"], first=row["cut"], last=last):
        # The one at the cut is data: whichever release wrote it, nothing can take its place.
        if is_intact(snapshot) and (snapshot.release == RELEASE or snapshot.position == row["cut"]):
            live = _untaught(database, row, snapshot.revision, snapshot.position)
            if _restore(live.controller, snapshot.state):
                live.snapshot_position = snapshot.position
                return live
        _metrics.SNAPSHOTS_PASSED_OVER.inc()
        log.warning("A snapshot is damaged or from another release.", extra={"deployment": row["id"]})
        last = snapshot.position - 1
    if row["records"] >= SNAPSHOT_RECORDS and last == row["records"] and _has_moved_on(database, row):
        raise Stale  # a newer snapshot has just replaced the one that was due
    if row["cut"]:
        raise _missing(database, row, "snapshot that stands for its dropped history")
    return _untaught(database, row, revision=0, position=0)


def _restore(controller: Controller[Any], state: bytes) -> bool:
    try:
        load_state(controller, state)
    except (MissingExtra, MemoryError):
        raise
    except Exception:
        return False
    return True


def _untaught(database: Database, row: Json, revision: int, position: int) -> Live:
    problem, definition = stored_problem(database, row, revision)
    controller = build_controller(problem, {"kind": row["controller"], **load(row["options"])}, row["seed"])
    return Live(database, row | {"records": position}, controller, definition)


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
