"""Change detection: is a surprising cost a deep fade, which passes, or an abrupt change in one part, which lasts?

One cost seldom tells them apart. So the posterior probability of a change in each part is carried on, as in Shiryaev's
recursion (1963):

    π ← (π + hazard)·p(y | change) / p(y).

Once a change is more likely than not, that part's variance grows by π times the square of the change.
"""

import math
from typing import NamedTuple

import numpy as np

from mecbo.offloading._structured.design import Tasks
from mecbo.offloading._structured.likelihood import Innovation
from mecbo.offloading._structured.measurement import Linearised
from mecbo.offloading._structured.prior import REGIMES, column
from mecbo.typing import Floats, Ints

# Chances per slot, and deviations of a change's logarithm.
_LINK_CHANCE, _LINK_SIZE = column("link_jumps"), 2.0
_STATION_SIZE = 2.5
_RARE_CHANCE, _RARE_SIZE = 1e-4, 1.0  # a device's own CPU, or the whole network
# A fade to a share s of the mean power has a probability of about this, times the fading's variance, times s.
_FADE_DEPTH = 0.16
_SURPRISING = 4.0  # in variances


class Explanation(NamedTuple):
    passing: Floats  # (K, O), the density of the cost under a deep fade or a spike
    change: Floats  # (K, O), and under any change
    device: Floats  # (K, n): the variance to add to the link or CPU that each device used
    target: Floats  # (K, T): to add to the whole network, and then to each station's server


class ChangeDetector:
    def __init__(self, links: int, targets: int, station_chance: float) -> None:
        self.link = np.zeros((len(REGIMES), links + 1))  # the last stands for any that is not permitted
        self.target = np.zeros((len(REGIMES), targets))  # column 0 stands for the whole network
        self._station_chance = station_chance

    def clear(self, tasks: Tasks) -> None:
        self.link[:, tasks.link] = self.target[:, tasks.target] = self.target[:, 0] = 0

    def explain(self, fit: Linearised, innovation: Innovation, fading: Floats, spike: Floats) -> Explanation | None:
        """Weigh each way in which one part alone could account for the surprise. None if there is no surprise."""
        surprising = innovation.surprise**2 > _SURPRISING * innovation.variance
        if not surprising.any():
            return None
        target, link = fit.rows.tasks.target, fit.rows.tasks.link
        remote, growth = fit.remote, np.expm1(innovation.surprise)

        def alone(share: Floats) -> tuple[Floats, Floats, Floats]:
            """The part's log change, its share afterwards, and the likelihood of what it cannot account for."""
            ratio = np.maximum(1 + growth / (share + 1e-12), 0.1)
            total = 1 + share * (ratio - 1)
            rest = (innovation.surprise - np.log(total)) ** 2 / innovation.variance
            return np.log(ratio), share * ratio / total + 1e-12, np.exp(-0.5 * rest) * surprising

        def density(change: Floats, slope: Floats, size: Floats | float) -> Floats:
            return np.exp(-0.5 * (change / size) ** 2) / np.sqrt(
                2 * math.pi * (innovation.variance + (size * slope) ** 2)
            )

        own, slope, fits = alone(fit.first / fit.cost)
        rate = np.maximum(fit.rate * np.exp(-fit.sign * own), 1e-60)
        gain = -np.expm1(-rate)
        own = np.where(remote, rate + np.log(gain) - fit.quality, own)  # a link changes in quality, not in cost
        slope = np.where(remote, slope * gain / rate, slope)
        fade = fit.pool(
            fits * (remote & (fit.sign * growth > 0)) * _FADE_DEPTH * fading * np.exp(np.minimum(own, 0)) / slope
        )
        fade = fade + spike * surprising
        chance = np.where(remote, _LINK_CHANCE, _RARE_CHANCE) + self.link[:, link]
        by_device = fits * chance * density(own, slope, np.where(remote, _LINK_SIZE, _RARE_SIZE))

        # A station's change is shared out among its devices, and a change of the network among all observations.
        peers = np.bincount(target)[target]
        server, slope, fits = alone(
            (self._sums(fit.server, target)[:, target] if fit.summed else fit.server) / fit.cost
        )
        chance = (self._station_chance + self.target[:, target]) * remote / (peers if fit.summed else 1)
        by_station = fits * chance * density(server, slope, _STATION_SIZE)
        whole, slope, fits = alone(np.ones(1))
        by_network = fits * (_RARE_CHANCE + self.target[:, :1]) * density(whole, slope, _RARE_SIZE)

        change = fit.pool(by_device + by_station) + by_network
        total = innovation.density + fade + change
        probable = change > total / 2
        by_device, by_network = by_device / total, by_network / total
        by_station = by_station / total / (1 if fit.summed else peers)
        self.link[:, link] = by_device
        self.target[:, target] = self._sums(by_station, target)[:, target]
        self.target[:, 0] = by_network.mean(axis=1)
        reopened = self._sums(probable * by_station * server**2, target)
        reopened[:, 0] = (probable * by_network * whole**2).mean(axis=1)
        return Explanation(fade, change, probable * by_device * own**2, reopened)

    def _sums(self, values: Floats, target: Ints) -> Floats:
        """From (K, n) to (K, T)."""
        cells = target + self.target.shape[1] * np.arange(len(values))[:, None]
        return np.bincount(cells.ravel(), values.ravel(), self.target.size).reshape(self.target.shape).astype(float)
