"""JSON text in a fraction of its room, and back again to the letter. Stores and exports hold this form, so it is fixed.

Most of a history is measured numbers, which take 18 characters each and hardly deflate. So they are cut out of the
text as doubles. Packed text is `MARK`, then a raw deflate stream, then the last six bytes of each double, which are
noise. The stream holds the text with a hole for each double, then `_END`, then their first two bytes, plane by plane.
"""

import re
import struct
import zlib
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Sequence

from pydantic_core import to_json

MARK = b"\x01"
_TEXT_MARK = "~"

# JSON text has no control characters but white space.
_HOLE, _END = b"\x00", b"\x02"
# Long numbers of a size that every printer of shortest digits writes alike, without an exponent.
_NUMBER = re.compile(rb"(?<=[:,\[])(?=[-.0-9]{11})(-?(?:[1-9][0-9]{0,14}\.|0\.(?!0000))[0-9]++)(?![eE])")
# A task's values are too short to repeat anything, so deflate starts with the words that most of them have.
_WORDS = (
    b'{"x":[\0,\0],"gradient":[\0,\0],"constraints":[\0],"jacobian":[[\0,"arrivals":{"backlog":\0,"violation":\0,'
    b'"multipliers":{"multiplier":\0,"quadratic":\0,"linear":\0},{"slot":,"context":{},"decision":{"feedback":'
    b'{"devices":{"bits":\0,"cycles":\0},"signal_dbm":{"idle":true},"unavailable":["applied":{"failed":true}'
    b'"power_w":\0,"cpu_hz":\0},{"interval":[\0,\0]}\2{"holdout":{"explored":true}\2"timeout""error""targets":{'
    b'"local","edge-","cloud","work":\0,"features":{"energy_j":\0,"accuracy":\0}}\2{"multiplier:{"costs":[0.'
    b'{"device":"device-","time_s":\0,"size":\0}\2{"target":"","knobs":{}}\2'
    b'{"outcome":"ok","metrics":{"delay_s":\0}}\2{"cost":\0,"low":\0,"high":\0}\2'
)


def pack(text: bytes) -> bytes:
    pieces = _NUMBER.split(text)
    numbers = pieces[1::2]
    doubles, counts = list(map(float, numbers)), Counter(numbers)
    cut = []
    for place, printed in enumerate(_printed(doubles)):
        # Deflate does better on a number that repeats. One that prints otherwise may be part of a name.
        if printed == numbers[place] and counts[printed] == 1:
            pieces[2 * place + 1] = _HOLE
            cut.append(doubles[place])
    raw = struct.pack(f">{len(cut)}d", *cut)
    # Setting up deflate's largest tables takes longer than packing a short text does.
    is_short = len(text) < 1_000
    deflate = zlib.compressobj(6, zlib.DEFLATED, -11 if is_short else -15, 3 if is_short else 8, zdict=_WORDS)
    stream = b""
    for part in (b"".join(pieces) + _END, raw[0::8], raw[1::8]):
        stream += deflate.compress(part) + (b"" if is_short else deflate.flush(zlib.Z_BLOCK))  # each its own code
    stream += deflate.flush()
    return b"".join((MARK, stream, *(raw[plane::8] for plane in range(2, 8))))


def unpack(packed: bytes, most: int = 0) -> bytes:
    """Raises `ValueError` for damage, or if the text would be longer than `most`."""
    inflate = zlib.decompressobj(-15, zdict=_WORDS)
    try:
        text, _, heads = inflate.decompress(packed[1:], most).partition(_END)
    except zlib.error as error:
        raise ValueError(f"packed text is damaged: {error}") from None
    count, planes = text.count(_HOLE), heads + inflate.unused_data
    if not (packed.startswith(MARK) and inflate.eof and len(heads) == 2 * count and len(planes) == 8 * count):
        raise ValueError("packed text is damaged, or too long")
    raw = bytearray(8 * count)
    for plane in range(8):
        raw[plane::8] = planes[plane * count : (plane + 1) * count]
    return text.replace(b"%", b"%%").replace(_HOLE, b"%b") % tuple(_printed(struct.unpack(f">{count}d", raw)))


def to_stored(value: str | bytes, binary: bool) -> str | bytes:
    """Packed, if that is shorter and it is not so already.

    SQLite takes bytes in a column of text. PostgreSQL gets base64, since to change a column's type it would have to
    rewrite the whole history during an upgrade.
    """
    if isinstance(value, bytes) or value.startswith(_TEXT_MARK):
        return value
    packed = pack(text := value.encode())
    stored = packed if binary else _TEXT_MARK + b64encode(packed).decode()
    return stored if len(stored) < len(text) else value


def from_stored(value: str | bytes) -> str:
    if isinstance(value, bytes):
        return unpack(value).decode()
    return unpack(b64decode(value[1:])).decode() if value.startswith(_TEXT_MARK) else value


def _printed(doubles: Sequence[float]) -> list[bytes]:
    return to_json(doubles)[1:-1].split(b",") if doubles else []
