"""Runs the application under uvicorn, in this process or in several workers."""

import asyncio
import gc
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import uvicorn
from starlette.types import ASGIApp
from threadpoolctl import threadpool_limits
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.supervisors import Multiprocess

from mecbo.hosting import KINDS, controller_class
from mecbo_api import _logs, _metrics
from mecbo_api._deployments.keys import Keyring
from mecbo_api._errors import CannotStart
from mecbo_api._http.app import create_app
from mecbo_api._http.settings import Settings, is_loopback
from mecbo_api._process import ANNOUNCEMENT, TIED_TO_PARENT, after, input_aside
from mecbo_api._store.database import Database
from mecbo_api._store.opening import open_database

# Once the calls that overran have been told so, their threads get this long before the process ends without them.
LAST_S = 2


def run_server(settings: Settings) -> None:
    # Matrices here are small, so threads only slow them, and would make results depend on the number of cores.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    database, keyring = _open(settings)
    listener = _listen(settings.host, settings.port)
    if os.environ.pop(TIED_TO_PARENT, None):
        after(partial(os.read, input_aside(), 1), _stop)
    if settings.workers == 1:
        config = _config(partial(_application, settings, database, keyring), settings)
        config.load()
        # Once it has shut down, uvicorn raises the signal again. It has had its effect by then.
        server = uvicorn.Server(config)
        for stop in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop, lambda *_: setattr(server, "should_exit", True))
        _announce(listener)
        server.run([listener])
        return
    database.close()
    _logs.configure(settings.log_level)
    with tempfile.TemporaryDirectory(prefix="mecbo-metrics-") as folder:
        os.environ[_metrics.SHARED_FOLDER] = folder
        supervisor = Multiprocess(_config(partial(_worker, settings), settings), sockets=[listener])
        _announce(listener)
        supervisor.run()


def _open(settings: Settings) -> tuple[Database, Keyring]:
    database = open_database(settings.db)
    keyring = Keyring(database, settings.api_key)
    keyring.refresh()
    if not (keyring.required or settings.allow_open or is_loopback(settings.host)):
        database.close()
        raise CannotStart(
            f"With no key, anyone who can reach {settings.host or 'this machine'} could control every deployment. "
            "Set MECBO_API_KEY, or run `mecbo keys create`, or pass --allow-open if the network is yours alone."
        )
    return database, keyring


def _application(settings: Settings, database: Database, keyring: Keyring) -> ASGIApp:
    _logs.configure(settings.log_level)
    # The defaults bring in SciPy, which can fail to import if two calls' threads begin at different parts of it.
    for kind in KINDS.values():
        controller_class(kind.name, next(iter(kind.controllers)))
    threadpool_limits(1)
    # A call gives up the interpreter at every statement. Beside a long fit, each would cost it 5 ms.
    sys.setswitchinterval(0.001)
    app = create_app(database, keyring, settings, on_stop=_exit_soon)
    gc.freeze()  # or every full collection would go through all that the imports made
    return app


def _worker(settings: Settings) -> ASGIApp:
    if parent := multiprocessing.parent_process():
        after(parent.join, _stop)
    return _application(settings, *_open(settings))


def _stop() -> None:
    """So that a process whose parent was killed does not keep the port."""
    signal.raise_signal(signal.SIGTERM)


def _exit_soon() -> None:
    after(partial(time.sleep, LAST_S), partial(os._exit, 0))


def _config(factory: Callable[[], ASGIApp], settings: Settings) -> uvicorn.Config:
    return uvicorn.Config(
        factory,
        factory=True,
        workers=settings.workers,
        http=WholeAnswers,
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,  # longer than proxies and clients keep theirs, so they close first
        timeout_graceful_shutdown=settings.shutdown_s,
        timeout_worker_healthcheck=60,
    )


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        raise CannotStart(f"Cannot listen on {host}, port {port}: {error}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _announce(listener: socket.socket) -> None:
    host, port = listener.getsockname()[:2]
    print(f"{ANNOUNCEMENT}http://{f'[{host}]' if ':' in host else host}:{port}", flush=True)


class WholeAnswers(HttpToolsProtocol):
    """Sends an answer's head and body in one write, where uvicorn makes two.

    A proxy that has read a head cannot try another replica, so a process killed between the two would fail its caller.
    uvicorn does not promise this base class, which is why its version is capped.
    """

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, _PairedWrites(transport, self.loop)))


class _PairedWrites:
    """A transport that holds a write until the next one, or until the loop's next turn."""

    def __init__(self, transport: asyncio.Transport, loop: asyncio.AbstractEventLoop) -> None:
        self._transport = transport
        self._loop = loop
        self._held = b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if self._held:
            self._held += data
            self._flush()
        else:
            self._held = bytes(data)
            self._loop.call_soon(self._flush)

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        data, self._held = self._held, b""
        if data and not self._transport.is_closing():
            self._transport.write(data)
