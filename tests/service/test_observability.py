"""Logs, metrics and what a server loads."""

import json
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mecbo.hosting import KINDS
from mecbo_api import Client
from support.calls import offloading, play_example
from support.server import wait_until


def test_each_call_is_one_json_line_with_its_request_id(api, witness_server, deployment_id):
    hostile = "/deployments/%0a%22%3Cscript%3E"
    assert api.get(hostile, headers={"X-Request-ID": deployment_id}).headers["x-request-id"] == deployment_id
    replaced = api.get("/nowhere", headers={"X-Request-ID": "<script>"})
    assert replaced.json()["request_id"] == replaced.headers["x-request-id"] != "<script>"
    wait_until(lambda: replaced.headers["x-request-id"] in witness_server.log.read_text())
    lines = [json.loads(line) for line in witness_server.log.read_text().splitlines()]
    [line] = [line for line in lines if line.get("request_id") == deployment_id]
    assert (line["method"], line["path"], line["status"]) == ("GET", '/deployments/\n"<script>', 404)


def test_callers_cannot_add_labels(api):
    def series_after_calls_about(name):
        api.post("/deployments", json={"id": name, "problem": offloading([name]), "controller": {"kind": "random"}})
        api.post("/suggest", json={"deployment": name})
        for path in (f"/deployments/{name}", f"/{name}", "/metrics"):
            api.get(path)
        api.request({"first": "PURGE", "second": "LINK"}[name], "/suggest")
        families = text_string_to_metric_families(api.get("/metrics").text)
        return {(sample.name, str(sample.labels)) for family in families for sample in family.samples}

    first = series_after_calls_about("first")
    assert ("mecbo_requests_total", str({"method": "GET", "route": "/deployments/{id}", "status": "200"})) in first
    assert series_after_calls_about("second") == first


def test_a_proxy_may_repeat_a_call_under_an_idempotency_key(api, deployment_id):
    api.post("/deployments", json={"id": deployment_id, "problem": offloading(), "controller": {"kind": "random"}})

    def slot(key, **fields):
        body = {"deployment": deployment_id, **fields}
        return api.post("/suggest", json=body, headers={"Idempotency-Key": key}).json()["slot"]

    assert [slot("a"), slot("a"), slot("b"), slot("c", request_id="r"), slot("d", request_id="r")] == [0, 0, 1, 2, 2]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="reads a process's libraries from /proc")
def test_a_server_loads_scipy_before_calls_can_race_to_and_never_torch(start_server, connect):
    server = start_server()
    libraries = Path(f"/proc/{server.process.pid}/maps")
    assert all(part in libraries.read_text() for part in ("scipy/linalg", "scipy/sparse", "scipy/fft"))
    assert connect(server.url).get("/openapi.json").status_code == 200
    with Client(server.url) as client:
        for name, kind in KINDS.items():
            client.create(name, kind.examples["problem"])
            play_example(client, name, name, 3)
    assert "libtorch" not in libraries.read_text()
