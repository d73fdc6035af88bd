"""A new server in a browser: the key prompt, the first deployment, the API page, and losing the server."""

import csv
import os
import re
import subprocess
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import expect

from mecbo_api._deployments.keys import create_key, revoke_key
from mecbo_api._deployments.service import Service
from mecbo_api._http.dashboard.routes import router
from mecbo_api._store.opening import open_database
from support.calls import offloading, play
from support.server import forked_server, free_port, wait_until

ADMIN = "an-admin-key-for-tests"
UNAUTHENTICATED, FORBIDDEN = "status of 401", "status of 403"


@pytest.fixture(scope="module")
def locked_server():
    with forked_server(env={"MECBO_API_KEY": ADMIN}) as running:
        yield running


@pytest.fixture
def locked(locked_server):
    """The service behind a server that needs a key. It starts each test empty."""
    with Service(open_database(locked_server.db)) as service:
        yield service
        for item in service.list()["items"]:
            service.delete(item["id"])


def enter(page, key):
    expect(page.get_by_label("API key")).to_be_focused()
    page.get_by_label("API key").fill(key)
    page.keyboard.press("Enter")


def follow_first_steps(page, **env):
    """Pastes the commands into a shell, and waits for the page to show their result."""
    expect(page.get_by_role("heading", name="No deployments yet")).to_be_visible()
    pasted = "\n".join(page.locator(".command pre").all_inner_texts())
    assert ADMIN not in pasted
    subprocess.run(["sh", "-e"], input=pasted, text=True, check=True, env={"PATH": os.environ["PATH"], **env})
    expect(page.get_by_role("row").filter(has_text="my-first-cell")).to_contain_text("1.31")
    expect(page.locator(".command")).to_have_count(0)


def test_the_first_steps_work_and_the_page_outlasts_a_restart(open_tab, fork_server, sqlite_url):
    port = free_port()
    server = fork_server(db=sqlite_url, port=port)
    tab = open_tab(server.url)
    page = tab.open()
    follow_first_steps(page)
    tab.check()

    server.process.kill()
    expect(page.get_by_text("The server does not answer.")).to_be_visible()
    expect(page.get_by_role("link", name="my-first-cell")).to_be_visible()
    fork_server(db=sqlite_url, port=port)
    expect(page.get_by_role("button", name="Live")).to_be_visible()
    expect(page.get_by_text("The server does not answer.")).to_have_count(0)
    tab.check("net::ERR_")


def test_the_first_steps_work_with_a_key(open_tab, locked_server, locked):
    tab = open_tab(locked_server.url)
    page = tab.open()
    for wrong in ("not-the-key", "ключ"):
        enter(page, wrong)
        expect(page.get_by_role("alert")).to_have_text("That key is unknown or revoked.")
    enter(page, f" {ADMIN} ")
    follow_first_steps(page, MECBO_API_KEY=ADMIN)
    page.get_by_role("button", name="Forget the key").click()
    expect(page.get_by_label("API key")).to_be_visible()
    assert page.evaluate("sessionStorage.length + localStorage.length + document.cookie.length") == 0
    tab.check(UNAUTHENTICATED)


def test_a_limited_key_sees_and_downloads_only_its_own(open_tab, locked_server, locked):
    for id in ("mine", "theirs"):
        locked.create(id, offloading(), "random")
        play(locked, id, 4)
    key = create_key(locked.database, "viewer", read_only=True, deployments=["mine"])
    paths, keyed = [route.path.format(id="theirs") for route in router.routes], {"Authorization": f"Bearer {key}"}
    with httpx.Client(base_url=locked_server.url, timeout=120, trust_env=False) as http:
        wait_until(lambda: http.get("/readyz", headers=keyed).is_success)
        assert [http.get(path).status_code for path in paths] == [401] * 4
        assert [http.get(path, headers=keyed).status_code for path in paths] == [200, 403, 403, 403]

    tab = open_tab(locked_server.url)
    page = tab.open("/deployments/mine?first=1")
    enter(page, key)
    with page.expect_download() as download:
        page.get_by_role("button", name="History CSV").click()
    rows = csv.DictReader(Path(download.value.path()).read_text("utf-8-sig").splitlines())
    assert (download.value.suggested_filename, [row["slot"] for row in rows]) == ("mine-slots.csv", ["1", "2", "3"])
    assert page.get_by_role("button", name=re.compile("Drain|Pin|Pause")).count() == 0

    expect(tab.open("/deployments/theirs").get_by_role("heading", name="Not allowed")).to_be_visible()
    tab.open().reload()
    expect(page.get_by_role("rowheader")).to_have_text(["mine"])
    revoke_key(locked.database, "viewer")
    expect(page.get_by_role("alert")).to_have_text("That key is unknown or revoked.")
    expect(page.get_by_role("rowheader")).to_have_count(0)
    assert [address for address in (*tab.requests, page.url) if key[-20:] in address] == []
    tab.check(UNAUTHENTICATED, FORBIDDEN)


def test_the_api_page_makes_a_call_with_no_internet(open_tab, server):
    page = open_tab(server.url).page
    page.goto(f"{server.url}/docs")
    page.locator(".opblock-summary-control", has_text="/healthz").click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text('"status": "ok"')
