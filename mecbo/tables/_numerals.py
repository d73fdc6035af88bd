"""The spellings of one number."""

import re
import unicodedata

from mecbo.tables._cells import trim

_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "#n/a", "n/e", "nan", "null", "none", "undefined", "\\n"}

_LONGEST = 400
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", **dict.fromkeys("$€£¥₹")})


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d_][^\d]{0,15})")


def is_missing(cell: str) -> bool:
    return trim(cell).casefold() in _MISSING


def split_unit(cell: str) -> tuple[str, str]:
    """`900 req/s` as its number and its unit. Any other cell has no unit."""
    found = _WITH_UNIT.fullmatch(trim(cell)) if len(cell) <= _LONGEST else None
    return (found[1], found[2]) if found and readings(found[1]) else (cell, "")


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
