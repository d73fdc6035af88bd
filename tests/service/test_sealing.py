"""Old slots move into blocks, and no caller can tell."""

import io
import random
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import func, select

from mecbo.hosting import PENDING_WINDOW, controller_class
from mecbo_api._deployments import live
from mecbo_api._errors import Conflict, Damaged, NotFound, StoreAway
from mecbo_api._http.dashboard import downloads
from mecbo_api._http.dashboard.timeline import timeline
from mecbo_api._store import queries, sealing
from mecbo_api._store.blocks import pack_block, pack_numbers, unpack_numbers
from mecbo_api._store.history import History
from mecbo_api._store.tables import blocks, problems, records, sealed_requests, snapshots, suggestions
from support.calls import LOG, offloading, play, tasks, whole_history

KINDS = {"slots": (offloading(), "witness"), "tasks": (tasks(), "peak-ewma")}
NEVER = 10**9


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    assert sealing.UNSEALED >= PENDING_WINDOW
    monkeypatch.setattr(sealing, "UNSEALED", PENDING_WINDOW)
    monkeypatch.setattr(sealing, "BLOCK_SLOTS", 8)
    monkeypatch.setattr(sealing, "PATIENCE_S", -60)


@contextmanager
def unsealing():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sealing, "UNSEALED", NEVER)
        yield


def count(service, table):
    return service.database.all(select(func.count()).select_from(table))[0][0]


def alter(service, statement):
    with service.database.write() as connection:
        assert connection.execute(statement).rowcount


def lose_snapshots(service):
    with service.database.write() as connection:
        connection.execute(snapshots.delete())


def seal_one(service):
    return sealing.seal_next(service.database, service.database.first(queries.DEPLOYMENT, id="d")._asdict())


def seal_all(service):
    while seal_one(service):
        pass


def feedback_for(kind, cost):
    return {"metrics": {"delay_s": cost}} if kind == "tasks" else {"cost": cost}


def eventful(service, kind, slots=170):
    """With late, failed and lost feedback, skipped slots, a control and a changed problem. Returns the answers."""
    chance, answers, running = random.Random(1), [], []
    service.create("d", *KINDS[kind])
    for n in range(slots):
        if n == 20:
            service.control("d", "drain", target="near" if kind == "tasks" else "south")
        if n == 45:
            service.change_problem("d", tasks(["local", "near", "new"]) if kind == "tasks" else offloading("abc"))
        if n == 60 and kind == "slots":
            service.learn_log("d", LOG)
        asked = {"request_id": f"é {n}" if n % 5 else None, "slot": answers[-1]["slot"] + 9 if n % 31 == 30 else None}
        answers.append(service.suggest("d", {"time_s": n / 7} if kind == "tasks" else None, **asked))
        if n % 13 and not 70 <= n < 96:  # whole blocks go unanswered too
            running.append(answers[-1]["suggestion"])
        while running and chance.random() < 0.5:
            feedback = feedback_for(kind, chance.random()) if chance.random() < 0.9 else {"failed": True}
            service.observe("d", running.pop(chance.randrange(len(running))), **feedback)
    return answers


def all_that_is_shown(service, id="d"):
    ranges = [(None, None, None), (None, None, 100), (3, 50, None), (31, 37, None), (90, 110, 3), (None, 0, None)]
    return {
        "history": (history := whole_history(service, id)),
        "pages": [service.history(id, after, 5) for after in range(0, 140, 11)],
        "explained": [service.explain(id, item["slot"]) for item in history[::9]],
        "charts": [timeline(service.database, id, *each, None, None) for each in ranges],
        "files": [
            "".join(downloads.history(service.database, id, rows, *ranges[0])) for rows in ("slots", "decisions")
        ],
        "controls": service.controls(id),
    }


@pytest.mark.parametrize("kind", KINDS)
def test_sealing_changes_nothing_that_is_shown_or_decided(open_service, db_url, unbroken, kind):
    service = open_service(db_url)
    with unsealing():
        answers = eventful(service, kind)
        service.export("d", before := io.BytesIO())
        unbroken.import_(before)
    shown, described = all_that_is_shown(service), service.get("d")
    history = History(service.database, service.database.first(queries.HEAD, id="d").number)
    nearest = [history.at_or_after([probe]) for probe in range(0, 230, 3)]
    seal_all(service)
    assert count(service, suggestions) < 110
    assert all_that_is_shown(service) == shown
    assert [history.at_or_after([probe]) for probe in range(0, 230, 3)] == nearest

    service.export("d", after := io.BytesIO())
    sealed = count(service, blocks)
    service.import_(after, "copy")
    assert count(service, blocks) == 2 * sealed
    assert all_that_is_shown(service, "copy") == shown
    service.delete("copy")

    lose_snapshots(service)
    service = open_service(db_url)
    assert service.get("d") == described
    for n, (answer, item) in enumerate(zip(answers[:100], shown["history"], strict=False)):
        if n % 5:
            assert service.suggest("d", request_id=f"é {n}") == answer
        if item["status"] == "open":
            for each in (service, unbroken):
                each.observe("d", answer["suggestion"], **feedback_for(kind, 5))
        elif n % 3 == 0:
            service.observe("d", answer["suggestion"], **item["feedback"] or {"failed": True})
            with pytest.raises(Conflict):
                service.observe("d", answer["suggestion"], **feedback_for(kind, 5))
    with pytest.raises(NotFound):
        service.observe("d", "1-00", failed=True)
    lose_snapshots(service)
    ours, theirs = open_service(db_url).get("d"), unbroken.get("d")
    assert ours | {"observed_at": None} == theirs | {"observed_at": None}

    service.delete("d")
    assert [count(service, table) for table in (blocks, sealed_requests)] == [0, 0]


@pytest.mark.parametrize("kind", KINDS)
def test_readers_miss_nothing_while_another_process_seals(open_service, sqlite_url, unbroken, monkeypatch, kind):
    with unsealing():
        answers = eventful(unbroken, kind)
        unbroken.export("d", file := io.BytesIO())
    reads = [
        lambda service: whole_history(service, "d"),
        lambda service: service.get("d"),
        lambda service: timeline(service.database, "d", None, None, None, None, None),
        lambda service: [service.suggest("d", request_id=f"é {n}") for n in (41, 42, 43, 44, 46, 47)],
    ]
    assert reads[-1](unbroken)[0] == answers[41]
    sealer = open_service(sqlite_url)
    for read in reads:
        with unsealing():
            sealer.import_(file)
        lose_snapshots(sealer)
        reader = open_service(sqlite_url)
        query = reader.database.all
        monkeypatch.setattr(reader.database, "all", lambda *a, query=query, **k: (query(*a, **k), seal_one(sealer))[0])
        assert read(reader) == read(unbroken)
        assert count(sealer, blocks) > 5
        sealer.delete("d")


def test_history_has_the_rows_that_are_sealed_just_before_it_reads_them(open_service, sqlite_url, monkeypatch):
    reader, sealer = open_service(sqlite_url), open_service(sqlite_url)
    with unsealing():
        sealer.create("d", *KINDS["slots"])
        play(sealer, "d", 72)
    read = reader.database.all

    def overtaken(query, **values):
        if query is queries.SLOTS_AFTER:
            seal_one(sealer)
        return read(query, **values)

    monkeypatch.setattr(reader.database, "all", overtaken)
    assert [item["slot"] for item in whole_history(reader, "d")] == list(range(72))
    assert count(sealer, blocks) == 1


def test_request_ids_with_one_digest_are_told_apart(unbroken, monkeypatch):
    monkeypatch.setattr(sealing, "request_digest", lambda *_: 1)
    monkeypatch.setattr("mecbo_api._store.history.request_digest", lambda *_: 1)
    unbroken.create("d", *KINDS["slots"])
    for n in range(80):
        unbroken.observe("d", unbroken.suggest("d", request_id=str(n))["suggestion"], cost=1)
    assert [unbroken.suggest("d", request_id=id)["slot"] for id in ("5", "12", "new")] == [5, 12, 80]


def test_an_unanswered_suggestion_holds_its_block_back_for_a_while(unbroken, monkeypatch):
    monkeypatch.setattr(sealing, "PATIENCE_S", NEVER)
    unbroken.create("d", *KINDS["slots"])
    late = unbroken.suggest("d")["suggestion"]
    play(unbroken, "d", 95)
    assert count(unbroken, blocks) == 0
    unbroken.observe("d", late, cost=1)
    play(unbroken, "d", 40)  # in which the backlog is worked off
    assert count(unbroken, suggestions) == PENDING_WINDOW


@pytest.mark.parametrize("meanwhile", ["another sealer", "other feedback", "another suggestion", "an outage"])
def test_a_block_is_stored_only_in_place_of_the_rows_that_it_was_made_of(open_service, db_url, monkeypatch, meanwhile):
    service, other = open_service(db_url), open_service(db_url)
    with unsealing():
        service.create("d", *KINDS["slots"])
        play(service, "d", 79)
    seen = []

    def overtaken(slots):
        monkeypatch.setattr(sealing, "pack_block", pack_block)
        if meanwhile == "another sealer":
            seal_one(other)
        elif meanwhile == "other feedback":  # as after a failover
            alter(other, records.update().where(records.c.slot == 3).values(at=1, cost=7))
        elif meanwhile == "another suggestion":
            alter(other, suggestions.update().where(suggestions.c.slot == 3).values(nonce="ab"))
        seen.extend(whole_history(other, "d"))
        if meanwhile == "an outage":
            raise StoreAway
        return pack_block(slots)

    monkeypatch.setattr(sealing, "pack_block", overtaken)
    assert service.suggest("d")["slot"] == 79
    assert whole_history(service, "d") == seen
    assert count(service, blocks) == (meanwhile == "another sealer")


def test_retention_drops_blocks_and_their_request_ids(open_service, db_url, unbroken, monkeypatch):
    monkeypatch.setattr(sealing, "PATIENCE_S", NEVER)  # so that one block has feedback from after the cut
    service, late = open_service(db_url, retain=100), {}
    for each in (service, unbroken):
        each.create("d", *KINDS["slots"])
        for n in range(330):
            answer = each.suggest("d", request_id=str(n))
            if n == 125:
                late[each] = answer["suggestion"]
            else:
                each.observe("d", answer["suggestion"], cost=n)
            if n == 170:
                each.change_problem("d", offloading("abc"))
            if n == 230:
                each.observe("d", late[each], cost=1)
    kept = whole_history(service, "d")
    assert 100 <= len(kept) <= 210
    assert count(service, sealed_requests) == len(kept) - count(service, suggestions) > 0
    alter(
        service,
        snapshots.delete().where(snapshots.c.position > select(func.min(snapshots.c.position)).scalar_subquery()),
    )
    service.export("d", file := io.BytesIO())
    service.import_(file, "copy")
    assert play(open_service(db_url), "d", 2) == play(service, "copy", 2) == play(unbroken, "d", 2)
    service.delete("copy")
    play(service, "d", 150)
    assert service.database.all(select(problems.c.revision)) == [(1,)]


def test_silence_leaves_the_latest_feedback_in_its_row_and_adds_one_block(unbroken):
    unbroken.create("d", *KINDS["slots"])
    play(unbroken, "d", 16)
    for _ in range(120):
        unbroken.suggest("d")
    assert count(unbroken, records) == 8
    play(unbroken, "d", 1)
    seal_all(unbroken)
    assert unbroken.database.all(select(blocks.c.last_slot).order_by(blocks.c.last_slot)) == [(7,), (15,), (71,)]


def test_sealed_records_stand_in_for_a_state_that_cannot_be_migrated(open_service, sqlite_url, monkeypatch):
    monkeypatch.setattr(live, "SNAPSHOT_RECORDS", 2)
    service = open_service(sqlite_url)
    with unsealing():
        eventful(service, "tasks")
    changed = controller_class("tasks", "peak-ewma")
    monkeypatch.setattr(changed, "state_version", changed.state_version + 1)
    expected = open_service(sqlite_url).get("d")
    seal_all(service)
    alter(service, blocks.update().where(blocks.c.last_slot < 20).values(data=b"not needed"))
    assert open_service(sqlite_url).get("d") == expected


def test_a_damaged_block_is_noticed_and_can_be_deleted(unbroken):
    unbroken.create("d", *KINDS["slots"])
    play(unbroken, "d", 72)
    [(data,)] = unbroken.database.all(select(blocks.c.data))
    alter(unbroken, blocks.update().values(data=data[:99] + bytes([data[99] ^ 1]) + data[100:]))
    with pytest.raises(Damaged, match="sealed history"):
        unbroken.history("d")
    unbroken.delete("d")
    assert count(unbroken, blocks) == 0


def test_what_would_not_come_back_the_same_is_not_sealed(unbroken, caplog):
    unbroken.create("d", *KINDS["slots"])
    play(unbroken, "d", 71)
    alter(unbroken, suggestions.update().where(suggestions.c.slot == 2).values(request_id="a\x1eb"))
    play(unbroken, "d", 1)
    assert (count(unbroken, blocks), [each.levelname for each in caplog.records]) == (0, ["ERROR"])


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(st.none() | st.floats(allow_nan=False)), st.lists(st.none() | st.integers(0, 2**53)))
def test_numbers_come_back_to_the_bit(reals, wholes):
    assert repr(unpack_numbers(pack_numbers(reals), float)) == repr(reals)
    assert repr(unpack_numbers(pack_numbers(wholes))) == repr(wholes)
