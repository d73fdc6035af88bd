"""Finds a table's header among the first lines, and with it the separator and the columns."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mecbo._core.errors import InvalidInput, quote
from mecbo.tables._cells import fold, trim

HEADER_WITHIN = 100
MAX_COLUMNS = 1_000

# Semicolon first: in a table of one column, a comma can then only be part of a number.
_SEPARATORS = ";,\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_BRACKETED = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


@dataclass(frozen=True)
class Layout:
    """The columns that a reader wants."""

    columns: Mapping[str, Sequence[str]]
    """Each column's titles, best first. The empty title means a column that has none."""
    required: Sequence[Sequence[str]]
    """Groups of columns. The header must hold at least one of each group."""
    any_unit: Sequence[str] = ()
    """Columns whose title may end in any unit in brackets."""


class Header(NamedTuple):
    line: int
    separator: str
    titles: list[str]
    places: dict[str, list[int]]
    """For each wanted column that is present, where its best title stands."""


def column_key(title: str) -> str:
    """`Power (W)`, `power_w` and `POWER W` are one title."""
    return re.sub(r"[\W_]+", "", fold(title))


def find_header(lines: Sequence[str], source: str, layout: Layout) -> Header:
    """The line and separator that show the most wanted columns. Whatever stands above is a title."""
    first = next((line for line in lines if line.strip()), None)
    if first is None:
        raise InvalidInput(source, "is empty")
    declared = _DECLARED.fullmatch(first.strip(" \r\n"))
    separators = _SEPARATORS + (declared[1] if declared and declared[1] != '"' else "")
    keys = {column: [column_key(title) for title in titles] for column, titles in layout.columns.items()}
    candidates = [
        Header(number, separator, titles, _places(titles, keys, layout.any_unit))
        for number, line in enumerate(lines[:HEADER_WITHIN], 1)
        for separator in separators
        if separator in line or separator == _SEPARATORS[0]
        for titles in [[trim(cell) for cell in _split(line, separator)]]
        if any(titles)
    ]
    if not candidates:
        raise InvalidInput(source, f"has no header in its first {HEADER_WITHIN} rows")
    header = max(candidates, key=lambda each: _merit(each, layout))
    where = f"{source}, row {header.line}"
    if len(header.titles) > MAX_COLUMNS:
        raise InvalidInput(where, f"has more than the limit of {MAX_COLUMNS:,} columns")
    if missing := _missing(header, layout):
        if first.lstrip().startswith(("<", "{", "[")):
            what = "HTML or XML" if first.lstrip().startswith("<") else "JSON"
            raise InvalidInput(source, f"looks like {what}, not a table; save the table as CSV")
        wanted = " or ".join(quote(layout.columns[column][0]) for column in missing[0])
        found = quote(", ".join(header.titles), 200)
        raise InvalidInput(where, f"the header needs a column {wanted}, but holds only {found}")
    for places in header.places.values():
        if len(places) > 1:
            title, numbers = quote(header.titles[places[0]]), f"{places[0] + 1} and {places[1] + 1}"
            raise InvalidInput(where, f"columns {numbers} are both {title}; remove or rename one")
    return header


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])[: MAX_COLUMNS + 1]


def _places(titles: list[str], keys: Mapping[str, list[str]], any_unit: Sequence[str]) -> dict[str, list[int]]:
    whole = [column_key(title) for title in titles]
    places = {}
    for column, wanted in keys.items():
        spellings = [whole]
        if column in any_unit:
            spellings.append([column_key(_BRACKETED.sub("", title[:200])) for title in titles])
        found = (_find(key, spelling) for key in wanted for spelling in spellings)
        if best := next(filter(None, found), None):
            places[column] = best
    return places


def _find(key: str, keys: list[str]) -> list[int]:
    if key:
        return [place for place, each in enumerate(keys) if each == key]
    first = next((place for place, each in enumerate(keys) if each), 0)
    return [first - 1] if first else [place for place, each in enumerate(keys) if not each][:1]


def _missing(header: Header, layout: Layout) -> list[Sequence[str]]:
    return [group for group in layout.required if header.places.keys().isdisjoint(group)]


def _merit(header: Header, layout: Layout) -> tuple[int, int, int]:
    named = sum(bool(header.titles[places[0]]) for places in header.places.values())
    words = sum(title[:1].isalpha() for title in header.titles)
    return -len(_missing(header, layout)) if named else -len(layout.required) - 1, named, words
