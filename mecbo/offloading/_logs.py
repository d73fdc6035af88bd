"""Reads a log of past slots, which has a row for each device in each slot."""

import hashlib
import json
import math
from collections.abc import Mapping

import numpy as np

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.logs import Log, LoggedSlot
from mecbo._core.validation import LARGEST, LAST_SLOT, require_known
from mecbo.offloading._schema import LOCAL
from mecbo.offloading._space import Space
from mecbo.tables import TIME_COLUMNS, Layout, NameMatcher, Table, read_numbers, read_table, read_times
from mecbo.typing import Floats, Ints, Json

MAX_LOG_ROWS = 200_000
# Each takes a few kilobytes to read, and about a millisecond to learn.
MAX_LOG_SLOTS = 100_000
# Every slot's context lists the idle devices, so a short file could otherwise fill the memory.
MAX_DEVICE_SLOTS = 1_000_000

_IDLE = {"idle": True}  # shared, since a log may need a million
_KNOBS = ("power_w", "cpu_hz")
_TASK = ("bits", "cycles")
_MEASURED = ("cost", "delay_s", "energy_j")
_COSTS = ("cost", "total_cost")
_FIGURES = (*_KNOBS, *_TASK, *_MEASURED, "total_cost")
_COLUMNS = {
    **{name: [name] for name in ("slot", *_FIGURES)},
    "device": ["device", "device_id"],
    "target": ["target"],
    **TIME_COLUMNS,
}
# Rows with stamps of their own are one slot if the gaps between slots are this many times those within them.
_SEPARATION = 3


def read_log(data: bytes, space: Space, columns: Mapping[str, str], aliases: Mapping[str, str]) -> Log:
    """The slots in a log, oldest first. One bad row refuses them all."""
    names = [*space.devices, *space.targets]
    require_known(aliases.values(), set(names), "alias", "device or station")
    knobs = {"power_w": space.power.exists, "cpu_hz": space.cpu.exists}
    required = [["slot", "time"], ["device"], ["target"], *([knob] for knob in knobs if knobs[knob].any()), _COSTS]
    layout = Layout(_COLUMNS, required, counts=_TASK, chosen=columns, flag="--column {}=TITLE")
    table = read_table(data, "log", layout, names=names, max_rows=MAX_LOG_ROWS)
    table.pass_over(*(knob for knob in knobs if not knobs[knob].any()), *(TIME_COLUMNS if "slot" in table else ()))
    knobs_of = {device: [knob for knob in knobs if knobs[knob][m]] for m, device in enumerate(space.devices)}
    every_row = _rows(table, space, knobs_of, aliases)
    numbers = _slot_numbers(table) if "slot" in table else _slot_times(table, [row["device"] for row in every_row])
    labels, slot_of = np.unique(numbers, return_inverse=True)
    if len(labels) > (most := min(MAX_LOG_SLOTS, MAX_DEVICE_SLOTS // len(space.devices))):
        raise InvalidInput("log", f"has {len(labels):,} slots, past the limit of {most:,} for these devices; split it")
    slots: list[dict[str, Json]] = [{} for _ in labels]
    for slot, row in zip(slot_of.tolist(), every_row, strict=True):
        if (first := slots[slot].setdefault(row["device"], row)) is not row:
            advice = "" if "slot" in table else "; if these are two slots, their times may have lost their seconds"
            cause = f"{quote(row['device'])} already has row {table.rows[first['index']]} in this slot{advice}"
            raise table.fault(row["index"], "device", cause)
    totals = [_total(table, list(rows.values())) for rows in slots]
    if "slot" not in table:
        _refuse_split_slots(table, slots, totals)
    ages = (labels[-1] - labels).astype(int) if "slot" in table else _ages(labels)
    parts = zip(ages.tolist(), labels.tolist(), slots, totals, strict=True)
    return Log((_logged(*each, knobs_of) for each in parts), table.reading())


def _slot_numbers(table: Table) -> Floats:
    numbers = read_numbers(table, "slot", low=0, high=LAST_SLOT)
    if (broken := np.flatnonzero(numbers % 1)).size:
        raise table.fault(broken[0], "slot", f"must be a whole number, not {quote(table.cells['slot'][broken[0]])}")
    return numbers


def _slot_times(table: Table, devices: list[str]) -> Floats:
    """Each row's time or, where devices stamp their own rows in bursts, that of the burst's first."""
    times = read_times(table, relative=True)
    moments, moment_of = np.unique(times, return_inverse=True)
    device_of = np.unique(devices, return_inverse=True)[1]
    order = np.lexsort((times, device_of))
    own_gaps = np.diff(times[order])[np.diff(device_of[order]) == 0]
    if not own_gaps.size:
        return times
    starts, gaps = _burst_starts(moments, moment_of, devices, float(np.median(own_gaps))), np.diff(moments)
    is_within = starts[1:] == starts[:-1]
    if is_within.all() or not is_within.any():
        return times
    if np.median(gaps[~is_within]) < _SEPARATION * np.quantile(gaps[is_within], 0.9):
        table.notes.append("Each distinct time is a slot. If devices stamp their own rows, add a slot column.")
        return times
    table.notes.append("Devices stamp their own rows, so rows that are close in time are one slot.")
    return moments[starts[moment_of]]


def _burst_starts(moments: Floats, moment_of: Ints, devices: list[str], period: float) -> Ints:
    """For each moment, its burst's first. A burst ends when a device comes again, or after half its usual period."""
    present: list[set[str]] = [set() for _ in moments]
    for moment, device in zip(moment_of.tolist(), devices, strict=True):
        present[moment].add(device)
    starts, start, seen = [], 0, set[str]()
    for moment, names in enumerate(present):
        if not seen.isdisjoint(names) or moments[moment] - moments[start] >= period / 2:
            start, seen = moment, set()
        seen |= names
        starts.append(start)
    return np.array(starts)


def _ages(times: Floats) -> np.ndarray:
    """The usual gap between times is one slot, so a pause in the log counts as time that passed."""
    gaps = np.diff(times)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2] if gaps.size else 1.0
    steps = np.maximum(np.rint(np.minimum(gaps, usual * (LAST_SLOT // MAX_LOG_ROWS)) / usual), 1).astype(int)
    return np.append(np.cumsum(steps[::-1])[::-1], 0)


def _rows(table: Table, space: Space, knobs_of: Mapping[str, list[str]], aliases: Mapping[str, str]) -> list[Json]:
    """Each row's `index`, names and those figures that it gives."""
    matchers = {
        "device": NameMatcher(space.devices, "device", aliases),
        "target": NameMatcher(space.targets, "station", aliases),
    }
    figures = {
        name: read_numbers(table, name, low=-LARGEST if name in _COSTS else 0, optional=True).tolist()
        for name in _FIGURES
        if name in table
    }
    rows = []
    for index in range(len(table)):
        row: Json = {name: values[index] for name, values in figures.items() if not math.isnan(values[index])}
        for column, match in matchers.items():
            try:
                row[column] = match(table.cells[column][index])
            except ValueError as error:
                raise table.fault(index, column, str(error)) from None
        if (knob := _in_use(row)) not in knobs_of[row["device"]]:
            row.pop(knob, None)
        elif not row.get(knob):
            raise table.fault(index, knob, f"must be above zero, since the target is {quote(row['target'])}")
        rows.append(row | {"index": index})
    return rows


def _in_use(row: Json) -> str:
    return "cpu_hz" if row["target"] == LOCAL else "power_w"


def _total(table: Table, rows: list[Json]) -> float:
    if stated := [row for row in rows if "total_cost" in row]:
        first = stated[0]
        for row in stated:
            if row["total_cost"] != first["total_cost"]:
                cause = f"is {row['total_cost']}, but {first['total_cost']} in row {table.rows[first['index']]}"
                raise table.fault(row["index"], "total_cost", f"{cause}; a slot has one total")
        return first["total_cost"]
    for row in rows:
        if "cost" not in row:
            raise table.fault(row["index"], "cost" if "cost" in table else "total_cost", "has no value, but needs one")
    if abs(total := math.fsum(row["cost"] for row in rows)) > LARGEST:
        raise table.fault(rows[-1]["index"], "cost", f"brings the slot's total past {LARGEST:g} in size")
    return total


def _refuse_split_slots(table: Table, slots: list[dict[str, Json]], totals: list[float]) -> None:
    """Devices that each stamp their own row would otherwise each be charged the whole slot's total."""
    for later in range(1, len(slots)):
        row = next(iter(slots[later].values()))
        same_total = "total_cost" in row and totals[later] == totals[later - 1] != 0
        if same_total and slots[later].keys().isdisjoint(slots[later - 1]):
            other = table.rows[next(iter(slots[later - 1].values()))["index"]]
            cause = f"differs from that of row {other}, which has the same total_cost"
            raise table.fault(row["index"], "time", f"{cause}; give a slot's rows one time, or add a slot column")


def _logged(
    age: int, label: float, rows: dict[str, Json], total: float, knobs_of: Mapping[str, list[str]]
) -> LoggedSlot:
    def parts(names: tuple[str, ...]) -> Json:
        given = {device: {name: row[name] for name in names if name in row} for device, row in ordered.items()}
        return {device: part for device, part in given.items() if part}

    ordered = {device: rows[device] for device in knobs_of if device in rows}
    known = parts(_TASK) | {device: _IDLE for device in knobs_of if device not in rows}
    decision = {
        device: {"target": row["target"], **{knob: row.get(knob, 0.0) for knob in knobs_of[device]}}
        for device, row in ordered.items()
    }
    feedback = {"cost": total, "devices": measured} if (measured := parts(_MEASURED)) else {"cost": total}
    return LoggedSlot(age, _fingerprint(label, rows, total), {"devices": known} if known else {}, decision, feedback)


def _fingerprint(label: float, rows: dict[str, Json], total: float) -> str:
    """What was done, when, and at what cost, to the six digits that survive a spreadsheet.

    Stores keep these, so a change here would have them learn old logs again.
    """
    actions = sorted([device, row["target"], f"{row.get(_in_use(row), 0):.6g}"] for device, row in rows.items())
    return hashlib.sha256(json.dumps([label, f"{total:.6g}", actions]).encode()).hexdigest()[:32]
