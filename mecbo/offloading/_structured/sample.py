"""Thompson sampling (Russo et al., 2018): one plausible network, and what each task would cost on each link there."""

import math
from typing import NamedTuple

import numpy as np

from mecbo._bayes.blocks import Belief
from mecbo._bayes.compiled import kernel
from mecbo.offloading._structured import FIRST, QUALITY, SERVER
from mecbo.offloading._structured.assignment import Prices, crowding
from mecbo.offloading._structured.covariates import Features
from mecbo.offloading._structured.design import BY_LATENT, CURVE, INTERFERENCE, RADIO_LOAD, SERVER_LOAD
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
_LOAD_TERMS = np.r_[RADIO_LOAD, SERVER_LOAD]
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
        self._mean, value = belief.mean[0].take(design.link_index), design.link_values(features)
        error = 0 * value if rng is None else h.exploration * self._error(belief, rng)
        # Two views, on the first axis: the draw, and the leader's mean, by which a decision is explained.
        self._theta = np.array([self._mean + error, filters.belief.mean[filters.leader].take(design.link_index)])
        latents, noise = (self._theta * value) @ BY_LATENT + design.link_offset, filters.noise[k]
        self._quality_error = np.zeros(latents.shape[:2])
        self._quality_error[0] = (error * value) @ BY_LATENT[:, QUALITY]
        self._quality = self._quiet_quality = latents[..., QUALITY] - self._quality_error
        latents[..., FIRST] += noise[LOCAL_NOISE] / 2 * ~parameters.remote
        latents = np.exp(bounded(latents))
        self._first, self._server = latents[..., FIRST], design.sign * latents[..., SERVER]
        self._curve = np.exp(bounded(terms.mean + np.matvec(terms.basis, self._theta[:, design.link_of_row, CURVE])))
        self._fading, self._variance = noise[FADING] * parameters.remote, parameters.link_variance(belief)
        harm = belief.mean[0, parameters.shared.interference :][:2]
        self.interferes = design.has_senders and bool(np.abs(harm).max() > _NOTABLE_HARM)
        self._harm: Floats | None = None
        if self.interferes:
            self.face(model.sent)

    def face(self, sent: Floats) -> None:
        """Take it that the others send with this power (L,), and price what each link's own power does to them."""
        design, on = self._model.design, sent > 0
        interference = self._model.interference(self._features, sent)
        slopes = self._mean[:, INTERFERENCE] * design.parameters.remote[:, None]
        self._quality = self._quiet_quality + np.vecdot(slopes, interference.features)
        log_power = np.log(np.where(on, sent, 1))
        nearest = np.abs(self._terms.log_power[design.knob_row] - log_power[:, None]).argmin(axis=1)
        rate = softplus(bounded(self._quality[0] + log_power))
        first = self._first[0] * self._curve[0, design.knob_row, nearest] / rate**design.sign
        self._harm = interference.prices((on * first * np.expm1(-rate) / rate)[:, None] * slopes)
        self._harm *= design.parameters.remote

    def by_knob(self) -> Floats:
        """What each link should expect of each candidate of its knob, (L, G)."""
        design, log_power = self._model.design, self._terms.log_power[self._model.design.knob_row]
        # A setting's variance marks it up, which keeps the first draws off an unexplored range's ends.
        basis, curves = self._terms.basis[..., :SHARED_TERMS], design.shared_curves
        within = self._belief.covariance[0, self._belief.at(curves[:, :, None], curves[:, None])]
        variance = np.vecdot((basis.reshape(2, -1, SHARED_TERMS) @ within).reshape(basis.shape), basis)
        curve = self._curve[0] * np.exp(design.sign * np.minimum(self._h.caution * variance, 20))
        costs = self._first[0, :, None] * curve[design.knob_row] * self._airtime(0, log_power, _FOR_POWER)
        return costs if self._harm is None else costs + self._harm[:, None] * np.exp(log_power)

    def prices(self, knob: Ints) -> list[Prices]:
        """At these candidates (L,): for the draw, and for the leader's mean."""
        design, spikes = self._model.design, self._model.spike_costs()
        log_power = self._terms.log_power[design.knob_row, knob]
        first = self._first * self._curve[:, design.knob_row, knob]
        fixed = np.zeros(len(knob)) if spikes is None else spikes
        if self._harm is not None:
            fixed = fixed + self._harm * np.exp(log_power)
        terms = design.link_of_target[:, None], _LOAD_TERMS
        drawn, leading, mean = (each[terms] @ _LOAD_CURVES for each in (*self._theta, self._mean))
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

    def _error(self, belief: Belief, rng: np.random.Generator) -> Floats:
        """A draw of the error of each link's parameters, (L, E)."""
        index, shared = self._model.design.link_index, belief.first_block
        error = belief.deviation(rng)[index]
        if self._model.by_device and shared < belief.mean.shape[1]:
            # Where each device reports its own cost, they can each try something else at no loss of clarity.
            device = self._model.design.space.links.device
            apart = belief.first_block_deviations(rng, device[-1] + 1)
            error = np.where(index < shared, apart[device[:, None], np.minimum(index, shared - 1)], error)
        return error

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
