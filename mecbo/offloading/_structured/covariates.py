"""Task sizes, signal strengths and backlogs as features: centred, filled in, and guarded against wild values."""

import math
from typing import NamedTuple

import numpy as np

from mecbo.offloading._space import Lineage, Space
from mecbo.typing import Floats, Json, Mask

# In logarithms: a task 3,000 times its device's usual one says nothing about the usual one.
_EXTREME = 8.0
_SMOOTHING = 0.25
# After this many observations, a device's own parameters hold whatever a newly reported quantity would explain.
_SETTLED = 8


class Measured(NamedTuple):
    """A slot's context in natural logarithms, NaN where not given."""

    size: Floats  # (M, 2): bits and cycles
    signal: Floats  # (L, 1)
    backlog: Floats  # (L,): the earlier tasks that are still in flight where each link leads; a count, never NaN

    @classmethod
    def of(cls, space: Space, context: Json, backlog: Floats | None = None) -> "Measured":
        given, links = context.get("devices", {}), len(space.links.target)
        rows = [given.get(name, {}) for name in space.devices]
        with np.errstate(divide="ignore"):
            size = np.log([(row.get("bits", math.nan), row.get("cycles", math.nan)) for row in rows])
        signal, column = np.full((links + 1, 1), math.nan), space.target_index
        heard = [
            (m, column.get(n, -1), dbm) for m, row in enumerate(rows) for n, dbm in row.get("signal_dbm", {}).items()
        ]
        if heard:
            device, target, dbm = map(np.array, zip(*heard, strict=True))
            signal[space.link_index(device, target), 0] = dbm * (math.log(10) / 10)
        return cls(size, signal[:-1], np.zeros(links) if backlog is None else backlog)


class Features(NamedTuple):
    size: Floats  # (M, 2)
    extreme: Floats  # (M, 2): 1 for a size far above the device's usual one, −1 far below, else 0
    signal: Floats | None  # (L, 2): the smoothed strength, and this slot's departure from it
    backlog: Floats  # (L,)


class _Track:
    """One quantity per row and column, measured from an anchor that is fixed when it is first seen."""

    def __init__(self, rows: int, columns: int) -> None:
        self.common = np.full(columns, np.nan)
        self.anchor = np.full((rows, columns), np.nan)
        self.level = np.zeros((rows, columns))

    def meet(self, values: Floats, fresh: Mask) -> tuple[Floats, Floats, Floats]:
        """The common anchor, the anchors and the levels, once these values have been seen."""
        new = np.isnan(self.anchor) & np.isfinite(values)
        if not np.count_nonzero(new):
            return self.common, self.anchor, self.level
        common = np.where(np.isnan(self.common), [_lower_median(each) for each in values.T], self.common)
        comparable = fresh[:, None] & (np.abs(values - common) < _EXTREME)
        anchor = np.where(new, np.where(comparable, common, values), self.anchor)
        return common, anchor, np.where(new, np.where(comparable, values - common, 0), self.level)


class Covariates:
    def __init__(self, space: Space) -> None:
        devices, self._link_device = len(space.devices), space.links.device
        self._size, self._signal = _Track(devices, 2), _Track(len(self._link_device), 1)
        self._seen = np.zeros(devices, int)
        self._extreme = np.zeros((devices, 2))

    def read(self, measured: Measured) -> Features:
        fresh = self._seen < _SETTLED
        _, anchor, level = self._size.meet(measured.size, fresh)
        surprise = _surprise(measured.size, anchor, level)
        bounded = np.minimum(np.maximum(surprise, -_EXTREME), _EXTREME)
        size, extreme = level + bounded, np.sign(surprise - bounded)
        if math.isnan(self._signal.common[0]) and np.isnan(measured.signal).all():
            return Features(size, extreme, None, measured.backlog)
        _, anchor, level = self._signal.meet(measured.signal, fresh[self._link_device])
        surprise = _surprise(measured.signal, anchor, level)
        signal = np.hstack([level + _SMOOTHING * surprise, (1 - _SMOOTHING) * surprise])
        return Features(size, extreme, signal, measured.backlog)

    def anchor(self, measured: Measured) -> None:
        """Fix the anchors of whatever is given for the first time."""
        fresh, size, signal = self._seen < _SETTLED, self._size, self._signal
        size.common, size.anchor, size.level = size.meet(measured.size, fresh)
        signal.common, signal.anchor, signal.level = signal.meet(measured.signal, fresh[self._link_device])

    def remember(self, measured: Measured, features: Features, active: Mask) -> None:
        self.anchor(measured)
        self._seen += active
        size = self._size
        size.level = size.level + _SMOOTHING * (features.size - size.level) * (features.extreme == 0)
        # Twice in a row, it was the anchor that was wild.
        extreme = features.extreme * np.isfinite(measured.size)
        size.anchor = np.where(extreme * self._extreme > 0, measured.size - size.level, size.anchor)
        self._extreme = extreme
        if features.signal is not None:
            self._signal.level = features.signal[:, :1]

    def inherit(self, old: "Covariates", lineage: Lineage) -> None:
        self._seen = np.where(lineage.device < 0, 0, old._seen[lineage.device])
        for track, known, was in ((self._size, old._size, lineage.device), (self._signal, old._signal, lineage.link)):
            track.common, kept = known.common, was >= 0
            track.anchor[kept], track.level[kept] = known.anchor[was[kept]], known.level[was[kept]]

    def save(self) -> Json:
        tracks = [[track.common, track.anchor, track.level] for track in (self._size, self._signal)]
        return {"tracks": tracks, "seen": self._seen, "extreme": self._extreme}

    def load(self, state: Json) -> None:
        for track, saved in zip((self._size, self._signal), state["tracks"], strict=True):
            track.common, track.anchor, track.level = saved
        self._seen, self._extreme = state["seen"].copy(), state["extreme"]


def typical(history: list[Measured]) -> Measured:
    """Each entry's lower median over the slots that gave it."""

    def middle(values: Floats) -> Floats:
        given = np.isfinite(values)
        ordered = np.sort(np.where(given, values, np.nan), axis=0)
        return np.take_along_axis(ordered, np.maximum(given.sum(axis=0) - 1, 0)[None] // 2, axis=0)[0]

    return Measured(*(middle(np.array(values)) for values in zip(*history, strict=True)))


def _surprise(values: Floats, anchor: Floats, level: Floats) -> Floats:
    surprise = values - anchor - level
    surprise[np.isnan(surprise)] = 0
    return surprise


def _lower_median(values: Floats) -> float:
    given = np.sort(values[np.isfinite(values)])
    return given[(len(given) - 1) // 2] if given.size else math.nan
