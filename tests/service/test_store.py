"""The service's promises, on both databases."""

import io
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import func, select

from mecbo import InvalidInput, Learner
from mecbo.hosting import KINDS
from mecbo_api._deployments import views
from mecbo_api._errors import Conflict, NotFound
from mecbo_api._store import lifecycle
from mecbo_api._store.tables import PARTS, deployments
from support.calls import LOG, cost_of, offloading, play, play_example, whole_history


def row_counts(service):
    return {t.name: service.database.all(select(func.count()).select_from(t))[0][0] for t in (deployments, *PARTS)}


@pytest.mark.parametrize("controller", ["witness", None])
def test_replicas_taking_turns_decide_as_the_library_does(open_service, db_url, controller):
    """With late, lost and failed feedback, overrides, skipped slots, a log, a changed problem and restarts."""
    replicas, chance = [open_service(db_url), open_service(db_url)], random.Random(1)
    replicas[0].create("d", offloading(), controller, 7)
    learner, unanswered = Learner(offloading(), controller, seed=7), []
    for step in range(200):
        if step % 70 == 69:
            replicas[0] = open_service(db_url)
        if step == 30:
            assert replicas[0].learn_log("d", LOG)["learned"] == learner.learn_log(LOG) == 12
        if step == 90:
            replicas[1].change_problem("d", offloading("bc", ["north", "east"]))
            learner.change_problem(offloading("bc", ["north", "east"]))
        context = {"devices": {"b": {"bits": chance.random() * 1e7, "cycles": 10**8}}}
        slot = 1000 if step == 120 else None
        ours, theirs = chance.choice(replicas).suggest("d", context, slot=slot), learner.suggest(context, slot=slot)
        assert (ours["slot"], ours["decision"], ours.get("prediction")) == (
            theirs.slot,
            theirs.decision,
            theirs.prediction,
        )
        unanswered.append((ours["suggestion"], theirs))
        while unanswered and chance.random() < 0.45:
            suggestion, answer = unanswered.pop(chance.randrange(len(unanswered)))
            measured = {"cost": cost_of(answer.decision, answer.slot)}
            feedback = chance.choice([measured, measured | {"applied": {"b": {"target": "local"}}}, {"failed": True}])
            chance.choice(replicas).observe("d", suggestion, **feedback)
            learner.observe(answer, **feedback)
    assert open_service(db_url).get("d")["learned"] == learner.status()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_survives_a_restart_and_an_import(open_service, sqlite_url, unbroken, kind):
    first, file = open_service(sqlite_url), io.BytesIO()
    for each in (first, unbroken):
        each.create("d", KINDS[kind].examples["problem"], seed=3)
        play_example(each, "d", kind, 55)
    first.export("d", file)
    first.import_(file, "copy")
    expected = play_example(unbroken, "d", kind, 5)
    assert play_example(open_service(sqlite_url), "d", kind, 5) == expected
    assert play_example(first, "copy", kind, 5) == expected


def test_repeated_calls_change_nothing(service):
    created = service.create("d", offloading(), "witness", 1)
    assert service.create("d", offloading(), "witness", 1) == created
    with pytest.raises(Conflict):
        service.create("d", offloading(), "witness", 2)
    answer = service.suggest("d", request_id="r")
    receipt = service.observe("d", answer["suggestion"], cost=2)
    service.learn_log("d", LOG)
    before = service.get("d")

    assert service.suggest("d", request_id="r") == answer
    assert service.observe("d", answer["suggestion"], cost=2.0) == receipt
    assert service.learn_log("d", LOG).items() >= {"deployment": "d", "slots": 12, "learned": 0}.items()
    service.change_problem("d", offloading())
    for other in ({"cost": 3}, {"failed": True}):
        with pytest.raises(Conflict, match="already observed"):
            service.observe("d", answer["suggestion"], **other)
    assert service.get("d") == before
    assert [before[name] for name in ("suggestions", "observations", "logged", "open")] == [1, 13, 12, 0]


def test_a_log_with_a_bad_row_is_refused_whole(service):
    before = service.create("d", offloading(), "witness")
    with pytest.raises(InvalidInput, match="26"):
        service.learn_log("d", LOG + b"12,a,north,0.05,5e8,dear\n")
    assert service.get("d") == before


def test_feedback_is_checked_against_the_problem_that_it_was_suggested_under(service):
    service.create("d", offloading("ab"), "witness")
    old = service.suggest("d")["suggestion"]
    assert service.change_problem("d", offloading("bc"))["problem"] == offloading("bc")
    new = service.suggest("d")["suggestion"]
    for suggestion, stranger, member in ((old, "c", "a"), (new, "a", "c")):
        with pytest.raises(InvalidInput, match=f"no device '{stranger}'"):
            service.observe("d", suggestion, cost=1, devices={stranger: {"cost": 1}})
        service.observe("d", suggestion, cost=1, devices={member: {"cost": 1}})
    assert [item["revision"] for item in whole_history(service, "d")] == [0, 1]


def test_a_deployment_made_again_shares_nothing_with_the_old_one(open_service, db_url, unbroken):
    one, other = open_service(db_url), open_service(db_url)
    one.create("d", offloading(), "witness", 1)
    old = one.suggest("d", request_id="r")["suggestion"]
    other.delete("d")
    assert set(row_counts(other).values()) == {0}
    for each in (other, unbroken):
        each.create("d", offloading("xy"), "witness", 2)
        each.suggest("d")  # the same version as the old one, which `one` still holds
    with pytest.raises(NotFound):
        one.observe("d", old, cost=1)
    assert one.suggest("d", request_id="r")["decision"] == unbroken.suggest("d")["decision"]


def test_a_delete_cut_short_is_finished_later(service, monkeypatch):
    monkeypatch.setattr(lifecycle, "_STEP", 3)
    service.create("d", offloading(), "witness")
    play(service, "d", 10)
    lifecycle.hide(service.database, "d")
    assert service.list() == {"items": [], "next": None, "total": 0}
    lifecycle.purge_abandoned(service.database)
    assert set(row_counts(service).values()) == {0}


def test_ids_are_case_sensitive_and_suggestions_belong_to_one_deployment(service):
    for id in ("cell", "Cell"):
        service.create(id, offloading(), "witness")
    answers = [service.suggest(id) for id in ("cell", "Cell")]
    with pytest.raises(NotFound):
        service.observe("Cell", answers[0]["suggestion"], cost=1)


def test_history_gives_back_exactly_what_was_sent(service):
    names = ["z", "<script>", "=1+1", "'; --", "é\\u0000%s:x"]
    service.create("d", offloading(names), "witness", 2**63 - 1)
    context = {"devices": {name: {"bits": 0.1 + 0.2, "cycles": 5e-324} for name in names}}
    answers = [service.suggest("d", context, request_id=name) for name in names[:3]]
    service.observe("d", answers[2]["suggestion"], cost=-1 / 3)
    service.observe("d", answers[0]["suggestion"], failed=True)

    first = service.history("d", limit=2)
    second = service.history("d", first["next"], 1)
    items = first["items"] + second["items"]
    assert second["next"] is None
    assert [item["status"] for item in items] == ["failed", "open", "observed"]
    assert [item["decision"] for item in items] == [answer["decision"] for answer in answers]
    assert list(items[0]["context"]["devices"].items()) == list(context["devices"].items())
    assert (items[2]["feedback"], items[2]["cost"], items[2]["gauges"]) == ({"cost": -1 / 3}, -1 / 3, {"count": 1})
    assert "secret-memo" not in str([items, answers])
    assert service.get("d")["seed"] == 2**63 - 1


def test_the_list_searches_pages_and_summarises(service):
    for id in ("b_1", "B-2", "a", "bx1"):
        service.create(id, offloading(), "witness")
    for cost in [4] * 25 + [3] * 20:
        service.observe("a", service.suggest("a")["suggestion"], cost=cost)

    def ids(**query):
        page = service.list(**query)
        return [item["id"] for item in page["items"]], page["next"], page["total"]

    assert ids(limit=2) == (["B-2", "a"], "a", 4)
    assert ids(limit=2, after="a") == (["b_1", "bx1"], None, 4)
    assert ids(search="B_") == (["b_1"], None, 1)
    assert ids(search="%") == ids(search="\0") == ([], None, 0)
    assert ids(only=frozenset({"a", "gone"})) == (["a"], None, 1)
    summary = service.list(search="a")["items"][0]
    assert (summary["recent_cost"], summary["cost_trend"], summary["alerts"][0]["code"]) == (3, -0.25, "many")


def test_racing_replicas_give_no_slot_twice_and_none_starves(open_service, db_url):
    replicas = [open_service(db_url) for _ in range(3)]
    replicas[0].create("d", offloading(), {"kind": "witness", "pause_s": 0.003})
    done = [0, 0, 0]

    def keep_busy(index):
        while min(done) < 10 and max(done) < 400:
            play(replicas[index], "d", 1)
            done[index] += 1

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(keep_busy, range(3)))
    assert min(done) >= 10
    history = whole_history(replicas[0], "d")
    assert [(item["slot"], item["status"]) for item in history] == [(slot, "observed") for slot in range(sum(done))]
    learned = [each.get("d")["learned"] for each in (*replicas, open_service(db_url))]
    assert learned == [learned[0]] * 4


def test_deployments_on_threads_decide_as_they_do_alone_even_with_no_room_in_the_cache(open_service, db_url, unbroken):
    service, ids = open_service(db_url, cache_mb=0), ["a", "b", "c"]
    for seed, id in enumerate(ids):
        service.create(id, offloading(), "witness", seed)
        unbroken.create(id, offloading(), "witness", seed)
    with ThreadPoolExecutor(3) as threads:
        together = list(threads.map(lambda id: play(service, id, 20), ids))
    assert together == [play(unbroken, id, 20) for id in ids]
    assert len(service.cache._idle) == 1


def test_unanswered_suggestions_take_no_more_memory_and_can_still_be_observed(unbroken):
    unbroken.create("d", offloading(), "random")
    first = unbroken.suggest("d")["suggestion"]
    for _ in range(300):
        unbroken.suggest("d")
    assert unbroken.cache.run("d", lambda live: len(live.recent)) == 64
    unbroken.observe("d", first, cost=1)
    assert unbroken.history("d", limit=1)["items"][0]["cost"] == 1


def test_a_limit_past_the_largest_page_gives_that_page(unbroken, monkeypatch):
    monkeypatch.setattr(views, "MAX_PAGE", 2)
    unbroken.create("d", offloading(), "random")
    play(unbroken, "d", 3)
    page = unbroken.history("d", limit=10**20)
    assert (len(page["items"]), page["next"]) == (2, 1)


def test_the_last_slot_is_the_last(unbroken):
    unbroken.create("d", offloading(), "random")
    unbroken.suggest("d", slot=2**53 - 1)
    with pytest.raises(InvalidInput, match="last slot"):
        unbroken.suggest("d")
