"""Keeps one wild measurement out of what a learner remembers."""

import numpy as np

from mecbo.saddle._arrays import Saved, carry
from mecbo.typing import Floats, Ints, Mask

_WILD = 30.0
_PEAK_KEPT = 0.995
_WARY_FOR = 256


class Outliers(Saved):
    """Watches the size of several series. A size over 30 times a series' recent peak is wild.

    A lone wild value is cut down to the peak. If more follow, each may be 30 times the last,
    so that a true change of scale, or a spike that recurs, is believed within a few values.
    """

    def __init__(self, series: int) -> None:
        self.peak = np.zeros(series)
        self.nonzero = np.zeros(series, np.int64)
        self.wary = np.zeros(series, np.int64)

    def add(self, sizes: Floats) -> tuple[Floats, Mask]:
        """The factor that tames each value, and the series whose first value now turns out to have been wild."""
        first_was_wild = (self.nonzero == 1) & (sizes > 0) & (self.peak > _WILD * sizes)
        wild = (sizes > _WILD * self.peak) & (self.peak > 0)
        tamed = np.where(wild, self.peak * np.where(self.wary > 0, _WILD, 1), sizes)
        self.peak = np.where(first_was_wild, sizes, np.maximum(self.peak * _PEAK_KEPT, tamed))
        self.wary = np.where(wild, _WARY_FOR, np.maximum(self.wary - 1, 0))
        self.nonzero = self.nonzero + (sizes > 0)
        return np.divide(tamed, sizes, out=np.ones_like(sizes), where=wild), first_was_wild

    def change(self, origin: Ints) -> None:
        self.peak, self.nonzero, self.wary = (carry(each, origin) for each in (self.peak, self.nonzero, self.wary))
