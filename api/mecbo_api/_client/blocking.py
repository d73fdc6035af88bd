"""The client and the control loop for programs without asyncio. One background thread runs their coroutines."""

import asyncio
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from mecbo_api._answers import Json
from mecbo_api._client.calls import AsyncClient
from mecbo_api._client.loop import AsyncControlLoop

P = ParamSpec("P")
ResultT = TypeVar("ResultT")
TwinT = TypeVar("TwinT")

_loops: dict[int, asyncio.AbstractEventLoop] = {}


def _event_loop() -> asyncio.AbstractEventLoop:
    """Kept by process id, because a forked child inherits the loop but not its thread."""
    if (process := os.getpid()) not in _loops:
        new = asyncio.new_event_loop()
        if _loops.setdefault(process, new) is new:
            threading.Thread(target=new.run_forever, name="mecbo-client", daemon=True).start()
        else:
            new.close()
    return _loops[process]


def start(work: Coroutine[Any, Any, ResultT]) -> Future[ResultT]:
    try:
        loop = _event_loop()
    except BaseException:  # Ctrl-C while the thread starts
        work.close()
        raise
    return asyncio.run_coroutine_threadsafe(work, loop)


def wait_for(work: Coroutine[Any, Any, ResultT]) -> ResultT:
    future = start(work)
    try:
        return future.result()
    finally:
        future.cancel()  # after Ctrl-C, the call must not go on retrying


class Blocking(Generic[TwinT]):
    """The blocking face of an async twin."""

    close: Callable[..., None]

    def __init__(self, twin: TwinT) -> None:
        self._twin = twin
        self._process = os.getpid()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def blocking(
    method: Callable[Concatenate[TwinT, P], Coroutine[Any, Any, ResultT]],
) -> Callable[Concatenate[Blocking[TwinT], P], ResultT]:
    """A twin's method, with its signature and docstring, that waits for the result."""

    @functools.wraps(method)
    def call(self: Blocking[TwinT], /, *args: P.args, **kwargs: P.kwargs) -> ResultT:
        if self._process != os.getpid():
            raise RuntimeError("a client's connections cannot be shared with a forked process; make a new Client here")
        return wait_for(method(self._twin, *args, **kwargs))

    return call


class Client(Blocking[AsyncClient]):
    """The service's calls, for any number of threads. A failure raises `ApiError`.

    `api_key` defaults to `MECBO_API_KEY`. While the server is away a call is tried up to `retries` more times,
    and whatever happens it ends within `deadline_s`.
    """

    def __init__(self, url: str, api_key: str | None = None, *, deadline_s: float = 120, retries: int = 5) -> None:
        super().__init__(AsyncClient(url, api_key, deadline_s=deadline_s, retries=retries))

    close = blocking(AsyncClient.close)
    create = blocking(AsyncClient.create)
    get = blocking(AsyncClient.get)
    list = blocking(AsyncClient.list)
    delete = blocking(AsyncClient.delete)
    suggest = blocking(AsyncClient.suggest)
    observe = blocking(AsyncClient.observe)
    history = blocking(AsyncClient.history)
    explain = blocking(AsyncClient.explain)
    control = blocking(AsyncClient.control)
    controls = blocking(AsyncClient.controls)
    change_problem = blocking(AsyncClient.change_problem)
    learn_log = blocking(AsyncClient.learn_log)
    export = blocking(AsyncClient.export)
    import_ = blocking(AsyncClient.import_)


class ControlLoop(Blocking[AsyncControlLoop]):
    """Suggest and observe for one deployment, on time even while the server is away.

    Each call ends within `deadline_s`. With no answer, `suggest` repeats the last good decision as a marked fallback,
    or before there is one the decision `fallback`. Up to `max_queued` observations wait for the server's return.
    """

    def __init__(
        self,
        client: Client,
        deployment: str,
        *,
        deadline_s: float = 1,
        fallback: Json | None = None,
        max_queued: int = 10_000,
    ) -> None:
        if not isinstance(client, Client):
            raise TypeError("ControlLoop takes a Client; with an AsyncClient, use AsyncControlLoop")
        super().__init__(
            AsyncControlLoop(client._twin, deployment, deadline_s=deadline_s, fallback=fallback, max_queued=max_queued)
        )

    @property
    def queued(self) -> int:
        """How many observations are waiting for the server."""
        return self._twin.queued

    @property
    def undelivered(self) -> deque[tuple[Json, str]]:
        """The latest `max_queued` observations that were given up, each with the reason. All are logged too."""
        return self._twin.undelivered

    suggest = blocking(AsyncControlLoop.suggest)
    observe = blocking(AsyncControlLoop.observe)
    flush = blocking(AsyncControlLoop.flush)
    close = blocking(AsyncControlLoop.close)
