"""What routes share: reading a call within its limits, checking its key, and answering."""

import re
from collections.abc import AsyncIterator, Callable
from typing import Any, TypeVar

from fastapi import Request, Response
from pydantic_core import to_json

from mecbo._errors import InvalidInput, quote
from mecbo._records import Json
from mecbo._validation import path, require_unique
from mecbo_api._errors import TooLarge
from mecbo_api._json import read_object
from mecbo_api._service import Service

T = TypeVar("T")

MAX_JSON_MB = 8
MAX_LOG_MB = 32


def service(request: Request) -> Service:
    return request.app.state.service


def permit(request: Request, deployment: str | None) -> None:
    """Refuses a key that does not cover the deployment, or the whole server if none is named."""
    request.state.deployment = deployment and deployment[:128]
    request.state.grant.require(deployment)


async def in_turn(request: Request, deployment: str, work: Callable[..., T], *arguments: Any) -> T:
    """For work on a deployment's controller."""
    permit(request, deployment)
    return await request.app.state.runner.in_turn(deployment, work, *arguments)


async def in_thread(request: Request, work: Callable[..., T], *arguments: Any) -> T:
    """For work that needs only the store. The route must have called `permit`, or filter by the grant."""
    return await request.app.state.runner.in_thread(work, *arguments)


async def chunks(request: Request, limit_mb: int) -> AsyncIterator[bytes]:
    limit, size = limit_mb * 2**20, 0
    if int(request.headers.get("content-length", 0)) <= limit:
        async for chunk in request.stream():
            size += len(chunk)
            if size > limit:
                break
            yield chunk
        else:
            return
    raise TooLarge(f"body: must be at most {limit_mb} MiB.")


async def body(request: Request, limit_mb: int) -> bytes:
    return b"".join([chunk async for chunk in chunks(request, limit_mb)])


async def json_body(request: Request) -> Json:
    return read_object(await body(request, MAX_JSON_MB))


def query(request: Request, **kinds: type) -> Json:
    """The named parameters, each None if it is absent or empty. Any other is refused."""
    given = request.query_params.multi_items()
    require_unique((name for name, _ in given), "query")
    values: Json = dict.fromkeys(kinds)
    for name, text in given:
        if name not in kinds:
            raise InvalidInput(path(name) or "query", f"is not a known parameter; this route takes {', '.join(kinds)}")
        if text and kinds[name] is int and not re.fullmatch("-?[0-9]{1,400}", text):
            raise InvalidInput(name, f"must be a whole number, not {quote(text)}")
        values[name] = kinds[name](text) if text else None
    return values


def reply(value: object, status: int = 200) -> Response:
    return Response(to_json(value), status, media_type="application/json")


def located(response: Response, id: str) -> Response:
    response.headers["Location"] = f"/deployments/{id}"
    return response
