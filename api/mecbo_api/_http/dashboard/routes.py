"""The data behind the pages. These routes are no part of the API, and may change with any release."""

from collections.abc import AsyncIterator, Callable, Iterator
from functools import partial

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse
from pydantic_core import to_json

from mecbo.typing import Json
from mecbo_api._http.dashboard import downloads, overview, timeline
from mecbo_api._http.exchange import in_thread, permit, query, service

router = APIRouter(prefix="/_dashboard", include_in_schema=False)

_PRIVATE = {"Cache-Control": "no-store"}


@router.get("/deployments")
async def list_deployments(request: Request) -> Response:
    given = query(request, search=str, show=str, page=int)
    return await _answer(request, partial(overview.page, service(request).database, request.state.grant, **given))


@router.get("/deployments/{id}")
async def get_summary(request: Request, id: str) -> Response:
    permit(request, id)
    return await _answer(request, partial(overview.one, service(request).database, request.state.grant, id))


@router.get("/deployments/{id}/timeline")
async def get_timeline(request: Request, id: str) -> Response:
    permit(request, id)
    given = query(request, first=int, last=int, latest=int, device=str, page=int)
    return await _answer(request, partial(timeline.timeline, service(request).database, id, **given))


@router.get("/deployments/{id}/history.csv")
async def download_history(request: Request, id: str) -> Response:
    permit(request, id)
    given = query(request, rows=str, first=int, last=int, latest=int)
    chunks = await in_thread(request, partial(downloads.history, service(request).database, id, **given))
    headers = _PRIVATE | {"Content-Disposition": f'attachment; filename="{id}-{given["rows"] or "slots"}.csv"'}
    return StreamingResponse(_in_threads(request, chunks), headers=headers, media_type="text/csv")


async def _answer(request: Request, work: Callable[[], Json]) -> Response:
    # A browser refuses JSON that holds Infinity.
    body = await in_thread(request, lambda: to_json(work(), inf_nan_mode="null"))
    return Response(body, headers=_PRIVATE, media_type="application/json")


async def _in_threads(request: Request, chunks: Iterator[str]) -> AsyncIterator[str]:
    while (chunk := await in_thread(request, next, chunks, None)) is not None:
        yield chunk
