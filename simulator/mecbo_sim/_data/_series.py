"""One recorded quantity over time, such as arrivals or prices."""

from os import PathLike

import numpy as np

from mecbo.tables import TIME_COLUMNS, Layout, read_file, read_numbers, read_times
from mecbo.typing import Floats
from mecbo.validation import quote

_VALUE_TITLES = ("value", "Real price", "price", "arrivals", "requests", "count")
_LAYOUT = Layout({"value": _VALUE_TITLES, **TIME_COLUMNS}, required=[["value"], ["time"]], any_unit=["value"])


def read_series(path: str | PathLike[str]) -> tuple[Floats, Floats]:
    """Rising times in seconds (from 1970, for dates), and the value at each.

    A row with no value is left out, and a repeated row counts once.
    """
    table = read_file(path, _LAYOUT)
    times, values = read_times(table), read_numbers(table, "value", optional=True)
    given = np.flatnonzero(~np.isnan(values))
    if not given.size:
        raise table.fault(0, "value", "has no value, and nor has any other row")
    distinct, first, moment = np.unique(times[given], return_index=True, return_inverse=True)
    earlier = given[first][moment]
    if (clashes := np.flatnonzero(values[given] != values[earlier])).size:
        index, other = given[clashes[0]], earlier[clashes[0]]
        cause = f"{quote(table.cells['time'][index])} is also the time of row {table.rows[other]}, with another value"
        raise table.fault(index, "time", f"{cause}; remove one or, if the clocks went back, add offsets from UTC")
    return distinct, values[given[first]]
