"""Task sizes and signal strengths as features: centred, filled in where missing, and guarded against wild values."""

import math
from typing import NamedTuple

import numpy as np

from mecbo.offloading._space import ContextArrays
from mecbo.typing import Floats, Ints, Json, Mask

# In logarithms: a task 3,000 times its device's usual one says nothing about the usual one.
_EXTREME = 8.0
_SMOOTHING = 0.25
# After this many observations, a device's own parameters hold whatever a newly reported quantity would explain.
_SETTLED = 8


class Measured(NamedTuple):
    """A slot's context in natural logarithms, NaN where not given."""

    size: Floats  # (M, 2): bits and cycles
    signal: Floats  # (M, N)

    @classmethod
    def of(cls, view: ContextArrays) -> "Measured":
        with np.errstate(divide="ignore"):
            size = np.log(np.array([view.bits, view.cycles]).T)
        if view.signal_dbm is None:
            return cls(size, np.full((len(size), view.allowed.shape[1] - 1), np.nan))
        return cls(size, view.signal_dbm[:, 1:] * (math.log(10) / 10))


class Features(NamedTuple):
    size: Floats  # (M, 2)
    extreme: Floats  # (M, 2): 1 for a size far above the device's usual one, −1 far below, else 0
    signal: Floats | None  # (M, N, 2): the smoothed strength, and this slot's departure from it


class _Track:
    """One quantity per device and column, measured from an anchor that is fixed when it is first seen."""

    def __init__(self, devices: int, columns: int, pooled: bool) -> None:
        self._pooled = pooled  # whether the columns share one scale
        self.common = np.full(columns, np.nan)
        self.anchor = np.full((devices, columns), np.nan)
        self.level = np.zeros((devices, columns))

    def meet(self, values: Floats, fresh: Mask) -> tuple[Floats, Floats, Floats]:
        """The common anchor, the anchors and the levels, once these values have been seen."""
        new = np.isnan(self.anchor) & np.isfinite(values)
        if not np.count_nonzero(new):
            return self.common, self.anchor, self.level
        pools = [values] * values.shape[1] if self._pooled else values.T
        common = np.where(np.isnan(self.common), [_lower_median(pool) for pool in pools], self.common)
        comparable = fresh[:, None] & (np.abs(values - common) < _EXTREME)
        anchor = np.where(new, np.where(comparable, common, values), self.anchor)
        return common, anchor, np.where(new, np.where(comparable, values - common, 0), self.level)


class Covariates:
    def __init__(self, devices: int, stations: int) -> None:
        self._size = _Track(devices, 2, pooled=False)
        self._signal = _Track(devices, stations, pooled=True)
        self._seen = np.zeros(devices, int)
        self._extreme = np.zeros((devices, 2))

    def read(self, measured: Measured) -> Features:
        fresh = self._seen < _SETTLED
        _, anchor, level = self._size.meet(measured.size, fresh)
        surprise = _surprise(measured.size, anchor, level)
        bounded = np.minimum(np.maximum(surprise, -_EXTREME), _EXTREME)
        size, extreme = level + bounded, np.sign(surprise - bounded)
        common, anchor, level = self._signal.meet(measured.signal, fresh)
        if np.isnan(common).all():
            return Features(size, extreme, None)
        surprise = _surprise(measured.signal, anchor, level)
        return Features(size, extreme, np.stack([level + _SMOOTHING * surprise, (1 - _SMOOTHING) * surprise], axis=-1))

    def anchor(self, measured: Measured) -> None:
        """Fix the anchors of whatever is given for the first time."""
        for track, values in zip((self._size, self._signal), measured, strict=True):
            track.common, track.anchor, track.level = track.meet(values, self._seen < _SETTLED)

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
            self._signal.level = features.signal[..., 0]

    def inherit(self, old: "Covariates", device: Ints, station: Ints) -> None:
        """`device` and `station` give each one's old index, or −1."""
        kept = np.flatnonzero(device >= 0)
        self._seen[kept] = old._seen[device[kept]]
        self._size.common = old._size.common
        self._signal.common[:] = _lower_median(old._signal.common)
        for track, known, source in ((self._size, old._size, np.arange(2)), (self._signal, old._signal, station)):
            columns = np.flatnonzero(source >= 0)
            here, there = np.ix_(kept, columns), np.ix_(device[kept], source[columns])
            track.anchor[here], track.level[here] = known.anchor[there], known.level[there]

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
