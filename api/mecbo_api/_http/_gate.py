"""What every call passes through: its request id, its key, its errors, its metrics and its log line."""

import asyncio
import logging
import random
import re
import time

from fastapi import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mecbo_api import _logs, _metrics
from mecbo_api._http._access import Access
from mecbo_api._http._problems import METHODS, problem_response

_REQUEST_ID = re.compile(rb"[A-Za-z0-9._:-]{1,128}")
# Polled so often that their successes would drown the log.
_POLLED = ("/healthz", "/readyz", "/metrics", "/_dashboard/", "/assets/")
_chance = random.Random()


class Gate:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, status = time.perf_counter(), 0
        headers = dict(scope["headers"])
        given = headers.get(b"x-request-id", b"")
        request_id = given.decode() if _REQUEST_ID.fullmatch(given) else f"{_chance.getrandbits(64):016x}"
        _logs.request_id.set(request_id)

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                marks = (b"x-request-id", request_id.encode()), (b"x-content-type-options", b"nosniff")
                message["headers"] = [*message.get("headers", ()), *marks]
            await send(message)

        state = scope.setdefault("state", {})
        try:
            state["grant"] = await self._access.grant(scope["method"], scope["path"], headers)
            await self._app(scope, receive, send_marked)
        except Exception as error:
            if status:
                raise
            await problem_response(Request(scope), error)(scope, receive, send_marked)
        finally:
            # Once the answer is on its way, so that the caller does not wait for this.
            asyncio.get_running_loop().call_soon(_account, scope, status, time.perf_counter() - started)


def _account(scope: Scope, status: int, seconds: float) -> None:
    method = scope["method"] if scope["method"] in METHODS else "other"
    route = getattr(scope.get("route"), "path", "other")
    _metrics.series(_metrics.REQUESTS, method, route, status).inc()
    _metrics.series(_metrics.REQUEST_SECONDS, method, route).observe(seconds)
    routine = status in (200, 304) and scope["path"].startswith(_POLLED)
    level = logging.WARNING if status >= 500 else logging.DEBUG if routine else logging.INFO
    state = scope["state"]
    call = {"method": method, "path": scope["path"][:256], "status": status, "duration_ms": round(seconds * 1000, 2)}
    who = {"deployment": state.get("deployment"), "key_id": getattr(state.get("grant"), "key_id", None)}
    _logs.log_call(level, call | who)
