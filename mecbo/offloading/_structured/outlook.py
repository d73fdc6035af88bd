"""One plausible network, drawn from the posterior: what each device would pay on each target."""

from typing import NamedTuple

import numpy as np

from mecbo.offloading._structured.beliefs import Belief
from mecbo.offloading._structured.covariates import Features
from mecbo.offloading._structured.design import Design
from mecbo.offloading._structured.knobs import Terms
from mecbo.offloading._structured.parts import FADING, LOCAL_NOISE, bounded, softplus
from mecbo.typing import Floats, Ints


class _Caution(NamedTuple):
    """How much a choice heeds the chance that a link is weaker than it seems."""

    fading: float
    doubt: float
    optimism: float  # the share of the draw's error that it acts on


# A wrong station is found out and left; too little power on a weak link is paid for in full.
_FOR_TARGET = _Caution(fading=0.15, doubt=0.45, optimism=0.85)
_FOR_POWER = _Caution(fading=0.65, doubt=0.95, optimism=0.25)


class Prices(NamedTuple):
    """With k tasks on station n, a device there pays radio·radio_load[k] + server·server_load[n, k]."""

    local: Floats  # (M,)
    radio: Floats  # (M, N)
    server: Floats  # (M, N)
    radio_load: Floats  # (M + 2,)
    server_load: Floats  # (N, M + 2)


class Outlook:
    """Costs are in the model's unit."""

    def __init__(
        self, design: Design, belief: Belief, noise: Floats, features: Features, error: tuple[Floats, Floats]
    ) -> None:
        """`belief` and `noise` are one regime's, and `error` is how far this draw lies from its mean."""
        shared, own, size = design.shared, design.own, features.size
        mean, own_mean = belief.means()
        all_, each = mean + error[0], own_mean[0] + error[1]
        covariance, own_covariance = belief.covariances()
        self._design, self._fading, self._covariance = design, noise[FADING], covariance[0]

        def curve(terms: Terms, shared_part: slice, own_part: slice) -> Floats:
            return terms.mean + np.matvec(terms.shared, all_[:, shared_part]) + np.matvec(terms.own, each[:, own_part])

        level = all_[:, shared.level] + each[:, own.level]
        local = level + all_[:, shared.local] + each[:, own.local] + np.vecdot(size, all_[:, shared.local_size])
        local = local[:, None] + curve(design.cpu.candidates, shared.cpu_curve, own.cpu_curve)
        self._local = np.exp(bounded(local + noise[LOCAL_NOISE] / 2))

        radio = level + all_[:, shared.radio] + np.vecdot(size, all_[:, shared.radio_size])
        self._radio = np.exp(bounded(radio[:, None] + all_[:, shared.station_radio]))
        self._airtime = np.exp(bounded(curve(design.power.candidates, shared.power_curve, own.power_curve)))
        server = level + all_[:, shared.server] + np.vecdot(size, all_[:, shared.server_size])
        self._server = np.exp(bounded(server[:, None] + all_[:, shared.station_server] + all_[:, shared.disturbance]))

        self._quality = mean[0, shared.quality] + own_mean[0, :, own.link] + own_mean[0, :, own.link_second]
        if features.signal is not None:
            self._quality += np.matvec(features.signal, all_[:, shared.signal])
        self._quality_error = error[0][:, shared.quality, None] + error[1][:, own.link] + error[1][:, own.link_second]
        self._quality_variance = np.minimum(own.link_variance(own_covariance[0]), 20)

        # A draw's error never makes a fuller station cheaper, which would herd the devices onto one. Evidence may.
        radio_slope = max(all_[0, shared.radio_load], min(mean[0, shared.radio_load], 0))
        self._radio_load = np.exp(bounded(design.load[:, 0] * radio_slope))
        both = np.array([all_[0], mean[0]])
        server = (both[:, shared.server_load] @ design.load.T)[:, None]
        server = server + both[:, shared.station_load, None] * design.load[:, 0]
        rising = np.maximum.accumulate(server, axis=-1)
        self._server_load = np.exp(bounded(np.maximum(server[0], rising[0] + server[1] - rising[1])))

    def by_cpu(self) -> Floats:
        """What a device should expect of each frequency, (M, G)."""
        return self._local * self._markup(self._design.cpu.candidates, self._design.shared.cpu_curve)

    def by_power(self) -> Floats:
        """And of each power on each link, (M, N, G)."""
        terms = self._design.power.candidates
        airtime = self._airtime * self._markup(terms, self._design.shared.power_curve)
        return self._upload_time(terms.x[:, None], _FOR_POWER) * airtime[:, None] * self._radio[..., None]

    def prices(self, cpu: Ints, power: Ints) -> Prices:
        """At these candidates of the knobs, (M,) and (M, N)."""
        devices = np.arange(len(cpu))
        chosen = devices[:, None], power
        time = self._upload_time(self._design.power.candidates.x[chosen][..., None], _FOR_TARGET)[..., 0]
        radio = time * self._airtime[chosen] * self._radio
        return Prices(self._local[devices, cpu], radio, self._server, self._radio_load, self._server_load)

    def _markup(self, terms: Terms, curve: slice) -> Floats:
        """About a log-normal's mean over its median. It keeps the first draws off an unexplored range's ends."""
        variance = np.vecdot(terms.shared @ self._covariance[curve, curve], terms.shared)
        return np.exp(np.minimum(0.6 * variance, 20))

    def _upload_time(self, log_power: Floats, caution: _Caution) -> Floats:
        """The mean of 1 / log(1 + SNR). At low SNR that is 1 / SNR, whose mean lies far above its median."""
        log_snr = bounded((self._quality + caution.optimism * self._quality_error)[..., None] + log_power)
        tail = caution.fading * self._fading + np.expm1(caution.doubt / 2 * self._quality_variance)
        return 1 / softplus(log_snr) + tail[..., None] * np.exp(-log_snr)
