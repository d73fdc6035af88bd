"""Many settled slots as one value, field by field, since a field's values are alike. Stores hold it, so it is fixed.

A block is a CRC-32 of the rest, the length of each field, and then the fields in the order of `FIELDS`.
"""

import math
import struct
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mecbo_api._errors import Damaged
from mecbo_api._store.packing import pack, unpack

# The columns of `queries.SLOTS`. Every whole number among them fits a double.
_WHOLE = ("slot", "revision", "position", "observed_position")
_REAL = ("at", "observed_at", "cost")
_TEXT = ("nonce", "request_id", "context", "decision", "memo", "prediction", "notes", "type", "body", "gauges")
FIELDS = (*_WHOLE, *_REAL, *_TEXT)

_LENGTHS = struct.Struct(f">{len(FIELDS)}I")
_BETWEEN = "\x1e"  # neither JSON nor a name holds it


def pack_block(slots: Sequence[Mapping[Any, Any]]) -> bytes:
    fields = [(_pack_texts if name in _TEXT else pack_numbers)([each[name] for each in slots]) for name in FIELDS]
    body = b"".join((_LENGTHS.pack(*map(len, fields)), *fields))
    return zlib.crc32(body).to_bytes(4) + body


def unpack_block(block: bytes, names: Iterable[str] = FIELDS) -> dict[str, list[Any]]:
    """Each named field's values."""
    if len(block) < 4 + _LENGTHS.size or zlib.crc32(block[4:]).to_bytes(4) != block[:4]:
        raise Damaged("sealed history")
    wanted, start, values = set(names), 4 + _LENGTHS.size, {}
    for name, length in zip(FIELDS, _LENGTHS.unpack_from(block, 4), strict=True):
        if name in wanted:
            field = block[start : start + length]
            values[name] = (
                _unpack_texts(field) if name in _TEXT else unpack_numbers(field, int if name in _WHOLE else float)
            )
        start += length
    return values


def pack_numbers(numbers: Sequence[float | None]) -> bytes:
    """Counts and times rise steadily, so the differences of their bits are mostly zeros, which go plane by plane."""
    steps = np.diff(np.array(numbers, "<f8").view("<u8"), prepend=np.uint64(0)).astype("<u8")
    return zlib.compress(steps.view(np.uint8).reshape(-1, 8).T.tobytes(), wbits=-15)


def unpack_numbers(packed: bytes, kind: type = int) -> list[Any]:
    steps = np.frombuffer(zlib.decompress(packed, -15), np.uint8).reshape(8, -1).T.copy().view("<u8")
    numbers = steps.cumsum().astype("<u8").view("<f8").tolist()
    return [None if math.isnan(each) else kind(each) for each in numbers]


def _pack_texts(texts: Sequence[str | None]) -> bytes:
    return pack("".join((each or "") + _BETWEEN for each in texts).encode())


def _unpack_texts(packed: bytes) -> list[str | None]:
    return [each or None for each in unpack(packed).decode().split(_BETWEEN)[:-1]]
