"""Connections to the service: through httpx, or directly for the dispatcher's calls."""

import asyncio
import socket
import time
from collections.abc import Mapping
from typing import NamedTuple, cast
from urllib.request import getproxies, proxy_bypass

import httptools
import httpx

_LOOPBACK = frozenset({"localhost", "127.0.0.1", "::1"})
_MOST_IDLE = 64
# Under the server's 75 s and most proxies' 60 s, so that neither closes a connection just as a request sets out.
# Not far under, since a handshake over a long way can take a task's whole deadline.
_IDLE_S = 50
_LARGEST_DIRECT_REPLY = 64 * 2**20


class Reply(NamedTuple):
    status: int
    reason: str
    headers: Mapping[str, str]
    """By names in lower case."""
    body: bytes


class NoReply(Exception):
    def __init__(self, cause: object, *, may_have_arrived: bool) -> None:
        super().__init__(str(cause) or type(cause).__name__)
        self.may_have_arrived = may_have_arrived


def needs_proxy(server: httpx.URL) -> bool:
    is_set = not getproxies().keys().isdisjoint((server.scheme, "all"))
    return is_set and server.host not in _LOOPBACK and not proxy_bypass(server.netloc.decode())


class HttpxConnections:
    """Each call has an httpx client to itself, which is closed unless the call ends well.

    In one shared pool, a call that a deadline cancels at the wrong moment leaves its socket open for good.
    """

    def __init__(self, server: httpx.URL) -> None:
        self._server = str(server).rstrip("/")
        self._use_proxy = server.host not in _LOOPBACK  # a proxy cannot reach our loopback
        self._tls = httpx.create_ssl_context()
        self._idle: list[httpx.AsyncClient] = []

    async def send(self, method: str, path: str, headers: Mapping[str, str], content: bytes | None) -> Reply:
        request = httpx.Request(method, self._server + path, content=content, headers=headers)
        http = self._idle.pop() if self._idle else self._open()
        keep = False
        try:
            response = await http.send(request)
            keep = len(self._idle) < _MOST_IDLE
            return Reply(response.status_code, response.reason_phrase, response.headers, response.content)
        except httpx.RequestError as error:
            raise NoReply(error, may_have_arrived=not isinstance(error, httpx.ConnectError)) from None
        finally:
            if keep:
                self._idle.append(http)
            else:
                await http.aclose()

    async def hang_up(self) -> None:
        while self._idle:
            await self._idle.pop().aclose()

    def _open(self) -> httpx.AsyncClient:
        # No timeout here: httpx times each read, so a trickle of bytes would never end.
        limits = httpx.Limits(keepalive_expiry=_IDLE_S)
        return httpx.AsyncClient(verify=self._tls, timeout=None, limits=limits, trust_env=self._use_proxy)


class DirectConnections:
    """HTTP/1.1 on asyncio and httptools' parser, for small calls that a task waits for. It knows no proxy.

    Bypassing httpx saves the caller over half of the CPU time that dispatching a task takes.
    """

    def __init__(self, server: httpx.URL) -> None:
        self._tls = httpx.create_ssl_context() if server.scheme == "https" else None
        self._host, self._port = server.raw_host.decode(), server.port or (443 if self._tls else 80)
        self._authority, self._prefix = server.netloc.decode(), server.raw_path.decode().rstrip("/")
        self._last_address: str | None = None
        self._idle: list[_Connection] = []

    async def send(self, method: str, path: str, headers: Mapping[str, str], content: bytes | None) -> Reply:
        fields = {"Host": self._authority, "Accept-Encoding": "identity", **headers}
        if content is not None:
            fields["Content-Length"] = str(len(content))
        lines = [f"{method} {self._prefix}{path} HTTP/1.1", *(f"{name}: {value}" for name, value in fields.items())]
        connection = self._take_idle() or await self._open()
        try:
            return await connection.exchange("\r\n".join([*lines, "", ""]).encode() + (content or b""))
        finally:
            if connection.is_reusable() and len(self._idle) < _MOST_IDLE:
                self._idle.append(connection)
            else:
                connection.abort()

    async def hang_up(self) -> None:
        while self._idle:
            self._idle.pop().abort()
        await asyncio.sleep(0)  # the loop closes the sockets

    def _take_idle(self) -> "_Connection | None":
        while self._idle:
            if (connection := self._idle.pop()).is_reusable():
                return connection
            connection.abort()
        return None

    async def _open(self) -> "_Connection":
        try:
            try:
                return await self._connect(self._host)
            # A name is looked up in a thread, and none can be had once the program has begun to exit.
            except (socket.gaierror, RuntimeError):
                if self._last_address is None:
                    raise
                return await self._connect(self._last_address)
        except OSError as error:
            raise NoReply(error, may_have_arrived=False) from None

    async def _connect(self, address: str) -> "_Connection":
        transport, connection = await asyncio.get_running_loop().create_connection(
            _Connection, address, self._port, ssl=self._tls, server_hostname=self._host if self._tls else None
        )
        if peer := transport.get_extra_info("peername"):
            self._last_address = peer[0]
        return connection


class _Connection(asyncio.Protocol):
    """One exchange at a time. The `on_` methods are the parser's."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpResponseParser(self)
        self._reply: asyncio.Future[Reply] = self._loop.create_future()
        self._reusable_until = 0.0
        self._received = 0
        self.on_message_begin()

    def exchange(self, request: bytes) -> asyncio.Future[Reply]:
        self._reply, self._reusable_until, self._received = self._loop.create_future(), 0.0, 0
        if self._transport.is_closing():
            self._fail("the connection was closed")
        else:
            self._transport.write(request)
        return self._reply

    def is_reusable(self) -> bool:
        is_open = self._loop is asyncio.get_running_loop() and not self._transport.is_closing()
        return is_open and time.monotonic() < self._reusable_until

    def abort(self) -> None:
        if not self._loop.is_closed():
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._reply.cancel()  # nothing has been asked yet

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        if self._reply.done() or self._received > _LARGEST_DIRECT_REPLY:
            self._fail("its answer has no end")
            return
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._fail("its answer is not HTTP")

    def connection_lost(self, error: Exception | None) -> None:
        has_length = "content-length" in self._headers or "transfer-encoding" in self._headers
        if self._status >= 200 and not has_length and error is None:  # RFC 9112, 6.3: the body ends with the connection
            self.on_message_complete()
        self._fail(error or "the connection was closed before the answer had come")

    def on_message_begin(self) -> None:
        self._reusable_until = 0.0
        self._status, self._reason, self._body = 0, b"", bytearray()
        self._headers: dict[str, str] = {}

    def on_status(self, reason: bytes) -> None:
        self._reason += reason

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers[name.decode("latin-1").lower()] = value.decode("latin-1")

    def on_headers_complete(self) -> None:
        self._status = self._parser.get_status_code()

    def on_body(self, part: bytes) -> None:
        self._body += part

    def on_message_complete(self) -> None:
        status, self._status = self._status, 0
        if status >= 200 and not self._reply.done():
            self._reply.set_result(Reply(status, self._reason.decode("latin-1"), self._headers, bytes(self._body)))
            if self._parser.should_keep_alive():
                self._reusable_until = time.monotonic() + _IDLE_S

    def _fail(self, cause: object) -> None:
        self._transport.abort()
        if not self._reply.done():
            self._reply.set_exception(NoReply(cause, may_have_arrived=True))
