"""The control loop, against a real server that fails in every way."""

import asyncio
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from mecbo_api import ApiError, AsyncClient, AsyncControlLoop, Client, ControlLoop, Unavailable
from support.proxy import faulty_proxy
from support.server import wait_until

KNOBS = {"power_w": {"max": 0.1}, "cpu_hz": {"levels": [1e8, 4e7]}}
PROBLEM = {
    "kind": "offloading",
    "stations": ["north", "south", "east"],
    "devices": [{"id": "cam", **KNOBS}, {"id": "thin", "targets": ["north", "south", "east"], **KNOBS}],
}
PEAKS = {"power_w": 0.1, "cpu_hz": 1e8}
PATIENT = 60  # a deadline that a busy machine still meets
BRIEF = 0.05


@pytest.fixture
def proxy(http):
    with faulty_proxy(http) as running:
        yield running


@pytest.fixture
def client(proxy, deployment_id):
    with Client(proxy.url, retries=0) as connected:
        connected.create(deployment_id, PROBLEM, "random")
        yield connected


@pytest.fixture
def loop(client, deployment_id):
    with ControlLoop(client, deployment_id, deadline_s=PATIENT, max_queued=4) as running:
        yield running


def costs(client, deployment_id):
    return [item["cost"] for item in client.history(deployment_id)["items"]]


def test_a_run_outlives_a_killed_server(fork_server, sqlite_url):
    first = fork_server(db=sqlite_url)
    with Client(first.url, retries=1) as client, ControlLoop(client, "cell", deadline_s=PATIENT) as loop:
        client.create("cell", PROBLEM, "random")
        steps = [loop.suggest() for _ in range(4)]
        assert loop.observe(steps[0], cost=0) == "stored"
        first.process.kill()
        first.process.wait()

        assert loop.observe(steps[1], cost=1, deadline_s=BRIEF) == "queued"
        stand_in = loop.suggest(deadline_s=BRIEF)
        assert (stand_in.fallback, stand_in.suggestion, stand_in.decision) == (True, None, steps[3].decision)
        assert loop.observe(stand_in, cost=99) == "fallback"
        assert [loop.observe(steps[slot], cost=slot) for slot in (3, 2)] == ["queued"] * 2
        assert not loop.flush(BRIEF)

        fork_server(db=sqlite_url, port=urlsplit(first.url).port)
        wait_until(lambda: not loop.queued)  # with no call to prompt it
        step = loop.suggest()
        assert (step.fallback, step.slot, loop.observe(step, cost=4)) == (False, 4, "stored")
        assert costs(client, "cell") == [0, 1, 2, 3, 4]
        assert not loop.undelivered


def test_refused_observations_block_no_others(loop, client, proxy, deployment_id, caplog):
    steps = [loop.suggest() for _ in range(3)]
    proxy.always["/observe"] = 503
    feedback = {"cam": {"cost": 2}}
    loop.observe(steps[0], cost=0, deadline_s=BRIEF)
    loop.observe(steps[1], cots=1, deadline_s=BRIEF)
    loop.observe(steps[2], cost=2, devices=feedback, deadline_s=BRIEF)
    feedback["cam"]["cost"] = "changed after the call"
    proxy.once["/observe"].extend([500] * 3)
    proxy.always.clear()
    assert loop.flush()
    assert costs(client, deployment_id) == [None, None, 2]
    (crashed, crash), (_, typo) = loop.undelivered
    assert "HTTP 500" in crash
    assert "cots" in typo
    assert typo in caplog.text
    client.observe(**crashed)
    assert costs(client, deployment_id) == [0, None, 2]


def test_a_full_queue_and_a_close_say_what_they_give_up(loop, proxy, caplog):
    steps = [loop.suggest() for _ in range(6)]
    proxy.always["/observe"] = 503
    for step in steps:
        loop.observe(step, cost=step.slot, deadline_s=BRIEF)
    assert loop.queued == 4
    assert [(body["cost"], "full" in reason) for body, reason in loop.undelivered] == [(0, True), (1, True)]
    loop.close(BRIEF)
    assert [body["cost"] for body, _ in loop.undelivered] == [2, 3, 4, 5]
    assert all(step.suggestion in caplog.text for step in steps)


def test_a_program_that_ends_without_closing_is_told_what_it_lost(client, proxy, deployment_id):
    proxy.always["/observe"] = 503
    program = f"""
from mecbo_api import Client, ControlLoop
loop = ControlLoop(Client({proxy.url!r}), {deployment_id!r}, deadline_s=60)
loop.observe(loop.suggest(), cost=1, deadline_s=0.01)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120, check=True)
    assert "never closed, so 1 queued" in done.stderr


@pytest.mark.parametrize("fault", ["trickle", "lose the answer", 500, 503])
def test_any_failure_of_the_server_brings_the_last_good_decision(loop, proxy, fault):
    good = loop.suggest()
    expected = {name: dict(action) for name, action in good.decision.items()}
    proxy.always["/suggest"] = fault
    for _ in range(2):
        good.decision["cam"]["target"] = "edited by the caller"
        good = loop.suggest(deadline_s=0.2)
        assert (good.fallback, good.decision) == (True, expected)


def test_the_caller_s_own_mistake_is_raised(loop):
    loop.suggest()
    with pytest.raises(ApiError, match="ghost"):
        loop.suggest({"devices": {"ghost": {}}})


def test_a_fallback_fits_the_slot(loop, proxy):
    both = loop.suggest({"unavailable": ["south", "east"]}).decision
    cam = loop.suggest({"devices": {"thin": {"idle": True}}}).decision["cam"]
    proxy.always["/suggest"] = 503
    assert loop.suggest().decision == {"cam": cam, "thin": both["thin"]}
    context = {"unavailable": ["north"], "devices": {"cam": {"idle": True}, "thin": {"signal_dbm": {"east": -80}}}}
    assert loop.suggest(context).decision == {"thin": {"target": "east", **PEAKS}}
    closed = {"unavailable": PROBLEM["stations"]}
    assert loop.suggest({**closed, "devices": {"thin": {"idle": True}}}).decision["cam"]["target"] == "local"
    with pytest.raises(Unavailable, match="No known decision fits"):
        loop.suggest(closed)


def test_a_fallback_follows_a_changed_problem(loop, client, proxy, deployment_id):
    loop.suggest()
    client.change_problem(deployment_id, {**PROBLEM, "devices": [{"id": "new", **KNOBS}]})
    loop.suggest({"devices": {"new": {"idle": True}}})
    proxy.always["/suggest"] = 503
    assert loop.suggest().decision == {"new": {"target": "local", **PEAKS}}


def test_before_any_answer_only_the_caller_s_fallback_can_serve(loop, client, proxy, deployment_id):
    proxy.always["/suggest"] = 503
    with pytest.raises(Unavailable):
        loop.suggest()
    standby = {"cam": {"target": "local", **PEAKS}, "thin": {"target": "north", **PEAKS}}
    with ControlLoop(client, deployment_id, deadline_s=PATIENT, fallback=standby) as prepared:
        assert prepared.suggest().decision == standby
        with pytest.raises(Unavailable):
            prepared.suggest({"unavailable": ["north"]})


def test_a_routing_fallback_keeps_to_the_slot_s_limits(client, proxy, deployment_id):
    proxy.always["/suggest"] = 503
    with ControlLoop(client, deployment_id, deadline_s=PATIENT, fallback={"up": 48.0, "serve": 47.0}) as loop:
        assert loop.suggest({"limits": {"up": 40, "serve": 50}}).decision == {"up": 40, "serve": 47}


def test_a_fallback_keeps_to_capacities_and_to_the_knobs_that_a_device_has(client, proxy, deployment_id):
    devices = [{"id": name, "targets": PROBLEM["stations"]} for name in ("one", "two")]
    client.create(cell := f"{deployment_id}-2", {**PROBLEM, "devices": devices, "capacity": {"north": 1, "south": 0}})
    with ControlLoop(client, cell, deadline_s=120) as loop:
        loop.suggest({"unavailable": ["north"]})
        proxy.always["/suggest"] = 503
        moved = loop.suggest({"unavailable": ["east"], "devices": {"one": {"idle": True}}})
        assert moved.decision == {"two": {"target": "north"}}
        with pytest.raises(Unavailable, match="No known decision fits"):
            loop.suggest({"unavailable": ["east"]})


def test_a_task_s_fallback_is_never_an_unavailable_target(client, proxy, deployment_id):
    client.create(tasks := f"{deployment_id}-tasks", {"kind": "tasks", "targets": ["a", "b"]}, "round-robin")
    with ControlLoop(client, tasks, deadline_s=PATIENT, fallback={"target": "b", "knobs": {}}) as loop:
        loop.suggest()
        proxy.always["/suggest"] = 503
        assert [loop.suggest({"unavailable": closed}).decision["target"] for closed in ([], ["a"])] == ["a", "b"]
        with pytest.raises(Unavailable, match="No known decision fits"):
            loop.suggest({"unavailable": ["a", "b"]})


def test_the_async_loop(client, proxy, deployment_id):
    async def run():
        async with AsyncClient(proxy.url) as remote, AsyncControlLoop(remote, deployment_id) as loop:
            step = await loop.suggest(deadline_s=PATIENT)
            proxy.always.update({"/suggest": "trickle", "/observe": 503})
            assert (await loop.suggest(deadline_s=BRIEF)).fallback
            assert await loop.observe(step, cost=7) == "queued"
            proxy.always.clear()
            assert await loop.flush(PATIENT)

    asyncio.run(run())
    assert costs(client, deployment_id)[0] == 7
