"""Every error as `application/problem+json` (RFC 9457)."""

import json
import logging
from http import HTTPStatus

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match

from mecbo import InvalidInput, MissingExtra
from mecbo.validation import path, quote
from mecbo_api import _logs
from mecbo_api._errors import Refusal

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
