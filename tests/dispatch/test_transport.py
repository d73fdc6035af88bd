"""The httpx transports, against real back ends. The first of the URLs is always tried first."""

import asyncio

import httpx
import pytest

from mecbo import Learner
from mecbo_api import AsyncDispatcher, AsyncDispatchTransport, Dispatcher, DispatchTransport
from support.dispatching import PAUSE_S, Arrival
from support.server import wait_until


@pytest.fixture
def connect(make):
    def connect(servers, **options):
        urls = [each.url for each in servers]
        dispatcher = make.dispatcher(Learner({"kind": "tasks", "targets": urls}, "round-robin"))
        return make.client(urls, dispatcher, base_url=urls[0], **options)

    return connect


def test_an_existing_client_learns_to_avoid_a_failing_back_end(make, backends):
    bad, good = backends(503, None)
    with make.client([bad.url, good.url], base_url=bad.url) as client:
        assert [client.get("/detect").text for _ in range(30)] == ["done"] * 30
    assert len(good.seen) == 30
    assert 1 <= len(bad.seen) <= 12  # mostly 2 or 3, but real delays on a busy machine bring more retries


def test_the_service_hears_the_size_the_context_and_the_outcome(make, backends, server, http, deployment_id):
    urls = {"gpu": backends(None)[0].url}
    dispatcher = make.dispatcher(["gpu"], server=server.url, deployment=deployment_id, deadline_s=120)
    with make.client(urls, dispatcher, base_url=urls["gpu"]) as client:
        response = client.post("/", content=b"12345", extensions={"mecbo": {"device": "cam-1"}})
    [item] = http.get(f"/deployments/{deployment_id}/history").json()["items"]
    assert (item["context"]["size"], item["context"]["device"]) == (5, "cam-1")
    assert (item["feedback"]["outcome"], response.extensions["mecbo"].target) == ("ok", "gpu")


def test_a_request_keeps_all_but_its_base_url(make, backends):
    one, two, alias = backends(None, None, "refuse")
    urls = {"one": f"{one.url}/v1/", "two": two.url}
    dispatcher = make.dispatcher(Learner({"kind": "tasks", "targets": list(urls)}, "round-robin"))
    with make.client(urls, dispatcher, base_url=f"{alias.url}/api", alias=f"{alias.url}/api") as client:
        client.post("/a%2Fb?x=1", content=b"frame")
        client.get(f"{one.url}/v1?y=2", headers={"Host": "own"})
        passed = client.get(f"{one.url}/v10")
    host = one.url.removeprefix("http://")
    assert one.seen == [Arrival("POST", "/v1/a%2Fb?x=1", host, b"frame"), Arrival("GET", "/v10", host, b"")]
    assert two.seen == [Arrival("GET", "/?y=2", "own", b"")]
    assert "mecbo" not in passed.extensions


@pytest.mark.parametrize("fault", [429, 500, 503, "hang up", "refuse"])
@pytest.mark.parametrize(("method", "options"), [("PUT", {}), ("POST", {"repeatable": ["post"]})])
def test_a_request_that_is_safe_to_repeat_goes_elsewhere(fault, method, options, connect, backends):
    _, good = servers = backends(fault, None)
    with connect(servers, **options) as client:
        assert client.request(method, "/", content=b"frame").status_code == 200
    assert [each.body for each in good.seen] == [b"frame"]


@pytest.mark.parametrize(("fault", "error"), [(503, httpx.HTTPStatusError), ("hang up", httpx.RemoteProtocolError)])
@pytest.mark.parametrize("streamed", [False, True], ids=["a POST", "a PUT from a stream"])
def test_any_other_that_may_have_arrived_does_not(fault, error, streamed, make, connect, backends):
    bad, good = servers = backends(fault, None)
    method, content = ("PUT", make.chunks(b"fr", b"ame")) if streamed else ("POST", b"frame")
    with connect(servers) as client, pytest.raises(error):
        client.request(method, "/", content=content, headers={"Content-Length": "5"}).raise_for_status()
    assert (len(bad.seen), good.seen) == (1, [])


def test_one_that_was_never_sent_does(make, connect, backends):
    _, good = servers = backends("refuse", None)
    with connect(servers) as client:
        client.post("/", content=make.chunks(b"fr", b"ame"), headers={"Content-Length": "5"})
    assert [each.body for each in good.seen] == [b"frame"]


def test_so_does_one_that_found_no_free_connection():
    def network(request):
        if request.url.host == "full":
            raise httpx.PoolTimeout("")
        return httpx.Response(200)

    urls = ["http://full", "http://free"]
    dispatcher = Dispatcher(Learner({"kind": "tasks", "targets": urls}, "round-robin"))
    with httpx.Client(transport=DispatchTransport(urls, dispatcher, transport=httpx.MockTransport(network))) as client:
        assert client.post(urls[0]).extensions["mecbo"].target == urls[1]
    assert dispatcher.counts.tasks == 2


def test_a_timeout_is_retried_up_to_the_last_attempt(connect, backends):
    servers = backends("freeze", "freeze", "freeze")
    with connect(servers, attempts=2, timeout=httpx.Timeout(60, read=0.05)) as client, pytest.raises(httpx.ReadTimeout):
        client.get("/")
    wait_until(lambda: sum(len(each.seen) for each in servers) == 2)
    assert max(len(each.seen) for each in servers) == 1


@pytest.mark.parametrize(("status", "outcome", "tries"), [(404, "ok", 1), (503, "error", 2)])
def test_the_last_answer_is_returned_whole(status, outcome, tries, connect, backends):
    servers = backends(status, status)
    with connect(servers) as client:
        response = client.get("/")
    assert (response.status_code, response.text, response.extensions["mecbo"].outcome) == (status, "done", outcome)
    assert sum(len(each.seen) for each in servers) == tries


def test_a_streamed_answer_is_timed_to_its_end(connect, backends):
    with connect(backends("pause")) as client:
        response = client.send(client.build_request("GET", "/"), stream=True)
        task = response.extensions["mecbo"]
        assert task.outcome is None
        task.metrics["tokens"] = 2
        assert client.read(response) == b"done"
    assert (task.outcome, task.metrics["tokens"]) == ("ok", 2)
    assert task.metrics["delay_s"] >= PAUSE_S


def test_an_answer_that_breaks_off_is_an_error(connect, backends):
    with connect(backends("break off")) as client:
        response = client.send(client.build_request("GET", "/"), stream=True)
        with pytest.raises(httpx.RemoteProtocolError):
            client.read(response)
    assert response.extensions["mecbo"].outcome == "error"


def test_a_cancelled_request_is_not_repeated_or_left_in_flight(backends):
    servers = backends("freeze", "freeze")
    transport = AsyncDispatchTransport([each.url for each in servers])

    async def main():
        async with httpx.AsyncClient(transport=transport, timeout=60) as client:
            request = asyncio.create_task(client.get(servers[0].url))
            await asyncio.to_thread(wait_until, lambda: any(each.seen for each in servers))
            request.cancel()
            with pytest.raises(asyncio.CancelledError):
                await request

    asyncio.run(main())
    assert transport.dispatcher.counts.tasks == 1
    assert [each["in_flight"] for each in transport.dispatcher.learner.status()["targets"].values()] == [0, 0]


@pytest.mark.parametrize(
    ("urls", "options", "error", "cause"),
    [
        ("http://127.0.0.1:1", {}, TypeError, "list"),
        (["127.0.0.1:1"], {}, ValueError, "must look like"),
        (["http://me:secret@127.0.0.1:1"], {}, ValueError, "no user or password"),
        (["http://127.0.0.1:1"], {"attempts": 0}, ValueError, "attempts"),
        (["http://127.0.0.1:1"], {"dispatcher": Dispatcher}, ValueError, "target 'other'"),
        (["http://127.0.0.1:1"], {"dispatcher": AsyncDispatcher}, TypeError, "takes a Dispatcher"),
    ],
)
def test_bad_arguments_are_named(urls, options, error, cause):
    if "dispatcher" in options:
        options = {"dispatcher": options["dispatcher"](["other"])}
    with pytest.raises(error, match=cause):
        DispatchTransport(urls, **options)
