"""The service hosts what a supervisor adds as `Learner` does: tasks in flight, holdouts, controls and reasons."""

import random
import time

import pytest

from mecbo import InvalidInput, Learner
from mecbo_api import Client
from mecbo_api._errors import Conflict, NotFound
from support.calls import assert_problem, cost_of, offloading, tasks, whole_history

HOLDOUT = {"holdout": {"baseline": "round-robin", "share": 0.3}}
COMMANDS = {
    40: {"action": "drain", "target": "near"},
    70: {"action": "pin", "device": "d1", "target": "far", "knobs": {"size": 2}},
    110: {"action": "restore", "target": "near"},
    230: {"action": "pause"},
    260: {"action": "resume"},
}


def test_tasks_decide_as_a_learner_does_across_kills_replicas_and_an_import(serve, db_url):
    servers, chance = [serve(db=db_url), serve(db=db_url)], random.Random(3)
    clients, id = [Client(each.url) for each in servers], "d"
    learner, running, marked = Learner(tasks() | HOLDOUT, seed=4), [], 0
    clients[0].create(id, tasks() | HOLDOUT, seed=4)
    for step in range(420):
        if step in (90, 390):
            servers[0].process.kill()
            clients[0].close()
            servers[0] = serve(db=db_url)
            clients[0] = Client(servers[0].url)
        client = clients[step // 7 % 2]
        if step in (150, 400):
            id = client.import_(client.export(id), f"copy-{step}")["id"]
        if step == 180:
            changed = tasks(["local", "near", "far", "new"]) | HOLDOUT
            changed["knobs"]["size"]["targets"] = ["far"]
            client.change_problem(id, changed)
            learner.change_problem(changed)
        if command := COMMANDS.get(step):
            assert len(client.control(id, **command)["controls"]) == len(learner.control(**command))
        carried = []
        while running and chance.random() < (0.15 if step < 380 else 0.85):  # until hundreds are in flight
            suggestion, answer = running.pop(chance.randrange(len(running)))
            measured = {"metrics": {"delay_s": chance.random()}}
            moved = measured | {"applied": {"target": "local"}}
            feedback = chance.choice([measured, measured, moved, {"outcome": "timeout"}, {"failed": True}])
            learner.observe(answer, **feedback)
            if carried or chance.random() < 0.7:
                carried.append({"suggestion": suggestion, **feedback})
            else:
                client.observe(id, suggestion, **feedback)
        context = {"device": f"d{step % 3}", "time_s": step / 50, "size": chance.random()}
        ours, theirs = client.suggest(id, context, observe=carried), learner.suggest(context)
        assert (ours["decision"], ours.get("prediction")) == (theirs.decision, theirs.prediction)
        assert ours.get("holdout", False) is theirs.holdout
        if step % 20 == 0:
            assert learner.explain(theirs).items() <= client.explain(id, step).items()
        if step == 379:
            assert len(running) > 256
        marked += theirs.holdout
        running.append((ours["suggestion"], theirs))
    assert marked == sum(item.get("holdout", False) for item in whole_history(client, id)) > 0
    assert [(each["slot"], each["action"]) for each in client.controls(id)["items"]] == [
        (slot, command["action"]) for slot, command in COMMANDS.items()
    ]
    for client in clients:
        assert client.get(id)["learned"] == learner.status()
        client.close()


def test_the_clock_is_stored_so_that_a_replay_decides_alike(open_service, sqlite_url, monkeypatch):
    service, now = open_service(sqlite_url), [1e9]
    monkeypatch.setattr(time, "time", lambda: now[0])
    service.create("d", tasks() | {"timeout_s": 5}, "least-outstanding")
    service.control("d", "drain", target="near", expires_in_s=6)
    for _ in range(20):
        service.suggest("d")
        now[0] += 1
    history = whole_history(service, "d")
    assert [item["context"] for item in history] == [{"time_s": 1e9 + step} for step in range(20)]
    assert [item["decision"]["target"] for item in history].index("near") == 6
    now[0] += 1000
    assert open_service(sqlite_url).get("d") == service.get("d")
    assert sum(each["in_flight"] for each in service.get("d")["learned"]["targets"].values()) == 5


def test_feedback_inside_a_suggest_is_as_if_it_came_just_before(service, unbroken):
    for each in (service, unbroken):
        each.create("d", offloading(), "witness")
    carried = []
    for _ in range(60):
        ours, theirs = service.suggest("d", observe=carried * 2), unbroken.suggest("d")
        assert ours["decision"] == theirs["decision"]
        cost = cost_of(ours["decision"], ours["slot"])
        unbroken.observe("d", theirs["suggestion"], cost=cost)
        carried = [{"suggestion": ours["suggestion"], "cost": cost}]


def test_a_refused_suggest_keeps_none_of_its_feedback(service):
    service.create("d", tasks(), "peak-ewma")
    one, two = ({"suggestion": service.suggest("d")["suggestion"], "metrics": {"delay_s": 1}} for _ in range(2))
    before = service.get("d")
    for error, words, call in [
        (InvalidInput, r"observe\[1\].metrics.delay_s: is required", {"observe": [one, two | {"metrics": {}}]}),
        (InvalidInput, r"observe\[0\].deployment", {"observe": [one | {"deployment": "other"}]}),
        (NotFound, r"observe\[1\].suggestion: .*never gave out", {"observe": [one, two | {"suggestion": "1-00"}]}),
        (Conflict, r"observe\[2\].suggestion", {"observe": [one, two, one | {"outcome": "error"}]}),
        (InvalidInput, "leaves no target", {"observe": [one], "context": {"unavailable": ["local", "near", "far"]}}),
    ]:
        with pytest.raises(error, match=words):
            service.suggest("d", **call)
        assert service.get("d") == before
    answer = service.suggest("d", request_id="r", observe=[one])
    assert service.suggest("d", request_id="r", observe=[one, two]) == answer
    assert [item["status"] for item in whole_history(service, "d")] == ["observed", "observed", "open"]


def test_retention_bounds_tasks_and_keeps_controls_in_force(open_service, sqlite_url, unbroken):
    service, last = open_service(sqlite_url, retain=100), {}
    for each in (service, unbroken):
        each.create("d", tasks(), "peak-ewma")
        each.control("d", "drain", target="near")
        for step in range(1100):
            carried = [{"suggestion": last[each], "metrics": {"delay_s": step % 7}}] if step % 5 else []
            last[each] = each.suggest("d", {"time_s": step}, observe=carried)["suggestion"]
    assert 100 <= len(whole_history(service, "d")) <= 700
    restarted = open_service(sqlite_url).get("d")
    assert (restarted["learned"], restarted["controls"][0]["target"]) == (unbroken.get("d")["learned"], "near")


def test_bad_controls_and_unknown_slots_are_refused(api, deployment_id):
    api.post("/deployments", json={"id": deployment_id, "problem": tasks(["only"])}).raise_for_status()
    path = f"/deployments/{deployment_id}"
    assert_problem(api.post(f"{path}/controls", json={"action": "drain", "target": "only"}), 422, "no possible")
    assert_problem(api.post(f"{path}/controls", json={"action": "drain", "id": "x"}), 422, "id")
    assert api.get(f"{path}/controls").json() == {"items": [], "next": None}
    assert_problem(api.get(f"{path}/history/0"), 404, "no decision in slot 0")
    assert_problem(api.get(f"{path}/history/first"), 422, "slot")
