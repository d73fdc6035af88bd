"""Readers of real input: positions and signal traces. No result depends on the order of rows."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mecbo import InvalidInput
from mecbo.tables import TIME_COLUMNS, Layout, Table, read_file, read_numbers, read_times
from mecbo.typing import Floats, Mask
from mecbo.validation import quote
from mecbo_sim._worlds.base import Columns

FLAG = "--{}-column TITLE"
# The last three are listed so that they are refused by name, rather than passed over.
_SUFFIXES = {".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xls", ".ods", ".zip"}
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
        raise InvalidInput(str(path), "holds no .csv, .tsv, .txt, .gz or .xlsx file")
    return files


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.lower().startswith(_NOT_TABLES) and not path.is_dir()


def described(table: Table) -> str:
    return f"{Path(table.source).name}: {table.reading()}"


def summarised(readings: list[str]) -> list[str]:
    """Files that were read alike are described once."""
    files: dict[str, list[str]] = {}
    for reading in readings:
        name, mark, how = reading.partition(": Used ")
        files.setdefault(mark + how, []).append(name)
    return [names[0] + (f" and {len(names) - 1} more" if names[1:] else "") + how for how, names in files.items()]


class Positions(NamedTuple):
    degrees: Floats
    """Latitude and longitude, shape (n, 2), sorted from south to north and then from west to east."""
    reading: str


def _titles(*names: str) -> list[str]:
    return [f"{name} {unit}".strip() for name in names for unit in ("", "deg", "degrees")]


_OPENCELLID = "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal"
_RADIOS = {"GSM", "UMTS", "CDMA", "LTE", "NR", "NBIOT"}
_POSITIONS = Layout(
    columns={
        "latitude": _titles("latitude", "lat"),
        "longitude": _titles("longitude", "lon", "lng", "long"),
        "radio": ["radio"],
    },
    required=[["latitude"], ["longitude"]],
    headerless=_OPENCELLID.split(","),
)


def read_positions(path: str | PathLike[str]) -> Positions:
    table = read_file(path, _POSITIONS)
    if not table.has_header:
        if table.cells["radio"][0].strip().upper() not in _RADIOS:
            raise InvalidInput(str(path), "has no header, and is not from OpenCelliD; title its latitude and longitude")
        table.notes.append("It has no header, and the columns of OpenCelliD.")
    table.pass_over("radio")
    latitude = read_numbers(table, "latitude", low=-90, high=90)
    longitude = read_numbers(table, "longitude", low=-180, high=180)
    return Positions(np.column_stack([latitude, longitude])[np.lexsort((longitude, latitude))], described(table))


# What a 5G phone can report. Loggers write values outside it, such as -200 or 2147483647, when they have no reading.
WEAKEST_DBM, STRONGEST_DBM = -156, -31
# A handover takes less. Readings that are missing for longer mean that there was no coverage.
LONGEST_BRIDGED_S = 5.0
# G-NetTrack calls the serving cell's power `Level`, and has the second cell's RSRP under that name.
_SIGNAL_HINTS = "^(nr|lte)?(ss)?rsrp", "^level$", "rsrp|signal|dbm"


class Traces(NamedTuple):
    dbm: list[Floats]
    readings: list[str]


def read_traces(directory: str | PathLike[str], columns: Columns | None = None) -> Traces:
    """RSRP from each log in a directory, in the order of their names, or from a single log.

    A trace has one value for each distinct time: the mean of its readings. Where they are missing or impossible, the
    last one holds through a short gap, and a long one has `WEAKEST_DBM`, which stands for no coverage.
    Times before the first are left out.
    """
    layout = Layout(
        columns={"signal": ["RSRP", "signal_dbm", "RSRP dBm"], **TIME_COLUMNS},
        required=[["signal"], ["time"]],
        any_unit=["signal"],
        hints={"signal": _SIGNAL_HINTS},
        chosen=(columns or Columns()).chosen("signal", "time"),
        flag=FLAG,
    )
    traces, readings = [], []
    for path in table_files(directory):
        traces.append(_trace(table := read_file(path, layout)))
        readings.append(described(table))
    return Traces(traces, summarised(readings))


def _trace(table: Table) -> Floats:
    times, rsrp = read_times(table, order_only=True), read_numbers(table, "signal", optional=True)
    valid = (rsrp >= WEAKEST_DBM) & (rsrp <= STRONGEST_DBM)
    if not valid.any():
        index = int(np.isfinite(rsrp).argmax())
        cause = f"{quote(table.cells['signal'][index], 60)} is not from {WEAKEST_DBM} to {STRONGEST_DBM} dBm"
        raise table.fault(index, "signal", f"{cause}, and nor is any other row's value{table.layout.advice('signal')}")
    if (~valid & np.isfinite(rsrp)).any():
        table.notes.append(f"Readings outside {WEAKEST_DBM} to {STRONGEST_DBM} dBm count as missing.")
    distinct, moment = np.unique(times, return_inverse=True)
    if len(table) >= 5 * len(distinct) and not (distinct % 60).any():
        cause = f"{quote(table.cells['time'][0])} and the other times have lost their seconds, as in a spreadsheet"
        raise table.fault(0, "time", f"{cause}; use the original log, or save the times with seconds")
    kept = np.flatnonzero(valid)[np.argsort(rsrp[valid])]  # a sum's rounding depends on its order
    counts = np.bincount(moment[kept], minlength=len(distinct))
    means = np.bincount(moment[kept], rsrp[kept], len(distinct)) / np.maximum(counts, 1)
    first = int((counts > 0).argmax())
    return _fill_gaps(table, distinct[first:], means[first:], counts[first:] > 0)


def _fill_gaps(table: Table, times: Floats, dbm: Floats, is_heard: Mask) -> Floats:
    heard = np.flatnonzero(is_heard)
    stretch = np.cumsum(is_heard) - 1  # of a reading and the gap after it
    last = np.append(heard[1:], len(times)) - 1
    is_long = (times[last] - times[heard] > LONGEST_BRIDGED_S) & (last - heard > 1)
    if (is_lost := is_long[stretch] & ~is_heard).any():
        table.notes.append(
            f"Over {LONGEST_BRIDGED_S:g} s without a reading is no coverage, so the link is unavailable."
        )
    if len(gaps := np.diff(times)) and gaps.max() > max(LONGEST_BRIDGED_S, 10 * np.median(gaps)):
        table.notes.append("Where the logger paused, the trace goes straight on.")
    return np.where(is_lost, WEAKEST_DBM, dbm[heard][stretch])
