"""The measurement equation, from latents to the logarithm of a cost, and its linearisation."""

import math

import numpy as np

from mecbo._bayes.blocks import Belief
from mecbo._bayes.compiled import kernel
from mecbo.offloading._structured import FIRST, QUALITY, SERVER
from mecbo.offloading._structured.design import LATENT, Rows
from mecbo.typing import Floats, Ints, Mask

# The sources of slot-to-slot noise, whose variances each regime learns.
LOCAL_NOISE, RADIO_NOISE, FADING, SERVER_NOISE, METER_NOISE = range(5)
FIRST_NOISE = np.array([0.05, 0.1, 0.6, 0.1, 0.02]) ** 2


def softplus(x: Floats) -> Floats:
    return np.logaddexp(0, x)


def bounded(logs: Floats) -> Floats:
    """Keeps exponentials, and products of a few of them, finite."""
    return np.minimum(np.maximum(logs, -100), 100)


class Linearised:
    """The extended Kalman filter's view of an observation: log cost ≈ log ĉ + Σ weights·(latents − their means).

    Arrays are (K, n) for tasks and (K, O) for observations. `variance` is hᵀPh, and `noise` the variance that the
    sources of noise add. The expansion is about the prior mean (Särkkä, 2013, algorithm 5.4). Iterating it about the
    posterior ties the slopes to the noise, and parameters that no observation pins down then run away.
    """

    def __init__(self, belief: Belief, rows: Rows, noise: Floats, summed: bool, sign: int) -> None:
        self.rows, self.summed, self.sign, self.remote = rows, summed, sign, rows.tasks.target > 0
        mean, self.covariance = belief.moments(rows.indices, rows.value, LATENT)  # (K, n, 3) and (K, n, 3, 3)
        self.latents = mean + rows.offset
        parts, self.cost, self.weights, self.sources = _expand(self.latents, self.remote, noise, summed, sign)
        self.first, self.server, self.rate, self.slope = parts
        self._index = rows.indices.reshape(self.cost.shape[1], -1)
        self._jacobian = (self.weights.take(LATENT, axis=-1) * rows.value).reshape(*self.cost.shape, -1)
        # Each latent's covariance with its own observation.
        if summed:
            cross = belief.cross(self._index[0], self._jacobian.reshape(len(mean), -1))
            self.spread = _sum_by_latent(cross, rows.indices, rows.value, LATENT)
        else:
            self.spread = np.matvec(self.covariance, self.weights)
        self.variance = np.maximum(self.pool(np.vecdot(self.weights, self.spread)), 1e-12)
        self.noise = self.sources.sum(axis=-1)

    @property
    def quality(self) -> Floats:
        return self.latents[..., QUALITY]

    def pool(self, values: Floats) -> Floats:
        return values.sum(axis=1, keepdims=True) if self.summed else values

    def condition(self, belief: Belief, residual: Floats, noise: Floats) -> None:
        belief.condition(self._index, self._jacobian, residual, noise)

    def part_variances(self) -> tuple[Floats, Floats]:
        """Of the logarithms of the first and server parts."""
        within, slope = self.covariance, self.slope
        cross = 2 * within[..., FIRST, QUALITY] + slope * within[..., QUALITY, QUALITY]
        return within[..., FIRST, FIRST] + slope * cross, within[..., SERVER, SERVER]

    def curvature_noise(self) -> Floats:
        """½ tr(HPHP), the second-order filter's extra variance, with the Hessian H of log Σ exp taken part by part.

        It is large while the parts' shares are in doubt (Särkkä, 2013, algorithm 5.6).
        """
        return _curvature(self.covariance, self.spread, self.weights, self.slope, self.variance)


@kernel
def parts_of(first: float, quality: float, server: float, sign: int) -> tuple[float, float, float]:
    """From a task's latents: its first part, its server part, and its link's rate."""
    quality = min(max(quality, -100.0), 100.0)
    rate = max(quality, 0.0) + math.log1p(math.exp(-abs(quality)))
    first = math.exp(min(max(first, -100.0), 100.0))
    return first / rate if sign > 0 else first * rate, math.exp(min(max(server, -100.0), 100.0)), rate


@kernel
def _expand(latents: Floats, remote: Mask, noise: Floats, summed: bool, sign: int) -> tuple[Floats, ...]:
    """The tasks' parts, rates and slopes (4, K, n); costs (K, O); weights (K, n, 3); and noise by source (K, O, 5).

    A slope is that of the log radio part in the link's quality.
    """
    regimes, tasks, _ = latents.shape
    parts, weights = np.zeros((4, regimes, tasks)), np.zeros((regimes, tasks, 3))
    cost = np.zeros((regimes, 1 if summed else tasks))
    sources = np.zeros((regimes, cost.shape[1], noise.shape[1]))
    for k in range(regimes):
        for n in range(tasks):
            first, server, rate = parts_of(latents[k, n, FIRST], latents[k, n, QUALITY], latents[k, n, SERVER], sign)
            parts[0, k, n], parts[1, k, n], parts[2, k, n] = first, server, rate
            parts[3, k, n] = sign * math.expm1(-rate) / rate
            cost[k, 0 if summed else n] += first + server
        for n in range(tasks):
            o = 0 if summed else n
            first, server = parts[0, k, n] / cost[k, o], parts[1, k, n] / cost[k, o]
            quality = first * parts[3, k, n]
            weights[k, n, FIRST], weights[k, n, QUALITY], weights[k, n, SERVER] = first, quality, server
            sources[k, o, METER_NOISE] = noise[k, METER_NOISE]
            if remote[n]:
                sources[k, o, RADIO_NOISE] += noise[k, RADIO_NOISE] * first**2
                sources[k, o, FADING] += noise[k, FADING] * quality**2
                sources[k, o, SERVER_NOISE] += noise[k, SERVER_NOISE] * server**2
            else:
                sources[k, o, LOCAL_NOISE] += noise[k, LOCAL_NOISE] * first**2
    return parts, cost, weights, sources


@kernel
def _sum_by_latent(vectors: Floats, index: Ints, value: Floats, latent: Ints) -> Floats:
    sums = np.zeros((len(vectors), len(index), 3))
    for k in range(len(vectors)):
        for n in range(len(index)):
            for e in range(len(latent)):
                sums[k, n, latent[e]] += value[n, e] * vectors[k, index[n, e]]
    return sums


@kernel
def _curvature(within: Floats, spread: Floats, weights: Floats, slopes: Floats, variance: Floats) -> Floats:
    curvature = np.zeros(variance.shape)
    for k in range(len(weights)):
        for n in range(weights.shape[1]):
            o, slope = min(n, variance.shape[1] - 1), slopes[k, n]
            # The variance of each log part's departure from the log total.
            first = within[k, n, FIRST, FIRST] - 2 * spread[k, n, FIRST] + variance[k, o]
            first += slope * (2 * within[k, n, FIRST, QUALITY] + slope * within[k, n, QUALITY, QUALITY])
            first -= 2 * slope * spread[k, n, QUALITY]
            server = within[k, n, SERVER, SERVER] - 2 * spread[k, n, SERVER] + variance[k, o]
            curvature[k, o] += ((weights[k, n, FIRST] * first) ** 2 + (weights[k, n, SERVER] * server) ** 2) / 2
    return curvature
