"""Calls that arrive together share a commit, and nothing else."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pytest
from sqlalchemy import select

from mecbo_api._errors import Conflict, NotFound, Unavailable
from mecbo_api._store import engines
from mecbo_api._store.tables import deployments
from support.calls import cost_of, offloading, play, whole_history
from support.server import wait_until


def together(service, *calls):
    """Each call's answer or error, and the size of each commit. None commits before all are waiting to."""
    store, commits = service.database, []
    write = store._append_together
    store._append_together = lambda appends: commits.append(len(appends)) or write(appends)
    with ThreadPoolExecutor(len(calls)) as threads, store._appender:
        running = [threads.submit(call) for call in calls]
        wait_until(lambda: len(store._waiting) == len(calls))
    del store._append_together
    return [each.exception() or each.result() for each in running], commits


def begin(ids, *services, controller="mab"):
    for service in services:
        for seed, id in enumerate(ids):
            service.create(id, offloading(), controller, seed)
            play(service, id, 1)


def observing(service, answer, **feedback):
    return partial(service.observe, answer["deployment"], answer["suggestion"], **feedback)


def without_times(history):
    unequal = ("suggestion", "suggested_at", "observed_at")
    return [{name: value for name, value in item.items() if name not in unequal} for item in history]


def test_deployments_that_share_commits_decide_and_store_as_they_do_alone(service, unbroken):
    ids, context = ["a", "b", "c"], {"devices": {"a": {"bits": 0.1 + 0.2, "cycles": 5e-324}}}
    begin(ids, service, unbroken, controller="witness")
    for step in range(4):
        request_id = f'"\\u0000%s é{step}' if step % 2 else None
        ours, commits = together(service, *(partial(service.suggest, id, context, request_id=request_id) for id in ids))
        feedback = {"failed": True} if step == 2 else {"cost": -cost_of(ours[0]["decision"], step) / 3}
        assert commits == together(service, *(observing(service, each, **feedback) for each in ours))[1] == [3]
        for id in ids:
            observing(unbroken, unbroken.suggest(id, context, request_id=request_id), **feedback)()
    for id in ids:
        assert without_times(whole_history(service, id)) == without_times(whole_history(unbroken, id))
        in_memory = service.get(id)
        service.cache.take(id)
        assert service.get(id) == in_memory
        assert in_memory["learned"] == unbroken.get(id)["learned"]


def test_a_call_that_another_replica_overtook_spoils_no_other(open_service, db_url, unbroken):
    ids = ["plain", "behind", "learned-in-vain", "observed", "deleted"]
    service, other = open_service(db_url), open_service(db_url)
    begin(ids, service, unbroken)
    first = {id: service.suggest(id) for id in ids}
    twins = {id: unbroken.suggest(id) for id in ids}
    for each in (other, unbroken):
        each.suggest("behind")
        each.suggest("learned-in-vain")
    other.observe("observed", first["observed"]["suggestion"], cost=1)
    other.delete("deleted")

    (plain, behind, learned, observed, deleted), commits = together(
        service,
        partial(service.suggest, "plain"),
        partial(service.suggest, "behind"),
        observing(service, first["learned-in-vain"], cost=5),
        observing(service, first["observed"], cost=2),
        partial(service.suggest, "deleted"),
    )
    assert (commits[0], learned["slot"], type(observed), type(deleted)) == (5, 1, Conflict, NotFound)
    for answer in (plain, behind):
        expected = unbroken.suggest(answer["deployment"])
        assert (answer["slot"], answer["decision"]) == (expected["slot"], expected["decision"])
    observing(unbroken, twins["learned-in-vain"], cost=5)()
    for id in ids[:3]:
        assert len(whole_history(service, id)) == unbroken.get(id)["suggestions"]
        assert service.get(id)["learned"] == unbroken.get(id)["learned"]


def fail_on_cost_13(database):
    with database.write() as connection:
        if database.is_sqlite:
            overflow = "BEGIN SELECT abs(-9223372036854775808); END"
            connection.exec_driver_sql(f"CREATE TRIGGER fail AFTER INSERT ON records WHEN new.cost = 13 {overflow}")
        else:
            connection.exec_driver_sql(
                "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';"
                "CREATE TRIGGER fail AFTER INSERT ON records FOR EACH ROW WHEN (new.cost = 13) EXECUTE FUNCTION fail()"
            )


@pytest.mark.parametrize("costs", [(13, 12, 12), (12, 12, 13)])
def test_calls_that_share_a_commit_do_not_share_a_fault(service, costs):
    begin("abc", service)
    answers = [service.suggest(id) for id in "abc"]
    fail_on_cost_13(service.database)
    calls = [observing(service, answer, cost=cost) for answer, cost in zip(answers, costs, strict=True)]
    outcomes, _ = together(service, *calls)
    assert [isinstance(each, Unavailable) for each in outcomes] == [cost == 13 for cost in costs]
    assert [service.get(id)["observations"] for id in "abc"] == [1 + (cost != 13) for cost in costs]


def test_a_deployment_that_another_replica_has_locked_holds_up_no_other(open_service, postgres_url):
    service = open_service(postgres_url)
    begin(["locked", "free"], service)
    with ThreadPoolExecutor(1) as threads:
        with open_service(postgres_url).database.write() as connection:
            connection.execute(select(deployments).where(deployments.c.id == "locked").with_for_update())
            locked = threads.submit(service.suggest, "locked")
            assert [service.suggest("free")["slot"] for _ in range(5)] == [1, 2, 3, 4, 5]
            assert not locked.done()
        assert locked.result()["slot"] == 1


def test_calls_that_meet_a_locked_file_together_wait_for_it_once(open_service, sqlite_url, monkeypatch):
    monkeypatch.setattr(engines, "WAIT_S", 0.01)
    service = open_service(sqlite_url)
    begin("abc", service)
    answers = [service.suggest(id) for id in "abc"]
    with closing(sqlite3.connect(service.database.name)) as other:
        other.execute("BEGIN IMMEDIATE")
        outcomes, commits = together(service, *(observing(service, each, cost=1) for each in answers))
    assert ([isinstance(each, Unavailable) for each in outcomes], commits) == ([True] * 3, [3])
    assert [service.get(id)["observations"] for id in "abc"] == [1] * 3
