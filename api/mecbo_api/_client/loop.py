"""Suggest and observe for a program that must act every slot, whether or not the server answers."""

import asyncio
import json
import math
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, Self

from mecbo_api._answers import Json
from mecbo_api._client.calls import AsyncClient, suggest_body
from mecbo_api._client.fallback import Fallback
from mecbo_api._client.outbox import Outbox, log
from mecbo_api._client.transport import ApiError, Unavailable, check_deadline, deployment_path, encode

# A fallback must fit the problem, which anyone may change, so the definition is read again this often.
_DEFINITION_LASTS_S = 60
# An observation may outlast the call that queued it, or a slow fit would be started again and again.
_BACKGROUND_CALL_S = 30


@dataclass(frozen=True)
class Step:
    """What to do in one slot. A `fallback` did not come from the server, so it has no `suggestion` or `slot`."""

    decision: Json
    fallback: bool
    suggestion: str | None = None
    slot: int | None = None
    prediction: Json | None = None


class AsyncControlLoop:
    """`ControlLoop` for asyncio: the same arguments and methods, awaited."""

    def __init__(
        self,
        client: AsyncClient,
        deployment: str,
        *,
        deadline_s: float = 1,
        fallback: Json | None = None,
        max_queued: int = 10_000,
    ) -> None:
        if not isinstance(client, AsyncClient):
            raise TypeError("AsyncControlLoop takes an AsyncClient; with a Client, use ControlLoop")
        if max_queued < 1:
            raise ValueError(f"max_queued must be at least 1, not {max_queued}")
        self._transport = client._transport
        self._deployment = deployment
        self._path = deployment_path(deployment)
        self._deadline_s = check_deadline(deadline_s)
        self._fallback = Fallback(_copy(fallback))
        self._outbox = Outbox(self._transport, max_queued, max(deadline_s, _BACKGROUND_CALL_S))
        self._reader: asyncio.Task[None] | None = None
        self._read_at = -math.inf
        self._away = False

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def queued(self) -> int:
        """How many observations are waiting for the server."""
        return len(self._outbox.waiting)

    @property
    def undelivered(self) -> deque[tuple[Json, str]]:
        """The latest `max_queued` observations that were given up, each with the reason. All are logged too."""
        return self._outbox.undelivered

    async def suggest(
        self, context: Json | None = None, *, slot: int | None = None, deadline_s: float | None = None
    ) -> Step:
        """The server's decision, or a fallback if none comes in time.

        Raises `ApiError` if the server refuses the call, or if it is away and no fallback fits.
        """
        allowed_s = self._allowed(deadline_s)
        until = time.monotonic() + allowed_s
        body = suggest_body(self._deployment, context, None, slot)
        sent = json.loads(body).get("context", {})
        await self._outbox.drain(allowed_s / 4)  # a decision is better for knowing what came before
        left_s = until - time.monotonic()
        try:
            answer = await self._transport.json("POST", "/suggest", body, deadline_s=left_s, retry=not self._away)
        except ApiError as error:
            if not isinstance(error, Unavailable) and (error.status or 0) < 500:
                raise
            return self._fall_back(sent, error)
        if self._away:
            log.info("%s: the server is back.", self._deployment)
        self._away = False
        self._fallback.remember(_copy(answer["decision"]), sent)
        await self._keep_definition(sent, (until - time.monotonic()) / 2)
        return Step(answer["decision"], False, answer["suggestion"], answer["slot"], answer.get("prediction"))

    async def observe(
        self, step: Step, *, deadline_s: float | None = None, **feedback: Any
    ) -> Literal["stored", "queued", "undelivered", "fallback"]:
        """Report how a step went, and return what has become of the report.

        A fallback's feedback is not sent: the server never suggested it, and would credit it to another slot.
        """
        allowed_s = self._allowed(deadline_s)
        if step.fallback:
            return "fallback"
        parcel = self._outbox.add(encode({**feedback, "deployment": self._deployment, "suggestion": step.suggestion}))
        if not self._away:
            await self._outbox.drain(allowed_s)
        return parcel.state

    async def flush(self, deadline_s: float | None = None) -> bool:
        """Wait for the queue to empty, and return whether it did."""
        return await self._outbox.drain(self._allowed(deadline_s))

    async def close(self, deadline_s: float | None = None) -> None:
        """Flush once more, and move what is left to `undelivered`."""
        try:
            await self.flush(deadline_s)
        finally:
            self._outbox.abandon()
            if self._reader:
                self._reader.cancel()

    def _allowed(self, deadline_s: float | None) -> float:
        return self._deadline_s if deadline_s is None else check_deadline(deadline_s)

    def _fall_back(self, context: Json, error: ApiError) -> Step:
        if not self._away:
            log.warning("%s: falling back until the server answers. %s", self._deployment, error)
        self._away = True
        if (decision := self._fallback.decision(context)) is None:
            raise type(error)(error.status, f"{error.detail.rstrip('.')}. No known decision fits this slot.") from None
        return Step(_copy(decision), True)

    async def _keep_definition(self, context: Json, spare_s: float) -> None:
        known = self._fallback.knows_problem(context)
        due = not known or time.monotonic() > self._read_at + _DEFINITION_LASTS_S
        if due and (self._reader is None or self._reader.done()):
            self._reader = asyncio.create_task(self._read_definition())
            if not known:
                await asyncio.wait([self._reader], timeout=max(spare_s, 0))

    async def _read_definition(self) -> None:
        with suppress(ApiError):  # the next good answer brings another try
            answer = await self._transport.json("GET", self._path, deadline_s=_BACKGROUND_CALL_S)
            self._fallback.define(answer["problem"])
            self._read_at = time.monotonic()


def _copy(value: Json | None) -> Any:
    return json.loads(encode(value))
