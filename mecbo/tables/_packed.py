"""Unpacks gzip and .xlsx, and stops as soon as the result passes its limit."""

import csv
import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from typing import Any

from mecbo._core.errors import InvalidInput
from mecbo.tables._header import MAX_COLUMNS

MAX_BYTES = 64 * 2**20
MAX_SHEETS = 32
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"


def is_packed(data: bytes) -> bool:
    """Whether it may hold far more than its size."""
    return data.startswith((_GZIP, _ZIP))


def gunzip(data: bytes, source: str) -> bytes:
    """Any other file is left as it is."""
    if len(data) > MAX_BYTES:
        raise _too_large(source, "")
    if not data.startswith(_GZIP):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InvalidInput(source, f"is a gzip archive that is damaged or cut short ({error})") from None
    if len(data) > MAX_BYTES:
        raise _too_large(source, " once unpacked")
    return data


def read_sheets(data: bytes, source: str, max_rows: int) -> dict[str, str] | None:
    """Each visible sheet that holds anything, by name, as comma-separated text. None unless it is a zip file."""
    if not data.startswith(_ZIP):
        return None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InvalidInput(source, "is a zip archive, or a spreadsheet other than .xlsx; save the table as CSV")
            # zipfile reads no more of an entry than this size.
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise _too_large(source, " once unpacked")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no values
            return _read_workbook(data, source, max_rows)
    except InvalidInput:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InvalidInput(source, f"is a spreadsheet that is damaged or cut short ({type(error).__name__})") from None


def _read_workbook(data: bytes, source: str, max_rows: int) -> dict[str, str]:
    from openpyxl import load_workbook  # takes a tenth of a second

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    if len(book.worksheets) > MAX_SHEETS:
        raise InvalidInput(source, f"has more than the limit of {MAX_SHEETS} sheets")
    texts, room, rows = {}, MAX_BYTES, 0
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
            text = _as_text(sheet.iter_rows(values_only=True), source, max_rows, rows, room)
            room, rows = room - len(text), rows + text.count("\n")
            if text.strip(',\n"'):
                texts[sheet.title] = text
    return texts


def _as_text(rows: Iterable[tuple[Any, ...]], source: str, max_rows: int, before: int, room: int) -> str:
    """All sheets share the limits, so `before` counts the rows of earlier ones."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for number, row in enumerate(rows, 1):
        if before + number > max_rows + 1:
            raise InvalidInput(source, f"has more than the limit of {max_rows:,} rows; split it")
        if len(row) > MAX_COLUMNS:
            raise InvalidInput(f"{source}, row {number}", f"has more than the limit of {MAX_COLUMNS:,} columns")
        # Cells may share one long text, so the size is checked before the row is spelt out.
        if text.tell() + sum(len(value) for value in row if isinstance(value, str)) > room:
            raise _too_large(source, " once unpacked")
        cells = [_as_cell(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        writer.writerow(cells)
    return text.getvalue()


def _as_cell(value: object) -> str:
    if isinstance(value, float):
        written = repr(value)
        return written + "0" if written[-4:-3] == "." and "e" not in written else written  # 1.234 could be 1234
    return "" if value is None else " ".join(str(value).splitlines())


def _too_large(source: str, when: str) -> InvalidInput:
    return InvalidInput(source, f"is larger than the limit of {MAX_BYTES >> 20} MiB{when}; split it")
