"""What the saddle-point learners share: arithmetic that cannot overflow, parts of a state, and an outlier filter."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mecbo.typing import Floats, Ints, Json, Mask

# Sums and quotients of numbers at the contract's limits are held under this, so that their squares stay finite.
HUGE = 1e150
TINY = 1 / HUGE

_OUTLIER_RATIO = 30.0
_PEAK_KEPT = 0.995
_WARY_FOR = 256


def finite(values: Floats) -> Floats:
    """`values` within ±HUGE. NaN, which only ∞ − ∞ or 0·∞ can bring, becomes zero."""
    held = np.minimum(np.maximum(values, -HUGE), HUGE)
    held[np.isnan(held)] = 0.0
    return held


def old_positions(old: Sequence[Hashable], new: Sequence[Hashable]) -> Ints:
    """Where each new name stood among the old ones, or -1."""
    index = {name: place for place, name in enumerate(old)}
    return np.array([index.get(name, -1) for name in new], np.intp)


def reindex(values: Any, origin: Ints, fill: Any = 0, axis: int = -1) -> Any:
    """`values` rearranged along `axis` for a changed problem, with `fill` for the parts that are new."""
    moved = np.moveaxis(values, axis, -1)
    result = np.empty((*moved.shape[:-1], len(origin)), values.dtype)
    result[...] = fill
    result[..., origin >= 0] = moved[..., origin[origin >= 0]]
    return np.ascontiguousarray(np.moveaxis(result, -1, axis))


def totals(places: Ints, values: Floats, size: int) -> Floats:
    """The sum of the values at each place from 0 to `size` − 1."""
    return np.bincount(places, values, size).astype(float, copy=False)


def named(names: Sequence[str], values: Floats) -> Json:
    return dict(zip(names, values.tolist(), strict=True))


class StatePart:
    """A part of a learner's state. Its public attributes are what it has learned."""

    def save(self) -> Json:
        return {name: _copy(value) for name, value in vars(self).items() if not name.startswith("_")}

    def load(self, state: Json) -> None:
        vars(self).update(_copy(state))


def _copy(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copy(item) for item in value]
    return value.copy() if isinstance(value, np.ndarray) else value


class OutlierFilter(StatePart):
    """Watches the size of several series. A size over 30 times a series' recent peak is an outlier.

    A lone outlier is cut down to the peak. If more follow, each may be 30 times the last,
    so that a true change of scale, or a spike that recurs, is believed within a few values.
    """

    def __init__(self, series: int) -> None:
        self.peak = np.zeros(series)
        self.nonzero = np.zeros(series, np.int64)
        self.wary = np.zeros(series, np.int64)

    def add(self, sizes: Floats) -> tuple[Floats, Mask]:
        """The factor that clips each value, and the series whose first value now turns out to have been an outlier."""
        first_was_outlier = (self.nonzero == 1) & (sizes > 0) & (self.peak > _OUTLIER_RATIO * sizes)
        wild = (sizes > _OUTLIER_RATIO * self.peak) & (self.peak > 0)
        clipped = np.where(wild, self.peak * np.where(self.wary > 0, _OUTLIER_RATIO, 1), sizes)
        self.peak = np.where(first_was_outlier, sizes, np.maximum(self.peak * _PEAK_KEPT, clipped))
        self.wary = np.where(wild, _WARY_FOR, np.maximum(self.wary - 1, 0))
        self.nonzero = self.nonzero + (sizes > 0)
        return np.divide(clipped, sizes, out=np.ones_like(sizes), where=wild), first_was_outlier

    def change(self, origin: Ints) -> None:
        self.peak, self.nonzero, self.wary = (reindex(each, origin) for each in (self.peak, self.nonzero, self.wary))
