"""Connections that are kept for the next call."""

import httpx

_LOOPBACK = frozenset({"localhost", "127.0.0.1", "::1"})
_MOST_IDLE = 64
# Under the server's own 5 s, so that it never closes a connection just as a request sets out.
_IDLE_S = 4


class Connections:
    """Each call has an httpx client to itself, which is closed unless the call ends well.

    In one shared pool, a call that a deadline cancels at the wrong moment leaves its socket open for good.
    """

    def __init__(self, host: str) -> None:
        self._use_proxy = host not in _LOOPBACK  # a proxy cannot reach our loopback
        self._tls = httpx.create_ssl_context()
        self._idle: list[httpx.AsyncClient] = []
        self._closed = False

    async def send(self, request: httpx.Request) -> httpx.Response:
        if self._closed:
            raise RuntimeError("The client is closed.")
        http = self._idle.pop() if self._idle else self._open()
        keep = False
        try:
            response = await http.send(request)
            keep = not self._closed and len(self._idle) < _MOST_IDLE
            return response
        finally:
            if keep:
                self._idle.append(http)
            else:
                await http.aclose()

    async def close(self) -> None:
        self._closed = True
        while self._idle:
            await self._idle.pop().aclose()

    def _open(self) -> httpx.AsyncClient:
        # No timeout here: httpx times each read, so a trickle of bytes would never end.
        limits = httpx.Limits(keepalive_expiry=_IDLE_S)
        return httpx.AsyncClient(verify=self._tls, timeout=None, limits=limits, trust_env=self._use_proxy)
