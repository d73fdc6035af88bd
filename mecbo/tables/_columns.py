"""Settles which column is which: by the user's choice, by title, or else by what the first rows hold."""

import re
from collections.abc import Iterable, Sequence

from mecbo._core.errors import InvalidInput, quote
from mecbo.tables._cells import trim
from mecbo.tables._header import Header, is_date
from mecbo.tables._layout import Layout, Match, column_key
from mecbo.tables._numerals import is_missing, readings, split_unit

_START = re.compile("start|begin|from")
_MOST_LISTED = 30


def find_columns(header: Header, sample: Sequence[list[str]], source: str, layout: Layout) -> dict[str, Match]:
    titles, found = header.titles, layout.match(header.titles)
    where = source if header.is_made_up else f"{source}, row {header.line}"
    held = [
        [cell for row in sample if place < len(row) and not is_missing(cell := trim(row[place]))]
        for place in range(len(titles))
    ]

    def listed(places: Iterable[int]) -> str:
        """Titles that we made up say little without a cell."""
        shown = [
            f"{titles[place]} = {quote(held[place][0], 30)}" if header.is_made_up and held[place] else titles[place]
            for place in places
        ]
        text = ", ".join(shown[:_MOST_LISTED]) + (", …" if len(shown) > _MOST_LISTED else "")
        return text if header.is_made_up else quote(text, 600)

    def free() -> list[int]:
        taken = {each.place for matches in found.values() for each in matches}
        return [place for place in range(len(titles)) if place not in taken]

    for title in layout.choices_not_in(found):
        raise InvalidInput(where, f"has no column {quote(title)}, but only {listed(range(len(titles)))}")
    if _wants_dates(found, titles, layout):
        weak = [each.place for each in found.get("time", ())]
        dated = [place for place in (*weak, *free()) if _mostly(map(is_date, held[place]))]
        starts = [place for place in dated if _START.search(column_key(titles[place]))]
        if dated:
            found["time"] = [Match(place) for place in ([dated[0]] if dated[0] in weak else starts or dated)]
    for column, patterns in layout.hints.items():
        if column not in found:
            numeric = [place for place in free() if titles[place] and _mostly(map(_is_number, held[place]))]
            anything = [""] if [column] in map(list, layout.required) else []
            for pattern in (*patterns, *anything):
                if fits := [Match(place) for place in numeric if re.search(pattern, column_key(titles[place]))]:
                    found[column] = fits
                    break
    for group in layout.lacking(found):
        wanted = " or ".join(quote(layout.columns[column][0]) for column in group)
        cause = f"the header needs a column {wanted}, but holds only {listed(range(len(titles)))}"
        if header.is_made_up:
            cause = f"needs a column {wanted}, but has no header to name it: it holds {listed(range(len(titles)))}"
        raise InvalidInput(where, cause + layout.advice(group[-1] if "time" in group else group[0]))
    for column, (first, *others) in found.items():
        if others and column_key(titles[first.place]) == column_key(titles[others[0].place]):
            cause = f"columns {first.place + 1} and {others[0].place + 1} are both {quote(titles[first.place])}"
            raise InvalidInput(where, f"{cause}; remove or rename one")
        if others:
            rivals = " or ".join(listed([each.place]) for each in (first, *others[:_MOST_LISTED]))
            cause = f"the {column} could be the column {rivals}"
            raise InvalidInput(where, cause + layout.advice(column, "remove all but one"))
    return {column: matches[0] for column, matches in found.items()}


def _wants_dates(found: dict[str, list[Match]], titles: list[str], layout: Layout) -> bool:
    wanted = list(layout.columns.get("time", ()))
    if not wanted or layout.choice("time"):
        return False
    if "time" not in found:
        return any("time" in group for group in layout.lacking(found))
    weak = wanted[wanted.index("") :] if "" in wanted else []
    return column_key(titles[found["time"][0].place]) in map(column_key, weak)


def _is_number(cell: str) -> bool:
    return bool(readings(split_unit(cell)[0]))


def _mostly(tests: Iterable[bool]) -> bool:
    """A damaged cell must not hide its column, or another would be read in its place."""
    passed = list(tests)
    return 2 * sum(passed) > len(passed)
