"""One HTTP call, with its retries, under one deadline."""

import asyncio
import json
import math
import os
import random
import re
from decimal import Decimal
from numbers import Integral, Real
from typing import Any
from urllib.parse import quote

import httpx


class ApiError(Exception):
    """A call failed. `status` is the HTTP status, or None if no answer came, and `detail` gives the cause."""

    def __init__(self, status: int | None, detail: str) -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail

    def __str__(self) -> str:
        return self.detail if self.status is None else f"{self.detail} (HTTP {self.status})"


class Unavailable(ApiError):
    """The server or its store is away, busy or too slow. The call may or may not have taken effect."""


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
        await self.hang_up()

    async def hang_up(self) -> None:
        while self._idle:
            await self._idle.pop().aclose()

    def _open(self) -> httpx.AsyncClient:
        # No timeout here: httpx times each read, so a trickle of bytes would never end.
        limits = httpx.Limits(keepalive_expiry=_IDLE_S)
        return httpx.AsyncClient(verify=self._tls, timeout=None, limits=limits, trust_env=self._use_proxy)


_AWAY = frozenset({408, 429, 502, 503, 504})
_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:-]*")
_jitter = random.SystemRandom()  # leaves the caller's seeded generator alone


def encode(body: object) -> bytes:
    """JSON, from NumPy values and any real number too. NaN is sent, so that the server's refusal names the field."""
    return json.dumps(body, separators=(",", ":"), default=_plain).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, Decimal | Real) and not isinstance(value, Integral):
        try:
            return float(value)
        except (OverflowError, ValueError):  # too large, or a signalling NaN
            return math.nan
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a value of type {type(value).__name__} cannot be sent as JSON")


def deployment_path(id: str, tail: str = "") -> str:
    # An id such as `..` or `a/history` would reach another route, however it was escaped.
    if not _ID.fullmatch(id):
        raise ApiError(404, f"There is no deployment {id!r}: an id holds only letters, digits and . _ : -")
    return f"/deployments/{quote(id)}{tail}"


def pause_s(failures: int) -> float:
    """How long to wait after so many failures in a row: doubling, and spread so that clients do not move in step."""
    return min(0.05 * 2 ** min(failures - 1, 10), 2.0) * _jitter.uniform(0.5, 1)


def check_deadline(deadline_s: float, name: str = "deadline_s") -> float:
    if not 0 < deadline_s < math.inf:
        raise ValueError(f"{name} must be a finite number above zero, not {deadline_s!r}")
    return deadline_s


class Transport:
    def __init__(self, url: str, api_key: str | None, deadline_s: float, retries: int) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.userinfo:
            raise ValueError("url must hold no user or password; give the key as api_key")
        if address.scheme not in ("http", "https") or not address.host or (address.port or 0) > 65535:
            raise ValueError(f"url must look like http://127.0.0.1:8000, not {url!r}")
        key = (os.environ.get("MECBO_API_KEY", "") if api_key is None else api_key).strip()
        if not (key.isascii() and key.isprintable()):
            raise ValueError("the API key must hold only printable ASCII characters")
        if retries < 0:
            raise ValueError(f"retries must be at least 0, not {retries}")
        self._deadline_s = check_deadline(deadline_s)
        self._retries = retries
        self._server = str(address.copy_with(query=None, fragment=None)).rstrip("/")
        self._headers = {"Authorization": f"Bearer {key}"} if key else {}
        self._connections = Connections(address.host)

    async def close(self) -> None:
        await self._connections.close()

    async def hang_up(self) -> None:
        """Close the idle connections, but stay usable."""
        await self._connections.hang_up()

    async def json(self, method: str, path: str, content: bytes | None = None, **options: Any) -> Any:
        response = await self.send(method, path, content, **options)
        try:
            return response.json()
        except ValueError:
            raise ApiError(response.status_code, f"The answer is not JSON; is {self._server} a mecbo server?") from None

    async def send(
        self,
        method: str,
        path: str,
        content: bytes | None = None,
        *,
        media_type: str = "application/json",
        query: dict[str, Any] | None = None,
        deadline_s: float | None = None,
        retry: bool = True,
        repeatable: bool = True,
    ) -> httpx.Response:
        """A successful answer. A call that is not `repeatable` is tried again only if it surely changed nothing."""
        headers = self._headers if content is None else {**self._headers, "Content-Type": media_type}
        request = httpx.Request(method, self._server + path, content=content, params=query or None, headers=headers)
        allowed_s = self._deadline_s if deadline_s is None else deadline_s
        until = asyncio.get_running_loop().time() + allowed_s
        try:
            async with asyncio.timeout_at(until):
                return await self._persist(request, until, self._retries if retry else 0, repeatable)
        except TimeoutError:
            raise Unavailable(None, f"{self._server} gave no answer within {round(allowed_s, 2):g} s.") from None

    async def _persist(self, request: httpx.Request, until: float, retries: int, repeatable: bool) -> httpx.Response:
        failures, may_have_arrived = 0, False
        while True:
            asked_s = 0.0
            try:
                response = await self._connections.send(request)
            except httpx.RequestError as error:
                may_have_arrived |= not isinstance(error, httpx.ConnectError)
                failure = Unavailable(None, f"{self._server} cannot be reached: {str(error) or type(error).__name__}")
            else:
                status = response.status_code
                if response.is_success or (may_have_arrived and request.method == "DELETE" and status == 404):
                    return response
                if status not in _AWAY:
                    raise ApiError(status, _detail(response))
                may_have_arrived |= status >= 500  # a 503 too: the store may fail after its commit
                failure = Unavailable(status, _detail(response))
                asked = response.headers.get("Retry-After", "")
                asked_s = float(asked) if asked.isdecimal() else 0.0
            failures += 1
            wait_s = max(pause_s(failures), asked_s)
            too_late = asyncio.get_running_loop().time() + wait_s >= until
            if failures > retries or too_late or (may_have_arrived and not repeatable):
                raise failure
            await asyncio.sleep(wait_s)


def _detail(response: httpx.Response) -> str:
    try:
        return str(response.json()["detail"])
    except (ValueError, LookupError, TypeError):  # a proxy's own page
        moved = f", to {response.headers['Location']}" if response.has_redirect_location else ""
        return f"{response.reason_phrase or 'The call failed'}{moved}."
