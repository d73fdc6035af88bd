"""The open-loop generator, and the ways in which it sends a request."""

import asyncio
import math
import ssl
import time
import zlib
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import httpx

from mecbo.typing import Json
from mecbo_api import AsyncDispatcher, Task
from mecbo_sim._studies.testbed.frames import FULL, Frame
from mecbo_sim._studies.testbed.plan import ANSWER_TIMEOUT_S, ATTEMPTS, CONNECT_TIMEOUT_S, LOST_AFTER_S, Plan

Send = Callable[[Frame], Awaitable[Json]]
"""Returns the worker's answer, with the `resolution` that was sent."""

TO_A_WORKER = httpx.Timeout(ANSWER_TIMEOUT_S, connect=CONNECT_TIMEOUT_S)


class Request(NamedTuple):
    """Times count from when it was due, so that a generator which runs late hides no delay."""

    due_s: float
    late_s: float
    delay_s: float
    worker: str = ""
    """Empty if the request was lost."""
    resolution: int = 0
    psnr_db: float = math.nan
    worker_cpu_s: float = 0.0
    overran: bool = False
    """The worker's CPU time came more slowly than its quota allows."""


class ConnectionStack(httpx.AsyncBaseTransport):
    """Kept connections to one server, the latest first.

    httpx's own pool examines every connection on every request, which would slow those who use one address for all.
    """

    def __init__(self) -> None:
        self._idle: list[httpx.AsyncHTTPTransport] = []
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # never used, but slow to make for each

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        connection = self._idle.pop() if self._idle else httpx.AsyncHTTPTransport(verify=self._tls)
        try:
            response = await connection.handle_async_request(request)
            await response.aread()
            return response
        finally:
            self._idle.append(connection)

    async def aclose(self) -> None:
        while self._idle:
            await self._idle.pop().aclose()


async def generate(plan: Plan, send: Send, start: float) -> list[Request]:
    """Send each request when it is due, whatever has become of the earlier ones."""

    async def request(due_s: float, frame: Frame) -> Request:
        late_s = time.monotonic() - start - due_s
        try:
            async with asyncio.timeout(LOST_AFTER_S - late_s):
                answer = await send(frame)
        except (httpx.HTTPError, TimeoutError):
            return Request(due_s, late_s, LOST_AFTER_S)
        delay_s, resolution = time.monotonic() - start - due_s, answer["resolution"]
        psnr_db = frame[resolution].psnr_db
        return Request(
            due_s, late_s, delay_s, answer["worker"], resolution, psnr_db, answer["cpu_s"], answer["overran"]
        )

    sent = []
    for due_s, index in zip(plan.arrivals_s.tolist(), plan.frame_of.tolist(), strict=True):
        await asyncio.sleep(start + due_s - time.monotonic())
        sent.append(asyncio.create_task(request(due_s, plan.frames[index])))
    return await asyncio.gather(*sent)


async def post(client: httpx.AsyncClient, resolution: int, frame: Frame) -> Json:
    """The same code for every contender: only the client's base URL and transport differ."""
    jpeg = frame[resolution].jpeg
    answer = (await client.post("/edges", content=jpeg)).raise_for_status().json()
    if answer["crc"] != zlib.crc32(jpeg):
        raise httpx.DecodingError("The answer is to another request.")
    return answer | {"resolution": resolution}


async def post_with_knob(dispatcher: AsyncDispatcher, clients: dict[str, httpx.AsyncClient], frame: Frame) -> Json:
    async def work(task: Task) -> Json:
        answer = await post(clients[task.target], task.knobs["resolution"], frame)
        task.metrics["psnr_db"] = frame[answer["resolution"]].psnr_db
        return answer

    return await dispatcher.run(work, attempts=ATTEMPTS, retry_on=httpx.HTTPError, size=len(frame[FULL].jpeg))
