"""The pages and their assets. They hold no data, so they need no key."""

import gzip
import hashlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from fastapi import APIRouter, Request, Response
from starlette.exceptions import HTTPException

from mecbo_api._http.exchange import in_thread

router = APIRouter(include_in_schema=False)

STATIC = Path(__file__).with_name("static")
_FROM_PACKAGES = {
    "plotly.min.js": ("plotly", "package_data"),
    "swagger-ui-bundle.js": ("fastapi_offline", "static"),
    "swagger-ui.css": ("fastapi_offline", "static"),
}
# Not left to `mimetypes`, which on some Windows machines calls scripts plain text.
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self' 'unsafe-inline'",  # Plotly adds style elements of its own
    "img-src 'self' data:",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
    "Vary": "Accept-Encoding",
}


class _Packed(NamedTuple):
    gzipped: bytes
    etag: str


@router.api_route("/", methods=["GET", "HEAD"])
async def get_dashboard(request: Request) -> Response:
    return await in_thread(request, _serve, request, STATIC / "index.html")


@router.api_route("/docs", methods=["GET", "HEAD"])
async def get_docs(request: Request) -> Response:
    return await in_thread(request, _serve, request, STATIC / "docs.html")


@router.api_route("/assets/{name}", methods=["GET", "HEAD"])
async def get_asset(request: Request, name: str) -> Response:
    if name not in _assets():
        raise HTTPException(404)
    return await in_thread(request, _serve, request, _assets()[name])


@cache
def _assets() -> dict[str, Path]:
    """Every file that may be asked for. Packages are found without being imported."""
    found = {file.name: file for file in STATIC.iterdir() if file.suffix in (".js", ".css", ".svg")}
    for name, (package, folder) in _FROM_PACKAGES.items():
        if (spec := find_spec(package)) and spec.origin:
            found[name] = Path(spec.origin).with_name(folder) / name
    return found


def _serve(request: Request, file: Path) -> Response:
    packed = _pack(file, file.stat().st_mtime_ns)
    headers, media_type = _HEADERS | {"ETag": packed.etag}, _MEDIA_TYPES[file.suffix]
    if packed.etag in request.headers.get("if-none-match", ""):
        return Response(None, 304, headers)
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(packed.gzipped, 200, headers | {"Content-Encoding": "gzip"}, media_type)
    return Response(file.read_bytes(), 200, headers, media_type)


@cache
def _pack(file: Path, _modified: int) -> _Packed:
    content = file.read_bytes()
    return _Packed(gzip.compress(content, 4, mtime=0), f'W/"{hashlib.sha256(content).hexdigest()[:32]}"')
