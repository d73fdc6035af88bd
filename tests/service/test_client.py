"""The client's calls, against a real server."""

import asyncio
import gc
import inspect
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mecbo_api import ApiError, AsyncClient, Client, Unavailable, _answers
from mecbo_api._deployments.service import Service
from support.proxy import faulty_proxy
from support.server import free_port

DEVICE = {"id": "cam", "power_w": {"max": 0.1}, "cpu_hz": {"max": 1e8}}
PROBLEM = {"kind": "offloading", "stations": ["north"], "devices": [DEVICE]}


@pytest.fixture
def client(server, deployment_id):
    with Client(server.url) as connected:
        connected.create(deployment_id, PROBLEM, "random", seed=np.int64(3))
        yield connected


@pytest.fixture
def proxy(http):
    with faulty_proxy(http) as running:
        yield running


def has_shape(answer, shape):
    return shape.__required_keys__ <= answer.keys()


def test_every_call(client, deployment_id):
    context = {"devices": {"cam": {"bits": np.int64(8), "idle": np.False_}}, "unavailable": np.array(["north"])}
    answer = client.suggest(deployment_id, context, slot=np.int32(4))
    assert has_shape(answer, _answers.Suggestion)
    assert (answer["slot"], answer["decision"]["cam"]["target"]) == (4, "local")
    assert has_shape(client.observe(deployment_id, answer["suggestion"], cost=np.float32(1.5)), _answers.Receipt)
    client.observe(deployment_id, client.suggest(deployment_id)["suggestion"], failed=True)

    page = client.history(deployment_id, limit=1)
    assert has_shape(page["items"][0], _answers.HistoryItem)
    assert page["items"][0]["cost"] == 1.5
    assert client.history(deployment_id, after=page["next"])["items"][0]["status"] == "failed"

    log = "slot;device;target;power_w;cpu_hz;cost\n0;cam;north;0,05;;2\n".encode("utf-16")
    assert [client.learn_log(deployment_id, log)["learned"] for _ in range(2)] == [1, 0]
    changed = client.change_problem(deployment_id, {**PROBLEM, "stations": ("south",)})
    assert has_shape(changed, _answers.Deployment)
    assert client.get(deployment_id)["problem"]["stations"] == ["south"]

    copy = client.import_(client.export(deployment_id), f"{deployment_id}:copy")
    assert (copy["seed"], copy["observations"]) == (3, 2)
    client.delete(deployment_id)
    assert [item["id"] for item in client.list(deployment_id)["items"]] == [copy["id"]]


def test_the_client_can_stand_in_for_the_service():
    def parameters(owner, name):
        return [(each.name, each.default) for each in inspect.signature(getattr(owner, name)).parameters.values()]

    for name in ("create", "get", "delete", "suggest", "history", "change_problem", "learn_log"):
        assert parameters(Client, name) == parameters(Service, name)


def test_a_refusal_carries_status_and_detail(client, deployment_id):
    suggestion = client.suggest(deployment_id)["suggestion"]
    with pytest.raises(ApiError, match="cost") as refusal:
        client.observe(deployment_id, suggestion, cost=np.nan)
    assert refusal.value.status == 422
    assert refusal.value.detail.startswith("cost")
    for unknown in ("absent", "", "..", f"{deployment_id}/history", f"{deployment_id}?"):
        with pytest.raises(ApiError) as refusal:
            client.get(unknown)
        assert refusal.value.status == 404


@pytest.mark.parametrize(
    "arguments",
    [{"url": "localhost:8000"}, {"url": "http://me:secret@localhost"}, {"api_key": "a\nsecret"}, {"deadline_s": 0}],
)
def test_bad_settings_are_refused_without_showing_secrets(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))}|API key") as refusal:
        Client(**{"url": "http://localhost", **arguments})
    assert "secret" not in str(refusal.value)


def test_the_key_comes_from_the_environment_unless_given(fork_server, monkeypatch):
    key = "a-long-enough-key-for-this-test"
    url = fork_server(env={"MECBO_API_KEY": key}).url
    monkeypatch.setenv("MECBO_API_KEY", key + "\n")
    monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{free_port()}")
    with Client(url) as known, Client(url, "another") as stranger:
        assert known.list()["items"] == []
        with pytest.raises(ApiError, match="HTTP 401"):
            stranger.list()


def test_a_retry_uses_no_second_slot(client, proxy, deployment_id):
    proxy.once["/suggest"].extend(["lose the answer", 503, "lose the answer"])
    with Client(proxy.url) as remote:
        assert remote.suggest(deployment_id)["slot"] == 0
    assert len(proxy.seen["/suggest"]) == 4
    assert client.get(deployment_id)["suggestions"] == 1


def test_a_lost_answer_fails_no_delete_and_repeats_no_import(client, proxy, deployment_id):
    exported = client.export(deployment_id)
    for route in (f"/deployments/{deployment_id}", "/deployments/import"):
        proxy.once[route].append("lose the answer")
    with Client(proxy.url) as remote:
        remote.delete(deployment_id)
        with pytest.raises(Unavailable):
            remote.import_(exported)
    assert client.get(deployment_id)["seed"] == 3


def test_an_import_is_not_repeated_after_a_503_which_may_have_stored_it(proxy):
    proxy.once["/deployments/import"].append(503)
    with Client(proxy.url) as remote, pytest.raises(Unavailable):
        remote.import_(b"an export")
    assert len(proxy.seen["/deployments/import"]) == 1


def test_retries_run_out(proxy):
    proxy.always["/deployments"] = 502
    with Client(proxy.url, retries=2) as remote, pytest.raises(Unavailable, match=r"Bad Gateway. \(HTTP 502\)"):
        remote.list()
    assert len(proxy.seen["/deployments"]) == 3


def test_the_deadline_ends_an_answer_that_never_does(proxy):
    proxy.always["/deployments"] = "trickle"
    with Client(proxy.url, deadline_s=0.3) as remote, pytest.raises(Unavailable, match=r"within 0\.3 s") as failure:
        remote.list()
    assert failure.value.status is None


def test_a_call_cancelled_at_any_moment_leaves_no_socket_open(server):
    async def cancel_at_every_step():
        async with AsyncClient(server.url) as remote:
            await remote.list(limit=1)
            before = len(os.listdir("/dev/fd"))
            for steps in [*range(30)] * 3:
                call = asyncio.create_task(remote.list(limit=1))
                for _ in range(steps):
                    await asyncio.sleep(0)
                call.cancel()
                await asyncio.wait([call])
            await remote.list(limit=1)
            gc.collect()
            await asyncio.sleep(0)
            assert len(os.listdir("/dev/fd")) <= before

    asyncio.run(cancel_at_every_step())


def test_threads_and_tasks_share_a_client(client, server, deployment_id):
    async def together():
        async with AsyncClient(server.url) as shared:
            answers = await asyncio.gather(*(shared.suggest(deployment_id) for _ in range(8)))
        return [*answers, client.suggest(deployment_id)]  # a blocking call inside an event loop, as in a notebook

    with ThreadPoolExecutor(4) as pool:
        answers = [*pool.map(client.suggest, [deployment_id] * 8), *asyncio.run(together())]
    assert sorted(answer["slot"] for answer in answers) == list(range(17))


def test_the_client_is_light_and_works_after_a_fork(server):
    program = f"""
import os, sys
from mecbo_api import Client
inherited = Client({server.url!r})
inherited.list(limit=1)
assert not {{"numpy", "fastapi", "sqlalchemy", "pydantic", "mecbo"}} & sys.modules.keys()
if os.fork():
    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
Client({server.url!r}).list(limit=1)
try:
    inherited.list()
except RuntimeError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120, check=True)
    assert "make a new Client" in done.stdout
