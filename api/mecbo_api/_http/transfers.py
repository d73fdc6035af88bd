"""Exports and imports, of any size in flat memory. Both pass through a file, so a slow caller holds no transaction."""

import asyncio
import io
import shutil
import sys
import tempfile
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

from fastapi import Request, Response
from fastapi.responses import StreamingResponse

from mecbo.typing import Json
from mecbo_api._deployments.exports import MEDIA_TYPE
from mecbo_api._errors import Unavailable
from mecbo_api._http.exchange import placement, read_body

# Queues that no deployment can be named after. Exports, and imports, go one at a time, leaving connections to others.
_EXPORTS, _IMPORTS = "/export", "/import"
_IN_MEMORY = 4 * 2**20
_CHUNK = 2**20
_POLL_S = 0.02
_SWITCH_S = 0.0001
_usual_switch_s: list[float] = []  # once for each transfer that is running
_switch_lock = threading.Lock()


class _Spool:
    """A file that is read while it grows. Once it is closed, its writer fails, and so stops."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (it outlives the route)
        self._lock = threading.Lock()
        self._read = self.size = 0

    def write(self, data: bytes) -> None:
        with self._lock, _room_on_disk():
            self._file.seek(0, io.SEEK_END)
            self.size += self._file.write(data)

    def read(self) -> bytes:
        with self._lock:
            self._file.seek(self._read)
            self._read += len(chunk := self._file.read(_CHUNK))
        return chunk

    def close(self) -> None:
        with self._lock:
            self._file.close()


async def send_export(request: Request, id: str) -> Response:
    """A short one is sent whole. A long one sets out at once, and a fault then breaks the connection."""
    spool = _Spool()
    work = request.app.state.runner.in_turn(
        _EXPORTS, _giving_way, placement(request).export, id, cast(IO[bytes], spool)
    )
    writing = asyncio.ensure_future(work)
    writing.add_done_callback(lambda ended: ended.cancelled() or ended.exception())  # or asyncio would log it again
    headers = {"Content-Disposition": f'attachment; filename="{id}.jsonl"'}
    try:
        while not writing.done() and spool.size < _CHUNK:
            await asyncio.wait([writing], timeout=_POLL_S)
        if writing.done():
            writing.result()
            headers["Content-Length"] = str(spool.size)
    except BaseException:
        spool.close()
        raise
    return StreamingResponse(_follow(spool, writing), headers=headers, media_type=MEDIA_TYPE)


async def _follow(spool: _Spool, writing: "asyncio.Future[Any]") -> AsyncIterator[bytes]:
    try:
        while True:
            is_whole = writing.done()
            if chunk := spool.read():
                yield chunk
                await asyncio.sleep(0)  # sending to a quick caller never waits, so nothing else would get a turn
            elif is_whole:
                writing.result()
                return
            else:
                await asyncio.wait([writing], timeout=_POLL_S)
    finally:
        spool.close()


async def take_import(request: Request, id: str | None) -> Json:
    with _room_on_disk(), tempfile.SpooledTemporaryFile(_IN_MEMORY) as file:
        room_mb = max(shutil.disk_usage(tempfile.gettempdir()).free, _IN_MEMORY) // 2**20
        await read_body(request, request.app.state.settings.max_import_mb or room_mb, file.write)
        return await request.app.state.runner.in_turn(_IMPORTS, _giving_way, placement(request).import_, file, id)


def _giving_way(transfer: Callable[..., Any], *arguments: Any) -> Any:
    """Another call asks for the interpreter dozens of times, and beside a transfer waits a whole interval for each."""
    with _switch_lock:
        _usual_switch_s.append(sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_S)
    try:
        return transfer(*arguments)
    finally:
        with _switch_lock:
            sys.setswitchinterval(_usual_switch_s.pop())


@contextmanager
def _room_on_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Unavailable(f"The server cannot write a temporary file: {error.strerror}.") from error
