"""What a sender hears of the others, and what its own power costs them."""

import math

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo.offloading._space import Space
from mecbo.typing import Floats, Ints

_LOUDNESS = 3.0  # of a typical sender at its peak power, over the noise
_WIDEST_GAIN = 3.0  # in logarithms


class Interference:
    """Two features of a link, log(1 + ι·I), on which its log SNR is regressed.

    I is the power received from the other senders to the same station, and then the mean power sent to each of the
    other stations. `sent` (L,) is the power on each link, relative to the usual peak, and 0 on those not in use.
    """

    def __init__(self, space: Space, fair_load: float, link_quality: Floats, sent: Floats) -> None:
        self._target, self._others = space.links.target, max(len(space.stations) - 1, 1)
        self._gain, self._level = _hear(link_quality, sent, space.links.device, self._target, self._others)
        self.features: Floats = np.log(self._level.T / (1 + _LOUDNESS * (fair_load - 1) / 2))  # (L, 2)

    def prices(self, slopes: Floats) -> Floats:
        """What a unit of power on each link adds to the others' costs, (L,).

        `slopes` (L, 2) are those of each sender's cost in its features. This is interference pricing (Huang, Berry and
        Honig, 2006): π_l = Σ_{j≠l} ∂c_j/∂I_j · ∂I_j/∂p_l.
        """
        near, far = _LOUDNESS * slopes.T / self._level
        neighbours = np.bincount(self._target, near)[self._target] - near
        return self._gain * neighbours + (far.sum() - np.bincount(self._target, far)[self._target]) / self._others


@kernel
def _hear(quality: Floats, sent: Floats, device: Ints, target: Ints, others: int) -> tuple[Floats, Floats]:
    """Each link's gain (L,), and 1 + ι·I for both kinds of I, (2, L)."""
    gain, level = np.zeros(len(sent)), np.zeros((2, len(sent)))
    heard, to_station, by_device, total = np.zeros(others + 2), np.zeros(others + 2), np.zeros(len(sent)), 0.0
    for link in range(len(sent)):
        gain[link] = math.exp(min(max(quality[link], -_WIDEST_GAIN), _WIDEST_GAIN))
        heard[target[link]] += gain[link] * sent[link]
        to_station[target[link]] += sent[link]
        by_device[device[link]] += sent[link]
        total += sent[link]
    for link in range(len(sent)):
        elsewhere = total - to_station[target[link]] - (by_device[device[link]] - sent[link])
        level[0, link] = 1 + _LOUDNESS * max(heard[target[link]] - gain[link] * sent[link], 0.0)
        level[1, link] = 1 + _LOUDNESS * max(elsewhere / others, 0.0)
    return gain, level
