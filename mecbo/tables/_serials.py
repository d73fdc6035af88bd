"""Times that are plain numbers: seconds, Unix time in any unit, or a spreadsheet's count of days."""

import re

import numpy as np

from mecbo._core.errors import quote
from mecbo.tables._cells import trim
from mecbo.tables._dates import DAY_S
from mecbo.tables._layout import column_key
from mecbo.tables._numbers import read_numbers
from mecbo.tables._table import Table
from mecbo.typing import Floats

LATEST = 1e19  # Unix time in nanoseconds
# A spreadsheet counts days from 1900. These are the years 1982 to 2064, and the first day of 1970.
SERIAL_DAYS = (30_000, 60_000)
SERIAL_1970 = 25_569
_DECIMALS = re.compile(r"[.,](\d+)$")


def read_counted(table: Table, order_only: bool) -> Floats:
    values, title = read_numbers(table, "time", low=-LATEST, high=LATEST), quote(table.titles["time"])
    if SERIAL_DAYS[0] <= values.min() and values.max() <= SERIAL_DAYS[1]:
        if (seconds := _from_serial_days(table, values)) is not None:
            table.notes.append(f"{title} holds a spreadsheet's count of days.")
            return seconds
        if not order_only:
            cause = f"{quote(trim(table.cells['time'][0]))} could be seconds or a spreadsheet's count of days"
            raise table.fault(0, "time", f"{cause}; title the column date if it is days, or time_s if seconds")
    for unit, name in ((1e9, "nanoseconds"), (1e6, "microseconds"), (1e3, "milliseconds")):
        if values.min() >= 1e8 * unit:
            table.notes.append(f"{title} is Unix time in {name}.")
            return values / unit
    return values


def _from_serial_days(table: Table, days: Floats) -> Floats | None:
    """None if they may as well be seconds. As days, times fall on whole minutes or seconds, to the digits shown."""
    seconds = (days - SERIAL_1970) * DAY_S
    decimals = max(len(found[1]) if (found := _DECIMALS.search(trim(cell))) else 0 for cell in table.cells["time"])
    rounding_s = max(0.501 * DAY_S / 10 ** min(decimals, 20), 1e-4)
    for step_s in (60, 1):
        on_step = np.rint(seconds / step_s) * step_s
        if rounding_s < step_s / 10 and np.abs(seconds - on_step).max() <= rounding_s:
            return on_step
    if "date" in column_key(table.titles["time"]) or (decimals > 3 and 0 < np.ptp(days) < 1):
        return np.round(seconds, 3)
    return None
