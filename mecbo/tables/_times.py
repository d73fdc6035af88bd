"""A column of times. Whether the day or the month comes first is settled by the whole column, never by a guess."""

import re
from datetime import UTC, date, datetime, timedelta

import numpy as np

from mecbo._core.errors import quote
from mecbo.tables._cells import trim
from mecbo.tables._dates import DAY_S, ORDERS, Stamp, interval_start, read_stamp
from mecbo.tables._layout import column_key
from mecbo.tables._numbers import read_numbers
from mecbo.tables._numerals import readings
from mecbo.tables._serials import LATEST, SERIAL_1970, SERIAL_DAYS, read_counted
from mecbo.tables._table import Table
from mecbo.typing import Floats

TIME_COLUMNS = {
    "time": (
        *("time", "timestamp", "datetime", "time_utc", "timestamp_utc", "datetime_utc"),
        *("time_s", "seconds", "timestamp_s", "date", "", "ts", "epoch", "unix_time"),
    ),
    "date": ("date",),
    "hour": ("hour", "hours", "hour_ending", "he"),
}

_ADVICE = "write it like 2024-01-31 13:45:00"
_COMPACT = re.compile(r"((?:19|20)\d{6})(\d\d|\d{4}|\d{6})?")
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d")
_CLOCK_RANGE = re.compile(r"(\d\d?(?::\d\d){0,2})\s*[-–]\s*\d\d?(?::\d\d){0,2}")
# Hours from UTC, for a file whose zone changes name with the seasons.
_WINTER = {"wet": 0, "cet": 1, "eet": 2, "aest": 10, "est": -5, "cst": -6, "mst": -7, "pst": -8}
_SUMMER = {"west": 1, "bst": 1, "cest": 2, "eest": 3, "aedt": 11, "edt": -4, "cdt": -5, "mdt": -6, "pdt": -7}
_ZONES = _WINTER | _SUMMER


def read_times(table: Table, *, relative: bool = False, order_only: bool = False) -> Floats:
    """The `TIME_COLUMNS` in seconds, from 1970 if they are dates. A time with no offset is taken as UTC.

    Dates that can be read in two ways pass if they are `relative` and both readings have the same gaps, or only one
    has no day missing. With `order_only`, it is enough that both put the rows in one order.
    """
    cells = [trim(cell).removeprefix("'") for cell in table.cells["time"]]
    if not readings(cells[0]):
        table.units.pop("time", None)  # `Timestamps` is not `timestamp_s`
    if "time" in table.units or column_key(table.titles["time"]) == "seconds":
        table.pass_over("date", "hour")
        return read_numbers(table, "time", low=-LATEST, high=LATEST)
    cells = _whole_stamps(table, cells)
    if table.titles["time"] and readings(cells[0]):
        return read_counted(table, order_only)
    stamps = _stamps(table, cells)
    seconds = np.array([stamp.seconds for stamp in stamps]) - _named_offsets(table, cells, stamps)
    readings_by_order = {
        order: np.array([stamp.days[order] for stamp in stamps]) * float(DAY_S) + seconds
        for order in _possible_orders(table, cells, stamps)
    }
    return _settle(table, cells, readings_by_order, relative or order_only, order_only)


def _whole_stamps(table: Table, cells: list[str]) -> list[str]:
    """Joins a date with its clock or hour, and takes an interval's start."""
    title, first = table.titles["time"], read_stamp(cells[0])
    is_whole = first or interval_start(cells[0]) or (readings(cells[0]) and len(cells[0]) >= 9)  # as Unix time is
    if "date" in table and table.titles["date"] != title and not is_whole:
        table.pass_over("hour")
        return _join(table, table.cells["date"], cells, "time")
    table.pass_over("date")
    if "hour" in table and table.titles["hour"] != title:
        days = [_serial_as_date(cell) for cell in cells]
        if all((stamp := read_stamp(day)) and not stamp.seconds for day in set(days)):
            return _join(table, days, list(map(trim, table.cells["hour"])), "hour")
    table.pass_over("hour")
    if interval_start(cells[0]) and not (first and first.zoned and " - " not in cells[0]):
        table.notes.append("Each interval is placed at its start.")
        return [interval_start(cell) or cell for cell in cells]
    return _unpacked(table, cells) or cells


def _unpacked(table: Table, cells: list[str]) -> list[str] | None:
    """Dates written as one number, such as 2024031400, however a spreadsheet has formatted it."""
    if not any(value % 1 == 0 and _COMPACT.fullmatch(f"{value:.0f}") for value in readings(cells[0]).values()):
        return None
    digits = [f"{value:.15g}" for value in read_numbers(table, "time", low=-LATEST, high=LATEST)]
    if not all(map(_COMPACT.fullmatch, digits)):
        return None
    spaced = [_COMPACT.sub(r"\1 \2", each) for each in digits]
    return spaced if len(digits[0]) != 10 or all(map(read_stamp, spaced)) else None  # Unix time has ten digits too


def _serial_as_date(cell: str) -> str:
    if re.fullmatch("[0-9]{5}", cell) and SERIAL_DAYS[0] <= int(cell) <= SERIAL_DAYS[1]:
        return str(date(1970, 1, 1) + timedelta(int(cell) - SERIAL_1970))
    return cell


def _join(table: Table, days: list[str], clocks: list[str], column: str) -> list[str]:
    if "" in clocks:
        raise table.fault(clocks.index(""), column, "has no value, but needs a time of day")
    if all(map(_is_hour, set(clocks))):
        hours = read_numbers(table, column, low=0, high=25).astype(int).tolist()
        first = int(min(hours) == 1 or (min(hours) > 0 and max(hours) >= 24))
        table.notes.append(f"Hours count from {first}.")
        # The 25th hour is the one that repeats when clocks go back.
        clocks = [f"{2 if hour == 25 else hour - first}:00" for hour in hours]
    else:
        clocks = [found[1] if (found := _CLOCK_RANGE.fullmatch(clock)) else clock for clock in clocks]
    dates = (_serial_as_date(trim(day)).removesuffix(" 00:00:00") for day in days)
    return [f"{day} {clock}" for day, clock in zip(dates, clocks, strict=True)]


def _is_hour(cell: str) -> bool:
    """`9` and `9.0` are, but `0900` and `09.00` are clocks."""
    return not re.fullmatch(r"\d{3,}|\d\d\.\d\d", cell) and any(value % 1 == 0 for value in readings(cell).values())


def _stamps(table: Table, cells: list[str]) -> list[Stamp]:
    stamps: list[Stamp] = []
    for index, cell in enumerate(cells):
        if not (stamp := read_stamp(cell)):
            what = "a time with no date" if _CLOCK_ALONE.match(cell) else "not a date and time"
            cause = f"{quote(cell, 60)} is {what}" if cell else "has no value, but needs a time"
            raise table.fault(index, "time", f"{cause}; {_ADVICE}")
        if stamps and bool(stamp.zoned or stamp.zone_name) != bool(stamps[0].zoned or stamps[0].zone_name):
            cause = f"only one of {quote(cell)} and row {table.rows[0]}'s {quote(cells[0])} has an offset from UTC"
            raise table.fault(index, "time", f"{cause}; give one to every time or to none")
        stamps.append(stamp)
    return stamps


def _named_offsets(table: Table, cells: list[str], stamps: list[Stamp]) -> Floats | float:
    """One name throughout changes no gap, so it need not be known."""
    names = [stamp.zone_name for stamp in stamps]
    if len(set(names)) == 1:
        return 0.0
    for index, name in enumerate(names):
        if name and name not in _ZONES:
            cause = f"{quote(cells[index])} names a zone that is not known, and other rows are in another"
            raise table.fault(index, "time", f"{cause}; give offsets from UTC")
    return np.array([3600.0 * _ZONES.get(name, 0) for name in names])


def _possible_orders(table: Table, cells: list[str], stamps: list[Stamp]) -> list[str]:
    orders = list(ORDERS)
    for index, stamp in enumerate(stamps):
        if not (left := [order for order in orders if order in stamp.days]):
            cause = f"{quote(cells[index])} has the {next(iter(stamp.days))}, but earlier rows have the {orders[0]}"
            raise table.fault(index, "time", f"{cause}; {_ADVICE}")
        orders = left
    return orders


def _settle(table: Table, cells: list[str], by_order: dict[str, Floats], relative: bool, order_only: bool) -> Floats:
    first, *others = by_order.values()
    if relative and any(np.ptp(first - other) >= 1 for other in others):
        unbroken = {order: times for order, times in by_order.items() if np.diff(np.sort(times)).max() < DAY_S}
        if unbroken:
            table.notes.append(f"Dates have the {next(iter(unbroken))}: read otherwise, days would be missing.")
            first, *others = unbroken.values()
    for other in others:
        if (first == other).all() or (relative and np.ptp(first - other) < 1):
            continue
        if order_only and (_ranks(first) == _ranks(other)).all():
            continue
        index = int((first != other).argmax())
        one, two = (f"{datetime.fromtimestamp(times[index], UTC):%d %B %Y}" for times in (first, other))
        raise table.fault(index, "time", f"{quote(cells[index])} could be {one} or {two}; {_ADVICE}")
    return first


def _ranks(values: Floats) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]
