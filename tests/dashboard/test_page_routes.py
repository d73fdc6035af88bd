"""The routes of the pages, over HTTP."""

import pytest

from support.calls import assert_problem, offloading


@pytest.mark.parametrize("path", ["/", "/docs"])
def test_pages_allow_no_script_but_the_server_s_own(http, path):
    response = http.get(path)
    policy = dict(rule.split(" ", 1) for rule in response.headers["content-security-policy"].split("; "))
    assert (response.status_code, response.headers["content-type"]) == (200, "text/html; charset=utf-8")
    assert (policy["default-src"], policy["script-src"], policy["connect-src"]) == ("'none'", "'self'", "'self'")


def test_assets_are_compressed_and_sent_once(http):
    packed = http.get("/assets/app.js")
    plain = http.get("/assets/app.js", headers={"Accept-Encoding": "identity"})
    assert (packed.headers["content-encoding"], plain.headers.get("content-encoding")) == ("gzip", None)
    assert packed.content == plain.content != b""
    assert http.get("/assets/app.js", headers={"If-None-Match": packed.headers["etag"]}).status_code == 304
    assert http.get("/assets/dom.js", headers={"If-None-Match": packed.headers["etag"]}).status_code == 200


@pytest.mark.parametrize("name", ["missing.js", "..%2F_pages.py", "%2E%2E", "app.js%00", "index.html"])
def test_only_listed_assets_are_served(http, name):
    assert_problem(http.get(f"/assets/{name}"), 404)


def test_the_schema_leaves_the_pages_out(http):
    paths = http.get("/openapi.json").json()["paths"]
    assert [path for path in paths if path in ("/", "/docs") or path.startswith(("/_", "/assets"))] == []


def test_bad_calls_name_their_cause(http, deployment_id):
    http.post("/deployments", json={"id": deployment_id, "problem": offloading(), "controller": {"kind": "random"}})
    base = f"/_dashboard/deployments/{deployment_id}"
    for path, word in (
        ("/_dashboard/deployments?page=two", "page"),
        ("/_dashboard/deployments?show=some", "show"),
        (f"{base}/timeline?first=5&last=4", "first"),
        (f"{base}/timeline?last={10**25}", "last"),
        (f"{base}/timeline?latest=0", "latest"),
        (f"{base}/timeline?device={'d' * 129}", "device"),
        (f"{base}/timeline?key=secret", "key"),
        (f"{base}/history.csv?rows=%22%0D%0A", "rows"),
    ):
        assert_problem(http.get(path), 422, word)
    for id in ("unknown", "%00"):
        for part in ("", "/timeline", "/history.csv"):
            assert_problem(http.get(f"/_dashboard/deployments/{id}{part}"), 404)
