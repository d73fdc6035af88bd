"""The columns that a reader wants, and which of a header's titles name them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from mecbo._core.errors import InvalidInput, quote
from mecbo.tables._cells import fold
from mecbo.tables._units import UNITS, Unit

_BRACKETED = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def column_key(title: str) -> str:
    """`Power (W)`, `power_w` and `POWER W` are one title."""
    return re.sub(r"[\W_]+", "", fold(title))


class Match(NamedTuple):
    """A place in the header, and the unit that its title gives."""

    place: int
    unit: Unit | None = None


@dataclass(frozen=True)
class Layout:
    """The columns that a reader wants."""

    columns: Mapping[str, Sequence[str]]
    """Each column's titles, best first. One that ends in an SI unit, such as `delay_s`, may come in another.

    The empty title means a column that has none. For `time`, it and those after it yield to a column of dates.
    """
    required: Sequence[Sequence[str]]
    """Groups of columns. The header must hold at least one of each group."""
    any_unit: Sequence[str] = ()
    """Columns whose title may end in any unit in brackets, and whose cells may all end in one."""
    counts: Sequence[str] = ()
    """Columns that count something. In a comma-separated file, their `"15,200"` has grouped digits."""
    hints: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Columns of numbers that have no best title. Failing their titles, these patterns are sought in the titles'
    keys, in turn. Failing those, a required one is the only column of numbers. Two that fit alike are refused."""
    prefixes: Sequence[str] = ()
    """Every title that starts with one of these is a column of that name."""
    headerless: Sequence[str] = ()
    """The titles of a file that has no header and this many columns."""
    chosen: Mapping[str, str] = field(default_factory=dict)
    """The user's choices: for a title in `columns`, the title or the number, from 1, that it has in the file."""
    flag: str = ""
    """How the user chooses, with `{}` for the column."""

    def match(self, titles: Sequence[str]) -> dict[str, list[Match]]:
        """For each wanted column that is present, the places that fit it best."""
        chosen = {
            column: [Match(place, _stated_unit(titles[place], unit)) for place in _find_chosen(title, titles)]
            for column, (title, unit) in self._choices.items()
        }
        taken = {each.place for matches in chosen.values() for each in matches}
        free = {place: title for place, title in enumerate(titles) if place not in taken}
        whole = _by_key(free)
        bare = _by_key({place: _BRACKETED.sub("", each[:200]) for place, each in free.items()}) if self.any_unit else {}
        whole[""] = bare[""] = [place for place in _untitled(titles) if place in free]
        found: dict[str, list[Match]] = {}
        for column, spellings in self._spellings.items():
            indexes = [whole, bare] if column in self.any_unit else [whole]
            fits = [
                [Match(place, unit) for place in index[key]]
                for key, unit in spellings.items()
                for index in indexes
                if index.get(key)
            ]
            if fits:
                found[column] = sorted({each for fit in fits for each in fit}) if column in self.hints else fits[0]
        taken = {each.place for matches in found.values() for each in matches}
        for place, title in free.items():
            if place not in taken and (name := self._prefixed(title)):
                found.setdefault(name, []).append(Match(place))
        return {column: matches for column, matches in (found | chosen).items() if matches}

    def lacking(self, present: Mapping[str, object]) -> list[Sequence[str]]:
        return [group for group in self.required if present.keys().isdisjoint(group)]

    def choice(self, column: str) -> str | None:
        return self._choices[column][0] if column in self._choices else None

    def choices_not_in(self, present: Mapping[str, object]) -> list[str]:
        return [title for column, (title, _) in self._choices.items() if column not in present]

    def advice(self, column: str, otherwise: str = "") -> str:
        """How to choose this column, to end a message with."""
        if self.flag:
            return f"; choose with {self.flag.format(column)}"
        return f"; {otherwise}" if otherwise else ""

    def _prefixed(self, title: str) -> str | None:
        prefix = next((each for each in self.prefixes if title[: len(each)].casefold() == each), None)
        return prefix + title[len(prefix) :] if prefix and len(title) > len(prefix) else None

    @cached_property
    def _spellings(self) -> dict[str, dict[str, Unit | None]]:
        """Each column's keys, best first. A title in another unit is never taken from the column that owns it."""
        owned = {column_key(title) for titles in self.columns.values() for title in titles}
        spellings: dict[str, dict[str, Unit | None]] = {}
        for column, titles in self.columns.items():
            keys = spellings[column] = {}
            for title in titles:
                stem, _, last = title.rpartition("_")
                family = UNITS.get(last, {}) if stem or len(last) > 2 else {}
                keys.setdefault(column_key(title), family.get(last))
                for spelling, unit in family.items():
                    if (key := column_key(stem + spelling)) not in owned:
                        keys.setdefault(key, unit)
        return spellings

    @cached_property
    def _choices(self) -> dict[str, tuple[str, Unit | None]]:
        choices: dict[str, tuple[str, Unit | None]] = {}
        for name, title in self.chosen.items():
            key = column_key(name)
            column = name if name in self.columns else self._prefixed(name)
            column = column or next((each for each, keys in self._spellings.items() if key and key in keys), None)
            if column is None:
                known = ", ".join([*self.columns, *(f"{prefix}NAME" for prefix in self.prefixes)])
                raise InvalidInput("column", f"{quote(name)} is not read from this file; it has {known}")
            if column in choices:
                raise InvalidInput("column", f"{quote(column)} is chosen twice")
            choices[column] = title, self._spellings.get(column, {}).get(key)
        return choices


def _by_key(titles: Mapping[int, str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for place, title in titles.items():
        places.setdefault(column_key(title), []).append(place)
    return places


def _untitled(titles: Sequence[str]) -> list[int]:
    """The last of the untitled columns on the left, where the others are a margin, or else the first anywhere."""
    keys = [column_key(title) for title in titles]
    first = next((place for place, key in enumerate(keys) if key), 0)
    return [first - 1] if first else [place for place, key in enumerate(keys) if not key][:1]


def _find_chosen(chosen: str, titles: Sequence[str]) -> list[int]:
    if exact := [place for place, title in enumerate(titles) if title == chosen]:
        return exact
    if re.fullmatch("[1-9][0-9]{0,3}", chosen):
        return [int(chosen) - 1] if int(chosen) <= len(titles) else []
    key = column_key(chosen)
    alike = [place for place, title in enumerate(titles) if key and column_key(title) == key]
    return alike or [
        place for place, title in enumerate(titles) if fold(_BRACKETED.sub("", title[:200])) == fold(chosen)
    ]


def _stated_unit(title: str, asked: Unit | None) -> Unit | None:
    """A column chosen as `delay_s` is still in milliseconds if its title says so."""
    words = re.findall(r"[^\W_]+", fold(re.sub("(?<=[a-z])(?=[A-Z][a-z]+$)", " ", title[-200:])))
    if asked and asked.factor == 1 and words:
        return UNITS[asked.si.casefold()].get(words[-1], asked)
    return asked
