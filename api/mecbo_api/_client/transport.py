"""One HTTP call, with its retries, under one deadline."""

import asyncio
import json
import math
import os
import random
import re
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple
from urllib.parse import quote

import httpx

from mecbo_api._client.connections import DirectConnections, HttpxConnections, NoReply, Reply, needs_proxy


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


class _Request(NamedTuple):
    method: str
    path: str
    headers: dict[str, str]
    content: bytes | None


class Transport:
    """With `direct`, calls bypass httpx unless they must go through a proxy."""

    def __init__(self, url: str, api_key: str | None, deadline_s: float, retries: int, *, direct: bool = False) -> None:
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
        address = address.copy_with(query=None, fragment=None)
        self._server = str(address).rstrip("/")
        self._headers = {"Authorization": f"Bearer {key}"} if key else {}
        is_direct = direct and not needs_proxy(address)
        self._connections = DirectConnections(address) if is_direct else HttpxConnections(address)
        self._closed = False

    async def close(self) -> None:
        self._closed = True
        await self.hang_up()

    async def hang_up(self) -> None:
        """Close the idle connections, but stay usable."""
        await self._connections.hang_up()

    async def json(self, method: str, path: str, content: bytes | None = None, **options: Any) -> Any:
        reply = await self.send(method, path, content, **options)
        try:
            return json.loads(reply.body)
        except ValueError:
            raise ApiError(reply.status, f"The answer is not JSON; is {self._server} a mecbo server?") from None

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
    ) -> Reply:
        """A successful answer. A call that is not `repeatable` is tried again only if it surely changed nothing."""
        headers = self._headers if content is None else {**self._headers, "Content-Type": media_type}
        if query and (parameters := str(httpx.QueryParams(query))):
            path += f"?{parameters}"
        request = _Request(method, path, headers, content)
        allowed_s = self._deadline_s if deadline_s is None else deadline_s
        until = asyncio.get_running_loop().time() + allowed_s
        try:
            async with asyncio.timeout_at(until):
                return await self._persist(request, until, self._retries if retry else 0, repeatable)
        except TimeoutError:
            raise Unavailable(None, f"{self._server} gave no answer within {round(allowed_s, 2):g} s.") from None

    async def _exchange(self, request: _Request) -> Reply:
        if self._closed:
            raise RuntimeError("The client is closed.")
        reply = await self._connections.send(*request)
        if self._closed:  # meanwhile
            await self.hang_up()
        return reply

    async def _persist(self, request: _Request, until: float, retries: int, repeatable: bool) -> Reply:
        failures, may_have_arrived = 0, False
        while True:
            asked_s = 0.0
            try:
                reply = await self._exchange(request)
            except NoReply as error:
                may_have_arrived |= error.may_have_arrived
                failure = Unavailable(None, f"{self._server} cannot be reached: {error}")
            else:
                status = reply.status
                if 200 <= status < 300 or (may_have_arrived and request.method == "DELETE" and status == 404):
                    return reply
                if status not in _AWAY:
                    raise ApiError(status, _detail(reply))
                may_have_arrived |= status >= 500  # a 503 too: the store may fail after its commit
                failure = Unavailable(status, _detail(reply))
                asked = reply.headers.get("retry-after", "")
                asked_s = float(asked) if asked.isdecimal() else 0.0
            failures += 1
            wait_s = max(pause_s(failures), asked_s)
            too_late = asyncio.get_running_loop().time() + wait_s >= until
            if failures > retries or too_late or (may_have_arrived and not repeatable):
                raise failure
            await asyncio.sleep(wait_s)


def _detail(reply: Reply) -> str:
    try:
        return str(json.loads(reply.body)["detail"])
    except (ValueError, LookupError, TypeError):  # a proxy's own page
        moved = f", to {reply.headers['location']}" if "location" in reply.headers else ""
        return f"{reply.reason or 'The call failed'}{moved}."
