"""A long log and a large snapshot are stored in steps, and still whole or not at all."""

import io

import pytest
from sqlalchemy import func, select

from mecbo_api._deployments import live
from mecbo_api._errors import StoreAway
from mecbo_api._store.snapshots import PART_BYTES
from mecbo_api._store.tables import fingerprints, records, snapshot_parts
from support.calls import offloading, play

LONG_LOG = b"slot,device,target,power_w,cpu_hz,cost\n" + b"".join(b"%d,a,north,0.05,5e8,1\n" % n for n in range(450))


def count(service, table):
    return service.database.all(select(func.count()).select_from(table))[0][0]


def at_step(monkeypatch, service, step, happen):
    """Has something happen before one of the service's small writes."""
    write_step, steps = service.database.write_step, iter(range(10**6))

    def counted():
        if next(steps) == step:
            happen()
        return write_step()

    monkeypatch.setattr(service.database, "write_step", counted)


def fail():
    raise StoreAway


@pytest.mark.parametrize("step", [1, 4], ids=["among its records", "among its fingerprints"])
def test_a_log_that_is_cut_short_leaves_no_trace(open_service, db_url, unbroken, monkeypatch, step):
    dying, other = open_service(db_url), open_service(db_url)
    for each in (other, unbroken):
        each.create("d", offloading(), "witness")
        play(each, "d", 2)
    at_step(monkeypatch, dying, step, fail)
    with pytest.raises(StoreAway):
        dying.learn_log("d", LONG_LOG)
    assert count(other, records) > 2
    other.export("d", file := io.BytesIO())
    assert unbroken.import_(file, "copy")["observations"] == 2

    assert play(other, "d", 2) == play(unbroken, "d", 2)
    assert (count(other, records), count(other, fingerprints)) == (4, 0)
    assert other.learn_log("d", LONG_LOG) == unbroken.learn_log("d", LONG_LOG)
    assert play(dying, "d", 2) == play(unbroken, "d", 2)


def test_a_log_that_loses_its_turn_midway_is_learned_once(open_service, sqlite_url, unbroken, monkeypatch):
    slow, other = open_service(sqlite_url), open_service(sqlite_url)
    for each in (other, unbroken):
        each.create("d", offloading(), "witness")

    def overtake():
        with monkeypatch.context() as patch:  # as if the claim had lapsed
            patch.setattr("mecbo_api._deployments.claims.LEASE_S", 0)
            assert play(other, "d", 1) == play(unbroken, "d", 1)

    at_step(monkeypatch, slow, 2, overtake)
    assert slow.learn_log("d", LONG_LOG) == unbroken.learn_log("d", LONG_LOG)
    assert play(other, "d", 2) == play(unbroken, "d", 2)
    assert count(other, records) == 453


def test_a_large_state_is_kept_in_parts_and_moves_with_its_deployment(open_service, db_url, unbroken, monkeypatch):
    monkeypatch.setattr(live, "SNAPSHOT_RECORDS", 2)
    monkeypatch.setattr(live, "_STATE_BYTES_A_SECOND", float("inf"))
    service = open_service(db_url, retain=4)
    for each in (service, unbroken):
        each.create("d", offloading(), {"kind": "witness", "ballast": PART_BYTES})
        play(each, "d", 11)
    at_step(monkeypatch, service, 1, fail)
    suggestions = {each: each.suggest("d")["suggestion"] for each in (service, unbroken)}
    with pytest.raises(StoreAway):
        service.observe("d", suggestions[service], cost=1)
    for each, suggestion in suggestions.items():
        each.observe("d", suggestion, cost=1)
        play(each, "d", 2)
    assert count(service, snapshot_parts) == 3 * 2  # the cut, the next cut and the latest

    service.export("d", file := io.BytesIO())
    service.import_(file, "copy")
    with service.database.write() as connection:  # without the latest, the others serve
        connection.execute(snapshot_parts.delete().where(snapshot_parts.c.position == 14, snapshot_parts.c.start > 0))
    assert play(open_service(db_url), "d", 2) == play(service, "copy", 2) == play(unbroken, "d", 2)
    for id in ("d", "copy"):
        service.delete(id)
    assert count(service, snapshot_parts) == 0


def test_a_large_state_that_is_quick_to_replay_is_seldom_saved(unbroken, monkeypatch):
    monkeypatch.setattr(live, "SNAPSHOT_RECORDS", 2)
    unbroken.create("d", offloading(), {"kind": "witness", "ballast": 10 * PART_BYTES})
    play(unbroken, "d", 10)
    assert unbroken.database.all(select(snapshot_parts.c.position).distinct()) == [(2,)]
