"""httpx transports that spread a client's requests over several base URLs."""

from collections.abc import AsyncIterator, Collection, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

import httpx

from mecbo.typing import Json
from mecbo_api._client.dispatch.dispatcher import AsyncDispatcher, BaseDispatcher, Dispatcher, check_attempts
from mecbo_api._client.dispatch.task import Task

DispatcherT = TypeVar("DispatcherT", bound=BaseDispatcher)
TransportT = TypeVar("TransportT", bound=httpx.BaseTransport | httpx.AsyncBaseTransport)

IDEMPOTENT = ("GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE")  # RFC 9110, 9.2.2
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_OUR_OWN_FAULT = (httpx.PoolTimeout, httpx.LocalProtocolError)


class _Spreading(Generic[DispatcherT, TransportT]):
    _dispatcher_type: type[DispatcherT]
    _transport_type: type

    def __init__(
        self,
        urls: Sequence[str] | Mapping[str, str],
        dispatcher: DispatcherT | None = None,
        *,
        alias: str | None = None,
        attempts: int = 3,
        repeatable: Collection[str] = IDEMPOTENT,
        transport: TransportT | None = None,
    ) -> None:
        if isinstance(urls, str) or isinstance(repeatable, str):
            raise TypeError("urls and repeatable must each be a list, not one string")
        named = urls if isinstance(urls, Mapping) else {str(url): url for url in urls}
        self._urls = {name: _base_url(url) for name, url in named.items()}
        known = [*self._urls.values(), *([] if alias is None else [_base_url(alias)])]
        self._prefixes = sorted(known, key=lambda url: -len(url.raw_path))
        self._attempts = check_attempts(attempts)
        self._repeatable = {method.upper() for method in repeatable}
        self.dispatcher: DispatcherT = dispatcher or self._dispatcher_type(list(named))
        if not isinstance(self.dispatcher, self._dispatcher_type):
            raise TypeError(f"{type(self).__name__} takes a {self._dispatcher_type.__name__}")
        for name in self.dispatcher.targets:
            if name not in named:
                raise ValueError(f"urls has no base URL for the dispatcher's target {name!r}")
        # A pool for each target, so that a frozen one cannot take the others' connections. None is for other hosts.
        tls = transport is None and httpx.create_ssl_context()
        self._pools: dict[str | None, TransportT] = {
            name: transport or self._transport_type(verify=tls) for name in (*named, None)
        }

    def _tail(self, url: httpx.URL) -> bytes | None:
        """The path and query after the base URL that `url` is under. None if it is under none."""
        for base in self._prefixes:
            prefix = base.raw_path.rstrip(b"/")
            if (url.scheme, url.netloc) == (base.scheme, base.netloc) and url.raw_path.startswith(prefix):
                tail = url.raw_path.removeprefix(prefix)
                if tail[:1] in (b"", b"/", b"?"):
                    return tail
        return None

    def _readdress(self, request: httpx.Request, tail: bytes, task: Task) -> httpx.Request:
        base, headers = self._urls[task.target], request.headers.copy()
        path = base.raw_path.rstrip(b"/") + tail
        url = base.copy_with(raw_path=path if path.startswith(b"/") else b"/" + path)
        if headers.get("Host") == request.url.netloc.decode():  # one that the caller set stays
            headers["Host"] = url.netloc.decode()
        return httpx.Request(request.method, url, headers=headers, stream=request.stream, extensions=request.extensions)

    def _retry(self, request: httpx.Request, context: Json, task: Task, error: BaseException | None) -> Json | None:
        """The context for another try, if the request was never sent, or the target failed and it is safe to repeat."""
        is_targets_fault = error is None or (isinstance(error, httpx.TransportError) and task.outcome != "unmeasured")
        is_repeatable = request.method in self._repeatable and isinstance(request.stream, httpx.ByteStream)
        may_retry = isinstance(error, _NEVER_SENT) or (is_targets_fault and is_repeatable)
        return self.dispatcher.elsewhere(task, context) if may_retry else None


class DispatchTransport(_Spreading[Dispatcher, httpx.BaseTransport], httpx.BaseTransport):
    """Sends a request for any of `urls`, or for `alias`, to the one that `dispatcher` chooses. Others pass through.

    `urls` are base URLs, or a mapping from targets to them. The default dispatcher is embedded. After a broken
    connection, a timeout, a 429 or a 5xx, a request goes to another target, up to `attempts` in all, if it was never
    sent, or if its method is `repeatable` and its body is in memory. `transport` sends them, with your TLS settings.

    >>> urls = ["http://gpu-1:8000", "http://gpu-2:8000"]
    >>> network = httpx.MockTransport(lambda request: httpx.Response(503 if request.url.host == "gpu-1" else 200))
    >>> client = httpx.Client(base_url=urls[0], transport=DispatchTransport(urls, transport=network))
    >>> client.get("/detect").extensions["mecbo"].target
    'http://gpu-2:8000'
    """

    _dispatcher_type, _transport_type = Dispatcher, httpx.HTTPTransport

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        if (tail := self._tail(request.url)) is None:
            return self._pools[None].handle_request(request)
        context, left = _context(request), self._attempts
        while True:
            task, left = self.dispatcher.begin(**context), left - 1
            try:
                response = self._pools[task.target].handle_request(self._readdress(request, tail, task))
            except BaseException as error:
                _end(task, error)
                if not left or (retry := self._retry(request, context, task, error)) is None:
                    raise
            else:
                _time_to_its_end(response, task)
                if (
                    not (left and task.outcome == "error")
                    or (retry := self._retry(request, context, task, None)) is None
                ):
                    return response
                response.close()
            context = retry

    def close(self) -> None:
        self.dispatcher.close()
        for pool in set(self._pools.values()):
            pool.close()


class AsyncDispatchTransport(_Spreading[AsyncDispatcher, httpx.AsyncBaseTransport], httpx.AsyncBaseTransport):
    """`DispatchTransport` for `httpx.AsyncClient`. It takes an `AsyncDispatcher`."""

    _dispatcher_type, _transport_type = AsyncDispatcher, httpx.AsyncHTTPTransport

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        if (tail := self._tail(request.url)) is None:
            return await self._pools[None].handle_async_request(request)
        context, left = _context(request), self._attempts
        while True:
            task, left = await self.dispatcher.begin(**context), left - 1
            try:
                response = await self._pools[task.target].handle_async_request(self._readdress(request, tail, task))
            except BaseException as error:
                _end(task, error)
                if not left or (retry := self._retry(request, context, task, error)) is None:
                    raise
            else:
                _time_to_its_end(response, task)
                if (
                    not (left and task.outcome == "error")
                    or (retry := self._retry(request, context, task, None)) is None
                ):
                    return response
                await response.aclose()
            context = retry

    async def aclose(self) -> None:
        await self.dispatcher.close()
        for pool in set(self._pools.values()):
            await pool.aclose()


class _TimedStream(httpx.SyncByteStream, httpx.AsyncByteStream):
    """An answer's body, which ends its task when it is closed or breaks."""

    def __init__(self, stream: Any, task: Task) -> None:
        self._stream, self._task = stream, task

    def __iter__(self) -> Iterator[bytes]:
        try:
            yield from self._stream
        except GeneratorExit:  # the caller has read enough
            raise
        except BaseException as error:
            _end(self._task, error)
            raise

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            async for chunk in self._stream:
                yield chunk
        except GeneratorExit:
            raise
        except BaseException as error:
            _end(self._task, error)
            raise

    def close(self) -> None:
        self._task.end()
        self._stream.close()

    async def aclose(self) -> None:
        self._task.end()
        await self._stream.aclose()


def _base_url(given: str) -> httpx.URL:
    try:
        url = httpx.URL(given)
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.userinfo:
        raise ValueError("a base URL must hold no user or password; give them to the client as auth")
    if url.scheme not in ("http", "https") or not url.host or url.query or url.fragment:
        raise ValueError(f"a base URL must look like http://gpu-1:8000 or https://example.org/v1, not {given!r}")
    return url


def _context(request: httpx.Request) -> Json:
    length = request.headers.get("Content-Length", "")
    size = int(length) if length.isdecimal() else 0
    return {"size": size or None, **request.extensions.get("mecbo", {})}


def _end(task: Task, error: BaseException) -> None:
    is_unrelated = isinstance(error, Exception) and not isinstance(error, httpx.TransportError)
    if is_unrelated or isinstance(error, _OUR_OWN_FAULT):
        task.outcome = "unmeasured"
    task.end(error)


def _time_to_its_end(response: httpx.Response, task: Task) -> None:
    if response.status_code == 429 or response.is_server_error:
        task.outcome = "error"
    response.extensions["mecbo"] = task
    if response.is_closed:  # its body came with it, as from a mock or a cache
        task.end()
    else:
        response.stream = _TimedStream(response.stream, task)
