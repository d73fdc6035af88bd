"""Finds a table's header among the first lines, and with it the separator."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from mecbo._core.errors import InvalidInput
from mecbo.tables._cells import trim
from mecbo.tables._dates import interval_start, read_stamp
from mecbo.tables._layout import Layout
from mecbo.tables._numerals import readings

HEADER_WITHIN = 100
MAX_COLUMNS = 1_000

# Semicolon first: in a table of one column, a comma can then only be part of a number.
_SEPARATORS = ";,\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_DIGIT = re.compile(r"\d")


class Header(NamedTuple):
    line: int
    """The last line before the rows."""
    separator: str
    titles: list[str]
    is_made_up: bool = False
    """Whether the titles are ours, for a file that has none."""
    written_by: str = ""
    """The program whose access log this is."""
    notes: tuple[str, ...] = ()


def find_header(lines: Sequence[str], source: str, layout: Layout) -> Header:
    """The line and separator that show the most wanted columns. Whatever stands above is a title."""
    filled = [(number, line) for number, line in enumerate(lines[: HEADER_WITHIN + 1], 1) if trim(line).strip(',;\t"')]
    if (first := next((line for line in lines if line.strip()), None)) is None:
        raise InvalidInput(source, "is empty")
    declared = _DECLARED.fullmatch(first.strip(" \r\n"))
    separators = _SEPARATORS + (declared[1] if declared and declared[1] != '"' else "")
    merits = [
        (_merit(header, split(below, separator), layout), header)
        for (number, line), (_, below) in zip(filled, [*filled[1:], (0, "")], strict=False)
        for separator in separators
        if number <= HEADER_WITHIN and (separator in line or separator == _SEPARATORS[0])
        if any((header := Header(number, separator, split(line, separator))).titles)
    ]
    if not merits:
        raise InvalidInput(source, f"has no header in its first {HEADER_WITHIN} rows")
    merit, header = max(merits, key=lambda each: each[0])
    if len(header.titles) > MAX_COLUMNS:
        raise InvalidInput(f"{source}, row {header.line}", f"has more than the limit of {MAX_COLUMNS:,} columns")
    if (merit.lacking or not merit.named) and first.lstrip().startswith(("<", "{", "[")):
        what = "HTML or XML" if first.lstrip().startswith("<") else "JSON"
        raise InvalidInput(source, f"looks like {what}, not a table; save the table as CSV")
    if (layout.hints or layout.headerless) and not (merit.named or merit.is_above_data):
        return _made_up(filled, layout) or header
    return header


def split(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [trim(cell) for cell in cells[: MAX_COLUMNS + 1]]


def is_date(cell: str) -> bool:
    return bool(_DIGIT.search(cell) and not readings(cell) and (read_stamp(cell) or interval_start(cell)))


def _is_data(cell: str) -> bool:
    return bool(_DIGIT.search(cell) and (readings(cell) or is_date(cell)))


class _Merit(NamedTuple):
    """Of a line as the header. Greater is better."""

    is_whole: bool
    is_above_data: bool
    lacking: int
    """Negative."""
    named: int
    words: int


def _merit(header: Header, below: list[str], layout: Layout) -> _Merit:
    titles, found = header.titles, layout.match(header.titles)
    is_words = not any(map(_is_data, titles))
    # A column that was chosen by its number is in every line.
    named = sum(bool(title := titles[each[0].place]) and not _is_data(title) for each in found.values())
    named -= sum((layout.choice(column) or "").isdigit() for column in found) * (not is_words)
    lacking = len(layout.lacking(found)) if named > 0 else len(layout.required) + 1
    is_as_wide = len(below) > 1 and len(titles) > 1 and sum(map(bool, titles)) >= sum(map(bool, below)) - 1
    is_above_data = is_words and is_as_wide and any(map(_is_data, below))
    words = sum(title[:1].isalpha() for title in titles)
    return _Merit(not lacking and (is_words or named > 1), is_above_data, -lacking, max(named, 0), words)


def _made_up(filled: list[tuple[int, str]], layout: Layout) -> Header | None:
    for number, line in filled:
        separator = next((mark for mark in ";\t|" if sum(map(_is_data, split(line, mark))) > 1), ",")
        if sum(map(_is_data, cells := split(line, separator))) > 1:
            titles = list(layout.headerless)
            if max(place for place, cell in enumerate(cells, 1) if cell) != len(titles):
                titles = [f"column {place}" for place in range(1, len(cells) + 1)]
            return Header(number - 1, separator, titles, is_made_up=True)
    return None
