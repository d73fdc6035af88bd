"""Observations on their way to the server, sent in order by one background task."""

import asyncio
import json
import logging
import weakref
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

from mecbo_api._answers import Json
from mecbo_api._client.transport import ApiError, Transport, Unavailable, pause_s

log = logging.getLogger("mecbo.client")

# A server that fails on one observation this often will not take it, and the rest must not wait for ever.
_TRIES_ON_ERROR = 3


@dataclass(eq=False)
class Parcel:
    body: bytes
    state: Literal["queued", "stored", "undelivered"] = "queued"
    errors: int = 0
    settled: asyncio.Event = field(default_factory=asyncio.Event)


class Outbox:
    def __init__(self, transport: Transport, capacity: int, attempt_s: float) -> None:
        self._transport = transport
        self._capacity = capacity
        self._attempt_s = attempt_s
        self._sender: asyncio.Task[None] | None = None
        self._nudged = asyncio.Event()
        self.waiting: deque[Parcel] = deque()
        self.undelivered: deque[tuple[Json, str]] = deque(maxlen=capacity)
        weakref.finalize(self, _report_leftovers, self.waiting)  # runs at the program's exit too

    def add(self, body: bytes) -> Parcel:
        """When full, the oldest gives way: it says the least about a drifting network."""
        if len(self.waiting) >= self._capacity:
            self._give_up(self.waiting[0], f"The queue was full, at {self._capacity} observations.")
        self.waiting.append(parcel := Parcel(body))
        if self._sender is None or self._sender.done():
            self._sender = asyncio.create_task(self._send_all())
        return parcel

    async def drain(self, within_s: float) -> bool:
        """Send now, without waiting out a pause. Returns whether the queue emptied in time."""
        if self.waiting:
            self._nudged.set()
            with suppress(TimeoutError):
                async with asyncio.timeout(within_s):
                    while self.waiting:
                        await self.waiting[-1].settled.wait()
        return not self.waiting

    def abandon(self) -> None:
        if self._sender:
            self._sender.cancel()
        while self.waiting:
            self._give_up(self.waiting[0], "The loop was closed before the server confirmed it.")

    async def _send_all(self) -> None:
        failures = 0
        while self.waiting:
            self._nudged.clear()
            if await self._send(self.waiting[0]):
                failures = 0
                continue
            failures += 1
            with suppress(TimeoutError):
                async with asyncio.timeout(pause_s(failures)):
                    await self._nudged.wait()

    async def _send(self, parcel: Parcel) -> bool:
        """Returns whether the parcel is done with."""
        try:
            await self._transport.json("POST", "/observe", parcel.body, deadline_s=self._attempt_s, retry=False)
        except Unavailable:
            return False
        except ApiError as error:
            parcel.errors += 1
            if (error.status or 0) >= 500 and parcel.errors < _TRIES_ON_ERROR:
                return False
            self._give_up(parcel, str(error))
        except RuntimeError as error:  # the client was closed before its loop
            self._give_up(parcel, str(error))
        else:
            self._settle(parcel, "stored")
        return True

    def _give_up(self, parcel: Parcel, reason: str) -> None:
        if parcel.state == "queued":
            body = json.loads(parcel.body)
            self.undelivered.append((body, reason))
            log.warning("%s: gave up the observation of %s. %s", body["deployment"], body["suggestion"], reason)
            self._settle(parcel, "undelivered")

    def _settle(self, parcel: Parcel, state: Literal["stored", "undelivered"]) -> None:
        if parcel.state == "queued":  # a full queue may have pushed it out while it was being sent
            self.waiting.remove(parcel)
            parcel.state = state
            parcel.settled.set()


def _report_leftovers(waiting: deque[Parcel]) -> None:
    if waiting:
        log.warning("A control loop was never closed, so %d queued observations are lost.", len(waiting))
