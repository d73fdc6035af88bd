"""What the models of delay and of other metrics share: learned noise, rare large values, and change detection."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo._bayes.failures import Tails
from mecbo.tasks._thompson.hyperparameters import Hyperparameters
from mecbo.tasks._thompson.regression import Regression
from mecbo.tasks._thompson.saved import Saved
from mecbo.typing import Floats, Ints

USUAL_RANGE = 2.5
"""Deviations beyond which a value counts towards the tail."""
INFORMATION, SURPRISE, RESTLESSNESS = -3, -2, -1  # a target's row of `noise` has each part's variance, and then these
_SMOOTHING, _MOST_SMOOTHING = 0.3, 0.7
_LEAST_NOISE = 1e-5


class Forecast(NamedTuple):
    """A metric, for each view, target and setting (2, T, M)."""

    mean: Floats
    median: Floats
    spread: Floats
    """The deviation of its noise: of the logarithm, if `logarithmic`."""
    logarithmic: bool

    def beyond(self, limit: float) -> Floats:
        """How far the median lies above a limit, on the scale of `spread`."""
        return np.log(self.median / max(limit, 1e-100)) if self.logarithmic else self.median - limit


class Measured(Saved):
    """A regression for a figure that is measured with noise, whose variance is learned for each target and part."""

    saved: ClassVar[tuple[str, ...]] = ("regression", "noise", "tails", "restarts")

    def __init__(
        self, regression: Regression, parts: int, first_noise: float, hyperparameters: Hyperparameters
    ) -> None:
        self.regression, self.noise, self.tails = regression, np.zeros((0, parts + 3)), Tails(0)
        self._first_row, self._h = [first_noise**2] * parts + [0, 0, 0], hyperparameters
        self.restarts = 0

    def carry_over(self, old_targets: Ints) -> None:
        self.noise = np.vstack([self.noise, self._first_row])[old_targets]
        self.tails.carry_over(old_targets)

    def _forget(self) -> None:
        self.restarts += 1
        self.regression.forget()
        self.carry_over(np.full(len(self.noise), -1))

    def _has_jumped(self, target: int, now: float, residual: float, deviation: float) -> bool:
        """An EWMA chart (Roberts, 1959) of the standardised error, clipped so that one outlier cannot trip it.

        Its limit widens with its own mean square, so that errors which come in runs do not keep tripping it.
        The longer a target has gone unmeasured, the more the new error weighs.
        """
        surprise, restlessness = self.noise[target, SURPRISE:].tolist()
        absent = 1 - math.exp((self.regression.last_learned(target) - now) / self._h.absence)
        surprise += (_SMOOTHING + absent * (_MOST_SMOOTHING - _SMOOTHING)) * (
            min(max(residual / deviation, -4.0), 4.0) - surprise
        )
        limit = self._h.jump_threshold * math.sqrt(1 + self._h.wariness * restlessness)
        jumped = abs(surprise) > limit and residual * surprise > deviation
        self.noise[target, SURPRISE:] = 0.0 if jumped else surprise, restlessness + 0.02 * (surprise**2 - restlessness)
        if jumped:
            self.regression.reopen(target, min(residual**2, 100.0))
        return jumped


@kernel
def learn_noise(
    table: Floats, target: int, shares: Floats, residual: float, variance: float, freedom: float, pooling: float
) -> None:
    """A step of Fisher scoring in each part's log variance, with S = `variance`, the residual's in all:

    log σ² ← log σ² + f·(w·r²/S − 1)/(n₀ + Σf²),  f = share²σ²/S,  w = (ν + 1)/(ν + r²/S).

    A target of which less is known moves part of the way to this one's noise.
    """
    ratio, row = residual**2 / variance, table[target]
    climb, step = (freedom + 1) * ratio / (freedom + ratio) - 1, max(1.5 / (row[INFORMATION] + 2), 0.02)
    for p in range(len(shares)):
        responsibility = shares[p] ** 2 * row[p] / variance
        row[p] = min(max(row[p] * math.exp(min(step * responsibility * climb, 0.7)), _LEAST_NOISE), 4.0)
        row[INFORMATION] += responsibility**2
    for n in range(len(table)):
        if table[n, INFORMATION] < row[INFORMATION]:
            for p in range(len(shares)):
                table[n, p] += pooling / (1 + table[n, INFORMATION]) ** 2 * (row[p] - table[n, p])
