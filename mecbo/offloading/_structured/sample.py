"""Thompson sampling (Russo et al., 2018): one plausible network, and what each task would cost on each link there."""

import math
from typing import NamedTuple

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo.offloading._structured import FIRST, QUALITY, SERVER
from mecbo.offloading._structured.assignment import Prices, crowding
from mecbo.offloading._structured.covariates import Features
from mecbo.offloading._structured.design import CURVE, INTERFERENCE, LATENT
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.offloading._structured.knobs import SHARED_TERMS, Terms
from mecbo.offloading._structured.measurement import FADING, LOCAL_NOISE, bounded, softplus
from mecbo.offloading._structured.model import Model
from mecbo.offloading._structured.prior import REGIMES
from mecbo.typing import Floats, Ints

_NOTABLE_HARM = 0.1  # a smaller slope in interference is not worth three rounds of pricing
_SHARPNESS = 1.3  # a regime is drawn by this power of its weight


class _Caution(NamedTuple):
    """How much a choice heeds the chance that a link is weaker than it seems."""

    fading: float
    variance: float
    optimism: float  # the share of the draw's error that it acts on


# A wrong station is found out and left; too little power on a weak link is paid for in full.
_FOR_TARGET = _Caution(fading=0.15, variance=0.45, optimism=0.85)
_FOR_POWER = _Caution(fading=0.65, variance=0.95, optimism=0.25)
# From a task's slopes in its load to the slopes and bends of the first part and the server part.
_LOAD_CURVES = np.array([[[1, 0], [0, 0], [0, 0], [0, 0]], [[0, 0], [1, 0], [0, 1], [1, 0]]], float)


class Sample:
    """θ = m + τ·Lε for a regime drawn by its weight, where τ is `exploration`; or without `rng`, the leader's mean.

    Costs are in the model's unit, and negative for a reward. `terms` (2M, G) are the knobs' candidates.
    """

    def __init__(
        self,
        h: Hyperparameters,
        model: Model,
        time: int | None,
        features: Features,
        terms: Terms,
        rng: np.random.Generator | None,
    ) -> None:
        design, filters, k = model.design, model.filters, model.filters.leader
        if rng is not None:
            k = int((_SHARPNESS * filters.log_weight + rng.gumbel(size=len(REGIMES))).argmax())
        self._h, self._model, self._features, self._terms = h, model, features, terms
        self._belief = belief = model.forecast(slice(k, k + 1), time)
        parameters = design.parameters
        (index, value), noise = design.link_rows(features), filters.noise[k]
        # Three views of the parameters: the draw; the leader's mean, by which a decision is explained; the draw's mean.
        self._theta = np.array([belief.mean[0], filters.belief.mean[filters.leader], belief.mean[0]])
        apart = np.zeros((len(design.space.devices), 0))
        if rng is not None:
            self._theta[0] += h.exploration * belief.deviation(rng)
            if model.by_device and belief.first_block < belief.mean.shape[1]:
                # Where each device reports its own cost, they can each try something else at no loss of clarity.
                apart = h.exploration * belief.first_block_deviations(rng, len(apart))
        device, local_noise = design.space.links.device, noise[LOCAL_NOISE]
        parts = _parts(self._theta, apart, device, index, value, design.link_offset, local_noise, design.sign)
        self._first, self._server, self._quality, self._quality_error = parts
        self._quiet_quality, self._index = self._quality, index
        self._curve = _curves(self._theta, apart, index[design.link_of_row, CURVE], terms.mean, terms.basis)
        self._fading, self._variance = noise[FADING] * parameters.remote, parameters.link_variance(belief)
        harm = belief.mean[0, parameters.shared.interference :][:2]
        self.interferes = design.has_senders and bool(np.abs(harm).max() > _NOTABLE_HARM)
        self._knob_exploration = h.knob_exploration + (1 - h.knob_exploration) * parameters.device.unlike[k, 0]
        self._harm: Floats | None = None
        self._spikes = model.spikes.costs(rng)
        if self.interferes:
            self.face(model.sent)

    def face(self, sent: Floats) -> None:
        """Take it that the others send with this power (L,), and price what each link's own power does to them."""
        design, on = self._model.design, sent > 0
        interference = self._model.interference(self._features, sent)
        slopes = self._theta[2, self._index[:, INTERFERENCE]] * design.parameters.remote[:, None]
        self._quality = self._quiet_quality + np.vecdot(slopes, interference.features)
        log_power = np.log(np.where(on, sent, 1))
        nearest = np.abs(self._terms.log_power[design.knob_row] - log_power[:, None]).argmin(axis=1)
        rate = softplus(bounded(self._quality[0] + log_power))
        first = self._first[0] * self._curve[0, design.knob_row, nearest] / rate**design.sign
        # A slope that says power helps the others stands in for something else, so nobody is paid for shouting.
        self._harm = interference.prices((on * first * np.expm1(-rate) / rate)[:, None] * np.minimum(slopes, 0))
        self._harm *= design.parameters.remote

    def by_knob(self) -> Floats:
        """What each link should expect of each candidate of its knob, (L, G)."""
        design, log_power = self._model.design, self._terms.log_power[self._model.design.knob_row]
        # A setting's variance marks it up, which keeps the first draws off an unexplored range's ends.
        basis, within = (
            self._terms.basis[..., :SHARED_TERMS],
            self._belief.covariance[0].take(self._model.filters.of_curves),
        )
        variance = np.vecdot((basis.reshape(2, -1, SHARED_TERMS) @ within).reshape(basis.shape), basis)
        curve = self._curve[1] * (self._curve[0] / self._curve[1]) ** self._knob_exploration
        curve *= np.exp(design.sign * np.minimum(self._h.caution * variance, 20))
        costs = self._first[0, :, None] * curve[design.knob_row] * self._airtime(0, log_power, _FOR_POWER)
        return costs if self._harm is None else costs + self._harm[:, None] * np.exp(log_power)

    def prices(self, knob: Ints) -> list[Prices]:
        """At these candidates (L,): for the draw, and for the leader's mean."""
        design, spikes = self._model.design, self._spikes
        log_power = self._terms.log_power[design.knob_row, knob]
        first = self._first * self._curve[:, design.knob_row, knob]
        fixed = np.zeros(len(knob)) if spikes is None else spikes
        if self._harm is not None:
            fixed = fixed + self._harm * np.exp(log_power)
        drawn, leading, mean = self._theta.take(design.load_index, axis=1)[:, None] @ _LOAD_CURVES
        return [
            Prices(
                np.array(
                    [first[view] * self._airtime(view, log_power.reshape(-1, 1), _FOR_TARGET)[:, 0], self._server[view]]
                ),
                crowding(*slopes, design.load, design.crowd_start, design.sign),
                fixed,
            )
            for view, slopes in enumerate(((drawn, mean), (leading, leading)))
        ]

    def _airtime(self, view: int, log_power: Floats, caution: _Caution) -> Floats:
        quality = self._quality[view] + caution.optimism * self._quality_error[view]
        return _airtime(quality, log_power, self._fading, self._variance, *caution[:2], self._model.sign)


@kernel
def _airtime(
    quality: Floats,
    log_power: Floats,
    fading: Floats,
    variance: Floats,
    for_fading: float,
    for_variance: float,
    sign: int,
) -> Floats:
    """The mean of 1 / log(1 + SNR), or for a reward minus the rate, (L, G).

    At low SNR it is 1 / SNR, whose log-normal mean lies far above its median.
    """
    airtime = np.zeros(log_power.shape)
    for link in range(len(quality)):
        tail = for_fading * fading[link] + math.expm1(for_variance / 2 * min(variance[link], 20.0))
        for g in range(log_power.shape[1]):
            snr = math.exp(min(max(quality[link] + log_power[link, g], -100.0), 100.0))
            airtime[link, g] = 1 / math.log1p(snr) + tail / snr if sign > 0 else -math.log1p(snr)
    return airtime


@kernel
def _drawn(theta: Floats, apart: Floats, device: int, p: int) -> float:
    """A parameter as one device draws it. `apart` (M, S) has each device's own error in the first S, if any."""
    return theta[2, p] + apart[device, p] if p < apart.shape[1] else theta[0, p]


@kernel
def _parts(
    theta: Floats,
    apart: Floats,
    device: Ints,
    index: Ints,
    value: Floats,
    offset: Floats,
    local_noise: float,
    sign: int,
) -> Floats:
    """(4, 2 views, L): the two parts before knobs and load, the link's quality, and the draw's error in that."""
    parts, latents = np.zeros((4, 2, len(device))), np.zeros((3, 3))
    for link in range(len(device)):
        for view in range(3):
            for j in range(3):
                latents[view, j] = offset[link, j]
        for e in range(len(LATENT)):
            p = index[link, e]
            latents[0, LATENT[e]] += value[link, e] * _drawn(theta, apart, device[link], p)
            latents[1, LATENT[e]] += value[link, e] * theta[1, p]
            latents[2, LATENT[e]] += value[link, e] * theta[2, p]
        noise = local_noise / 2 if offset[link, SERVER] else 0.0
        for view in range(2):
            parts[0, view, link] = math.exp(min(max(latents[view, FIRST] + noise, -100.0), 100.0))
            parts[1, view, link] = sign * math.exp(min(max(latents[view, SERVER], -100.0), 100.0))
            parts[2, view, link] = latents[2 - view, QUALITY]
        parts[3, 0, link] = latents[0, QUALITY] - latents[2, QUALITY]
    return parts


@kernel
def _curves(theta: Floats, apart: Floats, index: Ints, mean: Floats, basis: Floats) -> Floats:
    """The factor by which each candidate of each knob multiplies the first part, (2 views, 2M, G)."""
    curves = np.zeros((2, *mean.shape))
    for row in range(len(mean)):
        for j in range(index.shape[1]):
            drawn, leading = _drawn(theta, apart, row % len(apart), index[row, j]), theta[1, index[row, j]]
            for g in range(mean.shape[1]):
                curves[0, row, g] += basis[row, g, j] * drawn
                curves[1, row, g] += basis[row, g, j] * leading
        for view in range(2):
            for g in range(mean.shape[1]):
                curves[view, row, g] = math.exp(min(max(curves[view, row, g] + mean[row, g], -100.0), 100.0))
    return curves
