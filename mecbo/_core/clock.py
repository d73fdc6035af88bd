"""Time, as a controller should count it."""

from collections.abc import Iterable
from functools import lru_cache
from statistics import fmean

_GAPS_KEPT = 32


class SlotClock:
    """Turns slots into ticks, one to each usual interval between calls, since a caller's slots may be Unix times.

    Where slots count 0, 1, 2, …, a tick is a slot, and a slot that is skipped is a tick that is skipped.
    """

    def __init__(self) -> None:
        self.slot = self.tick = -1  # the latest
        self.gaps: list[int] = []

    def add(self, slot: int, unanswered: Iterable[int]) -> int:
        """Note an observed slot, and the earlier ones that were open when it was suggested. Returns its tick."""
        before = max([self.slot if self.slot < slot else -1, *(each for each in unanswered if each < slot)])
        if before >= 0:
            self.gaps = [*self.gaps[1 - _GAPS_KEPT :], slot - before]
        tick = self.read(slot)
        if slot > self.slot:
            self.slot, self.tick = slot, tick
        return tick

    def read(self, slot: int) -> int:
        if self.slot < 0:
            return slot
        ticks = max(round(abs(slot - self.slot) / _interval(tuple(self.gaps))), 1)
        return self.tick + ticks * ((slot > self.slot) - (slot < self.slot))


@lru_cache(256)
def _interval(gaps: tuple[int, ...]) -> float:
    """The mean of the gaps near their lower quartile, which neither missed calls nor a few extra ones can move."""
    if not gaps:
        return 1.0
    quartile = sorted(gaps)[(len(gaps) + 2) // 4]
    return fmean(gap for gap in gaps if quartile / 1.5 < gap < quartile * 1.5)
