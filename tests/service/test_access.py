"""Keys, and the guards of a server that has none."""

from contextlib import closing

import pytest

from mecbo_api._deployments.keys import create_key
from mecbo_api._errors import CannotStart
from mecbo_api._store.opening import open_database
from support.calls import assert_problem, offloading
from support.server import forked_server

ADMIN = "an-admin-key-for-tests"


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    """A server, and its stored keys by name."""
    db = f"sqlite:///{tmp_path_factory.mktemp('locked')}/mecbo.db"
    with closing(open_database(db)) as database:
        keys = {
            "admin": create_key(database, "admin"),
            "reader": create_key(database, "reader", read_only=True),
            "mine": create_key(database, "mine", deployments=["mine"]),
        }
    with forked_server("--log-level", "debug", db=db, env={"MECBO_API_KEY": ADMIN}) as server:
        yield server, keys


@pytest.fixture
def client(locked, connect):
    client = connect(locked[0].url)
    for id in ("mine", "theirs"):
        client.post("/deployments", json={"id": id, "problem": offloading()}, headers=bearer(ADMIN)).raise_for_status()
    return client


def walk(client, id, headers):
    """Calls every operation in the schema, with a well-formed call about one deployment. Returns each status."""
    bodies = {
        "/suggest": {"deployment": id},
        "/observe": {"deployment": id, "suggestion": "0-0", "cost": 1},
        "/deployments": {"id": id, "problem": offloading()},
    }
    statuses = {}
    for path, operations in client.get("/openapi.json").json()["paths"].items():
        url = path.format(id=id, slot=0) + (f"?id={id}" if path.endswith("/import") else "")
        for method in map(str.upper, operations):
            body = None if method == "GET" else bodies.get(path, {})
            statuses[f"{method} {path}"] = client.request(method, url, json=body, headers=headers).status_code
    assert len(statuses) >= 14
    return statuses


def test_every_route_but_the_health_check_is_closed(client, locked):
    almost = locked[1]["admin"][:-1]
    for headers in ({}, bearer("wrong"), bearer(almost), {"Authorization": ADMIN}, {"Authorization": b"Bearer \xff"}):
        statuses = walk(client, "mine", headers)
        assert {call: status for call, status in statuses.items() if status != 401} == {"GET /healthz": 200}
    assert client.head("/healthz").status_code == 200
    response = client.get("/not/a/route")
    assert_problem(response, 401, "Bearer")
    assert response.headers["www-authenticate"] == "Bearer"


def test_an_admin_may_do_everything(client, locked):
    for key in (ADMIN, locked[1]["admin"]):
        assert not {401, 403} & set(walk(client, "theirs", bearer(key)).values())


def test_a_read_only_key_may_only_read(client, locked):
    client.post("/suggest", json={"deployment": "mine"}, headers=bearer(ADMIN)).raise_for_status()
    for call, status in walk(client, "mine", bearer(locked[1]["reader"])).items():
        assert status == (200 if call.startswith("GET") else 403), call


def test_a_limited_key_sees_only_its_deployments(client, locked):
    headers = bearer(locked[1]["mine"])
    listed = client.get("/deployments", headers=headers).json()
    assert ([item["id"] for item in listed["items"]], listed["total"]) == (["mine"], 1)
    for id in ("theirs", "unknown", "Mine"):
        allowed = {call for call, status in walk(client, id, headers).items() if status != 403}
        assert allowed == {"GET /healthz", "GET /readyz", "GET /deployments"}
    assert {call for call, status in walk(client, "mine", headers).items() if status == 403} == {"GET /metrics"}
    export = client.get("/deployments/theirs/export", headers=bearer(ADMIN)).content
    assert_problem(client.post("/deployments/import", content=export, headers=headers), 403)


def test_keys_are_neither_logged_nor_stored(client, locked, tmp_path_factory):
    server, keys = locked
    secrets = [ADMIN, *keys.values(), "a-mistyped-key"]
    for key in secrets:
        client.get("/deployments", params={"search": key}, headers=bearer(key))
    client.get("/healthz")
    files = [server.log, *tmp_path_factory.getbasetemp().glob("locked*/mecbo.db*")]
    written = b"".join(file.read_bytes() for file in files)
    assert keys["admin"][:14].encode() in written
    assert not [key for key in secrets if key.encode() in written]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:8000"}, 200),
        ({"Host": "[::1]:8000"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:1", "Sec-Fetch-Site": "same-origin"}, 200),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.example:8000"}, 403),
        ({"Host": "localhost:1@rebound.example"}, 403),
        ({"Origin": "http://page.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:2"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
def test_with_no_key_foreign_pages_are_refused(api, headers, status):
    assert api.get("/deployments", headers=headers).status_code == status


def test_with_a_key_any_host_name_is_served(client):
    assert client.get("/deployments", headers=bearer(ADMIN) | {"Host": "mecbo.example"}).status_code == 200


def test_with_no_key_the_server_stays_on_loopback(start_server):
    with pytest.raises(CannotStart, match="--allow-open"):
        start_server("--host", "0.0.0.0", env={"MECBO_API_KEY": ""})
