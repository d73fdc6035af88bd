"""JSON as the store keeps it, and as callers send it."""

import json
import math
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from datetime import UTC, datetime
from typing import Any

import numpy as np
from pydantic_core import from_json, to_json

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import plain, require_unique
from mecbo_api._errors import TooLarge

MAX_DEPTH = 32
MAX_VALUES = 500_000
MAX_KEYS = 65_536


def dump(value: object) -> str:
    """Text that keeps the order of keys and every bit of a float."""
    return to_json(value, fallback=plain).decode()


def dump_given(value: object, field: str) -> str:
    """For a caller's value, in which validation may have let any text through."""
    try:
        return dump(value)
    except ValueError:
        raise InvalidInput(field, "holds a lone surrogate, which is not Unicode text") from None


def load(text: str | None, *, finite: bool = False) -> Any:
    """Our own stored text. With `finite`, NaN and infinities raise `ValueError`."""
    return None if text is None else from_json(text, allow_inf_nan=not finite)


def finite(value: object) -> Any:
    """As strict JSON would carry it: NaN and infinities become None."""
    return from_json(to_json(value, fallback=plain, inf_nan_mode="null"))


def timestamp(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def read_object(data: bytes, field: str = "body", max_values: int = MAX_VALUES) -> Json:
    """An object from outside. NaN and oversized numbers pass, so that validation can name their field."""
    try:
        if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)):  # as PowerShell's `>` writes
            data = data.decode("utf-16").encode()
        _check_size(data, field, max_values)
        text = data.removeprefix(BOM_UTF8).decode()
        try:
            value = _DECODER.decode(text)
        except ValueError as error:
            if type(error) is not ValueError:
                raise
            value = _LONG_INTEGER_DECODER.decode(text)
    except UnicodeDecodeError as error:
        raise InvalidInput(field, f"is not UTF-8 text (byte {error.start})") from None
    except json.JSONDecodeError as error:
        raise InvalidInput(field, f"is not JSON ({error.msg}: line {error.lineno}, column {error.colno})") from None
    if not isinstance(value, dict):
        raise InvalidInput(field, "must be a JSON object")
    return value


def _check_size(data: bytes, field: str, max_values: int) -> None:
    """Measured on the text, since a few megabytes of `[],` would parse into hundreds."""
    if len(data) < max_values and data.count(b"[") + data.count(b"{") <= MAX_DEPTH:
        return
    text = np.frombuffer(data.replace(b"\\\\", b"").replace(b'\\"', b""), np.uint8)
    bare = text[~np.logical_xor.accumulate(text == ord('"'))]  # what is left when strings are taken out
    opens, closes = (bare == ord("[")) | (bare == ord("{")), (bare == ord("]")) | (bare == ord("}"))
    if np.count_nonzero(opens) + np.count_nonzero(bare == ord(",")) > max_values:
        raise TooLarge(f"{field}: holds more than {max_values} values.")
    if np.cumsum(opens.view(np.int8) - closes.view(np.int8), dtype=np.int32).max(initial=0) > MAX_DEPTH:
        raise InvalidInput(field, f"is nested more than {MAX_DEPTH} levels deep")


def _without_repeats(pairs: list[tuple[str, Any]]) -> Json:
    if len(pairs) > MAX_KEYS:
        raise TooLarge(f"body: holds an object of more than {MAX_KEYS} keys.")
    value = dict(pairs)
    if len(value) < len(pairs):
        require_unique((key for key, _ in pairs), "body")
    return value


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)
# Python refuses to read an integer of thousands of digits.
_LONG_INTEGER_DECODER = json.JSONDecoder(
    object_pairs_hook=_without_repeats, parse_int=lambda digits: int(digits) if len(digits) < 400 else math.inf
)
