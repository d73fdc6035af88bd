"""Snapshots are a cache, until retention makes one of them data."""

import hashlib
import io

import pytest
from sqlalchemy import select, text

from mecbo_api._deployments import live
from mecbo_api._deployments.live import SNAPSHOT_RECORDS
from mecbo_api._deployments.replay import load_live
from mecbo_api._errors import Damaged, NotFound, Stale
from mecbo_api._store.queries import DEPLOYMENT
from mecbo_api._store.snapshots import RELEASE
from mecbo_api._store.tables import problems, records, snapshots
from support.calls import LOG, offloading, play, whole_history


def alter(service, statement):
    with service.database.write() as connection:
        assert connection.execute(statement).rowcount


def started(*services, slots):
    for each in services:
        each.create("d", offloading(), "witness")
        play(each, "d", slots)


def test_a_load_replays_only_what_follows_the_snapshot(open_service, db_url, unbroken):
    service = open_service(db_url)
    started(service, unbroken, slots=2 * SNAPSHOT_RECORDS + 7)
    assert service.database.all(select(snapshots.c.position)) == [(2 * SNAPSHOT_RECORDS,)]
    alter(service, records.update().where(records.c.position <= 2 * SNAPSHOT_RECORDS).values(body="unreadable"))
    assert play(open_service(db_url), "d", 3) == play(unbroken, "d", 3)


def test_a_load_that_loses_its_snapshot_to_a_newer_one_starts_again(open_service, sqlite_url):
    service = open_service(sqlite_url)
    started(service, slots=2 * SNAPSHOT_RECORDS - 1)
    row = service.database.first(DEPLOYMENT, id="d")._asdict()
    play(service, "d", 1)
    with pytest.raises(Stale):
        load_live(service.database, row)


def unloadable():
    return {"state": b"not a zip file", "sha256": hashlib.sha256(b"not a zip file").hexdigest()}


@pytest.mark.parametrize(
    "damage",
    [
        snapshots.delete(),
        snapshots.update().values(state=b"PK"),
        snapshots.update().values(unloadable()),
        snapshots.update().values(release="0.0.1", **unloadable()),
        snapshots.update().values(format=99),
    ],
    ids=["missing", "damaged", "unloadable", "another release", "another format"],
)
def test_a_bad_snapshot_is_rebuilt_from_the_records(open_service, sqlite_url, unbroken, damage):
    service = open_service(sqlite_url)
    started(service, unbroken, slots=SNAPSHOT_RECORDS + 5)
    alter(service, damage)
    restarted = open_service(sqlite_url)
    assert play(restarted, "d", 3) == play(unbroken, "d", 3)
    assert restarted.database.all(select(snapshots.c.position)) == [(SNAPSHOT_RECORDS + 5,)]


def test_retention_bounds_history_and_changes_no_decision(open_service, db_url, unbroken):
    service, lagging = open_service(db_url, retain=100), open_service(db_url, retain=100)
    forgotten = {}
    for each in (service, unbroken):
        started(each, slots=5)
        each.learn_log("d", LOG)
        forgotten[each] = each.suggest("d")["suggestion"]
        each.change_problem("d", offloading("abc"))
    lagging.get("d")
    for _ in range(8):
        assert play(service, "d", 45) == play(unbroken, "d", 45)
        assert len(whole_history(service, "d")) <= 250
    assert whole_history(service, "d")[-100]["slot"] == 266
    assert service.get("d")["observations"] == 377
    assert service.database.all(select(problems.c.revision)) == [(1,)]
    assert service.learn_log("d", LOG)["learned"] == 0
    with pytest.raises(NotFound, match="retention"):
        service.observe("d", forgotten[service], cost=1)

    # An upgrade takes the snapshots over.
    alter(service, snapshots.update().values(release="0.0.1"))
    file = io.BytesIO()
    service.export("d", file)
    service.import_(file, "copy")
    assert play(lagging, "d", 3) == play(service, "copy", 3) == play(unbroken, "d", 3)

    alter(service, snapshots.update().values(state=b""))
    with pytest.raises(Damaged, match="Restore it from a backup"):
        open_service(db_url).suggest("d")


def test_retention_keeps_a_suggestion_that_was_answered_after_the_cut(open_service, sqlite_url, unbroken):
    service = open_service(sqlite_url, retain=100)
    for each in (service, unbroken):
        started(each, slots=0)
        late = each.suggest("d")["suggestion"]
        play(each, "d", 120)
        each.observe("d", late, cost=9)
        play(each, "d", 40)
    assert [item["slot"] for item in whole_history(service, "d")[:2]] == [0, 51]
    alter(service, snapshots.delete().where(snapshots.c.position > 50))
    assert play(open_service(sqlite_url), "d", 3) == play(unbroken, "d", 3)


def test_a_long_rebuild_is_kept_even_by_a_call_that_only_reads(open_service, db_url, unbroken, monkeypatch):
    service = open_service(db_url)
    started(service, unbroken, slots=SNAPSHOT_RECORDS + 5)
    alter(service, snapshots.delete())
    monkeypatch.setattr(live, "SNAPSHOT_SECONDS", 1e-9)
    assert open_service(db_url).get("d") == service.get("d")
    assert service.database.all(select(snapshots.c.position, snapshots.c.release)) == [(SNAPSHOT_RECORDS + 5, RELEASE)]
    assert play(service, "d", 3) == play(unbroken, "d", 3)


def test_history_is_never_dropped_in_favour_of_a_snapshot_from_another_release(open_service, sqlite_url, unbroken):
    service = open_service(sqlite_url, retain=100)
    started(service, unbroken, slots=3 * SNAPSHOT_RECORDS - 1)
    alter(service, snapshots.update().values(release="0.0.1", **unloadable()))
    for _ in range(2):
        assert play(open_service(sqlite_url, retain=100), "d", 2) == play(unbroken, "d", 2)
        alter(service, snapshots.delete().where(snapshots.c.release == RELEASE))


def test_retention_bounds_suggestions_that_are_never_answered(open_service, db_url, unbroken):
    service = open_service(db_url, retain=100)
    for each in (unbroken, service):
        started(each, slots=2)
        ids = [each.suggest("d")["suggestion"] for _ in range(298)]
    assert [item["slot"] for item in whole_history(service, "d")] == [0, 1, *range(100, 300)]
    with pytest.raises(NotFound, match="retention"):
        service.observe("d", ids[0], cost=1)
    service.export("d", file := io.BytesIO())
    assert service.import_(file, "copy")["suggestions"] == 300
    assert play(service, "copy", 2) == play(open_service(db_url), "d", 2) == play(unbroken, "d", 2)


def test_replaced_snapshots_leave_their_room_to_the_next(open_service, sqlite_url, monkeypatch):
    monkeypatch.setattr(live, "SNAPSHOT_RECORDS", 1)
    service = open_service(sqlite_url)
    service.create("d", offloading(), {"kind": "witness", "ballast": 300_000})
    play(service, "d", 20)
    [(state,)] = service.database.all(select(snapshots.c.state))
    [(size,)] = service.database.all(text("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"))
    assert size < 2 * len(state) + 200_000
