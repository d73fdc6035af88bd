"""Reads a log of past slots, which has a row for each device in each slot."""

import hashlib
import json
import math

import numpy as np

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.problem import LoggedSlot
from mecbo._core.validation import LARGEST, LAST_SLOT
from mecbo.offloading._schema import LOCAL
from mecbo.offloading._space import Space
from mecbo.tables import TIME_COLUMNS, Layout, NameMatcher, Table, read_numbers, read_table, read_times
from mecbo.typing import Floats, Json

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
_LAYOUT = Layout(
    columns={
        **{name: [name] for name in ("slot", *_FIGURES)},
        "device": ["device", "device_id"],
        "target": ["target"],
        **TIME_COLUMNS,
    },
    required=[["slot", "time"], ["device"], ["target"], ["power_w"], ["cpu_hz"], _COSTS],
)


def read_log(data: bytes, space: Space) -> list[LoggedSlot]:
    """The slots in a log, oldest first. One bad row refuses them all."""
    table = read_table(data, "log", _LAYOUT, names=[*space.devices, *space.targets], max_rows=MAX_LOG_ROWS)
    labels, slot_of = np.unique(_slot_numbers(table) if "slot" in table else read_times(table), return_inverse=True)
    if len(labels) > (most := min(MAX_LOG_SLOTS, MAX_DEVICE_SLOTS // len(space.devices))):
        raise InvalidInput("log", f"has {len(labels):,} slots, past the limit of {most:,} for these devices; split it")
    slots: list[dict[str, Json]] = [{} for _ in labels]
    for slot, row in zip(slot_of.tolist(), _rows(table, space), strict=True):
        if (first := slots[slot].setdefault(row["device"], row)) is not row:
            advice = "" if "slot" in table else "; if these are two slots, their times may have lost their seconds"
            cause = f"{quote(row['device'])} already has row {table.rows[first['index']]} in this slot{advice}"
            raise table.fault(row["index"], "device", cause)
    totals = [_total(table, list(rows.values())) for rows in slots]
    if "slot" not in table:
        _refuse_split_slots(table, slots, totals)
    ages = (labels[-1] - labels).astype(int) if "slot" in table else _ages(labels)
    return [_logged(*each, space.devices) for each in zip(ages.tolist(), labels.tolist(), slots, totals, strict=True)]


def _slot_numbers(table: Table) -> Floats:
    numbers = read_numbers(table, "slot", low=0, high=LAST_SLOT)
    if (broken := np.flatnonzero(numbers % 1)).size:
        raise table.fault(broken[0], "slot", f"must be a whole number, not {quote(table.cells['slot'][broken[0]])}")
    return numbers


def _ages(times: Floats) -> np.ndarray:
    """The usual gap between times is one slot, so a pause in the log counts as time that passed."""
    gaps = np.diff(times)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2] if gaps.size else 1.0
    steps = np.maximum(np.rint(np.minimum(gaps, usual * (LAST_SLOT // MAX_LOG_ROWS)) / usual), 1).astype(int)
    return np.append(np.cumsum(steps[::-1])[::-1], 0)


def _rows(table: Table, space: Space) -> list[Json]:
    """Each row's `index`, names and those figures that it gives."""
    matchers = {"device": NameMatcher(space.devices, "device"), "target": NameMatcher(space.targets, "station")}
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
        if not row.get(knob := _in_use(row)):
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


def _logged(age: int, label: float, rows: dict[str, Json], total: float, devices: list[str]) -> LoggedSlot:
    def parts(names: tuple[str, ...]) -> Json:
        given = {device: {name: row[name] for name in names if name in row} for device, row in ordered.items()}
        return {device: part for device, part in given.items() if part}

    ordered = {device: rows[device] for device in devices if device in rows}
    known = parts(_TASK) | {device: _IDLE for device in devices if device not in rows}
    decision = {
        device: {"target": row["target"], **{knob: row.get(knob, 0.0) for knob in _KNOBS}}
        for device, row in ordered.items()
    }
    feedback = {"cost": total, "devices": measured} if (measured := parts(_MEASURED)) else {"cost": total}
    return LoggedSlot(age, _fingerprint(label, rows, total), {"devices": known} if known else {}, decision, feedback)


def _fingerprint(label: float, rows: dict[str, Json], total: float) -> str:
    """What was done, when, and at what cost, to the six digits that survive a spreadsheet.

    Stores keep these, so a change here would have them learn old logs again.
    """
    actions = sorted([device, row["target"], f"{row[_in_use(row)]:.6g}"] for device, row in rows.items())
    return hashlib.sha256(json.dumps([label, f"{total:.6g}", actions]).encode()).hexdigest()[:32]
