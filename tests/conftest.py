"""Fixtures that give a test a real server or a real database."""

import gc
import signal
import uuid
from contextlib import ExitStack

import httpx
import pytest

from mecbo_api._process import local_server
from support.server import empty_database, postgres_database, postgres_server


def pytest_configure():
    # A suite started in the background inherits an ignored SIGINT, and so would the commands that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # With torch and CVXPY loaded, frequent collections would walk a million objects that never die.
    gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def server():
    """One server with no key, shared by all tests: `.url`, `.db`, `.process` and `.log`. Use ids of your own."""
    with local_server() as running:
        yield running


@pytest.fixture(scope="session")
def http(server):
    with httpx.Client(base_url=server.url, timeout=120, trust_env=False) as client:
        yield client


@pytest.fixture
def deployment_id():
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def start_server():
    """Starts servers that the test may kill. It takes what `local_server` takes."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(local_server(*arguments, **options))


@pytest.fixture(scope="session")
def postgres():
    with postgres_server() as url:
        yield url


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path}/mecbo.db"


@pytest.fixture(scope="session")
def reused_database(postgres):
    with postgres_database(postgres) as url:
        yield url


@pytest.fixture
def postgres_url(postgres, reused_database):
    empty_database(postgres, reused_database)
    return reused_database


@pytest.fixture(params=["sqlite", "postgres"])
def db_url(request):
    """An empty database of each kind."""
    return request.getfixturevalue(f"{request.param}_url")
