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
_WILD_MEMORY = 2000  # readings within which a second wild figure confirms the first
# How far the zero lies under the low costs, in units of the mean's distance above them.
_MARGIN = 1.6
BINARY_UNIT = 1.5  # times the gap between a binary cost's two values


class Scale(NamedTuple):
    """The model is of positive parts, so it sees a device's cost as (cost − zero) / unit."""

    zero: float
    unit: float
    binary: bool = False
    """Whether a task costs either nothing or one fixed amount, as when a deadline is met or missed."""

    def agrees(self, other: "Scale", factor: float) -> bool:
        units = abs(math.log(self.unit) - math.log(other.unit)) < math.log(factor)
        return self.binary == other.binary and units and abs(self.zero - other.zero) < 0.3 * other.unit


class Scaler:
    """Keeps the recent readings, from which the model starts again if its scale proves wrong."""

    def __init__(self, devices: int, shifts: bool) -> None:
        """Without `shifts`, the zero stays at 0."""
        self._shifts = shifts
        self.scale = Scale(0.0, 1.0)
        self.count = 0
        self._alarms = 0
        self._last_wild = -_WILD_MEMORY
        self.forget(devices)

    def forget(self, devices: int) -> None:
        self.recent: deque[Reading] = deque(maxlen=min(max(_RECENT_FIGURES // devices, _QUORUM), _RECENT_SLOTS))

    def add(self, reading: Reading, figures: Floats) -> bool:
        """Returns whether the scale has moved."""
        self.recent.append(reading)
        self.count += 1
        zero, unit, binary = self.scale
        if binary and _binary_scale([reading]) == self.scale:
            return False
        # A zero that was guessed is in doubt as soon as costs come near it.
        odd = (figures < zero + unit * (0.15 if zero else 1 / _WILD)) | (figures > zero + unit * _WILD)
        if 10 * np.count_nonzero(odd) >= len(odd):
            self._alarms += _ALARMS if zero and figures.min() <= zero else 1
        if binary or (self.count in _EARLY_REVIEWS and len(self.recent) >= min(self.count, _QUORUM)):
            scale = self._fit(self.recent, least_margin=0)
            moved = self.count == 1 or not scale.agrees(self.scale, factor=20)
        elif self._alarms >= _ALARMS and len(self.recent) >= _QUORUM:
            scale, moved = self._review()
        else:
            return False
        if moved:
            self.scale, self._alarms = scale, 0
        return moved

    def tamed(self, reading: Reading, replayed: bool) -> Reading:
        """Without its wild figures, unless they recur: then they are how this caller reports a failure."""
        zero, unit, _ = self.scale
        most = zero + unit * _WILD
        wild, wild_rest = reading.own > most, reading.rest > most + (len(reading.own) - 1) * max(most, 0)
        if not (wild_rest or wild.any()):
            return reading
        if not replayed:
            recurs, self._last_wild = self.count - self._last_wild < _WILD_MEMORY, self.count
            if recurs:
                return reading
        return reading._replace(own=np.where(wild, np.nan, reading.own), rest=math.nan)

    def save(self) -> Json:
        counts = [self.count, self._alarms, self._last_wild]
        return {"scale": self.scale, "counts": counts, "recent": save_readings(self.recent)}

    def load(self, state: Json) -> None:
        self.scale = Scale(*state["scale"])
        self.count, self._alarms, self._last_wild = state["counts"]
        self.recent.extend(load_readings(state["recent"]))

    def _review(self) -> tuple[Scale, bool]:
        self._alarms = 0
        latest = list(self.recent)[-_QUORUM:]
        if (scale := self._fit(latest, least_margin=0)).unit > _WILD * self.scale.unit or (
            not self.scale.zero and scale.unit < self.scale.unit / _WILD
        ):
            self.recent = deque(latest, self.recent.maxlen)  # the caller's unit has changed
            return scale, True
        scale = self._fit(self.recent, least_margin=0.7 * self.scale.unit)
        return scale, not scale.agrees(self.scale, factor=_WILD)

    def _fit(self, readings: Sequence[Reading], least_margin: float) -> Scale:
        """The zero stays at 0 unless costs reach it, or a fixed charge dwarfs all that decisions change."""
        if self._shifts and (binary := _binary_scale(readings)):
            return binary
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
        if self._shifts and (low <= 0 or (narrow and (explored or self.scale.zero > 0))):
            # The few best costs are the ones to learn from, so the zero must clear them too, unless they are wild.
            lowest = float(figures[figures >= low - 30 * margin][0])
            zero = min(low - margin, lowest - margin / 2)
        return Scale(zero, max(middle - zero, 1e-200))


def _binary_scale(readings: Sequence[Reading]) -> Scale | None:
    """If the costs count events, a scale on which a task costs 2/3 or 4/3, where a logarithm is nearly linear."""
    told = np.concatenate([np.append(each.own, each.rest) for each in readings])
    told, means = told[~np.isnan(told)], np.concatenate([each.per_device() for each in readings])
    amounts = np.unique(told[told != 0])
    if (told == np.round(told)).all() and np.abs(means).max() <= 1 and means.min() * means.max() >= 0:
        amount = -1.0 if means.min() < 0 else 1.0
    elif len(amounts) == 1 and not told.all() and np.array_equal(told, means):
        amount = float(amounts[0])
    else:
        return None
    return Scale(min(amount, 0) - abs(amount), BINARY_UNIT * abs(amount), binary=True)
