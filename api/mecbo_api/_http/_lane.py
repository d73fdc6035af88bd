"""Serves the slots of small, steady controllers on the event loop, and leaves only their commits to a thread.

Threads that compute side by side hand the interpreter to each other at every NumPy step, which doubles the work.
A call that needs anything from the store, or meets anything unusual, goes to a thread and starts again.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from dataclasses import dataclass
from functools import partial

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo_api._engine import _calls
from mecbo_api._engine._live import Draft, Live, Stale
from mecbo_api._http._committer import Committer
from mecbo_api._http._runner import Runner
from mecbo_api._requests import ObserveCall, SuggestCall
from mecbo_api._service import Service
from mecbo_api._store._appends import Append

# After computing for this long, the loop commits what it has and attends to other calls.
SLICE_S = 0.02


@dataclass(slots=True)
class _Job:
    live: Live
    work: Callable[[Live], Draft | None]
    context: Context
    done: "asyncio.Future[None]"
    draft: Draft | None = None
    append: Append | None = None


class Lane:
    def __init__(self, service: Service, runner: Runner) -> None:
        self._service = service
        self._runner = runner
        self._committer = Committer(service.database)
        self._queue: deque[_Job] = deque()

    def close(self) -> None:
        self._committer.close()

    async def suggest(self, call: SuggestCall) -> Json:
        return await self._serve(
            call.deployment, lambda live: _calls.draft_suggestion(live, call), partial(self._service.decide, call)
        )

    async def observe(self, call: ObserveCall, feedback: Json | None) -> Json:
        return await self._serve(
            call.deployment,
            lambda live: _calls.draft_from_memory(live, call.suggestion, feedback),
            partial(self._service.learn, call, feedback),
        )

    async def _serve(self, id: str, work: Callable[[Live], Draft | None], in_full: Callable[[], Json]) -> Json:
        async with self._runner.turn(id):
            # A refusal may rest on memory that is behind the store.
            with suppress(Stale, InvalidInput), self._service.cache.lend_quick(id) as live:
                if live and (draft := await self._carry_out(live, work)):
                    return draft.finish()
            return await self._runner.in_thread(in_full)

    async def _carry_out(self, live: Live, work: Callable[[Live], Draft | None]) -> Draft | None:
        """The draft, once it is on disk."""
        loop = asyncio.get_running_loop()
        if not self._queue:
            loop.call_soon(self._take_slice)
        self._queue.append(job := _Job(live, work, copy_context(), loop.create_future()))
        await job.done
        if job.append:
            if job.append.written is None:  # the shared commit failed, perhaps through another's fault
                await self._runner.in_thread(live.database.append, job.append)
            live.take_up(job.append)
        elif job.draft:
            await self._runner.in_thread(live.commit, job.draft.changes, job.draft.inserts)
        return job.draft

    def _take_slice(self) -> None:
        deadline, writing = time.perf_counter() + SLICE_S, []
        while self._queue:
            if not (job := self._queue.popleft()).done.cancelled():
                job.context.run(_work_out, job)
                if job.append:
                    writing.append((job.append, job.done))
            if self._queue and time.perf_counter() >= deadline:
                asyncio.get_running_loop().call_soon(self._take_slice)
                break
        if writing:
            self._committer.submit(writing)


def _work_out(job: _Job) -> None:
    try:
        job.draft = job.work(job.live)
        job.append = job.draft and job.live.as_append(job.draft.changes, job.draft.inserts)
    except Exception as error:
        job.done.set_exception(error)
    else:
        if not job.append:
            job.done.set_result(None)
