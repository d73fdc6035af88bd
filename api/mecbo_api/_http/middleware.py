"""What every call passes through: its request id, key, metrics and log line, and its error as RFC 9457 has it."""

import asyncio
import json
import logging
import random
import re
import time
from http import HTTPStatus

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mecbo import InvalidInput, MissingExtra
from mecbo.validation import path, quote
from mecbo_api import _logs, _metrics
from mecbo_api._errors import Refusal, Stopping
from mecbo_api._http.access import Access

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
        except (Exception, asyncio.CancelledError) as error:  # uvicorn cancels the calls that outlast a shutdown
            if status:
                raise
            cause = error if isinstance(error, Exception) else Stopping()
            await problem_response(Request(scope), cause)(scope, receive, send_marked)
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


log = logging.getLogger("mecbo_api.http")

MEDIA_TYPE = "application/problem+json"
METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


def problem_response(request: Request, error: Exception) -> Response:
    if isinstance(error, InvalidInput):
        return _problem(422, str(error), field=error.field)
    if isinstance(error, MissingExtra):
        return _problem(422, str(error))
    if isinstance(error, Refusal):
        return _problem(error.status, str(error))
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        return problem_response(request, InvalidInput(path(*first["loc"][1:]) or "body", first["msg"]))
    if isinstance(error, HTTPException):
        return _routing_problem(request, error)
    if isinstance(error, ClientDisconnect):
        return _problem(400, "body: the connection closed before all of it had come.")
    log.error("A call failed.", exc_info=error)
    return _problem(500, "The server met a fault of its own. Its log has the cause, under this request id.")


def _routing_problem(request: Request, error: HTTPException) -> Response:
    where = quote(request.scope["path"])
    if error.status_code == 404:
        return _problem(404, f"path: there is nothing at {where}. The routes are listed in /openapi.json.")
    if error.status_code != 405:
        return _problem(error.status_code, str(error.detail))
    allowed = ", ".join(method for method in METHODS if _is_routed(request, method))
    response = _problem(405, f"method: {where} takes {allowed}, not {quote(request.method)}.")
    response.headers["Allow"] = allowed
    return response


def _is_routed(request: Request, method: str) -> bool:
    scope = {"type": "http", "path": request.scope["path"], "method": method, "headers": []}
    return any(route.matches(dict(scope))[0] is Match.FULL for route in request.app.routes)


def _problem(status: int, detail: str, **more: str) -> Response:
    body = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail, **more}
    return Response(json.dumps(body | {"request_id": _logs.request_id.get()}), status, _HEADERS.get(status), MEDIA_TYPE)
