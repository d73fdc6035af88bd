"""API keys, and what each allows. A stored key is 256 random bits, so a plain SHA-256 is hash enough."""

import hashlib
import hmac
import secrets
import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import func, select

from mecbo.typing import Json
from mecbo.validation import Name, parse, quote
from mecbo_api._deployments.requests import DeploymentId
from mecbo_api._errors import Forbidden, NotFound
from mecbo_api._json import dump, load, timestamp
from mecbo_api._store.database import Database
from mecbo_api._store.tables import api_keys

# A server acts on a new or revoked key within this time.
REFRESH_S = 1.0
_ID_LENGTH = len("mecbo_") + 8


class Grant(NamedTuple):
    """What a caller may do."""

    key_id: str | None = None
    read_only: bool = False
    deployments: frozenset[str] | None = None  # None for all

    def require(self, deployment: str | None) -> None:
        """No `deployment` stands for the server as a whole."""
        if self.deployments is not None and deployment not in self.deployments:
            what = "the server as a whole" if deployment is None else f"deployment {quote(deployment)}"
            raise Forbidden(f"Authorization: this key is limited to some deployments, and does not cover {what}.")


class Keyring:
    """The keys that a server accepts."""

    def __init__(self, database: Database, admin_key: str | None) -> None:
        self._database = database
        self._admin = _digest(admin_key.encode()) if admin_key else None
        self._stored: dict[str, tuple[str, Grant]] = {}
        self._read_at = -REFRESH_S
        # Stays true when the last key is revoked: revoking must never open a server.
        self.required = self._admin is not None

    @property
    def is_fresh(self) -> bool:
        return time.monotonic() - self._read_at < REFRESH_S

    def refresh(self) -> None:
        started = time.monotonic()
        rows = self._database.all(select(api_keys))
        stored = {}
        for row in rows:
            if row.revoked_at is None:
                covered = None if row.deployments is None else frozenset(load(row.deployments))
                stored[row.id] = row.sha256, Grant(row.id, row.read_only, covered)
        self._stored, self.required, self._read_at = stored, self.required or bool(rows), started

    def is_admin(self, key: bytes) -> bool:
        return self._admin is not None and hmac.compare_digest(_digest(key), self._admin)

    def stored_grant(self, key: bytes) -> Grant | None:
        expected, grant = self._stored.get(key[:_ID_LENGTH].decode("latin-1"), ("", None))
        return grant if hmac.compare_digest(_digest(key), expected) else None


def create_key(database: Database, name: str, read_only: bool = False, deployments: Sequence[str] = ()) -> str:
    """Returns the key, which starts with its id and is not kept."""
    covered = sorted({parse(DeploymentId, each, "--deployment") for each in deployments})
    key = f"mecbo_{secrets.token_hex(4)}_{secrets.token_urlsafe(32)}"
    row = {"id": key[:_ID_LENGTH], "name": parse(Name, name, "name"), "sha256": _digest(key.encode())}
    access = {"read_only": read_only, "deployments": dump(covered) if covered else None, "created_at": time.time()}
    with database.write() as connection:
        connection.execute(api_keys.insert(), row | access)
    return key


def list_keys(database: Database) -> list[Json]:
    return [
        {
            "id": row.id,
            "name": row.name,
            "read_only": row.read_only,
            "deployments": load(row.deployments),
            "created_at": timestamp(row.created_at),
            "revoked_at": timestamp(row.revoked_at),
        }
        for row in database.all(select(api_keys).order_by(api_keys.c.created_at))
    ]


def revoke_key(database: Database, id_or_name: str) -> list[str]:
    """Takes a key's id, its name, or the key itself. Returns the ids of the keys that it matched."""
    found = [
        key["id"] for key in list_keys(database) if key["id"] == id_or_name[:_ID_LENGTH] or key["name"] == id_or_name
    ]
    if not found:
        raise NotFound("No key has that id or name. `mecbo keys list` shows them.")
    revoked = api_keys.update().where(api_keys.c.id.in_(found))
    with database.write() as connection:
        connection.execute(revoked.values(revoked_at=func.coalesce(api_keys.c.revoked_at, time.time())))
    return found


def _digest(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()
