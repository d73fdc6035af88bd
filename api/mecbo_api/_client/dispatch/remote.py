"""A deployment on the service, asked under a deadline. All but `ask_and_wait` and a report runs on an event loop."""

import asyncio
import math
import time
from collections.abc import Coroutine
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

from mecbo.tasks import TasksProblem
from mecbo.typing import Json
from mecbo_api._client.blocking import start
from mecbo_api._client.dispatch.advice import Advice, Tally, drained
from mecbo_api._client.dispatch.overlap import Overlap
from mecbo_api._client.outbox import Outbox, Parcel
from mecbo_api._client.transport import ApiError, Transport, Unavailable, deployment_path, encode, pause_s

ResultT = TypeVar("ResultT")

# A call goes on after its task has left, so that a late suggestion gets feedback and does not stay in flight.
CALL_S = 10.0
_MOST_ABOARD = 100
_DEFINITION_LASTS_S, _DOUBTED_DEFINITION_LASTS_S = 30.0, 1.0
# How long past the deadline a thread waits for the event loop to say that it has passed.
_LOOP_LATE_S = 0.005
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
        self._outbox = Outbox(transport, max_queued, CALL_S, flush_after_s, self._drop)
        self._overlap = Overlap(problem, deployment)
        self._drained: set[str] = set()
        self._awaiting_answer = 0  # feedback on tasks that left before their suggestion came
        self._running: set[asyncio.Task[Any]] = set()
        self._reader: asyncio.Task[bool] | None = None
        self._read_at = -math.inf
        self._probe: asyncio.Task[Json | str] | None = None
        self._failures, self._retry_at, self._trouble = 0, 0.0, ""
        self._too_slow = f"The service gave no decision within {deadline_s:g} s."

    @property
    def withheld(self) -> set[str]:
        """The program's targets that the deployment lacks or has drained."""
        return self._overlap.missing | self._drained

    @property
    def queued(self) -> int:
        return len(self._outbox.waiting) + self._awaiting_answer

    def ask_and_wait(self, context: Json) -> Advice:
        """For a thread. Its deadline holds even while the background loop is busy with something else."""
        asked = start(self.ask(context))
        try:
            return asked.result(self._deadline_s + _LOOP_LATE_S)
        except TimeoutError:
            return Advice(None, self._too_slow, partial(_report_later, asked))
        except BaseException:  # Ctrl-C
            _report_later(asked, None, {"failed": True})
            raise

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
            report(None, {"failed": True})
            raise
        if not call.done() or call.cancelled():
            self._fail(self._too_slow)
            return Advice(None, self._trouble, report)
        if isinstance(answer := call.result(), str):
            return Advice(None, answer)
        self._failures = 0
        is_known = answer["decision"]["target"] in self._problem.space.target_index
        self._read_if_older(_DEFINITION_LASTS_S if is_known else 0)
        return Advice(answer["decision"], report=report)

    async def ready(self, within_s: float) -> bool:
        done, _ = await asyncio.wait([reader := self._read()], timeout=within_s)
        return bool(done) and not reader.cancelled() and reader.result()

    async def flush(self, within_s: float) -> bool:
        until = time.monotonic() + within_s
        await asyncio.sleep(0)  # feedback that is on its way to the outbox
        if self._running:
            await asyncio.wait(self._running, timeout=within_s / 2)
        return await self._outbox.drain(until - time.monotonic()) and not self._awaiting_answer

    async def close(self, within_s: float) -> None:
        try:
            await self.flush(within_s)
        finally:
            for each in self._running:
                each.cancel()
            try:
                await asyncio.gather(*self._running, return_exceptions=True)
            finally:
                self._outbox.abandon()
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
        try:
            call = encode({"deployment": self._deployment, "context": self._overlap.narrow(context)})
        except (TypeError, ValueError) as error:
            return f"The context cannot be sent: {error}"
        try:
            try:
                answer = await self._post_with_feedback(call)
            except ApiError as error:
                if error.status != 404 or not await asyncio.shield(self._read()):
                    raise
                answer = await self._post(call, [])
            decision = {"target": str(answer["decision"]["target"]), "knobs": dict(answer["decision"]["knobs"])}
            return {"suggestion": answer["suggestion"], "decision": decision}
        except ApiError as error:
            if error.status == 422:  # this task's own fault: the next may do better
                self._failures = 0
                is_doubted = "there is no target" in error.detail  # it may have been removed
                self._read_if_older(_DOUBTED_DEFINITION_LASTS_S if is_doubted else _DEFINITION_LASTS_S)
                return str(error)
            self._fail(str(error))
        except Exception as error:  # whatever it is, the task must go out
            self._fail(f"The service gave no decision for a task: {error!r}")
        return self._trouble

    async def _post_with_feedback(self, call: bytes) -> Json:
        aboard = self._outbox.lend(_MOST_ABOARD)
        try:
            answer = await self._post(call, aboard)
        except BaseException as error:
            # One bad item fails the whole call, and must cost neither the others nor the decision.
            is_suspect = _may_be_about_feedback(error)
            self._outbox.take_back(aboard, "suspect" if is_suspect else "unsent")
            if not (aboard and is_suspect):
                raise
            return await self._post(call, [])
        self._outbox.take_back(aboard, "stored" if "suggestion" in answer else "unsent")
        return answer

    async def _post(self, call: bytes, aboard: list[Parcel]) -> Json:
        """It is never repeated, so it has no `request_id`, which would cost the service a query."""
        if aboard:
            call = b'%s,"observe":[%s]}' % (call.removesuffix(b"}"), b",".join(parcel.body for parcel in aboard))
        return dict(await self._transport.json("POST", "/suggest", call))

    def _report(
        self, loop: asyncio.AbstractEventLoop, call: asyncio.Task[Any], instead: Json | None, feedback: Json
    ) -> None:
        try:
            loop.call_soon_threadsafe(self._queue, call, instead, feedback)
        except RuntimeError as error:  # the loop is closed
            self._tally.drop(error)

    def _queue(self, call: asyncio.Task[Any], instead: Json | None, feedback: Json) -> None:
        def when_done(_: object) -> None:
            self._awaiting_answer -= 1
            self._queue(call, instead, feedback)

        if not call.done():
            self._awaiting_answer += 1
            call.add_done_callback(when_done)
        elif call.cancelled():
            self._tally.drop("Its suggestion had not come by closing time.")
        elif not isinstance(answer := call.result(), str):
            names = {"deployment": self._deployment, "suggestion": answer["suggestion"]}
            try:
                self._outbox.add(encode(names | self._overlap.feedback(feedback, instead, answer["decision"])))
            except (TypeError, ValueError) as error:
                self._tally.drop(error)
                self._close_unmeasured(answer["suggestion"])

    def _drop(self, body: Json, reason: str) -> None:
        self._tally.drop(reason)
        if reason.endswith(_INVALID) and "failed" not in body:
            asyncio.get_running_loop().call_soon(self._close_unmeasured, body["suggestion"])

    def _close_unmeasured(self, suggestion: str) -> None:
        """Left open, a task whose feedback was invalid would go on counting as load."""
        self._outbox.add(encode({"deployment": self._deployment, "suggestion": suggestion, "failed": True}))

    def _read_if_older(self, age_s: float) -> None:
        if time.monotonic() >= self._read_at + age_s:
            self._read()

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
        except Exception as error:  # a refusal, or an answer that is no deployment of this kind
            self._tally.add("failed reads", f"{self._deployment}: cannot read or create the deployment. {error}")
            return False
        return True

    def _follow(self, deployment: Json) -> None:
        self._overlap.follow(deployment["problem"])
        self._drained = drained(deployment.get("controls", ()))


def _may_be_about_feedback(error: BaseException) -> bool:
    """A 422 names its field. Most are for a lack of capacity, and then the service has no time for more calls."""
    if not isinstance(error, ApiError) or isinstance(error, Unavailable):
        return False
    return error.status != 422 or error.detail.startswith(("observe", "body"))


def _report_later(asked: Future[Advice], instead: Json | None, feedback: Json) -> None:
    asked.add_done_callback(lambda _: asked.result().report(instead, feedback))
