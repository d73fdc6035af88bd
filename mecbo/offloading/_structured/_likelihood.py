"""How likely an observed cost is, under noise with heavy tails, and what it teaches."""

import math
from typing import NamedTuple

import numpy as np

from mecbo._records import Floats
from mecbo.offloading._structured._parts import Linearised

# In logarithms. A cost further off than this counts as this far off, so its size alone proves nothing.
LARGEST_SURPRISE = 4.0
# The noise is a mixture: mostly its learned variance, sometimes ten times that, and rarely anything at all.
_SHARES = np.array([0.98, 0.02]) / math.sqrt(2 * math.pi)
_WIDTHS = np.array([1.0, 10.0])
_WILD = 1e-3 / math.pi


class Verdict(NamedTuple):
    """Arrays are (K, O). The last three are sums over the mixture, not yet divided by the density."""

    surprise: Floats  # log observed over expected
    variance: Floats  # of the surprise
    secant: Floats
    density: Floats
    pull: Floats  # the density's first derivative in the predicted log cost
    bend: Floats  # its second
    precision: Floats
    excess: Floats  # squared standard error, less one

    def gaussian(self, density: Floats, doubt: Floats) -> tuple[Floats, Floats]:
        """The residual and noise variance that give a Kalman update this posterior's mean and variance."""
        score = self.pull / density
        # An ambiguous cost can leave more doubt than before, which no Kalman update does.
        information = np.maximum(score * score - self.bend / density, 0.1 * self.precision / density)
        noise = np.maximum(1 / (information * self.secant**2 + 1e-12) - doubt, 1e-3 * doubt)
        return score * self.secant * (noise + doubt), noise


def weigh(fit: Linearised, log_cost: Floats) -> Verdict:
    surprise = log_cost - np.log(fit.cost) + fit.noise / 2
    surprise = np.minimum(np.maximum(surprise, -LARGEST_SURPRISE), LARGEST_SURPRISE)
    noise = fit.noise + fit.curvature_noise()
    noises, error = noise[..., None] * _WIDTHS, surprise[..., None]

    def mixture(doubt: Floats) -> tuple[Floats, Floats, Floats]:
        precision = 1 / (doubt[..., None] + noises)
        score = error * precision
        return _SHARES * np.exp(-0.5 * error * score) * np.sqrt(precision) + 1e-300, score, precision

    density, score, _ = mixture(fit.doubt)
    secant = fit.secant(np.vecdot(density, score) / density.sum(axis=-1))
    density, score, precision = mixture(fit.doubt * secant * secant)
    bend = score * score - precision
    return Verdict(
        surprise,
        fit.doubt + noise,
        secant,
        density.sum(axis=-1) + _WILD / (1 + surprise * surprise),
        np.vecdot(density, score),
        np.vecdot(density, bend),
        np.vecdot(density, precision),
        np.vecdot(density, bend / precision),
    )
