"""Runs coroutines for callers that have no event loop, on one background thread per process."""

import asyncio
import functools
import os
import threading
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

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
        future = asyncio.run_coroutine_threadsafe(method(self._twin, *args, **kwargs), _event_loop())
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C, the call must not go on retrying

    return call
