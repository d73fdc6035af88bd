"""Users' names in cells: writing them safely, and recognising them when they come back."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TypeVar

from mecbo._core.errors import quote

CellT = TypeVar("CellT")

# Spreadsheets skip leading blanks before a formula's first sign, and some accept its full-width form.
_FORMULA = re.compile(r"['\t\r\n]|\s*[=+\-@＝＋－＠]")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def safe_cell(value: CellT) -> CellT | str:
    """A value for `csv.writer` that no spreadsheet will run as a formula. Pass numbers as numbers, not as text.

    >>> [safe_cell(value) for value in ("=1+1", "cam-1", -3.5)]
    ["'=1+1", 'cam-1', -3.5]
    """
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def trim(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()


def tidy(text: str) -> str:
    """One spelling for texts that look alike: composed accents, and single plain spaces."""
    return " ".join(unicodedata.normalize("NFC", trim(text)).split())


def fold(text: str) -> str:
    return tidy(text).casefold()


class UnknownName(ValueError):
    """A cell holds a legible name, but none of those that are known."""


class NameMatcher:
    """Finds the name that a cell means: exactly, then without stray spaces, then without regard to case.

    `aliases` gives the name that each of some other spellings stands for.
    """

    def __init__(self, names: Iterable[str], noun: str, aliases: Mapping[str, str] | None = None) -> None:
        self._noun = noun
        self._found = {name: name for name in names}
        self._aliases = {alias: name for alias, name in (aliases or {}).items() if name in self._found}
        self._tidied: dict[str, list[str]] = {}
        self._folded: dict[str, list[str]] = {}
        for name in self._found:
            self._tidied.setdefault(tidy(name), []).append(name)
            self._folded.setdefault(fold(name), []).append(name)

    def __call__(self, cell: str) -> str:
        """Raises `ValueError`, with the cause, unless exactly one name fits."""
        if self._aliases and (name := self._aliases.get(trim(cell))):
            return name
        if cell not in self._found:
            self._found[cell] = self._search(cell)
        return self._found[cell]

    def _search(self, cell: str) -> str:
        text = tidy(cell)
        for spelling in (text, text.removeprefix("'").lstrip()):  # the second undoes `safe_cell`
            match self._tidied.get(spelling) or self._folded.get(fold(spelling)):
                case [name]:
                    return name
                case [first, second, *_]:
                    raise ValueError(f"{quote(text)} could be {quote(first)} or {quote(second)}; spell it exactly")
        if not text:
            raise ValueError(f"is empty, but must name a {self._noun}")
        garbled = "\ufffd" in text or "?" in text or not text.isascii()
        cause = f"there is no {self._noun} {quote(text)}"
        raise (
            ValueError(f"{cause}; if its letters look wrong, save the file as UTF-8") if garbled else UnknownName(cause)
        )
