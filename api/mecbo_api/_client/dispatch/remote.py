"""A deployment on the service, asked under a deadline. Everything here runs on one event loop."""

import asyncio
import json
import math
import time
from collections.abc import Coroutine
from functools import partial
from typing import Any, TypeVar

from mecbo.tasks import TasksProblem
from mecbo.typing import Json
from mecbo_api._client.calls import given
from mecbo_api._client.dispatch.advice import Advice, Tally, as_applied, drained
from mecbo_api._client.outbox import Outbox, log
from mecbo_api._client.transport import ApiError, Transport, Unavailable, deployment_path, encode, pause_s

ResultT = TypeVar("ResultT")

# A call goes on after its task has left, so that a late suggestion gets feedback and does not stay in flight.
CALL_S = 10.0
_MOST_ABOARD = 100
_DEFINITION_LASTS_S = 30.0
_INVALID = str(ApiError(422, ""))  # how the reason for such a refusal ends


class Remote:
    """After a failure it is a circuit breaker: one task at a time asks, after a pause that doubles up to 2 s."""

    def __init__(
        self,
        transport: Transport,
        deployment: str,
        problem: TasksProblem,
        tally: Tally,
        *,
        deadline_s: float,
        flush_after_s: float,
        max_queued: int,
    ) -> None:
        try:
            self._path = deployment_path(deployment)
        except ApiError as error:
            raise ValueError(error.detail) from None
        self._transport, self._deployment = transport, deployment
        self._problem, self._tally, self._deadline_s = problem, tally, deadline_s
        self.outbox = Outbox(transport, max_queued, CALL_S, flush_after_s, self._drop)
        self.withheld: set[str] = set()
        """The program's targets that the deployment lacks or has drained."""
        self._foreign: list[str] = []
        self._missing: set[str] = set()
        self._running: set[asyncio.Task[Any]] = set()
        self._reader: asyncio.Task[bool] | None = None
        self._read_at = -math.inf
        self._probe: asyncio.Task[Json | str] | None = None
        self._failures, self._retry_at, self._trouble = 0, 0.0, ""

    async def ask(self, context: Json) -> Advice:
        if self._failures and (time.monotonic() < self._retry_at or (self._probe and not self._probe.done())):
            return Advice(None, self._trouble)
        call = self._spawn(self._suggest(context))
        if self._failures:
            self._probe = call
        report = partial(self._report, asyncio.get_running_loop(), call)
        try:
            await asyncio.wait([call], timeout=self._deadline_s)
        except asyncio.CancelledError:
            report({}, {"failed": True})
            raise
        if not call.done() or call.cancelled():
            self._fail(f"The service gave no decision within {self._deadline_s:g} s.")
            return Advice(None, self._trouble, report)
        if isinstance(answer := call.result(), str):
            return Advice(None, answer)
        self._failures = 0
        if answer["decision"]["target"] not in self._problem.space.target_index:
            self._read_at = -math.inf
        if time.monotonic() > self._read_at + _DEFINITION_LASTS_S:
            self._read()
        return Advice(answer["decision"], report=report)

    async def ready(self, within_s: float) -> bool:
        done, _ = await asyncio.wait([reader := self._read()], timeout=within_s)
        return bool(done) and reader.result()

    async def flush(self, within_s: float) -> bool:
        until = time.monotonic() + within_s
        await asyncio.sleep(0)  # feedback that is on its way to the outbox
        if self._running:
            await asyncio.wait(self._running, timeout=within_s / 2)
        return await self.outbox.drain(until - time.monotonic())

    async def close(self, within_s: float) -> None:
        try:
            await self.flush(within_s)
        finally:
            self.outbox.abandon()
            for each in self._running:
                each.cancel()
            await asyncio.gather(*self._running, return_exceptions=True)
            await self._transport.hang_up()

    def _spawn(self, work: Coroutine[Any, Any, ResultT]) -> asyncio.Task[ResultT]:
        self._running.add(task := asyncio.create_task(work))
        task.add_done_callback(self._running.discard)
        return task

    def _fail(self, trouble: str) -> None:
        self._trouble = trouble
        if time.monotonic() >= self._retry_at:  # calls that fail together are one failure
            self._failures += 1
            self._retry_at = time.monotonic() + pause_s(self._failures)

    async def _suggest(self, context: Json) -> Json | str:
        """The answer, or what went wrong."""
        if self._foreign or self._missing:
            closed = [name for name in context.get("unavailable", ()) if name not in self._missing]
            context = context | {"unavailable": closed + self._foreign}
        try:
            try:
                answer = await self._post_with_feedback(context)
            except ApiError as error:
                if error.status != 404 or not await asyncio.shield(self._read()):
                    raise
                answer = await self._post(context, [])
            decision = {"target": str(answer["decision"]["target"]), "knobs": dict(answer["decision"]["knobs"])}
            return {"suggestion": answer["suggestion"], "decision": decision}
        except ApiError as error:
            if error.status == 422:  # this task's own fault: the next may do better
                return str(error)
            self._fail(str(error))
        except (LookupError, TypeError, ValueError) as error:
            return f"The context cannot be sent, or the answer is no decision for a task: {error!r}"
        return self._trouble

    async def _post_with_feedback(self, context: Json) -> Json:
        aboard = self.outbox.lend(_MOST_ABOARD)
        feedback = [json.loads(parcel.body) for parcel in aboard]
        for each in feedback:
            del each["deployment"]
        try:
            answer = await self._post(context, feedback)
        except BaseException as error:
            # One bad item fails the whole call, and must cost neither the others nor the decision.
            is_suspect = isinstance(error, ApiError) and not isinstance(error, Unavailable)
            self.outbox.take_back(aboard, "suspect" if is_suspect else "unsent")
            if not (aboard and is_suspect):
                raise
            return await self._post(context, [])
        self.outbox.take_back(aboard, "stored")
        return answer

    async def _post(self, context: Json, feedback: list[Json]) -> Json:
        """It is never repeated, so it has no `request_id`, which would cost the service a query."""
        body = given(deployment=self._deployment, context=context, observe=feedback or None)
        return await self._transport.json("POST", "/suggest", encode(body))

    def _report(self, loop: asyncio.AbstractEventLoop, call: asyncio.Task[Any], applied: Json, feedback: Json) -> None:
        def queue(_: object = None) -> None:
            if not call.done():
                call.add_done_callback(queue)
            elif not call.cancelled() and not isinstance(answer := call.result(), str):
                names = {"deployment": self._deployment, "suggestion": answer["suggestion"]}
                try:
                    self.outbox.add(encode(names | as_applied(feedback, applied, answer["decision"])))
                except (TypeError, ValueError) as error:
                    self._tally.drop(error)
                    self._close_unmeasured(answer["suggestion"])

        try:
            loop.call_soon_threadsafe(queue)
        except RuntimeError as error:  # the loop is closed
            self._tally.drop(error)

    def _drop(self, body: Json, reason: str) -> None:
        self._tally.drop(reason)
        if reason.endswith(_INVALID) and "failed" not in body:
            asyncio.get_running_loop().call_soon(self._close_unmeasured, body["suggestion"])

    def _close_unmeasured(self, suggestion: str) -> None:
        """Left open, a task whose feedback was invalid would go on counting as load."""
        self.outbox.add(encode({"deployment": self._deployment, "suggestion": suggestion, "failed": True}))

    def _read(self) -> asyncio.Task[bool]:
        if self._reader is None or self._reader.done():
            self._reader = self._spawn(self._read_or_create())
        return self._reader

    async def _read_or_create(self) -> bool:
        self._read_at = time.monotonic()
        try:
            try:
                self._follow(await self._transport.json("GET", self._path))
            except ApiError as error:
                if error.status != 404:
                    raise
                body = {"id": self._deployment, "problem": self._problem.model_dump(exclude_unset=True)}
                self._follow(await self._transport.json("POST", "/deployments", encode(body)))
        except (ApiError, LookupError, TypeError) as error:
            self._tally.add("failed reads", f"{self._deployment}: cannot read or create the deployment. {error}")
            return False
        return True

    def _follow(self, deployment: Json) -> None:
        """The deployment's own definition holds, but the program can only use the targets that it knows."""
        ours = set(self._problem.space.targets)
        theirs = {each["id"] if isinstance(each, dict) else each for each in deployment["problem"]["targets"]}
        foreign, missing = sorted(theirs - ours), ours - theirs
        if (foreign, missing) != (self._foreign, self._missing) and ours != theirs:
            unused = ", ".join(map(repr, sorted(ours ^ theirs)))
            log.warning("%s: only the program or only the deployment has %s; left unused.", self._deployment, unused)
        self._foreign, self._missing = foreign, missing
        self.withheld = missing | drained(deployment.get("controls", ()))
