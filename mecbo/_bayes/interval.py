"""A 90 % prediction interval that corrects its own coverage."""

from dataclasses import dataclass

_TAIL = 0.05
_STEP = 0.1
_WIDEST = 20.0


@dataclass
class Interval:
    """The 5 % and 95 % quantiles of the standardised error, so that coverage holds even where the model is wrong.

    Each follows q ← q + η(miss − 0.05): adaptive conformal inference (Gibbs and Candès, 2021).
    """

    low: float = -1.6
    high: float = 2.0
    misses_in_a_row: int = 0

    def correct(self, cost: float, low: float, high: float) -> None:
        """`low` and `high` are the bounds that were predicted for this cost."""
        missed = not low <= cost <= high
        self.misses_in_a_row = (self.misses_in_a_row + 1) * missed
        step = _STEP * (min(self.misses_in_a_row, 5) if missed else 1)
        self.low = min(max(self.low - step * ((cost < low) - _TAIL), -_WIDEST), 0)
        self.high = min(max(self.high + step * ((cost > high) - _TAIL), 0), _WIDEST)
