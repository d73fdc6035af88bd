"""Decides who is calling. A path needs a key unless it is listed here."""

import asyncio
import re
from collections.abc import Mapping

from mecbo.validation import quote
from mecbo_api._deployments.keys import Grant, Keyring
from mecbo_api._errors import Forbidden, Unauthenticated
from mecbo_api._http.runner import Runner
from mecbo_api._http.settings import Settings, is_loopback

# These hold nothing about any deployment. Pages and their assets belong here; the data that they fetch does not.
OPEN_PATHS = frozenset({"/healthz", "/openapi.json", "/", "/docs"})
OPEN_PREFIX = "/assets/"

_NOBODY = Grant(read_only=True, deployments=frozenset())
_ANYBODY = Grant()
_ADMIN = Grant("MECBO_API_KEY")
_HOST = re.compile(r"\[([0-9a-f:.]+)\](?::[0-9]*)?|([^:]*)(?::[0-9]*)?")


class Access:
    def __init__(self, keyring: Keyring, runner: Runner, settings: Settings) -> None:
        self._keyring = keyring
        self._runner = runner
        self._hosts = {host.lower() for host in settings.allowed_hosts}
        self._any_host = not self._hosts and not is_loopback(settings.host)
        self._refresh: asyncio.Future[None] | None = None

    async def grant(self, method: str, path: str, headers: Mapping[bytes, bytes]) -> Grant:
        reads = method in ("GET", "HEAD")
        if reads and (path in OPEN_PATHS or path.startswith(OPEN_PREFIX)):
            return _NOBODY
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        key = key.strip() if scheme.lower() == b"bearer" else b""
        if self._keyring.is_admin(key):
            return _ADMIN
        if not self._keyring.is_fresh and (key or not self._keyring.required):
            await self._read_keys()
        if not self._keyring.required:
            self._refuse_foreign_pages(headers)
            return _ANYBODY
        grant = self._keyring.stored_grant(key)
        if grant is None:
            cause = "the key is unknown or revoked" if key else "this server needs the header `Bearer KEY`"
            raise Unauthenticated(f"Authorization: {cause}.")
        if grant.read_only and not reads:
            raise Forbidden("Authorization: this key is read-only.")
        return grant

    async def _read_keys(self) -> None:
        """Calls that arrive together share one read, and its failure."""
        if self._refresh is None or self._refresh.done():
            self._refresh = self._runner.in_thread(self._keyring.refresh)
        await asyncio.shield(self._refresh)

    def _refuse_foreign_pages(self, headers: Mapping[bytes, bytes]) -> None:
        """With no key, any page open in the operator's browser could otherwise call the server."""
        host = headers.get(b"host", b"localhost").decode("latin-1").lower()
        parts = _HOST.fullmatch(host)
        name = (parts[1] or parts[2]) if parts else host
        if not (self._any_host or name in self._hosts or is_loopback(name)):
            raise Forbidden(f"Host: a server with no key does not answer to {quote(name)}; see --allowed-host.")
        origin = headers.get(b"origin", b"").decode("latin-1").lower()
        if origin and origin not in (f"http://{host}", f"https://{host}"):
            raise Forbidden(f"Origin: a server with no key refuses calls from the pages of {quote(origin)}.")
        if headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site"):
            raise Forbidden("Sec-Fetch-Site: a server with no key refuses calls from the pages of other sites.")
