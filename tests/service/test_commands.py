"""The command `mecbo`, against real servers."""

import json
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import httpx
import pytest

from mecbo_api import Client
from mecbo_api._cli import main
from support.calls import LOG, offloading, play, tasks, whole_history
from support.server import free_port, wait_until


@pytest.fixture
def mecbo(tmp_path, monkeypatch, capsys):
    """Returns what the command printed, or with `fails` its message."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False, **variables):
        env = {name: value for name, value in os.environ.items() if not name.startswith("MECBO_")} | variables
        with mock.patch.dict(os.environ, env, clear=True), pytest.raises(SystemExit) as ended:
            monkeypatch.setattr(sys, "argv", ["mecbo", *arguments])
            main()
        assert bool(ended.value.code) == fails, ended.value.code
        return ended.value.code if fails else capsys.readouterr().out

    return run


def test_the_version_is_the_one_that_the_server_states(mecbo, witness_server):
    stated = httpx.get(f"{witness_server.url}/openapi.json").json()["info"]["version"]
    assert mecbo("--version") == f"mecbo {stated}\n"


def test_an_operator_steers_a_deployment_and_asks_why(mecbo, witness_server, deployment_id):
    def remote(command, *arguments, **options):
        return mecbo(command, deployment_id, *arguments, MECBO_URL=witness_server.url, **options)

    with Client(witness_server.url) as client:
        client.create(deployment_id, tasks() | {"holdout": {"baseline": "random", "share": 0.1}})
        assert "[red]repairs" in remote("drain", "near", "--expires-in", "600", "--reason", "[red]repairs")
        assert "size=4" in remote("pin", "--device", "cam", "--target", "far", "--knob", "size=4")
        assert "baseline" in remote("pause")
        assert client.suggest(deployment_id, {"device": "cam"})["decision"] == {"target": "far", "knobs": {"size": 4}}
    why = remote("explain", "0").splitlines()
    assert "during a pause" in why[0]
    assert [line.split()[1::3] for line in why[2:]] == [["local", "pinned"], ["near", "drained"], ["far", "-"]]
    assert [each["action"] for each in json.loads(remote("controls", "--json"))] == ["drain", "pin", "pin", "pause"]
    assert "no possible decision" in remote("drain", "far", fails=True)
    assert "NAME=VALUE" in remote("pin", "--knob", "size", fails=True)
    remote("restore", "near")
    remote("unpin", "--device", "cam")
    assert remote("resume") == "No control is in force.\n"


def test_a_deployment_from_creation_to_deletion(mecbo, witness_server, tmp_path, deployment_id):
    def remote(*arguments, **options):
        return mecbo(*arguments, MECBO_URL=witness_server.url, **options)

    id, copy = deployment_id, f"{deployment_id}-copy"
    (tmp_path / "problem.json").write_text(json.dumps(offloading()), "utf-16")
    (tmp_path / "log.csv").write_bytes(LOG)
    remote("deployments", "create", "problem.json", "--id", id, "--controller", "witness", "--seed", "4")
    assert remote("logs", id, "log.csv") == "Learned 12 of 12 slots.\n"
    remote("export", id, "out.jsonl")
    remote("import", "out.jsonl", "--id", copy)
    remote("deployments", "delete", id, "--yes")
    assert "no deployment" in remote("export", id, "out.jsonl", fails=True)
    assert (tmp_path / "out.jsonl").read_text().startswith('{"format"')
    shown = json.loads(remote("deployments", "show", copy))
    assert (shown["seed"], shown["learned"]["count"]) == (4, 12)
    rows = remote("deployments", "list", "--search", id).splitlines()
    assert [row.split() for row in rows[1:]] == [[copy, "offloading", "witness", "0", "12", "-", "many"]]


def test_failures_are_one_sentence(mecbo, witness_server, tmp_path):
    assert "Is `mecbo serve` running?" in mecbo(
        "deployments", "list", "--url", f"http://127.0.0.1:{free_port()}", fails=True
    )
    assert "no database" in mecbo("backup", "copy.db", fails=True)
    assert list(tmp_path.iterdir()) == []
    assert "Cannot listen" in mecbo("serve", fails=True, MECBO_PORT=witness_server.url.rpartition(":")[2])


def test_keys_take_effect_on_a_running_server(mecbo, serve, connect, db_url):
    server = serve(db=db_url)
    http = connect(server.url)
    assert http.get("/deployments").status_code == 200
    key = mecbo("keys", "create", "[red]'; --", "--read-only", "--deployment", "d", "--db", db_url).strip()
    headers = {"Authorization": f"Bearer {key}"}
    assert [http.get("/deployments", headers=each).status_code for each in ({}, headers)] == [401, 200]
    listed = mecbo("keys", "list", MECBO_DB=db_url)
    assert all(words in listed for words in (key[:14], "[red]'; --", "read-only: d"))
    assert key not in listed
    mecbo("keys", "revoke", key[:14], MECBO_DB=db_url)
    assert [http.get("/deployments", headers=each).status_code for each in ({}, headers)] == [401, 401]


def test_a_backup_of_a_busy_store_is_of_one_moment(mecbo, witness_server, open_service, tmp_path, deployment_id):
    stop, decisions = threading.Event(), []
    with Client(witness_server.url) as client, ThreadPoolExecutor(1) as threads:
        client.create(deployment_id, offloading(), {"kind": "witness"})

        def keep_busy():
            while not stop.wait(0.01):
                decisions.extend(play(client, deployment_id, 1))

        busy = threads.submit(keep_busy)
        try:
            before = wait_until(lambda: len(decisions))
            mecbo("backup", "copy.db", "--db", witness_server.db)
        finally:
            stop.set()
        busy.result()
        decisions += play(client, deployment_id, 1)
    assert "never overwrites" in mecbo("backup", "copy.db", "--db", witness_server.db, fails=True)

    restored = open_service(f"sqlite:///{tmp_path}/copy.db")
    history = whole_history(restored, deployment_id)
    assert len(history) >= before
    assert [item["decision"] for item in history] == decisions[: len(history)]
    assert restored.get(deployment_id)["learned"]["count"] == sum(item["status"] == "observed" for item in history)
