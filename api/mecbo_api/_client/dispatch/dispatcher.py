"""The dispatcher, with and without asyncio."""

import atexit
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Any, NamedTuple, Self, TypeVar

from mecbo import InvalidInput, Learner
from mecbo.hosting import read_problem
from mecbo.tasks import TasksProblem
from mecbo.typing import Json
from mecbo.validation import plain, quote
from mecbo_api._client.blocking import wait_for
from mecbo_api._client.dispatch.advice import Advice, Tally
from mecbo_api._client.dispatch.embedded import Embedded
from mecbo_api._client.dispatch.remote import CALL_S, Remote
from mecbo_api._client.dispatch.rule import LocalRule
from mecbo_api._client.dispatch.task import Task
from mecbo_api._client.transport import Transport, check_deadline

ResultT = TypeVar("ResultT")
Errors = type[Exception] | tuple[type[Exception], ...]

_CONTEXT_FIELDS = TasksProblem.context_type.__annotations__.keys()
_FLUSH_S = 2.0


class Counts(NamedTuple):
    """Tasks begun; those that the local rule decided; feedback that waits for the service; feedback given up."""

    tasks: int
    fallbacks: int
    queued: int
    dropped: int


class BaseDispatcher:
    """All that does not wait."""

    def __init__(
        self,
        problem: Sequence[str] | Json | Learner,
        *,
        server: str | None = None,
        deployment: str | None = None,
        api_key: str | None = None,
        deadline_s: float = 0.1,
        flush_after_s: float = 0.5,
        max_queued: int = 10_000,
    ) -> None:
        if (server is None) != (deployment is None):
            raise ValueError("server and deployment must be given together")
        if server is not None and isinstance(problem, Learner):
            raise ValueError("give a Learner or a server, not both")
        if max_queued < 1:
            raise ValueError(f"max_queued must be at least 1, not {max_queued}")
        self._usual_flush_s = max(check_deadline(deadline_s), _FLUSH_S)
        check_deadline(flush_after_s, "flush_after_s")
        definition = _definition(problem)
        checked = read_problem(definition)
        if not isinstance(checked, TasksProblem):
            raise InvalidInput("problem.kind", f"must be 'tasks' for a dispatcher, not {quote(checked.kind)}")
        self._rule, self._tally = LocalRule(checked), Tally()
        self.learner: Learner | None = None
        """The embedded learner, if there is no server."""
        self._embedded: Embedded | None = None
        if server is None or deployment is None:
            self.learner = problem if isinstance(problem, Learner) else Learner(definition)
            self._embedded = Embedded(self.learner, checked, self._tally)
            return
        limits: Json = {"deadline_s": deadline_s, "flush_after_s": flush_after_s, "max_queued": max_queued}
        self._connect = lambda: Remote(
            Transport(server, api_key, max(CALL_S, deadline_s), retries=0, direct=True),
            deployment,
            checked,
            self._tally,
            **limits,
        )
        self._remotes = {os.getpid(): self._connect()}

    @property
    def targets(self) -> list[str]:
        """The only targets that it ever gives."""
        return list(self._rule.targets)

    @property
    def counts(self) -> Counts:
        counts, queued = self._tally.counts, len(self._embedded.waiting) if self._embedded else self._remote.queued
        return Counts(counts["tasks"], counts["fallbacks"], queued, counts["dropped"])

    def elsewhere(self, task: Task, context: Json) -> Json | None:
        """The context for another try, with the task's target ruled out. None if that leaves no target."""
        narrowed = context | {"unavailable": [*self._read_context(context).get("unavailable", ()), task.target]}
        return narrowed if self._rule.open_targets(narrowed) else None

    @property
    def _remote(self) -> Remote:
        """One for each process, since a forked child can use neither its parent's sockets nor its thread."""
        return self._remotes.get(os.getpid()) or self._remotes.setdefault(os.getpid(), self._connect())

    def _flush_within(self, deadline_s: float | None) -> float:
        return self._usual_flush_s if deadline_s is None else check_deadline(deadline_s)

    def _read_context(self, given: Json) -> Json:
        for name in given.keys() - _CONTEXT_FIELDS:
            raise TypeError(f"{name!r} is no field of a task's context; those are {', '.join(_CONTEXT_FIELDS)}")
        context = {
            name: plain(list(value) if name == "unavailable" and _is_collection(value) else value)
            for name, value in given.items()
            if value is not None
        }
        if not self._rule.open_targets(context):
            raise InvalidInput("unavailable", "leaves no target for this task")
        return context

    def _begin(self, context: Json, advice: Advice) -> Task:
        decision, trouble = advice.decision, advice.trouble
        if decision and (target := decision["target"]) not in self._rule.open_targets(context):
            decision, trouble = None, f"The controller chose {quote(target)}, which is not open here."
        withheld = () if decision else (self._embedded or self._remote).withheld
        applied = self._rule.fit(decision) if decision else self._rule.decide(context, withheld)

        def report(task: Task, feedback: Json) -> None:
            self._rule.end(applied["target"], task)
            advice.report(None if decision else applied, feedback)

        self._tally.add("tasks")
        if decision is None:
            self._tally.add("fallbacks", f"The local rule decided a task. {trouble}")
        task = Task(applied, decision is None, report)
        self._rule.begin(task)
        return task


class Dispatcher(BaseDispatcher):
    """Decides where each task runs, times it, and learns from the outcome. Threads may share it.

    `problem` is a list of targets, a problem of the kind `tasks`, or a `Learner` for one. With `server` and
    `deployment`, the service decides, and the deployment is created if it is missing. A task never waits longer than
    `deadline_s` for it, but goes by a local rule. Feedback rides with the next decision, or is sent alone after
    `flush_after_s`; past `max_queued`, the oldest is dropped and counted.

    >>> dispatcher = Dispatcher(["gpu-1", "gpu-2"])
    >>> with dispatcher.task(size=81_234, unavailable=["gpu-1"]) as task:
    ...     task.metrics["accuracy"] = 0.63
    >>> task.target, task.outcome
    ('gpu-2', 'ok')
    """

    _flushes_at_exit = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def task(self, **context: Any) -> Iterator[Task]:
        """A block that runs one task. An exception is reported as an error or a timeout, and raised again."""
        with _ending(self.begin(**context)) as task:
            yield task

    def run(
        self, work: Callable[[Task], ResultT], *, attempts: int = 3, retry_on: Errors = Exception, **context: Any
    ) -> ResultT:
        """Return `work(task)`. If it raises one of `retry_on`, try another target, up to `attempts` in all."""
        left = check_attempts(attempts)
        while True:
            task, left = self.begin(**context), left - 1
            try:
                with _ending(task):
                    return work(task)
            except retry_on:
                if not left or not (context := self.elsewhere(task, context) or {}):
                    raise

    def begin(self, **context: Any) -> Task:
        """A task that does not fit in one block. Call its `end`."""
        context = self._read_context(context)
        if self._embedded:
            return self._begin(context, self._embedded.ask(context))
        if not self._flushes_at_exit:
            self._flushes_at_exit = True
            atexit.register(self.close)
        return self._begin(context, self._remote.ask_and_wait(context))

    def ready(self, deadline_s: float = CALL_S) -> bool:
        """Connect now, and create the deployment if it is missing, so that no task waits for that. True if done."""
        return bool(self.learner) or wait_for(self._remote.ready(check_deadline(deadline_s)))

    def flush(self, deadline_s: float | None = None) -> bool:
        """Send the waiting feedback, and return whether none is left. It waits 2 s, or as long as a task may."""
        return (
            self._embedded.flush() if self._embedded else wait_for(self._remote.flush(self._flush_within(deadline_s)))
        )

    def close(self, deadline_s: float | None = None) -> None:
        """Flush, drop what is left, and close the connections. A later task opens them again."""
        if self._embedded:
            self._embedded.flush()
        else:
            self._flushes_at_exit = False
            atexit.unregister(self.close)
            wait_for(self._remote.close(self._flush_within(deadline_s)))


class AsyncDispatcher(BaseDispatcher):
    """`Dispatcher` for one asyncio event loop: the same arguments and methods, awaited.

    >>> import asyncio
    >>> async def main():
    ...     async with AsyncDispatcher(["gpu-1"]) as dispatcher, dispatcher.task() as task:
    ...         return task.target
    >>> asyncio.run(main())
    'gpu-1'
    """

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @asynccontextmanager
    async def task(self, **context: Any) -> AsyncIterator[Task]:
        with _ending(await self.begin(**context)) as task:
            yield task

    async def run(
        self,
        work: Callable[[Task], Awaitable[ResultT]],
        *,
        attempts: int = 3,
        retry_on: Errors = Exception,
        **context: Any,
    ) -> ResultT:
        left = check_attempts(attempts)
        while True:
            task, left = await self.begin(**context), left - 1
            try:
                with _ending(task):
                    return await work(task)
            except retry_on:
                if not left or not (context := self.elsewhere(task, context) or {}):
                    raise

    async def begin(self, **context: Any) -> Task:
        context = self._read_context(context)
        if self._embedded:
            return self._begin(context, self._embedded.ask(context))
        return self._begin(context, await self._remote.ask(context))

    async def ready(self, deadline_s: float = CALL_S) -> bool:
        return bool(self.learner) or await self._remote.ready(check_deadline(deadline_s))

    async def flush(self, deadline_s: float | None = None) -> bool:
        return self._embedded.flush() if self._embedded else await self._remote.flush(self._flush_within(deadline_s))

    async def close(self, deadline_s: float | None = None) -> None:
        if self._embedded:
            self._embedded.flush()
        else:
            await self._remote.close(self._flush_within(deadline_s))


def check_attempts(attempts: int) -> int:
    if not isinstance(attempts, int) or attempts < 1:
        raise ValueError(f"attempts must be a whole number of at least 1, not {attempts!r}")
    return attempts


def _is_collection(value: object) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str)


@contextmanager
def _ending(task: Task) -> Iterator[Task]:
    try:
        yield task
    except BaseException as error:
        task.end(error)
        raise
    task.end()


def _definition(problem: Sequence[str] | Json | Learner) -> Json:
    if isinstance(problem, Learner):
        return problem.problem
    if isinstance(problem, Mapping):
        return plain(dict(problem))
    if isinstance(problem, str):
        raise TypeError("problem must be a list of targets, a definition or a Learner; a service's URL is server=")
    return {"kind": "tasks", "targets": plain(list(problem))}
