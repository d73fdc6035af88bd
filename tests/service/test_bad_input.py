"""Bad input gets a problem that names the field and the cause, and changes nothing."""

import json
import socket

import pytest

from support.calls import LOG, assert_problem, offloading


@pytest.fixture
def call(api, deployment_id):
    """The start of an /observe body, for a suggestion that must still be open afterwards."""
    api.post("/deployments", json={"id": deployment_id, "problem": offloading(), "controller": {"kind": "witness"}})
    suggestion = api.post("/suggest", json={"deployment": deployment_id}).json()["suggestion"]
    before = api.get(f"/deployments/{deployment_id}").json()
    yield {"deployment": deployment_id, "suggestion": suggestion}
    assert api.get(f"/deployments/{deployment_id}").json() == before


def with_raw(fields, raw):
    return f"{json.dumps(fields)[:-1]}, {raw}}}"


def test_a_cost_that_is_no_finite_number(api, call):
    for cost in ("NaN", "Infinity", "-Infinity", "1e999", "1e200", "null", "true", '"1"', "[]", "9" * 400, "9" * 5000):
        assert_problem(api.post("/observe", content=with_raw(call, f'"cost": {cost}')), 422, "cost: must")


def test_bad_feedback(api, call):
    for raw, words in {
        '"cots": 1': "cots: is not a known field",
        '"self": 1, "cost": 1': "self: is not a known field",
        '"cost": 1, "cost": 2': "'cost' is repeated",
        '"failed": true, "cost": 1': "must be left out",
        '"failed": "yes"': "failed: must",
        '"failed": false': "cost: is required",
        '"cost": 1, "\\ud800": 1': "surrogate",
        '"cost": 1, "devices": {"\\u0000": {}}': "no device",
        '"cost": 1, "applied": {"a": {"target": "\\udfff"}}': "applied.a.target",
    }.items():
        assert_problem(api.post("/observe", content=with_raw(call, raw)), 422, words)
    for suggestion in ("0", "0-0", "9" * 100, "9" * 16 + "-a", "0" + call["suggestion"], "٣-a"):
        assert_problem(api.post("/observe", json=call | {"suggestion": suggestion, "cost": 1}), 404, "suggestion")


def test_a_bad_call_for_a_suggestion(api, call):
    for raw, words in {
        '"slot": 0': "slot: must be at least 1",
        '"slot": 1.5': "slot: must",
        f'"slot": {2**53}': "slot: must be at most",
        '"request_id": "\\u0000"': "request_id: must",
        '"request_id": "\\ud800"': "request_id",
        '"context": {"devices": {"ghost": {}}}': "no device 'ghost'",
        '"context": []': "context: must be an object",
        '"contxet": {}': "contxet",
    }.items():
        assert_problem(api.post("/suggest", content=with_raw({"deployment": call["deployment"]}, raw)), 422, words)


def test_bodies_that_are_not_one_json_object(api, call):
    routes = ["POST /suggest", "POST /observe", "POST /deployments", f"PUT /deployments/{call['deployment']}/problem"]
    for body, words in {
        b"": "not JSON",
        b"cost=1": "not JSON",
        b"{} {}": "not JSON",
        b'{"a": "\0"}': "not JSON",
        b'{"a": "\xff"}': "not UTF-8",
        b"\xff\xfe{": "not UTF-8",
        b"[]": "must be a JSON object",
        b"[" * 100_000: "nested",
        b'{"a":' * 33 + b"1" + b"}" * 33: "nested more than 32",
    }.items():
        for route in routes:
            assert_problem(api.request(*route.split(), content=body), 422, words)


def test_brackets_and_commas_in_names_count_towards_no_limit(api, deployment_id):
    problem = offloading(["[" * 60 + "]" * 60, '\\"' + "{" * 60])
    assert api.post("/deployments", json={"id": deployment_id, "problem": problem}).status_code == 201


def test_a_bad_definition(api, deployment_id):
    good = {"id": deployment_id, "problem": offloading()}
    for change, words in [
        *(({"id": id}, "id: ") for id in ("", "-a", "a/b", "a\n", "é", "a" * 129, "\ud800", 7)),
        *(({"seed": seed}, "seed: ") for seed in (-1, 2**63, 1.5, "1")),
        ({"problem": None}, "problem: must be an object"),
        ({"problem": offloading(["\0"])}, "problem.devices[0].id"),
        ({"problem": offloading(map(str, range(5001)))}, "problem.devices"),
        ({"controller": "random"}, "controller: must be an object"),
        ({"controller": {"kind": "nope"}}, "controller.kind"),
        ({"controller": {"kind": "random", "rho": 1}}, "controller.rho"),
        ({"controller": {"kind": "witness", "gate": "\ud800"}}, "controller"),
    ]:
        assert_problem(api.post("/deployments", content=json.dumps(good | change)), 422, words)
    assert_problem(api.get(f"/deployments/{deployment_id}"), 404, deployment_id)


def test_bad_paths_and_queries(api, call):
    base = f"/deployments/{call['deployment']}"
    for id in ("%00", "%ff", "%ed%a0%80", "a%0a", "x" * 5000):
        for route in ("GET ", "DELETE ", "GET /history", "GET /export", "POST /logs"):
            method, rest = route.split(" ")
            assert_problem(
                api.request(method, f"/deployments/{id}{rest}", content=LOG if method == "POST" else None), 404
            )
    for query in ("limit=0", "limit=1.5", "limit=%00", "after=x", "after=" + "9" * 25, "limt=1", "limit=1&limit=2"):
        assert_problem(api.get(f"{base}/history?{query}"), 422, query.partition("=")[0])
    assert_problem(api.get("/deployments?after=%00"), 422, "after")
    assert_problem(api.post("/deployments/import?id=%00"), 422, "id")
    assert_problem(api.get("/nowhere"), 404, "/nowhere")
    response = api.patch(base)
    assert_problem(response, 405, "PATCH")
    assert response.headers["allow"] == "GET, DELETE"


def test_bodies_past_the_limits(api, call):
    assert_problem(api.post("/suggest", content=b" " * (8 * 2**20 + 1)), 413, "8 MiB")
    assert_problem(api.post("/suggest", content=(b" " * 2**20 for _ in range(9))), 413, "8 MiB")
    assert_problem(api.post("/suggest", content=b'{"context": [' + b"[]," * 2_000_000 + b"[]]}"), 413, "values")
    assert_problem(api.post("/suggest", json=dict.fromkeys(range(70_000))), 413, "keys")


def test_a_declared_length_past_the_limit_is_refused_before_the_body_comes(api, call):
    for path in ("/suggest", f"/deployments/{call['deployment']}/logs", "/deployments/import"):
        with socket.create_connection((api.base_url.host, api.base_url.port), timeout=60) as connection:
            connection.sendall(f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {10**18}\r\n\r\n".encode())
            assert connection.recv(1000).startswith(b"HTTP/1.1 413")
