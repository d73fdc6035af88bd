"""Priors on how log cost varies with a knob, and the values of the knob that are tried."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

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
_WAVES = math.pi * np.arange(1, OWN_TERMS + 1)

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
        return cls(tops, float(np.median(tops)), span)

    def following(self, knob: Knob, device: Ints) -> "Frame":
        """For a changed problem, in which `device` gives each one's old index, or −1."""
        return self._replace(tops=np.where(device < 0, np.log(knob.high), self.tops[device]))


class Terms(NamedTuple):
    """Knob values as the model sees them. Log cost is `mean + shared·θ + own·θ_device`."""

    x: Floats  # (...), the log of the value, below the usual maximum
    mean: Floats  # (...)
    shared: Floats  # (..., SHARED_TERMS)
    own: Floats  # (..., OWN_TERMS)


class Curve:
    """A Gaussian process over one knob, cut to its leading eigenfunctions.

    Its mean and covariance are those of the textbook `family`, plus a smooth term for what the textbook misses.
    Each device adds a few cosines over its own range.
    """

    def __init__(self, knob: Knob, frame: Frame, family: Family, pivot: float) -> None:
        self._tops, self._headroom = frame.tops, np.clip(frame.tops - frame.usual_top, -WIDEST_SPAN, WIDEST_SPAN)
        self._left = -frame.span - WIDEST_SPAN
        self._table, self._rise = _tabulate(frame.span, family, pivot)
        low = np.maximum(knob.low, knob.high * math.exp(-WIDEST_SPAN))
        self._highest = np.log(knob.high) - frame.tops
        self._width = np.maximum(np.log(knob.high / low), 0.3)
        self.values = _candidates(knob, low)  # (M, G)
        self.candidates = self.terms(self.values, np.arange(len(low))[:, None])

    def terms(self, values: Floats, devices: Ints) -> Terms:
        x = np.minimum(np.maximum(np.log(values) - self._tops[devices], self._left), WIDEST_SPAN - 3 * _TABLE_STEP)
        share, cell = np.modf((x - self._left) / _TABLE_STEP)
        index = cell.astype(int)
        row = self._table[index] + share[..., None] * self._rise[index]
        depth = np.minimum(np.maximum((self._highest[devices] - x) / self._width[devices], 0), 1)
        return Terms(x + self._headroom[devices], row[..., 0], row[..., 1:], np.cos(depth[..., None] * _WAVES))


@lru_cache(64)
def _tabulate(span: float, family: Family, pivot: float) -> tuple[Floats, Floats]:
    """The prior mean and the eigenfunctions, all zero at `pivot` spans below the top; and their differences."""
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
    return table[26:] - table[25], np.diff(table[26:], axis=0)


def _candidates(knob: Knob, low: Floats) -> Floats:
    count = max(25, math.ceil(np.log(knob.high / low).max() / _CANDIDATE_STEP) + 1)
    values = np.geomspace(low, knob.high, count, axis=1)
    for device, levels in knob.levels.items():
        values[device] = levels[np.linspace(0, len(levels) - 1, count).round().astype(int)]
    return values
