"""The predicted cost of a decision, with an interval that corrects its own coverage."""

import math

from mecbo._records import Json
from mecbo.offloading._structured._origin import Origin
from mecbo.offloading._structured._parts import Linearised

_TAIL = 0.05
_STEP = 0.1


class Interval:
    """Tracks the 5 % and 95 % quantiles of the standardised error, so coverage holds even where the model is wrong."""

    def __init__(self) -> None:
        self.low, self.high = -1.5, 1.8

    def predict(self, fit: Linearised, origin: Origin) -> Json:
        cost, noise, zero = fit.cost.item() * origin.unit, fit.noise.item(), origin.zero * fit.first.size
        spread = min(math.sqrt(fit.doubt.item() + noise), 5)
        low, high = (cost * math.exp(spread * errors - min(noise, 5) / 2) for errors in (self.low, self.high))
        return {"cost": zero + cost, "low": zero + min(low, cost), "high": zero + max(high, cost)}

    def correct(self, low: float, high: float, cost: float) -> None:
        self.low = min(max(self.low - _STEP * ((cost < low) - _TAIL), -10), 0)
        self.high = min(max(self.high + _STEP * ((cost > high) - _TAIL), 0), 10)
