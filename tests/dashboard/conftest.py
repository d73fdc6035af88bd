"""A browser, and a way into a server's store."""

from contextlib import closing

import pytest

from mecbo_api._deployments.service import Service
from mecbo_api._store.opening import open_database
from support.browser import Tab, chromium
from support.server import fork_server  # noqa: F401 (a fixture)


# Not for the session: while Playwright runs, other tests could not start an event loop.
@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def open_tab(browser):
    tabs = []

    def start(url, **options):
        tabs.append(Tab(browser, url, **options))
        return tabs[-1]

    yield start
    for tab in tabs:
        tab.context.close()
    for tab in tabs:
        tab.check()


@pytest.fixture(scope="module")
def shared_tab(browser, server):
    tab = Tab(browser, server.url)
    with closing(tab.context):
        yield tab


@pytest.fixture
def tab(shared_tab):
    """One page on the shared server for a whole module, since loading Plotly takes a second."""
    shared_tab.page.set_viewport_size({"width": 1280, "height": 900})
    yield shared_tab
    shared_tab.check()


@pytest.fixture(scope="module")
def service(server):
    """A second replica of the shared server, in this process."""
    with Service(open_database(server.db)) as replica:
        yield replica
