"""Checks input as the library does, so that a host's or a controller's errors read like its own."""

from mecbo._core.errors import quote
from mecbo._core.validation import (
    LAST_SLOT,
    Name,
    Number,
    Schema,
    Seed,
    Slot,
    parse,
    path,
    plain,
    require_known,
    require_unique,
)

__all__ = [
    "LAST_SLOT",
    "Name",
    "Number",
    "Schema",
    "Seed",
    "Slot",
    "parse",
    "path",
    "plain",
    "quote",
    "require_known",
    "require_unique",
]
