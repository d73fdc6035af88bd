"""How likely an observed cost is, under noise with heavy tails, and what it teaches.

The noise is a scale mixture of normals with a Cauchy tail: a Student-t likelihood, cut to a few terms so that the
predictive density p(y) has a closed form. Masreliez's filter (1975) then gives the posterior's moments:

    m ← m + Ph·∂log p/∂ŷ,    P ← P + Ph·∂²log p/∂ŷ²·hᵀP.
"""

import math
from typing import NamedTuple

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo.offloading._structured import FIRST, QUALITY, SERVER
from mecbo.offloading._structured.measurement import Linearised, parts_of
from mecbo.typing import Floats

# In logarithms. A cost further off than this counts as this far off, so its size alone proves nothing.
LARGEST_SURPRISE = 4.0
# The noise is a mixture: mostly its learned variance, sometimes ten times that, and rarely anything at all.
# In a third case it is the belief that was too sure. Noise seldom makes a cost much lower than expected,
# so that case is likelier for a pleasant surprise, which would otherwise be dismissed each time it came.
SHARES = np.array([[0.97, 0.02, 0.01], [0.95, 0.02, 0.03]])  # for a cost that is dearer than expected, and cheaper
_NOISE_FACTORS = np.array([1.0, 10.0, 1.0])
_BELIEF_FACTORS = np.array([1.0, 1.0, 16.0])
_WILD = 1e-3 / math.pi
# The slope correction already makes up for part of what linearising misses.
_CURVATURE_SHARE = 0.5


class Innovation(NamedTuple):
    """Arrays are (K, O). The last four are sums over the mixture, not yet divided by the density."""

    surprise: Floats  # log observed over expected
    variance: Floats  # of the surprise
    secant: Floats
    density: Floats
    pull: Floats  # the density's first derivative in the predicted log cost
    bend: Floats  # its second
    precision: Floats
    excess: Floats  # squared standard error, less one

    def gaussian(self, density: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The residual and noise variance that give a Kalman update this posterior's mean and variance."""
        return _match_moments(self.pull, self.bend, self.precision, self.secant, density, variance)


def weigh(fit: Linearised, log_cost: Floats) -> Innovation:
    surprise = log_cost - np.log(fit.cost) + fit.noise / 2
    noise = fit.noise + _CURVATURE_SHARE * fit.curvature_noise()
    return Innovation(*_weigh(surprise, fit.variance, noise, fit.latents, fit.spread, fit.cost, fit.sign, SHARES))


@kernel
def _mixture(
    surprise: float, variance: float, noise: float, shares: Floats
) -> tuple[float, float, float, float, float]:
    """Sums over the components of their density times: 1, the score over the surprise, and as in `Innovation`."""
    density = slope = bend = information = excess = 0.0
    for c in range(3):
        precision = 1 / (variance * _BELIEF_FACTORS[c] + noise * _NOISE_FACTORS[c])
        squared = surprise**2 * precision
        each = shares[int(surprise < 0), c] * math.exp(-0.5 * squared) * math.sqrt(precision / (2 * math.pi)) + 1e-300
        # An overconfident belief is moved further, but made no surer than usual.
        moved = precision * _BELIEF_FACTORS[c]
        learned = min(moved, 1 / (variance + noise))
        density += each
        slope += each * moved
        bend += each * ((surprise * moved) ** 2 - learned)
        information += each * learned
        excess += each * (squared - 1)
    return density, slope, bend, information, excess


@kernel
def _weigh(
    surprises: Floats,
    variances: Floats,
    noises: Floats,
    latents: Floats,
    spread: Floats,
    cost: Floats,
    sign: int,
    shares: Floats,
) -> Floats:
    """The fields of `Innovation`. Its secant is how much more than predicted the log cost moves along the update."""
    fields, tasks = np.zeros((8, *cost.shape)), latents.shape[1] // cost.shape[1]
    for k in range(len(cost)):
        for o in range(cost.shape[1]):
            surprise = min(max(surprises[k, o], -LARGEST_SURPRISE), LARGEST_SURPRISE)
            variance, noise = variances[k, o], noises[k, o]
            density, slope, _, _, _ = _mixture(surprise, variance, noise, shares)
            step, moved = surprise * slope / density, 0.0
            step = step if abs(step) * variance > 1e-6 else 1e-6 / variance
            for n in range(o * tasks, (o + 1) * tasks):
                first, server, _ = parts_of(
                    latents[k, n, FIRST] + step * spread[k, n, FIRST],
                    latents[k, n, QUALITY] + step * spread[k, n, QUALITY],
                    latents[k, n, SERVER] + step * spread[k, n, SERVER],
                    sign,
                )
                moved += first + server
            secant = min(max(math.log(moved / cost[k, o]) / (step * variance), 0.5), 4.0)
            density, slope, bend, information, excess = _mixture(surprise, variance * secant**2, noise, shares)
            density += _WILD / (1 + surprise**2)
            for n, field in enumerate(
                (surprise, variance + noise, secant, density, surprise * slope, bend, information, excess)
            ):
                fields[n, k, o] = field
    return fields


@kernel
def _match_moments(
    pull: Floats, bend: Floats, precision: Floats, secant: Floats, density: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    residual, noise = np.zeros(density.shape), np.zeros(density.shape)
    for k in range(len(density)):
        for o in range(density.shape[1]):
            score = pull[k, o] / density[k, o]
            # An ambiguous cost can leave more variance than before, which no Kalman update does.
            information = max(score**2 - bend[k, o] / density[k, o], 0.1 * precision[k, o] / density[k, o])
            noise[k, o] = max(1 / (information * secant[k, o] ** 2 + 1e-12) - variance[k, o], 1e-3 * variance[k, o])
            residual[k, o] = score * secant[k, o] * (noise[k, o] + variance[k, o])
    return residual, noise
