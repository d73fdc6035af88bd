"""Explains a surprising cost: a deep fade, which passes, or an abrupt change in one part, which lasts.

One cost seldom tells them apart. So a change that is merely possible is remembered as a suspicion, which
is its prior probability the next time that part is used, and only a probable one reopens the belief.
"""

import math
from typing import NamedTuple

import numpy as np

from mecbo.offloading._structured.likelihood import Verdict
from mecbo.offloading._structured.parts import Linearised
from mecbo.offloading._structured.regimes import REGIMES, column
from mecbo.typing import Floats, Ints

# Chances per slot, and deviations of a change's logarithm.
_LINK_CHANCE, _LINK_SIZE = column("link_jumps"), 2.0
_STATION_CHANCE, _STATION_SIZE = 2e-3, 2.5
_RARE_CHANCE, _RARE_SIZE = 1e-4, 1.0  # a device's own CPU, or the whole network
# A fade to a share s of the mean power has a probability of about this, times the fading's variance, times s.
_FADE_DEPTH = 0.16
_SURPRISING = 4.0  # in variances


class Explanation(NamedTuple):
    fade: Floats  # (K, O), the density of the cost under a deep fade
    change: Floats  # (K, O), and under any change
    device: Floats  # (K, n): the variance to add to the link or CPU that each device used
    target: Floats  # (K, T): to add to the whole network, and then to each station's server


class Suspicions:
    def __init__(self, devices: int, targets: int) -> None:
        self.device = np.zeros((len(REGIMES), devices, targets))
        self.target = np.zeros((len(REGIMES), targets))  # column 0 stands for the whole network

    def clear(self, devices: Ints, target: Ints) -> None:
        self.device[:, devices, target] = self.target[:, target] = self.target[:, 0] = 0

    def explain(
        self, fit: Linearised, verdict: Verdict, fading: Floats, devices: Ints, target: Ints
    ) -> Explanation | None:
        """Weigh each way in which one part alone could account for the surprise. None if there is no surprise."""
        surprising = verdict.surprise**2 > _SURPRISING * verdict.variance
        if not surprising.any():
            return None
        remote, growth = fit.remote, np.expm1(verdict.surprise)

        def alone(share: Floats) -> tuple[Floats, Floats, Floats]:
            """The part's log change, its share afterwards, and the likelihood of what it cannot account for."""
            ratio = np.maximum(1 + growth / (share + 1e-12), 0.1)
            total = 1 + share * (ratio - 1)
            rest = (verdict.surprise - np.log(total)) ** 2 / verdict.variance
            return np.log(ratio), share * ratio / total + 1e-12, np.exp(-0.5 * rest) * surprising

        def density(change: Floats, slope: Floats, size: Floats | float) -> Floats:
            return np.exp(-0.5 * (change / size) ** 2) / np.sqrt(2 * math.pi * (verdict.variance + (size * slope) ** 2))

        own, slope, fits = alone(fit.first / fit.cost)
        rate = np.maximum(fit.rate * np.exp(-own), 1e-60)
        gain = -np.expm1(-rate)
        own = np.where(remote, rate + np.log(gain) - fit.quality, own)  # a link changes in quality, not in cost
        slope = np.where(remote, slope * gain / rate, slope)
        fade = fit.pool(fits * (remote & (growth > 0)) * _FADE_DEPTH * fading * np.exp(np.minimum(own, 0)) / slope)
        chance = np.where(remote, _LINK_CHANCE, _RARE_CHANCE) + self.device[:, devices, target]
        by_device = fits * chance * density(own, slope, np.where(remote, _LINK_SIZE, _RARE_SIZE))

        # A station's change is shared out among its devices, and a change of the network among all observations.
        member = np.eye(self.target.shape[1])[target] * remote[:, None]
        peers = np.maximum(member.sum(axis=0), 1)[target]
        server, slope, fits = alone((fit.server @ member @ member.T if fit.summed else fit.server) / fit.cost)
        chance = (_STATION_CHANCE + self.target[:, target]) * remote / (peers if fit.summed else 1)
        by_station = fits * chance * density(server, slope, _STATION_SIZE)
        whole, slope, fits = alone(np.ones(1))
        by_network = fits * (_RARE_CHANCE + self.target[:, :1]) * density(whole, slope, _RARE_SIZE)

        change = fit.pool(by_device + by_station) + by_network
        total = verdict.density + fade + change
        probable = change > total / 2
        by_device, by_network = by_device / total, by_network / total
        by_station = by_station / total / (1 if fit.summed else peers)
        self.device[:, devices, target] = by_device
        self.target[:, target] = (by_station @ member)[:, target]
        self.target[:, 0] = by_network.mean(axis=1)
        reopened = (probable * by_station * server**2) @ member
        reopened[:, 0] = (probable * by_network * whole**2).mean(axis=1)
        return Explanation(fade, change, probable * by_device * own**2, reopened)
