"""Slots that are served on the event loop, and committed together."""

import asyncio
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from sqlalchemy import select

from mecbo import InvalidInput
from mecbo_api._engine import _calls, _live
from mecbo_api._errors import Conflict, NotFound, Unavailable
from mecbo_api._http import _lane
from mecbo_api._http._runner import Runner
from mecbo_api._requests import SuggestCall, read_observe_call
from mecbo_api._store import _database
from mecbo_api._store._tables import deployments, snapshots
from support.calls import cost_of, offloading, play, whole_history


class Caller:
    """Calls a service as the routes do. `in_full` lists the deployments of the calls that went to a thread."""

    def __init__(self, service, lane, monkeypatch):
        self.lane, self.in_full, self.commits = lane, [], []
        run, append = service.cache.run, service.database.append
        monkeypatch.setattr(service.cache, "run", lambda id, *a, **k: self.in_full.append(id) or run(id, *a, **k))
        monkeypatch.setattr(service.database, "append", lambda *a, **k: self.commits.append(len(a)) or append(*a, **k))

    async def suggest(self, id, **fields):
        return await self.lane.suggest(SuggestCall(deployment=id, **fields))

    async def observe(self, answer, **feedback):
        named = {name: answer[name] for name in ("deployment", "suggestion")}
        return await self.lane.observe(*read_observe_call(named | feedback))

    def together(self, *calls):
        """Each call's answer or error."""

        async def gather():
            return await asyncio.gather(*calls, return_exceptions=True)

        self.in_full.clear()
        self.commits.clear()
        return asyncio.run(gather())


@pytest.fixture
def caller_of(monkeypatch):
    monkeypatch.setattr(_lane, "SLICE_S", 60)
    with closing(Runner()) as runner:
        lanes = []
        yield lambda service: lanes.append(_lane.Lane(service, runner)) or Caller(service, lanes[-1], monkeypatch)
        for lane in lanes:
            lane.close()


def begin(ids, *services, controller="mab"):
    for service in services:
        for seed, id in enumerate(ids):
            service.create(id, offloading(), controller, seed)
            play(service, id, 1)


def without_times(history):
    unequal = ("suggestion", "suggested_at", "observed_at")
    return [{name: value for name, value in item.items() if name not in unequal} for item in history]


def test_deployments_that_share_commits_decide_and_store_as_they_do_alone(service, unbroken, caller_of, monkeypatch):
    monkeypatch.setattr(_live, "SNAPSHOT_RECORDS", 6)
    ids, caller = ["a", "b", "c"], caller_of(service)
    begin(ids, service, unbroken, controller=None)
    context = {"devices": {"a": {"bits": 0.1 + 0.2, "cycles": 5e-324}}}

    async def slots(id):
        for step in range(9):
            request_id = f'"\\u0000%s é{step}' if step % 2 else None
            ours = await caller.suggest(id, context=context, request_id=request_id)
            theirs = unbroken.suggest(id, context, request_id=request_id)
            feedback = {"failed": True} if step == 2 else {"cost": -cost_of(ours["decision"], step) / 3}
            assert (await caller.observe(ours, **feedback))["suggestion"] == ours["suggestion"]
            unbroken.observe(id, theirs["suggestion"], **feedback)

    assert caller.together(*map(slots, ids)) == [None] * 3
    assert (caller.in_full, max(caller.commits)) == ([], 3)
    assert service.database.all(select(snapshots.c.position)) == [(6,)] * 3
    for id in ids:
        assert without_times(whole_history(service, id)) == without_times(whole_history(unbroken, id))
        in_memory = service.get(id)
        service.cache.take(id)
        assert service.get(id) == in_memory
        assert in_memory["learned"] == unbroken.get(id)["learned"]


def test_more_calls_than_a_statement_takes_share_one_commit(service, caller_of):
    ids, caller = [f"d{n}" for n in range(30)], caller_of(service)
    begin(ids, service, controller="random")
    earlier = [service.suggest(id) for id in ids[::2]]
    caller.together(*(caller.observe(each, cost=2) for each in earlier), *map(caller.suggest, ids[1::2]))
    assert caller.commits == [30]
    assert [whole_history(service, id)[1]["status"] for id in ids] == ["observed", "open"] * 15


def test_whatever_is_unusual_goes_to_a_thread_and_spoils_no_other_call(open_service, db_url, unbroken, caller_of):
    ids = ["plain", "repeated", "behind", "learned-in-vain", "observed", "changed", "deleted", "bad"]
    service, other = open_service(db_url), open_service(db_url)
    begin(ids, service, unbroken)
    first = {id: service.suggest(id, request_id="r") for id in ids}
    twins = {id: unbroken.suggest(id)["suggestion"] for id in ids}
    for each in (other, unbroken):
        each.suggest("behind")
        each.suggest("learned-in-vain")
        each.change_problem("changed", offloading("abc"))
    other.observe("observed", first["observed"]["suggestion"], cost=1)
    other.delete("deleted")

    caller, newcomer = caller_of(service), {"devices": {"c": {"bits": 1}}}
    plain, repeated, behind, learned, observed, changed, deleted, bad = caller.together(
        caller.suggest("plain"),
        caller.suggest("repeated", request_id="r"),
        caller.suggest("behind"),
        caller.observe(first["learned-in-vain"], cost=5),
        caller.observe(first["observed"], cost=2),
        caller.suggest("changed", context=newcomer),
        caller.suggest("deleted"),
        caller.observe(first["bad"], cost="dear"),
    )
    assert sorted(caller.in_full) == sorted(ids[1:])
    assert (repeated, learned["slot"]) == (first["repeated"], 1)
    assert [type(each) for each in (observed, deleted, bad)] == [Conflict, NotFound, InvalidInput]
    for answer, context in ((plain, None), (behind, None), (changed, newcomer)):
        expected = unbroken.suggest(answer["deployment"], context)
        assert (answer["slot"], answer["decision"]) == (expected["slot"], expected["decision"])
    unbroken.observe("learned-in-vain", twins["learned-in-vain"], cost=5)
    for id in ("plain", "repeated", "behind", "learned-in-vain", "changed", "bad"):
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


def test_calls_that_share_a_commit_do_not_share_a_fault(service, caller_of):
    ids, caller = ["a", "b", "c"], caller_of(service)
    begin(ids, service)
    answers = [service.suggest(id) for id in ids]
    before = service.get("b")
    fail_on_cost_13(service.database)
    outcomes = caller.together(*(caller.observe(each, cost=12 + n) for n, each in enumerate(answers)))
    assert [isinstance(each, Unavailable) for each in outcomes] == [False, True, False]
    assert [service.get(id)["observations"] for id in ids] == [2, 1, 2]
    assert service.get("b") == before


class OvertakenLock:
    """Holds its first comer at the door until `go_on` is set."""

    def __init__(self):
        self.lock, self.came, self.go_on = threading.Lock(), threading.Event(), threading.Event()

    def __enter__(self):
        if not self.came.is_set():
            self.came.set()
            assert self.go_on.wait(60)
        self.lock.acquire()

    def __exit__(self, *_):
        self.lock.release()


@pytest.mark.parametrize(("leading", "taken_along"), [(12, 13), (13, 12), (12, 12)])
def test_a_thread_that_commits_for_another_shares_no_fault_with_it(open_service, sqlite_url, leading, taken_along):
    service, costs = open_service(sqlite_url), {"leading": leading, "taken-along": taken_along}
    begin(costs, service)
    suggestions = {id: service.suggest(id)["suggestion"] for id in costs}
    fail_on_cost_13(service.database)
    service.database._writer = door = OvertakenLock()

    def is_acknowledged(id):
        with suppress(Unavailable):
            return bool(service.observe(id, suggestions[id], cost=costs[id]))
        return False

    with ThreadPoolExecutor(1) as threads:
        waiting = threads.submit(is_acknowledged, "taken-along")
        assert door.came.wait(60)
        first = is_acknowledged("leading")
        door.go_on.set()
    assert [first, waiting.result()] == [cost != 13 for cost in costs.values()]
    assert [service.get(id)["observations"] for id in costs] == [1 + (cost != 13) for cost in costs.values()]


def test_a_deployment_that_another_replica_has_locked_holds_up_no_other(open_service, postgres_url, caller_of):
    service = open_service(postgres_url)
    begin(["locked", "free"], service)
    caller, answered = caller_of(service), threading.Event()

    async def free():
        await caller.suggest("free")
        answered.set()

    with ThreadPoolExecutor(1) as threads:
        with open_service(postgres_url).database.write() as connection:
            connection.execute(select(deployments).where(deployments.c.id == "locked").with_for_update())
            calls = threads.submit(caller.together, caller.suggest("locked"), free())
            assert answered.wait(60)
            assert not calls.done()
        assert calls.result()[0]["slot"] == 1


def test_the_loop_goes_on_while_the_file_is_locked(open_service, sqlite_url, caller_of):
    service = open_service(sqlite_url)
    begin("a", service)
    caller = caller_of(service)

    async def unlock():
        while not caller.commits:
            await asyncio.sleep(0.001)
        other.rollback()

    with closing(sqlite3.connect(service.database.name)) as other:
        other.execute("BEGIN IMMEDIATE")
        answer, _ = caller.together(caller.suggest("a"), unlock())
    assert (answer["slot"], caller.in_full) == (1, [])


def test_calls_that_meet_a_locked_file_together_wait_for_it_once(open_service, sqlite_url, caller_of, monkeypatch):
    monkeypatch.setattr(_database, "WAIT_S", 0.01)
    service = open_service(sqlite_url)
    begin("abc", service)
    answers, caller = [service.suggest(id) for id in "abc"], caller_of(service)
    with closing(sqlite3.connect(service.database.name)) as other:
        other.execute("BEGIN IMMEDIATE")
        outcomes = caller.together(*(caller.observe(each, cost=1) for each in answers))
    assert ([isinstance(each, Unavailable) for each in outcomes], caller.commits) == ([True] * 3, [3])
    assert [service.get(id)["observations"] for id in "abc"] == [1] * 3


def test_only_a_small_and_steady_controller_computes_on_the_loop(open_service, sqlite_url, caller_of):
    service = open_service(sqlite_url)
    service.create("untried", offloading())
    for id, problem, controller in [
        ("small", offloading("abcde"), None),
        ("crowded", offloading([f"d{n}" for n in range(200)]), "random"),
        ("large", offloading([f"d{n}" for n in range(20)], stations="abcd"), None),
        ("unknown", offloading(), "witness"),
    ]:
        service.create(id, problem, controller)
        play(service, id, 1)
    caller = caller_of(service)
    caller.together(*map(caller.suggest, ["untried", "small", "crowded", "large", "unknown"]))
    assert sorted(caller.in_full) == ["crowded", "large", "unknown", "untried"]


def test_the_loop_attends_to_other_work_between_slices(open_service, sqlite_url, caller_of, monkeypatch):
    service, events, draft = open_service(sqlite_url), [], _calls.draft_suggestion
    begin("abc", service)
    caller = caller_of(service)
    monkeypatch.setattr(_lane, "SLICE_S", 0)
    monkeypatch.setattr(_calls, "draft_suggestion", lambda *given: events.append("slot") or draft(*given))

    async def other_work():
        for _ in range(3):
            await asyncio.sleep(0)
            events.append("other")

    caller.together(*map(caller.suggest, "abc"), other_work())
    assert events == ["slot", "other"] * 3


def test_a_shared_deployment_does_not_slow_those_that_one_process_serves(open_service, sqlite_url, caller_of):
    service = open_service(sqlite_url)
    begin(["own", "shared"], service)
    for id in ("own", "shared"):
        play(service, id, 16)
    open_service(sqlite_url).suggest("shared")
    service.suggest("shared")
    caller = caller_of(service)
    caller.together(caller.suggest("own"), caller.suggest("shared"))
    assert caller.in_full == ["shared"]
