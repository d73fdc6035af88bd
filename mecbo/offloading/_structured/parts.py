"""From latents to the parts of the cost, and the linearisation of an observation's logarithm."""

import numpy as np

from mecbo.offloading._structured import FIRST, QUALITY, SERVER
from mecbo.offloading._structured.beliefs import Projection
from mecbo.typing import Floats, Mask

# The sources of slot-to-slot noise, whose variances each regime learns.
LOCAL_NOISE, RADIO_NOISE, FADING, SERVER_NOISE, METER_NOISE = range(5)
FIRST_NOISE = np.array([0.05, 0.1, 0.6, 0.1, 0.02]) ** 2
# For a local and an offloaded task, which source acts on which latent.
_SOURCES = np.zeros((2, 3, 5))
_SOURCES[0, FIRST, LOCAL_NOISE] = 1
_SOURCES[1, [FIRST, QUALITY, SERVER], [RADIO_NOISE, FADING, SERVER_NOISE]] = 1


def softplus(x: Floats) -> Floats:
    return np.logaddexp(0, x)


def bounded(logs: Floats) -> Floats:
    """Keeps exponentials, and products of a few of them, finite."""
    return np.minimum(np.maximum(logs, -100), 100)


class Linearised:
    """Observed costs, as Gaussians in their logarithms.

    Arrays are (K, n) per device, and (K, O) per observation, where O is 1 if costs are summed and else n.
    The expansion is about the prior mean. Expanding about the posterior instead ties the slopes to the
    noise, and parameters that no observation pins down then run away.
    """

    def __init__(self, projection: Projection, remote: Mask, noise: Floats, summed: bool) -> None:
        self.projection, self.remote, self.summed = projection, remote, summed
        latents = bounded(projection.mean)
        self.quality = latents[..., QUALITY]
        self.rate = softplus(self.quality)
        self.slope = np.expm1(-self.rate) / self.rate  # of the log radio part in the link's quality
        self.first, self.server = np.exp(latents[..., FIRST]) / self.rate, np.exp(latents[..., SERVER])
        self.cost = self.pool(self.first + self.server)

        self.weights = weights = np.empty_like(latents)
        weights[..., FIRST], weights[..., SERVER] = self.first / self.cost, self.server / self.cost
        weights[..., QUALITY] = weights[..., FIRST] * self.slope
        self.spread = projection.spread(weights)
        self.doubt = np.maximum(self.pool(np.vecdot(weights, self.spread)), 1e-12)

        self.sources = self.pool(np.vecmat(weights * weights, _SOURCES[remote.view(np.int8)]))  # (K, O, 5)
        self.sources[..., METER_NOISE] = 1
        self.sources *= noise[:, None]
        self.noise = self.sources.sum(axis=-1)

    def pool(self, values: Floats) -> Floats:
        return values.sum(axis=1, keepdims=True) if self.summed else values

    def part_variances(self) -> tuple[Floats, Floats]:
        """Of the logarithms of the first and server parts."""
        within, slope = self.projection.covariance, self.slope
        cross = 2 * within[..., FIRST, QUALITY] + slope * within[..., QUALITY, QUALITY]
        return within[..., FIRST, FIRST] + slope * cross, within[..., SERVER, SERVER]

    def curvature_noise(self) -> Floats:
        """The variance that the linearisation misses, which is large while the parts' shares are in doubt."""
        (first, server), spread, weights = self.part_variances(), self.spread, self.weights
        first = weights[..., FIRST] * (
            first - 2 * (spread[..., FIRST] + self.slope * spread[..., QUALITY]) + self.doubt
        )
        server = weights[..., SERVER] * (server - 2 * spread[..., SERVER] + self.doubt)
        return self.pool(first * first + server * server) / 2

    def secant(self, step: Floats) -> Floats:
        """How much more than predicted the log cost moves when the latents move by `step` times their spread."""
        step = np.where(np.abs(step) * self.doubt < 1e-6, 1e-6 / self.doubt, step)
        latents = bounded(self.projection.mean + self.spread * step[..., None])
        moved = self.pool(np.exp(latents[..., FIRST]) / softplus(latents[..., QUALITY]) + np.exp(latents[..., SERVER]))
        return np.minimum(np.maximum(np.log(moved / self.cost) / (step * self.doubt), 0.5), 4)
