"""From a file's bytes to its table."""

import io
import re
from collections.abc import Collection
from os import PathLike

from mecbo._core.errors import InvalidInput, quote
from mecbo.tables._access import as_table
from mecbo.tables._header import find_header
from mecbo.tables._layout import Layout
from mecbo.tables._packed import MAX_BYTES, gunzip, read_sheets
from mecbo.tables._table import MAX_ROW_LENGTH, Table
from mecbo.tables._text import decode

MAX_ROWS = 1_000_000
# A spreadsheet that expects semicolons takes a comma-separated row for one cell, and saves it in quotes.
_WRAPPED = re.compile(r'"((?:[^"]|"")*+)";*\s*')


def read_table(
    data: bytes,
    source: str,
    layout: Layout,
    *,
    names: Collection[str] = (),
    max_rows: int = MAX_ROWS,
    access_logs: bool = False,
) -> Table:
    """The table in a file's bytes. `source` names it in messages, and `names` are those that it may mention.

    With `access_logs`, the file may be a log of nginx or HAProxy.
    """
    data = gunzip(data, source)
    if (sheets := read_sheets(data, source, max_rows)) is not None:
        return _fitting_sheet(sheets, source, layout, max_rows)
    lines = _lines(decode(data, source, names), source, max_rows)
    if access_logs and (log := as_table(lines)):
        return Table(log[0], source, layout, log[1])
    return _table(lines, source, layout)


def read_file(path: str | PathLike[str], layout: Layout) -> Table:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InvalidInput(str(path), f"cannot be read ({error.strerror})") from None
    return read_table(data, str(path), layout)


def _lines(text: str, source: str, max_rows: int) -> list[str]:
    text = text.replace("\r\r\n", "\n")  # what Python's csv module leaves on Windows
    if max(text.count("\n"), text.count("\r")) > max_rows + 1:
        raise InvalidInput(source, f"has more than the limit of {max_rows:,} rows; split it")
    lines = io.StringIO(text, newline="").readlines()
    for row, line in enumerate(lines, 1):
        if len(line) > MAX_ROW_LENGTH:
            raise InvalidInput(f"{source}, row {row}", f"is longer than the limit of {MAX_ROW_LENGTH:,} characters")
    return lines


def _table(lines: list[str], source: str, layout: Layout) -> Table:
    if lines and "," in lines[0] and all(_WRAPPED.fullmatch(line) for line in lines if line.strip()):
        lines = [found[1].replace('""', '"') + "\n" if (found := _WRAPPED.fullmatch(line)) else line for line in lines]
    return Table(lines, source, layout, find_header(lines, source, layout))


def _fitting_sheet(sheets: dict[str, str], source: str, layout: Layout, max_rows: int) -> Table:
    """Other sheets may hold notes. If none fits, the fault shown is that of the largest."""
    tables, faults = {}, []
    for name in sorted(sheets, key=lambda name: -len(sheets[name])):
        where = f"{source}, sheet {quote(name)}" if len(sheets) > 1 else source
        try:
            tables[name] = _table(_lines(sheets[name], where, max_rows), where, layout)
        except InvalidInput as fault:
            faults.append(fault)
    if not tables:
        raise faults[0] if faults else InvalidInput(source, "is empty")
    if len(tables) > 1:
        raise InvalidInput(source, f"has a table on each of the sheets {', '.join(map(quote, tables))}; keep one")
    ((name, table),) = tables.items()
    if len(sheets) > 1:
        table.notes.append(f"Of its {len(sheets)} sheets, {quote(name)} was read.")
    return table
