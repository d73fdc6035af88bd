"""Recorded demand and prices, as one value a slot."""

from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mecbo import InvalidInput
from mecbo.typing import Floats
from mecbo_sim._worlds.base import MAX_SLOTS
from mecbo_sim._worlds.data import read_series, table_files

DAY_S = 86_400
LARGEST = 1e15


class Recording(NamedTuple):
    name: str
    values: Floats
    day: int
    """Slots in a day, if `values` hold whole days from midnight. Otherwise 1."""


def read_prices(path: str, slot_s: float, most: int) -> list[Recording]:
    return [_by_slot(file, *read_series(file), slot_s) for file in table_files(path)[:most]]


def read_demand(path: str, slot_s: float, most: int) -> list[Recording]:
    """Each as a multiple of its own mean, so that requests, bytes and passengers all fit the network."""
    recordings = []
    for file in table_files(path)[:most]:
        times, values = read_series(file)
        if values.min() < 0:
            raise InvalidInput(str(file), f"holds {values.min():g}, but arrivals cannot be negative")
        recording = _by_slot(file, times, values, slot_s)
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


def _by_slot(file: Path, times: Floats, values: Floats, slot_s: float) -> Recording:
    """The mean of each slot's readings. A slot with none lies on the line between its neighbours."""
    if np.abs(values).max() > LARGEST:
        raise InvalidInput(str(file), f"holds {values[np.abs(values).argmax()]:g}, which is beyond ±{LARGEST:g}")
    numbers = times // slot_s
    if not 2 <= (span := numbers[-1] - numbers[0] + 1) <= MAX_SLOTS:
        cause = f"must cover from 2 to {MAX_SLOTS} slots of {slot_s:g} s, not {span:.0f}; slot_s sets their length"
        raise InvalidInput(str(file), cause)
    filled, slot, counts = np.unique(numbers - numbers[0], return_inverse=True, return_counts=True)
    series = np.interp(np.arange(span), filled, np.bincount(slot, values) / counts)
    # Whole days keep the daily cycle in step when a replay goes round.
    day = 1 if DAY_S % slot_s else int(DAY_S / slot_s)
    from_midnight = series[int(-numbers[0] % day) :]
    if len(from_midnight) < 2 * day:
        return Recording(file.name, series, 1)
    return Recording(file.name, from_midnight[: len(from_midnight) // day * day], day)
