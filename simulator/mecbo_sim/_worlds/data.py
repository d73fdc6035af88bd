"""Readers of real input: positions, signal traces, arrivals and prices. No result depends on the order of rows."""

from os import PathLike
from pathlib import Path

import numpy as np

from mecbo import InvalidInput
from mecbo.tables import TIME_COLUMNS, Layout, read_file, read_numbers, read_times
from mecbo.typing import Floats
from mecbo.validation import quote

# Spreadsheets are listed so that they are refused by name, rather than passed over.
_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods"}
_NOT_TABLES = (".", "~$", "readme", "license", "licence")


def table_files(given: str | PathLike[str]) -> list[Path]:
    """A folder's tables in the order of their names, or else the one file that is named."""
    path = Path(given)
    if not path.is_dir():
        return [path]
    try:
        files = sorted(filter(_is_table, path.iterdir()), key=lambda file: file.name)
    except OSError as error:
        raise InvalidInput(str(path), f"cannot be read ({error.strerror})") from None
    if not files:
        raise InvalidInput(str(path), "holds no .csv, .tsv or .txt file")
    return files


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.lower().startswith(_NOT_TABLES) and not path.is_dir()


def _titles(*names: str) -> list[str]:
    return [f"{name} {unit}".strip() for name in names for unit in ("", "deg", "degrees")]


_POSITIONS = Layout(
    columns={"latitude": _titles("latitude", "lat"), "longitude": _titles("longitude", "lon", "lng", "long")},
    required=[["latitude"], ["longitude"]],
)


def read_positions(path: str | PathLike[str]) -> Floats:
    """Latitude and longitude in degrees, shape (n, 2), sorted from south to north and then from west to east."""
    table = read_file(path, _POSITIONS)
    latitude = read_numbers(table, "latitude", low=-90, high=90)
    longitude = read_numbers(table, "longitude", low=-180, high=180)
    return np.column_stack([latitude, longitude])[np.lexsort((longitude, latitude))]


_VALUE_TITLES = ("value", "Real price", "price", "arrivals", "requests", "count")
_SERIES = Layout({"value": _VALUE_TITLES, **TIME_COLUMNS}, required=[["value"], ["time"]], any_unit=["value"])


def read_series(path: str | PathLike[str]) -> tuple[Floats, Floats]:
    """Rising times in seconds (from 1970, for dates), and the value at each.

    A row with no value is left out, and a repeated row counts once.
    """
    table = read_file(path, _SERIES)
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


# What a 5G phone can report. Loggers write values outside it, such as -200 or 2147483647, when they have no reading.
WEAKEST_DBM, STRONGEST_DBM = -156, -31

_TRACE = Layout(columns={"rsrp": ["RSRP", "RSRP dBm", "signal_dbm"], **TIME_COLUMNS}, required=[["rsrp"], ["time"]])


def read_traces(directory: str | PathLike[str]) -> list[Floats]:
    """RSRP in dBm from each log in a directory, in the order of their names, or from a single log.

    A trace has one value for each distinct time: the mean of its readings. Where there is none, because
    they are missing or impossible, the last one holds. Times before the first reading are left out.
    """
    return [_read_trace(path) for path in table_files(directory)]


def _read_trace(path: Path) -> Floats:
    table = read_file(path, _TRACE)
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
