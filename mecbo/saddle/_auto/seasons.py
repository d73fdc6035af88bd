"""Finds cycles in a set of series, and the shape that each series has over them.

Shapes: T slots, which rise but may have gaps, and V series. A season is a (period, V) table read at slot % period.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from mecbo.typing import Floats, Ints

_BEYOND_CHANCE = 5.0  # standard deviations
_SHRINKAGE = 1.5
_MOST_SEASONS = 3
_SERIES_SEARCHED = 64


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
