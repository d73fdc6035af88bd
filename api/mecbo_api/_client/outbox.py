"""Observations on their way to the server, sent in order by one background task unless a suggestion takes them."""

import asyncio
import json
import logging
import os
import time
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Literal

from mecbo_api._answers import Json
from mecbo_api._client.transport import ApiError, Transport, Unavailable, pause_s

log = logging.getLogger("mecbo.client")

# A server that fails on one observation this often will not take it, and the rest must not wait for ever.
_TRIES_ON_ERROR = 3


@dataclass(eq=False)
class Parcel:
    body: bytes
    due: float
    """When it is sent alone, by the monotonic clock."""
    may_ride: bool = True
    state: Literal["queued", "stored", "undelivered"] = "queued"
    errors: int = 0


def _warn(body: Json, reason: str) -> None:
    log.warning("%s: gave up the observation of %s. %s", body["deployment"], body["suggestion"], reason)


class Outbox:
    """Each observation waits `hold_s` for a ride. `on_loss` is told of those that are given up."""

    def __init__(
        self,
        transport: Transport,
        capacity: int,
        attempt_s: float,
        hold_s: float = 0,
        on_loss: Callable[[Json, str], None] = _warn,
    ) -> None:
        self._hold_s = hold_s
        self._on_loss = on_loss
        self._transport = transport
        self._capacity = capacity
        self._attempt_s = attempt_s
        self._loop: asyncio.AbstractEventLoop | None = None
        self._sender: asyncio.Task[None] | None = None
        self._nudged, self._settled = asyncio.Event(), asyncio.Event()
        self._all_due_by = 0.0
        self.waiting: deque[Parcel] = deque()
        self.undelivered: deque[tuple[Json, str]] = deque(maxlen=capacity)
        weakref.finalize(self, _report_leftovers, self.waiting, os.getpid())  # runs at the program's exit too

    def add(self, body: bytes) -> Parcel:
        """When full, the oldest gives way: it says the least about a drifting network."""
        if len(self.waiting) >= self._capacity:
            self._give_up(self.waiting[0], f"The queue was full, at {self._capacity} observations.")
        self.waiting.append(parcel := Parcel(body, time.monotonic() + self._hold_s))
        self._keep_sending()
        return parcel

    def lend(self, most: int) -> list[Parcel]:
        """The oldest that are not yet riding, to go with a suggestion. The server takes a repeated one once."""
        parcels = list(islice((parcel for parcel in self.waiting if parcel.may_ride), most))
        for parcel in parcels:
            parcel.may_ride = False
        return parcels

    def take_back(self, parcels: list[Parcel], fate: Literal["stored", "unsent", "suspect"]) -> None:
        """Those of a refused call are suspect. They go alone and at once, which shows the one at fault."""
        for parcel in parcels:
            if fate == "stored":
                self._settle(parcel, "stored")
            elif fate == "unsent":
                parcel.may_ride = True
            else:
                parcel.due = 0
                self._nudged.set()

    async def drain(self, within_s: float) -> bool:
        """Send now, without waiting out a pause. Returns whether the queue emptied in time."""
        if self.waiting:
            with suppress(TimeoutError):
                async with asyncio.timeout(within_s):
                    while self.waiting:
                        self._keep_sending()
                        self._all_due_by = max(self._all_due_by, self.waiting[-1].due)
                        self._nudged.set()
                        self._settled.clear()
                        await self._settled.wait()
        return not self.waiting

    def abandon(self) -> None:
        if self._sender and not self._sender.get_loop().is_closed():
            self._sender.cancel()
        self._sender = None
        while self.waiting:
            self._give_up(self.waiting[0], "The server had not confirmed it by closing time.")

    def _keep_sending(self) -> None:
        """A program may run one event loop after another, and a task or an event belongs to one."""
        if self._loop is not (loop := asyncio.get_running_loop()):
            self._loop, self._sender, self._nudged, self._settled = loop, None, asyncio.Event(), asyncio.Event()
        if self._sender is None or self._sender.done():
            self._sender = loop.create_task(self._send_all())

    async def _send_all(self) -> None:
        failures = 0
        while self.waiting:
            self._nudged.clear()
            due, now = self.waiting[0].due, time.monotonic()
            if due > max(now, self._all_due_by):
                wait_s = due - now
            elif await self._send(self.waiting[0]):
                failures = 0
                continue
            else:
                failures += 1
                wait_s = pause_s(failures)
            with suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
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
        except Exception as error:  # the client was closed before its loop, or the like: the rest must not wait
            self._give_up(parcel, str(error))
        else:
            self._settle(parcel, "stored")
        return True

    def _give_up(self, parcel: Parcel, reason: str) -> None:
        if parcel.state == "queued":
            body = json.loads(parcel.body)
            self.undelivered.append((body, reason))
            self._on_loss(body, reason)
            self._settle(parcel, "undelivered")

    def _settle(self, parcel: Parcel, state: Literal["stored", "undelivered"]) -> None:
        if parcel.state == "queued":  # a full queue may have pushed it out while it was being sent
            self.waiting.remove(parcel)
            parcel.state = state
            self._settled.set()


def _report_leftovers(waiting: deque[Parcel], process: int) -> None:
    if waiting and process == os.getpid():  # a forked child has only a copy
        log.warning("A control loop or dispatcher was never closed, so %d queued observations are lost.", len(waiting))
