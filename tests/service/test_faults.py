"""Real servers that are killed, starved of disk, cut off from their database, or kept waiting."""

import hashlib
import io
import itertools
import json
import os
import resource
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import httpx
import psycopg
import pytest
from sqlalchemy import make_url

from mecbo_api import Client
from mecbo_api._deployments.exports import last_line
from mecbo_api._http.placement import is_long
from support.calls import assert_problem, cost_of, offloading, play, whole_history
from support.server import wait_until

WAITS = 668
# One whose slots are served in threads, and one whose slots are served on the event loop.
CONTROLLERS = ("witness", "mab")


def create(http, id="d", **options):
    body = {"id": id, "problem": offloading(), "controller": {"kind": "witness", **options}}
    http.post("/deployments", json=body).raise_for_status()


def is_listening(url):
    try:
        socket.create_connection(("127.0.0.1", httpx.URL(url).port), timeout=60).close()
    except ConnectionError:
        return False
    return True


def test_repeated_kills_under_32_clients_lose_nothing(serve, db_url, open_service, unbroken):
    """Half of the clients share four deployments. Each of the rest must see the decisions of an unbroken run."""
    ids = [f"own-{n}" for n in range(16)] + [f"shared-{n % 4}" for n in range(16)]
    store = open_service(db_url)
    for n, id in enumerate(ids):
        store.create(id, offloading(), CONTROLLERS[n % 2])
    server, stop, acknowledged = serve(db=db_url), threading.Event(), [[] for _ in ids]

    def insist(method, path, body=None):
        """Not with httpx, whose 32 threads would use more of the machine than the server does."""
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            with closing(HTTPConnection(server.url.removeprefix("http://"), timeout=120)) as connection:
                try:
                    connection.request(method, path, body and json.dumps(body))
                    status, answer = (response := connection.getresponse()).status, response.read()
                except (ConnectionError, HTTPException):
                    time.sleep(0.1)
                    continue
            assert status == 200, answer
            return json.loads(answer)
        raise TimeoutError

    def client(n):
        for call in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            answer = insist("POST", "/suggest", {"deployment": ids[n], "request_id": f"{n}-{call}"})
            cost = cost_of(answer["decision"], answer["slot"])
            insist("POST", "/observe", {"deployment": ids[n], "suggestion": answer["suggestion"], "cost": cost})
            acknowledged[n].append((answer["slot"], answer["decision"], cost))

    def dashboard():
        while not stop.wait(0.05):
            for path in ("/deployments", "/deployments/shared-0", "/deployments/shared-1/history"):
                insist("GET", path)

    with ThreadPoolExecutor(33) as threads:
        running = [threads.submit(dashboard), *(threads.submit(client, n) for n in range(32))]
        try:
            for kills_left in (3, 2, 1, 0):
                goal = sum(map(len, acknowledged)) + 100
                wait_until(lambda goal=goal: sum(map(len, acknowledged)) >= goal or any(f.done() for f in running), 120)
                if kills_left:
                    server.process.kill()
                    server = serve(db=db_url)
        finally:
            stop.set()
        for each in running:
            each.result()

    for id in set(ids):
        told = sorted(
            (slot for n, slots in enumerate(acknowledged) if ids[n] == id for slot in slots), key=lambda s: s[0]
        )
        assert [(item["slot"], item["decision"], item["cost"]) for item in whole_history(store, id)] == told
        assert [slot for slot, _, _ in told] == list(range(len(told)))
    for first, controller in enumerate(CONTROLLERS):
        unbroken.create(controller, offloading(), controller)
        expected = play(unbroken, controller, max(map(len, acknowledged[first:16:2])))
        for slots in acknowledged[first:16:2]:
            assert [decision for _, decision, _ in slots] == expected[: len(slots)]


def assert_outage_leaves_no_trace(server, http, unbroken, begin, end):
    with Client(server.url, retries=0) as client:
        left_open = {}
        for id in CONTROLLERS:
            for each in (client, unbroken):
                each.create(id, offloading(), id)
            assert play(client, id, 3) == play(unbroken, id, 3)
            left_open[id] = client.suggest(id)["suggestion"], unbroken.suggest(id)["suggestion"]
        begin()
        for id, (ours, _) in left_open.items():
            refused = http.post("/observe", json={"deployment": id, "suggestion": ours, "cost": 99})
            assert_problem(refused, 503, "store")
            assert refused.headers["retry-after"]
            assert_problem(http.post("/suggest", json={"deployment": id}), 503)
        assert_problem(http.post("/deployments", json={"id": "e", "problem": offloading()}), 503)
        assert http.get("/healthz").status_code == 200
        end()
        assert http.get("/readyz").status_code == 200
        for id, (ours, theirs) in left_open.items():
            client.observe(id, ours, cost=1)
            unbroken.observe(id, theirs, cost=1)
            assert client.get(id)["learned"] == unbroken.get(id)["learned"]
            assert play(client, id, 3) == play(unbroken, id, 3)


def test_an_answer_leaves_in_one_piece_so_no_kill_can_part_its_head_from_its_body(server, http, deployment_id):
    http.post("/deployments", json={"id": deployment_id, "problem": offloading(), "controller": {"kind": "mab"}})
    body = json.dumps({"deployment": deployment_id})
    head = f"POST /suggest HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
    with socket.create_connection(("127.0.0.1", httpx.URL(server.url).port), timeout=60) as connection:
        for slot in range(200):
            connection.sendall(f"{head}\r\n\r\n{body}".encode())
            assert json.loads(connection.recv(2**16).partition(b"\r\n\r\n")[2])["slot"] == slot


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to limit a running process's file size")
def test_a_full_disk(serve, connect, unbroken):
    server = serve()
    http = connect(server.url)
    usual = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)

    def free_space():
        assert_problem(http.get("/readyz"), 503)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, usual)

    def fill_disk():
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1, usual[1]))

    assert_outage_leaves_no_trace(server, http, unbroken, fill_disk, free_space)


def test_a_database_that_is_down(serve, connect, unbroken, postgres, postgres_url):
    server, name = serve(db=postgres_url), make_url(postgres_url).database
    http = connect(server.url)
    with psycopg.connect(postgres, autocommit=True) as admin:

        def cut_off():
            admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
            admin.execute("SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = %s", [name])

        def let_in():
            assert_problem(http.get("/readyz"), 503)
            admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")

        assert_outage_leaves_no_trace(server, http, unbroken, cut_off, let_in)
        for id in CONTROLLERS:  # a restart between calls goes unnoticed
            cut_off()
            admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
            assert http.post("/suggest", json={"deployment": id}).status_code == 200


def begin_slow_call(threads, http, id, gate):
    create(http, id, gate=str(gate))
    suggestion = http.post("/suggest", json={"deployment": id}).json()["suggestion"]
    call = threads.submit(http.post, "/observe", json={"deployment": id, "suggestion": suggestion, "cost": WAITS})
    wait_until((gate / "waiting").exists)
    return call


def test_a_slow_deployment_and_its_queue_hold_up_no_other(api, witness_server, deployment_id, tmp_path):
    request = f"GET /deployments/{deployment_id} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
    with ThreadPoolExecutor(1) as threads, Client(witness_server.url, retries=0) as client:
        try:
            slow = begin_slow_call(threads, api, deployment_id, tmp_path)
            queued = [socket.create_connection(("127.0.0.1", api.base_url.port), timeout=60) for _ in range(300)]
            for connection in queued:  # more than the server has threads
                connection.sendall(request)
            create(api, f"{deployment_id}-other")
            play(client, f"{deployment_id}-other", 5)
            assert len(whole_history(client, deployment_id)) == 1
            assert not slow.done()
        finally:
            (tmp_path / "open").touch()
        assert slow.result().status_code == 200
    for connection in queued:
        with connection:
            assert connection.recv(20).startswith(b"HTTP/1.1 200")


@pytest.mark.parametrize("workers", ["1", "2"])
def test_sigterm_finishes_the_calls_in_flight(serve, connect, open_service, sqlite_url, tmp_path, workers):
    server = serve("--workers", workers, db=sqlite_url)
    with ThreadPoolExecutor(1) as threads:
        try:
            slow = begin_slow_call(threads, connect(server.url), "d", tmp_path)
            server.process.terminate()
            wait_until(lambda: "Waiting for connections to close" in server.log.read_text())
        finally:
            (tmp_path / "open").touch()
        assert slow.result().status_code == 200
    assert server.process.wait(60) == 0
    assert open_service(sqlite_url).get("d")["observations"] == 1


def waiting_log(slots):
    """Its last slot waits at the witness's gate."""
    rows = (f"{slot},a,north,0.05,5e8,{WAITS if slot == slots - 1 else 1 + slot / 1e4}\n" for slot in range(slots))
    return ("slot,device,target,power_w,cpu_hz,cost\n" + "".join(rows)).encode()


@pytest.mark.parametrize("slots", [3, 2_500], ids=["in a thread", "in a process of its own"])
def test_a_log_that_outlasts_a_shutdown_is_refused_and_the_exit_does_not_wait(
    serve, connect, open_service, sqlite_url, tmp_path, slots
):
    server = serve("--shutdown-s", "1", db=sqlite_url)
    http, log = connect(server.url), waiting_log(slots)
    assert is_long(log) == (slots > 3)
    create(http, gate=str(tmp_path))
    with ThreadPoolExecutor(1) as threads:
        try:
            call = threads.submit(http.post, "/deployments/d/logs", content=log)
            wait_until((tmp_path / "waiting").exists, 120)
            server.process.terminate()
            assert_problem(call.result(), 503, "stopped", "again")
            assert server.process.wait(60) == 0
        finally:
            (tmp_path / "open").touch()
    assert open_service(sqlite_url).learn_log("d", log)["learned"] == slots


def test_a_long_log_is_learned_and_refused_as_a_short_one_is(api, deployment_id, unbroken):
    log = waiting_log(2_501).rpartition(b"2500,")[0]
    create(api, deployment_id)
    unbroken.create(deployment_id, offloading(), "witness")
    path = f"/deployments/{deployment_id}"
    assert_problem(api.post(f"{path}/logs", content=log + b"2500,a,north,0.05,5e8,dear\n"), 422, "2502")
    assert api.post(f"{path}/logs", content=log).json() == unbroken.learn_log(deployment_id, log)
    assert api.get(path).json()["learned"] == unbroken.get(deployment_id)["learned"]


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="finds a process's children in /proc")
def test_a_large_deployment_lives_in_a_helper_process_that_may_die(serve, connect, unbroken):
    server, large = serve(), offloading([f"device-{n}" for n in range(1_000)])

    def helpers():
        found = []
        for listing in Path(f"/proc/{server.process.pid}/task").glob("*/children"):
            with suppress(OSError):  # a thread has ended meanwhile
                found += map(int, listing.read_text().split())
        return found

    with Client(server.url) as client:
        for each in (client, unbroken):
            each.create("d", offloading(), "witness")
        assert play(client, "d", 1) == play(unbroken, "d", 1)
        assert helpers() == []
        for each in (client, unbroken):
            each.change_problem("d", large)
        assert play(client, "d", 2) == play(unbroken, "d", 2)
        [helper] = helpers()
        os.kill(helper, signal.SIGKILL)
        assert play(client, "d", 2) == play(unbroken, "d", 2)
    http = connect(server.url)
    assert_problem(http.post("/suggest", json={"deployment": "d", "context": {"devices": {"z": {}}}}), 422, "'z'")
    assert 'mecbo_suggestions_total{kind="offloading"} 5.0' in http.get("/metrics").text
    [helper] = helpers()
    server.process.kill()
    wait_until(lambda: not Path(f"/proc/{helper}/fd/2").exists())


def test_a_large_deployment_is_imported_and_exported_by_helpers(serve, connect, unbroken):
    unbroken.create("d", offloading([f"device-{n}" for n in range(1_000)]), "witness")
    play(unbroken, "d", 2)
    unbroken.export("d", file := io.BytesIO())
    broken = ("replay._from_snapshot", "service.export_deployment", "service.import_deployment")
    server = serve(patches={f"mecbo_api._deployments.{name}": None for name in broken})  # but whole in a helper
    with Client(server.url) as client:
        assert client.import_(file.getvalue()) == unbroken.get("d")
        assert client.export("d") == file.getvalue()
        assert play(client, "d", 1) == play(unbroken, "d", 1)
    lines = file.getvalue().replace(b'"observations":2', b'"observations":1').splitlines(keepends=True)
    forged = (body := b"".join(lines[:-1])) + last_line(hashlib.sha256(body).hexdigest())
    assert_problem(connect(server.url).post("/deployments/import?id=copy", content=forged), 422, "miscounts")


def test_a_suggest_whose_caller_has_gone_uses_no_slot(api, witness_server, deployment_id, tmp_path):
    body, request_id = json.dumps({"deployment": deployment_id}), f"{deployment_id}-gone"
    head = f"POST /suggest HTTP/1.1\r\nHost: localhost\r\nX-Request-ID: {request_id}\r\nContent-Length: {len(body)}"
    with ThreadPoolExecutor(1) as threads:
        try:
            slow = begin_slow_call(threads, api, deployment_id, tmp_path)
            with socket.create_connection(("127.0.0.1", api.base_url.port), timeout=60) as impatient:
                impatient.sendall(f"{head}\r\n\r\n{body}".encode())
                for _ in range(3):  # turns of the server's loop, in which it reads the call
                    api.get("/healthz")
                impatient.shutdown(socket.SHUT_WR)
                assert impatient.recv(1) == b""
            api.get("/healthz")
        finally:
            (tmp_path / "open").touch()
        assert slow.result().status_code == 200
    assert api.post("/suggest", content=body).json()["slot"] == 1
    wait_until(lambda: request_id in witness_server.log.read_text())
    assert [
        json.loads(line)["status"] for line in witness_server.log.read_text().splitlines() if request_id in line
    ] == [408]


def test_workers_share_their_metrics_and_end_with_their_parent(serve, tmp_path):
    server = serve("--workers", "2", env={"TMPDIR": str(tmp_path)})
    with httpx.Client(base_url=server.url, headers={"Connection": "close"}, timeout=120, trust_env=False) as http:
        create(http)
        slots = []

        def both_have_served():
            slots.append(http.post("/suggest", json={"deployment": "d"}).json()["slot"])
            return (
                len({json.loads(line)["pid"] for line in server.log.read_text().splitlines() if "/suggest" in line})
                == 2
            )

        with ThreadPoolExecutor(4) as threads:
            wait_until(lambda: any([*threads.map(lambda _: both_have_served(), range(4))]), 120)
        assert sorted(slots) == list(range(len(slots)))
        for _ in range(6):
            assert f'mecbo_suggestions_total{{kind="offloading"}} {len(slots)}.0' in http.get("/metrics").text
    server.process.kill()
    wait_until(lambda: not is_listening(server.url))
