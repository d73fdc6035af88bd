"""The controllers that a process keeps in memory."""

import gc
import tracemalloc

import pytest
from prometheus_client import REGISTRY
from sqlalchemy import select

from mecbo.hosting import KINDS
from mecbo_api._errors import Conflict, NotFound
from mecbo_api._store.tables import snapshots
from support.calls import offloading, play, play_example


def loads():
    return REGISTRY.get_sample_value("mecbo_controller_loads_total")


@pytest.mark.parametrize(
    ("problem", "controller"),
    [
        (offloading("abcde"), None),
        (offloading([f"d{n}" for n in range(200)]), None),
        (offloading([f"d{n}" for n in range(200)]), "mab"),
    ],
    ids=["5 devices", "200 devices", "a small state"],
)
def test_the_budget_counts_the_memory_that_is_really_held(unbroken, problem, controller):
    def use(id):
        unbroken.create(id, problem, controller)
        play(unbroken, id, 2)
        unbroken.suggest(id)

    use("warms-up-what-all-share")
    before = unbroken.cache._used
    tracemalloc.start()
    try:
        use("d")
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    shared_tables = 150_000  # counted for each controller that uses them
    assert 0.8 * held < unbroken.cache._used - before < 1.2 * held + shared_tables


def test_a_rotation_that_just_overflows_the_cache_mostly_still_hits_it(open_service, sqlite_url):
    service, ids = open_service(sqlite_url), [f"d{n}" for n in range(40)]
    for id in ids:
        service.create(id, offloading(), "witness")
    service.cache._budget = 0.9 * service.cache._used
    service.create("one-more", offloading(), "witness")
    before = loads()
    for id in 5 * ids:
        service.get(id)
    assert 0 < loads() - before < 2 * len(ids)
    assert service.cache._used <= service.cache._budget


def test_a_deployment_that_keeps_being_dropped_replays_little(open_service, sqlite_url):
    service = open_service(sqlite_url)
    service.create("d", KINDS["convex"].examples["problem"])
    for _ in range(25):
        service.cache.take("d")
        play_example(service, "d", "convex", 1)
    assert service.database.all(select(snapshots.c.position)) == [(20,)]


@pytest.mark.parametrize("call", ["refused", "repeated", "conflicting", "deleted"])
def test_an_answer_never_rests_on_memory_that_is_behind_the_store(open_service, db_url, call):
    """A process that has met no other does not look at the store before a call."""
    behind, other = open_service(db_url), open_service(db_url)
    behind.create("d", offloading("ab"), "witness")
    first, second = (behind.suggest("d", request_id=name) for name in "12")
    behind.observe("d", first["suggestion"], cost=1)
    if call == "refused":
        other.change_problem("d", offloading("abc"))
        assert set(behind.suggest("d", {"devices": {"c": {"bits": 1}}})["decision"]) == set("abc")
    elif call == "repeated":
        other.observe("d", second["suggestion"], cost=2)
        behind.observe("d", second["suggestion"], cost=2)
        assert behind.get("d") == other.get("d")
    elif call == "conflicting":
        other.observe("d", second["suggestion"], cost=2)
        with pytest.raises(Conflict):
            behind.observe("d", second["suggestion"], cost=3)
        assert behind.get("d") == other.get("d")
    else:
        other.delete("d")
        with pytest.raises(NotFound, match="no deployment"):
            behind.suggest("d", request_id="1")
