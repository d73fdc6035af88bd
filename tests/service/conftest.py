"""Services and servers that also host `witness`, the controller in support/plugin."""

import os
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import httpx
import pytest

from mecbo import hosting as _registry
from mecbo_api._deployments.service import Service
from mecbo_api._store.opening import open_database
from support.server import fork_server, forked_server  # noqa: F401 (a fixture)

PLUGIN = str(Path(__file__).parents[1] / "support" / "plugin")
PLUGIN_ENV = {"PYTHONPATH": os.pathsep.join(filter(None, (PLUGIN, os.environ.get("PYTHONPATH"))))}


@pytest.fixture
def witness(monkeypatch):
    monkeypatch.setattr(sys, "path", [PLUGIN, *sys.path])
    _registry._plugins.cache_clear()
    yield "witness"
    _registry._plugins.cache_clear()


@pytest.fixture
def open_service(witness):
    """Each call stands for another process on the database."""
    with ExitStack() as stack:
        yield lambda url, **options: stack.enter_context(Service(open_database(url), **options))


@pytest.fixture
def service(open_service, db_url):
    return open_service(db_url)


@pytest.fixture
def unbroken(witness):
    """A service to which nothing happens, to compare with."""
    with Service.in_memory() as service:
        yield service


@pytest.fixture
def serve(fork_server):  # noqa: F811
    return lambda *arguments, env=None, **options: fork_server(*arguments, env=PLUGIN_ENV | (env or {}), **options)


@pytest.fixture
def connect():
    with ExitStack() as stack:
        client = partial(httpx.Client, timeout=120, trust_env=False, verify=False)  # no certificates to load
        yield lambda url, **options: stack.enter_context(client(base_url=url, **options))


@pytest.fixture(scope="session")
def witness_server():
    with forked_server(env=PLUGIN_ENV) as running:
        yield running


@pytest.fixture(scope="session")
def api(witness_server):
    with httpx.Client(base_url=witness_server.url, timeout=120, trust_env=False) as client:
        yield client
