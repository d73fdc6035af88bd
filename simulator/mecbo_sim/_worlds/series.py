"""Reads recorded prices and demand. No result depends on the order of rows."""

import re
from datetime import UTC, datetime
from os import PathLike
from typing import Literal, NamedTuple

import numpy as np

from mecbo import InvalidInput
from mecbo.tables import TIME_COLUMNS, Layout, Table, read_file, read_numbers, read_times
from mecbo.typing import Floats
from mecbo.validation import quote
from mecbo_sim._worlds.base import Columns
from mecbo_sim._worlds.data import FLAG, described

Role = Literal["price", "arrivals"]

EACH_ROW = "rows"
_BY_ROW = f"--arrivals-column {EACH_ROW}"
_TITLES = {"price": ("price", "Real price", "RRP", "value"), "arrivals": ("arrivals", "requests", "count", "value")}
_HINTS = {"price": ("price|lmp",), "arrivals": ("arrival|request(?!.*(time|id|size|token|length))|demand",)}
_TIMES = {**TIME_COLUMNS, "time": (*TIME_COLUMNS["time"], "end_timestamp", "slot", "step", "index", "t", "hour")}
# What a request log says of each request.
_OF_A_REQUEST = re.compile("token|duration|latency|delay|size|bytes|length|status|time|id$", re.IGNORECASE)
# AEMO stamps each interval with its end.
_INTERVAL_END = re.compile("settlement_?date|interval.?end", re.IGNORECASE)


class Series(NamedTuple):
    times: Floats
    """Rising, in seconds (from 1970, for dates)."""
    values: Floats
    form: Literal["samples", "events", "slots"]
    """The values of events add up over a slot. With `slots`, the times only count them."""
    reading: str


def read_series(path: str | PathLike[str], role: Role, columns: Columns | None = None) -> Series:
    """A row with no value is left out, and a repeated sample counts once."""
    chosen = (columns or Columns()).chosen(role, "time")
    if by_row := role == "arrivals" and chosen.get(role) == EACH_ROW:
        del chosen[role]
    table = read_file(path, _layout(role, chosen, needs_value=role == "price", has_value=not by_row))
    times = read_times(table, relative=True)
    if role not in table:
        if by_row or _is_request_log(table, times):
            return _events(table, times, np.ones(len(table)))
        table = read_file(path, _layout(role, chosen, needs_value=True, has_value=True))
        times = read_times(table, relative=True)
    values = read_numbers(table, role, optional=True)
    if np.isnan(values).all():
        raise table.fault(0, role, "has no value, and nor has any other row")
    if role == "arrivals" and np.nanmedian(values) == 1 and not (values % 1 > 0).any() and not _is_sampled(times):
        return _events(table, times, np.nan_to_num(values))
    times, values = _samples(table, times, values, role)
    if len(times) > 1 and _INTERVAL_END.fullmatch(table.titles["time"]):
        table.notes.append("Each time is the end of its interval.")
        times = times - np.median(np.diff(times))
    if _counts_slots(table, times):
        table.notes.append("The times count slots; title them time_s if they are seconds.")
        return Series(times, values, "slots", described(table))
    return Series(times, values, "samples", described(table))


def _layout(role: Role, chosen: dict[str, str], *, needs_value: bool, has_value: bool) -> Layout:
    return Layout(
        columns={role: _TITLES[role], **_TIMES} if has_value else _TIMES,
        required=[[role], ["time"]] if needs_value else [["time"]],
        any_unit=[role],
        counts=["arrivals"],
        hints={role: _HINTS[role]} if has_value else {},
        chosen=chosen,
        flag=FLAG,
    )


def _is_sampled(times: Floats) -> bool:
    """A meter writes at a steady pace, and as many rows each time. Requests keep to neither."""
    distinct, rows = np.unique(times, return_counts=True)
    if len(gaps := np.diff(distinct)) < 2:
        return True
    steps = gaps / np.median(gaps)
    return bool(np.mean(np.abs(steps - 1) < 0.15) >= 0.7 and np.mean(rows == np.median(rows)) >= 0.7)


def _is_request_log(table: Table, times: Floats) -> bool:
    others = table.reading().passed_over
    if _is_sampled(times):
        return False
    if len(others) == 1 and not _OF_A_REQUEST.search(others[0]):
        cause = f"has uneven times, so the arrivals could be {quote(others[0])} or a request for each row"
        raise InvalidInput(table.source, f"{cause}; choose with {FLAG.format('arrivals')} or {_BY_ROW}")
    return True


def _events(table: Table, times: Floats, counts: Floats) -> Series:
    table.notes.append("Each row is a request, so they are counted by slot.")
    distinct, moment = np.unique(times, return_inverse=True)
    return Series(distinct, np.bincount(moment, counts).astype(float), "events", described(table))


def _samples(table: Table, times: Floats, values: Floats, role: Role) -> tuple[Floats, Floats]:
    given = np.flatnonzero(~np.isnan(values))
    if len(given) < len(values):
        table.notes.append(f"Left out {len(values) - len(given):,} row(s) with no value.")
    distinct, first, moment, rows = np.unique(times[given], return_index=True, return_inverse=True, return_counts=True)
    earlier, result = given[first][moment], values[given[first]]
    for clash in np.flatnonzero(values[given] != values[earlier]):
        index, other = given[clash], earlier[clash]
        if rows[moment[clash]] > 2 or not _clocks_go_back(times[index]):
            cause = f"{quote(table.cells['time'][index])} is also the time of row {table.rows[other]}"
            advice = "keep one series in a file" + (f", or count them with {_BY_ROW}" if role == "arrivals" else "")
            raise table.fault(index, "time", f"{cause}, with another value; {advice}")
        table.notes.append("The hour that repeats when clocks go back has the mean of its two values.")
        result[moment[clash]] = (values[index] + values[other]) / 2
    return distinct, result


def _clocks_go_back(time_s: float) -> bool:
    """In the small hours of a Sunday in autumn, north or south."""
    if not 1e8 < time_s < 1e10:
        return False
    moment = datetime.fromtimestamp(time_s, UTC)
    return moment.weekday() == 6 and moment.month in (4, 10, 11) and 1 <= moment.hour <= 3


def _counts_slots(table: Table, times: Floats) -> bool:
    """Small numbers that rise by one, under a title that gives no unit."""
    if "time" in table.units or table.titles["time"].casefold() == "seconds" or len(times) < 2:
        return False
    return bool(times[-1] < 1e8 and np.median(np.diff(times)) == 1)
