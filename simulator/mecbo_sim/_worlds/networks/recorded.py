"""Recorded demand and prices, as one value a slot."""

from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mecbo import InvalidInput
from mecbo.typing import Floats
from mecbo_sim._worlds.base import MAX_SLOTS, Columns
from mecbo_sim._worlds.data import table_files
from mecbo_sim._worlds.series import Series, read_series

DAY_S = 86_400
LARGEST = 1e15


class Recording(NamedTuple):
    name: str
    values: Floats
    day: int
    """Slots in a day, if `values` hold whole days from midnight. Otherwise 1."""
    reading: str


def read_prices(path: str, columns: Columns, slot_s: float, most: int) -> list[Recording]:
    return [_by_slot(file, read_series(file, "price", columns), slot_s) for file in table_files(path)[:most]]


def read_demand(path: str, columns: Columns, slot_s: float, most: int) -> list[Recording]:
    """Each as a multiple of its own mean, so that requests, bytes and passengers all fit the network."""
    recordings = []
    for file in table_files(path)[:most]:
        series = read_series(file, "arrivals", columns)
        if series.values.min() < 0:
            raise InvalidInput(str(file), f"holds {series.values.min():g}, but arrivals cannot be negative")
        recording = _by_slot(file, series, slot_s)
        if not (mean := recording.values.mean()):
            raise InvalidInput(str(file), "holds no arrivals: every value is zero")
        recordings.append(recording._replace(values=recording.values / mean))
    return recordings


def replay(recordings: list[Recording], places: int, rng: np.random.Generator) -> Iterator[Floats]:
    """A value for each place, slot after slot. Each starts on a day of its own, and goes round at the end."""
    dealt = [recordings[place % len(recordings)] for place in range(places)]
    starts = [each.day * int(rng.integers(len(each.values) // each.day)) for each in dealt]
    for slot in count():
        yield np.array([each.values[(at + slot) % len(each.values)] for each, at in zip(dealt, starts, strict=True)])


def _by_slot(file: Path, series: Series, slot_s: float) -> Recording:
    """Each slot's count of events, or its mean sample. One with no sample lies on the line between its neighbours."""
    times, values, form, reading = series
    if np.abs(values).max() > LARGEST:
        raise InvalidInput(str(file), f"holds {values[np.abs(values).argmax()]:g}, which is beyond ±{LARGEST:g}")
    if form == "events" and np.ptp(times) < 2 * slot_s and slot_s > 1:
        slot_s = 60 if np.ptp(times) >= 120 else 1
        reading += f" It is too short for slot_s, so a slot is {slot_s} s of it."
    numbers = times if form == "slots" else times // slot_s
    if not 2 <= (span := numbers[-1] - numbers[0] + 1) <= MAX_SLOTS:
        cause = f"must cover from 2 to {MAX_SLOTS} slots of {slot_s:g} s, not {span:.0f}; slot_s sets their length"
        raise InvalidInput(str(file), cause)
    if form == "events":
        by_slot = np.bincount((numbers - numbers[0]).astype(int), values).astype(float)
    else:
        filled, slot, counts = np.unique(numbers - numbers[0], return_inverse=True, return_counts=True)
        by_slot = np.interp(np.arange(span), filled, np.bincount(slot, values) / counts)
    # Whole days keep the daily cycle in step when a replay goes round.
    day = 1 if DAY_S % slot_s else int(DAY_S / slot_s)
    from_midnight = by_slot[0 if form == "slots" else int(-numbers[0] % day) :]
    if len(from_midnight) < 2 * day:
        return Recording(file.name, by_slot, 1, reading)
    return Recording(file.name, from_midnight[: len(from_midnight) // day * day], day, reading)
