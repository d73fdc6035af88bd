"""A server's settings. `mecbo serve` documents each."""

import ipaddress
import os
from dataclasses import dataclass, field

from mecbo_api._errors import CannotStart


@dataclass(frozen=True)
class Settings:
    host: str
    port: int
    db: str = field(repr=False)
    workers: int
    api_key: str | None = field(repr=False)
    allow_open: bool
    allowed_hosts: list[str]
    retain_slots: int | None
    cache_mb: int
    max_import_mb: int | None
    shutdown_s: int
    warm_up: bool
    log_level: str


def api_key() -> str | None:
    """It has no flag, since other users of a machine can read a command line."""
    key = os.environ.get("MECBO_API_KEY", "").strip()
    if not (key.isascii() and key.isprintable()):
        raise CannotStart("MECBO_API_KEY must be printable ASCII, since callers send it in a header.")
    return key or None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
