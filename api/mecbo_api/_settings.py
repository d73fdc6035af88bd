"""A server's settings. `mecbo serve` documents each."""

import ipaddress
from dataclasses import dataclass, field

CACHE_MB = 512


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
    max_import_mb: int
    log_level: str


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
