"""Signal strength as phones logged it."""

from os import PathLike
from pathlib import Path

import numpy as np

from mecbo.tables import TIME_COLUMNS, Layout, read_file, read_numbers, read_times
from mecbo.typing import Floats
from mecbo.validation import quote
from mecbo_sim._data._folders import table_files

# What a 5G phone can report. Loggers write values outside it, such as -200 or 2147483647, when they have no reading.
WEAKEST_DBM, STRONGEST_DBM = -156, -31

_LAYOUT = Layout(columns={"rsrp": ["RSRP", "RSRP dBm", "signal_dbm"], **TIME_COLUMNS}, required=[["rsrp"], ["time"]])


def read_traces(directory: str | PathLike[str]) -> list[Floats]:
    """RSRP in dBm from each log in a directory, in the order of their names, or from a single log.

    A trace has one value for each distinct time: the mean of its readings. Where there is none, because
    they are missing or impossible, the last one holds. Times before the first reading are left out.
    """
    return [_read_trace(path) for path in table_files(directory)]


def _read_trace(path: Path) -> Floats:
    table = read_file(path, _LAYOUT)
    times, rsrp = read_times(table, order_only=True), read_numbers(table, "rsrp", optional=True)
    valid = (rsrp >= WEAKEST_DBM) & (rsrp <= STRONGEST_DBM)
    if not valid.any():
        index = int(np.isfinite(rsrp).argmax())
        cause = f"{quote(table.cells['rsrp'][index], 60)} is not from {WEAKEST_DBM} to {STRONGEST_DBM} dBm"
        raise table.fault(index, "rsrp", f"{cause}, and nor is any other row's value")
    distinct, moment = np.unique(times, return_inverse=True)
    if len(table) >= 5 * len(distinct) and not (distinct % 60).any():
        cause = f"{quote(table.cells['time'][0])} and the other times have lost their seconds, as in a spreadsheet"
        raise table.fault(0, "time", f"{cause}; use the original log, or save the times with seconds")
    kept = np.flatnonzero(valid)[np.argsort(rsrp[valid])]  # a sum's rounding depends on its order
    counts = np.bincount(moment[kept], minlength=len(distinct))
    means = np.bincount(moment[kept], rsrp[kept], len(distinct)) / np.maximum(counts, 1)
    latest = np.maximum.accumulate(np.where(counts > 0, np.arange(len(distinct)), -1))
    return means[latest[latest >= 0]]
