"""Back ends that misbehave on demand, and one face for the blocking and the asyncio dispatcher and transport."""

import inspect
import socket
import threading
import time
from contextlib import contextmanager, suppress
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import httpx

from mecbo_api import AsyncDispatcher, AsyncDispatchTransport, Dispatcher, DispatchTransport

PAUSE_S = 0.15


class Arrival(NamedTuple):
    method: str
    path: str
    host: str
    body: bytes


class _Handler(BaseHTTPRequestHandler):
    def answer(self):
        backend, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        backend.seen.append(Arrival(self.command, self.path, self.headers["Host"], body))
        if backend.fault == "freeze":
            backend.stopped.wait()
        elif backend.fault != "hang up":
            with suppress(OSError):
                self.send_response(backend.fault if isinstance(backend.fault, int) else 200)
                self.send_header("Content-Length", "4")
                self.end_headers()
                self.wfile.write(b"do")
                time.sleep(PAUSE_S * (backend.fault == "pause"))
                self.wfile.write(b"" if backend.fault == "break off" else b"ne")

    do_GET = do_POST = do_PUT = answer

    def log_message(self, *_):
        pass


@contextmanager
def backend(fault=None):
    """`fault` is a status, "freeze", "hang up", "pause", "break off" or "refuse". `.seen` lists what arrived."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler, bind_and_activate=False) as server:
        server.server_bind()
        server.url, server.fault, server.seen = f"http://127.0.0.1:{server.server_port}", fault, []
        server.stopped = threading.Event()
        if fault == "refuse":  # bound but not listening, so that no other program gets the port
            yield server
            return
        server.socket.listen(socket.SOMAXCONN)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.stopped.set()
            server.shutdown()


class Blocking:
    dispatcher = Dispatcher

    def client(self, urls, dispatcher=None, *, base_url, timeout=60, **options):
        transport = DispatchTransport(urls, dispatcher, **options)
        client = httpx.Client(base_url=base_url, timeout=timeout, transport=transport)
        client.read = httpx.Response.read
        return client

    def chunks(self, *parts):
        return iter(parts)


class Asyncio:
    """Makes the same, from the asyncio classes, with their coroutines run in a portal's thread."""

    def __init__(self, portal):
        self._portal = portal

    def dispatcher(self, *arguments, **options):
        return _Awaited(AsyncDispatcher(*arguments, **options), self._portal)

    def client(self, urls, dispatcher=None, *, base_url, timeout=60, **options):
        transport = AsyncDispatchTransport(urls, dispatcher and dispatcher.twin, **options)
        return _Awaited(httpx.AsyncClient(base_url=base_url, timeout=timeout, transport=transport), self._portal)

    async def chunks(self, *parts):
        for part in parts:
            yield part


class _Awaited:
    def __init__(self, twin, portal):
        self.twin, self._portal = twin, portal

    def __enter__(self):
        self._portal.call(self.twin.__aenter__)
        return self

    def __exit__(self, *error):
        self._portal.call(self.twin.__aexit__, *error)

    def __getattr__(self, name):
        found = getattr(self.twin, name)
        if not inspect.iscoroutinefunction(found):
            return found
        return lambda *arguments, **options: self._portal.call(partial(found, *arguments, **options))

    def read(self, response):
        return self._portal.call(response.aread)

    def task(self, **context):
        return self._portal.wrap_async_context_manager(self.twin.task(**context))

    def run(self, work, **options):
        async def awaited(task):
            return work(task)

        return self._portal.call(partial(self.twin.run, awaited, **options))
