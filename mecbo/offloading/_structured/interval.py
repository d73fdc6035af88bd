"""The predicted cost of a decision, with an interval that corrects its own coverage."""

import math
from dataclasses import dataclass

from mecbo.offloading._structured.origin import Origin
from mecbo.offloading._structured.parts import Linearised
from mecbo.typing import Json

_TAIL = 0.05
_LEAST_STEP = 0.1
_MOST_ERRORS = 20.0


@dataclass
class Interval:
    """Tracks the 5 % and 95 % quantiles of the standardised error, so coverage holds even where the model is wrong."""

    low: float = -1.6
    high: float = 2.0
    misses_in_a_row: int = 0

    def predict(self, fit: Linearised, origin: Origin) -> Json:
        cost = fit.cost.item() * math.exp(min(fit.doubt.item(), 4) / 2) * origin.unit
        variance, zero = min(fit.doubt.item() + fit.noise.item(), 4), origin.zero * fit.first.size
        low, high = (cost * math.exp(errors * variance**0.5 - variance / 2) for errors in (self.low, self.high))
        return {"cost": zero + cost, "low": zero + low, "high": zero + max(high, cost)}

    def correct(self, cost: float, low: float, high: float) -> None:
        missed = not low <= cost <= high
        self.misses_in_a_row = (self.misses_in_a_row + 1) * missed
        step = _LEAST_STEP * (min(self.misses_in_a_row, 5) if missed else 1)
        self.low = min(max(self.low - step * ((cost < low) - _TAIL), -_MOST_ERRORS), 0)
        self.high = min(max(self.high + step * ((cost > high) - _TAIL), 0), _MOST_ERRORS)
