"""Priors on how log cost varies with a knob, and the values of the knob that are tried."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo.offloading._space import Knob
from mecbo.typing import Floats, Ints

SHARED_TERMS = 6
OWN_TERMS = 4
# In logarithms. Values further than this below a device's maximum are not tried.
WIDEST_SPAN = 9.0
# The textbook expects the best value within this of the maximum; the smooth term lets it be anywhere.
_LIKELY_SPAN = 4.0
_CANDIDATE_STEP = 0.16
_TABLE_STEP = 0.04
_SMOOTH_DEVIATION = 0.16
_SMOOTH_LENGTH = 0.37  # of the span
_STRENGTH_DEVIATION = 0.2
_PIVOTS = 0.42, 0.25  # spans below the top at which the curves of frequency and power are zero

# A family maps log knob values (P,) and a span to equally likely curves of log cost, (curves, P).
Family = Callable[[Floats, float], Floats]
_SPREAD = np.linspace(-1, 1, 41)[:, None]


def cpu_tradeoff(x: Floats, span: float) -> Floats:
    """Delay falls as 1/f and energy rises as f², with the balance anywhere in or near the range."""
    x = x + 0.35 * span - _SPREAD * (0.5 * span + 0.4)
    return np.logaddexp(math.log(2) - x, 2 * x)


def power_tradeoff(x: Floats, span: float) -> Floats:
    """A second on air costs a + b·p, with any ratio of a to b."""
    return np.logaddexp(0, x + 0.2 * span - _SPREAD * (0.4 * span + 1))


def power_law(exponent: float) -> Family:
    return lambda x, span: (exponent + 0.3 * _SPREAD) * x


class Frame(NamedTuple):
    """The log knob values that the shared curve describes: `span` down from each device's own maximum.

    Hardware is built so that its best setting scales with its range. A frame outlives changes of the limits.
    """

    tops: Floats  # (M,)
    usual_top: float
    span: float

    @classmethod
    def covering(cls, knob: Knob) -> "Frame":
        tops = np.log(knob.high)
        span = min(max(float((tops - np.log(knob.low)).max()), 1.0), WIDEST_SPAN)
        usual = float(np.median(tops[knob.exists])) if knob.exists.any() else 0.0
        return cls(tops, usual, span)

    def following(self, knob: Knob, device: Ints) -> "Frame":
        """For a changed problem, in which `device` gives each one's old index, or −1."""
        return self._replace(tops=np.where(device < 0, np.log(knob.high), self.tops[device]))


class Terms(NamedTuple):
    """Knob values as the model sees them. Log cost is `mean + basis·θ`."""

    log_power: Floats  # (...), below the usual maximum; 0 for a CPU
    mean: Floats  # (...)
    basis: Floats  # (..., SHARED_TERMS + OWN_TERMS)


class Curves:
    """A Gaussian process over each knob, cut to its leading eigenfunctions (a Karhunen–Loève expansion).

    Its mean and covariance are those of the textbook's family, plus a smooth term for what the textbook misses.
    Each device adds a few cosines over its own range. Row m is device m's CPU, and row M + m its radio.
    """

    def __init__(self, knobs: Sequence[Knob], frames: Sequence[Frame], families: Sequence[Family]) -> None:
        devices = len(knobs[0].low)
        tables = [_tabulate(frame.span, *each) for frame, *each in zip(frames, families, _PIVOTS, strict=True)]
        self._table = np.vstack(tables)
        tops = np.concatenate([frame.tops for frame in frames])
        headroom = np.clip(frames[1].tops - frames[1].usual_top, -WIDEST_SPAN, WIDEST_SPAN) * knobs[1].exists
        high = np.concatenate([knob.high for knob in knobs])
        low = np.maximum(np.concatenate([knob.low for knob in knobs]), high * math.exp(-WIDEST_SPAN))
        self._by_row = np.column_stack(
            [
                tops,
                np.repeat([-frame.span - WIDEST_SPAN for frame in frames], devices),  # the table's left end
                np.repeat([0, len(tables[0])], devices),  # and its first row
                np.log(high) - tops,
                np.maximum(np.log(high / low), 0.3),
                np.r_[np.zeros(devices), headroom],
                np.repeat([0, 1], devices),
            ]
        )
        levels = knobs[0].levels | {devices + m: each for m, each in knobs[1].levels.items()}
        self.values = _candidates(low, high, levels)  # (2M, G)
        self.rows = np.repeat(np.arange(2 * devices)[:, None], self.values.shape[1], axis=1)
        self.candidates = self.terms(self.values, self.rows)

    def terms(self, values: Floats, rows: Ints) -> Terms:
        """At these values of the knobs in `rows`, which are all of one shape."""
        log_power, mean, basis = _interpolate(values.ravel(), rows.ravel(), self._by_row, self._table)
        return Terms(log_power.reshape(values.shape), mean.reshape(values.shape), basis.reshape(*values.shape, -1))


@kernel
def _interpolate(values: Floats, rows: Ints, by_row: Floats, table: Floats) -> tuple[Floats, Floats, Floats]:
    log_power, mean = np.zeros(len(values)), np.zeros(len(values))
    basis = np.zeros((len(values), SHARED_TERMS + OWN_TERMS))
    for n in range(len(values)):
        top, left, begin, highest, width, headroom, is_power = by_row[rows[n]]
        x = min(max(math.log(values[n]) - top, left), WIDEST_SPAN - 3 * _TABLE_STEP)
        place = (x - left) / _TABLE_STEP
        cell, share = int(begin) + int(place), place - int(place)
        log_power[n] = (x + headroom) * is_power
        mean[n] = (1 - share) * table[cell, 0] + share * table[cell + 1, 0]
        for j in range(SHARED_TERMS):
            basis[n, j] = (1 - share) * table[cell, 1 + j] + share * table[cell + 1, 1 + j]
        for j in range(OWN_TERMS):
            basis[n, SHARED_TERMS + j] = math.cos(math.pi * (j + 1) * min(max((highest - x) / width, 0.0), 1.0))
    return log_power, mean, basis


@lru_cache(64)
def _tabulate(span: float, family: Family, pivot: float) -> Floats:
    """The prior mean and the eigenfunctions, all zero at `pivot` spans below the top."""
    x = np.arange(-span - WIDEST_SPAN, WIDEST_SPAN, _TABLE_STEP)
    inside = np.linspace(-span, 0, 25)
    points = np.concatenate([inside, [-pivot * min(span, _LIKELY_SPAN)], x])
    curves = family(points, min(span, _LIKELY_SPAN))
    curves = curves - curves[:, :25].mean(axis=1, keepdims=True)
    mean = curves.mean(axis=0)
    smooth = np.exp(-0.5 * ((points[:, None] - inside) / (_SMOOTH_LENGTH * span)) ** 2)
    smooth -= smooth[:25].mean(axis=0)
    smooth -= smooth.mean(axis=1, keepdims=True)
    kernel = (
        (curves - mean).T @ (curves - mean)[:, :25] / len(curves)
        + _SMOOTH_DEVIATION**2 * smooth
        + _STRENGTH_DEVIATION**2 * np.outer(mean, mean[:25])
    )
    values, vectors = (part[..., -SHARED_TERMS:] for part in np.linalg.eigh(kernel[:25]))
    # Saved coefficients must mean the same wherever they are loaded, and an eigenvector's sign is arbitrary.
    basis = kernel @ (vectors * np.sign(vectors[-1]) / np.sqrt(values))
    table = np.column_stack([mean, basis])
    return table[26:] - table[25]


def _candidates(low: Floats, high: Floats, levels: dict[int, Floats]) -> Floats:
    count = max(25, math.ceil(np.log(high / low).max() / _CANDIDATE_STEP) + 1)
    if all(row in levels for row in np.flatnonzero(low < high).tolist()):
        count = min(count, max(map(len, levels.values()), default=1))
    values = np.geomspace(low, high, count, axis=1)
    for row, given in levels.items():
        values[row] = given[np.linspace(0, len(given) - 1, count).round().astype(int)]
    return values
