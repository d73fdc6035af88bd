"""After an upgrade, the work of a first call does not depend on the length of the history."""

import pytest
from sqlalchemy import select

from mecbo.hosting import controller_class
from mecbo_api._deployments import live
from mecbo_api._store.snapshots import RELEASE
from mecbo_api._store.tables import records, snapshots
from support.calls import LOG, offloading, play, tasks


@pytest.fixture(autouse=True)
def frequent_snapshots(monkeypatch):
    """The stretch of recent records is then 20, or 200 for tasks."""
    monkeypatch.setattr(live, "SNAPSHOT_RECORDS", 2)


def alter(service, *statements):
    with service.database.write() as connection:
        for statement in statements:
            assert connection.execute(statement).rowcount


def spoil(before):
    return records.update().where(records.c.position < before).values(body="unreadable")


def raise_version(monkeypatch, kind, name):
    changed = controller_class(kind, name)
    monkeypatch.setattr(changed, "state_version", changed.state_version + 1)
    return changed


@pytest.mark.parametrize("migrated", [False, True])
def test_a_snapshot_of_an_earlier_release_is_taken_over(open_service, db_url, unbroken, monkeypatch, migrated):
    service = open_service(db_url)
    for each in (service, unbroken):
        each.create("d", offloading(), "witness")
        play(each, "d", 7)
    alter(service, snapshots.update().values(release="0.2.0"), spoil(before=7))
    if migrated:
        witness = raise_version(monkeypatch, "offloading", "witness")
        monkeypatch.setattr(witness, "migrate", lambda self, state, version: self.load(state))
    assert play(open_service(db_url), "d", 1) == play(unbroken, "d", 1)
    assert service.database.all(select(snapshots.c.position, snapshots.c.release)) == [(7, RELEASE)]


@pytest.mark.parametrize("retain", [None, 30])
def test_recent_records_stand_in_for_a_state_that_cannot_be_migrated(open_service, sqlite_url, monkeypatch, retain):
    service = open_service(sqlite_url, retain=retain)
    service.create("d", offloading("ab"), "witness")
    service.control("d", "drain", target="south")
    play(service, "d", 66)
    service.learn_log("d", LOG)
    service.change_problem("d", offloading("abc"))
    play(service, "d", 5)
    alter(service, spoil(before=65))
    raise_version(monkeypatch, "offloading", "witness")

    one, other = (open_service(sqlite_url, retain=retain).get("d") for _ in range(2))
    assert one == other
    assert (one["observations"], one["learned"]["count"]) == (83, 19 + 1)  # the stretch holds the changed problem too
    assert [control["target"] for control in one["controls"]] == ["south"]
    assert set(play(open_service(sqlite_url), "d", 1)[0]) == set("abc")
    alter(service, spoil(before=86))
    assert open_service(sqlite_url).get("d")["learned"]["count"] == 21


def test_tasks_in_flight_are_found_again_among_the_recent_records(open_service, sqlite_url, monkeypatch, caplog):
    service = open_service(sqlite_url)
    service.create("d", tasks(), "least-outstanding")
    earlier = service.suggest("d", {"time_s": 0})
    for n in range(120):
        report = {"suggestion": earlier["suggestion"], "metrics": {"delay_s": 0.1}}
        earlier = service.suggest("d", {"time_s": n / 10}, observe=[report])
    learned = service.get("d")["learned"]
    alter(service, spoil(before=30))
    raise_version(monkeypatch, "tasks", "least-outstanding")
    upgraded = open_service(sqlite_url)
    assert upgraded.get("d")["learned"] == learned
    upgraded.observe("d", earlier["suggestion"], metrics={"delay_s": 0.1})
    assert [record.levelname for record in caplog.records] == ["WARNING"]
