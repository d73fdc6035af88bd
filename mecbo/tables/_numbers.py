"""Numbers as people write them. Only `1,234` and `1.234` can be read in two ways, and the file must settle which."""

import math
import re
import unicodedata
from collections.abc import Iterable
from itertools import chain

import numpy as np

from mecbo._core.errors import quote
from mecbo._core.validation import LARGEST
from mecbo.tables._cells import trim
from mecbo.tables._table import Table
from mecbo.typing import Floats

MISSING = frozenset({"", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"})

_LONGEST = 400
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", **dict.fromkeys("$€£¥₹")})


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_FRACTION = re.compile(r"\s*-?\d+[.,]\d+\s*")
_PLAIN = re.compile(r"-?\d{1,30}(?:\.(?:\d{1,2}|\d{4,30}))?", re.ASCII)


def read_numbers(
    table: Table, column: str, *, low: float = -LARGEST, high: float = LARGEST, optional: bool = False
) -> Floats:
    """A column's numbers, each from `low` to `high`. If it is `optional`, missing values are NaN."""
    values: list[float] = []
    mark: str | None = None
    for index, cell in enumerate(table.cells[column]):
        if _PLAIN.fullmatch(cell) and low <= (value := float(cell)) <= high:
            values.append(value)
            continue
        if trim(cell).casefold() in MISSING:
            if not optional:
                raise table.fault(index, column, "has no value, but needs a number")
            values.append(math.nan)
            continue
        if not (found := readings(cell)):
            raise table.fault(index, column, f"{quote(trim(cell), 60)} is not a number")
        if len(set(found.values())) > 1:
            mark = _decimal_mark(table, column) if mark is None else mark
            found = {mark: found[mark]} if mark else found
        possible = {value for value in found.values() if low <= value <= high}
        if not possible:
            bound = f"at least {low:g}" if min(found.values()) < low else f"at most {high:g}"
            raise table.fault(index, column, f"must be {bound}, not {quote(trim(cell), 60)}")
        if len(possible) > 1:
            small, large = sorted(possible, key=abs)
            advice = "write numbers with no thousands separator, and decimals with more or fewer than three places"
            raise table.fault(index, column, f"{quote(trim(cell))} could be {small:g} or {large:g}; {advice}")
        values.append(possible.pop())
    return np.array(values) + 0.0  # so that -0 and 0 are one number


def readings(cell: str) -> dict[str, float]:
    """What a cell is worth under each decimal mark that makes it a number."""
    if len(cell) > _LONGEST:
        return {}
    text = _bare(cell)
    return {
        mark: float((text.replace(match["gap"], "") if match["gap"] else text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if (match := pattern.fullmatch(text))
    }


def _bare(cell: str) -> str:
    """Without a currency sign, an accountant's ways of writing minus, or the marks that keep a number as text."""
    text = trim(cell)
    if not text.isascii() and not any(unicodedata.category(letter) == "No" for letter in text):  # 10³ is not 103
        text = unicodedata.normalize("NFKC", text)
    text = text.translate(_SIGNS).removeprefix("'").strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    if text.endswith("-"):
        return f"-{text[:-1]}"
    return f"-{text[1:-1].strip()}" if text.startswith("(") and text.endswith(")") else text


def _decimal_mark(table: Table, column: str) -> str:
    """The mark that the column shows, or else the other wanted columns, or else the rest. Empty if none settles it."""
    wanted = list(chain(*table.cells.values()))
    if table.separator == "," and not any("," in cell and readings(cell) for cell in wanted):
        return "."
    # An address such as 192.168.100.200 is no evidence, so in unwanted columns only fractions count.
    others = (cell for cell in table.every_cell() if _FRACTION.fullmatch(cell))
    marks = _marks_shown(table.cells[column]) or _marks_shown(wanted) or _marks_shown(others)
    return marks.pop() if len(marks) == 1 else ""


def _marks_shown(cells: Iterable[str]) -> set[str]:
    marks: set[str] = set()
    for cell in cells:
        if ("," in cell or "." in cell) and len(found := readings(cell)) == 1:
            marks.update(found)
    return marks
