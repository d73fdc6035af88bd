"""Forecasts many series at once, from their own recent history.

A series is its seasons, plus a slowly moving level, plus a ridge regression on its latest departures from that level.

S        series, of which V have ever varied
T        remembered slots, which rise but may have gaps. They are the ticks of a `Clock`
season   (period, V) a table that is read at slot % period
"""

from functools import cache

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from mecbo._core.clock import SlotClock
from mecbo.saddle._arrays import StatePart, finite, reindex
from mecbo.typing import Floats, Ints, Mask

_RATES = 0.04, 0.25  # of the slow and the fast average
_PRIOR_SLOTS = 8.0
_MOST_VALUES = 2**18
_FEWEST_SLOTS = 32
_FITTED_ON = 320
_LEADS = np.array([1, 2, 3, 5, 8, 13, 21])
# Before there is evidence: weights on the last value, the one before, and the fast average, for each lead.
_PRIOR = np.array([0.2, 0.0, 0.5]) * 0.9 ** (_LEADS[:, None] - 1)


_BEYOND_CHANCE = 5.0  # standard deviations
_SHRINKAGE = 1.5
_MOST_SEASONS = 3
_SERIES_SEARCHED = 64


@cache
def _decays() -> Floats:
    """For the slow and the fast average, the weight that row i gives to value j."""
    age = np.subtract.outer(np.arange(_FITTED_ON), np.arange(_FITTED_ON))
    weights = np.array([np.tril((1 - rate) ** np.abs(age)) for rate in _RATES])
    return weights / weights.sum(axis=2, keepdims=True)


class Clock(SlotClock, StatePart):
    pass


class Forecaster(StatePart):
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
        self.history = reindex(self.history, was, self.latest[origin[varying]])
        self.seasons = [reindex(season, was) for season in self.seasons]
        self.weights = reindex(self.weights, was, _PRIOR[:, :, None])
        self.varying = varying

    def change(self, origin: Ints, guesses: Floats) -> None:
        self._keep(np.isin(origin, self.varying).nonzero()[0], origin)
        self.latest = reindex(self.latest, origin, guesses)


def seasonal(seasons: list[Floats], slots: Ints) -> Floats | float:
    return sum((season[slots % len(season)] for season in seasons), 0.0)


def find_seasons(slots: Ints, values: Floats) -> list[Floats]:
    """The strongest cycle, then the strongest in what it leaves, and so on."""
    ticks = slots - slots[0]
    scale = np.abs(values).max(axis=0)
    scale[scale == 0] = 1
    rest = values / scale
    rest -= rest.mean(axis=0)
    trend = ticks - ticks.mean()
    rest -= np.outer(trend, trend @ rest / (trend @ trend))
    variance = np.maximum(rest.var(axis=0), 1e-18)
    seasons: list[Floats] = []
    while len(seasons) < _MOST_SEASONS:
        period = _strongest_period(ticks, rest[:, :: -(-rest.shape[1] // _SERIES_SEARCHED)])
        if period is None or period in map(len, seasons):
            break
        season = _shape(slots, rest, period)
        explained = season.var(axis=0) / variance
        if explained.mean() < 0.02 and explained.max() < 0.2:
            break
        rest -= season[slots % period]
        seasons.append(season * scale)
    return seasons


def _strongest_period(ticks: Ints, values: Floats) -> int | None:
    """The period at whose multiples the pooled autocorrelation stands out most, if that is beyond chance."""
    # Taking out what the last value predicts keeps a slow drift from looking like a cycle.
    power = (values**2).sum(axis=0)
    memory = (values[1:] * values[:-1]).sum(axis=0) / np.maximum(power, 1e-300)
    news = values[1:] - np.clip(memory, 0, 1) * values[:-1]
    spread = news.std(axis=0)
    varies = spread > 1e-9
    span = int(ticks[-1]) + 1
    if not varies.any() or span < 8:
        return None
    news = np.clip((news - news.mean(axis=0))[:, varies] / spread[varies], -4, 4)
    grid = np.zeros((news.shape[1] + 1, span))
    grid[:-1, ticks[1:]], grid[-1, ticks[1:]] = news.T, 1
    size = next_fast_len(2 * span, real=True)
    spectra = np.abs(rfft(grid, size)) ** 2
    products, pairs = irfft(np.array([spectra[:-1].sum(axis=0), spectra[-1]]), size)[:, :span]
    products[0] = products[1]
    periods = np.arange(2, span // 2 + 1)
    multiples = (span - 1) // periods
    period = np.repeat(periods, multiples)
    lag = period * (np.arange(len(period)) - np.repeat(np.cumsum(multiples) - multiples, multiples) + 1)
    running = np.r_[0, np.cumsum(products)]
    first = lag - period // 2
    contrast = products[lag] - (running[np.minimum(first + period, span)] - running[first]) / period
    # Series that move together are less evidence than as many independent ones.
    chance = np.linalg.norm(news.T @ news / len(news)) * np.sqrt(np.bincount(period, pairs[lag]) + 1)
    scores = np.bincount(period, contrast) / chance
    return int(scores.argmax()) if scores.max() > _BEYOND_CHANCE else None


def _shape(slots: Ints, values: Floats, period: int) -> Floats:
    """The mean cycle. Each harmonic of each series is kept only as far as the cycles agree on it."""
    cycles = (int(slots[-1] - slots[0]) + 1) // period
    start = slots[-1] + 1 - cycles * period
    inside = slots >= start
    grid, seen = np.zeros((cycles, period, values.shape[1])), np.zeros((cycles, period, 1))
    places = np.divmod(slots[inside] - start, period)
    grid[places], seen[places] = values[inside], 1
    mean = grid.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    repeats = max(seen.sum() / period, 1.5)
    harmonics = rfft(mean, axis=0)
    noise = (np.abs(rfft((grid - mean) * seen, axis=1)) ** 2).sum(axis=0) / (repeats * (repeats - 1))
    noise[1:-1] = (noise[:-2] + noise[1:-1] + noise[2:]) / 3
    harmonics *= np.maximum(1 - _SHRINKAGE * noise / np.maximum(np.abs(harmonics) ** 2, 1e-300), 0)
    harmonics[0] = 0
    return np.roll(irfft(harmonics, period, axis=0), start % period, axis=0)
