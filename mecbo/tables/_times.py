"""A column of times. Whether the day or the month comes first is settled by the whole column, never by a guess."""

import re
from datetime import UTC, datetime

import numpy as np

from mecbo._core.errors import quote
from mecbo.tables._cells import trim
from mecbo.tables._dates import DAY_S, ORDERS, Stamp, read_stamp
from mecbo.tables._header import column_key
from mecbo.tables._numbers import read_numbers, readings
from mecbo.tables._table import Table
from mecbo.typing import Floats

_SECONDS = ("time_s", "seconds", "timestamp_s")
TIME_COLUMNS = {
    "time": ("time", "timestamp", "datetime", "time_utc", "timestamp_utc", "datetime_utc", *_SECONDS, "date", ""),
    "date": ("date",),
}

_ADVICE = "write it like 2024-01-31 13:45:00"
_LATEST = 1e19  # Unix time in nanoseconds
_COMPACT = re.compile(r"((?:19|20)\d{6})(\d{4}|\d{6})?")
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d")
# A spreadsheet counts days from 1900. These are the years 1982 to 2064.
_SERIAL_DAYS = (30_000, 60_000)


def read_times(table: Table, *, order_only: bool = False) -> Floats:
    """The `TIME_COLUMNS` in seconds, from 1970 if they are dates. A time with no offset is taken as UTC.

    With `order_only`, dates that can be read in two ways pass if both put the rows in one order.
    """
    cells = [trim(cell).removeprefix("'") for cell in table.cells["time"]]
    if column_key(table.titles["time"]) in map(column_key, _SECONDS):
        return read_numbers(table, "time", low=-_LATEST, high=_LATEST)
    if "date" in table and table.titles["date"] != table.titles["time"] and not read_stamp(cells[0]):
        if not readings(cells[0]) or len(cells[0]) < 9:  # Unix time needs no date beside it
            cells = [f"{trim(day)} {clock}" for day, clock in zip(table.cells["date"], cells, strict=True)]
    elif all(map(_COMPACT.fullmatch, cells)):
        cells = [_COMPACT.sub(r"\1 \2", cell) for cell in cells]
    if table.titles["time"] and readings(cells[0]):
        return _counted(table, order_only)
    stamps = _stamps(table, cells)
    seconds = np.array([stamp.seconds for stamp in stamps])
    orders = _possible_orders(table, cells, stamps)
    first, *others = (np.array([stamp.days[order] for stamp in stamps]) * float(DAY_S) + seconds for order in orders)
    for other in others:
        if (first == other).all() or (order_only and (_ranks(first) == _ranks(other)).all()):
            continue
        index = int((first != other).argmax())
        one, two = (f"{datetime.fromtimestamp(times[index], UTC):%d %B %Y}" for times in (first, other))
        raise table.fault(index, "time", f"{quote(cells[index])} could be {one} or {two}; {_ADVICE}")
    return first


def _stamps(table: Table, cells: list[str]) -> list[Stamp]:
    stamps: list[Stamp] = []
    for index, cell in enumerate(cells):
        if not (stamp := read_stamp(cell)):
            what = "a time with no date" if _CLOCK_ALONE.match(cell) else "not a date and time"
            cause = f"{quote(cell, 60)} is {what}" if cell else "has no value, but needs a time"
            raise table.fault(index, "time", f"{cause}; {_ADVICE}")
        if stamps and stamp.zoned != stamps[0].zoned:
            cause = f"only one of {quote(cell)} and row {table.rows[0]}'s {quote(cells[0])} has an offset from UTC"
            raise table.fault(index, "time", f"{cause}; give one to every time or to none")
        stamps.append(stamp)
    return stamps


def _possible_orders(table: Table, cells: list[str], stamps: list[Stamp]) -> list[str]:
    orders = list(ORDERS)
    for index, stamp in enumerate(stamps):
        if not (left := [order for order in orders if order in stamp.days]):
            cause = f"{quote(cells[index])} has the {next(iter(stamp.days))}, but earlier rows have the {orders[0]}"
            raise table.fault(index, "time", f"{cause}; {_ADVICE}")
        orders = left
    return orders


def _counted(table: Table, order_only: bool) -> Floats:
    """Plain numbers are seconds, or Unix time in the unit that their size shows."""
    values = read_numbers(table, "time", low=-_LATEST, high=_LATEST)
    if order_only:
        return values
    if _SERIAL_DAYS[0] <= values.min() and values.max() <= _SERIAL_DAYS[1]:
        cause = f"{quote(trim(table.cells['time'][0]))} could be seconds or a spreadsheet's count of days"
        raise table.fault(0, "time", f"{cause}; format the column as dates, or name it time_s")
    return values / next((unit for unit in (1e9, 1e6, 1e3) if values.min() >= 1e8 * unit), 1.0)


def _ranks(values: Floats) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]
