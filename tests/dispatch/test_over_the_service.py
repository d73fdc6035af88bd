"""One call for each decision, and tasks that go out whatever becomes of the service."""

import asyncio
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import httpx
import pytest

from mecbo_api import AsyncDispatcher, Client, Dispatcher
from mecbo_api._client.blocking import start
from support.server import unavailable, wait_until

PROBLEM = {"kind": "tasks", "targets": ["a", "b", "c"]}


@pytest.fixture
def deployment(http, deployment_id):
    """Creates it, and gives a function that reads it."""
    http.post("/deployments", json={"id": deployment_id, "problem": PROBLEM}).raise_for_status()
    return lambda tail="": http.get(f"/deployments/{deployment_id}{tail}").json()


@pytest.fixture
def connect(make, proxy, deployment_id):
    def connect(problem=PROBLEM, **options):
        patient = {"deadline_s": 120, "flush_after_s": 120}
        return make.dispatcher(problem, server=proxy.url, deployment=deployment_id, **patient | options)

    return connect


def one_task(dispatcher):
    with dispatcher.task() as task:
        return task


def test_feedback_rides_with_the_next_decision_and_the_last_leaves_on_closing(connect, proxy, deployment):
    with connect() as dispatcher:
        for _ in range(10):
            one_task(dispatcher)
        assert [len(json.loads(body).get("observe", [])) for body in proxy.seen["/suggest"]] == [0] + [1] * 9
        assert not proxy.seen["/observe"]
        dispatcher.close(120)
    assert len(proxy.seen["/observe"]) == 1
    assert deployment()["observations"] == 10


def test_feedback_leaves_by_itself_when_no_task_follows(connect, deployment):
    with connect(flush_after_s=0.02) as dispatcher:
        one_task(dispatcher)
        wait_until(lambda: deployment()["observations"] == 1)


def test_a_program_that_never_closes_it_still_delivers_its_feedback(proxy, deployment, deployment_id):
    url = proxy.url.replace("127.0.0.1", "localhost")  # the proxy keeps no connection, and a name must be looked up
    script = f"""
import mecbo_api
dispatcher = mecbo_api.Dispatcher(list("abc"), server={url!r}, deployment={deployment_id!r}, deadline_s=120)
task = dispatcher.begin()
dispatcher.begin().end()
task.end()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=240)
    assert deployment()["observations"] == 2


def test_a_lost_answer_costs_no_feedback_and_counts_none_twice(connect, proxy, deployment):
    with connect() as dispatcher:
        one_task(dispatcher)
        proxy.once["/suggest"].append("lose the answer")
        assert one_task(dispatcher).fallback
        wait_until(lambda: not one_task(dispatcher).fallback)
        assert dispatcher.flush(120)
    counts = dispatcher.counts
    assert (deployment()["observations"], counts.dropped) == (counts.tasks - counts.fallbacks, 0)


@pytest.mark.parametrize("fault", [401, 429, 500, 503, "trickle"])
def test_the_local_rule_decides_until_the_service_is_back(fault, connect, proxy, deployment, caplog):
    proxy.always["/suggest"] = fault
    with connect(deadline_s=0.5 if fault == "trickle" else 120) as dispatcher:
        held = [dispatcher.begin() for _ in range(30)]
        assert [(task.target, task.fallback) for task in held] == [(name, True) for name in "abc" * 10]
        assert len(proxy.seen["/suggest"]) < 15  # it backs off
        assert caplog.text.count("The local rule decided") == 1
        if fault == "trickle":
            proxy.stopped.set()
        proxy.always.clear()
        wait_until(lambda: not one_task(dispatcher).fallback)


def test_the_local_rule_shuns_a_failing_or_full_target_and_keeps_to_what_is_allowed(make, backends):
    problem = {
        "kind": "tasks",
        "targets": ["a", {"id": "b", "capacity": 1}, "c"],
        "knobs": {"size": {"levels": [1, 2]}},
        "forbid": [{"target": "c", "knobs": {"size": 1}}],
    }
    with make.dispatcher(problem, server=backends("refuse")[0].url, deployment="d") as dispatcher:
        assert not dispatcher.ready()
        dispatcher.begin(unavailable=["b", "c"]).end(OSError())
        held = [dispatcher.begin() for _ in range(4)]
    assert [task.target for task in held] == ["b", "c", "c", "c"]
    assert held[-1].knobs == {"size": 2}


def test_a_late_decision_is_told_what_was_done_instead(fork_server):
    server = fork_server()
    with Client(server.url) as client, Dispatcher(["a", "b"], server=server.url, deployment="d") as dispatcher:
        client.create("d", PROBLEM | {"targets": ["b", "a"]}, "round-robin")
        os.kill(server.process.pid, signal.SIGSTOP)
        try:
            task = one_task(dispatcher)
        finally:
            os.kill(server.process.pid, signal.SIGCONT)
        assert dispatcher.flush(120)
        [item] = client.history("d")["items"]
    assert (task.target, task.fallback) == ("a", True)
    assert (item["decision"]["target"], item["feedback"]["applied"]["target"]) == ("b", "a")


def test_a_full_buffer_drops_the_oldest_and_counts_them(connect, proxy, deployment):
    with connect(max_queued=3) as dispatcher:
        held = [dispatcher.begin() for _ in range(8)]
        proxy.always["/observe"] = 503
        for task in held:
            task.end()
        assert not dispatcher.flush(0.05)
        assert dispatcher.counts == (8, 0, 3, 5)
        proxy.always.clear()
        assert dispatcher.flush(120)
    assert [item["slot"] for item in deployment("/history")["items"] if item.get("feedback")] == [5, 6, 7]


def test_what_cannot_leave_by_closing_time_is_counted(connect, proxy, deployment):
    proxy.always["/observe"] = 503
    with connect() as dispatcher:
        one_task(dispatcher)
        dispatcher.close(0.05)
    assert dispatcher.counts == (1, 0, 0, 1)


def test_killing_the_service_loses_no_task_and_no_feedback(make, fork_server, sqlite_url):
    server = fork_server(db=sqlite_url)
    with make.dispatcher(PROBLEM, server=server.url, deployment="d", deadline_s=120) as dispatcher:
        held = [dispatcher.begin() for _ in range(5)]
        server.process.kill()
        server.process.wait()
        for task in held:
            task.end()
        assert all(one_task(dispatcher).fallback for _ in range(20))
        fork_server(db=sqlite_url, port=httpx.URL(server.url).port)
        wait_until(lambda: not one_task(dispatcher).fallback)
        assert dispatcher.flush(120)
    with Client(server.url) as client:
        assert client.get("d")["observations"] == 6
    assert dispatcher.counts.dropped == 0


def test_a_deleted_deployment_is_made_again(connect, http, deployment, deployment_id):
    with connect() as dispatcher:
        assert dispatcher.ready(120)
        one_task(dispatcher)
        http.delete(f"/deployments/{deployment_id}")
        assert not one_task(dispatcher).fallback
        assert dispatcher.flush(120)
    assert (deployment()["observations"], dispatcher.counts.dropped) == (1, 1)


def test_only_targets_that_both_sides_know_are_used(connect, deployment, caplog):
    with connect(["b", "c", "d"]) as dispatcher:
        assert dispatcher.ready(120)
        held = [dispatcher.begin(unavailable=["d"] * (number % 2)) for number in range(8)]
    assert {(task.target, task.fallback) for task in held} == {("b", False), ("c", False)}
    assert "'a', 'd'; left unused" in caplog.text


def test_a_target_that_the_deployment_loses_again_is_no_longer_ruled_out(connect, http, deployment, deployment_id):
    with connect(["a", "b"]) as dispatcher:
        assert dispatcher.ready(120)
        http.put(f"/deployments/{deployment_id}/problem", json=PROBLEM | {"targets": ["a"]}).raise_for_status()
        wait_until(lambda: not dispatcher.begin(targets={"b": {"load": 1}}).fallback)


def test_a_task_has_the_program_s_knobs_whatever_the_deployment_has(connect, http, deployment_id, caplog):
    theirs = PROBLEM | {"knobs": {"both": {"levels": [1]}, "theirs": {"levels": [2]}}}
    http.post("/deployments", json={"id": deployment_id, "problem": theirs}).raise_for_status()
    with connect(PROBLEM | {"knobs": {"both": {"levels": [3]}, "ours": {"levels": [4]}}, "timeout_s": 9}) as dispatcher:
        assert dispatcher.ready(120)
        task = one_task(dispatcher)
        assert dispatcher.flush(120)
    assert (task.knobs, dispatcher.counts) == ({"both": 1, "ours": 4}, (1, 0, 0, 0))
    assert "'ours', 'theirs'; left unused" in caplog.text
    assert "differs in knobs, timeout_s" in caplog.text


def test_a_full_deployment_is_not_asked_twice_or_sent_feedback_piecemeal(connect, proxy):
    with connect({"kind": "tasks", "targets": [{"id": "a", "capacity": 1}, "b"]}) as dispatcher:
        assert dispatcher.ready(120)
        dispatcher.begin(unavailable=["b"])
        one_task(dispatcher)
        assert dispatcher.begin(unavailable=["b"]).fallback
        assert not one_task(dispatcher).fallback
        assert [len(json.loads(body).get("observe", [])) for body in proxy.seen["/suggest"]] == [0, 0, 1, 1]
        assert not proxy.seen["/observe"]


def test_feedback_that_waits_for_its_suggestion_is_counted(connect, proxy, deployment):
    proxy.always["/suggest"] = "trickle"
    with connect(deadline_s=0.01) as dispatcher:
        one_task(dispatcher)
        wait_until(lambda: dispatcher.counts.queued == 1)
        assert not dispatcher.flush(0.01)
        dispatcher.close(0.01)
    assert dispatcher.counts == (1, 1, 0, 1)


def test_the_deadline_holds_while_the_background_loop_is_stuck(server, http, deployment_id):
    async def hold_up():
        released.wait(120)

    released = threading.Event()
    http.post("/deployments", json={"id": deployment_id, "problem": PROBLEM, "controller": {"kind": "random"}})
    with Dispatcher(PROBLEM, server=server.url, deployment=deployment_id, deadline_s=0.01) as dispatcher:
        stuck = start(hold_up())
        assert one_task(dispatcher).fallback
        assert not stuck.done()
        released.set()
        wait_until(lambda: http.get(f"/deployments/{deployment_id}").json()["observations"] == 1)


def test_one_event_loop_may_follow_another(server, deployment, deployment_id):
    async def job():
        (await dispatcher.begin()).end()
        assert await dispatcher.flush(120)
        await dispatcher.close()

    dispatcher = AsyncDispatcher(PROBLEM, server=server.url, deployment=deployment_id, deadline_s=120)
    for _ in range(3):
        asyncio.run(job())
    assert (deployment()["observations"], dispatcher.counts) == (3, (3, 0, 0, 0))


def test_a_forked_child_has_connections_of_its_own(server, deployment, deployment_id):
    script = f"""
import os, mecbo_api
with mecbo_api.Dispatcher(list("abc"), server={server.url!r}, deployment={deployment_id!r}, deadline_s=120) as each:
    each.begin().end()
    child = os.fork()
    each.begin().end()
    assert each.flush(120) and not each.counts.fallbacks
assert not child or os.wait()[1] == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=240)
    assert deployment()["observations"] == 3


def test_the_curl_loop_in_the_manual_runs(server, http, deployment_id):
    if missing := [name for name in ("curl", "jq") if not shutil.which(name)]:
        unavailable(f"{' and '.join(missing)} not installed")
    [script] = re.findall(r"(?ms)^```sh\n(.*?)^```", (Path(__file__).parents[2] / "docs/dispatch.md").read_text())
    script = script.replace("http://127.0.0.1:8000", server.url).replace('"gpus"', f'"{deployment_id}"')
    subprocess.run(["bash", "-euc", script], check=True, timeout=240, env=os.environ | {"no_proxy": "*"})
    assert http.get(f"/deployments/{deployment_id}").json()["observations"] == 3
