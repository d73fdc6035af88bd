"""Export and import. Files pass through a temporary one, so memory is bounded and a slow caller holds no lock."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse

from mecbo_api._errors import Unavailable
from mecbo_api._http._exchange import located, permit, query, read_body, reply, service
from mecbo_api._transfer._format import MEDIA_TYPE

router = APIRouter()

# Queues that no deployment can be named after. Exports, and imports, go one at a time, leaving connections to others.
_EXPORTS, _IMPORTS = "/export", "/import"


@router.get("/deployments/{id}/export")
async def export_deployment(request: Request, id: str) -> Response:
    permit(request, id)
    with ExitStack() as stack:
        file = stack.enter_context(_temporary_file())
        await request.app.state.runner.in_turn(_EXPORTS, service(request).export, id, file)
        headers = {"Content-Length": str(file.tell()), "Content-Disposition": f'attachment; filename="{id}.jsonl"'}
        file.seek(0)
        return StreamingResponse(_read_out(file, stack.pop_all()), headers=headers, media_type=MEDIA_TYPE)


@router.post("/deployments/import")
async def import_deployment(request: Request) -> Response:
    id = query(request, id=str)["id"]
    permit(request, id)
    with _temporary_file() as file:
        await read_body(request, request.app.state.settings.max_import_mb, file.write)
        imported = await request.app.state.runner.in_turn(_IMPORTS, service(request).import_, file, id)
    return located(reply(imported, 201), imported["id"])


@contextmanager
def _temporary_file() -> Iterator[IO[bytes]]:
    try:
        with tempfile.SpooledTemporaryFile(4 * 2**20) as file:
            yield file
    except OSError as error:
        raise Unavailable(f"The server cannot write a temporary file: {error.strerror}.") from error


def _read_out(file: IO[bytes], closing: ExitStack) -> Iterator[bytes]:
    with closing:
        while chunk := file.read(2**20):
            yield chunk
