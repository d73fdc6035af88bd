from contextlib import ExitStack

import pytest
from anyio.from_thread import start_blocking_portal

from support.dispatching import Asyncio, Blocking, backend
from support.proxy import faulty_proxy
from support.server import fork_server  # noqa: F401 (a fixture)


@pytest.fixture(params=["blocking", "asyncio"])
def make(request):
    """Makes dispatchers and clients of either sort, which a test then uses alike."""
    if request.param == "blocking":
        yield Blocking()
    else:
        with start_blocking_portal() as portal:
            yield Asyncio(portal)


@pytest.fixture
def backends():
    with ExitStack() as stack:
        yield lambda *faults: [stack.enter_context(backend(fault)) for fault in faults]


@pytest.fixture
def proxy(http):
    with faulty_proxy(http) as running:
        yield running
