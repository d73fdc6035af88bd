"""What routes share: reading a call within its limits, checking its key, and answering."""

import asyncio
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from fastapi import Request, Response
from pydantic_core import to_json
from starlette.requests import ClientDisconnect

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import path, quote, require_unique
from mecbo_api._deployments.service import Service
from mecbo_api._errors import TooLarge
from mecbo_api._http.placement import Placement
from mecbo_api._json import read_object

T = TypeVar("T")

MAX_JSON_MB = 8
MAX_LOG_MB = 32


def service(request: Request) -> Service:
    return request.app.state.service


def placement(request: Request) -> Placement:
    return request.app.state.placement


def permit(request: Request, deployment: str | None) -> None:
    """Refuses a key that does not cover the deployment, or the whole server if none is named."""
    state = request.scope["state"]
    state["deployment"] = deployment and deployment[:128]
    state["grant"].require(deployment)


async def in_turn(request: Request, deployment: str, work: Callable[..., T], *arguments: Any) -> T:
    """For work on a deployment's controller."""
    permit(request, deployment)
    return await request.app.state.runner.in_turn(deployment, work, *arguments)


async def on_controller(request: Request, deployment: str, method: str, *arguments: Any) -> Any:
    """A method of `Service` that takes the deployment's id first, in its turn and in whichever process holds it."""
    return await in_turn(request, deployment, placement(request).call, deployment, method, deployment, *arguments)


async def in_thread(request: Request, work: Callable[..., T], *arguments: Any) -> T:
    """For work that needs only the store. The route must have called `permit`, or filter by the grant."""
    return await request.app.state.runner.in_thread(work, *arguments)


@contextmanager
def watching_caller(request: Request) -> Iterator[Callable[[], bool]]:
    """Once the body has been read: a function that tells any thread whether the caller has hung up."""
    hung_up = asyncio.ensure_future(request.receive())
    try:
        yield hung_up.done
    finally:
        hung_up.cancel()


def header(request: Request, name: bytes) -> bytes | None:
    """`name` is in lower case."""
    for key, value in request.scope["headers"]:
        if key == name:
            return value
    return None


async def read_body(request: Request, limit_mb: int, write: Callable[[bytes], object]) -> None:
    """Hands over the body piece by piece, as it comes."""
    limit, size = limit_mb * 2**20, 0
    if int(header(request, b"content-length") or 0) <= limit:
        while (message := await request.receive())["type"] == "http.request":
            if (size := size + len(piece := message.get("body", b""))) > limit:
                break
            write(piece)
            if not message.get("more_body"):
                return
        else:
            raise ClientDisconnect
    raise TooLarge(f"body: must be at most {limit_mb} MiB.")


async def body(request: Request, limit_mb: int) -> bytes:
    pieces: list[bytes] = []
    await read_body(request, limit_mb, pieces.append)
    return b"".join(pieces)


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
        if text:
            values[name] = whole_number(text, name) if kinds[name] is int else text
    return values


def whole_number(text: str, field: str) -> int:
    if not re.fullmatch("-?[0-9]{1,400}", text):
        raise InvalidInput(field, f"must be a whole number, not {quote(text)}")
    return int(text)


def reply(value: object, status: int = 200) -> Response:
    return Response(to_json(value), status, media_type="application/json")


def located(response: Response, id: str) -> Response:
    response.headers["Location"] = f"/deployments/{id}"
    return response
