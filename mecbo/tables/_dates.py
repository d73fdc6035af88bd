"""The usual spellings of one date and time."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

# Where the year, month and day stand among a date's three numbers.
ORDERS = {"year first": (0, 1, 2), "day first": (2, 1, 0), "month first": (2, 0, 1)}
DAY_S = 86_400

_EPOCH = date(1970, 1, 1).toordinal()
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DATES = [
    re.compile(rf"{_WEEKDAY}(?P<date>{pattern})(?:$|(?:,? at |,? (?:- )?|[t_,:-])(?P<clock>\d.*))", re.ASCII)
    for pattern in (
        r"(?:\d{4}|\d\d?)(?P<gap>[-/.]) ?\d\d?(?P=gap) ?(?:\d{4}|\d\d?)\.?",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_DAY}\.?[ /-]?{_MONTH},?[ /-]?{_YEAR}",
        rf"{_MONTH}[ /-]{_DAY},?[ /-]{_YEAR}",
        rf"(?P<year>\d{{4}})[ /-]{_MONTH}[ /-]{_DAY}",
    )
]
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h-]?(?P<minute>\d\d)(?:[:.-]?(?P<second>\d\d)(?P<fraction>[.,]\d+)?)?)??"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
    r"(?: \(?(?P<name>[a-z]{1,4}t|utc|msk|[a-z]+/[a-z_]+)\)?)?",
    re.ASCII,
)
_UNTIL = re.compile(r"\s[-–—]\s|\sto\s|(?<=[\dZ])/(?=\d{4}-)|(?<=:\d\d)[-–](?=\d\d:\d\d$)")
_ZONE_LABEL = re.compile(r"\s*\([A-Z/]{3,9}\)")


class Stamp(NamedTuple):
    days: dict[str, int]
    """Days since 1970, under each of `ORDERS` that makes a real date."""
    seconds: float
    """Since midnight, less the offset from UTC."""
    zoned: bool
    """Whether it gives that offset."""
    zone_name: str
    """Such as `est`. Names are not unique, so it is the column that says what this one is worth."""


def read_stamp(cell: str) -> Stamp | None:
    """None unless the cell is a real date, with or without a time."""
    text = " ".join(cell.lower().replace("年", "-").replace("月", "-").replace("日", "").split())
    if len(text) > 80:
        return None
    for pattern in _DATES:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            days = _named_days(parts["year"], parts["month"], parts["day"]) if "day" in parts else _days(parts["date"])
            clock = _read_clock(parts["clock"] or "0:00")
            if days and clock:
                return Stamp(days, *clock)
    return None


def interval_start(cell: str) -> str | None:
    """The first time of `14.03.2024 00:00 - 14.03.2024 01:00`. Its zone's label, which few rows have, is dropped."""
    if len(cell) > 160 or len(ends := _UNTIL.split(_ZONE_LABEL.sub("", cell))) != 2:
        return None
    start, end = map(str.strip, ends)
    ends_in_clock = ":" in start and " " in start and read_stamp(f"2000-01-01 {end}")
    return start if read_stamp(start) and (ends_in_clock or read_stamp(end)) else None


@lru_cache(maxsize=1024)
def _days(text: str) -> dict[str, int]:
    numbers = re.findall(r"\d+", text)
    # Nobody puts the month first with dots, and few the short year.
    dotted = ["year first"] if len(numbers[0]) == 4 else ["day first"]
    found = {order: _day(*(numbers[place] for place in ORDERS[order])) for order in (dotted if "." in text else ORDERS)}
    if len(numbers[0]) == 4 and found["year first"] is not None:
        return dict.fromkeys(ORDERS, found["year first"])
    return {order: day for order, day in found.items() if day is not None}


def _named_days(year: str, month: str, day: str) -> dict[str, int]:
    found = _day(year, month if month.isdigit() else str(_MONTHS.get(month, 0)), day)
    return {} if found is None else dict.fromkeys(ORDERS, found)


def _day(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return date(century + int(year), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None


def _read_clock(text: str) -> tuple[float, bool, str] | None:
    match = _CLOCK.fullmatch(re.sub(r"^(\d\d)-(\d\d)(?:-(\d\d))?", lambda m: ":".join(filter(None, m.groups())), text))
    if not match:
        return None
    hour, minute, second, zone_hours, zone_minutes = (
        int(match[part] or 0) for part in ("hour", "minute", "second", "hours", "minutes")
    )
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = hour * 3600 + minute * 60 + second + float((match["fraction"] or "0").replace(",", "."))
    if minute > 59 or second > 60 or seconds > DAY_S or zone_hours > 14 or zone_minutes > 59:
        return None
    offset = (zone_hours * 3600 + zone_minutes * 60) * (-1 if match["sign"] == "-" else 1)
    return seconds - offset, bool(match["zone"]), "" if match["zone"] else match["name"] or ""
