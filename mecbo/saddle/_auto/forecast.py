"""Forecasts many series at once, from their own recent history.

A series is its seasons, plus a slowly moving level, plus what its latest departures from that level predict.
Shapes: S series, of which V have ever varied, and T remembered slots.
"""

from functools import cache

import numpy as np

from mecbo.saddle._arrays import Saved, carry, finite
from mecbo.saddle._auto.seasons import find_seasons, seasonal
from mecbo.typing import Floats, Ints, Mask

_RATES = 0.04, 0.25  # of the slow and the fast average
_PRIOR_SLOTS = 8.0
_MOST_VALUES = 2**18
_FEWEST_SLOTS = 32
_FITTED_ON = 320
_LEADS = np.array([1, 2, 3, 5, 8, 13, 21])
# Before there is evidence: weights on the last value, the one before, and the fast average, for each lead.
_PRIOR = np.array([0.2, 0.0, 0.5]) * 0.9 ** (_LEADS[:, None] - 1)


@cache
def _decays() -> Floats:
    """For the slow and the fast average, the weight that row i gives to value j."""
    age = np.subtract.outer(np.arange(_FITTED_ON), np.arange(_FITTED_ON))
    weights = np.array([np.tril((1 - rate) ** np.abs(age)) for rate in _RATES])
    return weights / weights.sum(axis=2, keepdims=True)


class Forecaster(Saved):
    def __init__(self, series: int, memory: int) -> None:
        self._memory = memory
        self.latest = np.zeros(series)
        self.varying = np.zeros(0, np.intp)
        self.slots = np.zeros(0, np.int64)
        self.history = np.zeros((0, 0))  # (T, V)
        self.seasons: list[Floats] = []
        self.weights = np.zeros((len(_LEADS), 3, 0))
        self.since_fit = 0

    def add(self, slot: int, values: Floats, forget: Mask) -> None:
        """Remember a slot, in any order. The series in `forget` start afresh from this value."""
        if not len(self.slots):
            self.latest = values
        changed = values != self.latest
        changed[self.varying] = False
        if changed.any():
            self._keep(np.r_[self.varying, changed.nonzero()[0]], np.arange(len(values)))
        row, place = values[self.varying], int(np.searchsorted(self.slots, slot))
        if place == len(self.slots):
            self.latest = values
        kept = min(self._memory, max(_MOST_VALUES // max(len(row), 1), _FEWEST_SLOTS))
        self.slots = np.concatenate([self.slots[:place], [slot], self.slots[place:]])[-kept:]
        self.history = np.concatenate([self.history[:place], row[None], self.history[place:]])[-kept:]
        if forget.any():
            self.history[:, forget[self.varying]] = row[forget[self.varying]]
        self.since_fit += 1
        if len(row) and len(self.slots) >= 12 and self.since_fit >= max(8, len(self.slots) // 16):
            self._fit()

    def predict(self, slots: Ints) -> Floats:
        """Every series at each of these slots."""
        forecast = np.tile(self.latest, (len(slots), 1))
        if len(self.varying):
            rest = self._unseasonal(128)
            slow, fast = _decays()[:, len(rest) - 1, : len(rest)] @ rest
            departures = np.array([rest[-1], rest[max(len(rest) - 2, 0)], fast]) - slow
            lead = np.searchsorted(_LEADS[:-1], np.abs(slots - self.slots[-1]))
            expected = slow + (self.weights[lead] * departures).sum(axis=1) + seasonal(self.seasons, slots)
            forecast[:, self.varying] = finite(expected)
        return forecast

    def recent_low(self) -> Floats:
        """Each series' least value lately."""
        low = self.latest.copy()
        low[self.varying] = self.history[-128:].min(axis=0)
        return low

    def _unseasonal(self, count: int) -> Floats:
        return self.history[-count:] - seasonal(self.seasons, self.slots[-count:])

    def _fit(self) -> None:
        self.since_fit = 0
        # After a long silence the old seasons stand, until enough new slots have come to judge them.
        recent = self.slots > self.slots[-1] - 2 * self._memory
        if recent.sum() >= min(len(self.slots) / 4, 256) and recent.sum() >= 12:
            self.seasons = find_seasons(self.slots[recent], self.history[recent])
        rest = self._unseasonal(_FITTED_ON)
        rest /= np.maximum(np.abs(rest).max(axis=0), 1e-300)
        slow, fast = _decays()[:, : len(rest), : len(rest)] @ rest
        departures = (np.array([rest[1:], rest[:-1], fast[1:]]) - slow[1:]).transpose(2, 0, 1).copy()  # (V, 3, T)
        ridge = (_PRIOR_SLOTS * (departures**2).mean(axis=(1, 2)) + 1e-20)[:, None, None]
        for index, lead in enumerate(_LEADS[len(rest) // 2 > _LEADS]):
            causes, effects = departures[:, :, :-lead], (rest[1 + lead :] - slow[1:-lead]).T[:, :, None]
            normal = causes @ causes.transpose(0, 2, 1) + ridge * np.eye(3)
            solved = np.linalg.solve(normal, causes @ effects + ridge * _PRIOR[index][:, None])
            self.weights[index] = np.clip(solved[:, :, 0].T, -2, 2)

    def _keep(self, varying: Ints, origin: Ints) -> None:
        """Keep histories for these series, where series s was series origin[s]."""
        column = np.full(len(self.latest) + 1, -1)
        column[self.varying] = np.arange(len(self.varying))
        was = column[origin[varying]]
        self.history = carry(self.history, was, self.latest[origin[varying]])
        self.seasons = [carry(season, was) for season in self.seasons]
        self.weights = carry(self.weights, was, _PRIOR[:, :, None])
        self.varying = varying

    def change(self, origin: Ints, guesses: Floats) -> None:
        self._keep(np.isin(origin, self.varying).nonzero()[0], origin)
        self.latest = carry(self.latest, origin, guesses)
