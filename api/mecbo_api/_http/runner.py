"""Moves work off the event loop, in one hop."""

import asyncio
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")

# Threads start on demand. There are many because slow deployments hold one each, mostly waiting for their turn to fit.
_THREADS = 256


class Runner:
    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS, "mecbo")
        self._queues: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._background = threading.Lock()

    def in_thread(self, work: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
        context = contextvars.copy_context()
        return asyncio.get_running_loop().run_in_executor(self._threads, lambda: context.run(work, *arguments))

    async def in_turn(self, deployment: str, work: Callable[..., T], *arguments: Any) -> T:
        """Calls on one deployment wait here, in order and without a thread."""
        async with self.turn(deployment):
            return await self.in_thread(work, *arguments)

    def in_background(self, work: Callable[[], object]) -> None:
        """For work that nobody waits for, and that the end of the process may cut short. One runs at a time."""

        def run() -> None:
            with self._background:
                work()

        threading.Thread(target=run, daemon=True).start()

    def turn(self, queue: str) -> asyncio.Lock:
        return self._queues.setdefault(queue, asyncio.Lock())

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
