"""From a file's bytes to its text, in whichever encoding it was saved."""

import codecs
import re
from collections.abc import Collection

from mecbo._core.errors import InvalidInput, quote
from mecbo.tables._cells import fold

_MARKS = (  # UTF-32 first, since its little-endian mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARY = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls)",
    b"\x1f\x8b": "a gzip archive inside another",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format 3": "an SQLite database",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 file",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
}
# The first is the default. UTF-8 is here for a file that was partly typed in a Western code page.
_CODE_PAGES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "gb18030", "cp949", "cp950", "mac-roman", "cp850", "cp437", "cp852", "cp866"),
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
# No byte of a multi-byte character in these code pages is one of these separators.
_PIECE = '[^,;\t\r\n"]+'
_MOST_PIECES = 10_000


def decode(data: bytes, source: str, names: Collection[str] = ()) -> str:
    """The text of a file. `names` are those that it may mention, which settle a code page."""
    for signature, what in _BINARY.items():
        if data.startswith(signature):
            raise InvalidInput(source, f"is {what}, not a text table; save the table as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding and encoding != "utf-8-sig":
            cause = f"starts as {encoding.upper()} but is damaged or cut short at byte {error.start}; save it again"
            raise InvalidInput(source, cause) from None
        data = data.removeprefix(codecs.BOM_UTF8)
        text = _decode_as(data, _code_page(data, source, names))
    if control := _CONTROL.search(text):
        row = text.count("\n", 0, control.start()) + 1
        cause = f"holds the control character {quote(control[0])}, so the file is binary or damaged; save it as CSV"
        raise InvalidInput(f"{source}, row {row}", cause)
    return text.lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z


def _unmarked_utf16(data: bytes) -> str | None:
    """A table is mostly digits and separators, so in UTF-16 nearly every other byte is zero."""
    even, odd = data[0:4096:2], data[1:4096:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _decode_as(data: bytes, page: str) -> str:
    if page == "utf-8":
        return data.decode(page, "surrogateescape").translate(_STRAY_BYTES)
    return data.decode(page, "replace")


def _code_page(data: bytes, source: str, names: Collection[str]) -> str:
    """The code page in which the file mentions the most names. Numbers and dates read the same in all of them."""
    known = {fold(piece) for name in names if not name.isascii() for piece in re.findall(_PIECE, name)}
    if not known:
        return _CODE_PAGES[0]
    pieces = _foreign_pieces(data, longest=4 * max(map(len, known)) + 16)
    readings = {
        page: {piece: name for piece in pieces if (name := fold(_decode_as(piece, page))) in known}
        for page in _CODE_PAGES
    }
    best = max(readings, key=lambda page: len(readings[page]))
    for page, reading in readings.items():
        if len(reading) == len(readings[best]) and reading != readings[best]:
            one = min(readings[best].items() - reading.items())[1]
            other = min(reading.items() - readings[best].items())[1]
            cause = f"names {quote(one)} if it is in {best}, but {quote(other)} if in {page}; save it as UTF-8"
            raise InvalidInput(source, cause)
    return best


def _foreign_pieces(data: bytes, longest: int) -> set[bytes]:
    """The first distinct cells that are beyond ASCII and short enough to be a name."""
    pieces: set[bytes] = set()
    for match in re.finditer(_PIECE.encode(), data):
        if not match[0].isascii() and len(piece := match[0].strip()) <= longest:
            pieces.add(piece)
            if len(pieces) == _MOST_PIECES:
                break
    return pieces
