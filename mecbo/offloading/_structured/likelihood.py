"""How likely an observed cost is, under noise with heavy tails, and what it teaches."""

import math
from typing import NamedTuple

import numpy as np

from mecbo.offloading._structured.parts import Linearised
from mecbo.typing import Floats

# In logarithms. A cost further off than this counts as this far off, so its size alone proves nothing.
LARGEST_SURPRISE = 4.0
# The noise is a mixture: mostly its learned variance, sometimes ten times that, and rarely anything at all.
# In a third case it is the belief that was too sure. Noise seldom makes a cost much lower than expected,
# so that case is likelier for a pleasant surprise, which would otherwise be dismissed each time it came.
_SHARES = np.array([[0.97, 0.02, 0.01], [0.95, 0.02, 0.03]]) / math.sqrt(2 * math.pi)  # dearer, cheaper
_NOISE_FACTORS = np.array([1.0, 10.0, 1.0])
_DOUBT_FACTORS = np.array([1.0, 1.0, 16.0])
_WILD = 1e-3 / math.pi
# The slope correction already makes up for part of what linearising misses.
_CURVATURE_SHARE = 0.5


class Verdict(NamedTuple):
    """Arrays are (K, O). The last four are sums over the mixture, not yet divided by the density."""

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
    noise = fit.noise + _CURVATURE_SHARE * fit.curvature_noise()
    noises, error = noise[..., None] * _NOISE_FACTORS, surprise[..., None]
    shares = _SHARES[(surprise < 0).view(np.int8)]

    def mixture(doubt: Floats) -> tuple[Floats, Floats, Floats]:
        precision = 1 / (doubt[..., None] * _DOUBT_FACTORS + noises)
        squared = error * error * precision
        return shares * np.exp(-0.5 * squared) * np.sqrt(precision) + 1e-300, precision * _DOUBT_FACTORS, squared

    density, precision, _ = mixture(fit.doubt)
    secant = fit.secant(surprise * np.vecdot(density, precision) / density.sum(axis=-1))
    density, precision, squared = mixture(fit.doubt * secant * secant)
    # An overconfident belief is moved further, but made no surer than usual.
    score, learned = error * precision, np.minimum(precision, precision[..., :1])
    return Verdict(
        surprise,
        fit.doubt + noise,
        secant,
        density.sum(axis=-1) + _WILD / (1 + surprise * surprise),
        np.vecdot(density, score),
        np.vecdot(density, score * score - learned),
        np.vecdot(density, learned),
        np.vecdot(density, squared - 1),
    )
