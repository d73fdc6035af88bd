"""Finds the unit and the zero of the caller's costs, from recent readings, and notices when they are wrong."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mecbo.offloading._structured.readings import Reading, load_readings, save_readings
from mecbo.typing import Floats, Json

_RECENT_SLOTS = 64
_RECENT_FIGURES = 8192
_EARLY_REVIEWS = frozenset({1, 2, 3, 4, 6, 8, 12, 16, 24, 32})
_QUORUM = 8  # readings
_ALARMS = 3  # that call a review later on
_WILD = 1e4  # times the unit
# How far the zero lies under the low costs, in units of the mean's distance above them.
_MARGIN = 1.6


class Origin(NamedTuple):
    """The model is of positive parts, so it sees a device's cost as (cost − zero) / unit."""

    zero: float
    unit: float

    def agrees(self, other: "Origin", factor: float) -> bool:
        units = abs(math.log(self.unit) - math.log(other.unit)) < math.log(factor)
        return units and abs(self.zero - other.zero) < 0.3 * other.unit


class Survey:
    """Keeps the recent readings, from which the model starts again if its origin proves wrong."""

    def __init__(self, devices: int) -> None:
        self.origin = Origin(0.0, 1.0)
        self.count = 0
        self._alarms = 0
        self._last_wild = -_RECENT_SLOTS
        self.forget(devices)

    def forget(self, devices: int) -> None:
        self.recent: deque[Reading] = deque(maxlen=min(max(_RECENT_FIGURES // devices, _QUORUM), _RECENT_SLOTS))

    def add(self, reading: Reading, figures: Floats) -> bool:
        """Returns whether the origin has moved."""
        self.recent.append(reading)
        self.count += 1
        zero, unit = self.origin
        # A zero that was guessed is in doubt as soon as costs come near it.
        odd = (figures < zero + unit * (0.15 if zero else 1 / _WILD)) | (figures > zero + unit * _WILD)
        if 10 * np.count_nonzero(odd) >= len(odd):
            self._alarms += _ALARMS if zero and figures.min() <= zero else 1
        if self.count in _EARLY_REVIEWS and len(self.recent) >= min(self.count, _QUORUM):
            origin = self._fit(self.recent, least_margin=0)
            moved = self.count == 1 or not origin.agrees(self.origin, factor=20)
        elif self._alarms >= _ALARMS and len(self.recent) >= _QUORUM:
            origin, moved = self._review()
        else:
            return False
        if moved:
            self.origin, self._alarms = origin, 0
        return moved

    def tamed(self, reading: Reading, replayed: bool) -> Reading:
        """Without its wild figures, unless they recur: then they are how this caller reports a failure."""
        zero, unit = self.origin
        most = zero + unit * _WILD
        wild, wild_rest = reading.own > most, reading.rest > most + (len(reading.own) - 1) * max(most, 0)
        if not (wild_rest or wild.any()):
            return reading
        if not replayed:
            recurs, self._last_wild = self.count - self._last_wild < _RECENT_SLOTS, self.count
            if recurs:
                return reading
        return reading._replace(own=np.where(wild, np.nan, reading.own), rest=math.nan)

    def save(self) -> Json:
        counts = [self.count, self._alarms, self._last_wild]
        return {"origin": self.origin, "counts": counts, "recent": save_readings(self.recent)}

    def load(self, state: Json) -> None:
        self.origin = Origin(*state["origin"])
        self.count, self._alarms, self._last_wild = state["counts"]
        self.recent.extend(load_readings(state["recent"]))

    def _review(self) -> tuple[Origin, bool]:
        self._alarms = 0
        latest = list(self.recent)[-_QUORUM:]
        if (origin := self._fit(latest, least_margin=0)).unit > _WILD * self.origin.unit or (
            not self.origin.zero and origin.unit < self.origin.unit / _WILD
        ):
            self.recent = deque(latest, self.recent.maxlen)  # the caller's unit has changed
            return origin, True
        origin = self._fit(self.recent, least_margin=0.7 * self.origin.unit)
        return origin, not origin.agrees(self.origin, factor=_WILD)

    def _fit(self, readings: Sequence[Reading], least_margin: float) -> Origin:
        """The zero stays at 0 unless costs reach it, or a fixed charge dwarfs all that decisions change."""
        each = [reading.per_device() for reading in readings]
        figures = np.sort(np.concatenate(each))
        trim = 0 if len(figures) < 3 else max(1, len(figures) // 10)
        low, middle, high = (float(figures[index]) for index in (trim, (len(figures) - 1) // 2, -1 - trim))
        targets = np.array([reading.played.target for reading in readings])
        # A sum over many devices varies less than any of them does.
        pooled = max(np.count_nonzero(targets >= 0) / len(figures) / 5, 1) ** 0.35
        margin = _MARGIN * pooled * (float(np.clip(figures, low, high).mean()) - low)
        margin = max(margin, (high - low) / 3, least_margin, 1e-9 * abs(low)) or 1.0
        explored = len(readings) >= _QUORUM and high > low and np.mean(targets[1:] != targets[:-1]) > 0.25
        narrow = low > 0 and pooled * (figures[-2:][0] - figures[0]) < low / 4 and margin < low / 4
        zero = 0.0
        if low <= 0 or (narrow and (explored or self.origin.zero > 0)):
            # The few best costs are the ones to learn from, so the zero must clear them too, unless they are wild.
            lowest = float(figures[figures >= low - 30 * margin][0])
            zero = min(low - margin, lowest - margin / 2)
        return Origin(zero, max(middle - zero, 1e-200))
